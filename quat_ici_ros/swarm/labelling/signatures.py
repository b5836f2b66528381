"""Knows a light by the IMU that explains its motion. All figures are logarithms of the evidence for a light's path."""

import math
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Floats
from ...core.network import Target
from ...diagnosis.fits.agreement import LENS_FLOOR, cross
from ...diagnosis.fits.imu_causes import Correction
from ...diagnosis.fits.inertial import LEAST_BIAS, LEAST_NOISE, Readings, Steps
from ...diagnosis.fits.poses import Poses, point_path
from ...diagnosis.fits.strapdown import Strapdown
from ...diagnosis.fits.tracks import Rays, common_instants, rays_at, read_tracks
from ...sensors.imu import Sample
from .lights import Light, views_of

INSTANTS, LEAST_INSTANTS, SHORTEST_STEP_S = 40, 10, 0.05
LOUDNESS = (1.0, 4.0)  # of an IMU's noise over the file's: it has not been learnt yet
DENSITIES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # m/s²/√Hz, of a light's acceleration: from a lamp's to a racing drone's
STEADY_ACCELERATIONS = (0.0, 1.0)  # m/s², that last through the whole path
SMOOTH_ORDERS = (3, 4)  # a flight controller keeps the jerk or the snap small
SMOOTH_DENSITIES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # of those, in SI


def path_of(light: Light, now_ns: int) -> Poses | None:
    """In seconds from now. None if two cameras saw too little of it."""
    tracks = list(read_tracks(views_of(light.sightings), np.zeros(1, dtype=int), now_ns).values())
    if len(tracks) < 2:
        return None
    times, keypoints = common_instants(tracks, 1, INSTANTS, SHORTEST_STEP_S)
    rays = Rays(*(np.stack(each, axis=2) for each in zip(*(rays_at(t, times, keypoints) for t in tracks), strict=True)))
    poses = point_path(times, keypoints, cross(rays, LENS_FLOOR), np.zeros((1, 3)))
    return poses if len(poses.times) >= LEAST_INSTANTS else None


def readings_of(samples: Sequence[Sample], now_ns: int) -> Readings | None:
    if len(samples) < LEAST_INSTANTS:
        return None
    times = np.array([sample[0] - now_ns for sample in samples]) * 1e-9
    return Readings.of(times, np.array([sample[1:] for sample in samples]))


def by_imu(path: Poses, readings: Readings, target: Target, keypoint: int) -> float:
    """That the light is this keypoint of the target with these readings."""
    path, plain, best = path._replace(point=np.array(target.keypoints[keypoint])), Correction(), math.inf
    for loudness in LOUDNESS:
        model = Strapdown(path, readings, target, loudness)
        solution = model.solve(plain, plain, model.ordinary, 0.0, best - model.log_determinant)
        best = min(best, solution.cost + solution.volume + model.log_determinant)
        if solution.misfit < 1:
            break
    return -best / 2


def by_chance(path: Poses) -> tuple[float, float]:
    """With no IMU, by the likeliest kind of motion on each axis: among the rough kinds, and among all.

    The right IMU is never far below the first, and must beat the second.
    One at rest explains a lamp, and its unknown tilt and biases fit any path that is smooth.
    """
    steps, times = Steps.through(path.times), path.times - path.times.mean()
    white = np.diag(np.einsum("tii->t", path.position_covariances) / 2)
    # What an IMU's unknown tilt and biases would explain, were it at rest.
    gravity, bends = Target.gravity, np.outer(times**2 / 2, times**2 / 2)
    jerks = (gravity * LEAST_BIAS[0]) ** 2 * np.outer(times**3 / 6, times**3 / 6)
    ones = np.ones(len(steps.durations))
    drifts = [steps.drift(path.times, density * ones, gravity * LEAST_NOISE[0]) for density in DENSITIES]
    kinds = [drift + steady**2 * (bends + jerks) for drift in drifts for steady in STEADY_ACCELERATIONS]
    rough = len(kinds)
    for order in SMOOTH_ORDERS:
        smooth = _integrated_noise(path.times - path.times[0], order)
        kinds += [drifts[0] + density**2 * smooth for density in SMOOTH_DENSITIES]
    factors = np.linalg.cholesky(np.array(kinds) + white)
    whitened = np.linalg.solve(factors, (path.positions - path.positions[0])[None])
    costs = np.sum(whitened**2, axis=1) + 2 * np.log(np.einsum("ktt->kt", factors)).sum(axis=1, keepdims=True)
    return -float(costs[:rough].min(axis=0).sum()) / 2, -float(costs.min(axis=0).sum()) / 2


def _integrated_noise(times: Floats, order: int) -> Floats:
    """The covariance of positions whose derivative of this order is white, and whose lower ones start unknown.

    k(s, t) = ∫ (s − x)ⁿ⁻¹ (t − x)ⁿ⁻¹ dx / (n − 1)!², from 0 to min(s, t). Gauss's quadrature gives that exactly.
    """
    nodes, weights = np.polynomial.legendre.leggauss(order)
    shorter = np.minimum.outer(times, times)
    x = shorter[..., None] * (nodes + 1) / 2
    products = ((times[:, None, None] - x) * (times[:, None] - x)) ** (order - 1)
    starts = sum(np.outer(times**k, times**k) / math.factorial(k) ** 2 for k in range(2, order))
    return np.asarray(products @ weights * shorter / 2 / math.factorial(order - 1) ** 2 + starts)
