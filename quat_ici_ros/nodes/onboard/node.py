"""The vehicle's estimator as a ROS node."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from sensor_msgs.msg import Imu

from ...core.errors import InputError
from ...core.findings import Finding
from ...core.network import ONBOARD
from ...core.swarm import Swarm
from ...core.values import Estimate, TrackState
from ...diagnosis.inputs import autopilot_unreachable, imu_doubled, topic_findings
from ...diagnosis.timing import input_stale
from ...files.network.reader import read_swarm
from ...vehicle.estimator import Vehicles, vehicle_names
from ..estimator.epoch_node import EpochNode
from ..estimator.scheduler import Timing
from ..estimator.worker import Worker
from ..parameters import declare, declare_path
from ..transport import topics, wire, wiring
from ..transport.diagnostics import Health
from ..transport.frames import Frames
from .autopilot import Autopilot, ImuSink
from .crazyswarm2 import Crazyswarm2
from .mavros import BODY_FRAME, Mavros
from .outputs import VehicleOutputs
from .px4 import Px4
from .scheduler import VehicleScheduler

AUTOPILOTS = {"mavros": Mavros, "px4": Px4, "crazyswarm2": Crazyswarm2}
WORKER_SHARE = 0.3  # of the time for diagnoses, which hold the interpreter's lock. The cameras make them too


class OnboardNode(EpochNode):
    _scheduler: VehicleScheduler

    def __init__(self) -> None:
        super().__init__(ONBOARD)
        worker = Worker()
        worker.share = WORKER_SHARE
        swarm, names, rate_hz = self._configure()
        vehicles = Vehicles(swarm, names, executor=worker)
        self._begin(VehicleScheduler(vehicles, Timing(pose_rate_hz=rate_hz), self, self._send_poses))
        self._connect()
        self._join_network()

    def _configure(self) -> tuple[Swarm, list[str], float]:
        """The network with the cameras that it hears, its vehicles, and the rate of their poses."""
        path = declare_path(self, "network", "", "The network file.")
        if not path:
            raise InputError("the parameter network is not set: add `--ros-args -p network:=FILE`")
        whole = self._with_rule(read_swarm(path, poses_required=False))
        names = vehicle_names(whole, declare(self, "target", "", "The vehicle. Empty for every named target."))
        heard = declare(self, "cameras", list[str](), "The cameras to listen to. None for all.")
        if unknown := [name for name in heard if name not in whole.cameras]:
            raise InputError(f"{path} has no camera {unknown[0]!r}: set cameras to some of {', '.join(whole.cameras)}")
        cameras = {name: whole.cameras[name] for name in heard} or whole.cameras
        if any(math.isnan(camera.position[0] + camera.orientation_xyzw[0]) for camera in cameras.values()):
            self.get_logger().warning(f"{path} lacks cameras' poses, so only an IMU is relayed: for `calibrate`")
            cameras = {}
        about = "Drop priors at the link rate that the simulator announces."
        self._simulated = declare(self, "simulated", False, about)
        usual_hz = self._choose_autopilot(names)
        rate_hz = declare(self, "rate_hz", 0.0, "Poses per second. 0 gives 50, or the autopilot's.", (0, 1e3))
        return whole.changed(cameras=cameras), names, rate_hz or usual_hz

    def _choose_autopilot(self, names: Sequence[str]) -> float:
        """Returns the rate that it wants."""
        name = declare(self, "autopilot", "", f"One of {', '.join(AUTOPILOTS)}. Empty for none.")
        about = "What its topics start with. Empty for its default: /mavros for mavros, and / for the others."
        prefix = declare(self, "autopilot_namespace", "", about).rstrip("/")
        about = "The position's σ in metres beyond which the autopilot gets no pose. 0 gives the autopilot's default."
        max_sigma_m = declare(self, "max_sigma", 0.0, about, (0.0, math.inf))
        self._autopilot: Autopilot | None = None
        if not name:
            return Autopilot.RATE_HZ
        if (kind := AUTOPILOTS.get(name)) is None:
            raise InputError(f"the parameter autopilot is {name!r}: give one of {', '.join(AUTOPILOTS)}")
        if len(names) > 1 and not kind.TAKES_SEVERAL:
            raise InputError(f"{name} flies one vehicle: set target to one of {', '.join(names)}")
        if prefix and not topics.is_valid(prefix):
            raise InputError(f"the parameter autopilot_namespace is {prefix!r}: give a name such as /uav1/mavros")
        self._autopilot = kind(self, prefix, max_sigma_m or kind.MAX_SIGMA_M)
        return kind.RATE_HZ

    def _connect(self) -> None:
        swarm, pacers = self._swarm, self._scheduler.pacers
        has_tf = declare(self, "tf", False, "Also broadcast the pose on /tf.")
        child_frame = declare(self, "child_frame", "", "The vehicle's frame. Empty for base_link.")
        if child_frame and len(pacers) > 1:
            raise InputError("child_frame names one frame, but there are several vehicles: set target too")
        is_shared = len(pacers) > 1 or (has_tf and swarm.is_named)  # a frame has one parent and one publisher
        frames = Frames(self, swarm.world_frame, {}, has_tf, "The pose is on its topics all the same.")
        self._vehicles = {}
        for name, network in swarm.networks.items():
            frame = child_frame or (f"{name}/{BODY_FRAME}" if is_shared else BODY_FRAME)
            self._vehicles[name] = VehicleOutputs(self, network, frame, pacers[name], self._send, frames)
        self._outputs.update(self._vehicles)
        target = next(iter(swarm.networks.values())).target
        # A file that names the IMU's topic has its own driver.
        if self._autopilot and target.motion == "imu" and target.imu_topic is None and not self._simulated:
            self._autopilot.relay_imu(target, ImuSink(self._relay, partial(self._inbox.reject, target=target.name)))
        if self._autopilot and self._autopilot.imu:
            self._imu = self.create_publisher(Imu, target.imu_topic_in_use, topics.IMU_QOS)

    def _relay(self, stamp_ns: int, angular_rate: Sequence[float], specific_force: Sequence[float]) -> None:
        """To the cameras, which so need no autopilot's messages, and back to this node."""
        self._inbox.received += 1
        self._imu.publish(wire.encode_imu(stamp_ns, BODY_FRAME, angular_rate, specific_force))

    def _send_poses(self, estimates: Mapping[str, Estimate]) -> None:
        fixes = {name: self._vehicles[name].send_fix(estimate) for name, estimate in estimates.items()}
        if self._autopilot:
            try:
                self._autopilot.offer(fixes)
            except wire.WireError as error:
                self._inbox.reject(error.reason, f"not sent to the autopilot: {error}")

    def tick(self, drain: Callable[[], None]) -> float:
        wait_s, scheduler = super().tick(drain), self._scheduler
        if scheduler.is_pose_due(self._read_clock()):
            drain()
            self._poller.poll(self._read_clock())
            self._inbox.flush()
            if scheduler.is_pose_due(clock_ns := self._read_clock()):  # unless a sample that waited has set it off
                scheduler.send_due_poses(clock_ns)
        return wait_s if self._sim_time else min(wait_s, (scheduler.pose_due_ns - self._read_clock()) / 1e9)

    def _measure(self, stamp_ns: int) -> list[Health]:
        healths = []
        for name, health in zip(self._vehicles, self._healths(stamp_ns), strict=True):
            findings = (*self._own_findings(name, health.status.state), *health.findings)
            jumps = self._vehicles[name].jumps
            healths.append(replace(health, findings=findings, problems=tuple(map(str, findings)), jumps=jumps))
        return healths

    def _own_findings(self, name: str, state: TrackState) -> Iterator[Finding]:
        autopilot, network = self._autopilot, self._swarm.networks[name]
        if self._scheduler.stale_s:
            yield input_stale(network, self._scheduler.stale_s)
        if autopilot is None:
            return
        if autopilot.imu and (fault := wiring.fault(self, autopilot.imu)):
            yield from topic_findings(network, network.listener(ONBOARD), {"imu": fault})
        if autopilot.imu and self.count_publishers(self._imu.topic_name) > 1:
            yield imu_doubled(network, self._imu.topic_name)
        if not autopilot.publisher.get_subscription_count():
            yield autopilot_unreachable(network, autopilot.publisher.topic_name)
        if name in autopilot.withheld and state is TrackState.TRACKING:
            yield autopilot.withheld[name]
