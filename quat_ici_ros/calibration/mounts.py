"""The mount and clock of a camera on a robot, against the path that the fixed cameras solved."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import savgol_filter

from ..batch.adjustment import noise_of
from ..batch.first_path import interpolate
from ..batch.resection import resect
from ..batch.residuals import PIXEL_KNEE, pixel_errors
from ..batch.sightings import MIN_SHARED_IMAGES, Sightings, is_near
from ..batch.spline import Path, continuous
from ..batch.uncertainty import estimates, sigmas_of, split_in_time
from ..batch.unknowns import CAMERA_SIZE, Rig, Unknowns
from ..core import rotations
from ..core.arrays import Floats
from ..core.network import Camera
from ..core.tables import PoseTable
from . import doubts
from .outcome import CameraFit, Residue, fit_of
from .stages import angular_noise, rig_of

SMOOTHING_POSES = 9  # a cubic through this many takes the noise out of a robot's poses
IMAGE_PERIOD_S = 0.05
ROUNDS = 3


@dataclass(frozen=True)
class Ride:
    """What one camera saw from its robot, while the target's path and the robot's pose are both known."""

    sightings: Sightings
    path: Path
    pose_times: Floats
    poses: Floats  # (n, 7): position and quaternion

    def robot(self, offset: float) -> tuple[Floats, Floats]:
        poses = interpolate(self.sightings.times + offset, self.pose_times, self.poses)
        return poses[:, :3], rotations.normalised(poses[:, 3:])

    def errors(self, mount: Rig) -> Floats:
        """Each detection is taken for a fixed camera of its own."""
        (positions, orientations), count = self.robot(mount.offsets[0]), len(self.sightings)
        positions = positions + rotations.rotate(orientations, mount.positions)
        rig = Rig(positions, rotations.multiply(orientations, mount.orientations), np.repeat(mount.offsets, count))
        return pixel_errors(Unknowns(rig, self.path), replace(self.sightings, cameras=np.arange(count)))

    def target_from_robot(self, offset: float) -> Floats:
        positions, orientations = self.robot(offset)
        sight = self.path.position(self.sightings.times + offset) - positions
        return rotations.rotate(rotations.inverse(orientations), sight)


def solve_mount(
    camera: Camera, sightings: Sightings, poses: PoseTable | None, origin_ns: int, path: Path, least_sigmas: Floats
) -> CameraFit | doubts.Doubt:
    """The robot's poses are taken as true. `least_sigmas` are those of the fixed cameras, which the path shares."""
    if poses is None or len(poses.stamps_ns) < SMOOTHING_POSES:
        return doubts.NO_ROBOT_POSES
    pose_times, sightings = (poses.stamps_ns - origin_ns) * 1e-9, sightings.thinned(IMAGE_PERIOD_S)
    times = sightings.times + camera.time_offset
    if not is_near(times, pose_times).any():
        return doubts.NO_ROBOT_POSES
    sightings = sightings.take(path.timeline.covers(times) & is_near(times, pose_times))
    if len(sightings.centres()) < MIN_SHARED_IMAGES:
        return doubts.ALONE
    smoothed = savgol_filter(np.c_[poses.positions, continuous(poses.orientations_xyzw)], SMOOTHING_POSES, 3, axis=0)
    ride, given = Ride(sightings, path, pose_times, smoothed), rig_of([camera])
    points = ride.target_from_robot(camera.time_offset)[sightings.steady]
    position, orientation = resect(points, sightings.directions[sightings.steady])
    starts = [Rig(position[None], orientation[None], given.offsets), *([given] if given.placed[0] else [])]
    mount = min(starts, key=lambda start: noise_of(ride.errors(start)))
    distance = float(np.median(np.linalg.norm(points - mount.positions, axis=1)))
    if doubt := doubts.narrowness(points, angular_noise(camera) * distance):
        return doubt
    for _ in range(ROUNDS):
        mount, jacobian, values = _adjust(ride, mount, camera.pixel_sigma)
    errors, times = ride.errors(mount), sightings.shared_times(mount.offsets)
    if noise_of(errors) > doubts.WORST_FIT * camera.pixel_sigma:
        return doubts.MISFIT
    parts = ((jacobian[rows], values[rows]) for rows in split_in_time(np.repeat(times, 2), times))
    sigmas = sigmas_of(estimates(jacobian.T @ jacobian, parts), np.eye(CAMERA_SIZE))
    if doubts.looseness(sigmas, distance, doubts.UNDETERMINED)[0] > 1:
        return doubts.LOOSE
    residue = Residue(times - path.timeline.starts[0], sightings.pixels, errors)
    before = ride.errors(given) if given.placed[0] else None
    is_weak = bool(doubts.looseness(sigmas, distance, doubts.WEAK)[0] > 1)
    return fit_of(camera, mount, np.hypot(sigmas[0], least_sigmas), residue, before, is_weak)


def _adjust(ride: Ride, mount: Rig, least_noise: float) -> tuple[Rig, Floats, Floats]:
    """The better mount, and the weighted Jacobian and residuals there."""
    noise = max(noise_of(ride.errors(mount)), least_noise)

    def residuals(step: Floats) -> Floats:
        return (ride.errors(mount.plus(step[None])) / noise).ravel()

    result = least_squares(residuals, np.zeros(CAMERA_SIZE), loss="cauchy", f_scale=PIXEL_KNEE, ftol=1e-4, max_nfev=15)
    return mount.plus(result.x[None]), result.jac, result.fun / np.sqrt(1 + (result.fun / PIXEL_KNEE) ** 2)
