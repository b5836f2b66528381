"""Two neighbours follow different things, of which one may be a still copy of the target."""

import numpy as np
import pytest

from quat_ici_ros import Belief, TrackState
from quat_ici_ros.core.network import Fusion
from quat_ici_ros.core.values import Prior
from quat_ici_ros.filtering.geometry import TargetGeometry
from quat_ici_ros.filtering.motion import motion_of
from quat_ici_ros.filtering.propagation import Inputs
from quat_ici_ros.tracking.background import Spot
from quat_ici_ros.tracking.prior_fusion import PriorFusion
from quat_ici_ros.tracking.track import Track
from quat_ici_ros.tracking.trust import Assessment, Trust
from support.estimation import PERIOD_NS, TARGETS

TARGET = TARGETS["no imu, one point"]
GEOMETRY = TargetGeometry(TARGET, motion_of(TARGET))
BACKGROUND = {source: (Spot(0, (1, 0, 0), 9, 0, 0, (0, 0, 0), True),) for source in range(2)}


def belief(x, speed):
    return Belief(np.array([x, 0, 0, 0, 0, 0, 1, speed, 0, 0], dtype=float), 1e-4 * np.eye(GEOMETRY.size))


def after_dispute(own_speed, rival_speed, rival_support, spots):
    """The track has moved, is at x = 0, and three cameras see it. Its rival is at x = 1."""
    track = Track(Trust.of(3, True), TrackState.TRACKING, belief(0, own_speed), spots=spots, support=3.0)
    track.assessment = Assessment(3.0, 0.0, 4.0, np.zeros((3, 3)), 0.0)
    rival = Prior("cam1", 0, 0, belief(1, rival_speed), (), True, rival_support, 0, 0)
    PriorFusion(GEOMETRY, Fusion()).select(track, [rival], Inputs(0, PERIOD_NS, (), [], ()))
    return track


@pytest.mark.parametrize(
    ("own_speed", "rival_speed", "spots", "x"),
    [(1, 0, BACKGROUND, 0), (1, 0, {}, 1), (1, 1, BACKGROUND, 1), (0, 0, BACKGROUND, 1)],
)
def test_a_rival_that_more_cameras_see_wins_unless_it_may_be_the_known_copy(own_speed, rival_speed, spots, x):
    assert after_dispute(own_speed, rival_speed, 5.0, spots).belief.mean[0] == x


@pytest.mark.parametrize(("own_speed", "rival_support", "is_compared"), [(0, 3, True), (1, 3, False), (0, 1, False)])
def test_a_still_track_with_a_supported_rival_looks_for_copies_again(own_speed, rival_support, is_compared):
    assert (after_dispute(own_speed, 1, rival_support, {}).resting is not None) == is_compared
