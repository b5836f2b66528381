"""From the target's frame, which its keypoints define, to the vehicle's own."""

from dataclasses import replace

import numpy as np

from ..core import rotations
from ..core.arrays import Floats
from ..core.network import BaseLink, Target
from ..core.state import (
    ACCELEROMETER_BIAS_ERROR,
    ATTITUDE_ERROR,
    EXTRAS,
    GYROSCOPE_BIAS,
    GYROSCOPE_BIAS_ERROR,
    ORIENTATION,
    POSE_ERROR,
    TURN_RATE,
    TURN_RATE_ERROR,
    inflated,
    is_oriented,
    total_variance,
    transformed,
)
from ..core.tables import PoseTable
from ..core.values import Belief, Estimate
from ..filtering.motion import START_TURN_RATE_SIGMA
from ..sensors.imu_mount import moved

_BIASES_ERROR = slice(GYROSCOPE_BIAS_ERROR.start, ACCELEROMETER_BIAS_ERROR.stop)


def at_base_link(estimate: Estimate, base: BaseLink, gyroscope: tuple[Floats, float] | None) -> Estimate:
    """`p' = p + R r` and `R' = R R_target_base`. `gyroscope` is its reading about the target's axes, and its variance.

    The attitude's error is about the world's axes, so the turn leaves it as it is. The IMU's biases turn with the axes.
    """
    lever, q_target_base = np.array(base.position), np.array(base.orientation_xyzw)
    stamp_ns, mean, covariance, pose_covariance, heading_known = estimate
    size, squared_lever = len(covariance), float(lever @ lever)
    if not is_oriented(mean, size):  # the lever may point anywhere
        wider = (inflated(each, each, 0.0, squared_lever / 3, 0.0) for each in (covariance, pose_covariance))
        return Estimate(stamp_ns, mean, next(wider), next(wider), heading_known)
    belief, has_biases = Belief(mean, covariance), size == ACCELEROMETER_BIAS_ERROR.stop
    if size == TURN_RATE_ERROR.stop:
        R_body_world = rotations.to_matrix(mean[ORIENTATION]).T
        mean, covariance = moved(belief, lever, R_body_world @ mean[TURN_RATE], 0.0, R_body_world)
    elif gyroscope is None:
        mean, covariance = moved(belief, lever, np.zeros(3), START_TURN_RATE_SIGMA**2)
    elif has_biases:
        mean, covariance = moved(belief, lever, gyroscope[0] - mean[GYROSCOPE_BIAS], gyroscope[1], -np.eye(3))
    else:
        mean, covariance = moved(belief, lever, *gyroscope)
    mean[ORIENTATION] = rotations.multiply(mean[ORIENTATION], q_target_base)
    if has_biases:
        jacobian, turn = np.eye(size), np.kron(np.eye(2), rotations.to_matrix(q_target_base).T)
        mean[EXTRAS], jacobian[_BIASES_ERROR, _BIASES_ERROR] = turn @ mean[EXTRAS], turn
        covariance = transformed(covariance, jacobian)
    # A turn by θ also shortens the lever by θ²/2 of it, which no Jacobian says.
    shift = squared_lever * min(total_variance(covariance, ATTITUDE_ERROR) / 2, 1) ** 2
    covariance = inflated(covariance, covariance, 0.0, shift, 0.0)
    return Estimate(stamp_ns, mean, covariance, covariance[POSE_ERROR, POSE_ERROR], heading_known)


def poses_at_base_link(poses: PoseTable, base: BaseLink) -> PoseTable:
    """Positions and orientations only: for a truth that is of the target's frame."""
    orientations = poses.orientations_xyzw
    positions = poses.positions + rotations.rotate(orientations, np.array(base.position))
    return PoseTable(poses.stamps_ns, positions, rotations.multiply(orientations, np.array(base.orientation_xyzw)))


def with_imu_in_base_link(target: Target) -> Target:
    """For turning the gyroscope's readings to the vehicle's axes."""
    if target.imu is None:
        return target
    q_base_target = rotations.inverse(np.array(target.base_link.orientation_xyzw))
    x, y, z, w = rotations.multiply(q_base_target, np.array(target.imu.orientation_xyzw)).tolist()
    return replace(target, imu=replace(target.imu, orientation_xyzw=(x, y, z, w)))
