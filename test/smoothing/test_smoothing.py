"""Short simulated flights, against their truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from quat_ici_ros.batch.sightings import read_sightings
from quat_ici_ros.core import rotations
from quat_ici_ros.core.findings import Finding
from quat_ici_ros.core.network import PoseSource
from quat_ici_ros.core.tables import DetectionTable
from quat_ici_ros.evaluation.errors import interpolate, nees, pose_errors, score
from quat_ici_ros.simulation.layouts import DRONE, ring
from quat_ici_ros.simulation.runner import run_network
from quat_ici_ros.simulation.scene import simulate
from quat_ici_ros.smoothing import procedure, smooth
from quat_ici_ros.smoothing.outcome import findings_of
from quat_ici_ros.smoothing.persistence import persistence_of
from support.calibration import START_NS, seconds_of, with_cameras, with_pixels

BODY = replace(DRONE, motion="constant_velocity", imu=None)
POINT = replace(BODY, keypoints={0: (0.0, 0.0, 0.0)})


@cache
def flight(seconds=6):
    return fly(ring(4, target=BODY), seconds)


def fly(network, seconds):
    return simulate(network, seconds, 1, START_NS, false_rate=0.05, camera_rates_hz=(15.0, 20.0, 12.0))


@pytest.fixture
def undiagnosed(monkeypatch):
    """The diagnosis has tests of its own, and takes as long as the rest."""
    monkeypatch.setattr(procedure, "diagnose_recording", lambda recording: [])


def assert_honest(poses, truth, metres, oriented=True):
    found = score(poses, truth, oriented)
    assert found.rmse_m < metres
    assert 0.25 < found.nees_position < 2
    assert not oriented or 0.25 < found.nees_orientation < 2.5


def test_it_beats_the_filter_in_the_targets_frame_wherever_the_imu_is():
    turned = tuple(rotations.exp(np.array([0.3, -1.0, 2.0])).tolist())
    imu = replace(DRONE.imu, position=(0.2, -0.1, 0.15), orientation_xyzw=turned, time_offset=0.2)
    network = ring(4, target=replace(DRONE, imu=imu))
    recording, truth = fly(replace(network, fusion=replace(network.fusion, rule="central")), 5)
    result = smooth(recording)
    assert result.findings == []
    assert result.windows[0].imu_used
    assert_honest(result.poses, truth, 0.7 * score(run_network(recording).estimates["central"], truth, True, 1).rmse_m)
    rows = np.searchsorted(truth.stamps_ns, result.poses.stamps_ns[5:-5])
    assert result.poses.velocities[5:-5] == pytest.approx(truth.velocities[rows], abs=0.04)
    assert not (result.poses.stamps_ns % network.fusion.period_ns).any()


def test_a_long_gap_is_left_empty(undiagnosed):
    recording, truth = fly(ring(4, target=POINT), 8)
    tables = {}
    for name, table in recording.detections.items():
        rows = np.abs(seconds_of(table) - 4) > 1
        tables[name] = DetectionTable(table.stamps_ns[rows], table.keypoints[rows], table.pixels[rows])
    poses = smooth(replace(recording, detections=tables)).poses
    assert np.abs(seconds_of(poses) - 4).min() > 0.9
    assert len(poses.stamps_ns) > 115
    assert_honest(poses, truth, 0.01, oriented=False)


def test_a_bare_point_does_not_shrink_the_world_to_smooth_its_path(undiagnosed):
    recording, truth = fly(ring(3, target=POINT, position_sigma=1.0, pixel_sigma=3.0), 8)
    assert score(smooth(recording).poses, truth, False).rmse_m < 0.1


@pytest.mark.parametrize(("noise_px", "blamed"), [(0.0, []), (40.0, [("pixel_noise", "cam1")])])
def test_keypoints_that_are_taken_for_one_point_do_not_pass_for_a_bad_lens(undiagnosed, noise_px, blamed):
    recording, _ = fly(ring(4, target=replace(BODY, keypoints={0: (0.0, 0.0, -0.05), 1: (0.0, 0.0, 0.05)})), 4)
    rng = np.random.default_rng(0)
    recording = with_pixels(recording, "cam1", lambda _, pixels: pixels + rng.normal(0, noise_px, pixels.shape))
    result = smooth(recording)
    assert [each.key for each in findings_of(recording.network, result.windows, [], True)] == blamed


def test_a_point_far_from_the_targets_origin_is_smoothed_as_one_at_it(undiagnosed):
    recording, truth = fly(ring(4, target=POINT), 4)
    far = replace(recording.network, target=replace(POINT, keypoints={0: (3.0, 0.0, 4.0)}))
    result = smooth(replace(recording, network=far))
    assert result.findings == []
    assert result.poses.positions == pytest.approx(smooth(recording).poses.positions, abs=1e-3)
    assert score(result.poses, truth, False).rmse_m < 0.01


def test_windows_join_without_a_hole_or_a_step(undiagnosed, monkeypatch):
    recording, truth = fly(ring(4, target=POINT), 14)
    whole = smooth(recording).poses
    monkeypatch.setattr(procedure, "WINDOW_S", 5.0)
    joined = smooth(recording)
    assert len(joined.windows) == 3
    assert joined.poses.stamps_ns.tolist() == whole.stamps_ns.tolist()
    assert np.abs(joined.poses.positions - whole.positions).max() < 0.005
    assert_honest(joined.poses, truth, 0.01, oriented=False)


def test_a_camera_that_is_off_is_corrected_and_named(undiagnosed):
    recording, truth = flight()
    given = np.array(recording.network.cameras["cam1"].orientation_xyzw)
    turned = tuple(rotations.multiply(rotations.exp(np.radians([0, 0, 1.5])), given).tolist())
    result = smooth(with_cameras(recording, ["cam1"], orientation_xyzw=turned, time_offset=0.02))
    _, radians, seconds = result.windows[0].cameras["cam1"].correction
    assert (np.degrees(radians), seconds) == (pytest.approx(1.5, abs=0.1), pytest.approx(-0.02, abs=0.004))
    assert {finding.name for finding in result.findings} == {"cam1"}
    assert score(result.poses, truth, True).rmse_m < 0.005


def test_a_survey_with_no_sigma_is_trusted_as_far_as_the_flight_bears_it_out(undiagnosed):
    """Each survey is one draw of the frame's error, so the NEES is that of several."""
    (recording, truth), rng, found = flight(), np.random.default_rng(0), []
    for _ in range(4):
        given = recording
        for name, camera in recording.network.cameras.items():
            position = tuple((camera.position + rng.normal(0, 0.02, 3)).tolist())
            given = with_cameras(given, [name], position=position, surveyed=True)
        result = smooth(given)
        assert all(camera.scatter_px < 1.1 for camera in result.windows[0].cameras.values())
        found.append(score(result.poses, truth, False).nees_position)
    assert 0.25 < np.mean(found) < 2


