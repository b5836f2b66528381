"""A mistake is survived and named, and its cure gives the clean flight back."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from quat_ici_ros import Estimator, Links, Rejection, run_network
from quat_ici_ros.core.network import PoseSource
from quat_ici_ros.diagnosis.cures import with_settings
from quat_ici_ros.simulation import faults
from support import mistakes
from support.estimation import at, flight, judged

SECONDS = 5
MISTAKES = {
    "imu_turned": lambda recording: mistakes.imu_turned(recording, (180, 0, 90)),
    "gyroscope_scale": lambda recording: mistakes.with_readings(recording, rates=np.degrees),
    "accelerometer_scale": lambda recording: mistakes.with_readings(recording, forces=lambda each: each / 9.81),
    "target_scale": lambda recording: mistakes.target_scaled(recording, 0.8),
    "image_scale": lambda recording: mistakes.images_scaled(recording, 0.5),
}


def central(recording):
    return run_network(faults.with_fusion(recording, rule="central"))


@cache
def clean():
    recording, truth = flight(seconds=SECONDS, cameras=4)
    return recording, truth, judged(central(recording), truth, 3, SECONDS)[1]


@pytest.mark.parametrize("code", MISTAKES)
def test_a_mistake_is_survived_named_and_cured(code):
    recording, truth, best = clean()
    spoilt = MISTAKES[code](recording)
    run = central(spoilt)
    coverage, score = judged(run, truth, 3, SECONDS)
    assert coverage == 1
    assert score.rmse_m < 0.012
    assert max(score.nees_position, score.nees_orientation) < 3
    finding = run.statuses["central"].findings[0]
    assert finding.code == code

    run = central(replace(spoilt, network=with_settings(spoilt.network, finding.settings)))
    assert judged(run, truth, 3, SECONDS)[1].rmse_m < 1.2 * best.rmse_m
    assert run.statuses["central"].findings == ()


def test_a_fault_of_the_imu_that_is_named_at_once_does_not_put_off_measuring_the_delay():
    recording, truth = flight(seconds=10, cameras=4)
    run = central(mistakes.cameras_late(MISTAKES["gyroscope_scale"](recording), 0.12))
    assert [finding.code for finding in run.statuses["central"].findings[:2]] == ["gyroscope_scale", "cameras_delayed"]
    assert judged(run, truth, 5, 10)[1].nees_position < 3


def test_a_delay_of_all_cameras_is_taken_out():
    recording, truth = flight(seconds=10, cameras=4)
    run = central(mistakes.cameras_late(recording, 0.12))
    (finding,) = run.statuses["central"].findings
    assert finding.settings["cameras.cam0.time_offset"] == pytest.approx(-0.12, abs=0.025)  # a gentle flight
    score = judged(run, truth, 7, 10)[1]
    assert score.rmse_m < 0.04  # the delay itself would cost 0.12 m
    assert score.nees_position < 3


def test_exchanged_names_are_changed_back():
    recording, truth = flight(seconds=4)
    run = central(mistakes.swapped(recording, "cam0", "cam2"))
    assert [finding.code for finding in run.statuses["central"].findings] == ["cameras_swapped"]
    assert judged(run, truth, 3, 4)[1].rmse_m < 0.004
    assert not any(source.suspect for source in run.statuses["central"].sources.values())


def test_a_blind_camera_follows_its_neighbours_verdict_on_the_imu():
    recording, truth = flight(seconds=3, neighbours=2)
    spoilt = faults.blinded(mistakes.imu_turned(recording, (0, 90, 0)), 0, 99, ["cam2", "cam3", "cam4"])
    coverage, score = judged(run_network(spoilt, Links(0.7)), truth, 2, 3, ["cam3"])
    assert coverage > 0.9
    assert score.nees_position < 3


def test_samples_that_share_a_stamp_count_as_their_mean_in_any_order():
    def belief(readings):
        recording = flight(seconds=SECONDS, cameras=4)[0]
        estimator = Estimator(recording.network, "cam0")
        estimator.start(at(0), (np.r_[0, 0, 0, 0, 0, 0, 1, np.zeros(9)], np.eye(15)))
        verdicts = [estimator.add_imu(at(0.01), (0, 0, rate), (0, 0, 9.81)) for rate in readings]
        return estimator.close(at(0.05))[0].mean.tolist(), verdicts.count(Rejection.DUPLICATE)

    assert belief([1.0, 3.0, 1.0])[0] == belief([3.0, 1.0])[0] == belief([2.0])[0] != belief([1.0])[0]
    assert belief([1.0, 3.0, 1.0])[1] == 1


@pytest.mark.parametrize("variance", [1e6, 1.79e308])
def test_a_robots_placeholder_variances_are_named(variance):
    estimator = Estimator(faults.with_camera(clean()[0], "cam0", robot=PoseSource("odom")).network, "cam0")
    assert estimator.add_robot_pose(at(0), (0, 0, 0), (0, 0, 0, 1), variance * np.eye(6)) is Rejection.BAD_COVARIANCE
    assert [finding.code for finding in estimator.status().findings] == ["robot_pose_vague"]
    assert estimator.add_robot_pose(at(0.1), (0, 0, 0), (0, 0, 0, 1), 1e-4 * np.eye(6)) is None
    assert estimator.status().findings == ()
