"""Self-calibration on simulated flights. A central filter calibrates as each camera does, at less cost."""

import math
from concurrent.futures import Executor, Future
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from quat_ici_ros import Estimator, Links, read_network, run_network
from quat_ici_ros.calibration.online.calibrator import MOST_CAMERAS, MOST_RAYS
from quat_ici_ros.calibration.online.gathering import LOG_LENGTH, CorrectionLog, gathered
from quat_ici_ros.core.corrections import CameraCorrection, Corrections
from quat_ici_ros.core.network import ImuNoise
from quat_ici_ros.evaluation.robots import robot_errors
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.reports.flight.corrections import corrected
from quat_ici_ros.simulation import faults
from quat_ici_ros.simulation.layouts import DRONE, ring
from quat_ici_ros.simulation.scene import Scene, simulate
from support import mistakes
from support.estimation import START_NS, at, flight, judged


def central(recording, **fusion):
    return run_network(faults.with_fusion(recording, rule="central", **fusion))


def learnt(run):
    return corrected(gathered(status.corrections for status in run.statuses.values()))


def findings(run):
    return {(finding.code, finding.name) for status in run.statuses.values() for finding in status.findings}


@cache
def all_off(target="imu", **options):
    recording, truth = flight(target, seconds=20, **options)
    return faults.miscalibrated(recording, 0, 0.02, 0.4, declared=False), truth


@pytest.mark.parametrize("target", ["imu", "no imu"])
def test_a_sound_network_is_left_exactly_as_it_is(target):
    recording = flight(target, seconds=20)[0]
    on, off = central(recording), central(recording, self_calibrate=False)
    assert learnt(on) == {}
    assert all(each.shift_sigma > 0 for each in on.statuses["central"].corrections.cameras.values())
    assert_array_equal(on.estimates["central"].positions, off.estimates["central"].positions)


@pytest.mark.parametrize("target", ["imu", "no imu"])
def test_cameras_that_are_all_off_come_to_agree(target):
    recording, truth = all_off(target)
    on, off = central(recording), central(recording, self_calibrate=False)
    assert set(learnt(on)) >= set(recording.network.cameras)
    assert learnt(off) == {}
    worst = [max(each.bias_deg for each in run.statuses["central"].sources.values()) for run in (on, off)]
    assert worst[0] < worst[1] / 3
    coverage, figures = judged(on, truth, 12, 20)
    assert coverage == 1
    assert figures.nees_position < 2.5


def test_clocks_are_learnt_against_the_imus():
    recording, truth = flight(seconds=20)
    offsets = dict(zip(recording.network.cameras, [0.03, -0.02, 0.0, 0.04, -0.035, 0.015], strict=True))
    for name, offset_s in offsets.items():
        recording = faults.with_camera(recording, name, time_offset=offset_s)
    run = central(recording)
    for name, correction in run.statuses["central"].corrections.cameras.items():
        assert correction.clock_s == pytest.approx(-offsets[name], abs=3 * correction.clock_sigma_s)
        assert correction.clock_sigma_s < 0.006
        assert not correction.moves
    assert ("camera_clock", "cam4") in findings(run)
    assert judged(run, truth, 12, 20)[1].rmse_m < 0.008


def test_a_knocked_camera_is_named_and_back_in_use_at_every_camera():
    recording, truth = flight(seconds=13, cameras=4)
    run = run_network(faults.knocked(recording, "cam1", 4, (2.4, -1.8, 0)), Links(0.7))
    assert findings(run) == {("camera_pose", "cam1")}
    for status in run.statuses.values():
        assert set(corrected(status.corrections)) == {"cam1"}
        assert status.corrections.cameras["cam1"].turn_deg == pytest.approx(3, abs=0.5)
        assert not status.sources["cam1"].suspect
    coverage, figures = judged(run, truth, 2, 13)
    assert coverage > 0.99
    assert figures.rmse_m < 0.007
    assert figures.nees_position < 1.5
    turns = {stamp_ns: correction.turn_deg for stamp_ns, correction in run.corrections.cameras["cam1"]}
    assert (turns[at(4)], round(turns[at(12)])) == (0, 3)


