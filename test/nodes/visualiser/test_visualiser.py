"""The visualiser as a real process. The test plays a deployed network: there is no simulator."""

import importlib.util
from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.network import PoseSource
from quat_ici_ros.core.tables import Recording
from quat_ici_ros.core.values import Prior, TrackState, View
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.nodes.processes import Process
from quat_ici_ros.simulation.layouts import ring
from support.health import source, status
from support.ros import Ros, require_ros

require_ros()

from diagnostic_msgs.msg import DiagnosticArray  # noqa: E402
from nav_msgs.msg import Odometry  # noqa: E402
from rcl_interfaces.srv import SetParameters  # noqa: E402
from rclpy.parameter import Parameter  # noqa: E402
from rclpy.qos import ReliabilityPolicy  # noqa: E402
from visualization_msgs.msg import Marker, MarkerArray  # noqa: E402

from quat_ici_ros import msg  # noqa: E402
from quat_ici_ros.nodes.transport import diagnostics, topics, wire  # noqa: E402
from quat_ici_ros.nodes.visualiser.markers import TRAIL_PIECES  # noqa: E402
from support.reports import as_message  # noqa: E402

VIEW = yaml.safe_load((config_dir() / "network.rviz").read_text())["Visualization Manager"]
[DISPLAY] = [display for display in VIEW["Displays"] if display["Class"] == "rviz_default_plugins/MarkerArray"]
HAS_TF = importlib.util.find_spec("tf2_msgs") is not None
pytestmark = pytest.mark.light

RING = ring(3)
RIDER = replace(RING.cameras["cam2"], position=(0.5, 0.0, 0.2), robot=PoseSource("rover/odom"))
NETWORK = replace(RING, cameras={**RING.cameras, "cam2": RIDER})
ROBOT, BODY = Rotation.from_euler("z", 90, degrees=True), Rotation.from_euler("xyz", [1.0, -0.7, 2.0])
SIGMAS = np.array([0.3, 0.02, 0.1, 0.01, 0.01, 0.05])


class Lab:
    """Publishes a network's topics in /lab, and keeps the markers as rviz would."""

    def __init__(self, ros, folder):
        write_recording(folder, Recording(NETWORK, {}))
        self.ros, self.shown, self._steps, self._publishers = ros, {}, 0, {}
        self.child = ros.start(
            Process("visualiser", "visualiser", {"network": str(folder / "network.yaml")}), "-r", "__ns:=/lab"
        )
        self.estimating = ["cam0", "cam1"]
        ros.node.create_subscription(MarkerArray, f"/lab/{DISPLAY['Topic']['Value']}", self._on_markers, 10)
        ros.node.create_timer(0.05, self._publish)

    def send(self, kind, topic, message):
        if topic not in self._publishers:
            self._publishers[topic] = self.ros.node.create_publisher(kind, f"/lab/{topic}", 10)
        self._publishers[topic].publish(message)

    def send_pose(self, topic, position, orientation):
        pose, stamp_ns = np.r_[position, orientation], 10**12 + self._steps * 50_000_000
        odometry = wire.Odometry(stamp_ns, pose, np.diag(SIGMAS**2), np.zeros(6), np.eye(6))
        self.send(Odometry, topic, wire.encode_odometry(odometry, "map", "body"))

    def marker(self, name, index=0):
        return self.ros.wait_for(lambda: self.shown.get((name, index)), f"the marker {name}/{index}")

    def _publish(self):
        self._steps += 1
        position = (0.1 * (self._steps % 2), 1.0, 2.0)
        for topic in ["drone/ground_truth", *map(topics.odometry, self.estimating)]:
            self.send_pose(topic, position, BODY.as_quat())
        self.send_pose("rover/odom", (1.0, -3.0, 0.0), ROBOT.as_quat())
        view = View(10**12, np.array([4.0, 0.0, 3.0]), np.array([[0, -0.6, 0.8, 0, *[1e-6] * 6]]))
        self.send(msg.Prior, "cam0/prior", wire.encode_prior(Prior("cam0", 0, 10**12, None, (view,)), "map"))
        first = diagnostics.Health("cam0", status(sources={"cam1": source(suspect=True)}))
        second = diagnostics.Health("cam1", status(state=TrackState.LOST), link_rates={"cam0": 0.5, "cam2": 0.0})
        for health in (first, second):
            self.send(DiagnosticArray, "diagnostics", as_message(health))

    def _on_markers(self, message):
        keys = [(marker.ns, marker.id) for marker in message.markers]
        assert len(set(keys)) == len(keys), "rviz refuses a repeated id"
        for key, marker in zip(keys, message.markers, strict=True):
            if marker.action == Marker.DELETE:
                self.shown.pop(key, None)
            else:
                self.shown[key] = marker


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Ros() as ros:
        lab = Lab(ros, tmp_path_factory.mktemp("lab"))
        yield lab
        assert lab.child.interrupt() == 0
        assert "Traceback" not in lab.child.output


