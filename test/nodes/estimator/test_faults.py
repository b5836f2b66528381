"""A real estimator process, fed wrongly by the test: it keeps running, and says what is wrong."""

import itertools
import signal
import time

import numpy as np
import pytest

from support.ros import require_ros

require_ros()
# ruff: noqa: E402

from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu
from std_msgs.msg import String

from quat_ici_ros import msg
from quat_ici_ros.core import rotations
from quat_ici_ros.core.values import Belief, Prior, TrackState, View
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.nodes.processes import estimator_process, simulation_processes
from quat_ici_ros.nodes.transport import diagnostics, topics, wire
from quat_ici_ros.simulation.layouts import ring
from support.live import Watch, write_flight

PERIOD_NS = 50_000_000
AT_REST = (0, 0, 0), (0, 0, 9.81)
pytestmark = pytest.mark.light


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
    ros.wait_for(lambda: "not tracking: For cam0 there is no neighbour heard" in child.output, "a line in the log")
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
    assert "37 s behind" in watch.problem("cam0", "The stamps of cam0's detections")
    late_ns = 0
    watch.problem("cam0", "no pose fits the detections")
    assert watch.odometry["cam0"] == []


class Lab:
    """Three estimators in one process, and sensors on the wall clock that watch a target at rest."""

    def __init__(self, ros, folder):
        network = ring(3)
        self.imu_behind_s, self.late_s = 0, dict.fromkeys(network.cameras, 0.0)
        self.watch = Watch(ros, network.cameras)
        self.child = ros.start(estimator_process(write_flight(folder, network), list(network.cameras)))
        self._imu = ros.node.create_publisher(Imu, "drone/imu", topics.IMU_QOS)
        self.cameras = {
            name: ros.node.create_publisher(msg.Detections, f"{name}/detections", topics.IMU_QOS)
            for name in network.cameras
        }
        self._pixels = {name: pixels_at_rest(camera, network.target) for name, camera in network.cameras.items()}
        self._random = np.random.default_rng(0)
        ros.node.create_timer(0.02, self._sample)
        ros.node.create_timer(0.05, self._expose)

    def _sample(self):
        self._imu.publish(wire.encode_imu(time.time_ns() - self.imu_behind_s * 10**9, "", *AT_REST))

    def _expose(self):
        for name, publisher in self.cameras.items():
            pixels = self._pixels[name] + self._random.normal(0, 0.5, (4, 2))
            stamp_ns = time.time_ns() - round(self.late_s[name] * 1e9)
            publisher.publish(wire.encode_detections(stamp_ns, "", np.arange(4), pixels))

    def finding(self, camera, code):
        """Waits until it is that camera's first."""
        health = self.watch.report(camera, lambda health: [f.code for f in health.findings[:1]] == [code], code)
        return health.findings[0], health


def pixels_at_rest(camera, target):
    points = np.add(list(target.keypoints.values()), (0, 0, 1)) - camera.position
    return camera.lens.project(points @ rotations.to_matrix(np.array(camera.orientation_xyzw)))


def test_a_late_detector_and_a_busy_computer_are_told_apart(ros, tmp_path):
    lab = Lab(ros, tmp_path)
    lab.late_s["cam0"] = 1.5
    finding, health = lab.finding("cam0", "detector_late")
    assert (finding.part, finding.settings) == ("detector", {"fusion.history": 3})
    assert health.level != diagnostics.OK
    lab.late_s["cam0"] = 0
    lab.watch.report("cam0", lambda health: health.level == diagnostics.OK, "all to be well")

    seen, stopped = len(lab.watch.reports["cam0"]), itertools.cycle([True] * 7 + [False])
    timer = ros.node.create_timer(
        0.2, lambda: lab.child.process.send_signal(signal.SIGSTOP if next(stopped) else signal.SIGCONT)
    )
    try:
        assert lab.finding("cam0", "computer_busy")[0].part == "computer"
    finally:
        timer.cancel()
        lab.child.process.send_signal(signal.SIGCONT)
    assert not any("ynchronise" in text for health in lab.watch.reports["cam0"][seen:] for text in health.problems)


def test_with_the_imu_on_its_boot_clock_the_cameras_track_and_poses_are_of_the_present(ros, tmp_path):
    lab = Lab(ros, tmp_path)
    lab.imu_behind_s, lab.late_s = int(time.time()) - 42, dict.fromkeys(lab.late_s, 0.2)
    del lab.cameras["cam2"]  # it learns the cameras' time from its neighbours
    for name in ("cam0", "cam2"):
        lab.watch.report(name, lambda health: ("imu_clock_apart", "drone") in [f.key for f in health.findings])
    finding, _ = lab.finding("cam0", "imu_clock_apart")
    assert finding.settings["target.imu.time_offset"] == pytest.approx(lab.imu_behind_s, abs=0.05)
    ages_s = []
    on_pose = lambda data: ages_s.append((time.time_ns() - wire.decode_odometry(data).stamp_ns) / 1e9)  # noqa: E731
    ros.node.create_subscription(Odometry, "cam0/odometry", on_pose, 1, raw=True)
    ros.wait_for(lambda: len(ages_s) > 20 and lab.watch.odometry["cam2"], "poses")
    assert 0 < min(ages_s) < 0.05
    for name in ("cam0", "cam2"):
        assert np.median([pose.pose[:3] for pose in lab.watch.odometry[name]], axis=0) == pytest.approx(
            (0, 0, 1), abs=0.05
        )
    ros.wait_for(lambda: "target.imu.time_offset" in lab.child.output, "a line in the log")
