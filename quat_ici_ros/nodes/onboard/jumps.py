"""Whether a pose continues the one before it. Nothing here imports ROS."""

from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.network import Target
from ...core.state import ORIENTATION, POSITION
from ..transport.twist import ANGULAR, LINEAR
from ..transport.wire import Odometry

GATE = 25.9  # χ² of three degrees of freedom that chance passes once in 10⁵


class Step(NamedTuple):
    shift: Floats
    turn: Floats  # a rotation vector about the world's axes


def jump_between(before: Odometry, after: Odometry, target: Target) -> Step | None:
    """The step `d = x' − x − (v + v') t / 2` is a jump if `dᵀ S⁻¹ d` is beyond the gate, in position or attitude.

    `S = P' + (V + V') t² / 4 + q² t³ / 12` is what the new pose's covariance, the velocities' and the target's agility
    allow. The old pose's is left out: a vague pose that gives way to a sharp one has jumped too.
    """
    seconds = (after.stamp_ns - before.stamp_ns) * 1e-9
    q_before, q_after = before.pose[ORIENTATION], after.pose[ORIENTATION]
    R_before, R_after = rotations.to_matrix(q_before), rotations.to_matrix(q_after)
    changes = after.pose[POSITION] - before.pose[POSITION], rotations.difference(q_after, q_before)
    agilities = target.acceleration_noise_density, target.angular_acceleration_noise_density
    steps, is_jump = [], seconds <= 0  # the clock has gone back
    for part, change, agility in zip((LINEAR, ANGULAR), changes, agilities, strict=True):
        step = change - (R_before @ before.twist[part] + R_after @ after.twist[part]) * max(seconds, 0) / 2
        rates = (before.twist_covariance[part, part] + after.twist_covariance[part, part]).trace()
        allowed = rates * seconds**2 / 4 + agility**2 * abs(seconds) ** 3 / 12
        is_jump |= bool(step @ np.linalg.solve(after.pose_covariance[part, part] + allowed * np.eye(3), step) > GATE)
        steps.append(step)
    return Step(*steps) if is_jump else None
