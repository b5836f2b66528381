"""What tracking has learnt of the set-up, as changes to the network file. Each sigma is along the worst axis."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from . import rotations
from .arrays import Floats, Vector3

ZERO: Vector3 = (0.0, 0.0, 0.0)


class CameraCorrection(NamedTuple):
    """From the world of a camera's file or odometry to the true one: `x ↦ exp(turn) (x − origin) + origin + shift`."""

    origin: Vector3 = ZERO  # where the file or the odometry last had the camera
    shift: Vector3 = ZERO
    turn: Vector3 = ZERO  # a rotation vector, about the world's axes
    clock_s: float = 0.0  # added to its stamps, at `Corrections.stamp_ns`
    drift: float = 0.0  # of that, per second
    shift_sigma: float = 0.0
    turn_sigma: float = 0.0
    clock_sigma_s: float = 0.0

    @property
    def moves(self) -> bool:
        return any(self.shift) or any(self.turn)

    @property
    def turn_deg(self) -> float:
        return math.degrees(math.hypot(*self.turn))

    @property
    def transform(self) -> tuple[Floats, Floats]:
        """As a translation and a quaternion. For a camera on a robot this is REP 105's `map` to `odom`."""
        orientation, origin = rotations.exp(np.array(self.turn)), np.array(self.origin)
        return origin + self.shift - rotations.rotate(orientation, origin), orientation


class ImuCorrection(NamedTuple):
    shift: Vector3 = ZERO  # of its place on the target
    turn: Vector3 = ZERO  # of its readings, about the target's axes
    clock_s: float = 0.0  # added to its stamps, at `Corrections.stamp_ns`
    drift: float = 0.0
    shift_sigma: float = 0.0
    turn_sigma: float = 0.0
    clock_sigma_s: float = 0.0

    @property
    def turn_deg(self) -> float:
        return math.degrees(math.hypot(*self.turn))


class Corrections(NamedTuple):
    """One estimator's. A part that the data does not show to be off has a correction of exactly zero."""

    stamp_ns: int
    cameras: Mapping[str, CameraCorrection]  # its own and its neighbours', as far as they have seen the target
    imu: ImuCorrection | None = None


NO_CORRECTIONS = Corrections(0, {})
