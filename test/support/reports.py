"""Health reports as rclpy's own messages, so that every test of them also holds our bytes equal to rclpy's."""

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.serialization import deserialize_message, serialize_message

from quat_ici_ros.nodes.transport import diagnostics


def as_message(health, stamp_ns=0):
    return deserialize_message(diagnostics.encode(health, stamp_ns), DiagnosticArray)


def healths_in(message):
    return diagnostics.decode(serialize_message(message))