def test_a_knock_is_found_and_the_camera_stays_in_use(monkeypatch):
    as_if_all_along = Finding("camera", "cam2", "camera_pose", "It is turned.", "Set its pose.")
    monkeypatch.setattr(procedure, "diagnose_recording", lambda recording: [as_if_all_along])
    recording, truth = flight()
    result = smooth(with_pixels(recording, "cam2", lambda times, pixels: pixels + 20.0 * (times[:, None] > 3)))
    camera = result.windows[0].cameras["cam2"]
    assert [(stamp - START_NS) * 1e-9 for stamp in camera.knocks_ns] == pytest.approx([3], abs=0.15)
    assert camera.scatter_px < 1.3
    assert ("camera_moved", "cam2") in [finding.key for finding in result.findings]
    assert as_if_all_along not in result.findings
    assert score(result.poses, truth, True).rmse_m < 0.005


def test_cameras_may_ride_on_robots(undiagnosed):
    network = ring(3, target=BODY)
    forward = {"position": (0.1, 0.0, 0.3), "orientation_xyzw": (-0.5, 0.5, -0.5, 0.5)}
    riding = {
        name: replace(network.cameras[name], robot=PoseSource(f"/{name}"), **forward) for name in ("cam1", "cam2")
    }
    recording, truth = fly(replace(network, cameras={**network.cameras, **riding}), 5)
    result = smooth(recording)
    assert result.findings == []
    assert all(len(result.windows[0].cameras[name].errors) > 100 for name in riding)
    assert_honest(result.poses, truth, 0.01, oriented=False)  # a robot's error turns no keypoint against another


