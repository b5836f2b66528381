"""Subscriptions that wake nobody.

A wake-up costs several times what its message does. So the busy topics' messages stay in DDS's queues until they are
needed. Nodes that share a poller share its subscriptions, and each message is then taken once for all.
"""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node

from ..executors import subscribe_unserved, take_all

Listener = Callable[[int, Any], None]  # takes when a message arrived, on the poller's clock, and the message

_ARRIVAL = itemgetter(0)


@dataclass(slots=True)
class _Queue:
    subscription: Any
    listeners: list[Listener] = field(default_factory=list)
    emptied_ns: int = 0  # on the wall clock: no message that waits can have come before


class Poller:
    """Its clock is the steady one. A `simulated_clock` tells no ages, so on that a message arrives as it is taken."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.simulated_clock: Callable[[], int] | None = None
        self._polled_ns = 0
        self._queues: dict[str, _Queue] = {}
        self._wait_set: Any = None

    @staticmethod
    def apart(name: str, namespace: str | None = None) -> "Poller":
        """With a node of its own, which is in no executor."""
        options = {"namespace": namespace, "enable_rosout": False, "start_parameter_services": False}
        return Poller(Node(name, cli_args=["--ros-args", "-r", f"__node:={name}"], **options))

    def subscribe(
        self, kind: Any, topic: str, qos_profile: Any, listener: Listener, raw: bool = True, **more: Any
    ) -> Any:
        if topic not in self._queues:
            self._queues[topic] = _Queue(subscribe_unserved(self.node, kind, topic, qos_profile, raw=raw, **more))
        self._queues[topic].listeners.append(listener)
        return self._queues[topic].subscription

    @property
    def topics(self) -> list[str]:
        return list(self._queues)

    def is_due(self, now_ns: int, every_ns: float) -> bool:
        return abs(now_ns - self._polled_ns) >= every_ns

    def poll(self, now_ns: int = 0, every_ns: float = 0) -> None:
        """Hands over what has come, oldest first, unless it did that less than `every_ns` ago."""
        if self.is_due(now_ns, every_ns):
            self._polled_ns = now_ns
            self.poll_only(self._queues)

    def poll_only(self, topics: Iterable[str]) -> None:
        taken, began_ns = [], time.time_ns()
        for topic in topics:
            queue = self._queues[topic]
            for arrival_ns, message in take_all(queue.subscription):
                taken.append((arrival_ns, message, queue.listeners, queue.emptied_ns))
            queue.emptied_ns = began_ns
        if not taken:
            return
        taken.sort(key=_ARRIVAL)
        wall_ns, clock_ns = time.time_ns(), (self.simulated_clock or time.monotonic_ns)()
        for arrival_ns, message, listeners, emptied_ns in taken:
            # Some DDS tell only the sender's time, on the sender's clock.
            age_ns = wall_ns - (arrival_ns if arrival_ns > emptied_ns else emptied_ns)
            arrived_ns = clock_ns if age_ns < 0 or self.simulated_clock else clock_ns - age_ns
            for listener in listeners:
                listener(arrived_ns, message)

    def wait_for(self, topic: str, seconds: float) -> None:
        """Sleeps until a message waits on that topic."""
        handle = self._queues[topic].subscription.handle
        self._wait_set = self._wait_set or rclpy_implementation.WaitSet(1, 0, 0, 0, 0, 0, self.node.context.handle)
        self._wait_set.clear_entities()
        self._wait_set.add_subscription(handle)
        self._wait_set.wait(math.ceil(seconds * 1e9))
