"""A real estimator process, fed wrongly by the test: it keeps running, and says what is wrong."""

import itertools
import time

import numpy as np
import pytest

from support.ros import Ros, require_ros

require_ros()
# ruff: noqa: E402

from sensor_msgs.msg import Imu
from std_msgs.msg import String

from quat_ici_ros import msg
from quat_ici_ros.core.values import Belief, Prior, TrackState, View
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.nodes.processes import estimator_process, simulation_processes
from quat_ici_ros.nodes.transport import topics, wire
from support.live import Watch, write_flight

PERIOD_NS = 50_000_000
AT_REST = (0, 0, 0), (0, 0, 9.81)


@pytest.fixture
def ros():
    with Ros() as ros:
        yield ros


def test_bad_messages_are_counted_and_logged_sparingly_and_change_nothing(ros, tmp_path):
    path = write_flight(tmp_path)
    fingerprint = read_network(path).fingerprint
    watch = Watch(ros, ["cam0", "cam1"])
    simulator, *estimators = simulation_processes(path)
    _, victim, neighbour, _ = (ros.start(process) for process in (simulator, *estimators))
    imu = ros.node.create_publisher(Imu, "drone/imu", 100)
    detections = ros.node.create_publisher(msg.Detections, "cam0/detections", 100)
    priors = ros.node.create_publisher(msg.Prior, "cam2/prior", 100)
    watch.errors(watch.poses(20)["cam0"])

    turns = itertools.count()

    def misbehave():
        now_ns = watch.truth[-1].stamp_ns
        good = Prior("cam2", fingerprint, now_ns // PERIOD_NS * PERIOD_NS + 4 * PERIOD_NS, None)
        mean = np.r_[0, 0, 0, 0, 0, 0, 1.0, np.zeros(9)]
        ray = np.array([[99, 1, 0, 0, 0, 0, 0, 1e-6, 0, 1e-6]])
        indefinite = bytearray(wire.encode_prior(good._replace(belief=Belief(mean, 4 * np.eye(15))), "map"))
        faulty = [
            wire.encode_prior(good._replace(fingerprint=1), "map"),
            wire.encode_prior(good._replace(camera="cam\x1b[2J"), "map"),
            wire.encode_prior(good._replace(belief=Belief(0 * mean, np.eye(15))), "map"),
            wire.encode_prior(good._replace(belief=Belief(mean[:10], np.eye(9))), "map"),
            wire.encode_prior(good._replace(views=(View(good.stamp_ns, np.zeros(3), ray),)), "map"),
            wire.encode_prior(good, "map")[:40],
            bytes(indefinite.replace(np.float32(2).tobytes(), np.float32(-2).tobytes())),
        ]
        priors.publish(faulty[next(turns) % len(faulty)])
        imu.publish(wire.encode_imu(now_ns, "", (np.nan, 0, 0), (0, 0, np.inf)))
        detections.publish(wire.encode_detections(now_ns, "", np.arange(300), np.zeros((300, 2))))
        detections.publish(msg.Detections(keypoints=[0, 1], u=[1.0], v=[]))

    reasons = {"other_network", "unknown_camera", "bad_quaternion", "malformed", "unknown_keypoint", "bad_covariance"}
    reasons |= {"not_finite", "oversized"}
    timer, began_s = ros.node.create_timer(0.02, misbehave), time.monotonic()
    imu.publish(wire.encode_imu(2 * 10**18, "", *AT_REST))
    imu.publish(wire.encode_imu(0, "", *AT_REST))
    health = watch.report("cam0", lambda health: set(health.status.rejections) >= reasons, "every kind of rejection")
    for messages in watch.poses(30).values():
        assert np.median(watch.errors(messages)) < 0.02
    timer.cancel()

    assert (health.status.state, health.status.resets, health.status.losses) == (TrackState.TRACKING, 0, 0)
    assert health.status.rejections["oversized"] > 1
    assert victim.running
    assert neighbour.running
    assert 1 <= victim.output.count("as oversized: 300 detections") <= 1 + (time.monotonic() - began_s) / 10
    assert "\x1b[2J" not in victim.output
    assert "Traceback" not in victim.output


def test_a_node_that_tracks_nothing_says_why(ros, tmp_path):
    watch = Watch(ros, ["cam0"])
    reliable = "qos_overrides./drone/imu.subscription.reliability"
    child = ros.start(estimator_process(write_flight(tmp_path), ["cam0"], **{reliable: "reliable"}))
    watch.problem("cam0", "no publisher on /drone/imu")
    assert "no publisher on /cam1/prior" in watch.problem("cam0", "no neighbour heard")

    ros.node.create_publisher(Imu, "drone/imu", topics.IMU_QOS)
    wrong = ros.node.create_publisher(String, "cam0/detections", 10)
    assert "eliable" in watch.problem("cam0", "incompatible QoS on /drone/imu")
    assert "std_msgs/msg/String" in watch.problem("cam0", "wrong type on /cam0/detections")
    ros.wait_for(lambda: "not tracking: no neighbour heard" in child.output, "a line in the log")
    ros.node.destroy_publisher(wrong)


def test_stamps_far_from_the_imus_and_detections_that_fit_nothing_are_named(ros, tmp_path):
    watch = Watch(ros, ["cam0"])
    ros.start(estimator_process(write_flight(tmp_path), ["cam0"]))
    imu = ros.node.create_publisher(Imu, "drone/imu", 100)
    detections = ros.node.create_publisher(msg.Detections, "cam0/detections", 100)
    watch.problem("cam0", "no IMU")
    random, late_ns = np.random.default_rng(0), 37 * 10**9

    def sense():
        imu.publish(wire.encode_imu(time.time_ns(), "", *AT_REST))
        pixels = np.array([[100, 100], [500, 110], [300, 104], [700, 112]]) + random.normal(size=(4, 2))
        detections.publish(wire.encode_detections(time.time_ns() - late_ns, "", np.arange(4), pixels))

    ros.node.create_timer(0.02, sense)
    assert "37 s behind" in watch.problem("cam0", "stamps of detections are far from the IMU's")
    late_ns = 0
    watch.problem("cam0", "no pose fits the detections")
    assert watch.odometry["cam0"] == []
