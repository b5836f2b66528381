"""One camera's estimator as a ROS node. It converts and schedules; the estimating is done elsewhere."""

import importlib
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from rclpy.parameter import Parameter

from ... import msg
from ...core.errors import InputError
from ...core.network import Camera, DetectionSource
from ...core.swarm import Swarm
from ...core.values import LookAlikePrior
from ...files.messages import Image, detections_topic
from ...files.network.reader import read_swarm
from ...swarm.estimator import Message
from ..parameters import declare, declare_path
from ..processes import estimator_name
from ..transport import diagnostics, topics, wire
from ..transport.inputs import poll_detections, subscribe_camera_geometry, subscribe_detections
from ..transport.polling import Poller
from .adaptations import AdaptationSchedule
from .epoch_node import EpochNode
from .images.subscription import ImageSubscription
from .localisation import MapToOdom
from .outputs import PoseOutputs
from .scheduler import EpochScheduler, Timing
from .worker import SWARM_SHARE, Worker

if TYPE_CHECKING:
    from .images.detector import ImageDetector

# One target loads these when it needs them. A node of several has no second to spare once they fly.
SWARM_MODULES = ("...diagnosis.diagnose", "...swarm.labelling.labeller")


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


class EstimatorNode(EpochNode):
    _detector: "ImageDetector | None" = None  # of a camera that reads images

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
        super().__init__("estimator", cli_args=renaming, parameter_overrides=inherited)
        swarm, name, timing = self._configure(networks, further=bool(camera))
        self._begin(EpochScheduler(swarm, name, timing, self, worker), poller)
        self._adaptation_schedules = defaultdict[int, AdaptationSchedule](AdaptationSchedule)  # by fingerprint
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

    def _connect(self) -> None:
        name, swarm, pacers = self._camera, self._swarm, self._scheduler.pacers
        camera, qos = swarm.cameras[name], topics.prior_qos(len(swarm.tracked))
        self._prior = self.create_publisher(msg.Prior, topics.prior(name), qos)
        self._adaptation = self.create_publisher(msg.Adaptation, topics.adaptation(name), qos)
        self._adapting = {network.fingerprint for network in swarm.networks.values()}
        for target, network in swarm.tracked.items():
            frame = self._child_frame or topics.estimate_frame(network.target, name)
            self._outputs[target] = PoseOutputs(self, network, network.scope(name), frame, pacers[target], self._send)
        odom_frame = camera.robot and camera.robot.odom_frame
        self._map_to_odom = MapToOdom(self, swarm.pooled, name, odom_frame) if odom_frame else None
        if self._scheduler.estimator.rosters:
            self._look_alikes = self.create_publisher(msg.LookAlike, topics.look_alikes(name), qos)
        if name in swarm.filming:
            self._read_images(camera)
        self._inputs = subscribe_camera_geometry(self, camera, self._detector or self._inbox, swarm.world_frame)
        if not self._detector:
            self._inputs["detections"] = self._subscribe_detections(camera)
        self._join_network()

    def _read_images(self, camera: Camera) -> None:
        """What is found goes out too, so that a flight can be recorded without its images."""
        from .images.detector import ImageDetector  # with scipy, which a node that is given detections never loads

        source, topic = detections_topic(camera), topics.detections(camera.name)
        is_free = self.resolve_topic_name(source) != self.resolve_topic_name(topic)
        publisher = self.create_publisher(msg.Detections, topic, topics.OUTPUT_QOS) if is_free else None

        def send(found: Image) -> None:
            stamp_ns, keypoints, pixels = found
            if publisher and publisher.get_subscription_count():
                frame = topics.optical_frame(camera.name)
                self._send(publisher, wire.encode_detections, stamp_ns, frame, np.array(keypoints, dtype=int), pixels)

        self._detector = ImageDetector(self._swarm, camera.name, self._scheduler.estimator, self._inbox, send)
        self._images = ImageSubscription(self, source, self._detector.on_image)

    def _subscribe_detections(self, camera: Camera) -> Any:
        if self._is_woken or self.shared_poller:
            return subscribe_detections(self, camera, self._inbox.on_detections)
        return poll_detections(self._poller, camera, self._inbox.take_image)

    def destroy_node(self) -> None:
        if self._detector:
            self._detector.stop()
        super().destroy_node()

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

    def _flush(self) -> None:
        if self._detector:
            self._detector.deliver()
        super()._flush()

    def _measure(self, stamp_ns: int) -> list[diagnostics.Health]:
        if self._detector:
            return self._healths(stamp_ns, self._images.check(), self._detector.findings())
        return self._healths(stamp_ns)
