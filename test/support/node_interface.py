"""Describes running nodes as other programs see them, in the form of test/release/interface.yaml."""

import sys

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.node import NodeNameNonExistentError
from rclpy.parameter import parameter_value_to_python

from support.live import call

ROS_OWN = ("use_sim_time", "start_type_", "qos_overrides", "/rosout", "/parameter_events")


def start_nodes(ros, network):
    """Each by its module's name, with no more parameters than it needs."""
    for name, needed in {
        "estimator": ["-p", "camera:=cam0"],
        "simulator": ["-p", "discovery_timeout:=0.0"],
        "visualiser": [],
    }.items():
        arguments = ["--ros-args", "-p", f"network:={network}", *needed]
        ros.start([sys.executable, "-m", f"quat_ici_ros.nodes.{name}", *arguments])


def parameters(ros, node):
    names = call(ros, ListParameters, f"/{node}/list_parameters").result.names
    names = [name for name in names if not name.startswith(ROS_OWN)]
    # One at a time, since a single unset one empties the whole answer.
    answers = (call(ros, GetParameters, f"/{node}/get_parameters", names=[name]).values for name in names)
    return {
        name: parameter_value_to_python(*values) if values else None
        for name, values in zip(names, answers, strict=True)
    }


def topics(ros, node):
    """Those discovered so far, such as `publishes /cam0/pose geometry_msgs/msg/PoseWithCovarianceStamped`."""
    ends = {
        "publishes": ros.node.get_publisher_names_and_types_by_node,
        "subscribes": ros.node.get_subscriber_names_and_types_by_node,
    }
    try:
        found = [(verb, name, kinds) for verb, listed in ends.items() for name, kinds in listed(node, "/")]
    except NodeNameNonExistentError:
        return set()
    return {f"{verb} {name} {kind}" for verb, name, kinds in found for kind in kinds if not name.startswith(ROS_OWN)}


def diagnostics_keys(ros):
    """A set that grows by the keys of cam0's reports."""
    keys = set()

    def note(message):
        keys.update(pair.key for entry in message.status if entry.name == "quat_ici: cam0" for pair in entry.values)

    ros.node.create_subscription(DiagnosticArray, "/diagnostics", note, 10)
    return keys
