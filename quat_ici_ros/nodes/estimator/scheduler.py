"""When a live estimator shares, closes and publishes. Nothing here imports ROS."""

import math
from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from ...core.network import Target
from ...core.swarm import Swarm
from ...core.values import Estimate, Prior, Rejection
from ...diagnosis.timing import SETTLING_S, Lags
from ...estimator.clock import WITNESS, StreamClock
from ...estimator.estimator import JUMP_AHEAD_NS, JUMP_BACK_NS
from ...swarm.estimator import Message, SwarmEstimator
from .attendance import Attendance
from .pacing import Pacer

BEHIND_EPOCHS = 2  # by which the rounds may lag the data before work is shed
_TELLS_THE_TIME = (None, Rejection.TOO_OLD, Rejection.FUTURE, Rejection.DUPLICATE)  # of an IMU sample


@dataclass(frozen=True)
class Timing:
    share_delay: float = 0.1  # epochs
    neighbour_wait: float = 0.4  # epochs
    imu_wait: float = 0.25  # seconds
    pose_rate_hz: float = 0.0


class Wanted(Enum):
    """The input that a step needs. Each kind that a node reads after a sleep costs it a pass through cold code."""

    ALL = auto()
    SENSORS = auto()
    ALL_BUT_IMU = auto()


class Outlet(Protocol):
    def send_prior(self, message: Message) -> None: ...

    def send_epoch(self, name: str, estimate: Estimate) -> None: ...

    def send_pose(self, name: str, estimate: Estimate) -> None: ...


