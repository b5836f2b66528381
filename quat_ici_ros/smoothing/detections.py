"""The detections of fixed and moving cameras alike, their residuals, and the noise that those show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..batch.adjustment import noise_of
from ..batch.resection import across
from ..batch.residuals import PIXEL_LOSS_SCALE, Projection, Residuals
from ..batch.sightings import Sightings, read_sightings
from ..batch.spline import continuous, interpolate
from ..batch.unknowns import CAMERA_SIZE, CLOCK, SHIFT, TURN, Rig, Unknowns
from ..core import rotations
from ..core.arrays import Flags, Floats, Ints
from ..core.network import Camera
from ..core.state import ATTITUDE_ERROR, ORIENTATION, POSE, POSITION, POSITION_ERROR, VELOCITY
from ..core.tables import PoseTable, Recording
from ..sensors.camera_model import MAX_POSE_GAP_NS
from .persistence import persistence_of

# A row of `Detections.robots` begins as a state does. Its rates are in the world, and its variances per axis.
RATE, POSITION_VARIANCE, ANGLE_VARIANCE = slice(10, 13), 13, 14
AT_REST = np.r_[np.zeros(3), rotations.IDENTITY, np.zeros(8)]
RATE_SPAN_S = 0.3  # over which a robot's rates are taken, so that its poses' noise does not pass for motion


class Weighting(NamedTuple):
    batch_s: float  # over which errors are summed, to see whether they average out
    loss_scale: float  # sigmas at which the Cauchy loss halves a weight


# About as long as the path averages over, and the loss at 95 % efficiency.
FOR_THE_PATH = Weighting(0.5, 2.5)
# Errors that last longer bend the calibration too. A narrow loss's weights would understate what good detections tell.
FOR_THE_COVARIANCE = Weighting(2.0, PIXEL_LOSS_SCALE)


@dataclass(frozen=True)
class Noise:
    """Of each detection, per axis."""

    stated: Floats  # pixels: from `pixel_sigma`, a robot's covariance, and keypoints that are taken for one point
    scatter: Floats  # pixels: which tells a false detection
    effective: Floats  # pixels: of independent errors that would average out as slowly as these do
    lasting: Floats  # radians: the part that outlasts a batch
    loss_scale: float


@dataclass(frozen=True)
class Detections:
    cameras: Sequence[Camera]
    sightings: Sightings  # with each camera's `time_offset` added, so that a solved offset is a correction
    robots: Floats  # what each camera rode on then: a fixed one rides on the world

    @staticmethod
    def of(recording: Recording, cameras: Sequence[Camera], origin_ns: int) -> "Detections":
        sightings = read_sightings(recording, [camera.name for camera in cameras], origin_ns)
        times = sightings.shared_times(np.array([camera.time_offset for camera in cameras]))
        robots = np.tile(AT_REST, (len(times), 1))
        for index, camera in enumerate(cameras):
            if camera.robot:
                own = sightings.cameras == index
                robots[own] = _robot_at(times[own], recording.robot_poses.get(camera.name), origin_ns)
        return Detections(cameras, replace(sightings, times=times), robots).take(np.isfinite(robots).all(axis=1))

    @property
    def times(self) -> Floats:
        return self.sightings.times

    def take(self, rows: Flags | Ints) -> "Detections":
        return Detections(self.cameras, self.sightings.take(rows), self.robots[rows])

    def errors(self, unknowns: Unknowns, mounts: Ints) -> Floats:
        """Predicted less observed, in pixels."""
        return self._projection(unknowns, mounts).errors

    def residuals(self, unknowns: Unknowns, mounts: Ints, noise: Noise) -> Residuals:
        projection, count, is_camera = self._projection(unknowns, mounts), len(mounts), slice(-CAMERA_SIZE, None)
        block, in_world = projection.residuals(noise.effective), projection.unknowns.rig
        block.columns[:, is_camera] = unknowns.camera_columns(mounts)
        if any(camera.robot for camera in self.cameras):
            chain, rates = np.tile(np.eye(CAMERA_SIZE), (count, 1, 1)), self.robots[:, RATE]
            chain[:, SHIFT, SHIFT] = chain[:, TURN, TURN] = rotations.to_matrix(self.robots[:, ORIENTATION])
            swing = np.cross(rates, in_world.positions - self.robots[:, POSITION])
            chain[:, SHIFT, CLOCK], chain[:, TURN, CLOCK] = self.robots[:, VELOCITY] + swing, rates
            block.jacobians[:, :, is_camera] = block.jacobians[:, :, is_camera] @ chain
        return replace(block, loss_scale=noise.loss_scale * noise.scatter / noise.effective)

    def noise(self, unknowns: Unknowns, mounts: Ints, errors: Floats, radius: float, weighting: Weighting) -> Noise:
        """Never less than is stated. `radius` is that of the keypoints, where the path is a bare point's."""
        sightings, robots, cameras = self.sightings, self.robots, self.sightings.cameras
        sight = unknowns.path.position(self.times) - self._in_world(unknowns.rig.take(mounts)).positions
        squared_distances = np.sum(sight**2, axis=1) + 1e-12
        squared_focals = np.sum(sightings.to_pixels**2, axis=(1, 2)) / 2
        angles = robots[:, ANGLE_VARIANCE] + (robots[:, POSITION_VARIANCE] + radius**2 / 3) / squared_distances
        pixel_sigmas = np.array([camera.pixel_sigma for camera in self.cameras])[cameras]
        stated = np.sqrt(pixel_sigmas**2 + angles * squared_focals)
        scatter = stated.copy()
        for camera in np.unique(cameras):
            own = cameras == camera
            scatter[own] *= max(noise_of(errors[own] / scatter[own, None]), 1.0)
        holds = across(rotations.normalised(sight)) * (squared_focals / squared_distances / scatter**2)[:, None, None]
        persistence = persistence_of(sightings, errors / scatter[:, None], holds, weighting.batch_s)
        angular = np.sqrt(np.bincount(cameras, scatter**2 / squared_focals) / np.maximum(np.bincount(cameras), 1))
        lasting = (angular * persistence.lasting)[cameras]
        return Noise(stated, scatter, scatter * persistence.slowness[cameras], lasting, weighting.loss_scale)

    def _projection(self, unknowns: Unknowns, mounts: Ints) -> Projection:
        """Each detection is taken for a fixed camera of its own, whose derivatives then go to its row of the rig."""
        alone = replace(self.sightings, cameras=np.arange(len(mounts)))
        return Projection(replace(unknowns, rig=self._in_world(unknowns.rig.take(mounts))), alone)

    def _in_world(self, mounts: Rig) -> Rig:
        robots, later = self.robots, mounts.offsets[:, None]
        if not any(camera.robot for camera in self.cameras):
            return mounts
        turned = rotations.multiply(rotations.exp(later * robots[:, RATE]), robots[:, ORIENTATION])
        positions = robots[:, POSITION] + later * robots[:, VELOCITY] + rotations.rotate(turned, mounts.positions)
        return Rig(positions, rotations.multiply(turned, mounts.orientations), mounts.offsets)


