"""Whether the covariances tell the truth, over seeded runs of the study's scene."""

from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.core.network import Fusion, ImuNoise
from quat_ici_ros.estimator.estimator import Estimator
from quat_ici_ros.evaluation.study.plan import Plan, scene_of, standard_scene
from quat_ici_ros.evaluation.study.trial import bound, fly, track
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.simulation.layouts import DRONE, ring
from quat_ici_ros.simulation.links import Links
from quat_ici_ros.simulation.runner import run_network

HONEST = (0.85, 1.15)
LINK_RATE = 0.3


def as_if_independent(means, covariances):
    informations = np.linalg.inv(covariances)
    covariance = np.linalg.inv(informations.sum(axis=0))
    return covariance @ np.einsum("mij,mj->i", informations, means), covariance


def flights_of(network, paths, runs, duration_s):
    plan = Plan(network, paths, duration_s=duration_s)
    return [fly(plan, path, run) for path in paths for run in range(runs)]


def trials(flights, rule, link_rate=LINK_RATE, **options):
    return [track(flight, rule, Links(link_rate, flight.seed), **options) for flight in flights]


def mean(trials, figure):
    return np.mean([getattr(trial, figure) for trial in trials])


@pytest.fixture(scope="module")
def flights():
    return flights_of(*standard_scene(), runs=8, duration_s=6.0)


@pytest.fixture(scope="module")
def ici(flights):
    return trials(flights, "ici")


def test_ici_is_honest(ici):
    assert HONEST[0] < mean(ici, "nees") < HONEST[1]


def test_fusing_as_if_independent_is_not(flights):
    network = flights[0].recording.network
    naive = trials(flights[::4], "ici", make_estimator=lambda name: Estimator(network, name, rule=as_if_independent))
    assert mean(naive, "nees") > 3 * HONEST[1]


def test_ici_is_near_the_causal_bound(flights, ici):
    bounds = [bound(flight, Links(LINK_RATE, flight.seed)) for flight in flights]
    assert np.sqrt(mean(ici, "position_squares") / mean(bounds, "position_squares")) == pytest.approx(1.02, abs=0.07)


def test_a_barely_observable_heading_stays_honest_for_a_whole_flight():
    """On a circle the acceleration hardly changes, and a wrong reset Jacobian invents knowledge of the heading."""
    network, paths = standard_scene()
    flights = flights_of(network, {"a": paths["a"]}, runs=12, duration_s=40.0)
    assert HONEST[0] < mean(trials(flights, "central"), "nees") < HONEST[1]


def test_ci_is_more_cautious_than_ici(flights, ici):
    assert mean(trials(flights[::4], "ci"), "nees") < 0.97 * mean(ici[::4], "nees")


def test_ici_is_honest_with_biases_and_four_keypoints():
    network, paths = scene_of(ring(4, fusion=Fusion(rate_hz=10)))
    assert HONEST[0] < mean(trials(flights_of(network, paths, 8, 4.0), "ici"), "nees") < HONEST[1]


@pytest.mark.parametrize(
    "network",
    [
        ring(3),
        ring(3, target=replace(DRONE, imu=ImuNoise(0.001, 0.02))),
        ring(3, target=replace(DRONE, motion="constant_velocity", imu=None)),
        ring(3, target=replace(DRONE, motion="constant_velocity", imu=None, keypoints={0: (0.1, 0, 0)})),
        read_network(config_dir() / "moving_cameras.yaml"),
    ],
    ids=["biased", "unbiased", "oriented", "point", "robots"],
)
def test_the_central_filters_covariance_is_the_bound_at_link_rate_one(network):
    flight = fly(Plan(*scene_of(network), duration_s=3.0), "a", 0)
    estimates = []
    recording = flight.recording
    network = replace(recording.network, fusion=replace(recording.network.fusion, rule="central", gate_sigmas=100))
    run_network(replace(recording, network=network), start=(0, flight.start), on_epoch=lambda _, e: estimates.append(e))
    claimed = np.array([np.diag(estimate.pose_covariance) for estimate in estimates])[20:60]
    expected = bound(flight, Links(1.0, 0))
    np.testing.assert_allclose(claimed[:, :3].sum(axis=1), expected.position_squares[20:, 0], rtol=0.05)
    if len(network.target.keypoints) > 1:
        np.testing.assert_allclose(claimed[:, 3:].sum(axis=1), expected.orientation_squares[20:, 0], rtol=0.05)