class EpochScheduler:
    """Feeds an estimator, and takes it through one round per epoch: share, wait for the neighbours, close.

    If all neighbours are heard in half the wait, the epoch closes then. The pose still follows the whole wait, so
    cameras that share a computer have closed before any of them owes one.

    Epochs follow the data's stamps; `arrival_ns` and the waits are on the node's clock.
    Call `advance` once that clock reads `due_ns`.
    """

    def __init__(
        self,
        swarm: Swarm,
        camera: str,
        timing: Timing,
        outlet: Outlet,
        executor: Executor | None = None,
        estimator: SwarmEstimator | None = None,
    ) -> None:
        self.estimator = estimator or SwarmEstimator(swarm, camera, executor=executor)
        self.due_ns = 0
        self.last_ns: int | None = None  # no epoch that ends later is begun
        self._behind_ns = 0  # of the last round
        self._stall_ns = 0  # how far the rounds have fallen behind, at worst, since it was last asked for
        self.camera, self.timing, self._outlet = camera, timing, outlet
        self._time_offset_ns = swarm.pooled.listener(camera).time_offset_ns
        self._period_ns = period_ns = swarm.fusion.period_ns
        self._history_ns = round(swarm.fusion.history * 1e9)
        self.clock = StreamClock(self._history_ns)
        self._share_delay_ns = round(timing.share_delay * period_ns)
        self._neighbour_wait_ns = round(timing.neighbour_wait * period_ns)
        # The estimator refuses input more than a history ahead of its epochs, so they must not fall that far behind.
        self._imu_wait_ns = min(round(timing.imu_wait * 1e9), self._history_ns // 3)
        self._lead_ns = max(self._history_ns * 3 // 4, 2 * period_ns)
        self.pacers = {name: self._make_pacer(each.target, timing.pose_rate_hz) for name, each in swarm.tracked.items()}
        self._inertial = [self.pacers[name] for name, each in swarm.networks.items() if each.target.motion == "imu"]
        self._is_polled = swarm.is_named  # then no sample wakes the node, so none is waited for to date a pose
        self._end_ns: int | None = None  # of the epoch shared last
        self._far_ahead_ns = math.inf  # input past this stamp shows that the epochs have fallen behind
        self._closing_ns: int | None = None  # while a round is open: the time it was shared at
        self._wait_end_ns = 0  # of the last round's wait for the neighbours, on the node's clock
        self._next_round_ns = 0  # when it is expected to begin, on the node's clock
        self._unposed: tuple[int, Collection[str]] | None = None  # a closing's time and names, until that wait ends
        self._attendance = Attendance(swarm.pooled.listener(camera), next(iter(swarm.networks.values())).fingerprint)
        self._may_close_early = bool(self._inertial) and not (self._is_polled or timing.pose_rate_hz)
        self._delay_s = 0.0  # of the cameras against the IMU, as last shared
        self._last_image: tuple[int, int] | None = None  # its stamp and its arrival
        self._awaited_ns: int | None = None  # the IMU stamp that lets the next round begin

    def add_imu(
        self,
        arrival_ns: int,
        target: str,
        raw_stamp_ns: int,
        angular_rate: Sequence[float],
        specific_force: Sequence[float],
    ) -> None:
        pacer = self.pacers[target]
        stamp_ns = raw_stamp_ns + pacer.mount.offset_ns
        if stamp_ns > self._far_ahead_ns:
            self._catch_up(stamp_ns, arrival_ns)
        rejection = self.estimator.named[target].add_imu(raw_stamp_ns, angular_rate, specific_force)
        if rejection in _TELLS_THE_TIME:
            self.clock.observe("imu", target, stamp_ns, arrival_ns)
        if rejection:
            return
        if self._awaited_ns is not None and stamp_ns >= self._awaited_ns:
            self.due_ns = arrival_ns
        if pacer.add(arrival_ns, stamp_ns, angular_rate):
            self._pose_at_sample(target, stamp_ns, arrival_ns)

    def note_image(self, arrival_ns: int, stamp_ns: int) -> None:
        """Call it before the estimator gets the image, whose epoch may have to be reached first."""
        shared_ns = stamp_ns + self._time_offset_ns
        self.clock.observe("detections", self.camera, shared_ns, arrival_ns)
        self._last_image = shared_ns, arrival_ns
        if self._end_ns is not None and shared_ns < self._end_ns:
            self._attendance.note_late_input(self._end_ns)
        if shared_ns > self._far_ahead_ns:
            self._catch_up(shared_ns, arrival_ns)

    def add_prior(self, arrival_ns: int, prior: Prior) -> None:
        camera, stamp_ns = prior.camera, prior.stamp_ns
        self.clock.observe("prior", camera, stamp_ns + self._period_ns, arrival_ns)
        if stamp_ns > self._far_ahead_ns:
            self._catch_up(stamp_ns, arrival_ns)
        if self.clock.imu_in_doubt:
            self._note_witness(arrival_ns, prior)
        if not (self._is_polled and self.sheds(camera, stamp_ns)) and not self.estimator.add_prior(prior):
            self._attendance.note_prior(prior)

    def sheds(self, camera: str, stamp_ns: int) -> bool:
        """Whether to refuse a late prior, as if the link had lost it.

        To redo epochs for it would put a node that is behind further behind, and so make its own priors late.
        """
        closed_ns = (self._end_ns or 0) - self._period_ns * (self._closing_ns is not None)
        if self._is_polled and self._behind_ns > BEHIND_EPOCHS * self._period_ns and stamp_ns < closed_ns:
            self.estimator.reject(Rejection.BUSY, f"a prior of {camera} came late, while this computer was behind")
            return True
        return False

    def _note_witness(self, arrival_ns: int, prior: Prior) -> None:
        """A neighbour that sees or tracks the target shows what time the cameras keep."""
        if prior.belief is not None:
            self.clock.observe(WITNESS, prior.camera, prior.stamp_ns + self._period_ns, arrival_ns)
        elif prior.views:
            self.clock.observe(WITNESS, prior.camera, prior.views[-1].stamp_ns, arrival_ns)

    def lags(self, target: str, clock_ns: int, window_ns: int) -> Lags:
        """Of the sources heard within the window."""
        clock, since_ns = self.clock, clock_ns - window_ns
        now_ns = clock.now(clock_ns)
        imu, own, priors = (
            {name: lag_ns / 1e9 for name, lag_ns in clock.lags_ns(kind, since_ns).items()}
            for kind in ("imu", "detections", "prior")
        )
        if not own and now_ns is not None and self._last_image and self._last_image[1] > since_ns:
            # The clock knows nothing of a detector whose stamps never advance, such as one that leaves them at zero.
            stamp_ns, arrival_ns = self._last_image
            own[self.camera] = (now_ns - (clock_ns - arrival_ns) - stamp_ns) / 1e9
        computer = None if clock.computer_lag_ns is None else clock.computer_lag_ns / 1e9
        outvoted_s = None if clock.imu_outvoted_ns is None else abs(clock_ns - clock.imu_outvoted_ns) / 1e9
        if outvoted_s is None and len(imu) > 1 and abs(imu.get(target, 0.0)) > self._history_ns / 1e9:
            outvoted_s = SETTLING_S  # by the other targets' IMUs
        return Lags(imu.get(target), own.get(self.camera), priors, computer, outvoted_s)

    def take_stall_s(self) -> float:
        """How far the rounds fell behind the data since the last call, beyond any wait for the IMU."""
        stall_ns, self._stall_ns = self._stall_ns, 0
        return stall_ns / 1e9

    def note_ready(self, clock_ns: int) -> None:
        """After a step. A sample that came during it has grown old, so the next sets off the pose."""
        for pacer in self._inertial:
            pacer.ready_ns = clock_ns

    def awaits_imu(self, target: str) -> bool:
        """Whether its next sample may set off a pose or a round, and so should be handed in at once."""
        pacer = self.pacers[target]
        return pacer.is_pose_owed or self._awaited_ns is not None or pacer.interval_ns > 0

    @property
    def poll_within_ns(self) -> float:
        """How soon samples that wake nobody are wanted, apart from the next step."""
        if self._awaited_ns is not None:
            return self._period_ns // 8
        return self._inertial[0].interval_ns or math.inf if self._inertial else math.inf

    @property
    def is_waiting(self) -> bool:
        """For the neighbours, between sharing and closing."""
        return self._closing_ns is not None

    def wanted(self, clock_ns: int) -> Wanted:
        """By the step that is due. One that is overdue may have a backlog, which must be read in order."""
        if not (0 <= clock_ns - self.due_ns < self._neighbour_wait_ns and self._attendance.was_complete):
            return Wanted.ALL
        if self._closing_ns is None:
            return Wanted.SENSORS  # after a complete epoch no prior is late
        return Wanted.ALL_BUT_IMU if clock_ns < self._wait_end_ns - self._neighbour_wait_ns // 4 else Wanted.ALL

    def imu_is_flowing(self, arrival_ns: int) -> bool:
        return any(pacer.is_flowing(arrival_ns) for pacer in self._inertial)

    def advance(self, arrival_ns: int) -> None:
        """Takes the next step, if its time has come, and sets `due_ns`."""
        self._awaited_ns = None
        if 0 < self._wait_end_ns - arrival_ns <= self._neighbour_wait_ns and self._end_ns is not None:
            if self._closing_ns is not None and self._attendance.is_complete(self._end_ns - self._period_ns):
                self._close(self._closing_ns)
            self.due_ns = self._wait_end_ns
            return
        if self._finish_round(arrival_ns) and 0 < self._next_round_ns - arrival_ns <= self._period_ns:
            self.due_ns = self._next_round_ns
            return
        now_ns = self.clock.now(arrival_ns)
        if now_ns is None:
            self.due_ns = arrival_ns + self._period_ns
            return
        ready_ns = now_ns - self._share_delay_ns
        ready_ns = ready_ns if self.last_ns is None else min(ready_ns, self.last_ns)
        if self._end_ns is None or not -JUMP_BACK_NS <= ready_ns - self._end_ns <= self._history_ns + self._period_ns:
            end_ns = ready_ns - ready_ns % self._period_ns
            for pacer in self.pacers.values():
                pacer.pose_stamp_ns = None
        else:
            end_ns = self._end_ns + self._period_ns
        behind_ns = now_ns - self._share_delay_ns - end_ns
        if self.is_over:
            self.due_ns = arrival_ns + self._period_ns
        elif behind_ns < 0:
            self.due_ns = arrival_ns + min(-behind_ns, self._period_ns)
        elif behind_ns < (patience_ns := self._imu_patience_ns(end_ns)):
            self._awaited_ns = end_ns
            self.due_ns = arrival_ns + patience_ns - behind_ns
        else:
            self._stall_ns = max(self._stall_ns, behind_ns - self._imu_wait_ns)
            self._share(end_ns, now_ns)
            wait_ns = self._neighbour_wait_ns if behind_ns < self._history_ns // 3 else 0
            self.due_ns = self._wait_end_ns = arrival_ns + wait_ns
            self._next_round_ns = arrival_ns - behind_ns + self._period_ns
            if self._may_close_early and self._attendance.is_promising(end_ns) and self._has_all_samples(end_ns):
                self.due_ns -= wait_ns // 2

    @property
    def is_over(self) -> bool:
        if self.last_ns is None or self._closing_ns is not None or self._unposed:
            return False
        return self._end_ns is None or self._end_ns + self._period_ns > self.last_ns

    def _share(self, end_ns: int, now_ns: int) -> None:
        self._end_ns, self._closing_ns = end_ns, min(now_ns, end_ns + self._period_ns - 1)
        self._behind_ns, self._far_ahead_ns = now_ns - end_ns, end_ns + self._lead_ns
        self.estimator.is_behind = self._behind_ns > self._share_delay_ns + self._period_ns // 2
        for message in self.estimator.share(self._closing_ns):
            self._outlet.send_prior(message)
            self._delay_s = message.compensation.delay_s if isinstance(message, Prior) else 0.0
        self.estimator.calibrate()  # while the neighbours' priors are on their way, rather than before a pose

    def _catch_up(self, stamp_ns: int, arrival_ns: int) -> None:
        """After a stall the backlog may span more than the estimator takes at once, so epochs close as it is read."""
        now_ns = self.clock.now(arrival_ns)
        if now_ns is None or stamp_ns > now_ns + self._period_ns or stamp_ns - self._far_ahead_ns > JUMP_AHEAD_NS:
            return  # a wild stamp, or a jump
        while self._end_ns is not None and stamp_ns > self._far_ahead_ns and not self.is_over:
            self._wait_end_ns = self._next_round_ns = 0
            if not self._finish_round(arrival_ns):
                self._share(self._end_ns + self._period_ns, now_ns)

    def _has_all_samples(self, end_ns: int) -> bool:
        """Of one target's epoch. Where the IMU's stamps are being moved back, it needs some from after its end."""
        (member,), (pacer,) = self.estimator.named.values(), self._inertial
        imu = member.corrections.imu
        return pacer.has_passed(end_ns) and self._delay_s >= 0 and (imu is None or imu.clock_s >= 0)

    def _imu_patience_ns(self, end_ns: int) -> int:
        """An epoch is better late than closed on a guess. But one target's slow IMU must hardly hold up the others."""
        if not any(pacer.is_short_of(end_ns) for pacer in self._inertial):
            return 0
        is_shared = len(self._inertial) < len(self.pacers) or any(each.has_passed(end_ns) for each in self._inertial)
        return min(self._imu_wait_ns, self._period_ns // 2) if is_shared else self._imu_wait_ns

    def _close(self, closing_ns: int) -> None:
        closed = self.estimator.close(closing_ns)
        self._closing_ns, self._unposed = None, (closing_ns, closed)
        start_ns = closing_ns - closing_ns % self._period_ns - self._period_ns
        self._attendance.was_complete = self._attendance.is_complete(start_ns)
        for name, estimates in closed.items():
            for estimate in estimates:
                self._outlet.send_epoch(name, estimate)
            self.pacers[name].is_trusted = name not in self.estimator.named or self.estimator.named[name].uses_imu

    def _finish_round(self, arrival_ns: int) -> bool:
        """Returns whether one was open."""
        if self._closing_ns is not None:
            self._close(self._closing_ns)
        if self._unposed is None:
            return False
        (closing_ns, closed), self._unposed = self._unposed, None
        for name, pacer in self.pacers.items():
            if name in closed:
                self._pose_at_close(name, closing_ns, arrival_ns)
            else:
                pacer.is_pose_owed = False
        return True

    def _make_pacer(self, target: Target, pose_rate_hz: float) -> Pacer:
        return Pacer(target, self._period_ns, pose_rate_hz)

    def _pose_at_sample(self, name: str, stamp_ns: int, arrival_ns: int) -> None:
        self._publish_pose(name, stamp_ns)

    def _pose_at_close(self, name: str, closing_ns: int, arrival_ns: int) -> None:
        pacer = self.pacers[name]
        if not pacer.is_flowing(arrival_ns):
            stamp_ns = min(max(self.clock.now(arrival_ns) or closing_ns, closing_ns), closing_ns + self._period_ns)
            self._publish_pose(name, stamp_ns + self._latency_ns())
        elif not self._is_polled:
            # The next sample sets off the pose, which then lags it by a prediction alone.
            pacer.is_pose_owed = not pacer.interval_ns
        # A pose costs a pass through all epochs that are open, so while those are many it comes less often.
        elif pacer.newest_ns - (pacer.pose_stamp_ns or 0) > self._behind_ns - BEHIND_EPOCHS * self._period_ns:
            self._publish_pose(name, pacer.newest_ns)

    def _latency_ns(self) -> int:
        """How far the present is ahead of the data's time. Only stamps on the computer's clock can show it."""
        latency_ns = -(self.clock.computer_lag_ns or 0)
        return latency_ns if 0 < latency_ns <= self._history_ns else 0

    def _publish_pose(self, name: str, stamp_ns: int) -> None:
        if estimate := self._next_pose(name, stamp_ns):
            self._outlet.send_pose(name, estimate)

    def _next_pose(self, name: str, stamp_ns: int) -> Estimate | None:
        pacer = self.pacers[name]
        if pacer.pose_stamp_ns is not None and stamp_ns <= pacer.pose_stamp_ns:
            return None
        pacer.is_pose_owed = False
        if estimate := self.estimator.predict(name, stamp_ns):
            pacer.pose_stamp_ns = estimate.stamp_ns
        return estimate
