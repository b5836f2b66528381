"""A camera as it stands now: between its pixels and rays in the world, on its robot and with its correction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import rotations
from ...core.arrays import Floats, Ints
from ...core.corrections import CameraCorrection
from ...core.network import Camera
from ...core.state import ORIENTATION, POSITION
from ...core.tables import PoseTable
from ...core.values import RAY_COLUMNS, RAY_DIRECTION, RAY_KEYPOINT, View
from ...evaluation.errors import interpolate
from ...sensors.camera_model import MAX_POSE_GAP_NS
from ...sensors.correction import ViewCorrector
from ...sensors.rays import make_rays


@dataclass(frozen=True)
class Rig:
    camera: Camera  # with its lens, if that is known
    robot: PoseTable | None = None  # its recent poses
    correction: CameraCorrection | None = None
    corrected_ns: int = 0  # when the correction's clock held

    def pose_at(self, stamp_ns: int) -> Floats | None:
        """Of the optical frame, before the correction. None while its robot's pose is unknown."""
        mount = np.array([*self.camera.position, *self.camera.orientation_xyzw], dtype=float)
        if self.camera.robot is None:
            return mount
        if self.robot is None or (row := self._robot_row(stamp_ns)) is None:
            return None
        covered, positions, orientations = interpolate(self.robot, np.array([stamp_ns]))
        if covered[0]:
            return composed(positions[0], orientations[0], mount)
        return composed(self.robot.positions[row], self.robot.orientations_xyzw[row], mount)

    def corrected_pose_at(self, stamp_ns: int) -> Floats | None:
        pose = self.pose_at(stamp_ns)
        if pose is None or not (self.correction and self.correction.moves):
            return pose
        return composed(*self.correction.transform, pose)

    def true_stamp_ns(self, stamp_ns: int) -> int:
        return self._corrector.true_stamp_ns(stamp_ns) if self._corrector else stamp_ns

    def corrected(self, view: View) -> View:
        return self._corrector.applied_to(view) if self._corrector else view

    def view(self, stamp_ns: int, keypoints: Ints, pixels: Floats) -> tuple[View, Ints] | None:
        """An image's corrected rays, and the pixel that each came from. None without a lens or a pose."""
        camera, pose = self.camera, self.pose_at(stamp_ns)
        if camera.pixel_lens is None or pose is None:
            return None
        numbered = [(row, u, v) for row, (u, v) in enumerate(pixels.tolist())]
        rays = np.zeros((0, RAY_COLUMNS))
        if numbered:
            rays = np.array(
                make_rays(camera.pixel_lens, rotations.to_matrix(pose[ORIENTATION]), camera.pixel_sigma, numbered)
            )
        rows = rays[:, RAY_KEYPOINT].astype(np.int64)
        rays[:, RAY_KEYPOINT] = keypoints[rows]
        covariance = np.diag(np.repeat([camera.position_sigma, np.radians(camera.orientation_sigma_deg)], 3) ** 2)
        if self.robot and self.robot.covariances is not None:
            covariance = covariance + self.robot.covariances[self._robot_row(stamp_ns)]
        return self.corrected(View(stamp_ns, pose[POSITION], rays, covariance, camera.time_offset_sigma**2)), rows

    def pixels(self, view: View) -> Floats | None:
        """Of rays as the camera sends them, before the correction."""
        lens, pose = self.camera.pixel_lens, self.pose_at(view.stamp_ns)
        if lens is None or pose is None:
            return None
        return lens.project(view.rays[:, RAY_DIRECTION] @ rotations.to_matrix(pose[ORIENTATION]))

    @cached_property
    def _corrector(self) -> ViewCorrector | None:
        if not (known := self.correction):
            return None
        covariance = np.diag(np.repeat([known.shift_sigma, known.turn_sigma], 3) ** 2)
        return ViewCorrector(known, self.corrected_ns, covariance)

    def _robot_row(self, stamp_ns: int) -> int | None:
        if self.robot is None or not len(self.robot.stamps_ns):
            return None
        gaps_ns = np.abs(self.robot.stamps_ns - stamp_ns)
        return int(gaps_ns.argmin()) if gaps_ns.min() <= MAX_POSE_GAP_NS else None


def composed(position: Floats, orientation: Floats, pose: Floats) -> Floats:
    """A pose that is given in the frame at `position` and `orientation`."""
    origin = position + rotations.rotate(orientation, pose[POSITION])
    return np.concatenate([origin, rotations.multiply(orientation, pose[ORIENTATION])])
