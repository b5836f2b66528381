"""What a camera's node and the vehicle's share: the clock, reading the network, the rounds, and the health reports."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from rclpy.qos import QoSProfile

from ... import msg
from ...core.errors import InputError
from ...core.findings import Finding
from ...core.network import RULES
from ...core.swarm import Swarm
from ...core.values import Estimate, Rejection
from ...diagnosis.inputs import TopicFault
from ...simulation.links import Links
from ...swarm.estimator import Message
from ..parameters import declare
from ..running import LONGEST_WAIT_S
from ..transport import diagnostics, topics, wire, wiring
from ..transport.polling import Poller
from .inbox import Inbox
from .outputs import PoseOutputs
from .reporting import HealthReporter
from .scheduler import EpochScheduler, Wanted
from .subscriptions import subscribe_imus, subscribe_neighbours

REPORT_EVERY_S = 1.0  # as ROS's diagnostic aggregator expects
REPORT_WHILE_WAITING_S = 0.25  # the simulator starts on these reports


class EpochNode(Node):
    """A subclass declares its parameters, calls `_begin`, makes its outputs, and calls `_join_network`."""

    _simulated = False

    def _begin(self, scheduler: EpochScheduler, poller: Poller | None = None) -> None:
        self._swarm, self._camera = scheduler.estimator.swarm, scheduler.camera
        self._scheduler = scheduler
        self._inbox = Inbox(self._swarm, self._camera, self._scheduler)
        self._period_ns = self._swarm.fusion.period_ns
        self._longest_wait_ns = self._period_ns + round(self._swarm.fusion.history * 1e9)
        self._slack_ns = 0
        self._reporter = HealthReporter(self.get_logger(), self._swarm, self._camera, self._scheduler)
        self._report_at_s = -math.inf
        self._report_slack_s = min(self._period_ns / 1e9, REPORT_WHILE_WAITING_S) / 2
        self._ticked_s = math.inf  # when a tick last ended
        self._stall_s = 0.0  # the longest that the next one was overdue, since the last report
        self._last_healths: list[diagnostics.Health] = []  # at the end of a simulated flight
        self._outputs: dict[str, PoseOutputs] = {}  # by the names that poses are published under
        self._inputs: dict[str, Any] = {}  # the subscriptions that must be connected
        self._links: Links | None = None
        self._simulation = msg.Simulation()
        # With several targets, the nodes of a process take each message once for all.
        is_first = self._swarm.is_named and not poller
        self.shared_poller = Poller.apart(f"{self._camera}_listener", self.get_namespace()) if is_first else poller
        self._poller = self.shared_poller or Poller(self)
        self._choose_clock()
        self._choose_wake_ups()

    def _choose_wake_ups(self) -> None:
        """Each sample is wanted at once if it may set off a pose or aim a search, or the clock is simulated."""
        camera, target = self._swarm.pooled.listener(self._camera), self._swarm.pooled.target
        wants_each = self._scheduler.timing.pose_rate_hz or camera.detections.type == "image" or self._sim_time
        self._is_woken = bool(wants_each) and not self.shared_poller
        polls_alone = not (self._is_woken or self.shared_poller)
        self._has_callbacks = not polls_alone or bool(camera.robot or camera.camera_info_topic)
        self._polled_imu = (target.name, target.imu_topic_in_use) if polls_alone and target.motion == "imu" else None

    def _with_rule(self, swarm: Swarm) -> Swarm:
        about = "ici, ici_batch or ci. Empty for the network file's rule."
        rule = declare(self, "rule", "", about) or swarm.fusion.rule
        if rule not in RULES or rule == "central":
            raise InputError(f"a node cannot run the rule {rule!r}: set rule to ici, ici_batch or ci")
        return swarm.changed(fusion=replace(swarm.fusion, rule=rule))

    def _choose_clock(self) -> None:
        """Only differences matter, so without simulated time the cheap clock that never steps is the better one."""
        clock = self.get_clock()
        self._sim_time = bool(clock.ros_time_is_active)
        self._read_clock: Callable[[], int] = (lambda: clock.now().nanoseconds) if self._sim_time else time.monotonic_ns
        self._inbox.read_clock = self._read_clock
        self._poller.simulated_clock = self._read_clock if self._sim_time else None
        self._scheduler.clock.computer_offset_ns = 0 if self._sim_time else time.time_ns() - time.monotonic_ns()

    def _join_network(self) -> None:
        name, swarm = self._camera, self._swarm
        reports_qos = QoSProfile(depth=topics.OUTPUT_QOS.depth * len(swarm.networks))
        self._diagnostics = self.create_publisher(DiagnosticArray, diagnostics.TOPIC, reports_qos)
        self._imus = subscribe_imus(self, None if self._is_woken else self._poller, swarm, self._inbox)
        self._sensor_topics = self._poller.topics
        self._inputs |= subscribe_neighbours(self._poller, swarm, name, self._inbox)
        imus = {network.target.imu_topic_in_use for network in swarm.networks.values()}
        self._all_but_imu = [topic for topic in self._poller.topics if topic not in imus]
        if self._simulated:
            self._inbox.link_is_up = self._link_is_up
            self._inputs["simulation"] = self.create_subscription(
                msg.Simulation, topics.SIMULATION, self._on_simulation, topics.LATCHED_QOS
            )

    def _link_is_up(self, neighbour: str, stamp_ns: int) -> bool:
        epoch = (stamp_ns - self._simulation.shift_ns) // self._period_ns
        return self._links is not None and self._links.is_up(neighbour, self._camera, epoch)

    def _on_simulation(self, state: Any) -> None:
        if not 0 <= state.link_rate <= 1:
            self._inbox.reject(Rejection.OUT_OF_RANGE, f"the simulator announces a link rate of {state.link_rate}")
            return
        self._simulation, self._links = state, Links(state.link_rate, state.seed)
        self._inbox.link_is_up = self._link_is_up if state.link_rate < 1 else None
        self._scheduler.last_ns = state.end_ns + state.shift_ns if state.phase == msg.Simulation.FINISHED else None
        self._last_healths = []

    def send_prior(self, message: Message) -> None:
        """Only a camera has any."""

    def send_epoch(self, name: str, estimate: Estimate) -> None:
        self._outputs[name].send_epoch(estimate)

    def send_pose(self, name: str, estimate: Estimate) -> None:
        self._outputs[name].send_pose(estimate)

    def _send(self, publisher: Any, encode: Callable[..., bytes], *values: Any) -> None:
        try:
            publisher.publish(encode(*values))
        except wire.WireError as error:
            self._inbox.reject(error.reason, f"not sent on {publisher.topic}: {error}")

    def activity(self) -> tuple[int, int]:
        return self._inbox.received, self._read_clock() if self._sim_time else 0

    def tick(self, drain: Callable[[], None]) -> float:
        scheduler, clock_ns = self._scheduler, self._read_clock()
        if self.shared_poller:
            self._poller.poll(clock_ns, scheduler.poll_within_ns)
        elif topic := self._awaited_topic():
            self._poller.poll_only((topic,))
        # No step is ever planned far ahead, so the second case is a simulated clock that went back.
        if is_step := not 0 < scheduler.due_ns - clock_ns <= self._longest_wait_ns:
            self._fetch(drain, clock_ns)
            self._step(clock_ns := self._read_clock())
        self._ticked_s = self.report_if_due(is_step and scheduler.is_waiting)
        wait_ns = min(scheduler.due_ns - clock_ns, scheduler.poll_within_ns if self.shared_poller else math.inf)
        if wait_ns <= 0:
            return 0.0
        return math.inf if self._sim_time else (wait_ns + self._slack_ns) / 1e9  # /clock wakes the node

    def _fetch(self, drain: Callable[[], None], clock_ns: int) -> None:
        """A node that was kept off its core has input waiting, which belongs in the epoch that it is about to close."""
        # The nodes of a process take their steps one after the other, and the first has fetched for all.
        if not self.shared_poller or self._poller.is_due(clock_ns, self._period_ns // 4):
            if self._has_callbacks or self._sim_time:
                drain()
            if self.shared_poller or (wanted := self._scheduler.wanted(clock_ns)) is Wanted.ALL:
                self._poller.poll(clock_ns)
            else:
                self._poller.poll_only(self._sensor_topics if wanted is Wanted.SENSORS else self._all_but_imu)
        self._flush()

    def _step(self, clock_ns: int) -> None:
        scheduler = self._scheduler
        scheduler.advance(clock_ns)
        scheduler.note_ready(self._read_clock())
        # While the IMU runs, a sample is likely to come soon after a step is due, and saves a wake-up.
        self._slack_ns = self._period_ns // 8 if self._is_woken and scheduler.imu_is_flowing(clock_ns) else 0
        if scheduler.is_waiting or scheduler.is_over:
            self._reporter.note_states(time.monotonic())
        if scheduler.is_over and not self._last_healths:
            self._report_at_s = -math.inf

    def _flush(self) -> None:
        self._inbox.flush()

    def sleep(self, seconds: float) -> bool:
        """Waits for an IMU sample that is wanted and would wake nobody, if there is such. Says whether it waited."""
        if (topic := self._awaited_topic()) is None:
            return False
        self._poller.wait_for(topic, min(seconds, self._period_ns / 4e9))
        return True

    def _awaited_topic(self) -> str | None:
        if self._polled_imu is None:
            return None
        target, topic = self._polled_imu
        return topic if self._scheduler.awaits_imu(target) else None

    def report_if_due(self, is_idle: bool = False) -> float:
        """Returns the time. Stalls are measured on the steady clock, since a simulated one may leap.

        A report takes as long as a closing, so it is moved by up to half an epoch to where no pose waits for it.
        """
        now_s = time.monotonic()
        self._stall_s = max(self._stall_s, now_s - self._ticked_s - LONGEST_WAIT_S)
        if now_s >= self._report_at_s + (-self._report_slack_s if is_idle else self._report_slack_s):
            self._report(now_s)
        return now_s

    def _report(self, now_s: float) -> None:
        stamp_ns = self.get_clock().now().nanoseconds
        waiting = self._simulated and self._simulation.phase == msg.Simulation.WAITING
        self._report_at_s = now_s + (REPORT_WHILE_WAITING_S if waiting else REPORT_EVERY_S)
        self._choose_clock()  # use_sim_time may be set at any time, and the wall clock stepped
        healths = self._last_healths or self._measure(stamp_ns)
        if self._scheduler.is_over:
            self._last_healths = healths
        for health in healths if self._diagnostics.get_subscription_count() else ():
            self._send(self._diagnostics, diagnostics.encode, health, stamp_ns)
        if not waiting and not self._last_healths:
            self._reporter.log(healths, now_s)

    def _measure(self, stamp_ns: int) -> list[diagnostics.Health]:
        return self._healths(stamp_ns)

    def _healths(
        self, stamp_ns: int, images: TopicFault | None = None, findings: Sequence[Finding] = ()
    ) -> list[diagnostics.Health]:
        faults, imu_faults = (
            {name: fault for name, input_ in inputs.items() if (fault := wiring.fault(self, input_))}
            for inputs in (self._inputs, self._imus)
        )
        if images:
            faults["detections"] = images
        if self._sim_time and not stamp_ns and not self.count_publishers("/clock"):
            faults["clock"] = TopicFault("/clock")
        stall_s, self._stall_s = max(self._stall_s, self._scheduler.take_stall_s()), 0.0
        newest = {name: output.newest for name, output in self._outputs.items()}
        return self._reporter.measure(self._read_clock(), stall_s, faults, imu_faults, newest, findings)