def _robot_at(times: Floats, poses: PoseTable | None, origin_ns: int) -> Floats:
    """NaN where no two poses lie close on either side."""
    rows = np.full((len(times), len(AT_REST)), np.nan)
    if poses is None or len(poses.stamps_ns) < 2:
        return rows
    known, values = (poses.stamps_ns - origin_ns) * 1e-9, np.c_[poses.positions, continuous(poses.orientations_xyzw)]
    before, now, after = (interpolate(times + shift * RATE_SPAN_S, known, values) for shift in (-0.5, 0, 0.5))
    for each in (before, now, after):
        each[:, ORIENTATION] = rotations.normalised(each[:, ORIENTATION])
    rows[:, POSE], rows[:, VELOCITY] = now, (after - before)[:, POSITION] / RATE_SPAN_S
    rows[:, RATE] = rotations.difference(after[:, ORIENTATION], before[:, ORIENTATION]) / RATE_SPAN_S
    variances = np.zeros((len(known), 6)) if poses.covariances is None else np.einsum("nii->ni", poses.covariances)
    for column, axes in ((POSITION_VARIANCE, POSITION_ERROR), (ANGLE_VARIANCE, ATTITUDE_ERROR)):
        rows[:, column] = np.interp(times, known, variances[:, axes].mean(axis=1))
    later = np.clip(np.searchsorted(known, times), 1, len(known) - 1)
    rows[(times < known[0]) | (times > known[-1]) | (np.diff(known)[later - 1] > MAX_POSE_GAP_NS * 1e-9)] = np.nan
    return rows
