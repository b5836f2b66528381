"""A whole network in one process: an estimator per camera, fed in time order and joined by lossy links."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import Any

import numpy as np

from ..calibration.online.gathering import CorrectionLog
from ..core.arrays import distinct_stamps
from ..core.network import Network
from ..core.tables import DetectionTable, ImuTable, PoseTable, Recording
from ..core.values import Belief, Estimate, Prior, Status
from ..estimator.estimator import Estimator
from .links import Links
from .shared_diagnoses import SharedDiagnoses

Row = tuple[Any, ...]

CENTRAL = "central"
MAX_SILENCE_NS = 300_000_000_000  # a longer gap in all data is jumped, not run through
MIN_STAMPS = 3  # fewer than this, far from all others, are wild
ROWS_PER_BLOCK = 256  # enough to hide numpy's cost per call, and few enough to keep memory flat


@dataclass(frozen=True)
class Run:
    estimates: dict[str, PoseTable]
    statuses: dict[str, Status]
    corrections: CorrectionLog = field(default_factory=CorrectionLog)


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
        diagnoses = None if self._is_central else SharedDiagnoses()
        make_estimator = make_estimator or (
            lambda name: Estimator(network, None if self._is_central else name, executor=diagnoses)
        )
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
        if recording.imu is not None and self._network.target.motion == "imu":
            sinks: list[Callable[..., object]] = [each.add_imu for each in self.estimators.values()]
            feeds.append(_Feed(_samples(recording.imu), sinks, self._network.target.imu_offset_ns))
        for name, camera in self._network.cameras.items():
            estimator = self.estimators[CENTRAL if self._is_central else name]
            if camera.robot is not None and name in recording.robot_poses:
                feeds.append(_Feed(_poses(recording.robot_poses[name], name), [estimator.add_robot_pose]))
            if name in recording.detections:
                images = _images(recording.detections[name], name)
                feeds.append(_Feed(images, [estimator.add_detections], camera.time_offset_ns))
        return feeds


class _Feed:
    """Calls `sinks` with each row of arguments as time passes its first one, the stamp."""

    def __init__(self, rows: Iterator[Row], sinks: list[Callable[..., object]], offset_ns: int = 0) -> None:
        self._rows, self._sinks, self._offset_ns = rows, sinks, offset_ns
        self._row = next(rows, None)

    def deliver(self, now_ns: int) -> None:
        row, until_ns = self._row, now_ns - self._offset_ns
        if row is None or row[0] > until_ns:
            return
        due, self._row = [row], None
        for row in self._rows:
            if row[0] > until_ns:
                self._row = row
                break
            due.append(row)
        for sink in self._sinks:  # one estimator at a time stays in the processor's cache
            for arguments in due:
                sink(*arguments)


# Plain lists are quicker than arrays at a few numbers a time. They are made by the block, which keeps memory flat.
def _samples(table: ImuTable) -> Iterator[Row]:
    columns = (table.stamps_ns, table.angular_rates, table.specific_forces)
    return chain.from_iterable(
        zip(*(column[start : start + ROWS_PER_BLOCK].tolist() for column in columns), strict=True)
        for start in range(0, len(table.stamps_ns), ROWS_PER_BLOCK)
    )


def _images(table: DetectionTable, camera: str) -> Iterator[Row]:
    bounds = np.append(np.unique(table.stamps_ns, return_index=True)[1], len(table.stamps_ns))

    def block_from(first: int) -> list[Row]:
        block = bounds[first : first + ROWS_PER_BLOCK + 1]
        stamps, rows = table.stamps_ns[block[:-1]].tolist(), slice(block[0], block[-1])
        keypoints, pixels = (
            tuple(table.keypoints[rows].tolist()),
            tuple(zip(*table.pixels[rows].T.tolist(), strict=True)),
        )
        spans = zip(stamps, pairwise((block - block[0]).tolist()), strict=True)
        return [(stamp_ns, keypoints[start:end], pixels[start:end], camera) for stamp_ns, (start, end) in spans]

    return chain.from_iterable(map(block_from, range(0, len(bounds) - 1, ROWS_PER_BLOCK)))


def _poses(table: PoseTable, camera: str) -> Iterator[Row]:
    for row, stamp_ns in enumerate(table.stamps_ns):
        covariance = None if table.covariances is None else table.covariances[row]
        yield int(stamp_ns), table.positions[row], table.orientations_xyzw[row], covariance, camera


def epoch_spans(recording: Recording) -> list[range]:
    """The runs of epochs that hold data. A wild stamp does not stretch them."""
    cameras, period_ns = recording.network.cameras, recording.network.fusion.period_ns
    columns = [table.stamps_ns + cameras[name].time_offset_ns for name, table in recording.detections.items()]
    if recording.imu is not None:
        # A sample on a boundary completes the epoch before it.
        columns.append(recording.imu.stamps_ns[1:] + recording.network.target.imu_offset_ns - 1)
    stamps = distinct_stamps(np.concatenate([np.empty(0, dtype=np.int64), *columns]))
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
    log = CorrectionLog()
    for done, estimates in enumerate(runner.run(recording, spans), start=1):
        for name, estimate in estimates:
            pending[name].append(estimate)
            if log.is_due(estimate.stamp_ns, name):
                log.add(estimate.stamp_ns, name, runner.estimators[name].corrections, is_central=name == CENTRAL)
            if len(pending[name]) == ROWS_PER_BLOCK:
                blocks[name].append(PoseTable.of(pending[name]))
                pending[name].clear()
            if on_epoch is not None:
                on_epoch(name, estimate)
        if progress is not None:
            progress(done, total)
    tables = {name: PoseTable.joined([*blocks[name], PoseTable.of(pending[name])]) for name in runner.estimators}
    return Run(tables, {name: estimator.status() for name, estimator in runner.estimators.items()}, log)
