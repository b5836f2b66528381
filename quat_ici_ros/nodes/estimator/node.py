"""One camera's estimator as a ROS node. It converts and schedules; the estimating is done elsewhere."""

import importlib
import math
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile

from ... import msg
from ...core.errors import InputError
from ...core.network import RULES, Camera, DetectionSource
from ...core.swarm import Swarm
from ...core.values import Estimate, LookAlikePrior, Rejection
from ...diagnosis.inputs import TopicFault
from ...files.messages import detections_topic
from ...files.network.reader import read_swarm
from ...simulation.links import Links
from ...swarm.estimator import Message
from ..parameters import declare, declare_path
from ..processes import estimator_name
from ..running import LONGEST_WAIT_S
from ..transport import diagnostics, topics, wire, wiring
from ..transport.inputs import poll_detections, subscribe_camera_geometry, subscribe_detections
from ..transport.polling import Poller
from .adaptations import AdaptationSchedule
from .images.subscription import ImageSubscription
from .inbox import Inbox
from .localisation import MapToOdom
from .outputs import PoseOutputs
from .reporting import HealthReporter
from .scheduler import EpochScheduler, Timing
from .subscriptions import subscribe_imus, subscribe_neighbours
from .worker import SWARM_SHARE, Worker

if TYPE_CHECKING:
    from .images.detector import ImageDetector

# One target loads these when it needs them. A node of several has no second to spare once they fly.
SWARM_MODULES = ("...diagnosis.diagnose", "...swarm.labelling.labeller")
REPORT_EVERY_S = 1.0  # as ROS's diagnostic aggregator expects
REPORT_WHILE_WAITING_S = 0.25  # the simulator starts on these reports


def make_nodes() -> list["EstimatorNode"]:
    networks, worker = lru_cache(read_swarm), Worker()
    first = EstimatorNode(networks, worker)
    if first.shared_poller:
        worker.share = SWARM_SHARE
        for module in SWARM_MODULES:
            importlib.import_module(module, __package__)
    own = ("camera", "other_cameras")
    shared = [value for name, value in first.get_parameters_by_prefix("").items() if name not in own]
    return [
        first,
        *(EstimatorNode(networks, worker, camera, shared, first.shared_poller) for camera in first.other_cameras),
    ]


