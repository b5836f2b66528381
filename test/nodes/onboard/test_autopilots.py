"""The vehicle's node on real DDS, between a camera and a flight controller that the test plays."""

import math
import shutil
import time
from dataclasses import replace

import numpy as np
import pytest

from support.ros import require_ros

require_ros()
# ruff: noqa: E402

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from sensor_msgs.msg import Imu

from quat_ici_ros import Belief, Prior, Swarm, msg
from quat_ici_ros.core.network import BaseLink
from quat_ici_ros.files.messages import stamp_of
from quat_ici_ros.files.network.writer import write_network
from quat_ici_ros.nodes.processes import Process, onboard_process
from quat_ici_ros.nodes.transport import topics, wire
from quat_ici_ros.simulation.layouts import DRONE, ring
from support import message_packages
from support.reports import healths_in

HALF = math.sqrt(0.5)
BEST_EFFORT = {"reliability": ReliabilityPolicy.BEST_EFFORT}
pytestmark = pytest.mark.light


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    pytest.importorskip("rosidl_generator_py", reason="needs ROS's message generators, to build the autopilots' types")
    if not shutil.which("make"):
        pytest.skip("needs make and a compiler, to build the autopilots' types")
    folder = tmp_path_factory.mktemp("messages")
    return message_packages.load([message_packages.build(name, folder) for name in message_packages.LAYOUTS])


class Lab:
    """One camera vouches that every target rests at (1, 2, 3) with its nose along y."""

    def __init__(self, ros, folder, targets=(DRONE,), environment=None, **parameters):
        self.ros, self.position, self.sigma, self.send_imu = ros, [1.0, 2.0, 3.0], 0.01, None
        self.swarm = Swarm.of(ring(1, target=targets[0])) if len(targets) == 1 else Swarm.among(ring(1), targets)
        write_network(folder, self.swarm)
        self.node = ros.start(onboard_process(folder / "network.yaml", **parameters), environment=environment)
        self.reports = ros.collect(DiagnosticArray, "diagnostics")
        self._priors = ros.node.create_publisher(msg.Prior, topics.prior("cam0"), topics.prior_qos(len(targets)))
        self.timer = ros.node.create_timer(0.025, self._tick)
        self._shared_ns = 0

    def _tick(self):
        now_ns, period_ns = time.time_ns(), self.swarm.fusion.period_ns
        if self.send_imu:
            self.send_imu(now_ns)
        if (start_ns := now_ns - now_ns % period_ns - period_ns) > self._shared_ns:
            self._shared_ns = start_ns
            for network in self.swarm.networks.values():
                prior = Prior("cam0", network.fingerprint, start_ns, self._belief(network.target), (), True, 3.0)
                self._priors.publish(
                    wire.encode_prior(prior._replace(last_seen_ns=start_ns, support_ns=start_ns), "map")
                )

    def _belief(self, target):
        if len(target.keypoints) == 1:
            return Belief(np.r_[self.position, 0, 0, 0, 1, np.zeros(3)], self.sigma**2 * np.eye(6))
        sigmas = np.r_[[self.sigma] * 3, 0.02, 0.01, 0.01, [0.001] * 9]
        return Belief(np.r_[self.position, 0, 0, HALF, HALF, np.zeros(9)], np.diag(sigmas**2))

    def next(self, messages, condition=lambda message: True):
        seen = len(messages)
        return self.ros.wait_for(lambda: next(filter(condition, messages[seen:]), None), "a message")

    def finding(self, code):
        def findings(report):
            return [each for health in healths_in(report) for each in health.findings if each.code == code]

        return findings(self.next(self.reports, findings))[0]


def xyz(vector):
    return pytest.approx((vector.x, vector.y, vector.z), abs=1e-3)


def test_mavros(ros, tmp_path):
    # The nose of base_link is along the target's −y, so along the world's x. It lies 0.1 m along the target's x.
    to_base = (0.0, 0.0, -HALF, HALF)
    imu = replace(DRONE.imu, orientation_xyzw=to_base)
    lab = Lab(ros, tmp_path, [replace(DRONE, imu=imu, base_link=BaseLink((0.1, 0, 0), to_base))], autopilot="mavros")
    assert "/mavros/odometry/out" in lab.finding("autopilot_unreachable").message
    raw = ros.node.create_publisher(Imu, "/mavros/imu/data_raw", qos_profile_sensor_data)
    lab.send_imu = lambda now_ns: raw.publish(wire.encode_imu(now_ns, "base_link", (0, 0, 0), (0, 0, 9.81)))
    relayed, taken = ros.collect(Imu, "drone/imu", topics.IMU_QOS), ros.collect(Odometry, "/mavros/odometry/out", 1)
    poses, odometry = ros.collect(PoseWithCovarianceStamped, "drone/pose"), ros.collect(Odometry, "drone/odometry")
    assert xyz(lab.next(relayed).linear_acceleration) == (0, 0, 9.81)
    for message in map(lab.next, (taken, odometry, poses)):
        assert (message.header.frame_id, getattr(message, "child_frame_id", "base_link")) == ("map", "base_link")
        assert xyz(message.pose.pose.position) == (1, 2.1, 3)
        assert abs(message.pose.pose.orientation.w) == pytest.approx(1)

    lab.timer.cancel()  # the only camera dies
    lab.finding("no_camera_tracks")
    lab.next(lab.reports)
    count = len(taken)
    lab.next(lab.reports)
    assert len(taken) == count
    assert lab.node.interrupt() == 0


