"""One camera's estimator as a ROS node. It converts and schedules; the estimating is done elsewhere."""

import copy
import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos_overriding_options import QoSOverridingOptions
from sensor_msgs.msg import Imu

from ... import msg
from ...core.errors import InputError
from ...core.network import RULES, DetectionSource, Network
from ...core.state import POSE
from ...core.values import Estimate, Prior, Rejection, TrackState
from ...diagnosis.inputs import TopicFault
from ...files.network.reader import read_network
from ...simulation.links import Links
from ..parameters import declare
from ..processes import estimator_name
from ..running import LONGEST_WAIT_S
from ..transport import diagnostics, topics, wire, wiring
from ..transport.inputs import subscribe_camera_geometry, subscribe_detections
from ..transport.twist import odometry_of
from .adaptations import AdaptationSchedule
from .health import WINDOW_NS, HealthLogger, HealthMeter, Reading
from .inbox import Inbox
from .localisation import MapToOdom
from .scheduler import EpochScheduler, Timing
from .worker import Worker

REPORT_EVERY_S = 1.0  # as ROS's diagnostic aggregator expects
REPORT_WHILE_WAITING_S = 0.25  # the simulator starts on these reports


def make_nodes() -> list["EstimatorNode"]:
    networks, worker = lru_cache(read_network), Worker()
    first = EstimatorNode(networks, worker)
    own = ("camera", "other_cameras")
    shared = [value for name, value in first.get_parameters_by_prefix("").items() if name not in own]
    return [first, *(EstimatorNode(networks, worker, camera, shared) for camera in first.other_cameras)]


