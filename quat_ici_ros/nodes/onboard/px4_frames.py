"""Between ROS's conventions and PX4's, whose z axes point down. Nothing here imports ROS."""

import math
from typing import Any

import numpy as np

from ...core import rotations
from ...core.values import Rejection
from ..transport.twist import UNKNOWN_VARIANCE
from ..transport.wire import WireError
from .autopilot import Fix

HALF_TURN_ABOUT_X = np.array([1.0, 0.0, 0.0, 0.0])  # forward, left, up to forward, right, down, and back
FLU_TO_FRD = np.array([1.0, -1.0, -1.0])
# PX4's number for each world frame, and the turn to it. NED takes our x for east and our y for north.
FRAMES = {"frd": (2, HALF_TURN_ABOUT_X), "ned": (1, np.array([math.sqrt(0.5), math.sqrt(0.5), 0.0, 0.0]))}
NO_ACCELEROMETER = 2**31 - 1  # as its stamp
UNKNOWN = np.full(3, math.nan)


def vehicle_odometry(fix: Fix, frame: str, offset_ns: int = 0) -> dict[str, Any]:
    """The fields of a `VehicleOdometry`. The velocity is in the world, so that it holds without a heading."""
    (stamp_ns, pose, covariance, twist, _), (number, q_px4_world) = fix.odometry, FRAMES[frame]
    R_px4_world, R_world_body = rotations.to_matrix(q_px4_world), rotations.to_matrix(pose[3:])
    x, y, z, w = rotations.multiply(rotations.multiply(q_px4_world, pose[3:]), HALF_TURN_ABOUT_X)
    has_rate = fix.odometry.twist_covariance[3, 3] < UNKNOWN_VARIANCE
    vectors = {
        "position": R_px4_world @ pose[:3],
        "q": np.array([w, x, y, z]) * (1 if fix.heading_known else math.nan),
        "velocity": R_px4_world @ R_world_body @ twist[:3],
        "angular_velocity": FLU_TO_FRD * twist[3:] if has_rate else UNKNOWN,
        "position_variance": np.diag(R_px4_world @ covariance[:3, :3] @ R_px4_world.T),
        # About the body's axes. A variance does not see which way an axis points.
        "orientation_variance": np.diag(R_world_body.T @ covariance[3:, 3:] @ R_world_body)
        if fix.heading_known
        else UNKNOWN,
        "velocity_variance": np.diag(R_px4_world @ fix.velocity_covariance @ R_px4_world.T),
    }
    stamp_us = max(stamp_ns - offset_ns, 0) // 1000
    scalars = {"timestamp": stamp_us, "timestamp_sample": stamp_us, "pose_frame": number, "velocity_frame": number}
    return (
        scalars | {"reset_counter": fix.jumps % 256} | {key: each.astype(np.float32) for key, each in vectors.items()}
    )


def imu_sample(message: Any) -> tuple[int, list[float], list[float]]:
    """Of a `SensorCombined`. Its readings are means over the interval that ends at its stamp, so of the middle."""
    if message.accelerometer_timestamp_relative == NO_ACCELEROMETER:
        raise WireError(Rejection.MALFORMED, "PX4 marks its accelerometer's reading as invalid")
    if message.accelerometer_clipping or message.gyro_clipping:
        raise WireError(Rejection.OUT_OF_RANGE, "PX4 says that a reading was clipped, as by vibration or a knock")
    stamp_ns = 1000 * int(message.timestamp) - 500 * int(message.gyro_integral_dt)
    return stamp_ns, (FLU_TO_FRD * message.gyro_rad).tolist(), (FLU_TO_FRD * message.accelerometer_m_s2).tolist()
