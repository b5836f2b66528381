"""The vehicle's own estimator, in a network that runs in one process."""

import math
from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros import InputError, Links, Swarm, TrackState, VehicleEstimator, run_network, run_swarm, simulate
from quat_ici_ros.core import rotations
from quat_ici_ros.core.network import BaseLink
from quat_ici_ros.evaluation.errors import score
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.files.network.writer import write_network
from quat_ici_ros.simulation.layouts import DRONE, ring
from quat_ici_ros.vehicle.base_link import poses_at_base_link
from quat_ici_ros.vehicle.estimator import vehicle_names
from support.swarms import encounter, labelled_flight

SECOND = 10**9
APART = BaseLink((0.3, -0.2, 0.1), tuple(rotations.exp(np.array([0.4, -1.0, 2.0])).tolist()))
NO_IMU = replace(DRONE, motion="constant_velocity", imu=None)
TARGETS = {
    "imu": DRONE,
    "imu off the origin": replace(DRONE, imu=replace(DRONE.imu, position=(0.1, 0.0, -0.1))),
    "no biases": replace(DRONE, imu=replace(DRONE.imu, gyroscope_random_walk=0.0, accelerometer_random_walk=0.0)),
    "no imu": NO_IMU,
}


@pytest.mark.parametrize("kind", TARGETS)
def test_its_pose_and_velocity_are_those_of_base_link(kind):
    recording, truth = simulate(ring(3, target=replace(TARGETS[kind], base_link=APART)), 4, 1)
    table, status = run_network(recording, Links(0.5, 1), onboard=True).onboard
    truth = poses_at_base_link(truth, APART)
    result = score(table, truth, True, 1)
    assert result.rmse_m < 0.03
    assert result.rmse_deg < 2
    assert 0.1 < result.nees_position < 2
    seconds = truth.stamps_ns / 1e9
    velocities = [np.interp(table.stamps_ns / 1e9, seconds, np.gradient(axis, seconds)) for axis in truth.positions.T]
    errors = np.linalg.norm(table.velocities - np.transpose(velocities), axis=1)
    assert np.median(errors) < (0.2 if kind == "no imu" else 0.03)
    assert (status.state, status.findings) == (TrackState.TRACKING, ())


def test_a_lever_that_may_point_anywhere_is_in_the_covariance():
    point = replace(NO_IMU, keypoints={0: (0.0, 0.0, 0.0)}, base_link=APART)
    recording, truth = simulate(ring(3, target=point), 2, 1)
    table, _ = run_network(recording, onboard=True).onboard
    assert score(table, poses_at_base_link(truth, APART), False, 0).nees_position == pytest.approx(1, abs=0.1)


def test_the_cameras_do_not_notice_it():
    recording, _ = simulate(ring(3), 2, 1)
    without, with_it = (run_network(recording, Links(0.5), onboard=onboard) for onboard in (False, True))
    assert without.onboard is None
    assert without.statuses == with_it.statuses
    assert all(np.array_equal(t.positions, with_it.estimates[name].positions) for name, t in without.estimates.items())


def listening(change):
    """The stamps of its poses, while it hears `change(prior)` for each prior of three cameras."""
    recording, _ = simulate(ring(3), 4, 1)
    priors, vehicle, imu = [], VehicleEstimator(recording.network), recording.imu
    run_network(recording, on_prior=priors.append)
    stamps, period_ns = [], recording.network.fusion.period_ns
    for start_ns in sorted({prior.stamp_ns for prior in priors}):
        for row in np.flatnonzero((imu.stamps_ns > start_ns) & (imu.stamps_ns <= start_ns + period_ns)):
            vehicle.add_imu(imu.stamps_ns[row], imu.angular_rates[row], imu.specific_forces[row])
        for prior in filter(None, (change(prior) for prior in priors if prior.stamp_ns == start_ns)):
            vehicle.add_prior(prior)
        stamps += [estimate.stamp_ns / 1e9 for estimate in vehicle.close(start_ns + period_ns)]
    return stamps, vehicle


def test_it_carries_on_with_any_one_camera():
    stamps, vehicle = listening(lambda prior: prior if prior.camera == "cam1" or prior.stamp_ns < SECOND else None)
    assert stamps[0] < 0.3
    assert np.diff(stamps).max() < 0.051
    assert vehicle.state is TrackState.TRACKING


@pytest.mark.parametrize(
    ("change", "last_s"), [(lambda prior: None, 2.5), (lambda prior: prior._replace(belief=None), 2.0)]
)
def test_it_is_silent_once_no_camera_vouches_even_if_their_rays_still_come(change, last_s):
    stamps, vehicle = listening(lambda prior: prior if prior.stamp_ns < 2 * SECOND else change(prior))
    assert stamps[-1] == pytest.approx(last_s)
    assert vehicle.predict() is None
    assert vehicle.state is TrackState.LOST
    assert "no_camera_tracks" in [finding.code for finding in vehicle.status().findings]


@pytest.mark.parametrize("flight", [labelled_flight, lambda: encounter("bodies", seconds=2)])
def test_each_of_several_targets_gets_its_own(flight):
    recording, truths = flight()
    for name, run in run_swarm(recording, Links(0.8), onboard=True).runs.items():
        table, status = run.onboard
        assert len(table.stamps_ns) > 20
        assert score(table, truths[name], True, 0).median_m < 0.02
        assert status.rejections == {}


def test_what_cannot_have_one_is_refused():
    network = ring(2)
    recording, _ = simulate(replace(network, fusion=replace(network.fusion, rule="central")), 0.2, 1)
    with pytest.raises(InputError, match="sends no priors"):
        run_network(recording, onboard=True)
    with pytest.raises(InputError, match="Rename that camera"):
        VehicleEstimator(replace(network, cameras={"Onboard": network.cameras["cam0"]}))
    with pytest.raises(InputError, match="look-alike"):
        vehicle_names(Swarm.among(network, [replace(NO_IMU, count=2)]))
    with pytest.raises(InputError, match="one of drone"):
        vehicle_names(Swarm.of(network), "dorne")


def test_a_camera_called_onboard_still_tracks_without_it():
    network = ring(1)
    network = replace(network, cameras={"onboard": replace(network.cameras["cam0"], name="onboard")})
    run = run_network(simulate(network, 1, 1)[0])
    assert len(run.estimates["onboard"].stamps_ns) > 10


def test_base_link_is_read_and_written(tmp_path):
    write_network(tmp_path, ring(1))
    path = tmp_path / "network.yaml"
    line = "target:\n  base_link: {position: [0.1, 0, -0.05], orientation_rpy_deg: [0, 0, 90]}\n"
    path.write_text(path.read_text().replace("target:\n", line))
    network = read_network(path)
    assert network.target.base_link.position == (0.1, 0, -0.05)
    assert network.target.base_link.orientation_xyzw == pytest.approx((0, 0, math.sqrt(0.5), math.sqrt(0.5)))
    assert network.fingerprint == ring(1).fingerprint
    write_network(tmp_path, network)
    assert read_network(path) == network
