"""The mount and clock of a camera on a robot, against the path that the fixed cameras solved."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import savgol_filter

from ..batch.adjustment import noise_of
from ..batch.resection import resect
from ..batch.residuals import PIXEL_LOSS_SCALE, pixel_errors
from ..batch.sightings import MIN_SHARED_IMAGES, Sightings, is_near
from ..batch.spline import Path, continuous, interpolate
from ..batch.uncertainty import covariance_estimates, sigmas_of, split_in_time
from ..batch.unknowns import CAMERA_SIZE, Rig, Unknowns
from ..core import rotations
from ..core.arrays import Floats
from ..core.network import Camera
from ..core.state import ORIENTATION, POSITION
from ..core.tables import PoseTable
from . import doubts
from .outcome import CameraFit, Reprojections, fit_of
from .stages import angular_noise, rig_of

SMOOTHING_POSES = 9  # a cubic through this many takes the noise out of a robot's poses
IMAGE_PERIOD_S = 0.05  # bounds the work: closer images share the error of the robot's pose
ROUNDS = 3  # each tightens the loss to the noise that the last one left
STEPS_PER_ROUND = 15  # several times what a sound start takes
NOT_CONVERGED = doubts.Doubt(
    "its mount did not converge, and may be further off than its σ says",
    "Calibrate again, with the written file as --network.",
)


@dataclass(frozen=True)
class MountProblem:
    """What one camera saw from its robot, while the target's path and the robot's pose are both known."""

    sightings: Sightings
    path: Path
    pose_times: Floats
    poses: Floats  # (n, 7): position and quaternion

    def robot(self, offset: float) -> tuple[Floats, Floats]:
        poses = interpolate(self.sightings.times + offset, self.pose_times, self.poses)
        return poses[:, POSITION], rotations.normalised(poses[:, ORIENTATION])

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
    camera: Camera, sightings: Sightings, poses: PoseTable | None, origin_ns: int, path: Path, min_sigmas: Floats
) -> CameraFit | doubts.Doubt:
    """The robot's poses are taken as true. `min_sigmas` are those of the fixed cameras, which the path shares."""
    if poses is None or len(poses.stamps_ns) < SMOOTHING_POSES:
        return doubts.NO_ROBOT_POSES
    pose_times, sightings = (poses.stamps_ns - origin_ns) * 1e-9, sightings.thinned(IMAGE_PERIOD_S)
    times = sightings.times + camera.time_offset
    if not is_near(times, pose_times).any():
        return doubts.NO_ROBOT_POSES
    sightings = sightings.take(path.timeline.covers(times) & is_near(times, pose_times))
    if len(sightings.centres()) < MIN_SHARED_IMAGES:
        return doubts.NOT_COVISIBLE
    smoothed = savgol_filter(np.c_[poses.positions, continuous(poses.orientations_xyzw)], SMOOTHING_POSES, 3, axis=0)
    problem, given = MountProblem(sightings, path, pose_times, smoothed), rig_of([camera])
    points = problem.target_from_robot(camera.time_offset)[sightings.in_tracklet]
    position, orientation = resect(points, sightings.directions[sightings.in_tracklet])
    starts = [Rig(position[None], orientation[None], given.offsets), *([given] if given.placed[0] else [])]
    mount = min(starts, key=lambda start: noise_of(problem.errors(start)))
    distance = float(np.median(np.linalg.norm(points - mount.positions, axis=1)))
    if doubt := doubts.narrowness(points, angular_noise(camera) * distance):
        return doubt
    for _ in range(ROUNDS):
        mount, jacobian, values, converged = _adjust(problem, mount, camera.pixel_sigma)
    errors, times = problem.errors(mount), sightings.shared_times(mount.offsets)
    if noise_of(errors) > doubts.MAX_NOISE_RATIO * camera.pixel_sigma:
        return doubts.MISFIT
    parts = ((jacobian[rows], values[rows]) for rows in split_in_time(np.repeat(times, 2), times))
    sigmas = sigmas_of(covariance_estimates(jacobian.T @ jacobian, parts), np.eye(CAMERA_SIZE))
    if doubts.sigma_ratios(sigmas, distance, doubts.UNOBSERVABLE_SIGMAS)[0] > 1:
        return doubts.UNOBSERVABLE
    reprojections = Reprojections(times - path.timeline.starts[0], sightings.pixels, errors)
    before = problem.errors(given) if given.placed[0] else None
    is_weak = bool(doubts.sigma_ratios(sigmas, distance, doubts.WEAK_SIGMAS)[0] > 1)
    fit = fit_of(camera, mount, np.hypot(sigmas[0], min_sigmas), reprojections, before, is_weak)
    return fit if converged else replace(fit, doubts=[NOT_CONVERGED, *fit.doubts])


def _adjust(problem: MountProblem, mount: Rig, min_noise: float) -> tuple[Rig, Floats, Floats, bool]:
    """The better mount, the weighted Jacobian and residuals there, and whether it converged."""
    noise = max(noise_of(problem.errors(mount)), min_noise)

    def residuals(step: Floats) -> Floats:
        return (problem.errors(mount.plus(step[None])) / noise).ravel()

    result = least_squares(
        residuals, np.zeros(CAMERA_SIZE), loss="cauchy", f_scale=PIXEL_LOSS_SCALE, ftol=1e-4, max_nfev=STEPS_PER_ROUND
    )
    values = result.fun / np.sqrt(1 + (result.fun / PIXEL_LOSS_SCALE) ** 2)
    return mount.plus(result.x[None]), result.jac, values, bool(result.success)
