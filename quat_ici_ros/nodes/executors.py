"""Executors that hand over every waiting message, in the order of arrival."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from rclpy.executors import SingleThreadedExecutor

NO_EVENTS_VARIABLE = "QUAT_ICI_NO_EVENTS_EXECUTOR"  # 1 runs the nodes as on Humble
MAX_TAKEN = 1000  # from one subscription at a time, so that a flood cannot shut out the others

Delivery = tuple[Callable[[Any], object], Any]  # a callback and its message


def cheapest_executor() -> Any:
    if os.environ.get(NO_EVENTS_VARIABLE) == "1":
        return BatchingExecutor()
    try:
        from rclpy.experimental import EventsExecutor
    except ImportError:  # Humble, and Jazzy before rclpy 7.1.4
        return BatchingExecutor()
    return EventsExecutor()


class BatchingExecutor(SingleThreadedExecutor):
    """After the callback that woke it, empties every subscription's queue, and runs one of those per `spin_once`.

    Its parent builds a wait set for each message of a topic. On a busy computer the fastest topic, the IMU's, then
    falls behind the others, until their stamps are refused as lying in its future.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._taken: deque[Delivery] = deque()

    def spin_once(self, timeout_sec: float | None = None) -> None:
        if not self._taken:
            super().spin_once(timeout_sec)
            self._taken.extend(take_waiting(self.get_nodes()))
        if self._taken:
            callback, message = self._taken.popleft()
            callback(message)

    def wait_for_ready_callbacks(self, *args: Any, **kwargs: Any) -> Any:
        # A new timeout would discard the callbacks found ready, and busy topics would starve the services.
        self._last_args, self._last_kwargs = args, kwargs
        return super().wait_for_ready_callbacks(*args, **kwargs)


def subscribe_unserved(node: Any, kind: Any, topic: str, qos_profile: Any, **options: Any) -> Any:
    """A subscription that no executor serves: its messages wait until they are taken."""
    subscription = node.create_subscription(kind, topic, lambda _: None, qos_profile, **options)
    node._subscriptions.remove(subscription)  # rclpy has no public way to keep one from the executor
    return subscription


def take_with_info(subscription: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each waiting message, with what DDS noted of it, such as its `source_timestamp`."""
    with subscription.handle:
        while taken := subscription.handle.take_message(subscription.msg_type, subscription.raw):
            yield taken


def take_waiting(nodes: Iterable[Any]) -> list[Delivery]:
    """Takes the messages out of the nodes' subscriptions, oldest first."""
    subscriptions = [each for node in nodes for each in node.subscriptions]
    taken = [(arrival_ns, each.callback, message) for each in subscriptions for arrival_ns, message in take_all(each)]
    return [(callback, message) for _, callback, message in sorted(taken, key=lambda each: each[0])]


def take_all(subscription: Any) -> list[tuple[int, Any]]:
    """A subscription's waiting messages, each after its arrival on the wall clock."""
    taken: list[tuple[int, Any]] = []
    take, kind, raw = subscription.handle.take_message, subscription.msg_type, subscription.raw
    while (found := take(kind, raw)) is not None:
        message, info = found
        taken.append((info["received_timestamp"] or info["source_timestamp"], message))  # not every DDS notes both
        if len(taken) == MAX_TAKEN:
            break
    return taken
