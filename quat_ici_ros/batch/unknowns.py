"""Everything that the adjustment solves for, and the order of it in a step.

A step holds the knots first, so that their part of the normal equations is banded: position, turn, gyroscope bias and
accelerometer bias, as far as each exists. Then come the shared unknowns: position, turn and clock of each camera, and
gravity and the two gain matrices of the IMU. Turns are about the world's axes.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core import rotations
from ..core.arrays import Flags, Floats, Ints
from .spline import Path

# Within a step of a knot, of a camera, and of the whole frame (a similarity). All three begin alike.
SHIFT, TURN, POSE = slice(0, 3), slice(3, 6), slice(0, 6)
GYROSCOPE_BIAS, ACCELEROMETER_BIAS, BIASES = slice(6, 9), slice(9, 12), slice(6, 12)
CLOCK = SCALE = POSE.stop
CAMERA_SIZE, SIMILARITY_SIZE = CLOCK + 1, SCALE + 1
# Within the IMU's shared unknowns.
GRAVITY, GYROSCOPE_GAIN, ACCELEROMETER_GAIN, GAINS = slice(0, 3), slice(3, 12), slice(12, 21), slice(3, 21)
# Columns of `ImuTerms.biases`.
GYROSCOPE, ACCELEROMETER = slice(0, 3), slice(3, 6)
DEPTH_WEIGHT = 0.001  # along a line of sight, against across it: it decides only where all lines are parallel


@dataclass(frozen=True)
class Similarity:
    """`x ↦ scale · R x + shift`."""

    rotation: Floats  # a quaternion
    shift: Floats
    scale: float = 1.0

    @staticmethod
    def fit(source: Floats, goal: Floats, scaled: bool = False, weights: Floats | None = None) -> "Similarity":
        """The least-squares map between two sets of points."""
        weights = np.ones(len(source)) if weights is None else weights
        source_mean, goal_mean = np.average(source, 0, weights), np.average(goal, 0, weights)
        source, goal = source - source_mean, goal - goal_mean
        rotation = rotations.from_matrix((weights[:, None] * goal).T @ source)
        scale = float(np.sqrt(np.sum(weights @ goal**2) / np.sum(weights @ source**2))) if scaled else 1.0
        return Similarity(rotation, goal_mean - scale * rotations.rotate(rotation, source_mean), scale)

    def __call__(self, points: Floats) -> Floats:
        return self.scale * rotations.rotate(self.rotation, points) + self.shift


UNMOVED = Similarity(np.array(rotations.IDENTITY), np.zeros(3))


@dataclass(frozen=True)
class Rig:
    """The cameras. NaN stands for a position or an orientation that is not known."""

    positions: Floats
    orientations: Floats
    offsets: Floats

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def placed(self) -> Flags:
        return np.asarray(np.isfinite(np.c_[self.positions, self.orientations]).all(axis=1))

    @property
    def radius(self) -> float:
        """The RMS distance of the cameras from their middle."""
        return float(np.sqrt(np.sum(np.var(self.positions, axis=0))))

    def motions(self, pivot: Floats) -> Floats:
        """The derivatives (n, 7, 7) of each camera's unknowns by a shift, a turn and a growth of them all."""
        arms, motions = self.positions - pivot, np.zeros((len(self), CAMERA_SIZE, SIMILARITY_SIZE))
        motions[:, POSE, POSE] = np.eye(POSE.stop)
        motions[:, SHIFT, TURN], motions[:, SHIFT, SCALE] = -rotations.skew(arms), arms
        return motions

    def sighting_shifts(self, point: Floats) -> tuple[Floats, Floats]:
        """How each camera's unknowns move a point that it sees (n, 3, 7), and how well it holds that (n, 3, 3)."""
        sight, shifts = point - self.positions, np.zeros((len(self), 3, CAMERA_SIZE))
        shifts[:, :, SHIFT], shifts[:, :, TURN] = np.eye(3), -rotations.skew(sight)
        along = rotations.normalised(sight)
        return shifts, np.eye(3) - (1 - DEPTH_WEIGHT) * along[:, :, None] * along[:, None, :]

    def plus(self, steps: Floats) -> "Rig":
        return Rig(self.positions + steps[:, SHIFT], _turned(self.orientations, steps), self.offsets + steps[:, CLOCK])

    def take(self, rows: Flags | Ints) -> "Rig":
        return Rig(self.positions[rows], self.orientations[rows], self.offsets[rows])

    def with_rows(self, rows: Flags | Ints, other: "Rig") -> "Rig":
        rig = Rig(self.positions.copy(), self.orientations.copy(), self.offsets.copy())
        rig.positions[rows], rig.orientations[rows] = other.positions, other.orientations
        rig.offsets[rows] = other.offsets
        return rig

    def without_poses(self, rows: Flags) -> "Rig":
        blank = np.where(rows, np.nan, 1.0)[:, None]
        return Rig(self.positions * blank, self.orientations * blank, self.offsets)

    def moved(self, move: Similarity) -> "Rig":
        return Rig(move(self.positions), rotations.multiply(move.rotation, self.orientations), self.offsets)

    def minus(self, other: "Rig") -> Floats:
        turns = rotations.difference(self.orientations, other.orientations)
        return np.asarray(np.c_[self.positions - other.positions, turns, self.offsets - other.offsets])


