"""A whole network in one process: an estimator per camera, fed in time order and joined by lossy links."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..calibration.online.gathering import CorrectionLog
from ..core.arrays import distinct_stamps
from ..core.errors import InputError
from ..core.network import ONBOARD, Fusion, Network
from ..core.swarm import SwarmRecording
from ..core.tables import PoseTable, Recording
from ..core.values import Belief, Estimate, Prior, Status
from ..estimator.estimator import Estimator
from .feeds import CENTRAL, ROWS_PER_BLOCK, Feed, camera_feeds, imu_feeds
from .links import Links, Post
from .shared_diagnoses import SharedDiagnoses

MAX_SILENCE_NS = 300_000_000_000  # a longer gap in all data is jumped, not run through
MIN_STAMPS = 3  # fewer than this, far from all others, are wild


@dataclass(frozen=True)
class Run:
    estimates: dict[str, PoseTable]
    statuses: dict[str, Status]
    corrections: CorrectionLog = field(default_factory=CorrectionLog)
    onboard: tuple[PoseTable, Status | None] | None = None  # the vehicle's own estimator's, of its base_link


class Logbook:
    """One target's estimates. Those hold the whole state's covariance, so they are boiled down to rows as they come."""

    def __init__(self, estimators: Iterable[str], onboard: bool = False) -> None:
        self._vehicle = ONBOARD if onboard else None
        self._pending: dict[str, list[Estimate]] = {name: [] for name in estimators}
        self._blocks: dict[str, list[PoseTable]] = {name: [] for name in self._pending}
        self._corrections = CorrectionLog()

    def add(self, name: str, estimate: Estimate, estimator: Estimator) -> None:
        pending = self._pending[name]
        pending.append(estimate)
        if self._corrections.is_due(estimate.stamp_ns, name) and name != self._vehicle:
            self._corrections.add(estimate.stamp_ns, name, estimator.corrections, is_central=name == CENTRAL)
        if len(pending) == ROWS_PER_BLOCK:
            self._blocks[name].append(PoseTable.of(pending))
            pending.clear()

    def run(self, statuses: dict[str, Status]) -> Run:
        tables = {name: [*self._blocks[name], PoseTable.of(pending)] for name, pending in self._pending.items()}
        estimates = {name: PoseTable.joined(each) for name, each in tables.items()}
        onboard = (estimates.pop(self._vehicle), statuses.pop(self._vehicle)) if self._vehicle else None
        return Run(estimates, statuses, self._corrections, onboard)


class Runner:
    """Runs recordings that follow one another in time, such as the chunks of an endless flight."""

    def __init__(
        self,
        network: Network,
        links: Links | None = None,
        make_estimator: Callable[[str], Estimator] | None = None,
        on_prior: Callable[[Prior], None] | None = None,
        onboard: bool = False,
    ) -> None:
        self.links, self._on_prior = links or Links(), on_prior
        self._network, self._period_ns = network, network.fusion.period_ns
        is_central = network.fusion.rule == "central"
        names, diagnoses = ([CENTRAL], None) if is_central else (list(network.cameras), SharedDiagnoses())
        make_estimator = make_estimator or (
            lambda name: Estimator(network, None if is_central else name, executor=diagnoses)
        )
        self.estimators = {name: make_estimator(name) for name in names}
        if onboard:
            from ..vehicle.estimator import VehicleEstimator

            require_priors(network.fusion)
            self.estimators[ONBOARD] = VehicleEstimator(network, executor=diagnoses)
        self._post = Post(network.cameras, self.links, {name: each.add_prior for name, each in self.estimators.items()})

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
        self._post.land(end_ns)  # before sharing, so that what has arrived is passed on
        for name, estimator in self.estimators.items():
            if (prior := estimator.share(end_ns)) is not None:
                self._post.send(name, (prior,), index, end_ns)
                if self._on_prior is not None:
                    self._on_prior(prior)
        self._post.land(end_ns)
        return [(name, estimate) for name, each in self.estimators.items() for estimate in each.close(end_ns)]

    def _feeds(self, recording: Recording) -> list[Feed]:
        imu = imu_feeds(self._network.target, recording.imu, list(self.estimators.values()))
        return imu + camera_feeds(self._network.cameras, recording, self.estimators)


def require_priors(fusion: Fusion) -> None:
    if fusion.rule == "central":
        raise InputError(
            "the rule 'central' sends no priors, so the vehicle's estimator would hear nothing: choose ici"
        )


def epoch_spans(given: Recording | SwarmRecording) -> list[range]:
    """The runs of epochs that hold data. A wild stamp does not stretch them."""
    recording = SwarmRecording.of(given) if isinstance(given, Recording) else given
    cameras, period_ns = recording.swarm.cameras, recording.swarm.fusion.period_ns
    columns = [table.stamps_ns + cameras[name].time_offset_ns for name, table in recording.detections.items()]
    for name, imu in recording.imus.items():
        # A sample on a boundary completes the epoch before it.
        columns.append(imu.stamps_ns[1:] + recording.swarm.networks[name].target.imu_offset_ns - 1)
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
    onboard: bool = False,
) -> Run:
    """Tracks a whole recording. `progress` is told the epochs done and in all; `start` is a known first state."""
    if not (start or make_estimator or on_prior or on_epoch) and (whole := SwarmRecording.of(recording)).needs_labels:
        from .swarm_runner import run_swarm

        return run_swarm(whole, links, progress, onboard).runs[recording.network.target.name]
    runner, spans = Runner(recording.network, links, make_estimator, on_prior, onboard), epoch_spans(recording)
    if start is not None:
        for estimator in runner.estimators.values():
            estimator.start(*start)
        first = start[0] // recording.network.fusion.period_ns
        spans = [range(first, spans[-1].stop)] if spans else []
    total = sum(len(span) for span in spans)
    logbook = Logbook(runner.estimators, onboard)
    for done, estimates in enumerate(runner.run(recording, spans), start=1):
        for name, estimate in estimates:
            logbook.add(name, estimate, runner.estimators[name])
            if on_epoch is not None:
                on_epoch(name, estimate)
        if progress is not None:
            progress(done, total)
    return logbook.run({name: estimator.status() for name, estimator in runner.estimators.items()})
