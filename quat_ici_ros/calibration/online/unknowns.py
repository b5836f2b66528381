"""What the calibration filter solves for beside the target's motion, and what is assumed before any data."""

import math

import numpy as np

from ...core.arrays import Floats
from ...core.network import Camera, Target
from ...core.values import View

# The shared unknowns come first. The last three are never applied: they take up what would otherwise bend the cameras.
IMU_SHIFT, IMU_TURN, IMU_CLOCK, IMU_DRIFT = slice(0, 3), slice(3, 6), 6, 7
TARGET_SIZE, WORLD_TILT, ACCELEROMETER_SCALE = 8, slice(9, 11), 11
SHARED = 12
# Then each camera's, as in a `CameraCorrection`.
SHIFT, TURN, POSE, CLOCK, DRIFT = slice(0, 3), slice(3, 6), slice(0, 6), 6, 7
PER_CAMERA = 8

# Sigmas before any data. The data chooses the cameras' common factor, so it is their proportions that count.
SHIFT_SIGMA, TURN_SIGMA = 0.03, math.radians(0.5)  # a tape measure and a protractor
SURVEYED_SIGMA = 0.005  # m: a laser distance meter
CLOCK_SIGMA_S, DRIFT_SIGMA = 0.03, 1e-4  # an image's period, and a cheap crystal
IMU_SHIFT_SIGMA, IMU_TURN_SIGMA = 0.02, math.radians(2)  # a board that was stuck on by eye
SIZE_SIGMA, TILT_SIGMA, SCALE_SIGMA = 0.01, math.radians(2), 0.02  # a ruler, a floor, and a cheap accelerometer
EXACT = 1e-6  # of those variances, for a camera that is not to be calibrated


def _variances(shift: float, turn: float, clock: float, drift: float) -> Floats:
    return np.square([shift] * 3 + [turn] * 3 + [clock, drift])


KNOCK = _variances(0.1, math.radians(5), 0.05, DRIFT_SIGMA)
# Random walks, per second. A bracket sags by millimetres in an hour, and a clock follows the temperature.
SAG = _variances(5e-5, math.radians(1e-3), 5e-5, 0.0)
POSITION_DRIFT, HEADING_DRIFT_DEG = 0.01, 0.2  # per √s, of odometry that declares none: wheels on a smooth floor
HEIGHT_SHARE, TILT_SHARE = 0.3, 0.15  # of those: the floor holds a robot's height, and gravity its tilt


def shared_prior(target: Target) -> Floats:
    imu = _variances(IMU_SHIFT_SIGMA, IMU_TURN_SIGMA, CLOCK_SIGMA_S, DRIFT_SIGMA / 2)
    others = np.square([SIZE_SIGMA, TILT_SIGMA, TILT_SIGMA, SCALE_SIGMA])
    return np.concatenate([imu if target.motion == "imu" else EXACT * imu, others])


def camera_prior(camera: Camera, view: View) -> Floats:
    """What a view declares holds, since a neighbour's own file may be newer than ours."""
    prior = _variances(SURVEYED_SIGMA if camera.surveyed else SHIFT_SIGMA, TURN_SIGMA, CLOCK_SIGMA_S, DRIFT_SIGMA)
    declared = np.zeros(PER_CAMERA)
    declared[POSE], declared[CLOCK] = (
        0 if view.pose_covariance is None else view.pose_covariance.diagonal(),
        view.clock_variance,
    )
    if not camera.self_calibrate:
        return EXACT * prior + declared
    # A robot declares the noise of its pose, which says nothing of where its odometry began.
    return prior + declared if camera.robot else np.where(declared > 0, declared, prior)


def walk_of(camera: Camera) -> Floats:
    if not (robot := camera.robot):
        return SAG * camera.self_calibrate
    shift, turn = (
        (robot.position_drift, robot.heading_drift_deg) if robot.drifts else (POSITION_DRIFT, HEADING_DRIFT_DEG)
    )
    sigmas = [shift, shift, HEIGHT_SHARE * shift, *np.radians([TILT_SHARE * turn] * 2 + [turn]), 0, 0]
    return np.asarray((SAG + np.square(sigmas)) * camera.self_calibrate)
