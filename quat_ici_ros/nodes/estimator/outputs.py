"""The topics on which one camera publishes one target's pose."""

from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node

from ...core.network import Network
from ...core.state import POSE
from ...core.values import Estimate
from ..transport import topics, wire
from ..transport.twist import odometry_of
from .pacing import Pacer

Send = Callable[..., None]  # a publisher, an encoder, and what that takes


class PoseOutputs:
    def __init__(self, node: Node, network: Network, scope: str, child_frame: str, pacer: Pacer, send: Send) -> None:
        self._network, self._child_frame, self._pacer, self._send = network, child_frame, pacer, send
        self._pose = node.create_publisher(PoseWithCovarianceStamped, topics.pose(scope), topics.OUTPUT_QOS)
        self._odometry = node.create_publisher(Odometry, topics.odometry(scope), topics.OUTPUT_QOS)
        self._epochs: Any = node.create_publisher(Odometry, topics.epoch_odometry(scope), topics.EPOCH_QOS)
        self._epochs_sent = 0
        self.newest: Estimate | None = None  # of the closed epochs

    def send_epoch(self, estimate: Estimate) -> None:
        self.newest = estimate
        if self._epochs_sent < topics.EPOCH_QOS.depth or self._epochs.get_subscription_count():
            self._epochs_sent += 1
            self._send_odometry(self._epochs, self.odometry_of(estimate))

    def send_pose(self, estimate: Estimate, odometry: wire.Odometry | None = None) -> None:
        pose, frame = estimate.mean[POSE], self._network.world_frame
        self._send(self._pose, wire.encode_pose, estimate.stamp_ns, frame, pose, estimate.pose_covariance)
        if self._odometry.get_subscription_count():
            self._send_odometry(self._odometry, odometry or self.odometry_of(estimate))

    def odometry_of(self, estimate: Estimate) -> wire.Odometry:
        return odometry_of(estimate, self._network.target, self._pacer.angular_rate(estimate.stamp_ns))

    def _send_odometry(self, publisher: Any, odometry: wire.Odometry) -> None:
        self._send(publisher, wire.encode_odometry, odometry, self._network.world_frame, self._child_frame)
