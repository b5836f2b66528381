"""The executor for an rclpy that has no events executor, on real DDS."""

from types import SimpleNamespace

import pytest

from support.ros import PATIENCE_S, Ros, require_ros

require_ros()
# ruff: noqa: E402

from rcl_interfaces.srv import ListParameters
from rclpy.duration import Duration
from std_msgs.msg import Int32

from quat_ici_ros.nodes.executors import BatchingExecutor
from quat_ici_ros.nodes.running import drainer


@pytest.fixture
def ros():
    with Ros(BatchingExecutor) as ros:
        yield ros


def test_a_backlog_is_handed_over_in_the_order_of_arrival(ros):
    heard = []
    slow, fast = (ros.node.create_publisher(Int32, topic, 100) for topic in ("slow", "fast"))
    for topic in ("slow", "fast"):
        ros.node.create_subscription(Int32, topic, lambda message: heard.append(message.data), 100)
    ros.wait_for(lambda: slow.get_subscription_count() and fast.get_subscription_count())
    for number in range(50):
        (fast if number % 10 else slow).publish(Int32(data=number))
    ros.wait_for(lambda: len(heard) == 50)
    waker, *backlog = heard
    assert backlog == [number for number in range(50) if number != waker]


def test_one_drain_takes_all_that_waits(ros):
    heard, publisher = [], ros.node.create_publisher(Int32, "queued", 100)
    ros.node.create_subscription(Int32, "queued", heard.append, 100)
    ros.wait_for(publisher.get_subscription_count)
    for number in range(50):
        publisher.publish(Int32(data=number))
    assert publisher.wait_for_all_acked(Duration(seconds=PATIENCE_S))
    drainer(ros.node.executor, [SimpleNamespace(activity=heard.__len__)])()
    assert len(heard) == 50


def test_a_topic_that_never_rests_starves_no_service(ros):
    heard = []
    publisher = ros.node.create_publisher(Int32, "echo", 10)
    ros.node.create_subscription(Int32, "echo", lambda message: heard.append(publisher.publish(message)), 10)
    ros.wait_for(lambda: publisher.publish(Int32()) or heard)
    client = ros.node.create_client(ListParameters, "test/list_parameters")
    ros.wait_for(client.service_is_ready)
    before = len(heard)
    ros.wait_for(client.call_async(ListParameters.Request()).done, "an answer")
    assert len(heard) > before