class EstimatorNode(Node):
    def __init__(
        self, networks: Callable[[str], Network], worker: Executor, camera: str = "", inherited: Any = None
    ) -> None:
        """With `camera`, it is a further node of its process: it ignores the name and camera on the command line."""
        renaming = ["--ros-args", "-r", f"__node:={estimator_name(camera)}"] if camera else None
        if camera:
            inherited = [*inherited, Parameter("camera", value=camera)]
        super().__init__("estimator", cli_args=renaming, parameter_overrides=inherited)
        self._network, self._camera, timing = self._configure(networks, further=bool(camera))
        self._scheduler = EpochScheduler(self._network, self._camera, timing, self, worker)
        self._adaptation_schedule = AdaptationSchedule()
        self._inbox = Inbox(self._network, self._camera, self._scheduler)
        self._choose_clock()
        self._longest_wait_ns = self._network.fusion.period_ns + round(self._network.fusion.history * 1e9)
        self._slack_ns = 0
        self._meter = HealthMeter(self._network, self._network.cameras[self._camera])
        self._health_logger = HealthLogger(self.get_logger())
        self._report_at_s = 0.0
        self._ticked_s = math.inf  # when a tick last ended
        self._stall_s = 0.0  # the longest that the next one was overdue, since the last report
        self._newest: Estimate | None = None
        self._last_health: diagnostics.Health | None = None  # at the end of a simulated flight
        self._links: Links | None = None
        self._simulation = msg.Simulation()
        self._connect()

    def _configure(self, networks: Callable[[str], Network], further: bool) -> tuple[Network, str, Timing]:
        path = declare(self, "network", "", "The network file.")
        name = declare(self, "camera", "", "This node's camera, by its name in the network file.")
        self.other_cameras: list[str] = []
        if not further:
            about = "More cameras for this process. Each gets a node `<camera>_estimator` with these parameters."
            self.other_cameras = declare(self, "other_cameras", self.other_cameras, about)
        rule = declare(self, "rule", "", "ici, ici_batch or ci. Empty for the network file's rule.")
        about = "Take detections from the simulator, and drop priors at the link rate that it announces."
        self._simulated = declare(self, "simulated", False, about)
        if not path:
            raise InputError("the parameter network is not set: add `--ros-args -p network:=FILE -p camera:=NAME`")
        network = networks(path)
        names = [name, *self.other_cameras]
        for camera in names:
            if camera not in network.cameras:
                raise InputError(f"{path} has no camera {camera!r}: set camera to one of {', '.join(network.cameras)}")
        if len(set(names)) < len(names):
            raise InputError("the parameters camera and other_cameras name a camera twice: give each once")
        rule = rule or network.fusion.rule
        if rule not in RULES or rule == "central":
            raise InputError(f"a node cannot run the rule {rule!r}: set rule to ici, ici_batch or ci")
        network = replace(network, fusion=replace(network.fusion, rule=rule))
        if self._simulated:
            own = network.cameras[name]
            own = replace(own, detections=DetectionSource(rectified=own.detections.rectified))
            network = replace(network, cameras={**network.cameras, name: own})
        about = "The odometry's child_frame_id. Empty for `<camera>/<target>`."
        self._child_frame = declare(self, "child_frame", "", about) or topics.estimate_frame(network.target, name)
        return network, name, self._timing(network)

    def _timing(self, network: Network) -> Timing:
        longest = max(network.fusion.history * network.fusion.rate_hz / 3, Timing.share_delay)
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
        name, network = self._camera, self._network
        camera, target = network.cameras[name], network.target

        def overridable(qos: Any) -> dict[str, Any]:
            options = QoSOverridingOptions.with_default_policies()
            return {"qos_profile": copy.copy(qos), "qos_overriding_options": options}

        self._prior = self.create_publisher(msg.Prior, topics.prior(name), topics.PRIOR_QOS)
        self._adaptation = self.create_publisher(msg.Adaptation, topics.adaptation(name), topics.PRIOR_QOS)
        self._pose = self.create_publisher(PoseWithCovarianceStamped, topics.pose(name), topics.OUTPUT_QOS)
        self._odometry = self.create_publisher(Odometry, topics.odometry(name), topics.OUTPUT_QOS)
        self._epochs = self.create_publisher(Odometry, topics.epoch_odometry(name), topics.EPOCH_QOS)
        self._epochs_sent = 0
        odom_frame = camera.robot and camera.robot.odom_frame
        self._map_to_odom = MapToOdom(self, network, name, odom_frame) if odom_frame else None
        self._diagnostics = self.create_publisher(DiagnosticArray, diagnostics.TOPIC, topics.OUTPUT_QOS)
        self._inputs = {}
        if target.motion == "imu":
            self._inputs["imu"] = self.create_subscription(
                Imu, topics.imu(target), self._inbox.on_imu, raw=True, **overridable(topics.IMU_QOS)
            )
        self._inputs["detections"] = subscribe_detections(self, camera, self._inbox.on_detections)
        self._inputs |= subscribe_camera_geometry(self, camera, self._inbox, network.world_frame)
        for neighbour in camera.neighbours:
            self._inputs[f"prior/{neighbour}"] = self.create_subscription(
                msg.Prior,
                topics.prior(neighbour),
                partial(self._inbox.on_prior, neighbour),
                topics.PRIOR_QOS,
                raw=True,
            )
            # Not among the inputs that must be connected: an older neighbour has no such topic.
            on_adaptation = partial(self._inbox.on_adaptation, neighbour)
            self.create_subscription(
                msg.Adaptation, topics.adaptation(neighbour), on_adaptation, topics.PRIOR_QOS, raw=True
            )
        if self._simulated:
            self._inbox.link_is_up = self._link_is_up
            self._inputs["simulation"] = self.create_subscription(
                msg.Simulation, topics.SIMULATION, self._on_simulation, topics.LATCHED_QOS
            )

    def _link_is_up(self, neighbour: str, stamp_ns: int) -> bool:
        epoch = (stamp_ns - self._simulation.shift_ns) // self._network.fusion.period_ns
        return self._links is not None and self._links.is_up(neighbour, self._camera, epoch)

    def _on_simulation(self, state: Any) -> None:
        if not 0 <= state.link_rate <= 1:
            self._inbox.reject(Rejection.OUT_OF_RANGE, f"the simulator announces a link rate of {state.link_rate}")
            return
        self._simulation, self._links = state, Links(state.link_rate, state.seed)
        self._scheduler.last_ns = state.end_ns + state.shift_ns if state.phase == msg.Simulation.FINISHED else None
        self._last_health = None

    def send_prior(self, prior: Prior) -> None:
        if self._adaptation_schedule.is_due(prior):
            self._send(self._adaptation, wire.encode_adaptation, prior, self._network.world_frame)
        self._send(self._prior, wire.encode_prior, prior, self._network.world_frame)
        if self._map_to_odom:
            self._map_to_odom.send(prior.stamp_ns, self._scheduler.estimator.corrections)

    def send_epoch(self, estimate: Estimate) -> None:
        self._newest = estimate
        if self._epochs_sent < topics.EPOCH_QOS.depth or self._epochs.get_subscription_count():
            self._epochs_sent += 1
            self._send_odometry(self._epochs, estimate)

    def send_pose(self, estimate: Estimate) -> None:
        frame = self._network.world_frame
        self._send(
            self._pose, wire.encode_pose, estimate.stamp_ns, frame, estimate.mean[POSE], estimate.pose_covariance
        )
        if self._odometry.get_subscription_count():
            self._send_odometry(self._odometry, estimate)

    def _send_odometry(self, publisher: Any, estimate: Estimate) -> None:
        odometry = odometry_of(estimate, self._network.target, self._scheduler.angular_rate(estimate.stamp_ns))
        self._send(publisher, wire.encode_odometry, odometry, self._network.world_frame, self._child_frame)

    def _send(self, publisher: Any, encode: Callable[..., bytes], *values: Any) -> None:
        try:
            publisher.publish(encode(*values))
        except wire.WireError as error:
            self._inbox.reject(error.reason, f"not sent on {publisher.topic}: {error}")

    def activity(self) -> tuple[int, int]:
        return self._inbox.received, self._read_clock() if self._sim_time else 0

    def tick(self, drain: Callable[[], None]) -> float:
        scheduler, clock_ns = self._scheduler, self._read_clock()
        # No step is ever planned far ahead, so the second case is a simulated clock that went back.
        if not 0 < scheduler.due_ns - clock_ns <= self._longest_wait_ns:
            # A node that was kept off its core has input waiting, which belongs in the epoch that it is about to close.
            drain()
            self._inbox.flush()
            clock_ns = self._read_clock()
            scheduler.advance(clock_ns)
            # While the IMU runs, a sample is likely to come soon after a step is due, and saves a wake-up.
            self._slack_ns = self._network.fusion.period_ns // 8 if scheduler.imu_is_flowing(clock_ns) else 0
            self._health_logger.note_state(scheduler.estimator.state, time.monotonic())
            if scheduler.is_over and not self._last_health:
                self._report_at_s = 0.0
        self._ticked_s = self.report_if_due()
        wait_ns = scheduler.due_ns - clock_ns
        if wait_ns <= 0:
            return 0.0
        return math.inf if self._sim_time else (wait_ns + self._slack_ns) / 1e9  # /clock wakes the node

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
        health = self._last_health or self._health(stamp_ns)
        if self._scheduler.is_over:
            self._last_health = health
        self._diagnostics.publish(diagnostics.build(health, stamp_ns))
        if not waiting and not self._last_health:
            self._health_logger.note(health, now_s)

    def _health(self, stamp_ns: int) -> diagnostics.Health:
        faults = {name: fault for name, input_ in self._inputs.items() if (fault := wiring.fault(self, input_))}
        if self._sim_time and not stamp_ns and not self.count_publishers("/clock"):
            faults["clock"] = TopicFault("/clock")
        scheduler, estimator, clock_ns = self._scheduler, self._scheduler.estimator, self._read_clock()
        stall_s, self._stall_s = max(self._stall_s, scheduler.take_stall_s()), 0.0
        reading = Reading(clock_ns, estimator.status(), self._inbox.sightings, stall_s)
        health = self._meter.measure(reading, scheduler.lags(clock_ns, WINDOW_NS), faults)
        if self._newest and estimator.state is TrackState.TRACKING:
            health = replace(health, position_sigma_m=math.sqrt(self._newest.pose_covariance[:3, :3].trace()))
        return health
