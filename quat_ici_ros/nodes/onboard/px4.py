"""PX4 over uXRCE-DDS."""

from collections.abc import Mapping
from functools import partial

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from ...core.errors import InputError
from ...core.network import Target
from ..parameters import declare
from ..transport import topics
from .autopilot import Autopilot, Fix, ImuSink, messages_of
from .px4_frames import FRAMES, imu_sample, vehicle_odometry

INSTALL = "Build the branch of github.com/PX4/px4_msgs that matches your firmware with colcon"


class Px4(Autopilot):
    def __init__(self, node: Node, prefix: str, max_sigma_m: float) -> None:
        super().__init__(max_sigma_m)
        self._frame = declare(node, "px4_frame", "frd", "frd, or ned if the world's x points east and its y north.")
        if self._frame not in FRAMES:
            raise InputError(f"the parameter px4_frame is {self._frame!r}: give {' or '.join(FRAMES)}")
        self._node, self._prefix, self._offset_ns = node, prefix, 0
        self._messages = messages_of("px4_msgs", INSTALL)
        qos = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
        topic = f"{prefix}/fmu/in/vehicle_visual_odometry"
        self.publisher = node.create_publisher(self._messages.VehicleOdometry, topic, qos)

    def relay_imu(self, target: Target, sink: ImuSink) -> None:
        on_sample = partial(sink.take, imu_sample)
        self._offset_ns, topic = target.imu_offset_ns, f"{self._prefix}/fmu/out/sensor_combined"
        self.imu = self._node.create_subscription(self._messages.SensorCombined, topic, on_sample, topics.IMU_QOS)

    def _send(self, fixes: Mapping[str, Fix]) -> None:
        (fix,) = fixes.values()
        self.publisher.publish(self._messages.VehicleOdometry(**vehicle_odometry(fix, self._frame, self._offset_ns)))
