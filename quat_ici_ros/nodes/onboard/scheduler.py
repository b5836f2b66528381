"""When the vehicle's poses go out: at a steady rate, whatever the cameras do. Nothing here imports ROS."""

from collections.abc import Callable, Iterable, Mapping

from ...core.network import ONBOARD, Target
from ...core.values import Estimate
from ...diagnosis.timing import LONGEST_LATENCY_S
from ...vehicle.base_link import with_imu_in_base_link
from ...vehicle.estimator import Vehicles
from ..estimator.pacing import Pacer
from ..estimator.scheduler import EpochScheduler, Outlet, Timing

PATIENCE = 1.5  # intervals after a sample set off a pose, until the clock sets off the next in a sample's place


class VehicleScheduler(EpochScheduler):
    """A prompt IMU sample sets off each pose, which then carries its stamp and needs no guess of what followed.

    Where none comes in time, or there are several vehicles, the clock does, and the pose is predicted to the present.
    """

    def __init__(
        self, vehicles: Vehicles, timing: Timing, outlet: Outlet, send_poses: Callable[[Mapping[str, Estimate]], None]
    ) -> None:
        super().__init__(vehicles.swarm, ONBOARD, timing, outlet, estimator=vehicles)
        self.pose_due_ns = 0  # on the node's clock
        self.stale_s = 0.0  # how old its input is, while that keeps it silent
        self._send_poses, self._interval_ns = send_poses, round(1e9 / timing.pose_rate_hz)

    def is_pose_due(self, clock_ns: int) -> bool:
        """Also if the clock has gone back."""
        return not 0 < self.pose_due_ns - clock_ns <= PATIENCE * self._interval_ns

    def send_due_poses(self, clock_ns: int) -> None:
        is_on_time = 0 <= clock_ns - self.pose_due_ns < self._interval_ns
        self.pose_due_ns = (self.pose_due_ns if is_on_time else clock_ns) + self._interval_ns
        if (present_ns := self._present_ns(clock_ns)) is not None:
            self._send(self.pacers, present_ns)

    def _make_pacer(self, target: Target, pose_rate_hz: float) -> Pacer:
        return Pacer(with_imu_in_base_link(target), self._period_ns, pose_rate_hz)

    def _pose_at_sample(self, name: str, stamp_ns: int, arrival_ns: int) -> None:
        present_ns = None if self._is_polled else self._present_ns(arrival_ns)
        if present_ns is not None and abs(present_ns - stamp_ns) <= self._interval_ns:  # else it waited in some queue
            self.pose_due_ns = arrival_ns + int(PATIENCE * self._interval_ns)
            self._send([name], stamp_ns)

    def _pose_at_close(self, name: str, closing_ns: int, arrival_ns: int) -> None:
        """The epochs set off none."""

    def _present_ns(self, clock_ns: int) -> int | None:
        """None while all that it knows is too old to carry to the present: some autopilots read no stamps."""
        now_ns = None if self.is_over else self.clock.now(clock_ns)
        lag_ns = -(self.clock.computer_lag_ns or 0)
        is_stale = self._history_ns < lag_ns < LONGEST_LATENCY_S * 1e9  # beyond that it is a recording's clock
        self.stale_s = lag_ns / 1e9 if is_stale else 0.0
        return None if now_ns is None or is_stale else now_ns + self._latency_ns()

    def _send(self, names: Iterable[str], stamp_ns: int) -> None:
        if estimates := {name: estimate for name in names if (estimate := self._next_pose(name, stamp_ns))}:
            self._send_poses(estimates)
