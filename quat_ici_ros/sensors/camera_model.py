"""A camera's own part: it turns pixels into rays, from its fixed pose or from the robot that it rides on."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ..core import rotations
from ..core.arrays import Detection, Floats
from ..core.lens import Lens
from ..core.network import Camera
from ..core.records import new_tuple
from ..core.state import transformed
from ..core.values import View
from ..native import compiled
from .rays import make_rays

Image = tuple[int, list[Detection]]  # stamped on the shared clock

MAX_POSES, MAX_WAITING_IMAGES = 4096, 256  # bound memory, at over a second of the fastest drivers
MAX_POSE_GAP_NS = 500_000_000  # a robot's pose is not interpolated over more than this


class RobotPose(NamedTuple):
    position: Floats
    orientation_xyzw: Floats
    covariance: Floats


class CameraModel:
    def __init__(self, camera: Camera) -> None:
        self.camera, self.lens, self.offset_ns = camera, camera.pixel_lens, camera.time_offset_ns
        self._position = np.array(camera.position, dtype=float)
        self._rotation = rotations.to_matrix(rotations.normalised(np.array(camera.orientation_xyzw, dtype=float)))
        self._declared = np.diag(np.repeat([camera.position_sigma, np.radians(camera.orientation_sigma_deg)], 3) ** 2)
        self._fixed_covariance = self._declared if self._declared.any() else None
        self._clock_variance = camera.time_offset_sigma**2
        self._stamps: list[int] = []
        self._poses: list[RobotPose] = []
        self.raw_lens = camera.lens
        self.waiting: deque[Image] = deque()  # for the robot's poses on both sides
        self._interpolated: dict[int, Image] = {}  # a pose that comes late may lie nearer to one of these

    def set_lens(self, lens: Lens) -> None:
        self.raw_lens = lens
        self.lens = replace(self.camera, lens=lens).pixel_lens

    def forget(self) -> None:
        self._stamps, self._poses = [], []
        self.waiting.clear()
        self._interpolated.clear()

    def add_pose(self, stamp_ns: int, pose: RobotPose, oldest_ns: int) -> bool:
        """Returns False for a repeat."""
        index = bisect_left(self._stamps, stamp_ns)
        if self._stamps[index : index + 1] == [stamp_ns]:
            return False
        self._stamps.insert(index, stamp_ns)
        self._poses.insert(index, pose)
        stale = max(bisect_left(self._stamps, oldest_ns - MAX_POSE_GAP_NS), len(self._stamps) - MAX_POSES)
        del self._stamps[:stale], self._poses[:stale]
        return True

    def images_beside(self, stamp_ns: int) -> list[Image]:
        """Those whose views were made between the poses before and after the one at this stamp."""
        index = bisect_left(self._stamps, stamp_ns)
        if not 0 < index < len(self._stamps) - 1:
            return []
        before_ns, after_ns = self._stamps[index - 1], self._stamps[index + 1]
        return [image for image_ns, image in self._interpolated.items() if before_ns < image_ns < after_ns]

    def view(self, image: Image) -> View | None:
        """None while the robot's poses do not enclose the image's stamp."""
        stamp_ns, rows = image
        origin, rotation, covariance = self._position, self._rotation, self._fixed_covariance
        if self.camera.robot is not None:
            robot = self._robot_at(stamp_ns)
            if robot is None:
                return None
            self._interpolated.setdefault(stamp_ns, image)
            while len(self._interpolated) > MAX_POSES or next(iter(self._interpolated)) < self._stamps[0]:
                del self._interpolated[next(iter(self._interpolated))]
            origin, rotation, covariance = mounted(robot, origin, rotation, self._declared)
        assert self.lens is not None
        rays = make_rays(self.lens, rotation, self.camera.pixel_sigma, rows)
        return View(stamp_ns, origin, rays, covariance, self._clock_variance)

    def fixed_rays(self, detections: Floats) -> Floats:
        """Of any number of images, for a camera that is on no robot."""
        assert self.lens is not None
        return make_rays(self.lens, self._rotation, self.camera.pixel_sigma, detections)

    def fixed_views(self, stamps_ns: Iterable[int], rays: Iterable[Floats]) -> Iterator[View]:
        same = repeat(self._fixed_covariance), repeat(self._clock_variance)
        return map(new_tuple, repeat(View), zip(stamps_ns, repeat(self._position), rays, *same))

    def _robot_at(self, stamp_ns: int) -> RobotPose | None:
        index = bisect_left(self._stamps, stamp_ns)
        if self._stamps[index : index + 1] == [stamp_ns]:
            return self._poses[index]
        if not 0 < index < len(self._stamps) or self._stamps[index] - self._stamps[index - 1] > MAX_POSE_GAP_NS:
            return None
        before, after = self._poses[index - 1 : index + 1]
        share = (stamp_ns - self._stamps[index - 1]) / (self._stamps[index] - self._stamps[index - 1])
        return pose_between(before, after, share)


@compiled
def pose_between(before: RobotPose, after: RobotPose, share: float, /) -> RobotPose:
    return RobotPose(
        before.position + share * (after.position - before.position),
        rotations.slerp(before.orientation_xyzw, after.orientation_xyzw, share),
        before.covariance + share * (after.covariance - before.covariance),
    )


@compiled
def mounted(
    robot: RobotPose, position: Floats, R_robot_camera: Floats, covariance: Floats, /
) -> tuple[Floats, Floats, Floats]:
    """A camera's position, rotation and their covariance in the world, from those on its robot."""
    R_world_robot = rotations.to_matrix(robot.orientation_xyzw)
    lever, jacobian = R_world_robot @ position, np.eye(6)
    jacobian[:3, 3:] = -rotations.skew(lever)
    return robot.position + lever, R_world_robot @ R_robot_camera, transformed(robot.covariance, jacobian) + covariance