def vector(value):
    return np.array([value.x, value.y, value.z])


def rotation(q):
    return Rotation.from_quat([q.x, q.y, q.z, q.w])


def in_world(marker):
    return vector(marker.pose.position) + rotation(marker.pose.orientation).apply([vector(p) for p in marker.points])


def test_every_group_in_the_rviz_view_is_drawn_as_rviz_requires(lab):
    lab.ros.wait_for(lambda: {name for name, _ in lab.shown} == set(DISPLAY["Namespaces"]), "every group of markers")
    for marker in lab.shown.values():
        q = marker.pose.orientation
        assert marker.header.frame_id == VIEW["Global Options"]["Fixed Frame"]
        assert np.linalg.norm([q.x, q.y, q.z, q.w]) == pytest.approx(1)
        assert marker.color.a > 0
        assert marker.lifetime.sec > 0
        assert marker.scale.x > 0
        assert marker.type != Marker.SPHERE or vector(marker.scale).min() > 0
        assert marker.type != Marker.LINE_LIST or len(marker.points) % 2 == 0
        assert len(marker.colors) in (0, len(marker.points))


def test_a_frustum_spans_its_cameras_image(lab):
    camera, ends = NETWORK.cameras["cam1"], in_world(lab.marker("cameras", 1))
    np.testing.assert_allclose(ends[0], camera.position, atol=1e-6)
    corners = Rotation.from_quat(camera.orientation_xyzw).inv().apply(ends[1:8:2] - camera.position)
    pixels = [(0, 0), (1280, 0), (1280, 960), (0, 960)]
    np.testing.assert_allclose(camera.lens.project(corners) + 0.5, pixels, atol=0.01)


def test_a_moving_camera_rides_on_its_robot(lab):
    pose = lab.marker("cameras", 2).pose
    np.testing.assert_allclose(vector(pose.position), (1.0, -2.5, 0.2), atol=1e-6)
    assert (rotation(pose.orientation).inv() * ROBOT * Rotation.from_quat(RIDER.orientation_xyzw)).magnitude() < 1e-5


def test_a_ray_leaves_its_camera_in_its_direction(lab):
    start, end = in_world(lab.marker("rays"))
    np.testing.assert_allclose(start, (4, 0, 3))
    np.testing.assert_allclose((end - start) / np.linalg.norm(end - start), (-0.6, 0.8, 0), atol=1e-6)


def test_only_the_link_that_is_up_is_drawn_at_its_receiver(lab):
    sender, receiver = (np.array(NETWORK.cameras[name].position) for name in ("cam0", "cam1"))
    np.testing.assert_allclose(in_world(lab.marker("links")), [receiver, (sender + receiver) / 2], atol=1e-6)


def test_names_tell_each_cameras_trouble(lab):
    wanted = ["cam0", "cam1 (lost) (suspect)", "cam2 (silent)"]
    lab.ros.wait_for(lambda: [lab.marker("names", i).text for i in range(3)] == wanted, "the labels")


