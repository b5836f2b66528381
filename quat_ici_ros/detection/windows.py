"""Where in a camera's image the network expects the tags."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..core import rotations
from ..core.arrays import Floats
from ..core.lens import Lens
from ..core.network import Camera, Target
from ..core.state import ATTITUDE_ERROR, ORIENTATION, POSITION, POSITION_ERROR, total_variance
from ..core.values import Estimate
from ..swarm.estimator import SwarmEstimator
from .families import FAMILIES
from .picture import Box

SIGMAS = 4.0  # of the prediction that a window spans
SLACK = 8.0  # pixels, for what no covariance holds: a camera that is off by half a degree
ACCELERATION = 20.0  # m/s² that a target may have had between an estimate and an image
ROBOT_TURN_RATE = 1.0  # rad/s, likewise since a robot's last pose
BEHIND = -0.25  # a cosine: a tag that faces further away than this cannot be seen, if its orientation is known
VAGUE = 0.25  # rad: a tag whose direction is less sure may be in view, though it is predicted beyond the lens
_FARTHEST = 1e9  # m
_ORIENTED = 0.01  # rad², summed over the axes


class Window(NamedTuple):
    box: Box
    cell: float  # the pixels that one of the tag's cells is expected to span, where it is narrowest
    tag_id: int | None = None  # that it is for, if for one


class Outlook(NamedTuple):
    """What the network tells a camera of one image."""

    windows: tuple[Window, ...] = ()
    tracked: frozenset[str] = frozenset()  # the targets that cannot be anywhere else


def window_round(tag_id: int, corners: Floats, family: str, margin: float) -> Window:
    """Holds the whole printed tag, and `margin` pixels more."""
    cells, total_cells = FAMILIES[family].cells, FAMILIES[family].total_cells
    us, vs = corners.T.tolist()
    width, height = max(us) - min(us), max(vs) - min(vs)
    margin += max(width, height) * (total_cells / cells - 1) / 2
    area = abs((us[2] - us[0]) * (vs[3] - vs[1]) - (us[3] - us[1]) * (vs[2] - vs[0])) / 2
    box = Box(*(math.floor(min(x) - margin) for x in (us, vs)), *(math.ceil(max(x) + margin) + 1 for x in (us, vs)))
    return Window(box, area / max(width, height, 1.0) / cells, tag_id)


def merged(windows: Iterable[Window], image: Box) -> list[Window]:
    """Their parts in the image, with those that overlap joined, so that no pixel is searched twice."""
    kept: list[Window] = []
    for given in windows:
        box, cell = given.box.within(image), given.cell
        while overlapping := next((each for each in kept if each.box.within(box).area), None):
            kept.remove(overlapping)
            box, cell = box.joined(overlapping.box), min(cell, overlapping.cell)
        if box.area:
            kept.append(Window(box, cell))
    return kept


class Lookout:
    """Turns a camera's own estimates, which hold what its neighbours see, into windows."""

    def __init__(self, estimator: SwarmEstimator, camera: Camera) -> None:
        self._estimator, self._camera = estimator, camera
        self._mount = np.array(camera.position), rotations.to_matrix(np.array(camera.orientation_xyzw))
        self._robot: tuple[int, Floats, Floats] | None = None
        self._targets = {name: each.target for name, each in estimator.swarm.tracked.items() if each.target.tags}
        self._corners = {
            name: np.array([target.keypoints[key] for tag in target.tags.values() for key in tag.keypoints])
            for name, target in self._targets.items()
        }

    def note_robot_pose(self, stamp_ns: int, position: Iterable[float], orientation_xyzw: Iterable[float]) -> None:
        pose = np.array([*position, *orientation_xyzw], dtype=float)
        # Any other pose is refused by the estimator.
        if (np.abs(pose) < _FARTHEST).all() and abs(np.linalg.norm(pose[ORIENTATION]) - 1) < 0.1:
            self._robot = stamp_ns, pose[POSITION], rotations.to_matrix(rotations.normalised(pose[ORIENTATION]))

    def outlook(self, stamp_ns: int, lens: Lens | None) -> Outlook:
        """For an image with this stamp, on the camera's own clock."""
        if lens is None or not self._targets or (self._camera.robot and self._robot is None):
            return Outlook()
        stamp_ns += self._camera.time_offset_ns
        origin, R_world_camera = self._mount
        slack = SLACK + lens.fx * SIGMAS * math.radians(self._camera.orientation_sigma_deg)
        if self._robot:
            posed_ns, position, R_world_robot = self._robot
            origin, R_world_camera = position + R_world_robot @ origin, R_world_robot @ R_world_camera
            slack += lens.fx * ROBOT_TURN_RATE * abs(stamp_ns - posed_ns) / 1e9
        if correction := self._estimator.corrections.cameras.get(self._camera.name):
            stamp_ns += round(correction.clock_s * 1e9)
            if correction.moves:
                shift, turn = correction.transform
                origin = shift + rotations.rotate(turn, origin)
                R_world_camera = rotations.to_matrix(turn) @ R_world_camera
        estimates = {name: found for name in self._targets if (found := self._estimator.predict(name, stamp_ns))}
        windows: list[Window] = []
        for name, estimate in estimates.items():
            ahead_s = (stamp_ns - estimate.stamp_ns) / 1e9
            levers = self._corners[name] @ rotations.to_matrix(estimate.orientation_xyzw).T
            points = (estimate.position + ahead_s * estimate.velocity - origin + levers) @ R_world_camera
            doubt = self._doubt(estimate, self._corners[name]) + ACCELERATION * ahead_s**2 / 2
            is_oriented = total_variance(estimate.pose_covariance, ATTITUDE_ERROR) < _ORIENTED
            windows += _windows(self._targets[name], points, doubt, is_oriented, lens, slack)
        return Outlook(tuple(windows), frozenset(estimates))

    def _doubt(self, estimate: Estimate, corners: Floats) -> float:
        """How far, in metres, a corner may be from its prediction."""
        variances = estimate.pose_covariance.diagonal().tolist()
        lever = float(np.abs(corners).max())
        variance = max(variances[POSITION_ERROR]) + lever**2 * sum(variances[ATTITUDE_ERROR])
        return SIGMAS * math.sqrt(variance + self._camera.position_sigma**2)


def _windows(target: Target, points: Floats, doubt: float, is_oriented: bool, lens: Lens, slack: float) -> list[Window]:
    """`points` are the tags' corners in the optical frame."""
    windows = []
    widest = lens.fold_radius if lens.is_fisheye else math.atan(lens.fold_radius)
    for (tag_id, tag), corners in zip(target.tags.items(), points.reshape(-1, 4, 3), strict=True):
        centre = (corners[0] + corners[2]) / 2
        distance = math.hypot(*centre.tolist())
        cosines = corners @ lens.image_rotation[2] / np.maximum(np.linalg.norm(corners, axis=1), 1e-9)
        cosine = float(cosines.min())
        is_beyond = cosine < math.cos(widest)  # where the lens gives no pixel
        if distance <= doubt or (is_beyond and doubt > VAGUE * distance):
            windows.append(Window(Box(0, 0, lens.width, lens.height), 0.0, tag_id))
            continue
        facing = -np.linalg.det(corners[:3]) / tag.size**2 / distance
        if is_beyond or (is_oriented and facing < BEHIND):
            continue
        stretch = 1.0 if lens.is_fisheye else 1 / max(cosine, 0.5) ** 2
        margin = slack + lens.fx * stretch * doubt / distance
        windows.append(window_round(tag_id, lens.project(corners), tag.family, margin))
    return windows
