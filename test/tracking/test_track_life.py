"""Finding, losing and disputing the target, with whole networks on simulated flights."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from quat_ici_ros import Links, TrackState, read_network, run_network, simulate
from quat_ici_ros.core import rotations
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.simulation import faults
from support.estimation import START_NS, TARGETS, at, between, flight, judged
from support.mistakes import joined, with_each_table

HONEST = (0.4, 1.6)
# On this gentle flight, one keypoint leaves the heading a sigma of about 2.3°.
ANGLE_LIMITS_DEG = {"imu": 0.4, "imu, two points": 1.0, "imu, one point": 4.0, "no imu": 2.0}


def mount(seed):
    return tuple(rotations.normalised(np.random.default_rng(seed).normal(size=4)).tolist())


def spliced(recording, other, cameras, start_s, end_s):
    """For a while those cameras give the other recording's pixels."""

    def splice(name, own):
        return joined(
            between(own, 0, start_s), between(other.detections[name], start_s, end_s), between(own, end_s, 99)
        )

    return with_each_table(recording, splice, cameras)


@cache
def clean_run(target, seconds):
    return run_network(flight(target, seconds=seconds)[0], Links(0.5))


def suspects(run):
    return {name for status in run.statuses.values() for name, source in status.sources.items() if source.suspect_s}


@pytest.mark.parametrize("seed", range(4))
def test_it_starts_by_itself_however_the_imu_is_mounted(seed):
    recording, truth = flight(seconds=4, seed=seed, imu_mount_xyzw=mount(seed))
    coverage, score = judged(run_network(recording, Links(0.3, seed)), truth, 1, 4)
    assert coverage == 1
    assert score.rmse_m < 0.006
    assert score.rmse_deg < 0.5


@pytest.mark.parametrize(("rate_hz", "cameras", "seed"), [(10, 3, 1), (10, 3, 2), (5, 4, 1)])
def test_an_unknown_heading_is_not_held_against_the_imu(rate_hz, cameras, seed):
    shutters = {"camera_rates_hz": (rate_hz,), "camera_phase_ns": 0}
    recording, truth = flight("imu, two points", seconds=8, seed=seed, cameras=cameras, **shutters)
    run = run_network(recording, Links(0.6, seed))
    assert not any(status.findings for status in run.statuses.values())
    coverage, score = judged(run, truth, 6, 8)
    assert coverage == 1
    assert score.rmse_m < 0.01


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("rule", ["ici", "central"])
def test_every_kind_of_target_is_tracked_honestly(target, rule):
    recording, truth = flight(target, seconds=12)
    run = run_network(faults.with_fusion(recording, rule=rule), Links(0.4))
    coverage, score = judged(run, truth, 6, 12)
    assert coverage == 1
    assert score.rmse_m < 0.02
    assert 0.3 < score.nees_position < 1.6
    if target in ANGLE_LIMITS_DEG:
        assert score.rmse_deg < ANGLE_LIMITS_DEG[target]
        assert score.nees_orientation < HONEST[1]
    assert not suspects(run)


def test_one_camera_is_enough_for_four_keypoints_but_not_for_one():
    recording, truth = flight()
    coverage, score = judged(run_network(recording, Links(0)), truth, 1, 8, ["cam0"])
    assert coverage == 1
    assert score.rmse_m < 0.06
    assert run_network(flight("imu, one point")[0], Links(0)).statuses["cam0"].state is TrackState.SEARCHING


def test_slow_cameras_start_a_track():
    recording, truth = flight("no imu, one point", cameras=3, camera_rates_hz=(4.0,))
    coverage, score = judged(run_network(recording), truth, 2, 8)
    assert coverage > 0.95
    assert score.nees_position < 2


def test_a_blind_camera_tracks_through_blind_neighbours():
    recording, truth = flight(cameras=8, neighbours=2)
    run = run_network(faults.blinded(recording, 0, 99, [f"cam{index}" for index in range(2, 7)]), Links(0.8))
    coverage, score = judged(run, truth, 1, 8, ["cam4"])
    assert coverage == 1
    assert score.rmse_m < 0.012
    assert HONEST[0] < score.nees_position < HONEST[1]


@pytest.mark.parametrize("seed", range(3))
def test_one_keypoint_admits_an_unknown_heading_in_a_hover_and_finds_it_in_flight(seed):
    recording, truth = flight("imu, one point", seconds=22, seed=seed, hover_s=10.0, imu_mount_xyzw=mount(seed))
    estimates = []
    run = run_network(faults.with_fusion(recording, rule="central"), on_epoch=lambda _, e: estimates.append(e))
    hovering = [estimate for estimate in estimates if estimate.stamp_ns < at(10)]
    assert len(hovering) > 180
    assert not any(estimate.heading_known or estimate.pose_covariance[5, 5] < 1 for estimate in hovering)
    assert judged(run, truth, 1, 10)[1].nees_position < 2.5
    assert estimates[-1].heading_known
    assert judged(run, truth, 18, 22)[1].rmse_deg < 3


