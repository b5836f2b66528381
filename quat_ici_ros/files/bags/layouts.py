"""How the messages in a bag are decoded."""

import struct
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

# Humble's SQLite bags name their types but do not define them, so the fields of those we read stand here.
LAYOUTS = {
    "quat_ici_ros/msg/Detections": "std_msgs/Header header, int32[] keypoints, float64[] u, float64[] v",
    "apriltag_msgs/msg/Point": "float64 x, float64 y",
    "apriltag_msgs/msg/AprilTagDetection": (
        "string family, int32 id, int32 hamming, float32 goodness, float32 decision_margin, "
        "Point centre, Point[4] corners, float64[9] homography"
    ),
    "apriltag_msgs/msg/AprilTagDetectionArray": "std_msgs/Header header, AprilTagDetection[] detections",
    "isaac_ros_apriltag_interfaces/msg/AprilTagDetection": (
        "string family, int32 id, geometry_msgs/Point center, geometry_msgs/Point[4] corners, "
        "geometry_msgs/PoseWithCovarianceStamped pose"
    ),
    "isaac_ros_apriltag_interfaces/msg/AprilTagDetectionArray": (
        "std_msgs/Header header, AprilTagDetection[] detections"
    ),
    "vision_msgs/msg/Point2D": "float64 x, float64 y",
    "vision_msgs/msg/Pose2D": "Point2D position, float64 theta",
    "vision_msgs/msg/BoundingBox2D": "Pose2D center, float64 size_x, float64 size_y",
    "vision_msgs/msg/ObjectHypothesis": "string class_id, float64 score",
    "vision_msgs/msg/ObjectHypothesisWithPose": "ObjectHypothesis hypothesis, geometry_msgs/PoseWithCovariance pose",
    "vision_msgs/msg/Detection2D": (
        "std_msgs/Header header, ObjectHypothesisWithPose[] results, BoundingBox2D bbox, string id"
    ),
    "vision_msgs/msg/Detection2DArray": "std_msgs/Header header, Detection2D[] detections",
}
# Fast DDS reserves padding for an empty array of doubles and then leaves it at the end, which rosbags refuses.
SPARE_BYTES = (0, 4, 8)


@cache
def known_types() -> Typestore:
    """ROS's common messages, of which those we use are the same from Humble on, and `LAYOUTS`."""
    store = get_typestore(Stores.ROS2_HUMBLE)
    types = {}
    for name, fields in LAYOUTS.items():
        types.update(get_types_from_msg(fields.replace(", ", "\n"), name))
    store.register(types)
    return store


def decoder(name: str, definition: str = "") -> Callable[[bytes], Any]:
    """Gives a message, or None for bytes that are none. A detector's definition in the bag comes before ours."""
    store = _embedded_types(name, definition) if name in LAYOUTS and definition.strip() else known_types()

    def decode(serialised: bytes) -> Any:
        for spare in SPARE_BYTES:
            with suppress(SerdeError):
                return store.deserialize_cdr(serialised[: len(serialised) - spare], name)
        return None

    return decode


def ros1_decoder(name: str, definition: str) -> Callable[[bytes], Any]:
    """The same for a ROS 1 bag, which defines every type. Its fields get ROS 2's lower case, as CameraInfo's `K`."""
    store, types = get_typestore(Stores.EMPTY), get_types_from_msg(definition, name)
    store.register({kind: (fixed, [(f.lower(), t) for f, t in fields]) for kind, (fixed, fields) in types.items()})

    def decode(serialised: bytes) -> Any:
        with suppress(SerdeError, AssertionError, ValueError, struct.error):
            return store.deserialize_ros1(serialised, name)
        return None

    return decode


@cache
def _embedded_types(name: str, definition: str) -> Typestore:
    store = get_typestore(Stores.EMPTY)
    store.register({**known_types().fielddefs, **get_types_from_msg(definition, name)})
    return store
