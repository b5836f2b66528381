"""From images on real DDS to poses."""

import itertools
import time

import numpy as np
import pytest

from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.writer import write_network
from quat_ici_ros.nodes.processes import estimator_process, simulation_processes
from support.pictures import FLAT, encoded, pasted, swarm_of
from support.ros import Ros, require_ros

require_ros()
# ruff: noqa: E402

from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CompressedImage, Image

from quat_ici_ros.files.messages import stamp_of
from support.live import Watch

IMAGE, CORNERS = pasted()
DEPTH = FLAT.fx * 0.1 / (CORNERS[1, 0] - CORNERS[0, 0])
PLACE = (*((CORNERS.mean(axis=0) - (FLAT.cx, FLAT.cy)) * DEPTH / FLAT.fx), DEPTH)


def test_the_simulators_images_give_poses():
    with Ros() as ros:
        watch = Watch(ros, ["cam0", "cam1", "cam2"])
        children = [
            ros.start(each) for each in simulation_processes(config_dir() / "tags.yaml", per_process=3, images=True)
        ]
        images = ros.collect(Image, "cam2/image_raw", 1)

        def is_accurate():
            return all(np.median(watch.errors(poses)) < 0.005 for poses in watch.poses(10).values())

        ros.wait_for(is_accurate, "poses within 5 mm")
        assert (images[0].encoding, images[0].width, len(images[0].data)) == ("mono8", 640, 640 * 480)
        assert 0 < stamp_of(images[0]) <= time.time_ns()
        assert ros.node.count_publishers("cam0/detections") == 0
        assert [child.interrupt() for child in children] == [0, 0]


def padded_colour(image):
    rows = np.pad(np.repeat(image, 3, axis=1), ((0, 0), (0, 5)))
    return Image(height=len(image), width=image.shape[1], encoding="bgr8", step=rows.shape[1], data=rows.tobytes())


def compressed(image):
    return CompressedImage(format="png", data=encoded(image))


@pytest.mark.light
@pytest.mark.parametrize(("make", "qos"), [(padded_colour, qos_profile_sensor_data), (compressed, 5)])
def test_a_driver_is_all_that_a_camera_needs(tmp_path, make, qos):
    write_network(tmp_path, swarm_of(tags={0: "36h11"}))
    good, small, cut = make(IMAGE), make(IMAGE[::2, ::2]), make(IMAGE)
    cut.data = cut.data[:200]
    with Ros() as ros:
        watch, shown = Watch(ros, ["cam0"]), [itertools.cycle([small])]
        publisher = ros.node.create_publisher(type(good), "cam0/image_raw", qos)

        def publish():
            message = next(shown[0])
            message.header.stamp = ros.node.get_clock().now().to_msg()
            publisher.publish(message)

        ros.node.create_timer(0.04, publish)
        ros.start(estimator_process(tmp_path / "network.yaml", ["cam0"]))
        assert "image_scale: 0.5" in watch.problem("cam0", "160 by 120 pixels")
        assert not watch.odometry["cam0"]
        shown[0] = itertools.cycle([good, good, cut])
        health = watch.report(
            "cam0", lambda health: health.status.rejections.get("malformed") and watch.odometry["cam0"]
        )
        assert "image_size" not in [finding.code for finding in health.findings]
        assert watch.odometry["cam0"][-1].pose[:3] == pytest.approx(PLACE, abs=0.003)
