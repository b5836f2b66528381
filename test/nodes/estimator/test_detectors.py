"""Other packages' detections, over real DDS, into real estimator processes, out as a pose."""

import time

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.network import DetectionSource, Target
from quat_ici_ros.files import messages
from quat_ici_ros.files.network.writer import write_network
from quat_ici_ros.nodes.processes import estimator_process
from quat_ici_ros.simulation.layouts import PLAIN_LENS, ring
from support import bags
from support.ros import Ros, require_ros

require_ros()

from quat_ici_ros.nodes.transport.inputs import message_class  # noqa: E402
from quat_ici_ros.nodes.transport.topics import LATCHED_QOS  # noqa: E402

FRAME_S = 0.05
pytestmark = pytest.mark.light


def play(ros, network_path, streams, lenses=None):
    """Starts an estimator for each camera and publishes `{camera: (topic, messages)}` in real time. Gives the poses.

    It stops once there are enough, so a long stream costs nothing unless a stall has cost the estimators some frames.
    """
    for name, lens in (lenses or {}).items():
        kind = message_class(messages.CAMERA_INFO_MESSAGE)
        ros.node.create_publisher(kind, f"{name}/camera_info", LATCHED_QOS).publish(
            bags.serialised(bags.camera_info(lens))
        )
    ros.start(estimator_process(network_path, list(streams)))
    odometry = message_class("nav_msgs/msg/Odometry")
    poses = {name: ros.collect(odometry, f"{name}/epoch_odometry") for name in streams}
    publishers = [
        ros.node.create_publisher(message_class(contents[0].__msgtype__), topic, 10)
        for topic, contents in streams.values()
    ]
    ros.wait_for(lambda: all(publisher.get_subscription_count() for publisher in publishers), "the estimators")
    ros.wait_for(lambda: all(ros.node.count_subscribers(f"{name}/camera_info") > 1 for name in lenses or {}), "lenses")

    def has_enough():
        return all(len(found) >= 15 for found in poses.values())

    next_s = time.monotonic()
    for frame in zip(*(contents for _, contents in streams.values()), strict=True):
        if has_enough():
            break
        next_s += FRAME_S
        for publisher, message in zip(publishers, frame, strict=True):
            publisher.publish(bags.serialised(message))
        ros.wait_for(lambda: time.monotonic() >= next_s)  # noqa: B023
    ros.wait_for(has_enough, "poses", timeout_s=10)
    return {
        name: [(messages.stamp_of(each), *messages.pose_of(each)[:2]) for each in found]
        for name, found in poses.items()
    }


def test_rendered_tags_and_camera_info_give_a_pose(tmp_path):
    pytest.importorskip("apriltag_msgs.msg", reason="needs the ROS package apriltag_msgs, which is not on PyPI")
    from support import tag_scene

    path = tag_scene.write_network(tmp_path / "network.yaml", tag_scene.LENSES, "rectified")
    streams = {name: (f"{name}/tags", tag_scene.detections(name, 30, "rectified")) for name in tag_scene.LENSES}
    with Ros() as ros:
        for poses in play(ros, path, streams, tag_scene.LENSES).values():
            offsets, degrees = zip(*(tag_scene.errors(*pose) for pose in poses[5:15]), strict=True)
            assert np.median(np.linalg.norm(offsets, axis=1)) < 0.002
            assert np.median(degrees) < 0.5


@pytest.mark.parametrize("kind", ["point", "detection2d"])
def test_one_pixel_per_camera_gives_a_position(tmp_path, kind):
    if kind == "detection2d":
        pytest.importorskip("vision_msgs.msg", reason="needs the ROS package vision_msgs, which is not on PyPI")
    source = DetectionSource(kind, class_id="drone" if kind == "detection2d" else None)
    network = ring(3, target=Target("drone", "constant_velocity", {0: (0.0, 0.0, 0.0)}), detections=source)
    write_network(tmp_path, network)
    start_ns, place = 1_700_000_000_010_000_000, np.array([0.4, -0.3, 1.2])
    streams = {}
    for name, camera in network.cameras.items():
        seen = Rotation.from_quat(camera.orientation_xyzw).inv().apply([place - camera.position])
        pixel, stamps = PLAIN_LENS.project(seen)[0], range(start_ns, start_ns + 20 * 10**9, 50_000_000)
        found = bags.box(pixel + 90, bird=0.9), bags.box(pixel, drone=0.6)
        contents = [bags.point(stamp, pixel) if kind == "point" else bags.boxes(stamp, *found) for stamp in stamps]
        streams[name] = f"{name}/detections", contents
    with Ros() as ros:
        for poses in play(ros, tmp_path / "network.yaml", streams).values():
            assert np.median([position for _, position, _ in poses[5:15]], axis=0) == pytest.approx(place, abs=0.003)
