"""An estimate as ROS's `Odometry` wants it: the twist in the child frame. Nothing here imports ROS."""

from collections.abc import Sequence

import numpy as np

from ...core.arrays import Floats
from ...core.network import Target
from ...core.state import (
    ATTITUDE_ERROR,
    GYROSCOPE_BIAS,
    ORIENTATION,
    POSE,
    TURN_RATE,
    TURN_RATE_ERROR,
    VELOCITY,
    VELOCITY_ERROR,
)
from ...core.values import Estimate
from .wire import Odometry

UNKNOWN_VARIANCE = 1e6  # ROS's custom for a value that is not measured


def odometry_of(estimate: Estimate, target: Target, gyroscope: tuple[Sequence[float], float] | None) -> Odometry:
    """`gyroscope` is its reading at the estimate's stamp and its sampling interval, if there is one.

    A world vector `a` is `Rᵀ a` in the body. With the rotation's error `dθ` on the world's side, the error of that
    is `Rᵀ (da + a × dθ)`. A gyroscope gives the rate in the body already, less its bias.
    """
    mean, size = estimate.mean.tolist(), len(estimate.covariance)
    to_body = _world_to_body(*mean[ORIENTATION])
    twist, jacobian, noise = np.zeros(6), np.zeros((6, size)), UNKNOWN_VARIANCE

    def from_world(rows: slice, vector: list[float], columns: slice) -> None:
        x, y, z = vector
        product = to_body.dot(np.array(((0.0, -z, y, x), (z, 0.0, -x, y), (-y, x, 0.0, z))))
        jacobian[rows, ATTITUDE_ERROR], jacobian[rows, columns], twist[rows] = product[:, :3], to_body, product[:, 3]

    if size == 6:  # position and velocity only: the child frame is parallel to the world
        twist[:3], jacobian[:3, 3:] = mean[VELOCITY], to_body
    else:
        from_world(slice(0, 3), mean[VELOCITY], VELOCITY_ERROR)
    if size == 12:
        from_world(slice(3, 6), mean[TURN_RATE], TURN_RATE_ERROR)
        noise = 0.0
    elif gyroscope and target.imu:
        twist[3:], interval_s = gyroscope
        noise = target.imu.gyroscope_noise_density**2 / interval_s
        if size == 15:
            twist[3:] -= estimate.mean[GYROSCOPE_BIAS]
            jacobian[3, 9] = jacobian[4, 10] = jacobian[5, 11] = -1.0
    covariance = jacobian.dot(estimate.covariance).dot(jacobian.T)
    covariance.ravel()[21::7] += noise
    return Odometry(estimate.stamp_ns, estimate.mean[POSE], estimate.pose_covariance, twist, covariance)


def world_velocity(odometry: Odometry) -> Floats:
    return odometry.twist[:3] @ _world_to_body(*odometry.pose[3:].tolist())


def _world_to_body(x: float, y: float, z: float, w: float) -> Floats:
    """In plain floats: for one quaternion that is several times faster than `rotations.to_matrix`."""
    return np.array(
        (
            (1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)),
            (2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)),
            (2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)),
        )
    )