@pytest.mark.parametrize("target", ["imu", "no imu", "no imu, one point"])
def test_after_a_blackout_it_is_lost_then_silent_then_found(target):
    recording, truth = flight(target, seconds=12)
    priors = []
    run = run_network(faults.blinded(recording, 3, 8), Links(0.5), on_prior=priors.append)
    assert judged(run, truth, 4.7, 8)[0] == 0
    assert not any(prior.belief for prior in priors if at(4.7) < prior.stamp_ns < at(8))
    assert judged(run, truth, 3, 4.7)[1].nees_position < 3
    coverage, score = judged(run, truth, 8.5, 12)
    assert coverage == 1
    assert score.p99_m < 0.05
    assert {status.losses for status in run.statuses.values()} == {1}


@pytest.mark.parametrize(("target", "limit_m"), [("imu", 0.03), ("imu, one point", 0.5)])
def test_a_silent_imu_is_bridged_and_used_again(target, limit_m):
    recording, truth = flight(target, seconds=16)
    run = run_network(faults.with_silent_imu(recording, 6, 8), Links(0.5))
    coverage, score = judged(run, truth, 6, 9)
    assert coverage == 1
    assert score.p99_m < limit_m
    assert score.nees_position < HONEST[1]
    assert judged(run, truth, 13, 16)[1].rmse_deg < 2.5


def test_it_tracks_though_the_imu_never_speaks():
    recording, truth = flight()
    run = run_network(replace(recording, imu=None))
    assert judged(run, truth, 1, 8)[1].rmse_m < 0.01
    assert run.statuses["cam0"].imu_silent


@pytest.mark.parametrize("target", ["imu", "no imu, one point"])
@pytest.mark.parametrize("fault", ["turned", "late"])
def test_a_camera_that_is_wrong_from_the_start_is_named_and_outweighed(target, fault):
    recording, truth = flight(target, seconds=20)
    spoilt = {
        "turned": faults.turned(recording, "cam0", (0, 0, 3)),
        "late": faults.with_camera(recording, "cam0", time_offset=0.2),
    }
    run, clean = run_network(spoilt[fault], Links(0.5)), clean_run(target, 20)
    coverage, score = judged(run, truth, 3, 20)
    assert {finding.name for status in run.statuses.values() for finding in status.findings} == {"cam0"}
    assert suspects(run) <= {"cam0"}  # it may be corrected first
    assert coverage == 1
    assert score.rmse_m < judged(clean, truth, 3, 20)[1].rmse_m + 0.005
    assert judged(run, truth, 15, 20)[1].rmse_m < 1.4 * judged(clean, truth, 15, 20)[1].rmse_m


def test_a_bumped_camera_is_trusted_again_once_it_agrees():
    recording, truth = flight(seconds=20)
    bumped = simulate(faults.turned(recording, "cam2", (0, 0, 3)).network, 20, 1, START_NS)[0]
    run = run_network(spliced(recording, bumped, ["cam2"], 3, 6))
    assert suspects(run) == {"cam2"}
    assert not any(status.sources["cam2"].suspect for status in run.statuses.values())
    assert judged(run, truth, 2, 20)[1].rmse_m < 0.004


@pytest.mark.parametrize("neighbours", [None, 2])
@pytest.mark.parametrize("target", ["imu", "no imu, one point"])
def test_when_a_partition_heals_the_better_supported_group_wins(target, neighbours):
    recording, truth = flight(target, seconds=8, cameras=7, neighbours=neighbours)
    misled = ["cam0", "cam1"]
    for name in misled:  # they agree with each other on a place half a metre too high
        recording = faults.with_camera(
            recording, name, position=np.add(recording.network.cameras[name].position, (0, 0, 0.5))
        )

    class Partition(Links):
        def is_up(self, sender, receiver, epoch_index):
            return (sender in misled) == (receiver in misled) or epoch_index >= at(4) // 50_000_000

    run = run_network(recording, Partition())
    assert judged(run, truth, 2, 4, misled)[1].median_m == pytest.approx(0.5, abs=0.03)
    assert judged(run, truth, 4.5, 8, [name for name in run.estimates if name not in misled])[0] == 1
    assert judged(run, truth, 5.5, 8)[0] == 1  # the misled withhold their pose until their own rays are outvoted
    score = judged(run, truth, 4.5, 8)[1]
    assert score.p99_m < 0.1


