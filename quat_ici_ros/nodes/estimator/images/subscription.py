"""A subscription to images that follows its publisher: raw or compressed, reliable or not."""

from collections.abc import Callable
from functools import partial

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from ....files.messages import COMPRESSED_IMAGE_MESSAGE, IMAGE_MESSAGE, IMAGE_MESSAGES
from ...transport.inputs import message_class

DEPTH = 1  # only the newest image is wanted


class ImageSubscription:
    """It starts best-effort, which matches any driver. But that loses a large image with any one of its datagrams."""

    def __init__(self, node: Node, topic: str, callback: Callable[[bool, bytes], None]) -> None:
        """`callback` takes whether an image is compressed, and its serialised message."""
        self._node, self._topic, self._callback = node, topic, callback
        self._subscribe(COMPRESSED_IMAGE_MESSAGE if topic.endswith("/compressed") else IMAGE_MESSAGE, False)

    def follow_publishers(self) -> None:
        found = self._node.get_publishers_info_by_topic(self.subscription.topic_name)
        if not (publishers := [each for each in found if each.topic_type in IMAGE_MESSAGES]):
            return
        kinds = {each.topic_type for each in publishers}
        kind = self._choice[0] if self._choice[0] in kinds else kinds.pop()
        is_reliable = all(each.qos_profile.reliability == ReliabilityPolicy.RELIABLE for each in publishers)
        if (kind, is_reliable) != self._choice:
            self._node.destroy_subscription(self.subscription)
            del self.subscription  # a topic has one type in a process
            self._subscribe(kind, is_reliable)

    def _subscribe(self, kind: str, is_reliable: bool) -> None:
        self._choice = kind, is_reliable
        qos = QoSProfile(depth=DEPTH, reliability=ReliabilityPolicy["RELIABLE" if is_reliable else "BEST_EFFORT"])
        callback = partial(self._callback, kind == COMPRESSED_IMAGE_MESSAGE)
        self.subscription = self._node.create_subscription(message_class(kind), self._topic, callback, qos, raw=True)