@dataclass(frozen=True)
class ImuTerms:
    biases: Floats  # (knots, 6): gyroscope, accelerometer
    gravity: Floats  # in the world, which need not be level until the frame is chosen
    gains: Floats  # (2, 3, 3): errors of scale and alignment of the gyroscope and of the accelerometer
    senses_gravity: bool = True  # if its driver removes gravity, that is held at zero and shows no vertical


@dataclass(frozen=True)
class Unknowns:
    rig: Rig
    path: Path
    imu: ImuTerms | None = None

    @property
    def up(self) -> Floats | None:
        """The vertical, if an IMU shows it."""
        return -rotations.normalised(self.imu.gravity) if self.imu and self.imu.senses_gravity else None

    @property
    def knot_size(self) -> int:
        return (BIASES if self.imu else SHIFT if self.path.orientations is None else POSE).stop

    @property
    def path_size(self) -> int:
        return self.knot_size * len(self.path.positions)

    @property
    def rig_size(self) -> int:
        return CAMERA_SIZE * len(self.rig)

    @property
    def shared_size(self) -> int:
        return self.rig_size + (GAINS.stop if self.imu else 0)

    @property
    def gauge_size(self) -> int:
        """How many motions of the whole frame change no measurement. A bare point gives no measure of length."""
        return SIMILARITY_SIZE if self.path.orientations is None else POSE.stop

    def camera_columns(self, cameras: Ints) -> Ints:
        """(n, 7), for rows of the rig."""
        return self.path_size + CAMERA_SIZE * cameras[:, None] + np.arange(CAMERA_SIZE)

    def imu_columns(self, part: slice) -> Ints:
        return self.path_size + self.rig_size + np.arange(part.start, part.stop)

    def knot_columns(self, knots: Ints, part: slice) -> Ints:
        """The columns (n, mk) of a part of `m` unknowns in each of the knots (n, k)."""
        within = np.arange(part.start, part.stop)
        return (knots[:, :, None] * self.knot_size + within).reshape(len(knots), len(within) * knots.shape[1])

    def plus(self, step: Floats) -> "Unknowns":
        knots, cameras, imu_step = np.split(step, [self.path_size, self.path_size + self.rig_size])
        knots, cameras = knots.reshape(-1, self.knot_size), cameras.reshape(-1, CAMERA_SIZE)
        rig, path, imu = self.rig.plus(cameras), self.path, self.imu
        orientations = None if path.orientations is None else _turned(path.orientations, knots)
        if imu:
            gains = imu.gains + imu_step[GAINS].reshape(2, 3, 3)
            imu = ImuTerms(imu.biases + knots[:, BIASES], imu.gravity + imu_step[GRAVITY], gains, imu.senses_gravity)
        return Unknowns(rig, Path(path.timeline, path.positions + knots[:, SHIFT], orientations), imu)

    def moved(self, move: Similarity) -> "Unknowns":
        path, imu = self.path, self.imu
        orientations = None if path.orientations is None else rotations.multiply(move.rotation, path.orientations)
        if imu:
            imu = replace(imu, gravity=rotations.rotate(move.rotation, imu.gravity))
        return Unknowns(self.rig.moved(move), Path(path.timeline, move(path.positions), orientations), imu)


def _turned(orientations: Floats, steps: Floats) -> Floats:
    return rotations.multiply(rotations.exp(steps[:, TURN]), orientations)
