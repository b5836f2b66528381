"""Tracking through an IMU that is turned, displaced, in other units and on another clock."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.tables import PoseTable
from quat_ici_ros.simulation.faults import with_camera, with_fusion, with_silent_imu
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.links import Links
from quat_ici_ros.simulation.runner import run_network
from quat_ici_ros.simulation.scene import simulate
from support.estimation import START_NS, TARGETS, at, flight, judged
from support.mounts import POSITION, as_reported, mounted


def described_otherwise(recording, truth, gravity_removed):
    """The same flight, with the target's origin moved off the IMU, raw samples, and one camera at half size."""
    target, imu, attitudes = recording.network.target, recording.imu, Rotation.from_quat(truth.orientations_xyzw)
    keypoints = {key: tuple(np.add(point, POSITION)) for key, point in target.keypoints.items()}
    target = mounted(replace(target, keypoints=keypoints), gravity_removed=gravity_removed)
    imu = replace(imu, specific_forces=imu.specific_forces - gravity_removed * attitudes.inv().apply([0, 0, 9.81]))
    half = replace(recording.detections["cam0"], pixels=(recording.detections["cam0"].pixels + 0.5) / 2 - 0.5)
    network, detections = replace(recording.network, target=target), {**recording.detections, "cam0": half}
    recording = replace(recording, network=network, imu=as_reported(imu), detections=detections)
    positions = truth.positions - attitudes.apply(POSITION)
    truth = PoseTable(truth.stamps_ns, positions, truth.orientations_xyzw, None, np.gradient(positions, 0.005, axis=0))
    return with_camera(recording, "cam0", image_scale=0.5, pixel_sigma=0.5), truth


def velocity_errors(recording, truth):
    """The run, then each estimate's error of velocity and its normalised square, after the first two seconds."""
    kept = []
    run = run_network(recording, Links(0.5), on_epoch=lambda _, estimate: kept.append(estimate))
    kept = [estimate for estimate in kept if at(2) <= estimate.stamp_ns < truth.stamps_ns[-1]]
    errors = np.array([each.velocity - truth.velocities[truth.stamps_ns.searchsorted(each.stamp_ns)] for each in kept])
    nees = [
        error @ np.linalg.solve(each.covariance[6:9, 6:9], error) / 3 for each, error in zip(kept, errors, strict=True)
    ]
    return run, np.linalg.norm(errors, axis=1), np.array(nees)


def test_the_estimate_is_the_plain_one_moved_to_the_targets_origin():
    recording, truth = flight(seconds=5, cameras=4)
    plain = run_network(recording, Links(0.5)).estimates["cam1"]
    table = run_network(described_otherwise(recording, truth, False)[0], Links(0.5)).estimates["cam1"]
    np.testing.assert_array_equal(table.stamps_ns, plain.stamps_ns)
    expected = plain.positions - Rotation.from_quat(plain.orientations_xyzw).apply(POSITION)
    np.testing.assert_allclose(table.positions, expected, atol=1e-6)
    np.testing.assert_allclose(table.orientations_xyzw, plain.orientations_xyzw, atol=1e-6)


@pytest.mark.parametrize("gravity_removed", [False, True])
def test_pose_and_velocity_are_accurate_and_honest(gravity_removed):
    recording, truth = described_otherwise(*flight(seconds=5, cameras=4), gravity_removed)
    run, errors, nees = velocity_errors(recording, truth)
    coverage, result = judged(run, truth, 2, 5)
    assert coverage == 1
    assert result.rmse_m < 0.008
    assert result.nees_position < 2
    assert np.median(errors) < 0.03  # the lever alone swings at twice that
    assert 0.2 < nees.mean() < 2


def test_a_silent_imu_leaves_the_levers_swing_uncertain():
    recording, truth = described_otherwise(*flight(seconds=5, cameras=4), False)
    assert velocity_errors(with_silent_imu(recording, 2, 5), truth)[2].mean() < 2


def test_with_gravity_removed_the_specific_force_is_not_taken_for_the_vertical():
    target = TARGETS["imu, one point"]
    target = replace(target, imu=replace(target.imu, gravity_removed=True))
    recording, truth = simulate(ring(4, target=target), 8, 2, START_NS, imu_mount_xyzw=(0.0, 0.6, 0.0, 0.8))
    coverage, result = judged(run_network(with_fusion(recording, rule="central")), truth, 1, 8)
    assert coverage == 1
    assert result.nees_position < 3
    assert result.nees_orientation < 5
