"""Tells the estimators the simulation's state, and gives way to a simulator that told them first."""

import time

from rclpy.node import Node
from rclpy.qos import QoSProfile

from ... import msg
from ..processes import require_no_simulator
from ..transport import topics

LOOK_EVERY_S = 0.25
HEARD_QOS = QoSProfile(depth=10, durability=topics.LATCHED_QOS.durability)  # our own must not push out a rival's


class Announcer:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(msg.Simulation, topics.SIMULATION, topics.LATCHED_QOS)
        self._heard = node.create_subscription(msg.Simulation, topics.SIMULATION, lambda _: None, HEARD_QOS, raw=True)
        node._subscriptions.remove(self._heard)  # an executor would take the messages without their times of sending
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
            with self._heard.handle:
                while taken := self._heard.handle.take_message(msg.Simulation, True):
                    if 0 < taken[1]["source_timestamp"] < self._first_ns:
                        self.require_alone()
