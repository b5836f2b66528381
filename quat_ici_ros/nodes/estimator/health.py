"""Turns an estimator's totals into rates and findings, and those into lines for the log."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ...core.errors import printable
from ...core.findings import Finding
from ...core.network import Camera, Network
from ...core.values import Rejection, Status, TrackState
from ...diagnosis.inputs import TopicFault, Traffic, topic_findings, traffic_findings
from ...diagnosis.ranking import OUTCOMES, ranked
from ...diagnosis.symptoms import often_withheld, present_findings, rejections
from ...diagnosis.timing import Lags, timing_findings
from ...swarm.findings import of_target
from ..transport.diagnostics import Health

WINDOW_NS = 3_000_000_000  # of the rates: long enough for a poor link to be heard, short enough to watch
REPEAT_AFTER_S = 10.0  # a line of the log is not repeated sooner
GRACE_S = 2.5  # a node's own finding must last this long to be logged: discovery and a track's start take a moment
BRIEF_S = 0.5  # a shorter gap in the poses is only counted: one is often withheld for an epoch or two


class Reading(NamedTuple):
    """A node's totals at one report."""

    clock_ns: int
    status: Status
    sightings: int = 0  # images that held a detection with its ids
    stall_s: float = 0.0  # the worst lateness of a step since the report before
    image_findings: Sequence[Finding] = ()  # of the node's own detector


class HealthMeter:
    """Rates over the last few seconds, and what is wrong."""

    def __init__(self, network: Network, camera: Camera) -> None:
        self._network, self._camera = network, camera
        self._window: deque[Reading] = deque(maxlen=32)  # bounded for a simulated clock that stands still

    def measure(self, reading: Reading, lags: Lags, faults: Mapping[str, TopicFault]) -> Health:
        """`faults` says what keeps messages from arriving, by input: `clock`, `imu`, `detections` and so on."""
        window, status, clock_ns = self._window, reading.status, reading.clock_ns
        # The wait for the first input is no part of any rate.
        if (window and clock_ns < window[-1].clock_ns) or not (status.epochs or status.imu_samples or status.images):
            window.clear()
        window.append(reading)
        while len(window) > 2 and clock_ns - window[1].clock_ns >= WINDOW_NS:
            window.popleft()
        first, before = window[0], window[0].status
        per_second = 1e9 / (clock_ns - first.clock_ns) if clock_ns > first.clock_ns else 0.0

        def growth(count: str) -> dict[str, int]:
            return {
                name: max(getattr(source, count) - getattr(before.sources.get(name), count, 0), 0)
                for name, source in status.sources.items()
            }

        priors = growth("priors")
        traffic = Traffic(
            imu_samples=status.imu_samples - before.imu_samples,
            images=status.images - before.images,
            epochs=status.epochs - before.epochs,
            priors=sum(priors.values()),
            rays_used=sum(growth("rays_used").values()),
            rays_gated=sum(growth("rays_gated").values()),
            sightings=reading.sightings - first.sightings,
        )
        findings = self._findings(status, before, traffic, lags, faults)
        return Health(
            self._camera.name,
            status,
            problems=tuple(map(str, findings)),
            findings=tuple(findings),
            connected=not faults,
            imu_hz=traffic.imu_samples * per_second,
            images_hz=traffic.images * per_second,
            epochs_hz=traffic.epochs * per_second,
            imu_lag_s=lags.imu,
            detections_lag_s=lags.detections,
            link_rates={
                name: min(priors.get(name, 0) / max(traffic.epochs, 1), 1.0) for name in self._camera.neighbours
            },
            link_lags_s=lags.priors,
            target=self._network.target.name * self._network.in_swarm,
        )

    def _findings(
        self, status: Status, before: Status, traffic: Traffic, lags: Lags, faults: Mapping[str, TopicFault]
    ) -> list[Finding]:
        """Input that does not arrive, or not in time, comes first: what the estimator finds may be due to it."""
        network, camera = self._network, self._camera
        stalls_s = [reading.stall_s for reading in self._window][1:]
        refused = any(
            status.rejections.get(reason.value, 0) > before.rejections.get(reason.value, 0)
            for reason in (Rejection.TOO_OLD, Rejection.FUTURE)
        )
        findings = [
            *topic_findings(network, camera, faults),
            *self._window[-1].image_findings,
            *timing_findings(network, camera, lags, stalls_s, refused),
            *present_findings(status),
            *often_withheld(status, before),
            *rejections(network, camera.name, status, before),
            *traffic_findings(network, camera, status, traffic, faults),
        ]
        return [of_target(finding, network) for finding in ranked(findings, network.cameras)]


