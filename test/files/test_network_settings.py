"""The keys that cure a mistake in the set-up: the IMU's mount, the target's scale and an image's scale."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.core.errors import InputError
from quat_ici_ros.core.network import PoseSource
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.files.network.writer import write_network
from support.sample_files import VERSION_1, copy_sample, edit, refusal

CLEAN = read_network(VERSION_1 / "network.yaml")
IMU, TARGET, CAMERA = "gyroscope_noise_density:", "gravity:", "range:"
MOUNT = [
    "orientation_rpy_deg: [0, 0, 90]",
    "position: [0.1, 0, -0.05]",
    "gyroscope_scale: [-1, 1, 1]",
    "accelerometer_scale: 9.81",
    "gravity_removed: true",
    "time_offset: 1700000000.25",
]


@pytest.fixture
def path(tmp_path):
    return copy_sample(tmp_path) / "network.yaml"


def add(path, beside, *lines):
    indent = "  " if beside == TARGET else "    "
    return edit(path, beside, f"\n{indent}".join([*lines, beside]))


def with_all(path):
    return add(add(add(path, IMU, *MOUNT), TARGET, "scale: 0.7"), CAMERA, "image_scale: 0.5")


def test_the_imus_mount(path):
    imu = read_network(add(path, IMU, *MOUNT)).target.imu
    assert imu.orientation_xyzw == pytest.approx((0, 0, 0.5**0.5, 0.5**0.5))
    assert (imu.position, imu.gyroscope_scale, imu.accelerometer_scale) == ((0.1, 0, -0.05), (-1, 1, 1), (9.81,) * 3)
    assert imu.gravity_removed
    assert abs(imu.time_offset_ns - 1_700_000_000_250_000_000) < 1000


def test_scale_multiplies_keypoints_and_tags_but_not_the_imus_position(path):
    target = read_network(with_all(path)).target
    np.testing.assert_allclose([*target.keypoints.values()], 0.7 * np.array([*CLEAN.target.keypoints.values()]))
    assert [tag.size for tag in target.tags.values()] == [0.7 * tag.size for tag in CLEAN.target.tags.values()]
    assert (target.scale, target.imu.position) == (0.7, (0.1, 0, -0.05))


@pytest.mark.parametrize("name", ["west", "east", "rover"])
@pytest.mark.parametrize("rectified", [False, True])
def test_image_scale_keeps_the_images_corner(name, rectified):
    camera = CLEAN.cameras[name]
    camera = replace(camera, detections=replace(camera.detections, rectified=rectified))
    full, half = camera.pixel_lens, replace(camera, image_scale=0.5).pixel_lens
    points = np.array([[0.3, -0.2, 1.0], [-0.1, 0.4, 2.0]])
    np.testing.assert_allclose(half.project(points), (full.project(points) + 0.5) / 2 - 0.5)
    assert (2 * half.width, 2 * half.height) == (full.width, full.height)


def test_a_written_network_reads_back_equal(path, tmp_path):
    network = read_network(with_all(path))
    write_network(tmp_path, network)
    again = read_network(tmp_path / "network.yaml")
    assert again.target == network.target
    assert again.cameras["west"] == network.cameras["west"]


@pytest.mark.parametrize("line", MOUNT)
def test_only_the_imus_position_changes_what_cameras_exchange(path, line):
    assert (read_network(add(path, IMU, line)).fingerprint != CLEAN.fingerprint) == line.startswith("position")


@pytest.mark.parametrize(
    ("beside", "line", "expected"),
    [
        (IMU, "gyroscope_scale: 0", "target.imu.gyroscope_scale: a scale of zero"),
        (IMU, "accelerometer_scale: [1, 0, 1]", "a scale of zero"),
        (IMU, "accelerometer_scale: [1, 1]", "expected 3 numbers"),
        (IMU, "gyroscope_scale: degrees", "Write a number"),
        (IMU, "orientation_xyzw: [0, 0, 0, 0]", "a zero quaternion"),
        (IMU, "gravity_removed: 9.81", "true or false"),
        (IMU, "time_offset: 1.7e18", "out of range"),
        (TARGET, "scale: -1", "target.scale: -1 is out of range"),
        (CAMERA, "image_scale: 0", "cameras.west.image_scale: 0 is out of range"),
    ],
)
def test_bad_values_are_named(path, beside, line, expected):
    assert expected in refusal(read_network, add(path, beside, line))


def test_check_says_what_it_understood(path, capsys):
    assert main(["check", str(with_all(path))]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert (
        "IMU x, y and z along the target's [0, 1, 0], [-1, 0, 0], [0, 0, 1]; at [0.1, 0, -0.05] m; "
        "gyroscope_scale [-1, 1, 1]; accelerometer_scale 9.81; gravity removed; time_offset 1700000000.25"
    ) in text
    assert all(words in text for words in ("; scale 0.7", "320x240 250.0", "image_scale 0.5"))
    assert main(["check", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["target"]["imu"]["accelerometer_scale"] == [9.81] * 3


def rovers(tmp_path, old, new):
    shutil.copytree(config_dir() / "lenses", tmp_path / "lenses")
    shutil.copyfile(config_dir() / "rovers.yaml", tmp_path / "rovers.yaml")
    return edit(tmp_path / "rovers.yaml", old, new)


def test_the_keys_of_self_calibration_are_read_and_written(tmp_path):
    path = edit(
        rovers(tmp_path, "rule: ici", "self_calibrate: false"),
        "position: [2.9,",
        "self_calibrate: false\n    position: [2.9,",
    )
    network = read_network(path)
    assert not network.fusion.self_calibrate
    assert [camera.self_calibrate for camera in network.cameras.values()] == [False] + [True] * 5
    assert network.cameras["rover0"].robot == PoseSource("rover0/odom", "odometry", 0.01, 0.2, "rover0/odom")
    write_network(tmp_path, network)
    copy = read_network(tmp_path / "network.yaml")
    assert copy.fusion == network.fusion
    assert [(c.robot, c.self_calibrate) for c in copy.cameras.values()] == [
        (c.robot, c.self_calibrate) for c in network.cameras.values()
    ]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("odom_frame: rover0/odom", "odom_frame: map", "it is the world_frame"),
        ("odom_frame: rover1/odom", "odom_frame: rover0/odom", "rover0 publishes that already"),
        ("position_drift: 0.01", "position_drift: -1", "position_drift"),
        ("rule: ici", "self_calibrate: sometimes", "self_calibrate"),
    ],
)
def test_wrong_keys_of_self_calibration_are_refused(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        read_network(rovers(tmp_path, old, new))