def test_covariance_stays_on_the_worlds_axes_and_sigmas_can_be_set(lab):
    def drawn_at(sigmas):
        marker = lab.marker("position_covariance")
        axes = rotation(marker.pose.orientation).as_matrix()
        return np.allclose(axes @ np.diag(vector(marker.scale)) @ axes.T, np.diag(2 * sigmas * SIGMAS[:3]))

    def set_sigmas(value):
        request = SetParameters.Request(parameters=[Parameter("sigmas", value=value).to_parameter_msg()])
        answer = client.call_async(request)
        lab.ros.wait_for(answer.done, "the parameter's answer")
        return answer.result().results[0].successful

    assert drawn_at(3)
    client = lab.ros.node.create_client(SetParameters, "/lab/visualiser/set_parameters")
    lab.ros.wait_for(client.service_is_ready, "the parameter service")
    assert not set_sigmas(-1.0)
    assert set_sigmas(30)
    lab.ros.wait_for(lambda: drawn_at(30), "larger ellipsoids")


def test_a_lost_estimate_vanishes_and_its_path_stays(lab):
    def paths():
        return [index for name, index in lab.shown if name == "estimated_paths" and index // TRAIL_PIECES == 1]

    lab.ros.wait_for(paths, "cam1's path")
    lab.marker("estimates", 1)
    lab.estimating.remove("cam1")
    lab.ros.wait_for(lambda: ("estimates", 1) not in lab.shown, "the estimate to go")
    assert ("position_covariance", 1) not in lab.shown
    assert paths()
    lab.estimating.append("cam1")


def test_bad_poses_are_reported_and_never_drawn(lab):
    def warned():
        lab.send_pose("cam2/odometry", (np.nan, 0, 0), (0, 0, 0, 1))
        lab.send_pose("cam2/odometry", (0, 0, 0), (0, 0, 0, 0))
        return "not drawn: cam2/odometry" in lab.child.output

    lab.ros.wait_for(warned, "a warning")
    del lab.shown["cameras", 0]
    lab.marker("cameras", 0)
    assert ("estimates", 2) not in lab.shown


def test_no_estimator_can_be_held_up_by_it(lab):
    lab.marker("cameras")
    for topic in ("/lab/cam0/odometry", "/lab/cam0/prior", "/lab/diagnostics"):
        [found] = lab.ros.wait_for(lambda topic=topic: lab.ros.node.get_subscriptions_info_by_topic(topic))
        assert found.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT


def test_missing_tf_is_said_once(lab):
    lab.marker("cameras")
    assert lab.child.output.count("tf2_msgs is not installed") == (0 if HAS_TF else 1)


@pytest.mark.skipif(not HAS_TF, reason="needs tf2_msgs, which is in ROS distributions but not on PyPI")
def test_every_frame_has_the_world_as_its_one_parent(lab):
    from tf2_msgs.msg import TFMessage

    def newest(messages):
        return {found.child_frame_id: found for message in messages for found in message.transforms}

    lab.marker("cameras")  # so /tf_static was published before it is subscribed to
    fixed, moving = lab.ros.collect(TFMessage, "/tf_static", topics.LATCHED_QOS), lab.ros.collect(TFMessage, "/tf")
    lab.ros.wait_for(lambda: fixed and len(newest(moving)) >= 3, "the transforms")
    assert set(newest(fixed)) == {"cam0/optical", "cam1/optical"}
    assert set(newest(moving)) == {"cam2/optical", "cam0/drone", "cam1/drone"}
    assert {found.header.frame_id for message in fixed + moving for found in message.transforms} == {"map"}
    frames = newest(fixed + moving)
    np.testing.assert_allclose(vector(frames["cam0/optical"].transform.translation), (4, 0, 3), atol=1e-6)
    np.testing.assert_allclose(vector(frames["cam2/optical"].transform.translation), (1, -2.5, 0.2), atol=1e-6)
    assert (rotation(frames["cam1/drone"].transform.rotation).inv() * BODY).magnitude() < 1e-6
    assert frames["cam1/drone"].header.stamp.sec >= 1000


def test_a_missing_network_file_exits_2(tmp_path):
    with Ros() as ros:
        child = ros.start(Process("visualiser", "visualiser", {"network": str(tmp_path / "none.yaml")}))
        assert child.wait() == 2
        assert "none.yaml" in child.output