class EstimatorNode(Node):
    _detector: "ImageDetector | None" = None  # of a camera that reads images

    NAME = "estimator"

    def __init__(
        self,
        networks: Callable[[str], Swarm],
        worker: Executor,
        camera: str = "",
        inherited: Any = None,
        poller: Poller | None = None,
    ) -> None:
        """With `camera`, it is a further node of its process: it ignores the name and camera on the command line."""
        renaming = ["--ros-args", "-r", f"__node:={estimator_name(camera)}"] if camera else None
        if camera:
            inherited = [*inherited, Parameter("camera", value=camera)]
        super().__init__(self.NAME, cli_args=renaming, parameter_overrides=inherited)
        self._swarm, self._camera, timing = self._configure(networks, further=bool(camera))
        self._scheduler = self._make_scheduler(timing, worker)
        self._adaptation_schedules = defaultdict[int, AdaptationSchedule](AdaptationSchedule)  # by fingerprint
        self._inbox = Inbox(self._swarm, self._camera, self._scheduler)
        self._choose_clock()
        self._longest_wait_ns = self._swarm.fusion.period_ns + round(self._swarm.fusion.history * 1e9)
        self._slack_ns = 0
        self._reporter = HealthReporter(self.get_logger(), self._swarm, self._camera, self._scheduler)
        self._report_at_s = 0.0
        self._ticked_s = math.inf  # when a tick last ended
        self._stall_s = 0.0  # the longest that the next one was overdue, since the last report
        self._last_healths: list[diagnostics.Health] = []  # at the end of a simulated flight
        self._links: Links | None = None
        self._simulation = msg.Simulation()
        # With several targets, the nodes of a process take each message once for all.
        is_first = self._swarm.is_named and not poller
        self.shared_poller = Poller.apart(f"{self._camera}_listener", self.get_namespace()) if is_first else poller
        self._poller = self.shared_poller or Poller(self)
        # Each sample is wanted at once if it may set off a pose or aim a search, and a simulated clock tells no ages.
        is_filming = self._swarm.pooled.listener(self._camera).detections.type == "image"
        self._is_woken = not self.shared_poller and bool(timing.pose_rate_hz or is_filming or self._sim_time)
        self._connect()

    def _configure(self, networks: Callable[[str], Swarm], further: bool) -> tuple[Swarm, str, Timing]:
        path = declare_path(self, "network", "", "The network file.")
        name = declare(self, "camera", "", "This node's camera, by its name in the network file.")
        self.other_cameras: list[str] = []
        if not further:
            about = "More cameras for this process. Each gets a node `<camera>_estimator` with these parameters."
            self.other_cameras = declare(self, "other_cameras", self.other_cameras, about)
        about = "Take detections from the simulator, and drop priors at the link rate that it announces."
        self._simulated = declare(self, "simulated", False, about)
        about = "With simulated: a camera of the type image takes the simulator's images, and not its detections."
        films = declare(self, "simulated_images", False, about)
        if not path:
            raise InputError("the parameter network is not set: add `--ros-args -p network:=FILE -p camera:=NAME`")
        swarm = networks(path)
        names = [name, *self.other_cameras]
        for camera in names:
            if camera not in swarm.cameras:
                raise InputError(f"{path} has no camera {camera!r}: set camera to one of {', '.join(swarm.cameras)}")
        if len(set(names)) < len(names):
            raise InputError("the parameters camera and other_cameras name a camera twice: give each once")
        swarm = self._with_rule(swarm)
        if self._simulated and not (films and name in swarm.filming):
            own = swarm.cameras[name]
            own = replace(own, detections=DetectionSource(rectified=own.detections.rectified))
            swarm = swarm.changed(cameras={**swarm.cameras, name: own})
        about = "The odometry's child_frame_id. Empty for `<camera>/<target>`."
        self._child_frame = declare(self, "child_frame", "", about)
        if self._child_frame and swarm.is_named:
            raise InputError("child_frame names one frame, but the network file has `targets`: leave it empty")
        return swarm, name, self._timing(swarm)

    def _with_rule(self, swarm: Swarm) -> Swarm:
        rule = (
            declare(self, "rule", "", "ici, ici_batch or ci. Empty for the network file's rule.") or swarm.fusion.rule
        )
        if rule not in RULES or rule == "central":
            raise InputError(f"a node cannot run the rule {rule!r}: set rule to ici, ici_batch or ci")
        return swarm.changed(fusion=replace(swarm.fusion, rule=rule))

    def _make_scheduler(self, timing: Timing, worker: Executor) -> EpochScheduler:
        return EpochScheduler(self._swarm, self._camera, timing, self, worker)

    def _timing(self, swarm: Swarm) -> Timing:
        longest = max(swarm.fusion.history * swarm.fusion.rate_hz / 3, Timing.share_delay)
        settings = {
            "share_delay": ("Epochs from an epoch's end to its prior: time for the last image to arrive.", longest),
            "neighbour_wait": ("Epochs from sharing a prior to closing: time for the neighbours' to arrive.", 0.9),
            "imu_wait": ("Seconds that an epoch waits for missing IMU samples, up to a third of the history.", 60.0),
            "pose_rate_hz": ("Poses per second while the IMU runs, up to its rate. 0 gives one per epoch.", 1e6),
        }
        return Timing(
            **{
                name: declare(self, name, float(getattr(Timing, name)), about, (0.0, limit))
                for name, (about, limit) in settings.items()
            }
        )

    def _choose_clock(self) -> None:
        """Only differences matter, so without simulated time the cheap clock that never steps is the better one."""
        clock = self.get_clock()
        self._sim_time = bool(clock.ros_time_is_active)
        self._read_clock: Callable[[], int] = (lambda: clock.now().nanoseconds) if self._sim_time else time.monotonic_ns
        self._inbox.read_clock = self._read_clock
        self._scheduler.clock.computer_offset_ns = 0 if self._sim_time else time.time_ns() - time.monotonic_ns()

    def _connect(self) -> None:
        name, swarm, pacers = self._camera, self._swarm, self._scheduler.pacers
        camera, qos = swarm.cameras[name], topics.prior_qos(len(swarm.tracked))
        self._prior = self.create_publisher(msg.Prior, topics.prior(name), qos)
        self._adaptation = self.create_publisher(msg.Adaptation, topics.adaptation(name), qos)
        self._adapting = {network.fingerprint for network in swarm.networks.values()}
        self._outputs = {}
        for target, network in swarm.tracked.items():
            frame = self._child_frame or topics.estimate_frame(network.target, name)
            self._outputs[target] = PoseOutputs(self, network, network.scope(name), frame, pacers[target], self._send)
        odom_frame = camera.robot and camera.robot.odom_frame
        self._map_to_odom = MapToOdom(self, swarm.pooled, name, odom_frame) if odom_frame else None
        has_look_alikes = bool(self._scheduler.estimator.rosters)
        if has_look_alikes:
            self._look_alikes = self.create_publisher(msg.LookAlike, topics.look_alikes(name), qos)
        if name in swarm.filming:
            from .images import detector  # with scipy, which a node that is given detections never loads

            self._detector = detector.ImageDetector(swarm, name, self._scheduler.estimator, self._inbox)
            self._images = ImageSubscription(self, detections_topic(camera), self._detector.on_image)
        self._inputs = subscribe_camera_geometry(self, camera, self._detector or self._inbox, swarm.world_frame)
        if not self._detector:
            self._inputs["detections"] = self._subscribe_detections(camera)
        self._join_network(len(swarm.tracked))

    def _join_network(self, targets: int) -> None:
        """`targets` is how many share each neighbour's topic."""
        name, swarm = self._camera, self._swarm
        reports_qos = QoSProfile(depth=topics.OUTPUT_QOS.depth * len(swarm.networks))
        self._diagnostics = self.create_publisher(DiagnosticArray, diagnostics.TOPIC, reports_qos)
        self._imus = subscribe_imus(
            self, None if self._is_woken else self._poller, swarm, self._inbox, self._arrival_ns
        )
        self._inputs |= subscribe_neighbours(self._poller, swarm, name, self._inbox, self._arrival_ns, targets)
        if self._simulated:
            self._inbox.link_is_up = self._link_is_up
            self._inputs["simulation"] = self.create_subscription(
                msg.Simulation, topics.SIMULATION, self._on_simulation, topics.LATCHED_QOS
            )

    def _subscribe_detections(self, camera: Camera) -> Any:
        if self._is_woken or self.shared_poller:
            return subscribe_detections(self, camera, self._inbox.on_detections)
        return poll_detections(
            self._poller, camera, lambda age, each: self._inbox.take_image(self._arrival_ns(age), each)
        )

    def destroy_node(self) -> None:
        if self._detector:
            self._detector.stop()
        super().destroy_node()

    def _arrival_ns(self, age_ns: int) -> int:
        return self._read_clock() - (0 if self._sim_time else age_ns)

    def _link_is_up(self, neighbour: str, stamp_ns: int) -> bool:
        epoch = (stamp_ns - self._simulation.shift_ns) // self._swarm.fusion.period_ns
        return self._links is not None and self._links.is_up(neighbour, self._camera, epoch)

    def _on_simulation(self, state: Any) -> None:
        if not 0 <= state.link_rate <= 1:
            self._inbox.reject(Rejection.OUT_OF_RANGE, f"the simulator announces a link rate of {state.link_rate}")
            return
        self._simulation, self._links = state, Links(state.link_rate, state.seed)
        self._scheduler.last_ns = state.end_ns + state.shift_ns if state.phase == msg.Simulation.FINISHED else None
        self._last_healths = []

    def send_prior(self, message: Message) -> None:
        frame = self._swarm.world_frame
        if isinstance(message, LookAlikePrior):
            self._send(self._look_alikes, wire.encode_look_alike, message, frame)
            return
        if message.fingerprint in self._adapting and self._adaptation_schedules[message.fingerprint].is_due(message):
            self._send(self._adaptation, wire.encode_adaptation, message, frame)
        self._send(self._prior, wire.encode_prior, message, frame)
        if self._map_to_odom and message.stamp_ns != self._map_to_odom.epoch_start_ns:
            self._map_to_odom.send(message.stamp_ns, self._scheduler.estimator.corrections)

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
            self._poller.poll_one(topic)
        # No step is ever planned far ahead, so the second case is a simulated clock that went back.
        if not 0 < scheduler.due_ns - clock_ns <= self._longest_wait_ns:
            # A node that was kept off its core has input waiting, which belongs in the epoch that it is about to close.
            # But the nodes of a process take their steps one after the other, and the first has fetched for all.
            if not self.shared_poller or self._poller.is_due(clock_ns, self._swarm.fusion.period_ns // 4):
                drain()
                self._poller.poll(clock_ns)
            if self._detector:
                self._detector.deliver()
            self._inbox.flush()
            clock_ns = self._read_clock()
            scheduler.advance(clock_ns)
            scheduler.note_ready(self._read_clock())
            # While the IMU runs, a sample is likely to come soon after a step is due, and saves a wake-up.
            is_woken = self._is_woken and scheduler.imu_is_flowing(clock_ns)
            self._slack_ns = self._swarm.fusion.period_ns // 8 if is_woken else 0
            self._reporter.note_states(time.monotonic())
            if scheduler.is_over and not self._last_healths:
                self._report_at_s = 0.0
        self._ticked_s = self.report_if_due()
        wait_ns = min(scheduler.due_ns - clock_ns, scheduler.poll_within_ns if self.shared_poller else math.inf)
        if wait_ns <= 0:
            return 0.0
        return math.inf if self._sim_time else (wait_ns + self._slack_ns) / 1e9  # /clock wakes the node

    def sleep(self, seconds: float) -> bool:
        """Waits for an IMU sample that is wanted and would wake nobody, if there is such. Says whether it waited."""
        if self.shared_poller or (topic := self._awaited_topic()) is None:
            return False
        self._poller.wait_for(topic, min(seconds, self._swarm.fusion.period_ns / 4e9))
        return True

    def _awaited_topic(self) -> str | None:
        """Of one target's polled IMU."""
        target = self._swarm.pooled.target
        is_polled = not self._is_woken and target.motion == "imu"
        return topics.imu(target) if is_polled and self._scheduler.awaits_imu(target.name) else None

    def report_if_due(self) -> float:
        """Returns the time. Stalls are measured on the steady clock, since a simulated one may leap."""
        now_s = time.monotonic()
        self._stall_s = max(self._stall_s, now_s - self._ticked_s - LONGEST_WAIT_S)
        if now_s >= self._report_at_s:
            self._report(now_s)
        return now_s

    def _report(self, now_s: float) -> None:
        stamp_ns = self.get_clock().now().nanoseconds
        waiting = self._simulated and self._simulation.phase == msg.Simulation.WAITING
        self._report_at_s = now_s + (REPORT_WHILE_WAITING_S if waiting else REPORT_EVERY_S)
        self._choose_clock()  # use_sim_time may be set at any time, and the wall clock stepped
        healths = self._last_healths or self._healths(stamp_ns)
        if self._scheduler.is_over:
            self._last_healths = healths
        for health in healths:
            self._send(self._diagnostics, diagnostics.encode, health, stamp_ns)
        if not waiting and not self._last_healths:
            self._reporter.log(healths, now_s)

    def _healths(self, stamp_ns: int) -> list[diagnostics.Health]:
        faults, imu_faults = (
            {name: fault for name, input_ in inputs.items() if (fault := wiring.fault(self, input_))}
            for inputs in (self._inputs, self._imus)
        )
        if self._detector and (fault := self._images.check()):
            faults["detections"] = fault
        if self._sim_time and not stamp_ns and not self.count_publishers("/clock"):
            faults["clock"] = TopicFault("/clock")
        stall_s, self._stall_s = max(self._stall_s, self._scheduler.take_stall_s()), 0.0
        newest = {name: output.newest for name, output in self._outputs.items()}
        findings = self._detector.findings() if self._detector else []
        return self._reporter.measure(self._read_clock(), stall_s, faults, imu_faults, newest, findings)
