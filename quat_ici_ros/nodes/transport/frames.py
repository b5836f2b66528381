"""TF. Every frame is a child of the world, and belongs to one camera, so none has two parents."""

from collections.abc import Mapping

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node

from ...core.arrays import Floats
from . import topics
from .cdr import STAMP_RANGE_NS, split_stamp

TF_DEPTH = 100  # as tf2_ros's broadcaster has it


class Frames:
    """Does nothing if it is not `wanted`, or if `tf2_msgs` is missing, which it says once, with the `alternative`."""

    def __init__(
        self, node: Node, world_frame: str, fixed: Mapping[str, Floats], wanted: bool, alternative: str
    ) -> None:
        self._world_frame = world_frame
        self._stamps_ns: dict[str, int] = {}
        self._publisher = None
        if not wanted:
            return
        try:
            from tf2_msgs.msg import TFMessage
        except ImportError:
            node.get_logger().warning(f"tf2_msgs is not installed, so there is no TF. {alternative}")
            return
        self._message = TFMessage
        self._publisher = node.create_publisher(TFMessage, "/tf", TF_DEPTH)
        if fixed:
            transforms = [self.transform(frame, 0, pose) for frame, pose in fixed.items()]
            node.create_publisher(TFMessage, "/tf_static", topics.LATCHED_QOS).publish(TFMessage(transforms=transforms))

    def move(self, frame: str, stamp_ns: int, pose: Floats) -> None:
        is_new = self._stamps_ns.get(frame) != stamp_ns  # listeners warn of a repeat
        if self._publisher is not None and is_new and stamp_ns in STAMP_RANGE_NS:
            self._stamps_ns[frame] = stamp_ns
            self._publisher.publish(self._message(transforms=[self.transform(frame, stamp_ns, pose)]))

    def transform(self, frame: str, stamp_ns: int, pose: Floats) -> TransformStamped:
        message = TransformStamped(child_frame_id=frame)
        message.header.frame_id = self._world_frame
        message.header.stamp.sec, message.header.stamp.nanosec = split_stamp(stamp_ns)
        p, q = message.transform.translation, message.transform.rotation
        p.x, p.y, p.z, q.x, q.y, q.z, q.w = pose.tolist()
        return message
