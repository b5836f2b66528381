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

CAMERA_SIZE = 7
IMU_SIZE = 21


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
        arms, motions = self.positions - pivot, np.zeros((len(self), CAMERA_SIZE, 7))
        motions[:, :6, :6], motions[:, :3, 3:6], motions[:, :3, 6] = np.eye(6), -rotations.skew(arms), arms
        return motions

    def plus(self, steps: Floats) -> "Rig":
        return Rig(self.positions + steps[:, :3], _turned(self.orientations, steps), self.offsets + steps[:, 6])

    def take(self, rows: Flags | Ints) -> "Rig":
        return Rig(self.positions[rows], self.orientations[rows], self.offsets[rows])

    def with_rows(self, rows: Flags | Ints, other: "Rig") -> "Rig":
        rig = Rig(self.positions.copy(), self.orientations.copy(), self.offsets.copy())
        rig.positions[rows], rig.orientations[rows], rig.offsets[rows] = (
            other.positions,
            other.orientations,
            other.offsets,
        )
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
        return 12 if self.imu else 3 if self.path.orientations is None else 6

    @property
    def path_size(self) -> int:
        return self.knot_size * len(self.path.positions)

    @property
    def rig_size(self) -> int:
        return CAMERA_SIZE * len(self.rig)

    @property
    def shared_size(self) -> int:
        return self.rig_size + (IMU_SIZE if self.imu else 0)

    def knot_columns(self, knots: Ints, first: int) -> Ints:
        """The columns (n, 3k) of the three unknowns that begin at `first` within each of the knots (n, k)."""
        return (knots[:, :, None] * self.knot_size + first + np.arange(3)).reshape(len(knots), 3 * knots.shape[1])

    def plus(self, step: Floats) -> "Unknowns":
        knots, cameras, imu_step = np.split(step, [self.path_size, self.path_size + self.rig_size])
        knots, cameras = knots.reshape(-1, self.knot_size), cameras.reshape(-1, CAMERA_SIZE)
        rig, path, imu = self.rig.plus(cameras), self.path, self.imu
        orientations = None if path.orientations is None else _turned(path.orientations, knots)
        if imu:
            gains = imu.gains + imu_step[3:].reshape(2, 3, 3)
            imu = replace(imu, biases=imu.biases + knots[:, 6:], gravity=imu.gravity + imu_step[:3], gains=gains)
        return Unknowns(rig, Path(path.timeline, path.positions + knots[:, :3], orientations), imu)

    def moved(self, move: Similarity) -> "Unknowns":
        path, imu = self.path, self.imu
        orientations = None if path.orientations is None else rotations.multiply(move.rotation, path.orientations)
        if imu:
            imu = replace(imu, gravity=rotations.rotate(move.rotation, imu.gravity))
        return Unknowns(self.rig.moved(move), Path(path.timeline, move(path.positions), orientations), imu)


def _turned(orientations: Floats, steps: Floats) -> Floats:
    return rotations.multiply(rotations.exp(steps[:, 3:6]), orientations)
