"""Subscriptions that wake nobody, on real DDS."""

import time

import pytest

from support.ros import PATIENCE_S, Ros, require_ros

require_ros()
# ruff: noqa: E402

from rclpy.duration import Duration
from std_msgs.msg import Int32

from quat_ici_ros.nodes.transport.polling import Poller


@pytest.fixture
def rig():
    with Ros() as ros:
        poller, heard, publishers = Poller(ros.node), [], {}
        for topic in ("left", "right"):
            publishers[topic] = ros.node.create_publisher(Int32, topic, 10)
            poller.subscribe(Int32, topic, 10, lambda at_ns, message: heard.append((at_ns, message.data)), raw=False)
            ros.wait_for(publishers[topic].get_subscription_count)

        def send(*topics):
            for number, topic in enumerate(topics):
                publishers[topic].publish(Int32(data=number))
                assert publishers[topic].wait_for_all_acked(Duration(seconds=PATIENCE_S))

        yield poller, send, heard


def test_messages_come_in_order_with_their_arrival_and_not_the_time_of_the_poll(rig):
    poller, send, heard = rig
    before_ns = time.monotonic_ns()
    send("right", "left", "right")
    time.sleep(0.01)
    polled_ns = time.monotonic_ns()
    poller.poll()
    assert [number for _, number in heard] == [0, 1, 2]
    assert all(before_ns < at_ns for at_ns, _ in heard)
    assert heard[0][0] < polled_ns


def test_a_topic_that_is_not_polled_keeps_its_messages(rig):
    poller, send, heard = rig
    poller.simulated_clock = lambda: 7
    send("right", "left", "right")
    poller.poll_only(["left"])
    poller.poll()
    assert heard == [(7, 1), (7, 0), (7, 2)]
