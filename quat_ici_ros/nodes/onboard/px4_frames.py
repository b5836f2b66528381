"""Between ROS's conventions and PX4's, whose z axes point down. Nothing here imports ROS."""

import math
from typing import Any

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.state import ATTITUDE_ERROR, ORIENTATION, POSITION, POSITION_ERROR
from ...core.values import UNKNOWN_VARIANCE, Rejection
from ..transport.twist import ANGULAR, LINEAR
from ..transport.wire import WireError
from .autopilot import Fix

HALF_TURN_ABOUT_X = np.array([1.0, 0.0, 0.0, 0.0])  # forward, left, up to forward, right, down, and back
FLU_TO_FRD = np.array([1.0, -1.0, -1.0])
_NED = np.array([math.sqrt(0.5), math.sqrt(0.5), 0.0, 0.0])  # takes our x for east and our y for north
# PX4's number for each world frame, and the turn to it as a quaternion and as a matrix.
FRAMES = {
    "frd": (2, HALF_TURN_ABOUT_X, rotations.to_matrix(HALF_TURN_ABOUT_X)),
    "ned": (1, _NED, rotations.to_matrix(_NED)),
}
NO_ACCELEROMETER = 2**31 - 1  # as its stamp
UNKNOWN = np.full(3, math.nan)


def vehicle_odometry(fix: Fix, frame: str, offset_ns: int = 0) -> dict[str, Any]:
    """The fields of a `VehicleOdometry`. The velocity is in the world, so that it holds without a heading."""
    stamp_ns, pose, covariance, twist, twist_covariance = fix.odometry
    number, q_px4_world, R_px4_world = FRAMES[frame]
    R_world_body = rotations.to_matrix(pose[ORIENTATION])
    x, y, z, w = rotations.multiply(rotations.multiply(q_px4_world, pose[ORIENTATION]), HALF_TURN_ABOUT_X)
    has_rate = twist_covariance[ANGULAR, ANGULAR][0, 0] < UNKNOWN_VARIANCE
    # About the body's axes. A variance does not see which way an axis points.
    attitude_variances = _variances(R_world_body.T, covariance[ATTITUDE_ERROR, ATTITUDE_ERROR])
    vectors = {
        "position": R_px4_world @ pose[POSITION],
        "q": np.array([w, x, y, z]) * (1 if fix.heading_known else math.nan),
        "velocity": R_px4_world @ R_world_body @ twist[LINEAR],
        "angular_velocity": FLU_TO_FRD * twist[ANGULAR] if has_rate else UNKNOWN,
        "position_variance": _variances(R_px4_world, covariance[POSITION_ERROR, POSITION_ERROR]),
        "orientation_variance": attitude_variances if fix.heading_known else UNKNOWN,
        "velocity_variance": _variances(R_px4_world, fix.velocity_covariance),
    }
    stamp_us = max(stamp_ns - offset_ns, 0) // 1000
    scalars = {"timestamp": stamp_us, "timestamp_sample": stamp_us, "pose_frame": number, "velocity_frame": number}
    scalars["reset_counter"] = fix.jumps % 256
    return scalars | {key: each.astype(np.float32) for key, each in vectors.items()}


def _variances(R_to_from: Floats, covariance: Floats) -> Floats:
    return np.diag(R_to_from @ covariance @ R_to_from.T)


def imu_sample(message: Any) -> tuple[int, list[float], list[float]]:
    """Of a `SensorCombined`. Its readings are means over the interval that ends at its stamp, so of the middle."""
    if message.accelerometer_timestamp_relative == NO_ACCELEROMETER:
        raise WireError(Rejection.MALFORMED, "PX4 marks its accelerometer's reading as invalid")
    if message.accelerometer_clipping or message.gyro_clipping:
        raise WireError(Rejection.OUT_OF_RANGE, "PX4 says that a reading was clipped, as by vibration or a knock")
    stamp_ns = 1000 * int(message.timestamp) - 500 * int(message.gyro_integral_dt)
    return stamp_ns, (FLU_TO_FRD * message.gyro_rad).tolist(), (FLU_TO_FRD * message.accelerometer_m_s2).tolist()