def test_an_imu_that_contradicts_the_pixels_is_left_out_and_named(undiagnosed):
    recording, truth = fly(ring(4), 2.5)
    result = smooth(replace(recording, imu=replace(recording.imu, angular_rates=-recording.imu.angular_rates)))
    assert not result.windows[0].imu_used
    assert result.findings[0].part == "imu"
    _, positions, _ = interpolate(truth, result.poses.stamps_ns[2:-2])
    assert np.abs(result.poses.positions[2:-2] - positions).max() < 0.015


def test_the_covariance_widens_while_the_pixels_blur(undiagnosed):
    (recording, truth), rng = flight(), np.random.default_rng(0)
    for name in recording.detections:
        recording = with_pixels(
            recording, name, lambda t, pixels: pixels + (np.abs(t[:, None] - 3) < 1) * rng.normal(0, 3.5, pixels.shape)
        )
    errors = pose_errors(smooth(recording).poses, truth)
    squares, blurred = nees(errors.position, errors.covariances[:, :3, :3]), np.abs(seconds_of(errors) - 3) < 1
    assert 0.25 < squares[blurred].mean() < 2
    assert 0.25 < squares[~blurred].mean() < 2


def test_what_the_files_cameras_share_is_in_the_covariance(undiagnosed):
    """A bare point cannot show that the file's world is too large, here by about as much as its cameras are off."""
    (recording, truth), rng = fly(ring(8, target=POINT), 8), np.random.default_rng(0)
    for name, camera in recording.network.cameras.items():
        position = 1.008 * np.array(camera.position) + rng.normal(0, 0.03, 3)
        recording = with_cameras(recording, [name], position=tuple(position.tolist()))
    assert_honest(smooth(recording).poses, truth, 0.05, oriented=False)


def test_errors_that_last_do_not_average_out(undiagnosed):
    """The covariance allows for cameras that drift together. These drift apart, so it may be wide."""
    (recording, truth), rng = fly(ring(4, target=POINT), 30), np.random.default_rng(0)
    for name in recording.detections:
        drift = CubicSpline(np.arange(-4, 36, 4), rng.normal(0, 2.0, (10, 2)))
        recording = with_pixels(recording, name, lambda t, pixels, drift=drift: pixels + drift(t))
    found = score(smooth(recording).poses, truth, False)
    assert found.rmse_m < 0.03
    assert found.nees_position < 1


@pytest.mark.parametrize("wander", [0.0, 2.0])
def test_errors_that_last_are_told_from_noise(wander):
    sightings = read_sightings(fly(ring(4, target=POINT), 60)[0], ["cam0", "cam1"], START_NS)
    rng, count = np.random.default_rng(0), len(sightings)
    drift = CubicSpline(np.arange(-10, 80, 10), rng.normal(size=(9, 2)))(sightings.times)
    drift *= 0.3 * wander / np.sqrt(np.mean(drift**2)) * (sightings.cameras == 0)[:, None]
    found = persistence_of(sightings, rng.normal(size=(count, 2)) + drift, np.zeros((count, 3, 3)), 2.0)
    assert found.lasting == pytest.approx([0.3 * wander, 0], abs=0.12)
    assert found.slowness == pytest.approx([np.hypot(1, 0.3 * wander * np.sqrt(30)), 1], rel=0.2)
