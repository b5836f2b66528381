"""Files of version 1 must open, with these very values, in every later release."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest

from quat_ici_ros.core.lens import Lens
from quat_ici_ros.core.network import DetectionSource, Fusion, ImuNoise, PoseSource
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.files.output import read_estimates, write_estimates
from quat_ici_ros.files.recording import read_ground_truth, read_recording
from support.sample_files import VERSION_1


def test_network():
    network = read_network(VERSION_1 / "network.yaml")
    target, (west, east, rover, spare) = network.target, network.cameras.values()
    assert (network.world_frame, network.fusion) == ("lab", Fusion(25, "ci", 0.5, 2, 5, False))
    assert (target.name, target.motion, target.imu_topic, target.gravity) == (
        "quad",
        "imu",
        "/flight_controller/imu",
        9.8,
    )
    assert (target.acceleration_noise_density, target.angular_acceleration_noise_density) == (1.5, 3)
    assert target.imu == ImuNoise(0.001, 0.02, 0.0001, 0.01, 0.02, 0.2, 0.5)
    assert [tag.keypoints for tag in target.tags.values()] == [(1012, 1013, 1014, 1015), (10, 11, 12, 13)]
    flat = [(-0.1, -0.1, 0.05), (0.1, -0.1, 0.05), (0.1, 0.1, 0.05), (-0.1, 0.1, 0.05)]
    upright = [(-0.05, 0, -0.05), (0.05, 0, -0.05), (0.05, 0, 0.05), (-0.05, 0, 0.05)]
    np.testing.assert_allclose(list(target.keypoints.values()), [(0.1, 0, 0.02), *upright, *flat], atol=1e-15)

    assert west.lens == Lens("plumb_bob", 640, 480, 500, 501, 320.5, 240.5, (-0.2, 0.05, 0.001, -0.002))
    assert (west.position, west.orientation_xyzw) == ((-3, 0, 2), (-0.5, 0.5, -0.5, 0.5))
    assert (west.surveyed, west.range, west.pixel_sigma) == (True, 8, 1.5)
    assert west.detections == DetectionSource("apriltag", "west/tags", rectified=True)
    assert east.lens.model == "equidistant"
    assert east.orientation_xyzw == pytest.approx((-0.5, -0.5, 0.5, 0.5))
    assert (east.time_offset, east.position_sigma, east.orientation_sigma_deg) == (-0.004, 0.01, 0.1)
    assert (east.time_offset_sigma, east.detections) == (0.001, DetectionSource("detection2d", None, False, 0, "drone"))
    assert (rover.robot, rover.pixel_sigma) == (PoseSource("rover/pose", "pose_with_covariance"), 1)
    assert (spare.lens, spare.camera_info_topic) == (None, "spare/camera_info")
    heard = [camera.neighbours for camera in (west, east, rover, spare)]
    assert heard == [("rover", "spare"), ("rover", "spare"), ("west",), ("west", "east", "rover")]


def test_recording():
    recording, truth = read_recording(VERSION_1), read_ground_truth(VERSION_1)
    west, rover = recording.detections["west"], recording.robot_poses["rover"]
    assert list(recording.detections) == ["west", "east", "rover"]
    assert west.stamps_ns.tolist() == [1700000000010000123, 1700000000010000123, 1700000000050000123]
    assert (west.keypoints.tolist(), west.pixels[1].tolist()) == ([1012, 1013, 1012], [331.75, 251.5])
    assert recording.imu.stamps_ns[1] == 1700000000025000001
    assert recording.imu.angular_rates[0].tolist() == [0.01, -0.02, 0.0001]
    assert recording.imu.specific_forces[2].tolist() == [0.3, 0.05, 9.83]
    assert (rover.positions[1].tolist(), rover.covariances[0, 5].tolist()) == ([-1.98, 1, 0], [0.001, 0, 0, 0, 0, 0.03])
    assert truth.stamps_ns.tolist() == [1700000000000000007, 1700000000040000007]
    assert (truth.positions[0].tolist(), truth.orientations_xyzw[0].tolist()) == ([0.5, 0.25, 1.5], [0, 0, 0.6, 0.8])


def test_output_is_read_and_written_back_byte_for_byte(tmp_path):
    estimates = read_estimates(VERSION_1 / "result")
    west = estimates["west"]
    assert (west.stamps_ns[0], west.positions[0, 0], west.velocities[0, 1]) == (
        1700000000040000000,
        0.510000001,
        -0.125,
    )
    assert west.covariances[0, 0].tolist() == [1e-6, 0, 0, 0, 0, -1e-7]
    write_estimates(tmp_path, estimates)
    for name in ("west.csv", "west.tum"):
        assert (tmp_path / name).read_bytes() == (VERSION_1 / "result" / name).read_bytes()


def test_a_recording_that_the_release_wrote():
    """`recording` is the one above, as the release's `write_recording` stored it."""
    folder = Path(__file__).with_name("recording")
    for read in (read_recording, read_ground_truth):
        assert_alike(read(folder), read(VERSION_1))


def assert_alike(stored, original):
    if is_dataclass(original):
        stored, original = (
            {item.name: getattr(each, item.name) for item in fields(each)} for each in (stored, original)
        )
    if isinstance(original, Mapping):
        assert set(stored) == set(original)
        for key in original:
            assert_alike(stored[key], original[key])
    elif np.asarray(original).dtype.kind == "f":
        np.testing.assert_allclose(stored, original, rtol=0, atol=1e-9)
    else:
        np.testing.assert_array_equal(stored, original)
