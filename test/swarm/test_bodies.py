"""The pattern that a body's lights make in each image."""

from collections import deque

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros import Belief
from quat_ici_ros.core.values import View
from quat_ici_ros.sensors.rays import make_rays
from quat_ici_ros.swarm.labelling.bodies import pattern_odds
from quat_ici_ros.swarm.labelling.identification import DECISIVE
from quat_ici_ros.swarm.labelling.lights import Light, Sighting
from quat_ici_ros.swarm.labelling.shapes import body_of
from quat_ici_ros.swarm.pool import Blobs
from support.estimation import LENSES
from support.swarms import ALPHA

BODY, LENS = body_of(ALPHA), LENSES["plumb_bob"]
SIGHTS = [(1, 0, -0.5), (0, 1, -0.5), BODY[3] - BODY[1] + (0, 0, 0.08)]
RIGHT = {0: 0, 1: 1, 2: 2, 3: 3}


def odds(rows_by_light, seen=BODY):
    """Three cameras see the body. In the last, keypoints 1 and 3 lie close, and each light holds that row's ray."""
    lights = [Light(deque(), 0, 0, Belief(np.r_[place, 0, 0, 0], np.eye(6))) for place in seen]
    for camera, (rows, sight) in enumerate(zip([RIGHT, RIGHT, rows_by_light], SIGHTS, strict=True)):
        R = Rotation.align_vectors([sight], [[0, 0, 1]])[0].as_matrix()
        origin = -4 * R[:, 2]
        rays = make_rays(LENS, R, 1.0, np.c_[np.full(4, -1), LENS.project((seen - origin) @ R)])
        for stamp_ns in range(4):
            blobs = Blobs(f"cam{camera}", View(stamp_ns, origin, rays), None)
            for light, row in rows.items():
                lights[light].recent.append(Sighting(blobs, row, 0.0))
    return pattern_odds(dict(zip(lights, BODY, strict=True)), np.eye(3), 4)


@pytest.mark.parametrize(
    ("wrong", "right"), [({0: 0, 1: 3, 2: 2, 3: 1}, RIGHT), ({0: 0, 1: 3, 2: 2}, {0: 0, 3: 3, 2: 2})]
)
def test_lights_that_hold_each_others_rays_in_one_camera_do_not_refute_the_body(wrong, right):
    assert odds(wrong) == pytest.approx(odds(right), abs=DECISIVE / 2)


def test_a_body_with_one_keypoint_elsewhere_is_refuted():
    assert odds(RIGHT, BODY + np.outer([1, 0, 0, 0], [0.04, 0.04, 0.04])) is None
