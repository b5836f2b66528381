"""Turns an estimator's totals into rates, into reasons why it is not tracking, and into lines for the log."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from ...core.network import Camera, Network
from ...core.values import Rejection, Status, TrackState
from ..transport.diagnostics import Health

WINDOW_NS = 3_000_000_000
REPEAT_AFTER_S = 10.0  # a line of the log is not repeated sooner
GRACE_S = 2.5  # a problem must last this long to be logged: discovery and a track's start take a moment

Lag = Callable[[str, str], int | None]


class HealthMeter:
    """Rates over the last few seconds, and what is wrong."""

    def __init__(self, network: Network, camera: Camera) -> None:
        self._network, self._camera = network, camera
        self._window: deque[tuple[int, Status]] = deque(maxlen=32)

    def measure(self, status: Status, clock_ns: int, lag_ns: Lag, wiring: Mapping[str, str]) -> Health:
        """`wiring` says what keeps messages from arriving, by input: `clock`, `imu`, `detections` and so on."""
        window = self._window
        # The wait for the first input is no part of any rate.
        if (window and clock_ns < window[-1][0]) or not (status.epochs or status.imu_samples or status.images):
            window.clear()
        window.append((clock_ns, status))
        while len(window) > 2 and clock_ns - window[1][0] >= WINDOW_NS:
            window.popleft()
        then_ns, before = window[0]
        per_second = 1e9 / (clock_ns - then_ns) if clock_ns > then_ns else 0.0
        epochs = max(status.epochs - before.epochs, 1)

        def lag_s(kind: str, source: str) -> float | None:
            lag = lag_ns(kind, source)
            return None if lag is None else lag / 1e9

        neighbours = self._camera.neighbours
        health = Health(
            self._camera.name,
            status,
            connected=not wiring,
            imu_hz=(status.imu_samples - before.imu_samples) * per_second,
            images_hz=(status.images - before.images) * per_second,
            epochs_hz=(status.epochs - before.epochs) * per_second,
            imu_lag_s=lag_s("imu", "imu"),
            detections_lag_s=lag_s("detections", self._camera.name),
            link_rates={name: min(_growth(before, status, name, "priors") / epochs, 1.0) for name in neighbours},
            link_lags_s={name: lag for name in neighbours if (lag := lag_s("prior", name)) is not None},
        )
        return replace(health, problems=tuple(self._problems(health, before, wiring)))

    def _problems(self, health: Health, before: Status, wiring: Mapping[str, str]) -> Iterator[str]:
        """Each is `subject: explanation`, and the subject holds no figures, so that it identifies the problem."""
        status, camera = health.status, self._camera
        tracking = status.state is TrackState.TRACKING
        refused = {why for why, count in status.rejections.items() if count > before.rejections.get(why, 0)}
        yield from (text for name, text in wiring.items() if not name.startswith("prior/"))
        if refused & {Rejection.TOO_OLD.value, Rejection.FUTURE.value}:
            yield from self._clock_problems(health)
        for reason in sorted(refused - {Rejection.DUPLICATE.value}):
            yield f"rejected as {reason}: {status.last_rejections.get(reason, '')}"
        if self._network.target.motion == "imu" and "imu" not in wiring and (status.imu_silent or not health.imu_hz):
            yield "no IMU: its topic has a publisher, but no usable samples arrive"
        for name, source in status.sources.items():
            if source.suspect:
                yield f"{name} is suspect: {suspicion(source.bias_deg)}"
        if camera.neighbours and not health.neighbours_heard:
            faults = [text for name, text in wiring.items() if name.startswith("prior/")]
            cause = "they are discovered, but no priors arrive"
            if not health.epochs_hz:
                cause = "an estimator sends nothing until its IMU or its detector gives it the time"
            if faults:
                cause = f"{len(faults)} of {len(camera.neighbours)} cannot be reached, such as by {faults[0]}"
            yield f"no neighbour heard: {cause}"
        if not tracking:
            yield from self._detection_problems(health, before, wiring)

    def _clock_problems(self, health: Health) -> Iterator[str]:
        reference, base_s = ("the IMU's", health.imu_lag_s) if health.imu_lag_s is not None else ("the others'", 0.0)
        lags = {f"{name}'s priors": lag for name, lag in health.link_lags_s.items()}
        for name, lag_s in {"detections": health.detections_lag_s, **lags}.items():
            if lag_s is not None and abs(lag_s - base_s) > self._network.fusion.history / 2:
                side = "behind" if lag_s > base_s else "ahead of"
                yield (
                    f"stamps of {name} are far from {reference}: {abs(lag_s - base_s):.3g} s {side} them."
                    " Synchronise the clocks, or set time_offset"
                )

    def _detection_problems(self, health: Health, before: Status, wiring: Mapping[str, str]) -> Iterator[str]:
        status = health.status
        used, gated = (
            sum(_growth(before, status, name, count) for name in status.sources)
            for count in ("rays_used", "rays_gated")
        )
        if gated and not used:
            yield (
                f"every detection is gated: {gated} in the last seconds fit no pose of the target."
                " Check the cameras' poses, their lenses and the keypoints"
            )
        elif health.images_hz and not health.epochs_hz:
            yield "time stands still: the stamps of the detections do not advance. Stamp each with its image's time"
        elif health.images_hz:
            yield (
                "no pose fits the detections yet: a start takes four keypoints in one image, one keypoint in two"
                " cameras, or a neighbour that tracks. If it has those, check the cameras' poses and the keypoints"
            )
        elif "detections" not in wiring:
            yield "no detections: their topic has a publisher, but no usable ones arrive"


class HealthLogger:
    """Logs what changed between two reports, and repeats nothing often."""

    def __init__(self, logger: Any) -> None:
        self._logger = logger
        self._state = TrackState.SEARCHING
        self._resets = 0
        self._suspects: set[str] = set()
        self._rejections: dict[str, int] = {}  # as last logged
        self._since_s: dict[str, float] = {}  # when each present problem began
        self._logged_s: dict[str, float] = {}

    def note_state(self, state: TrackState) -> None:
        if state is self._state:
            return
        if state is TrackState.TRACKING:
            self._logger.info("found the target again" if self._state is TrackState.LOST else "found the target")
        elif state is TrackState.LOST:
            self._logger.warning("lost the target: no pose is published until it is found again")
        self._state = state

    def note(self, health: Health, now_s: float) -> None:
        status = health.status
        if status.resets > self._resets:
            self._resets = status.resets
            self._logger.warning("the clock jumped: the track was reset")
        self.note_state(status.state)
        suspects = {name for name, source in status.sources.items() if source.suspect}
        for name in sorted(suspects - self._suspects):
            self._logger.warning(f"{name} is suspect: {suspicion(status.sources[name].bias_deg)}")
        for name in sorted(self._suspects - suspects):
            self._logger.info(f"{name} is trusted again")
        self._suspects = suspects
        for reason, count in status.rejections.items():
            new = count - self._rejections.get(reason, 0)
            if new > 0 and self._may_repeat(reason, now_s):
                self._rejections[reason] = count
                self._logger.warning(f"rejected {new} as {reason}: {status.last_rejections.get(reason, '')}")
        problems = {
            text.partition(": ")[0]: text
            for text in health.problems
            if not text.startswith(("rejected as", *(f"{name} is suspect" for name in suspects)))
        }
        self._since_s = {subject: self._since_s.get(subject, now_s) for subject in problems}
        for subject, text in problems.items():
            if now_s - self._since_s[subject] >= GRACE_S and self._may_repeat(subject, now_s):
                self._logger.warning(text if status.state is TrackState.TRACKING else f"not tracking: {text}")

    def _may_repeat(self, subject: str, now_s: float) -> bool:
        if now_s - self._logged_s.get(subject, -REPEAT_AFTER_S) < REPEAT_AFTER_S:
            return False
        self._logged_s[subject] = now_s
        return True


def suspicion(bias_deg: float) -> str:
    return (
        f"its rays are {bias_deg:.2g}° off the others', so they count for less. Was it bumped, or is its clock wrong?"
    )


def _growth(before: Status, after: Status, camera: str, count: str) -> int:
    old, new = (getattr(status.sources.get(camera), count, 0) for status in (before, after))
    return max(new - old, 0)
