"""A change to a camera's pose and clock, made to rays that exist already."""

from typing import NamedTuple

import numpy as np

from ..core import rotations
from ..core.arrays import Quaternion, Vector3
from ..core.values import RAY_COVARIANCE, RAY_DIRECTION, View


class Correction(NamedTuple):
    """Takes the world as a camera's file or odometry has it to the true one: `x ↦ R x + shift`, `t ↦ t + clock_ns`."""

    orientation_xyzw: Quaternion = rotations.IDENTITY
    shift: Vector3 = (0.0, 0.0, 0.0)
    clock_ns: int = 0

    def applied_to(self, view: View) -> View:
        rotation, rays = rotations.to_matrix(np.array(self.orientation_xyzw)), view.rays.copy()
        rays[:, RAY_DIRECTION] = view.rays[:, RAY_DIRECTION] @ rotation.T
        rays[:, RAY_COVARIANCE] = rotation @ view.rays[:, RAY_COVARIANCE] @ rotation.T
        pose_covariance, both = view.pose_covariance, np.kron(np.eye(2), rotation)
        if pose_covariance is not None:
            pose_covariance = both @ pose_covariance @ both.T
        origin = rotation @ view.origin + self.shift
        return View(view.stamp_ns + self.clock_ns, origin, rays, pose_covariance, view.clock_variance)

    def after(self, earlier: "Correction") -> "Correction":
        turn = np.array(self.orientation_xyzw)
        x, y, z, w = rotations.multiply(turn, np.array(earlier.orientation_xyzw)).tolist()
        a, b, c = (rotations.rotate(turn, np.array(earlier.shift)) + self.shift).tolist()
        return Correction((x, y, z, w), (a, b, c), self.clock_ns + earlier.clock_ns)