def test_px4(ros, tmp_path, packages):
    from px4_msgs.msg import SensorCombined, VehicleOdometry

    lab = Lab(ros, tmp_path, environment=packages, autopilot="px4", px4_frame="ned")
    outputs = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL, **BEST_EFFORT)
    raw = ros.node.create_publisher(SensorCombined, "/fmu/out/sensor_combined", outputs)
    at_rest = {"accelerometer_m_s2": [0.0, 0.0, -9.81], "gyro_integral_dt": 4000}
    lab.send_imu = lambda now_ns: raw.publish(SensorCombined(timestamp=now_ns // 1000, **at_rest))
    taken = ros.collect(VehicleOdometry, "/fmu/in/vehicle_visual_odometry", QoSProfile(depth=1, **BEST_EFFORT))
    relayed, jumps = ros.collect(Imu, "drone/imu", topics.IMU_QOS), ros.collect(msg.Jump, "drone/jumps", 10)
    assert xyz(lab.next(relayed).linear_acceleration) == (0, 0, 9.81)
    odometry = ros.collect(Odometry, "drone/odometry")

    def twin(message):
        return next((each for each in odometry if stamp_of(each) // 1000 == message.timestamp_sample), None)

    first = lab.next(taken, twin)
    assert (first.pose_frame, first.velocity_frame) == (1, 1)
    assert first.position == pytest.approx((2, 1, -3), abs=1e-3)
    assert np.abs(first.q) == pytest.approx((1, 0, 0, 0), abs=1e-3)
    about_x, about_y, about_z = twin(first).pose.covariance[21::7]
    assert first.orientation_variance == pytest.approx((about_y, about_x, about_z), rel=1e-3)  # it rolls about y

    lab.position, lab.sigma = [1.0, 2.0, 53.0], 0.005
    after = lab.next(taken, lambda message: message.position[2] < -50)
    assert after.reset_counter != first.reset_counter
    ros.wait_for(lambda: any(jump.shift[2] == pytest.approx(50, abs=0.01) for jump in jumps), "the jump")

    at_rest["accelerometer_clipping"] = 4
    assert "clipped" in lab.finding("rejected_out_of_range").message


def test_crazyswarm2(ros, tmp_path, packages):
    from motion_capture_tracking_interfaces.msg import NamedPoseArray

    light = replace(DRONE, name="cf2", motion="constant_velocity", imu=None, keypoints={9: (0.0, 0.0, 0.0)})
    targets = [replace(DRONE, name="cf1"), replace(light, acceleration_noise_density=0.1)]
    lab = Lab(ros, tmp_path, targets, packages, autopilot="crazyswarm2")
    qos = QoSProfile(depth=1, deadline=Duration(nanoseconds=10_000_000), **BEST_EFFORT)
    taken = ros.collect(NamedPoseArray, "/poses", qos)
    body, point = lab.next(taken, lambda message: len(message.poses) == 2).poses
    assert (body.name, point.name) == ("cf1", "cf2")
    assert xyz(body.pose.position) == (1, 2, 3) == xyz(point.pose.position)
    assert (body.pose.orientation.z, body.pose.orientation.w) == pytest.approx((HALF, HALF))
    assert math.isnan(point.pose.orientation.w)

    lab.sigma = 0.5  # which its message could not tell
    assert "max_sigma is 0.1 m" in lab.finding("pose_too_vague").message


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"autopilot": "px4"}, "needs the ROS package px4_msgs"),
        ({"autopilot": "crazyswarm2"}, "apt install ros-$ROS_DISTRO-motion-capture-tracking-interfaces"),
        ({"autopilot": "betaflight"}, "give one of mavros, px4, crazyswarm2"),
        ({"cameras": ["cam9"]}, "has no camera 'cam9'"),
    ],
)
def test_what_is_missing_or_wrong_is_named(ros, tmp_path, parameters, words):
    write_network(tmp_path, ring(1))
    for name in message_packages.LAYOUTS:  # hides one that this computer has
        (tmp_path / f"{name}.py").write_text("")
    process = Process("onboard", "onboard", {"network": "~/network.yaml", **parameters})
    node = ros.start(process, environment={"HOME": str(tmp_path)}, cwd=tmp_path)
    assert node.wait() == 2
    assert words in node.output


def test_tf_when_asked(ros, tmp_path):
    kind = pytest.importorskip("tf2_msgs.msg", reason="needs tf2_msgs, which is in ROS distributions but not on PyPI")
    (transform,) = Lab(ros, tmp_path, tf=True).next(ros.collect(kind.TFMessage, "/tf")).transforms
    assert (transform.header.frame_id, transform.child_frame_id) == ("map", "base_link")
    assert xyz(transform.transform.translation) == (1, 2, 3)
