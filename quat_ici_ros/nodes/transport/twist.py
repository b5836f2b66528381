"""An estimate as ROS's `Odometry` wants it: the twist in the child frame. Nothing here imports ROS."""

from collections.abc import Sequence

import numpy as np

from ...core import rotations
from ...core.arrays import Floats, Ints
from ...core.network import Target
from ...core.state import (
    ATTITUDE_ERROR,
    GYROSCOPE_BIAS,
    GYROSCOPE_BIAS_ERROR,
    ORIENTATION,
    POSE,
    POSITION,
    TURN_RATE,
    TURN_RATE_ERROR,
    VELOCITY,
    VELOCITY_ERROR,
)
from ...core.tables import PoseTable
from ...core.values import UNKNOWN_VARIANCE, Estimate
from ...native import compiled
from .wire import Odometry

LINEAR, ANGULAR = slice(0, 3), slice(3, 6)  # of a twist
_UNORIENTED, _WITH_TURN_RATE, _WITH_BIASES = 6, 12, 15  # sizes of an error
_UNORIENTED_VELOCITY_ERROR = slice(3, 6)
_ROW_COVARIANCE = slice(10, 46)


def odometry_of(estimate: Estimate, target: Target, gyroscope: tuple[Sequence[float], float] | None) -> Odometry:
    """`gyroscope` is its reading at the estimate's stamp and its sampling interval, if there is one."""
    reading, variance = None, UNKNOWN_VARIANCE
    if gyroscope and target.imu:
        reading, interval_s = gyroscope
        variance = target.imu.gyroscope_noise_density**2 / interval_s
    twist, covariance = body_twist(estimate.mean, estimate.covariance, reading, variance)
    return Odometry(estimate.stamp_ns, estimate.mean[POSE], estimate.pose_covariance, twist, covariance)


@compiled
def body_twist(
    mean: Floats, covariance: Floats, reading: Sequence[float] | None, variance: float, /
) -> tuple[Floats, Floats]:
    """The twist and its covariance. `variance` is the angular rate's, unless the state holds that rate.

    A world vector `a` is `Rᵀ a` in the body. With the rotation's error `dθ` on the world's side, the error of that
    is `Rᵀ (da + a × dθ)`. A gyroscope's `reading` is the rate in the body already, but for its bias.
    """
    size, R_body_world = len(covariance), rotations.to_matrix(mean[ORIENTATION]).T
    twist, jacobian = np.zeros(6), np.zeros((6, size))

    def from_world(rows: slice, vector: Floats, columns: slice) -> None:
        twist[rows], jacobian[rows, columns] = R_body_world @ vector, R_body_world
        if size != _UNORIENTED:
            jacobian[rows, ATTITUDE_ERROR] = R_body_world @ rotations.skew(vector)

    from_world(LINEAR, mean[VELOCITY], velocity_error(size))
    if size == _WITH_TURN_RATE:
        from_world(ANGULAR, mean[TURN_RATE], TURN_RATE_ERROR)
        variance = 0.0
    elif reading is not None:
        twist[ANGULAR] = reading
        if size == _WITH_BIASES:
            twist[ANGULAR] -= mean[GYROSCOPE_BIAS]
            jacobian[ANGULAR, GYROSCOPE_BIAS_ERROR] = -np.eye(3)
    spread = jacobian @ covariance @ jacobian.T
    spread[ANGULAR, ANGULAR] += variance * np.eye(3)
    return twist, spread


def velocity_error(size: int) -> slice:
    """Where it lies in an error of this size."""
    return _UNORIENTED_VELOCITY_ERROR if size == _UNORIENTED else VELOCITY_ERROR


def world_velocity(odometry: Odometry) -> Floats:
    return rotations.rotate(odometry.pose[ORIENTATION], odometry.twist[LINEAR])


def pose_row(odometry: Odometry) -> Floats:
    """What `pose_table` takes: the start of a mean, and then the pose's covariance."""
    return np.concatenate((odometry.pose, world_velocity(odometry), odometry.pose_covariance.ravel()))


def pose_table(stamps_ns: Ints, rows: Sequence[Floats]) -> PoseTable:
    values = np.array(rows).reshape(-1, _ROW_COVARIANCE.stop)
    covariances = values[:, _ROW_COVARIANCE].reshape(-1, 6, 6)
    return PoseTable(stamps_ns, values[:, POSITION], values[:, ORIENTATION], covariances, values[:, VELOCITY])
