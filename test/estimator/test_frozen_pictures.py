"""A driver that sends one picture again and again, and a target that really stops."""

import numpy as np
import pytest

from quat_ici_ros import Links, run_network
from quat_ici_ros.core.values import View
from quat_ici_ros.estimator.frozen_pictures import LEFT_OUT_NS, FrozenPictures
from quat_ici_ros.simulation import faults
from support import mistakes
from support.estimation import at, flight, judged

FRAME_NS = 50_000_000
FRAMES, STOP = range(60), 30
MOVING, STOPPING = list(FRAMES), [min(frame, STOP) for frame in FRAMES]
ROUNDED = [frame // 3 for frame in FRAMES]


def left_out(*cameras):
    """The frames of the first camera. Each is given as the place that it sees in each frame, in sigmas of its noise."""
    pictures, frames = FrozenPictures(), []
    for frame, places in enumerate(zip(*cameras, strict=True)):
        rays = [np.array([[0, 1e-3 * place, 0, 1, 1e-6, 0, 0, 1e-6, 0, 0]]) for place in places]
        views = [View(frame * FRAME_NS, np.zeros(3), each) for each in rays]
        verdicts = [pictures.is_frozen(source, view) for source, view in enumerate(views)]
        frames += [frame] * verdicts[0]
    return frames


def test_a_picture_that_alone_stands_still_is_left_out_for_a_while():
    assert left_out(STOPPING, MOVING, MOVING) == list(range(STOP + 1, STOP + LEFT_OUT_NS // FRAME_NS))


def test_pictures_that_all_stand_still_are_used_once_the_others_have_shown_that():
    assert left_out(STOPPING, STOPPING, STOPPING) == [STOP + 1]


@pytest.mark.parametrize("places", [[0] * len(FRAMES), ROUNDED], ids=["at rest", "rounded"])
def test_a_camera_that_often_repeats_is_used(places):
    assert left_out(places, MOVING, MOVING) == []


@pytest.mark.parametrize(("speed", "is_left_out"), [(1, False), (6, True)])
def test_a_camera_that_rounds_is_left_out_only_if_it_stops_from_speed(speed, is_left_out):
    places = [0, 0, *(speed * place for place in STOPPING[2:])]
    assert bool(left_out(places, MOVING, MOVING)) == is_left_out


def test_a_lone_camera_is_used():
    assert left_out(STOPPING) == []


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rule", ["ici", "central"])
def test_a_picture_that_freezes_does_not_drag_a_track_that_has_no_imu(rule, seed):
    recording, truth = flight("no imu", seconds=6.5, cameras=3, seed=seed, miss_rate=0.0, false_rate=0.0)
    recording = faults.with_fusion(mistakes.frozen_from(recording, at(2.5), ["cam1"], sigma=0.0), rule=rule)
    run = run_network(recording, Links(0.7, seed))
    coverage, score = judged(run, truth, 2.5, 6.5)
    assert coverage > 0.95
    assert score.nees_position < 2
    for status in run.statuses.values():
        assert status.last_rejections["duplicate"] == "cam1: a picture came again with a new stamp"
        assert [finding.key for finding in status.findings] == [("detections_still", "cam1")]


def test_a_target_that_stops_dead_before_noiseless_cameras_stays_tracked():
    recording, truth = flight("no imu", seconds=4, cameras=3, miss_rate=0.0, false_rate=0.0, camera_phase_ns=0)
    run = run_network(mistakes.frozen_from(recording, at(2), sigma=0.0), Links(0.7))
    place = truth.positions[truth.stamps_ns.searchsorted(at(2))]
    for name, table in run.estimates.items():
        positions = table.positions[table.stamps_ns >= at(2.5)]
        assert len(positions) >= 30
        assert np.linalg.norm(positions - place, axis=1).max() < 0.03
        assert run.statuses[name].rejections.get("duplicate", 0) < 15
