"""How far each detection lies from where the estimated pose puts its keypoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import rotations
from ...core.arrays import Flags, Floats, Ints
from ...core.network import Camera
from ...core.tables import PoseTable, Recording
from ...evaluation.errors import interpolate
from ...filtering.motion import motion_of

ROWS_AT_ONCE = 20_000  # bounds the memory that projecting takes
MEDIAN_LENGTH_IN_SIGMAS = float(np.sqrt(2 * np.log(2)))  # of a two-dimensional Gaussian


@dataclass(frozen=True)
class Residuals:
    """Detected minus predicted, for the detections made while there was an estimate."""

    detections: int  # in all
    stamps_ns: Ints  # on the shared clock
    pixels: Floats  # (n, 2)

    @cached_property
    def spread_px(self) -> float | None:
        """The RMS per axis that the median length implies, so that false detections do not count."""
        lengths = np.linalg.norm(self.pixels, axis=1)
        return float(np.median(lengths)) / MEDIAN_LENGTH_IN_SIGMAS if len(lengths) else None


def residuals_of(recording: Recording, name: str, tracks: Sequence[PoseTable]) -> Residuals:
    """Each detection is compared with the first of `tracks` that covers its stamp."""
    camera, table = recording.network.cameras[name], recording.detections.get(name)
    if table is None:
        return Residuals(0, np.zeros(0, dtype=np.int64), np.zeros((0, 2)))
    stamps_ns = table.stamps_ns + camera.time_offset_ns
    p_body, target = np.full((len(stamps_ns), 3), np.nan), recording.network.target
    is_oriented = motion_of(target).oriented  # else a track is of the keypoints' centre, and not of the origin
    for keypoint, position in target.keypoints.items():
        p_body[table.keypoints == keypoint] = position if is_oriented else 0.0
    pixels = np.full((len(stamps_ns), 2), np.nan)
    for track in tracks:
        pending = np.flatnonzero(np.isnan(pixels[:, 0]))
        for start in range(0, len(pending), ROWS_AT_ONCE):
            rows = pending[start : start + ROWS_AT_ONCE]
            with np.errstate(all="ignore"):
                pixels[rows] = table.pixels[rows] - _predicted(recording, camera, track, stamps_ns[rows], p_body[rows])
    known = np.isfinite(pixels).all(axis=1)
    return Residuals(len(stamps_ns), stamps_ns[known], pixels[known])


def camera_poses(recording: Recording, camera: Camera, stamps_ns: Ints) -> tuple[Floats, Floats]:
    """The optical frame's positions and orientations in the world; NaN where its robot's pose is unknown."""
    position, orientation = np.array(camera.position, dtype=float), np.array(camera.orientation_xyzw, dtype=float)
    if camera.robot is None:
        return np.tile(position, (len(stamps_ns), 1)), np.tile(orientation, (len(stamps_ns), 1))
    positions, orientations = np.full((len(stamps_ns), 3), np.nan), np.full((len(stamps_ns), 4), np.nan)
    if camera.name in recording.robot_poses:
        covered, p_world_robot, q_world_robot = interpolate(recording.robot_poses[camera.name], stamps_ns)
        positions[covered] = p_world_robot + rotations.rotate(q_world_robot, position)
        orientations[covered] = rotations.multiply(q_world_robot, orientation)
    return positions, orientations


def _predicted(recording: Recording, camera: Camera, track: PoseTable, stamps_ns: Ints, p_body: Floats) -> Floats:
    pixels = np.full((len(stamps_ns), 2), np.nan)
    covered, positions, orientations = between_epochs(track, stamps_ns)
    if camera.pixel_lens is not None and covered.any():
        p_world = positions + rotations.rotate(orientations, p_body[covered])
        origins, q_world_camera = camera_poses(recording, camera, stamps_ns[covered])
        p_camera = rotations.rotate(rotations.inverse(q_world_camera), p_world - origins)
        if not camera.pixel_lens.is_fisheye:
            p_camera[:, 2] = np.maximum(p_camera[:, 2], 1e-3)  # or a camera turned right round could seem to agree
        pixels[covered] = camera.pixel_lens.project(p_camera)
    return pixels


def between_epochs(track: PoseTable, stamps_ns: Ints) -> tuple[Flags, Floats, Floats]:
    """Interpolates along a parabola: at a low fusion rate, a chord would cut corners by many pixels."""
    covered, positions, orientations = interpolate(track, stamps_ns)
    if track.velocities is not None and len(track.stamps_ns) > 1:
        after = np.clip(np.searchsorted(track.stamps_ns, stamps_ns[covered]), 1, len(track.stamps_ns) - 1)
        since = (stamps_ns[covered] - track.stamps_ns[after - 1]) / 1e9
        until = (track.stamps_ns[after] - stamps_ns[covered]) / 1e9
        change = track.velocities[after] - track.velocities[after - 1]
        positions = positions - change * (since * until / (2 * (since + until)))[:, None]
    return covered, positions, orientations
