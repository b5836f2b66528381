"""The tag conventions, proven with the real AprilTag library: from rendered pictures to a tracked pose."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros.files.messages import DetectionReader
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.simulation.runner import run_network
from support import bags, tag_scene, tags
from support.bags import read_bag

FRAMES, SETTLED = 24, 8


def test_corners_land_on_the_targets_keypoints(tmp_path):
    """Whichever way the tag is turned, to a small fraction of the half pixel that the converter takes off."""
    network = read_network(tag_scene.write_network(tmp_path / "network.yaml", ["plain"]))
    reader, lens = DetectionReader(network, "plain"), tag_scene.LENSES["plain"]
    T_tag_body = np.linalg.inv(tags.pose_matrix(tag_scene.TAG_POSITION, tag_scene.TAG_ORIENTATION))
    random, residuals = np.random.default_rng(0), []
    for spin in np.linspace(0, 2 * np.pi, 24, endpoint=False):
        turn = Rotation.from_rotvec([np.pi, 0, 0]) * Rotation.from_rotvec(random.uniform(-0.5, 0.5, 3))
        position = [*random.uniform(-0.3, 0.3, 2), random.uniform(1.3, 2.5)]
        T_camera_tag = tags.pose_matrix(position, (turn * Rotation.from_rotvec([0, 0, spin])).as_quat())
        (found,) = tags.detect(tags.render(lens, [(tag_scene.TAG_ID, tag_scene.TAG_SIZE, T_camera_tag)]))
        _, keypoints, pixels = reader.read(bags.tags(0, bags.tag(*found)))
        in_body = np.array([[*network.target.keypoints[keypoint], 1.0] for keypoint in keypoints])
        residuals.extend(pixels - lens.project((in_body @ (T_camera_tag @ T_tag_body).T)[:, :3]))
    assert np.abs(np.mean(residuals, axis=0)).max() < 0.02
    assert np.abs(residuals).max() < 0.2


def track(folder, cameras, pixels, declared=None, **options):
    """The worst camera's mean position error in millimetres and its largest orientation error in degrees."""
    topics = {f"/{name}/tags": tag_scene.detections(name, FRAMES, pixels, **options) for name in cameras}
    topics |= {f"/{name}/camera_info": [bags.camera_info(tag_scene.LENSES[name])] for name in cameras}
    network = read_network(tag_scene.write_network(folder / "network.yaml", cameras, declared or pixels))
    estimates = run_network(read_bag(bags.write_bag(folder / "bag", topics), network)).estimates
    millimetres, degrees = [], []
    for name in cameras:
        table = estimates[name]
        assert len(table.stamps_ns) >= FRAMES - SETTLED / 2
        rows = list(zip(table.stamps_ns.tolist(), table.positions, table.orientations_xyzw, strict=True))
        offsets, angles = zip(*(tag_scene.errors(*row) for row in rows[SETTLED:FRAMES]), strict=True)
        millimetres.append(1e3 * np.linalg.norm(np.mean(offsets, axis=0)))
        degrees.append(max(angles))
    print(f"{cameras} {pixels}: {max(millimetres):.2f} mm, {max(degrees):.2f} degrees")
    return max(millimetres), max(degrees)


@pytest.mark.parametrize(
    ("cameras", "pixels"),
    [
        (["plain"], "raw"),
        (["barrel"], "rectified"),
        (["fisheye"], "rectified"),
        (["plain", "barrel", "fisheye"], "rectified"),
        (["plain", "barrel", "fisheye"], "raw"),
    ],
)
def test_a_rendered_tag_is_tracked(tmp_path, cameras, pixels):
    millimetres, degrees = track(tmp_path, cameras, pixels)
    assert millimetres < 0.8
    assert degrees < 0.5


def test_the_half_pixel_would_show(tmp_path):
    assert track(tmp_path, ["plain"], "raw", change=lambda corners: corners + 0.5)[0] > 1.6


def test_another_corner_order_would_show(tmp_path):
    assert track(tmp_path, ["plain"], "raw", change=lambda corners: np.roll(corners, 1, axis=0))[1] > 80


def test_rectified_pixels_taken_for_raw_would_show(tmp_path):
    assert track(tmp_path, ["barrel"], "rectified", declared="raw")[0] > 50
