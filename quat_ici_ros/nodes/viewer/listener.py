"""The page's node: its subscriptions, which are read once for each picture."""

import contextlib
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from ... import msg
from ...core.errors import InputError
from ...core.swarm import Swarm
from ...files import messages
from ...reports.view.moment import Moment
from ..executors import MAX_TAKEN, take_all
from ..transport import diagnostics, topics, wire
from ..transport.inputs import STREAM_QOS, message_class, subscribe_camera_geometry
from .network import HeardNetwork

LIGHT_DETECTORS = "detections", "apriltag", "detection2d", "point"  # whole images would cost their link too much
PRIOR_EPOCHS, LEAST_PRIORS = 3, 20  # that a camera's queue holds: only the newest are drawn
POSES_DEPTH = 50  # a second or two, so that a slow picture leaves no hole in a trail


def _qos(depth: int) -> QoSProfile:
    """Best-effort, so that no estimator ever resends to this node or waits for it."""
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)


class Listener:
    """A wake-up costs more than a message, so they wait in DDS's queues, which drop what a slow page cannot take."""

    def __init__(self, swarm: Swarm, namespace: str, speed: float, context: Any = None) -> None:
        self._swarm = swarm
        self._node = node = Node(
            f"view_{os.getpid()}",
            namespace=namespace,
            context=context,
            enable_rosout=False,
            start_parameter_services=False,
        )
        where = f" in the namespace {namespace} of ROS domain {node.context.get_domain_id()}"
        self._heard = heard = HeardNetwork(swarm, time.monotonic(), speed, where)
        self._executor = SingleThreadedExecutor(context=node.context)  # for the timers that look for a latched lens
        self._executor.add_node(node)
        self._poses: dict[tuple[str, str], Any] = {}  # subscriptions, by target and camera
        self._followed: dict[str, list[str]] = {}
        self._chosen, self._detections = "", None
        depth = 2 * len(swarm.scopes) + 100  # other nodes report there too
        self._listen(DiagnosticArray, diagnostics.TOPIC, depth, heard.take_report)
        depth = max(PRIOR_EPOCHS * (len(swarm.tracked) + 1), LEAST_PRIORS)
        for name, camera in heard.cameras.items():
            self._listen(msg.Prior, topics.prior(name), depth, partial(heard.take_prior, name))
            if swarm.has_look_alikes:
                self._listen(msg.LookAlike, topics.look_alikes(name), depth, partial(heard.take_prior, name))
            subscribe_camera_geometry(node, camera.camera, camera)

    def moment(self, camera: str) -> Moment:
        if camera != self._chosen:
            self._choose(camera)
        now_s = time.monotonic()  # before reading, so that a slow page takes nothing for stale that is not
        self._poll()
        self._follow(now_s)
        return self._heard.moment(camera, now_s)

    def close(self) -> None:
        self._executor.shutdown()
        self._node.destroy_node()

    def _listen(self, kind: Any, topic: str, depth: int, take: Callable[[bytes], None]) -> Any:
        return self._node.create_subscription(kind, topic, take, _qos(depth), raw=True)

    def _poll(self) -> None:
        for subscription in list(self._node.subscriptions):
            rounds = 1 + subscription.qos_profile.depth // MAX_TAKEN
            taken = [each for _ in range(rounds) for each in take_all(subscription)]
            topic, now_s, wall_ns = subscription.topic_name, time.monotonic(), time.time_ns()
            for arrival_ns, message in taken:
                self._heard.arrival_s = now_s - max(wall_ns - arrival_ns, 0) / 1e9
                self._guarded(topic, subscription.callback, message)
        if not all(timer.is_canceled() for timer in self._node.timers):
            self._heard.arrival_s = time.monotonic()
            self._guarded("a message", self._executor.spin_once, 0.001)

    def _guarded(self, topic: str, take: Callable[[Any], object], value: Any) -> None:
        try:
            take(value)
        except (wire.WireError, messages.UnusableMessage) as error:
            self._heard.refuse(f"{topic}: {error}")

    def _follow(self, now_s: float) -> None:
        self._followed = self._heard.to_follow(self._followed, now_s)
        wanted = [(target, camera) for target, cameras in self._followed.items() for camera in cameras]
        for key in self._poses.keys() - wanted:
            self._node.destroy_subscription(self._poses.pop(key))
        for target, camera in wanted:
            if (target, camera) not in self._poses:
                topic = topics.epoch_odometry(self._swarm.tracked[target].scope(camera))
                take = partial(self._heard.take_pose, target, camera)
                self._poses[target, camera] = self._listen(Odometry, topic, POSES_DEPTH, take)

    def _choose(self, name: str) -> None:
        """Only this camera's detector is listened to. Where that cannot be done, its rays stand in."""
        if self._detections:
            self._node.destroy_subscription(self._detections)
        self._chosen, self._detections, heard = name, None, self._heard.cameras[name]
        if (kind := heard.camera.detections.type) in LIGHT_DETECTORS:
            is_raw = kind == "detections"
            read = wire.decode_detections if is_raw else messages.DetectionReader(self._swarm.pooled, name).read
            with contextlib.suppress(InputError):  # this computer lacks the detector's messages
                self._detections = self._node.create_subscription(
                    message_class(messages.DETECTION_MESSAGES[kind]),
                    messages.detections_topic(heard.camera),
                    lambda message: heard.add_image(*read(message)),
                    STREAM_QOS,
                    raw=is_raw,
                )