def test_a_target_that_is_suddenly_elsewhere_is_found_there():
    recording, _ = flight("no imu", seconds=8)
    other, truth = flight("no imu", seconds=8, hover_s=3.0)
    coverage, score = judged(
        run_network(spliced(recording, other, recording.detections, 4, 99), Links(0.5)), truth, 5.2, 8
    )
    assert coverage == 1
    assert score.rmse_m < 0.02


def test_false_detections_alone_start_no_track():
    recording, _ = flight("no imu, one point", miss_rate=1.0, false_rate=1.0)
    assert sum(len(table.stamps_ns) for table in recording.detections.values()) > 500
    assert not any(len(table.stamps_ns) for table in run_network(recording).estimates.values())


@pytest.mark.parametrize("target", ["imu", "no imu, one point"])
@pytest.mark.parametrize("declared", [True, False])
def test_calibration_error_is_in_the_covariance(target, declared):
    recording, truth = flight(target, seconds=10)
    scores = []
    for seed in range(5):
        spoilt = faults.with_fusion(faults.miscalibrated(recording, seed, 0.01, 0.3, declared), adaptive=not declared)
        coverage, score = judged(run_network(spoilt, Links(0.5)), truth, 3, 10)
        assert coverage == 1
        scores.append(score.nees_position)
    assert 0.3 < np.mean(scores) < 2


@pytest.mark.parametrize("target", ["imu", "no imu, one point"])
def test_calibration_error_that_is_neither_declared_nor_adapted_to_shows(target):
    recording, truth = flight(target, seconds=10)
    ignoring = faults.with_fusion(faults.miscalibrated(recording, 0, 0.003, 0.1, False), adaptive=False)
    assert judged(run_network(ignoring, Links(0.5)), truth, 3, 10)[1].nees_position > (2 if target == "imu" else 0.8)


def test_cameras_on_robots():
    recording, truth = simulate(read_network(config_dir() / "moving_cameras.yaml"), 10, 1, START_NS)
    coverage, score = judged(run_network(recording, Links(0.5)), truth, 2, 10)
    assert coverage == 1
    assert score.rmse_m < 0.015
    assert 0.2 < score.nees_position < HONEST[1]


def test_a_mended_camera_helps_to_find_a_lost_target():
    recording, truth = flight("no imu, one point", seconds=10, cameras=3, hover_s=20.0)
    bumped = simulate(faults.turned(recording, "cam1", (0, 0, 3)).network, 10, 1, START_NS, hover_s=20.0)[0]
    recording = faults.blinded(faults.blinded(spliced(recording, bumped, ["cam1"], 2, 5), 5, 7), 7, 99, ["cam2"])
    run = run_network(recording)
    assert "cam1" in suspects(run)
    assert judged(run, truth, 8, 10)[0] == 1


def test_one_camera_that_is_declared_poor_does_not_spoil_the_others():
    recording, truth = flight(cameras=4)
    poor = faults.with_camera(faults.turned(recording, "cam3", (0, 0, 3)), "cam3", orientation_sigma_deg=3.0)
    score = judged(run_network(poor), truth, 3, 8)[1]
    assert score.rmse_m < 0.005
    assert score.rmse_deg < 0.5
    assert score.nees_position > 0.1


def test_a_bumped_camera_is_named_at_two_epochs_a_second():
    recording = faults.turned(flight(seconds=16)[0], "cam3", (0, 0, 3))
    assert suspects(run_network(faults.with_fusion(recording, rate_hz=2))) == {"cam3"}


def test_imu_stamps_just_after_the_boundaries_do_no_harm():
    recording, truth = flight()
    shifted = replace(recording, imu=replace(recording.imu, stamps_ns=recording.imu.stamps_ns + 1))
    on, after = (judged(run_network(each), truth, 2, 8)[1] for each in (recording, shifted))
    assert after.rmse_deg < 1.1 * on.rmse_deg


def test_the_rate_of_epochs_does_not_change_how_soon_a_camera_is_distrusted():
    recording = flight(seconds=4)[0]
    bumped = simulate(faults.turned(recording, "cam2", (0, 0, 3)).network, 4, 1, START_NS)[0]
    recording = spliced(recording, bumped, ["cam2"], 2, 99)
    runs = [run_network(faults.with_fusion(recording, rule="central", rate_hz=rate)) for rate in (10, 20, 100)]
    delays_s = [2 - run.statuses["central"].sources["cam2"].suspect_s for run in runs]
    assert 0 < min(delays_s) < 1.5
    assert np.ptp(delays_s) < 0.15
