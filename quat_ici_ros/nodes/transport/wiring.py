"""Asks the ROS graph why a subscription gets nothing."""

from rclpy.node import Node
from rclpy.qos import QoSCompatibility, qos_check_compatible
from rclpy.subscription import Subscription


def fault(node: Node, subscription: Subscription) -> str | None:
    """None if some publisher can reach the subscription."""
    topic = subscription.topic_name
    # Humble cannot count matches. Where rclpy can, that spares the costlier questions below.
    if hasattr(subscription, "get_publisher_count") and subscription.get_publisher_count():
        return None
    package = subscription.msg_type.__module__.partition(".")[0]
    wanted = f"{package}/msg/{subscription.msg_type.__name__}"
    found = f"no publisher on {topic}: check the name, the namespace, ROS_DOMAIN_ID and that discovery reaches it"
    for publisher in node.get_publishers_info_by_topic(topic):
        compatibility, reason = qos_check_compatible(publisher.qos_profile, subscription.qos_profile)
        if publisher.topic_type != wanted:
            found = f"wrong type on {topic}: it carries {publisher.topic_type}, not {wanted}"
        elif compatibility == QoSCompatibility.ERROR:
            found = f"incompatible QoS on {topic}: {reason.removeprefix('ERROR: ').partition(';')[0]}"
        else:
            return None
    return found
