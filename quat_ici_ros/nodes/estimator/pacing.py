"""One target's IMU as the scheduler sees it, and which of its samples set off a pose. Nothing here imports ROS."""

import math
from collections import deque
from collections.abc import Sequence

from ...core.network import Target
from ...sensors.imu_mount import ImuMount

GYROSCOPE_SAMPLES_KEPT = 1024  # a second at 1 kHz, so that a late epoch still finds its rate


class Pacer:
    def __init__(self, target: Target, period_ns: int, pose_rate_hz: float) -> None:
        self.mount = ImuMount(target.imu)
        self.is_trusted = True  # false while the track does without the IMU
        self.is_pose_owed = False  # an epoch has closed, and the next sample sets off its pose
        self.ready_ns: float = -math.inf  # only a sample that arrives after this does
        self.pose_stamp_ns: int | None = None  # of the last one
        self.interval_ns = round(1e9 / pose_rate_hz) if pose_rate_hz else 0
        self._period_ns, self._arrival_ns = period_ns, 0
        self._gyroscope: deque[tuple[int, Sequence[float]]] = deque(maxlen=GYROSCOPE_SAMPLES_KEPT)

    def add(self, arrival_ns: int, stamp_ns: int, angular_rate: Sequence[float]) -> bool:
        """Returns whether a pose with this sample's stamp is due."""
        samples = self._gyroscope
        step_ns = stamp_ns - samples[-1][0] if samples else 0
        while samples and samples[-1][0] >= stamp_ns:
            samples.pop()
        samples.append((stamp_ns, angular_rate))
        if not 0 < step_ns <= self._period_ns:
            return False  # a stray stamp must not date a pose
        self._arrival_ns, interval_ns = arrival_ns, self.interval_ns
        return (self.is_pose_owed and arrival_ns >= self.ready_ns) or (
            interval_ns > 0 and stamp_ns // interval_ns != (self.pose_stamp_ns or 0) // interval_ns
        )

    @property
    def newest_ns(self) -> int:
        return self._gyroscope[-1][0]

    def is_flowing(self, arrival_ns: int) -> bool:
        """Whether another sample can be expected within an epoch."""
        return bool(self._gyroscope) and 0 <= arrival_ns - self._arrival_ns < self._period_ns

    def is_short_of(self, end_ns: int) -> bool:
        """Only in the epoch in which the samples stop."""
        return bool(self._gyroscope) and 0 < end_ns - self._gyroscope[-1][0] <= self._period_ns

    def has_passed(self, end_ns: int) -> bool:
        return bool(self._gyroscope) and self._gyroscope[-1][0] >= end_ns

    def angular_rate(self, stamp_ns: int) -> tuple[Sequence[float], float] | None:
        """The last rate by a stamp, about the target's axes, and the sampling interval in seconds; None if unknown."""
        samples = self._gyroscope if self.is_trusted else ()
        for index in range(len(samples) - 1, 0, -1):
            sample_ns, rate = samples[index]
            if sample_ns <= stamp_ns:
                span = min(index, 8)  # several intervals, since stamps jitter
                interval_ns = (sample_ns - samples[index - span][0]) / span
                rate = self.mount.readings(rate[0], rate[1], rate[2], 0.0, 0.0, 0.0)[:3]
                return (rate, interval_ns / 1e9) if stamp_ns - sample_ns <= 3 * interval_ns else None
        return None
