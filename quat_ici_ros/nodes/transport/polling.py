"""Subscriptions that wake nobody, and that the nodes of a process share.

A wake-up costs several times what its message does. With several targets there are thousands of messages a second, so
they stay in DDS's queues until they are needed, and each is then decoded once for all who listen.
"""

import time
from collections.abc import Callable
from typing import Any

from rclpy.node import Node

from ..executors import take_all

Listener = Callable[[int, bytes], None]  # takes how long ago a message arrived, in nanoseconds, and its bytes


class Poller:
    def __init__(self, name: str, namespace: str | None = None) -> None:
        """Its node is in no executor."""
        renaming = ["--ros-args", "-r", f"__node:={name}"]
        self.node = Node(
            name, cli_args=renaming, namespace=namespace, enable_rosout=False, start_parameter_services=False
        )
        self._polled_ns = 0
        self._listeners: dict[str, tuple[Any, list[Listener]]] = {}

    def subscribe(self, kind: Any, topic: str, qos: Any, listener: Listener) -> Any:
        if topic not in self._listeners:
            self._listeners[topic] = self.node.create_subscription(kind, topic, lambda _: None, qos, raw=True), []
        subscription, listeners = self._listeners[topic]
        listeners.append(listener)
        return subscription

    def poll(self, now_ns: int = 0, every_ns: float = 0) -> bool:
        """Hands over what has come, oldest first, unless it did that less than `every_ns` ago. Says whether it did."""
        if abs(now_ns - self._polled_ns) < every_ns:
            return False
        self._polled_ns = now_ns
        taken = [
            (arrival_ns, data, listeners)
            for subscription, listeners in self._listeners.values()
            for arrival_ns, data in take_all(subscription)
        ]
        taken.sort(key=lambda each: each[0])
        for arrival_ns, data, listeners in taken:
            for listener in listeners:
                listener(max(time.time_ns() - arrival_ns, 0), data)
        return True
