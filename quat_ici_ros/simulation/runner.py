"""A whole network in one process: an estimator per camera, fed in time order and joined by lossy links."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..estimation.arrays import Ints
from ..estimation.estimator import Estimator
from ..estimation.network import Network
from ..estimation.tables import DetectionTable, PoseTable, Recording
from ..estimation.values import Belief, Estimate, Prior, Status
from .links import Links

CENTRAL = "central"
MAX_SILENCE_NS = 300_000_000_000  # a longer gap in all data is jumped, not run through
MIN_STAMPS = 3  # fewer than this, far from all others, are wild
ROWS_PER_BLOCK = 256


@dataclass(frozen=True)
class Run:
    estimates: dict[str, PoseTable]
    statuses: dict[str, Status]


class Runner:
    """Runs recordings that follow one another in time, such as the chunks of an endless flight."""

    def __init__(
        self,
        network: Network,
        links: Links | None = None,
        make_estimator: Callable[[str], Estimator] | None = None,
        on_prior: Callable[[Prior], None] | None = None,
    ) -> None:
        self.links, self._on_prior = links or Links(), on_prior
        self._network, self._period_ns = network, network.fusion.period_ns
        names = [CENTRAL] if network.fusion.rule == "central" else list(network.cameras)
        self._is_central = network.fusion.rule == "central"
        make_estimator = make_estimator or (lambda name: Estimator(network, None if self._is_central else name))
        self.estimators = {name: make_estimator(name) for name in names}
        self._listeners: dict[str, list[str]] = {name: [] for name in names}
        for name in [] if self._is_central else names:
            for neighbour in network.cameras[name].neighbours:
                self._listeners[neighbour].append(name)
        self._in_flight: deque[tuple[int, str, Prior]] = deque()

    def run(self, recording: Recording, spans: list[range] | None = None) -> Iterator[list[tuple[str, Estimate]]]:
        """Yields each epoch's estimates. An epoch gets only the data stamped up to its end."""
        spans = epoch_spans(recording) if spans is None else spans
        feeds = self._feeds(recording)
        for span in spans:
            for estimator in self.estimators.values():
                estimator.close(span.start * self._period_ns)
            for index in span:
                end_ns = (index + 1) * self._period_ns
                for feed in feeds:
                    feed.deliver(end_ns)
                yield self._round(index, end_ns)

    def _round(self, index: int, end_ns: int) -> list[tuple[str, Estimate]]:
        arrival_ns = end_ns + round(self.links.delay_s * 1e9)
        self._land(end_ns)  # before sharing, so that what has arrived is passed on
        for name, estimator in self.estimators.items():
            if (prior := estimator.share(end_ns)) is not None:
                listeners = [other for other in self._listeners[name] if self.links.is_up(name, other, index)]
                self._in_flight.extend([(arrival_ns, listener, prior) for listener in listeners])
                if self._on_prior is not None:
                    self._on_prior(prior)
        self._land(end_ns)
        return [(name, estimate) for name, each in self.estimators.items() for estimate in each.close(end_ns)]

    def _land(self, now_ns: int) -> None:
        while self._in_flight and self._in_flight[0][0] <= now_ns:
            _, listener, prior = self._in_flight.popleft()
            self.estimators[listener].add_prior(prior)

    def _feeds(self, recording: Recording) -> list["_Feed"]:
        feeds = []
        if (imu := recording.imu) is not None and self._network.target.motion == "imu":

            def add_samples(rows: slice) -> None:
                columns = (imu.stamps_ns[rows], imu.angular_rates[rows], imu.specific_forces[rows])
                samples = list(zip(*(column.tolist() for column in columns), strict=True))
                for estimator in self.estimators.values():
                    for stamp_ns, angular_rate, specific_force in samples:
                        estimator.add_imu(stamp_ns, angular_rate, specific_force)

            feeds.append(_Feed(imu.stamps_ns, add_samples))
        for name, camera in self._network.cameras.items():
            estimator = self.estimators[CENTRAL if self._is_central else name]
            if camera.robot is not None and name in recording.robot_poses:
                feeds.append(_pose_feed(estimator, name, recording.robot_poses[name]))
            if name in recording.detections:
                feeds.append(_image_feed(estimator, name, recording.detections[name], camera.time_offset_ns))
        return feeds


