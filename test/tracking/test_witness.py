"""Motion that the file does not foresee, clutter, and things that look like the target."""

from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros import Links, read_recording, run_network
from quat_ici_ros.evaluation import errors
from quat_ici_ros.files.recording import read_ground_truth
from quat_ici_ros.simulation import faults
from quat_ici_ros.simulation.layouts import DRONE, ring
from quat_ici_ros.simulation.scene import simulate
from quat_ici_ros.tracking.search.trials import Trial, startable
from support import mistakes
from support.estimation import START_NS, TARGETS, between, flight, judged
from support.sample_files import SHARED

SHELF = (0.6, -0.5, 0.9)


def central(recording):
    return run_network(faults.with_fusion(recording, rule="central"))


def codes(run):
    return {finding.code for status in run.statuses.values() for finding in status.findings}


@pytest.mark.parametrize("target", ["no imu", "no imu, one point"])
def test_motion_far_above_the_declared_noise_is_tracked_honestly(target):
    recording, truth = flight(target, seconds=6, cameras=4)
    stiff = replace(TARGETS[target], acceleration_noise_density=0.02, angular_acceleration_noise_density=0.02)
    recording = replace(recording, network=replace(recording.network, target=stiff))
    coverage, score = judged(run_network(recording, Links(0.5)), truth, 2, 6)
    assert coverage > 0.95
    assert score.rmse_m < 0.02
    assert score.nees_position < 3
    unlearnt = run_network(faults.with_fusion(recording, adaptive=False, lost_after=np.inf), Links(0.5))
    assert judged(unlearnt, truth, 2, 6)[1].nees_position > 10


def test_after_a_jolt_the_pose_is_withheld_briefly_and_the_imu_is_not_blamed():
    recording, truth = flight(seconds=6, cameras=4)
    run = central(mistakes.jolted(recording, 2.5, (40, 0, -50)))
    coverage, score = judged(run, truth, 2.4, 4)
    assert 0.7 < coverage < 1
    assert score.p99_m < 0.05
    assert judged(run, truth, 5, 6)[1].rmse_m < 0.005
    assert not codes(run)


@pytest.mark.parametrize("target", ["no imu", "no imu, one point"])
def test_clutter_costs_neither_the_start_nor_accuracy(target):
    (plain, truth), (cluttered, _) = (flight(target, seconds=3, cameras=4, clutter_rate=rate) for rate in (0.0, 2.0))
    run = run_network(cluttered, Links(0.5))
    coverage, score = judged(run, truth, 1, 3)
    assert coverage == 1
    assert score.rmse_m < 1.1 * judged(run_network(plain, Links(0.5)), truth, 1, 3)[1].rmse_m
    assert not codes(run)


@pytest.mark.parametrize("target", ["no imu", "no imu, one point"])
def test_of_two_alike_nothing_is_published_until_one_moves(target):
    recording, truth = flight(target, seconds=7, cameras=4, hover_s=2.0)
    run = central(mistakes.with_copy(recording, SHELF))
    assert judged(run, truth, 0, 2)[0] == 0
    coverage, score = judged(run, truth, 2, 7)
    assert coverage > 0.4
    assert score.p99_m < 0.05


def test_a_track_on_a_copy_moves_over_to_the_target():
    recording, truth = flight("no imu", seconds=4, cameras=4)
    coverage, score = judged(central(mistakes.only_copy(recording, SHELF, 0, 1.5)), truth, 2.5, 4)
    assert coverage == 1
    assert score.rmse_m < 0.02


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("miss_rate", [0.05, 0.3])
def test_a_copy_that_appears_beside_a_resting_target_does_not_take_its_track(miss_rate, seed):
    recording, truth = flight("no imu", seconds=3, cameras=4, seed=seed, hover_s=9.0, miss_rate=miss_rate)
    run = run_network(mistakes.with_copy(recording, truth.positions[0] + (0.25, 0.15, 0), 1.0), Links(0.7, seed))
    coverage, score = judged(run, truth, 1, 3)
    assert coverage > 0.8
    assert score.p99_m < 0.15


def test_a_copy_that_rests_while_the_imu_moves_is_not_published():
    recording, truth = flight(seconds=4, cameras=4)
    run = central(mistakes.only_copy(recording, SHELF, 0, 99))
    assert judged(run, truth, 3, 4)[0] == 0
    assert run.statuses["central"].findings[0].code == "still_copy"


def test_a_frozen_picture_is_background_and_its_camera_is_not_blamed():
    recording, truth = flight("no imu", seconds=5, cameras=4)
    run = central(mistakes.only_copy(recording, SHELF, 1, 99, ["cam1"]))
    assert [(each.part, each.name) for each in run.statuses["central"].findings] == [("detector", "cam1")]
    assert judged(run, truth, 1, 5)[1].nees_position < 2


