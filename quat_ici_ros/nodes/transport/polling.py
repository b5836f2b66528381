"""Subscriptions that wake nobody.

A wake-up costs several times what its message does. So the busy topics' messages stay in DDS's queues until they are
needed. Nodes that share a poller share its subscriptions, and each message is then taken once for all.
"""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node

from ..executors import subscribe_unserved, take_all

Listener = Callable[[int, Any], None]  # takes how long ago a message arrived, in nanoseconds, and the message


class Poller:
    def __init__(self, node: Node) -> None:
        self.node = node
        self._polled_ns = 0
        self._emptied_ns = 0  # on the wall clock: no message that waits can have come before
        self._listeners: dict[str, tuple[Any, list[Listener]]] = {}
        self._wait_set: Any = None

    @staticmethod
    def apart(name: str, namespace: str | None = None) -> "Poller":
        """With a node of its own, which is in no executor."""
        options = {"namespace": namespace, "enable_rosout": False, "start_parameter_services": False}
        return Poller(Node(name, cli_args=["--ros-args", "-r", f"__node:={name}"], **options))

    def subscribe(
        self, kind: Any, topic: str, qos_profile: Any, listener: Listener, raw: bool = True, **more: Any
    ) -> Any:
        if topic not in self._listeners:
            self._listeners[topic] = subscribe_unserved(self.node, kind, topic, qos_profile, raw=raw, **more), []
        subscription, listeners = self._listeners[topic]
        listeners.append(listener)
        return subscription

    def is_due(self, now_ns: int, every_ns: float) -> bool:
        return abs(now_ns - self._polled_ns) >= every_ns

    def poll(self, now_ns: int = 0, every_ns: float = 0) -> None:
        """Hands over what has come, oldest first, unless it did that less than `every_ns` ago."""
        if self.is_due(now_ns, every_ns):
            self._polled_ns, began_ns = now_ns, time.time_ns()
            self._hand_over(self._listeners.values())
            self._emptied_ns = began_ns

    def poll_one(self, topic: str) -> None:
        self._hand_over([self._listeners[topic]])

    def wait_for(self, topic: str, seconds: float) -> None:
        """Sleeps until a message waits on that topic."""
        handle = self._listeners[topic][0].handle
        self._wait_set = self._wait_set or rclpy_implementation.WaitSet(1, 0, 0, 0, 0, 0, self.node.context.handle)
        self._wait_set.clear_entities()
        self._wait_set.add_subscription(handle)
        self._wait_set.wait(math.ceil(seconds * 1e9))

    def _hand_over(self, subscriptions: Iterable[tuple[Any, list[Listener]]]) -> None:
        taken = [(*each, listeners) for subscription, listeners in subscriptions for each in take_all(subscription)]
        taken.sort(key=lambda each: each[0])
        for arrival_ns, message, listeners in taken:
            age_ns = max(time.time_ns() - max(arrival_ns, self._emptied_ns), 0)  # some DDS tell only the sender's time
            for listener in listeners:
                listener(age_ns, message)
