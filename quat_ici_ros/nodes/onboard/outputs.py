"""The topics on which a vehicle's pose is published for ROS."""

import math

from rclpy.node import Node

from ... import msg
from ...core.network import Network
from ...core.values import Estimate
from ..estimator.outputs import PoseOutputs, Send
from ..estimator.pacing import Pacer
from ..transport import topics, wire
from ..transport.frames import Frames
from ..transport.twist import velocity_error
from .autopilot import Fix
from .jumps import Step, jump_between


class VehicleOutputs(PoseOutputs):
    def __init__(self, node: Node, network: Network, frame: str, pacer: Pacer, send: Send, frames: Frames) -> None:
        super().__init__(node, network, network.target.name, frame, pacer, send)
        self._jumps = node.create_publisher(msg.Jump, topics.jumps(network.target), topics.LATCHED_QOS)
        self._frames, self._logger = frames, node.get_logger()
        self._last: wire.Odometry | None = None
        self.jumps = 0

    def send_fix(self, estimate: Estimate) -> Fix:
        odometry = self.odometry_of(estimate)
        if self._last and (step := jump_between(self._last, odometry, self._network.target)):
            self._announce(step, estimate.stamp_ns)
        self._last = odometry
        self.send_pose(estimate, odometry)
        self._frames.move(self._child_frame, estimate.stamp_ns, odometry.pose)
        velocity = velocity_error(len(estimate.covariance))
        return Fix(odometry, estimate.covariance[velocity, velocity], estimate.heading_known, self.jumps)

    def _announce(self, step: Step, stamp_ns: int) -> None:
        self.jumps += 1
        self._send(self._jumps, wire.encode_jump, stamp_ns, self._network.world_frame, self.jumps, *step)
        metres, degrees = math.hypot(*step.shift), math.degrees(math.hypot(*step.turn))
        words = f"the pose of {self._network.target.name} jumped by {metres:.3f} m and {degrees:.1f}°"
        self._logger.warning(f"{words}: {self.jumps} in all", throttle_duration_sec=1.0)
