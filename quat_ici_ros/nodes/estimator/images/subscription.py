"""A subscription to images that follows its publisher: raw or compressed, reliable or not."""

from collections.abc import Callable
from functools import partial

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from ....diagnosis.inputs import TopicFault
from ....files.messages import COMPRESSED_IMAGE_MESSAGE, IMAGE_MESSAGE
from ...transport import wiring
from ...transport.inputs import message_class

DEPTH = 1  # only the newest image is wanted
SEARCH_S = 0.2  # between looks for the first publisher


class ImageSubscription:
    """A topic keeps one type for the life of a process, so it waits to see the publisher's.

    Best-effort matches any driver, but loses a large image with any one of its datagrams. So it is the last resort.
    """

    def __init__(self, node: Node, topic: str, callback: Callable[[bool, bytes], None]) -> None:
        """`callback` takes whether an image is compressed, and its serialised message."""
        self._node, self._topic, self._callback = node, topic, callback
        self._resolved = node.resolve_topic_name(topic)
        self._subscription: Subscription | None = None
        self._kind, self._is_reliable = "", False
        self._search = node.create_timer(SEARCH_S, self._follow)

    def check(self) -> TopicFault | None:
        """Follows a driver that has come back with another QoS, and says what keeps images from arriving."""
        self._follow()
        return wiring.fault(self._node, self._subscription) if self._subscription else TopicFault(self._resolved)

    def _follow(self) -> None:
        if not (publishers := self._node.get_publishers_info_by_topic(self._resolved)):
            return
        is_reliable = all(each.qos_profile.reliability == ReliabilityPolicy.RELIABLE for each in publishers)
        if self._subscription is None:
            self._search.cancel()
            is_compressed = any(each.topic_type == COMPRESSED_IMAGE_MESSAGE for each in publishers)
            self._kind = COMPRESSED_IMAGE_MESSAGE if is_compressed else IMAGE_MESSAGE
        elif is_reliable == self._is_reliable:
            return
        else:
            self._node.destroy_subscription(self._subscription)
        self._is_reliable = is_reliable
        qos = QoSProfile(depth=DEPTH, reliability=ReliabilityPolicy["RELIABLE" if is_reliable else "BEST_EFFORT"])
        callback = partial(self._callback, self._kind == COMPRESSED_IMAGE_MESSAGE)
        self._subscription = self._node.create_subscription(
            message_class(self._kind), self._topic, callback, qos, raw=True
        )
