"""Subscribes to what one camera's computer supplies: detections, the lens, and the pose of the robot it rides on."""

import copy
import importlib
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions
from rclpy.serialization import deserialize_message
from rclpy.subscription import Subscription

from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.lens import Lens
from ...core.network import Camera, PoseSource
from ...core.values import Rejection
from ...files import messages
from .polling import Listener, Poller
from .topics import LATCHED_QOS

# Best-effort and volatile match every publisher, whatever it offers.
STREAM_QOS = QoSProfile(depth=50, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCH_SEARCH_S = 0.5  # between looks for a latched CameraInfo: about the time that discovery takes
STAMP_END = 12  # bytes into a serialised message that starts with a header


class GeometrySink(Protocol):
    """Takes what tells where a camera is and how it sees."""

    def add_robot_pose(
        self, stamp_ns: int, position: Sequence[float], orientation_xyzw: Sequence[float], covariance: Floats | None, /
    ) -> object: ...

    def set_lens(self, raw_lens: Lens, /) -> object: ...

    def reject(self, reason: Rejection, detail: str, /) -> object: ...


def subscribe_detections(node: Node, camera: Camera, callback: Callable[[Any], None]) -> Subscription:
    """The usual type comes as bytes, which skips rclpy's costly decoding; the others as messages."""
    return node.create_subscription(*_type_and_topic(camera), callback, **_detections_options(camera))


def poll_detections(poller: Poller, camera: Camera, listener: Listener) -> Subscription:
    return poller.subscribe(*_type_and_topic(camera), listener=listener, **_detections_options(camera))


def _type_and_topic(camera: Camera) -> tuple[Any, str]:
    return message_class(messages.DETECTION_MESSAGES[camera.detections.type]), messages.detections_topic(camera)


def _detections_options(camera: Camera) -> dict[str, Any]:
    return {"raw": camera.detections.type == "detections", **_overridable_qos()}


def subscribe_camera_geometry(
    node: Node, camera: Camera, sink: GeometrySink, world_frame: str | None = None
) -> dict[str, Subscription]:
    """As `lens` and `robot`. With `world_frame`, a pose in another frame draws one warning."""
    subscriptions = {}
    if camera.camera_info_topic:
        subscriptions["lens"] = _LensListener(node, camera.camera_info_topic, sink).subscription
    if camera.robot:
        subscriptions["robot"] = _subscribe_robot(node, camera.robot, sink, world_frame)
    return subscriptions


def message_class(name: str) -> Any:
    """The class of `package/msg/Type`, imported only now, since few networks need every package."""
    package, _, type_name = name.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), type_name)
    except ImportError as error:
        debian = f"ros-$ROS_DISTRO-{package.replace('_', '-')}"
        raise InputError(
            f"the network file asks for {name}, but the ROS package {package} cannot be imported ({error}). "
            f"Install it (apt install {debian}) or build it, and source that workspace."
        ) from None


def _subscribe_robot(node: Node, source: PoseSource, sink: GeometrySink, world_frame: str | None) -> Subscription:
    warned = world_frame is None

    def on_pose(message: Any) -> None:
        nonlocal warned
        # Only a warning: motion capture and SLAM often have other names for the same frame.
        if not warned and message.header.frame_id not in ("", world_frame, source.odom_frame):
            warned = True
            node.get_logger().warning(
                f"{source.topic} is in the frame {message.header.frame_id[:80]!r}, but is used as it is, "
                f"as a pose in {world_frame!r}"
            )
        sink.add_robot_pose(messages.stamp_of(message), *messages.pose_of(message))

    kind = message_class(messages.POSE_MESSAGES[source.type])
    return node.create_subscription(kind, source.topic, on_pose, **_overridable_qos())


def _overridable_qos() -> dict[str, Any]:
    """rclpy writes the `qos_overrides` parameters into the profile that it is given, so each gets its own."""
    return {
        "qos_profile": copy.copy(STREAM_QOS),
        "qos_overriding_options": QoSOverridingOptions.with_default_policies(),
    }


class _LensListener:
    """Passes on a CameraInfo's lens when it changes. Drivers repeat it with every image, or latch it once."""

    def __init__(self, node: Node, topic: str, sink: GeometrySink) -> None:
        self._node, self._topic, self._sink = node, topic, sink
        self._kind = message_class(messages.CAMERA_INFO_MESSAGE)
        self._lens: Lens | None = None
        self._accepted = b""
        self.subscription = node.create_subscription(self._kind, topic, self._on_info, STREAM_QOS, raw=True)
        self._search = node.create_timer(LATCH_SEARCH_S, self._find_latched)

    def _on_info(self, serialised: bytes) -> None:
        if serialised[STAMP_END:] == self._accepted:
            return
        try:
            lens = messages.lens_of(deserialize_message(serialised, self._kind))
        except messages.UnusableMessage as error:
            self._sink.reject(error.reason, str(error))
            return
        except (RuntimeError, UnicodeError):
            self._sink.reject(Rejection.MALFORMED, "a CameraInfo could not be decoded")
            return
        self._search.cancel()
        self._accepted = serialised[STAMP_END:]
        if lens != self._lens:
            self._lens = lens
            self._sink.set_lens(lens)

    def _find_latched(self) -> None:
        """Asking for a latched message from the start would be incompatible with every driver that does not latch."""
        for publisher in self._node.get_publishers_info_by_topic(self.subscription.topic_name):
            qos = publisher.qos_profile
            if (qos.durability, qos.reliability) == (DurabilityPolicy.TRANSIENT_LOCAL, ReliabilityPolicy.RELIABLE):
                self._search.cancel()
                self._node.create_subscription(self._kind, self._topic, self._on_info, LATCHED_QOS, raw=True)
                return