class _Feed:
    """Hands over a sorted table's rows as time passes their stamps."""

    def __init__(self, stamps_ns: Ints, add_rows: Callable[[slice], None]) -> None:
        self._stamps_ns, self._add_rows, self._next = stamps_ns, add_rows, 0
        self._due_ns = int(stamps_ns[0]) if len(stamps_ns) else None

    def deliver(self, now_ns: int) -> None:
        if self._due_ns is not None and self._due_ns <= now_ns:
            start, self._next = self._next, int(self._stamps_ns.searchsorted(now_ns, "right"))
            self._due_ns = int(self._stamps_ns[self._next]) if self._next < len(self._stamps_ns) else None
            self._add_rows(slice(start, self._next))


def _image_feed(estimator: Estimator, name: str, table: DetectionTable, offset_ns: int) -> _Feed:
    images = table.images()

    def add_images(rows: slice) -> None:
        for _ in range(rows.stop - rows.start):
            estimator.add_detections(*next(images), name)

    return _Feed(np.unique(table.stamps_ns) + offset_ns, add_images)


def _pose_feed(estimator: Estimator, name: str, table: PoseTable) -> _Feed:
    def add_poses(rows: slice) -> None:
        for row in range(rows.start, rows.stop):
            covariance = None if table.covariances is None else table.covariances[row]
            pose = (table.positions[row], table.orientations_xyzw[row], covariance)
            estimator.add_robot_pose(int(table.stamps_ns[row]), *pose, name)

    return _Feed(table.stamps_ns, add_poses)


def epoch_spans(recording: Recording) -> list[range]:
    """The runs of epochs that hold data. A wild stamp does not stretch them."""
    cameras, period_ns = recording.network.cameras, recording.network.fusion.period_ns
    columns = [table.stamps_ns + cameras[name].time_offset_ns for name, table in recording.detections.items()]
    if recording.imu is not None:
        columns.append(recording.imu.stamps_ns[1:] - 1)  # a sample on a boundary completes the epoch before it
    stamps = np.unique(np.concatenate([np.empty(0, dtype=np.int64), *columns]))
    runs = np.split(stamps, np.flatnonzero(np.diff(stamps.astype(float)) > MAX_SILENCE_NS) + 1)
    return [range(int(run[0]) // period_ns, int(run[-1]) // period_ns + 1) for run in runs if len(run) >= MIN_STAMPS]


def run_network(
    recording: Recording,
    links: Links | None = None,
    start: tuple[int, Belief] | None = None,
    on_epoch: Callable[[str, Estimate], None] | None = None,
    progress: Callable[[int, int], None] | None = None,
    make_estimator: Callable[[str], Estimator] | None = None,
    on_prior: Callable[[Prior], None] | None = None,
) -> Run:
    """Tracks a whole recording. `progress` is told the epochs done and in all; `start` is a known first state."""
    runner, spans = Runner(recording.network, links, make_estimator, on_prior), epoch_spans(recording)
    if start is not None:
        for estimator in runner.estimators.values():
            estimator.start(*start)
        first = start[0] // recording.network.fusion.period_ns
        spans = [range(first, spans[-1].stop)] if spans else []
    total = sum(len(span) for span in spans)
    # Estimates hold the whole state's covariance, so they are boiled down to table rows as they come.
    pending: dict[str, list[Estimate]] = {name: [] for name in runner.estimators}
    blocks: dict[str, list[PoseTable]] = {name: [] for name in runner.estimators}
    for done, estimates in enumerate(runner.run(recording, spans), start=1):
        for name, estimate in estimates:
            pending[name].append(estimate)
            if len(pending[name]) == ROWS_PER_BLOCK:
                blocks[name].append(PoseTable.of(pending[name]))
                pending[name].clear()
            if on_epoch is not None:
                on_epoch(name, estimate)
        if progress is not None:
            progress(done, total)
    tables = {name: PoseTable.joined([*blocks[name], PoseTable.of(pending[name])]) for name in runner.estimators}
    return Run(tables, {name: estimator.status() for name, estimator in runner.estimators.items()})
