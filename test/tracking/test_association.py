"""Which rays go to which track."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from quat_ici_ros import Belief, TrackState, ici
from quat_ici_ros.core import rotations
from quat_ici_ros.core.network import Fusion
from quat_ici_ros.core.values import View
from quat_ici_ros.filtering.geometry import TargetGeometry
from quat_ici_ros.filtering.motion import motion_of
from quat_ici_ros.filtering.propagation import Inputs
from quat_ici_ros.filtering.update import CameraError
from quat_ici_ros.sensors.rays import make_rays
from quat_ici_ros.tracking.association import Associator
from quat_ici_ros.tracking.camera_record import CameraTrust
from quat_ici_ros.tracking.track import Track
from quat_ici_ros.tracking.tracker import Tracker, Verdict
from quat_ici_ros.tracking.trust import Trust
from support.estimation import LENSES, PERIOD_NS, TARGETS

TARGET, LENS = TARGETS["no imu"], LENSES["plumb_bob"]
PLACE = np.array([0.1, 0.2, 4.0])


def detections(target, place):
    return np.c_[list(target.keypoints), LENS.project(place + list(target.keypoints.values()))]


def view_of(rows, stamp_ns=0):
    return View(stamp_ns, np.zeros(3), make_rays(LENS, np.eye(3), 1.0, rows))


def chosen(rows, sigma):
    associator = Associator(TargetGeometry(TARGET, motion_of(TARGET)), 16.0, [CameraError()])
    covariance = np.diag([sigma**2] * 3 + [1e-6] * 9)
    associator.update(Belief(np.r_[PLACE, rotations.IDENTITY, np.zeros(6)], covariance), 0, view_of(rows))
    return associator.associations[0].chosen


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("first", [True, False])
def test_of_two_candidates_inside_the_gate_the_likelier_wins(side, first):
    true = detections(TARGET, PLACE)
    rival = true[:1] + np.array([0, 3 * side, 0])
    assert chosen(np.r_[rival, true] if first else np.r_[true, rival], 0.01) == (
        [1, 2, 3, 4] if first else [0, 1, 2, 3]
    )


@pytest.mark.parametrize("false", range(4))
def test_a_false_ray_inside_a_wide_gate_is_told_by_the_other_keypoints(false):
    rows = detections(TARGET, PLACE + 0.1)
    rows[false, 1:] = detections(TARGET, PLACE - 0.1)[false, 1:]
    assert chosen(rows, 0.2) == [index for index in range(4) if index != false]


@pytest.mark.parametrize(("sigmas", "expected"), [(2, [0, 1, 2, 3]), (8, [])])
def test_rays_that_agree_with_each_other_must_also_fit_the_track(sigmas, expected):
    """As from a knocked camera. The track is vaguer than the pixels, so any three would vouch for the fourth."""
    assert chosen(detections(TARGET, PLACE + np.array([sigmas * 0.02, 0, 0])), 0.02) == expected


def test_a_withheld_track_is_not_let_out_by_leaving_its_cameras_out():
    tracker, state, window = Tracker(TARGET, Fusion(), motion_of(TARGET), ici), Track(Trust.of(1, True)), []
    for start_ns in range(0, 11 * PERIOD_NS, PERIOD_NS):
        rows = detections(TARGET, PLACE + 0.5 * (start_ns == 10 * PERIOD_NS))
        window.append((state, Inputs(start_ns, start_ns + PERIOD_NS, [], [(0, view_of(rows, start_ns + 1))])))
        state = tracker.step(state, window[-1][1], [], list if state.is_published else lambda: window)
    assert state.withheld
    state = tracker.heed(state, Verdict(11 * PERIOD_NS, frozenset({0}), None, False))
    state = tracker.step(state, Inputs(11 * PERIOD_NS, 12 * PERIOD_NS, [], []), [], list)
    assert (state.state, state.excluded, state.withheld) == (TrackState.TRACKING, {0}, True)


@pytest.mark.parametrize(("outvoted", "votes"), [(True, [1, 1, 0]), (False, [0, 0, 0])])
def test_leaving_a_camera_out_costs_the_others_their_votes_only_if_it_had_a_part_in_the_track(outvoted, votes):
    sound = CameraTrust(heard_ns=0, vote=1.0)
    trust = Trust([sound, sound, CameraTrust(heard_ns=0, outvoted=outvoted)], True)
    state = Track(trust, TrackState.TRACKING, withheld=True)
    state = Tracker(TARGET, Fusion(), motion_of(TARGET), ici).heed(state, Verdict(0, frozenset({2}), None, False))
    assert state.excluded == {2}
    assert [camera.vote for camera in state.trust.cameras] == votes


def test_two_targets_in_the_same_images_are_each_tracked_as_if_alone():
    other = replace(TARGET, keypoints={10 + key: point for key, point in TARGET.keypoints.items()})
    places = [(TARGET, PLACE), (other, PLACE + 0.5)]

    def track(target, in_view):
        tracker, state, window = Tracker(target, Fusion(), motion_of(target), ici), Track(Trust.of(1, True)), []
        rows = np.concatenate([detections(*each) for each in in_view])
        for start_ns in range(0, 10 * PERIOD_NS, PERIOD_NS):
            window.append((state, Inputs(start_ns, start_ns + PERIOD_NS, [], [(0, view_of(rows, start_ns + 1))])))
            state = tracker.step(state, window[-1][1], [], lambda: window)
        assert state.state is TrackState.TRACKING
        return state

    for target, place in places:
        together, alone = track(target, places), track(target, [(target, place)])
        assert_allclose(together.belief.mean[:3], place, atol=1e-3)
        assert_array_equal(together.belief.mean, alone.belief.mean)
        assert together.trust.cameras[0].rays_gated == 0
