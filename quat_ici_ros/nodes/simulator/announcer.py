"""Tells the estimators the simulation's state, and gives way to a simulator that told them first."""

import time

from rclpy.node import Node
from rclpy.qos import QoSProfile

from ... import msg
from ..executors import subscribe_unserved, take_with_info
from ..processes import require_no_simulator
from ..transport import topics

LOOK_EVERY_S = 0.25
HEARD_QOS = QoSProfile(depth=10, durability=topics.LATCHED_QOS.durability)  # our own must not push out a rival's


class Announcer:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(msg.Simulation, topics.SIMULATION, topics.LATCHED_QOS)
        # An executor would hand over the messages without their times of sending.
        self._heard = subscribe_unserved(node, msg.Simulation, topics.SIMULATION, HEARD_QOS, raw=True)
        self._first_ns = 0  # on the wall clock
        self._look_at_s = 0.0

    def publish(self, state: msg.Simulation) -> None:
        self._first_ns = self._first_ns or time.time_ns()
        self._publisher.publish(state)

    def require_alone(self) -> None:
        require_no_simulator(self._node.count_publishers(topics.SIMULATION) - 1)

    def require_first(self) -> None:
        """DDS can take seconds to find a rival, so both may be flying by then. Only the later one ends."""
        if time.monotonic() < self._look_at_s:
            return
        self._look_at_s = time.monotonic() + LOOK_EVERY_S
        if self._first_ns and self._node.count_publishers(topics.SIMULATION) > 1:
            sent_ns = [info["source_timestamp"] for _, info in take_with_info(self._heard)]
            if any(0 < each < self._first_ns for each in sent_ns):
                self.require_alone()
