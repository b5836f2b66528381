"""A robot's correction as REP 105's `map` to `odom`: this camera takes the place of its localiser."""

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node

from ...core.corrections import CameraCorrection, Corrections
from ...core.network import Network
from ..transport import topics
from ..transport.cdr import STAMP_RANGE_NS
from ..transport.frames import Frames

AHEAD_NS = 200_000_000  # beyond the next epoch's end. Localisers post-date it, so that a lookup of the present works


class MapToOdom:
    def __init__(self, node: Node, network: Network, camera: str, odom_frame: str) -> None:
        self._camera, self._odom_frame, self._period_ns = camera, odom_frame, network.fusion.period_ns
        self.epoch_start_ns: int | None = None  # of the last that was sent
        self._publisher = node.create_publisher(TransformStamped, topics.map_to_odom(camera), topics.OUTPUT_QOS)
        alternative = f"The transform to {odom_frame} is on {self._publisher.topic_name} all the same."
        self._frames = Frames(node, network.world_frame, {}, True, alternative)

    def send(self, epoch_start_ns: int, corrections: Corrections) -> None:
        self.epoch_start_ns = epoch_start_ns
        stamp_ns = epoch_start_ns + 2 * self._period_ns + AHEAD_NS
        if stamp_ns in STAMP_RANGE_NS:
            pose = np.concatenate(corrections.cameras.get(self._camera, CameraCorrection()).transform)
            self._publisher.publish(self._frames.transform(self._odom_frame, stamp_ns, pose))
            self._frames.move(self._odom_frame, stamp_ns, pose)