class HealthLogger:
    """Logs what changed between two reports, and repeats nothing often."""

    def __init__(self, logger: Any, subject: str = "the target", told: dict[object, float] | None = None) -> None:
        """Loggers that share `told` do not repeat each other's lines about a camera."""
        self._logger, self._subject = logger, subject
        self._state = TrackState.SEARCHING  # as last logged
        self._lost_s: float | None = None  # since when
        self._resets = self._diagnoses_failed = 0
        self._rejections: dict[str, int] = {}  # as last logged
        self._since_s: dict[tuple[str, str | None], float] = {}  # when each present finding began
        self._told: set[tuple[str, str | None]] = set()  # of those, the ones in the log
        self._logged_s: dict[object, float] = {} if told is None else told

    def note_state(self, state: TrackState, now_s: float) -> None:
        if state is not TrackState.LOST:
            self._lost_s = None
        elif self._lost_s is None:
            self._lost_s = now_s
        if state is self._state:
            return
        if state is TrackState.TRACKING:
            self._logger.info(f"found {self._subject}" + " again" * (self._state is TrackState.LOST))
        elif self._lost_s is not None:
            lost_for_s = now_s - self._lost_s
            if lost_for_s < BRIEF_S or not (self._may_repeat((self._subject, state), now_s) or lost_for_s >= GRACE_S):
                return
            self._logger.warning(f"lost {self._subject}: no pose is published until it is found again")
        self._state = state

    def note(self, health: Health, now_s: float) -> None:
        status = health.status
        if status.resets > self._resets:
            self._resets = status.resets
            self._logger.warning("the clock jumped: the track was reset")
        self.note_state(status.state, now_s)
        self._note_findings(health, now_s)
        if status.diagnoses_failed > self._diagnoses_failed and self._may_repeat("diagnosis", now_s):
            self._diagnoses_failed = count = status.diagnoses_failed
            failure = f"a diagnosis failed ({count} in all), so a mistake may go unnamed: {status.last_diagnosis_error}"
            self._logger.warning(printable(failure))
        for reason, count in status.rejections.items():
            new = count - self._rejections.get(reason, 0)
            if new > 0 and self._may_repeat(reason, now_s):
                self._rejections[reason] = count
                self._logger.warning(f"rejected {new} as {reason}: {status.last_rejections.get(reason, '')}")

    def _note_findings(self, health: Health, now_s: float) -> None:
        self._since_s = {finding.key: self._since_s.get(finding.key, now_s) for finding in health.findings}
        # The estimator has waited already, unless it only tells of this epoch's pose.
        proven = {finding.key for finding in present_findings(health.status) if finding.code not in OUTCOMES}
        for code, name in sorted(self._told - set(self._since_s) - proven, key=str):
            self._told.remove((code, name))
            self._logger.info(f"cleared: {code}" + (f" of {name}" if name else ""))
        prefix = "" if health.status.state is TrackState.TRACKING else f"not tracking {health.target}".strip() + ": "
        for finding in health.findings:
            lasts = finding.key in proven or now_s - self._since_s[finding.key] >= GRACE_S
            if lasts and self._may_repeat(finding.key, now_s):
                self._told.add(finding.key)
                self._logger.warning(printable(f"{prefix}{finding} [{finding.code}]"))

    def _may_repeat(self, subject: object, now_s: float) -> bool:
        if now_s - self._logged_s.get(subject, -REPEAT_AFTER_S) < REPEAT_AFTER_S:
            return False
        self._logged_s[subject] = now_s
        return True
