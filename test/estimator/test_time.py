"""Epochs, late input and jumps of the clock."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from quat_ici_ros import Estimator, Links, Rejection, TrackState, read_network, run_network, simulate
from quat_ici_ros.evaluation.errors import interpolate
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.simulation.faults import blinded, with_camera, with_silent_imu
from support.estimation import PERIOD_NS, at, drive, events_of, flight, judged


@cache
def traffic(target):
    """Everything that reaches cam0 in a short flight, priors included."""
    recording, priors = flight(target, seconds=3)[0], []
    run_network(recording, Links(0.7), on_prior=priors.append)
    heard = [(prior.stamp_ns + PERIOD_NS, "add_prior", (prior,)) for prior in priors if prior.camera != "cam0"]
    return recording.network, sorted(events_of(recording, "cam0") + heard, key=lambda event: event[0])


def rays_met(estimator):
    return {name: source.rays_used + source.rays_gated for name, source in estimator.status().sources.items()}


def rays_in(events):
    counts = dict.fromkeys((f"cam{index}" for index in range(6)), 0)
    for _, method, arguments in events:
        if method == "add_detections":
            counts["cam0"] += len(arguments[1])
        elif method == "add_prior":
            counts[arguments[0].camera] += sum(len(view.rays) for view in arguments[0].views)
    return counts


@pytest.mark.parametrize("target", ["imu", "imu, one point", "no imu"])
@pytest.mark.parametrize("seed", range(5))
def test_no_order_doubling_or_loss_changes_the_outcome_or_counts_a_ray_twice(target, seed):
    random, (network, events) = np.random.default_rng(seed), traffic(target)
    kept = [event for event in events if random.random() > 0.1 * seed and at(0) < event[0] <= at(2.8)]
    copies = [event for event in kept for _ in range(random.integers(1, 4))]
    delayed = [(min(stamp + random.integers(0, 0.7e9), at(2.8)), *rest) for stamp, *rest in copies]
    jumbled = sorted(delayed, key=lambda event: event[0])
    orderly, disorderly = Estimator(network, "cam0"), Estimator(network, "cam0")
    drive(orderly, kept, 0, 2.8)
    estimates, _ = drive(disorderly, jumbled, 0, 2.8)

    assert len(estimates) > 20
    assert all(np.linalg.eigvalsh(estimate.covariance)[0] > 0 for estimate in estimates)
    assert disorderly.status().rejections == {"duplicate": len(copies) - len(kept)}
    assert 0 < disorderly.status().rewinds <= 56
    assert_array_equal(disorderly.belief.mean, orderly.belief.mean)
    assert_array_equal(disorderly.belief.covariance, orderly.belief.covariance)
    met, given = rays_met(disorderly), rays_in(kept)
    assert all(met[name] <= given[name] for name in given)
    assert sum(met.values()) > 0.5 * sum(given.values())


def test_a_prior_holds_no_detection_of_its_own_epoch():
    network, events = traffic("imu")
    without = [event for event in events if event[1] == "add_imu" or event[0] <= at(1)]
    full, starved = (drive(Estimator(network, "cam0"), given, 0, 1.1)[1] for given in (events, without))
    assert full[-2].stamp_ns == at(1)
    assert full[-2].views
    assert not starved[-2].views
    assert_array_equal(full[-2].belief.covariance, starved[-2].belief.covariance)
    assert np.trace(full[-1].belief.covariance) < np.trace(starved[-1].belief.covariance)


def test_each_image_is_sent_once_even_if_it_comes_late():
    network, events = traffic("imu")
    late = [(stamp + 120_000_000 * (method == "add_detections"), method, rest) for stamp, method, rest in events]
    priors = drive(Estimator(network, "cam0"), sorted(late, key=lambda event: event[0]), 0, 3.2)[1]
    images = [stamp for stamp, method, _ in events if method == "add_detections"]
    assert [view.stamp_ns for prior in priors for view in prior.views] == images


def test_later_data_never_revises_a_row():
    recording, _ = flight()
    whole = run_network(recording, Links(0.5, 0, 0.15)).estimates["cam2"]
    part = run_network(with_silent_imu(blinded(recording, 3, 99), 3, 99), Links(0.5, 0, 0.15)).estimates["cam2"]
    rows = np.sum(part.stamps_ns <= at(3))
    assert rows > 40
    assert_array_equal(part.positions[:rows], whole.positions[:rows])
    assert not np.any(whole.stamps_ns % PERIOD_NS)


def test_delayed_links_still_help():
    recording, truth = flight()
    delayed, alone = (judged(run_network(recording, links), truth, 2, 8) for links in (Links(0.5, 0, 0.15), Links(0)))
    assert delayed[0] == 1
    assert delayed[1].rmse_m < min(0.008, alone[1].rmse_m / 2)
    assert 0.5 < delayed[1].nees_position < 1.5


def test_the_prediction_reaches_the_newest_sample_and_changes_nothing():
    network, events = traffic("imu")
    estimator = Estimator(network, "cam0")
    drive(estimator, events, 0, 2)
    closed = estimator.belief
    newest = [event for event in events if at(2) < event[0] < at(2.04) and event[1] == "add_imu"]
    for _, _, sample in newest:
        estimator.add_imu(*sample)
    estimator.add_imu(at(2.9), (0, 0, 0), (0, 0, 9.8))
    estimate = estimator.predict()
    assert estimate.stamp_ns == newest[-1][0]
    assert_allclose(estimate.position, interpolate(flight(seconds=3)[1], np.array([newest[-1][0]]))[1][0], atol=0.01)
    assert estimator.belief is closed


@pytest.mark.parametrize(
    ("seconds", "reason"), [(-1e9, Rejection.TOO_OLD), (0.5, Rejection.TOO_OLD), (1e6, Rejection.FUTURE)]
)
def test_one_wild_stamp_is_refused_and_resets_nothing(seconds, reason):
    network, events = traffic("imu")
    estimator = Estimator(network, "cam0")
    drive(estimator, events, 0, 2)
    assert estimator.add_imu(at(seconds), (0, 0, 0), (0, 0, 9.8)) is reason
    assert estimator.add_detections(at(seconds), [0], [[1, 1]]) is reason
    assert not estimator.wants("cam1", at(seconds))
    assert len(drive(estimator, events, 2, 3)[0]) == 20
    assert (estimator.status().resets, estimator.status().rejections) == (0, {reason.value: 3})


def test_a_first_image_sets_the_time_by_the_shared_clock():
    network = with_camera(flight(seconds=3)[0], "cam0", time_offset=3600.0).network
    assert Estimator(network, "cam0").add_detections(at(0), [0], [[1, 1]]) is None


def test_a_looping_clock_starts_afresh_and_gives_the_same_flight_again():
    network, events = traffic("imu")
    estimator = Estimator(network, "cam0")
    first, second = (drive(estimator, events, 0, 3)[0] for _ in range(2))
    assert estimator.status().resets == 1
    assert len(first) > 50
    assert_array_equal([estimate.mean for estimate in second], [estimate.mean for estimate in first])


def test_a_leap_ahead_starts_afresh_without_running_through_the_gap():
    network, events = traffic("imu")
    estimator = Estimator(network, "cam0")
    drive(estimator, events, 0, 2)
    assert estimator.close(at(1e8)) == []
    assert (estimator.state, estimator.status().resets, estimator.status().epochs) == (TrackState.SEARCHING, 1, 40)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_a_robots_poses_does_not_change_the_outcome(seed):
    recording = simulate(read_network(config_dir() / "moving_cameras.yaml"), 2, 1, at(0))[0]
    name, poses = next(iter(recording.robot_poses.items()))
    rows = zip(poses.stamps_ns.tolist(), poses.positions, poses.orientations_xyzw, poses.covariances, strict=True)
    events = events_of(recording, name) + [(row[0], "add_robot_pose", row) for row in rows if row[0] > at(0)]
    random, beliefs = np.random.default_rng(seed), []
    for most_ns in (1, 400_000_000):
        delayed = [(min(stamp + random.integers(most_ns), at(2)), *rest) for stamp, *rest in events if stamp > at(0)]
        estimator = Estimator(recording.network, name)
        drive(estimator, sorted(delayed, key=lambda event: event[0]), 0, 2)
        beliefs.append(estimator.belief)
    assert_array_equal(beliefs[0].mean, beliefs[1].mean)
    assert_array_equal(beliefs[0].covariance, beliefs[1].covariance)
