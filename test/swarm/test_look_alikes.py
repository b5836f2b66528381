"""Targets with a `count`: born and ended as they appear, under numbers that the cameras agree on."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from quat_ici_ros import Links, Prior, Rejection, SwarmEstimator, run_swarm
from quat_ici_ros.core.values import LookAlikePrior
from quat_ici_ros.evaluation.identity import followed, nearest_truth, swaps
from quat_ici_ros.simulation.encounters import ENCOUNTERS, PAIRS, Encounter, fly, unlabelled_swarm
from support.swarms import ALPHA, SECOND, centrally, codes, encounter, judged, poses, with_targets

(BALL,) = PAIRS["look-alikes"]
CROSSING = ENCOUNTERS["cross"].paths


def numbering(runs, truths, camera, at_s):
    """By name, the true target that a camera publishes under it then."""
    found = {}
    for name, run in runs.items():
        table = run.estimates[camera]
        for nearest in followed(table, list(truths.values()))[table.stamps_ns == round(at_s * SECOND)]:
            found[name] = nearest
    return found


def test_numbers_agree_within_a_second_and_hold_through_a_crossing_while_no_lamp_gets_one():
    recording, truths = encounter("look-alikes")
    runs = run_swarm(with_targets(recording, replace(BALL, count=4)), Links(0.5)).runs
    first = numbering(runs, truths, "cam0", 1)
    assert sorted(first.values()) == [0, 1]
    for camera in recording.swarm.cameras:
        assert numbering(runs, truths, camera, 1) == numbering(runs, truths, camera, 3.9) == first
    for name, index in first.items():
        score = judged(runs[name], list(truths.values())[index], 1, 3.9)[1]
        assert (score.rmse_m < 0.05, score.nees_position < 2, codes(runs[name])) == (True, True, set())
    assert not any(poses(run) for name, run in runs.items() if name not in first)


@dataclass
class Partition(Links):
    """cam0 and cam1 do not hear the other two for the first three seconds."""

    def is_up(self, sender, receiver, epoch_index):
        return epoch_index >= 60 or (sender < "cam2") == (receiver < "cam2")


def test_numbers_that_differ_across_a_partition_agree_within_a_second_of_its_end():
    swarm = unlabelled_swarm([BALL], 4)
    one, truths = fly(swarm, Encounter(CROSSING, {0: [(0, 1)]}), 4.2, 1)
    other, _ = fly(swarm, Encounter(CROSSING, {1: [(0, 1)]}), 4.2, 1)
    seen = {name: (one if name < "cam2" else other).detections[name] for name in swarm.cameras}
    runs = run_swarm(replace(one, detections=seen), Partition()).runs
    apart = [numbering(runs, truths, camera, 2.5) for camera in ("cam0", "cam3")]
    assert apart == [{"ball_0": 1, "ball_1": 0}, {"ball_0": 0, "ball_1": 1}]
    assert [numbering(runs, truths, camera, 4) for camera in swarm.cameras] in ([apart[0]] * 4, [apart[1]] * 4)


def test_one_that_leaves_is_ended_and_is_born_again_when_it_returns():
    recording, truths = fly(unlabelled_swarm([BALL], 4), Encounter(CROSSING, {0: [(1, 2.5)]}), 3.2, 1)
    runs = run_swarm(centrally(recording)).runs
    assert [sorted(numbering(runs, truths, "central", at_s).values()) for at_s in (0.9, 1.4, 2.4, 3)] == [
        [0, 1],
        [1],
        [1],
        [0, 1],
    ]
    assert not any(swaps(run.estimates["central"], list(truths.values()), None, SECOND // 20) for run in runs.values())


def test_more_than_the_count_are_named_and_not_tracked():
    recording, _ = encounter("look-alikes", seconds=5)
    (run,) = run_swarm(centrally(with_targets(recording, replace(BALL, count=1)))).runs.values()
    assert (poses(run) > 90, codes(run)) == (True, {"count_exceeded"})


def test_look_alikes_may_be_bodies_and_a_named_bodys_lights_are_no_look_alikes():
    alike = replace(ALPHA, motion="constant_velocity", imu=None, count=2)
    recording, truths = fly(unlabelled_swarm([alike], 4), Encounter(CROSSING), 2, 1)
    for run in run_swarm(centrally(recording)).runs.values():
        share, score = judged(run, nearest_truth(run.estimates["central"], list(truths.values())), 1, 1.9)
        assert (share, score.rmse_m < 0.02, score.rmse_deg < 5) == (1, True, True)
    ball = replace(BALL, keypoints={9: (0.0, 0.0, 0.0)}, count=1)
    recording, truths = fly(unlabelled_swarm([ALPHA, ball], 4), Encounter(CROSSING), 2.5, 1)
    runs = run_swarm(centrally(with_targets(recording, ALPHA, replace(ball, count=5)))).runs
    assert numbering(runs, truths, "central", 2.4) == {"alpha": 0, "ball_0": 1}
    assert sum(poses(run) > 0 for run in runs.values()) == 2


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"number": 2}, Rejection.OUT_OF_RANGE),
        ({"born_ns": 9 * SECOND}, Rejection.OUT_OF_RANGE),
        ({"prior": Prior("cam1", 7, SECOND, None)}, Rejection.OTHER_NETWORK),
        ({}, None),
    ],
)
def test_an_impossible_prior_of_one_is_refused(change, reason):
    swarm = unlabelled_swarm([BALL], 2)
    message = LookAlikePrior(Prior("cam1", swarm.networks["ball"].fingerprint, SECOND, None), 1, SECOND, SECOND, 5)
    assert SwarmEstimator(swarm, "cam0").add_prior(message._replace(**change)) is reason


def test_what_is_no_list_of_detections_is_refused():
    estimator = SwarmEstimator(unlabelled_swarm(PAIRS["look-alikes"], 2), "cam0")
    assert estimator.add_detections(SECOND, None, None) is Rejection.MALFORMED


def test_a_jump_of_the_clock_ends_every_track_and_they_are_found_again():
    recording, _ = encounter("look-alikes", seconds=1.5)
    twice = {
        name: type(table).merged([table, replace(table, stamps_ns=table.stamps_ns + 1000 * SECOND)])
        for name, table in recording.detections.items()
    }
    for run in run_swarm(centrally(replace(recording, detections=twice))).runs.values():
        assert np.count_nonzero(run.estimates["central"].stamps_ns > 1000 * SECOND) > 20