def test_a_knock_is_mended_with_more_keypoints_than_a_batch_takes():
    points = np.random.default_rng(0).uniform(-0.2, 0.2, (3 * MOST_RAYS, 3)).tolist()
    target = replace(DRONE, keypoints=dict(enumerate(map(tuple, points))))
    recording = simulate(ring(4, target=target), 12, 1, START_NS)[0]
    status = central(faults.knocked(recording, "cam1", 4, (2.4, -1.8, 0))).statuses["central"]
    assert set(corrected(status.corrections)) == {"cam1"}
    assert status.corrections.cameras["cam1"].turn_deg == pytest.approx(3, abs=0.5)


def test_a_blind_camera_is_told_the_frames_error():
    recording, truth = flight(seconds=12, cameras=5)
    recording = faults.blinded(faults.miscalibrated(recording, 0, 0.02, 0.4, declared=False), 0, 99, ["cam4"])
    run = run_network(faults.with_camera(recording, "cam4", neighbours=("cam0",)))
    assert "cam0" in corrected(run.statuses["cam0"].corrections)
    assert corrected(run.statuses["cam4"].corrections) == {}
    seeing, blind = (judged(run, truth, 9, 12, [name])[1].nees_position for name in ("cam0", "cam4"))
    assert blind < max(2 * seeing, 1)


def test_a_camera_can_be_left_out():
    run = central(faults.with_camera(all_off()[0], "cam2", self_calibrate=False))
    assert "cam2" not in learnt(run)
    assert "cam3" in learnt(run)


def test_cameras_that_are_all_heard_at_once_stay_within_the_limit():
    run = central(flight(seconds=3, cameras=MOST_CAMERAS + 16)[0])
    assert len(run.statuses["central"].corrections.cameras) == MOST_CAMERAS


def test_a_still_target_moves_no_correction():
    assert learnt(central(all_off(hover_s=20)[0])) == {}


def test_a_wrong_lens_is_not_taken_for_a_pose():
    recording = flight(seconds=20)[0]
    lens = recording.network.cameras["cam1"].lens
    run = central(faults.with_camera(recording, "cam1", lens=replace(lens, fx=1.3 * lens.fx, fy=1.3 * lens.fy)))
    assert learnt(run) == {}
    assert {finding.name for finding in run.statuses["central"].findings} == {"cam1"}


def test_a_faulty_imu_teaches_nothing():
    run = central(mistakes.imu_turned(flight(seconds=8, cameras=4)[0], (180, 0, 90)))
    assert run.statuses["central"].findings[0].code == "imu_turned"
    assert learnt(run) == {}


def test_a_faulty_imu_costs_the_rovers_no_localisation():
    scene = Scene(read_network(config_dir() / "rovers.yaml"), 0, at(0))
    recording, truth = scene.next(25)
    is_dead = (recording.imu.stamps_ns > at(12))[:, None]
    run = central(mistakes.with_readings(recording, rates=lambda rates: np.where(is_dead, 0.0, rates)))
    assert {code for code, _ in findings(run)} <= {"gyroscope_dead", "imu_disagrees"}
    coverage, figures = judged(run, truth, 14, 25)
    assert coverage == 1
    assert figures.rmse_m < 0.025
    assert figures.nees_position < 2.5


def test_two_cameras_that_are_far_off_do_not_move_the_rest():
    recording, truth = flight(seconds=8, cameras=7)
    for name in "cam0", "cam1":
        recording = faults.with_camera(recording, name, position=np.add(recording.network.cameras[name].position, 0.3))
    run = central(recording)
    assert set(learnt(run)) == {"cam0", "cam1"}
    assert judged(run, truth, 4, 8)[1].rmse_m < 0.004


def test_of_two_cameras_neither_is_blamed():
    recording = faults.turned(flight(seconds=12, cameras=4)[0], "cam1", (0, 0, 4))
    run = central(faults.blinded(recording, 0, 99, ["cam2", "cam3"]))
    assert set(learnt(run)) >= {"cam0", "cam1"}
    assert findings(run) == {("camera_pose", None)}


def test_two_cameras_that_face_each_other_do_not_swing_the_frame():
    recording, truth = flight(seconds=10, cameras=2)
    assert judged(central(faults.turned(recording, "cam1", (0, 0, 4))), truth, 0, 10)[1].p99_m < 0.35


