"""The target's shape, and how to build a first belief about it."""

import numpy as np

from ..core import rotations
from ..core.arrays import Floats
from ..core.network import Target
from ..core.state import (
    ATTITUDE_ERROR,
    BASE_LENGTH,
    EXTRAS,
    ORIENTATION,
    POSE_ERROR,
    POSITION,
    POSITION_ERROR,
    VELOCITY,
    VELOCITY_ERROR,
    transformed,
)
from ..core.values import RAY_KEYPOINT, Belief, View
from ..sensors.imu_mount import keypoints_from_imu
from .motion import ConstantVelocity, MotionModel, size_of, spans_a_plane

PIVOT_VELOCITY = slice(3, 6)  # in a belief of the pivot, which has no orientation


class TargetGeometry:
    """The pivot is the keypoints' centre: the point that cameras can locate before they know the orientation.

    Points are measured from the state's origin. That is the IMU's, whose readings then need no lever arm.
    """

    def __init__(self, target: Target, motion: MotionModel) -> None:
        self.ids = frozenset(target.keypoints)
        ids = sorted(target.keypoints)
        keypoints = keypoints_from_imu(target) if motion.oriented else target.keypoints
        points = np.array([keypoints[key] for key in ids], dtype=float)
        self.target_origin = -np.array(target.imu.position) if target.imu and motion.oriented else np.zeros(3)
        centre = points.mean(axis=0)
        scatter = np.sum((points - centre) ** 2, axis=1) / 3
        self.oriented, self.size = motion.oriented, size_of(motion)
        self.length = BASE_LENGTH + len(motion.extra_sigmas)
        self.inertial = target.motion == "imu" and motion.oriented
        self.has_turn_rate = isinstance(motion, ConstantVelocity) and motion.oriented
        self.senses_gravity = target.sensed_gravity > 0
        self.shows_orientation = motion.oriented and spans_a_plane(points)
        self.radius = float(np.linalg.norm(points, axis=1).max())
        self.scatter = float(scatter.max())
        self.fresh_extras = Belief(np.zeros(len(motion.extra_sigmas)), np.diag(np.square(motion.extra_sigmas)))
        # What a keypoint's variance about the pivot is, times that of the attitude if there is one.
        self.spreads: list[float] = (scatter * (3 if self.oriented else 1)).tolist()
        # With no orientation, the filter tracks the pivot, and the offsets from it can only count as noise.
        self.pivot = centre if self.oriented else np.zeros(3)
        self.origin_variance = 0.0 if self.oriented else float(centre @ centre) / 3
        self.keypoints = np.c_[ids, points, 0 * scatter] if self.oriented else np.c_[ids, 0 * points, scatter]

    def part_of(self, view: View) -> View | None:
        """The view with this target's rays only, if it has any."""
        own = [keypoint in self.ids for keypoint in view.rays[:, RAY_KEYPOINT].tolist()]
        return view if all(own) else view._replace(rays=view.rays[own]) if any(own) else None

    def belief(self, pivot: Belief, attitude: Belief, extras: Belief) -> Belief:
        """Joins independent beliefs of the pivot's position and velocity, the orientation, and the other states."""
        lever = rotations.rotate(attitude.mean, self.pivot)
        mean = np.concatenate([pivot.mean[POSITION] - lever, attitude.mean, pivot.mean[PIVOT_VELOCITY], extras.mean])
        covariance, jacobian = np.zeros((self.size, self.size)), np.eye(self.size)
        first_extra = self.size - len(extras.mean)
        moving = np.r_[POSITION_ERROR, first_extra - 3 : first_extra]
        covariance[np.ix_(moving, moving)], covariance[first_extra:, first_extra:] = pivot.covariance, extras.covariance
        if self.oriented:
            covariance[ATTITUDE_ERROR, ATTITUDE_ERROR] = attitude.covariance
            jacobian[POSITION_ERROR, ATTITUDE_ERROR] = rotations.skew(lever)
        return Belief(mean, transformed(covariance, jacobian))

    def pivot_of(self, belief: Belief) -> Belief:
        """The pivot's position and velocity in an oriented belief."""
        lever = rotations.rotate(belief.mean[ORIENTATION], self.pivot)
        jacobian = np.eye(self.size)[np.r_[POSITION_ERROR, VELOCITY_ERROR]]
        jacobian[POSITION_ERROR, ATTITUDE_ERROR] = -rotations.skew(lever)
        return Belief(
            np.r_[belief.mean[POSITION] + lever, belief.mean[VELOCITY]], transformed(belief.covariance, jacobian)
        )

    def pivot_covariance(self, belief: Belief) -> Floats:
        """Of its position alone, which is quicker."""
        x, y, z = rotations.rotate(belief.mean[ORIENTATION], self.pivot).tolist()
        jacobian = np.array([[1, 0, 0, 0, z, -y], [0, 1, 0, -z, 0, x], [0, 0, 1, y, -x, 0]])
        return transformed(belief.covariance[POSE_ERROR, POSE_ERROR], jacobian)

    def with_fresh_extras(self, belief: Belief) -> Belief:
        first = self.size - len(self.fresh_extras.mean)
        covariance = np.zeros_like(belief.covariance)
        covariance[:first, :first] = belief.covariance[:first, :first]
        covariance[first:, first:] = self.fresh_extras.covariance
        return Belief(np.r_[belief.mean[:BASE_LENGTH], self.fresh_extras.mean], covariance)

    def extras_of(self, belief: Belief) -> Belief:
        first = self.size - len(self.fresh_extras.mean)
        return Belief(belief.mean[EXTRAS], belief.covariance[first:, first:])
