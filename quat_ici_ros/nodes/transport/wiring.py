"""Asks the ROS graph why a subscription gets nothing."""

from rclpy.node import Node
from rclpy.qos import QoSCompatibility, qos_check_compatible
from rclpy.subscription import Subscription

from ...diagnosis.inputs import TopicFault


def fault(node: Node, subscription: Subscription) -> TopicFault | None:
    """None if some publisher can reach the subscription."""
    topic = subscription.topic_name
    # Humble cannot count matches. Where rclpy can, that spares the costlier questions below.
    if hasattr(subscription, "get_publisher_count") and subscription.get_publisher_count():
        return None
    package = subscription.msg_type.__module__.partition(".")[0]
    wanted = f"{package}/msg/{subscription.msg_type.__name__}"
    found = TopicFault(topic)
    for publisher in node.get_publishers_info_by_topic(topic):
        compatibility, reason = qos_check_compatible(publisher.qos_profile, subscription.qos_profile)
        if publisher.topic_type != wanted:
            found = TopicFault(topic, types=(publisher.topic_type, wanted))
        elif compatibility == QoSCompatibility.ERROR:
            found = TopicFault(topic, qos=reason.removeprefix("ERROR: ").partition(";")[0])
        else:
            return None
    return found
