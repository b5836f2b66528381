"""PX4 or ArduPilot behind mavros, which takes and gives ROS's own frames."""

from collections.abc import Mapping
from functools import partial

from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import Imu

from ...core.network import Target
from ..transport import topics, wire
from .autopilot import Autopilot, Fix, ImuSink

# It looks `<frame>_ned` and `<child>_frd` up in TF, where it has put them for these names only.
WORLD_FRAME, BODY_FRAME = "map", "base_link"


class Mavros(Autopilot):
    NEEDS_HEADING = True

    def __init__(self, node: Node, prefix: str, max_sigma_m: float) -> None:
        super().__init__(max_sigma_m)
        self._node, self._prefix, self._offset_ns = node, prefix or "/mavros", 0
        self.publisher = node.create_publisher(Odometry, f"{self._prefix}/odometry/out", topics.OUTPUT_QOS)

    def relay_imu(self, target: Target, sink: ImuSink) -> None:
        self._offset_ns, on_imu = target.imu_offset_ns, partial(sink.take, wire.decode_imu)
        self.imu = self._node.create_subscription(Imu, f"{self._prefix}/imu/data_raw", on_imu, topics.IMU_QOS, raw=True)

    def _send(self, fixes: Mapping[str, Fix]) -> None:
        (fix,) = fixes.values()
        odometry = fix.odometry._replace(stamp_ns=fix.odometry.stamp_ns - self._offset_ns)
        self.publisher.publish(wire.encode_odometry(odometry, WORLD_FRAME, BODY_FRAME))