def test_one_camera_against_one_is_mostly_withheld_and_neither_is_blamed():
    recording, truth = flight("no imu", seconds=2, cameras=2)
    run = run_network(faults.turned(recording, "cam1", (0, 0, 6)), Links(0.5))
    coverage, score = judged(run, truth, 0, 2)
    assert coverage < 0.5
    assert score.nees_position < 3
    assert not any(each.name for status in run.statuses.values() for each in status.findings)


@pytest.mark.parametrize("seed", range(2))
def test_the_other_tilt_of_a_small_far_tag_is_in_the_covariance(seed):
    corners = {key: (0.05 * x, 0.05 * y, 0.0) for key, (x, y) in enumerate([(-1, -1), (1, -1), (1, 1), (-1, 1)])}
    network = flight("no imu", seconds=3, cameras=4)[0].network
    above = replace(
        network.cameras["cam0"], position=(0.0, 0.0, 6.0), orientation_xyzw=(1.0, 0.0, 0.0, 0.0), range=None
    )
    cameras = {"cam0": replace(above, neighbours=(), pixel_sigma=0.5)}
    network = replace(network, cameras=cameras, target=replace(network.target, keypoints=corners))
    recording, truth = simulate(network, 8, seed, START_NS)
    coverage, score = judged(run_network(recording), truth, 1, 8)
    assert coverage > 0.9
    assert score.nees_orientation < 3


@pytest.mark.parametrize("seed", [0, 2])
def test_estimators_that_see_nothing_keep_the_other_tilt_too(seed):
    folder = SHARED / "recordings" / "tag_far"
    if not folder.is_dir():
        pytest.skip("needs the recording ../shared/recordings/tag_far")
    recording, truth = read_recording(folder), read_ground_truth(folder)
    seeing = replace(recording.network.cameras["cam0"], neighbours=("blind",))
    cameras = {"cam0": seeing, "blind": replace(seeing, name="blind", neighbours=("cam0",))}
    recording = replace(recording, network=replace(recording.network, cameras=cameras))
    run = run_network(recording, Links(0.5, seed), onboard=True)
    for name, table in {**run.estimates, "vehicle": run.onboard[0]}.items():
        assert len(table.stamps_ns) > 380, name
        assert errors.score(table, truth, True, 5).nees_orientation < 2, name


def test_a_sharp_trial_does_not_start_while_a_vague_one_fits_better():
    def trial(rays, is_vague):
        return Trial(rays, 0.0, frozenset({0}), [], None, is_vague)

    assert startable([trial(46, False), None, trial(48, True)]) == []
    assert startable([trial(46, True), None, trial(48, False)]) == [trial(48, False)]


def test_a_camera_that_was_outvoted_does_not_help_the_next_to_overthrow_the_track():
    recording, truth = flight(seconds=5, cameras=3)
    moved = {
        name: replace(each, position=tuple(np.add(each.position, (0, 0, 0.3)).tolist()))
        for name, each in recording.network.cameras.items()
    }
    other, tables = simulate(replace(recording.network, cameras=moved), 5, 1, START_NS)[0], dict(recording.detections)
    for name, at_s in ("cam0", 2), ("cam1", 4):
        tables[name] = mistakes.joined(between(tables[name], 0, at_s), between(other.detections[name], at_s, 9))
    run = run_network(faults.with_fusion(replace(recording, detections=tables), rule="central", self_calibrate=False))
    assert judged(run, truth, 3, 4)[0] == 1
    score = judged(run, truth, 3, 5)[1]
    assert score.p99_m < 0.1  # the two agree on a place 0.3 m away
    assert score.nees_position < 2


@pytest.mark.parametrize(("cameras", "link_rate", "seed"), [(6, 0.2, 3), (4, 0.2, 5), (3, 0.3, 3), (3, 0.3, 0)])
def test_with_no_imu_and_poor_links_a_knock_is_not_taken_for_the_targets_motion(cameras, link_rate, seed):
    """The track is then often vague enough to zigzag between the knocked camera and the rest."""
    recording, truth = simulate(ring(cameras, target=replace(DRONE, motion="constant_velocity", imu=None)), 9, seed)
    knocked = faults.knocked(recording, "cam1", 6, (0, 2, 0) if seed % 2 else (2, 0, 0))
    tables = run_network(knocked, Links(link_rate, seed)).estimates.values()
    misses = [errors.pose_errors(table, truth) for table in tables]
    nees = np.concatenate([errors.nees(each.position, each.covariances[:, :3, :3]) for each in misses])
    assert len(nees) > 0.95 * cameras * 9 * 20
    assert np.sum(nees > 10) <= 1  # of the knocked camera, if it has heard no other since