def test_a_jolt_is_not_taken_for_a_delay():
    recording, truth = flight(seconds=22, cameras=3)
    jolt = 60 * np.outer(abs(recording.imu.stamps_ns - at(10)) < 15e6, (0, 0, 1))
    run = central(mistakes.with_readings(recording, forces=lambda forces: forces - jolt))
    assert "cameras_delayed" not in {code for code, _ in findings(run)}
    assert judged(run, truth, 12, 22)[1].p99_m < 0.015


def test_the_pose_never_waits_for_the_slow_work():
    class Stuck(Executor):
        def submit(self, *_):
            return Future()

    recording, truth = all_off()
    recording = faults.with_fusion(recording, rule="central")
    run = run_network(recording, make_estimator=lambda _: Estimator(recording.network, None, executor=Stuck()))
    assert learnt(run) == {}
    assert judged(run, truth, 2, 20)[0] == 1


@pytest.mark.parametrize("seed", range(2))
def test_rovers_stay_localised_through_the_target(seed):
    scene = Scene(read_network(config_dir() / "rovers.yaml"), seed, at(0))
    recording, truth = scene.next(25)
    run = central(recording)
    errors = robot_errors(recording.robot_poses, scene.robot_truths(recording.robot_poses), run.corrections)
    alone, together = np.mean([(error.alone_m, error.corrected_m) for error in errors.values()], axis=0)
    assert together < min(0.04, 0.7 * alone)
    assert findings(run) == set()
    assert set(learnt(run)) == set(errors) == {"rover0", "rover1", "rover2", "rover3"}
    assert not any(correction.clock_s for correction in learnt(run).values())
    coverage, figures = judged(run, truth, 3, 25)
    assert coverage == 1
    assert figures.rmse_m < 0.015
    assert figures.nees_position < 2.5


def test_odometry_that_is_not_said_to_drift_is_corrected_too():
    recording, truth = flight(seconds=20)
    drifting = faults.on_odometry(recording, ["cam1", "cam2", "cam4", "cam5"], 0, 0.01, 0.2)
    on, off = (judged(central(drifting, self_calibrate=is_on), truth, 14, 20)[1] for is_on in (True, False))
    assert on.rmse_m < min(0.015, off.rmse_m)
    assert on.nees_position < 2.5


def test_one_straggler_does_not_move_what_is_gathered():
    opinions = [Corrections(7, {"cam0": CameraCorrection(shift=(x, 0.0, 0.0))}) for x in (0.1, 0.11, 0.0)]
    assert gathered(opinions).cameras["cam0"].shift == (0.1, 0, 0)


def test_the_log_of_a_long_flight_is_bounded_and_spans_it():
    log, seconds = CorrectionLog(), 5 * LOG_LENGTH
    for second in range(seconds):
        log.add(at(second), "cam0", Corrections(0, {"cam0": CameraCorrection()}))
    stamps = [stamp_ns for stamp_ns, _ in log.cameras["cam0"]]
    assert LOG_LENGTH / 2 <= len(stamps) <= LOG_LENGTH
    assert (stamps[0], math.isclose(stamps[-1], at(seconds), abs_tol=1e10, rel_tol=0)) == (at(0), True)


@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.parametrize("target", ["imu", "imu, two points"])
def test_pauses_between_batches_bend_no_camera(target, seed):
    run = central(flight(target, seconds=12, seed=seed)[0])
    assert learnt(run) == {}
    assert findings(run) == set()


@pytest.mark.parametrize("seed", range(1, 3))
@pytest.mark.parametrize("densities", [(0.01, 0.2), (0.03, 0.03)])
def test_an_imus_declared_noise_passes_for_no_gain_delay_or_moved_camera(densities, seed):
    target = replace(DRONE, imu=ImuNoise(*densities, 0.001, 0.01))
    recording, truth = simulate(ring(6, target=target), 15, seed, START_NS)
    run = central(recording)
    assert learnt(run) == {}
    assert findings(run) == set()
    coverage, figures = judged(run, truth, 2, 15)
    assert coverage == 1
    assert figures.rmse_m < 0.005


def test_seldom_images_without_an_imu_teach_nothing():
    run = central(flight("no imu", seconds=10, camera_rates_hz=(2.0,), camera_phase_ns=0)[0])
    assert run.statuses["central"].corrections.cameras == {}
