"""Crazyflies behind crazyswarm2's server, which takes all their poses in one message."""

import math
from collections.abc import Mapping

from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from ..transport.cdr import split_stamp
from .autopilot import Autopilot, Fix, messages_of

PACKAGE = "motion_capture_tracking_interfaces"
INSTALL = "Run `apt install ros-$ROS_DISTRO-motion-capture-tracking-interfaces`, or build it with crazyswarm2"
# The server asks for this deadline, and matches no publisher that does not offer it.
QOS = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT, deadline=Duration(nanoseconds=10_000_000))


class Crazyswarm2(Autopilot):
    RATE_HZ = 100.0
    MAX_SIGMA_M = 0.1  # the message has no covariance, and a Crazyflie is about this wide
    TAKES_SEVERAL = True

    def __init__(self, node: Node, prefix: str, max_sigma_m: float) -> None:
        super().__init__(max_sigma_m)
        self._messages = messages_of(PACKAGE, INSTALL)
        self.publisher = node.create_publisher(self._messages.NamedPoseArray, f"{prefix}/poses", QOS)

    def _send(self, fixes: Mapping[str, Fix]) -> None:
        message = self._messages.NamedPoseArray()
        stamp, message.header.frame_id = message.header.stamp, "world"
        for name, fix in fixes.items():
            stamp.sec, stamp.nanosec = split_stamp(fix.odometry.stamp_ns)
            named = self._messages.NamedPose(name=name)
            p, q = named.pose.position, named.pose.orientation
            p.x, p.y, p.z, q.x, q.y, q.z, q.w = fix.odometry.pose.tolist()
            if not fix.heading_known:
                q.w = math.nan  # the server then sends the position alone
            message.poses.append(named)
        self.publisher.publish(message)
