"""What the pixels, the IMU and smoothness each say about the unknowns, with analytic derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Ints
from ..core.network import ImuNoise, Target
from .sightings import Sightings
from .spline import blend
from .unknowns import (
    ACCELEROMETER,
    ACCELEROMETER_BIAS,
    ACCELEROMETER_GAIN,
    BIASES,
    GAINS,
    GRAVITY,
    GYROSCOPE,
    GYROSCOPE_BIAS,
    GYROSCOPE_GAIN,
    SHIFT,
    TURN,
    Unknowns,
)

PIXEL_LOSS_SCALE = 4.0  # sigmas at which the Cauchy loss halves a weight: Gaussian noise seldom gets so far
MOTION_LOSS_SCALE = 30.0  # sigmas: vibration is large and must average out, and a knock or a spike is still beyond it
GAIN_SIGMA = 0.005  # relative: the scale and alignment errors of a factory-trimmed IMU
GRAVITY_SIGMA = 0.02  # m/s²: its variation over the Earth
LEVEL_SIGMA = 0.043  # m/s² of sideways gravity: a quarter of a degree, as a carefully levelled frame may be off
MIN_RANDOM_WALKS = (1e-5, 1e-4)  # rad/s²/√Hz and m/s³/√Hz: zero would make the equations singular
MIN_BIAS_SIGMA = 1e-4  # rad/s or m/s², for the same reason
LOOSENING_WITH_IMU = 10  # times the smoothness prior's sigmas, so that it does not compete with the IMU
KNOT_AXES = np.kron(np.eye(4)[:, None], np.eye(3)).reshape(4, -1)  # takes four weights to `[w₀I w₁I w₂I w₃I]`


@dataclass(frozen=True)
class Residuals:
    """`n` residuals of `m` rows, in units of their noise. Each depends on `k` of the unknowns."""

    values: Floats  # (n, m)
    jacobians: Floats  # (n, m, k)
    columns: Ints  # (n, k)
    times: Floats | None = None  # of measurements; a prior has none
    loss_scale: Floats | float = np.inf  # for all, or for each

    @property
    def weights(self) -> Floats:
        """What the Cauchy loss leaves of each residual's information."""
        return np.asarray(1 / (1 + np.sum(self.values**2, axis=1) / self.loss_scale**2))

    @staticmethod
    def of(
        values: Floats,
        sigmas: Floats | float,
        parts: Sequence[tuple[Floats, Ints]],
        times: Floats | None = None,
        loss_scale: float = np.inf,
    ) -> "Residuals":
        """From derivatives and their columns, part by part. Parts that all residuals share may be given once."""
        count, rows = values.shape
        ends = list(accumulate(part.shape[-1] for part, _ in parts))
        jacobians, columns = np.empty((count, rows, ends[-1])), np.empty((count, ends[-1]), dtype=np.int64)
        for (start, end), (part, own) in zip(pairwise([0, *ends]), parts, strict=True):
            jacobians[:, :, start:end], columns[:, start:end] = part, own
        jacobians /= np.asarray(sigmas)[..., None]
        return Residuals(values / sigmas, jacobians, columns, times, loss_scale)


@dataclass(frozen=True)
class ImuSamples:
    """Means of a few consecutive samples each."""

    times: Floats
    spans: Floats  # the seconds that each stands for
    rates: Floats
    forces: Floats


class Projection:
    """`A · 2u / (1 + d·u)`, for the observed direction `d`, the predicted `u`, and the lens's derivative `A` at `d`.

    Near `d` that is the error in pixels. Unlike a projection it keeps growing smoothly to a half turn, so a rough pose
    that puts the target outside the image, or behind it, is still pulled the right way.
    """

    def __init__(self, unknowns: Unknowns, sightings: Sightings) -> None:
        rig, path, cameras = unknowns.rig, unknowns.path, sightings.cameras
        self.unknowns, self.sightings, self.times = unknowns, sightings, sightings.shared_times(rig.offsets)
        is_first = np.diff(self.times, prepend=np.nan) != 0  # the path is read once for an image's keypoints
        self.image = image = np.cumsum(is_first) - 1
        self.knots, self.weights = path.timeline.weights(self.times[is_first])
        self.sight = blend(self.weights[0], path.positions[self.knots])[image] - rig.positions[cameras]
        if path.orientations is not None:
            turned = rotations.normalised(blend(self.weights[0], path.orientations[self.knots]))
            self.lever = _apply(rotations.to_matrix(turned)[image], sightings.points)
            self.sight += self.lever
        R_camera_world = rotations.to_matrix(rotations.inverse(rig.orientations))[cameras]
        self.observed = np.einsum("nji,nj->ni", R_camera_world, sightings.directions)
        self.to_pixels = sightings.to_pixels @ R_camera_world
        self.distance = np.sqrt(np.einsum("ni,ni->n", self.sight, self.sight))[:, None] + 1e-12
        self.gain = 2 / (self.distance + np.einsum("ni,ni->n", self.observed, self.sight)[:, None] + 1e-12)
        self.errors: Floats = self.gain * _apply(self.to_pixels, self.sight)

    def residuals(self, sigmas: Floats) -> Residuals:
        unknowns, path, cameras = self.unknowns, self.unknowns.path, self.sightings.cameras
        knots, weights, image, sight = self.knots, self.weights, self.image, self.sight
        halfway = 0.5 * (sight / self.distance + self.observed)
        by_sight = self.gain[:, :, None] * (self.to_pixels - self.errors[:, :, None] * halfway[:, None, :])
        by_time = _apply(by_sight, blend(weights[1], path.positions[knots])[image])
        parts = [(_spread(by_sight, weights[0][image]), unknowns.knot_columns(knots, SHIFT)[image])]
        if path.orientations is not None:
            attitude, by_turn = path.attitude(knots, weights), by_sight @ rotations.skew(-self.lever)
            by_time += _apply(by_turn, _apply(attitude.R_world_body, attitude.body_rates)[image])
            parts.append((by_turn @ attitude.turn_by_knots[image], unknowns.knot_columns(knots, TURN)[image]))
        by_camera = np.concatenate([-by_sight, by_sight @ rotations.skew(sight), by_time[:, :, None]], axis=2)
        parts.append((by_camera, unknowns.camera_columns(cameras)))
        return Residuals.of(self.errors, sigmas[cameras, None], parts, self.times, PIXEL_LOSS_SCALE)


def pixel_residuals(unknowns: Unknowns, sightings: Sightings, sigmas: Floats) -> Residuals:
    """`sigmas` has each camera's. A camera's unknowns are the last columns."""
    return Projection(unknowns, sightings).residuals(sigmas)


def pixel_errors(unknowns: Unknowns, sightings: Sightings) -> Floats:
    """Predicted less observed, (n, 2), in pixels."""
    return Projection(unknowns, sightings).errors


def imu_residuals(unknowns: Unknowns, samples: ImuSamples, noise: ImuNoise) -> list[Residuals]:
    """The gyroscope reads `(I + G) ω + b`, the accelerometer `(I + G) Rᵀ (p̈ − g) + b`, each with its own G, b."""
    path, imu = unknowns.path, unknowns.imu
    assert imu is not None
    knots, weights = path.timeline.weights(samples.times)
    attitude = path.attitude(knots, weights, rate_derivatives=True)
    assert attitude.rate_by_knots is not None
    turns, nearest = unknowns.knot_columns(knots, TURN), knots[:, 1:2]
    gyroscope_gain, accelerometer_gain = np.eye(3) + imu.gains
    biases, root_spans = imu.biases[nearest[:, 0]], np.sqrt(samples.spans)[:, None]

    rate_errors = attitude.body_rates @ gyroscope_gain.T + biases[:, GYROSCOPE] - samples.rates
    rate_parts = [
        (gyroscope_gain @ attitude.rate_by_knots, turns),
        (np.eye(3), unknowns.knot_columns(nearest, GYROSCOPE_BIAS)),
        (by_matrix(attitude.body_rates), unknowns.imu_columns(GYROSCOPE_GAIN)),
    ]
    world_force = blend(weights[2], path.positions[knots]) - imu.gravity
    body_force = _apply(_transposed(attitude.R_world_body), world_force)
    by_force = accelerometer_gain @ _transposed(attitude.R_world_body)
    force_errors = body_force @ accelerometer_gain.T + biases[:, ACCELEROMETER] - samples.forces
    force_parts = [
        (_spread(by_force, weights[2]), unknowns.knot_columns(knots, SHIFT)),
        (by_force @ rotations.skew(world_force) @ attitude.turn_by_knots, turns),
        (np.eye(3), unknowns.knot_columns(nearest, ACCELEROMETER_BIAS)),
        (-by_force, unknowns.imu_columns(GRAVITY)),
        (by_matrix(body_force), unknowns.imu_columns(ACCELEROMETER_GAIN)),
    ]
    rate_sigmas = noise.gyroscope_noise_density / root_spans
    force_sigmas = noise.accelerometer_noise_density / root_spans
    return [
        Residuals.of(rate_errors, rate_sigmas, rate_parts, samples.times, MOTION_LOSS_SCALE),
        Residuals.of(force_errors, force_sigmas, force_parts, samples.times, MOTION_LOSS_SCALE),
    ]


def imu_priors(unknowns: Unknowns, noise: ImuNoise, gravity: float) -> list[Residuals]:
    """Biases start small and walk slowly, gravity has its known strength, and gains are small."""
    imu, times = unknowns.imu, unknowns.path.timeline.knot_times
    assert imu is not None
    columns = unknowns.knot_columns(np.arange(len(times))[:, None], BIASES)[:, :, None]
    walks = np.maximum([noise.gyroscope_random_walk, noise.accelerometer_random_walk], MIN_RANDOM_WALKS)
    step_sigmas = np.outer(np.sqrt(np.diff(times)), np.repeat(walks, 3)).reshape(-1, 1)
    start_sigmas = np.maximum(
        np.repeat([noise.gyroscope_bias_sigma, noise.accelerometer_bias_sigma], 3), MIN_BIAS_SIGMA
    )
    strength, one = np.linalg.norm(imu.gravity), np.eye(1)
    if imu.senses_gravity:
        pull = Residuals.of(
            one * (strength - gravity), GRAVITY_SIGMA, [(imu.gravity / strength, unknowns.imu_columns(GRAVITY))]
        )
    else:
        pull = Residuals.of(imu.gravity[None], GRAVITY_SIGMA, [(np.eye(3), unknowns.imu_columns(GRAVITY))])
    steps = np.diff(imu.biases, axis=0).reshape(-1, 1)
    return [
        Residuals.of(steps, step_sigmas, [(one, np.concatenate(columns[1:])), (-one, np.concatenate(columns[:-1]))]),
        Residuals.of(imu.biases[0][:, None], start_sigmas[:, None], [(one, columns[0])]),
        pull,
        Residuals.of(imu.gains.reshape(-1, 1), GAIN_SIGMA, [(one, unknowns.imu_columns(GAINS)[:, None])]),
    ]


def level_prior(unknowns: Unknowns) -> Residuals:
    """A surveyed frame has z up. This steadies it when the surveyed cameras span only a narrow triangle."""
    assert unknowns.imu is not None
    columns = unknowns.imu_columns(GRAVITY)[:2]
    return Residuals.of(
        unknowns.imu.gravity[None, :2], LEVEL_SIGMA, [(np.eye(2), columns)], loss_scale=PIXEL_LOSS_SCALE
    )


def smoothness(unknowns: Unknowns, target: Target) -> list[Residuals]:
    """With an IMU, this only has to bridge its gaps."""
    # Too stiff a path would bend the cameras to suit it, so a file can only loosen the defaults.
    linear = max(target.acceleration_noise_density, Target.acceleration_noise_density)
    angular = max(target.angular_acceleration_noise_density, Target.angular_acceleration_noise_density)
    loosening = LOOSENING_WITH_IMU if unknowns.imu else 1
    return accelerations(unknowns, loosening * linear, loosening * angular)


def accelerations(unknowns: Unknowns, linear_density: float, angular_density: float) -> list[Residuals]:
    """Linear and angular acceleration are white noise of these densities."""
    path, timeline = unknowns.path, unknowns.path.timeline
    inner = np.flatnonzero(timeline.knot_stretches[:-2] == timeline.knot_stretches[2:])
    knots = inner[:, None] + np.arange(3)
    linear, angular = timeline.spacing**1.5 * linear_density, timeline.spacing**1.5 * angular_density
    second_difference = np.array([1.0, -2.0, 1.0])
    parts = [(np.kron(second_difference, np.eye(3)), unknowns.knot_columns(knots, SHIFT))]
    result = [Residuals.of(second_difference @ path.positions[knots], linear, parts, loss_scale=MOTION_LOSS_SCALE)]
    if path.orientations is not None:
        turns = rotations.difference(path.orientations[1:], path.orientations[:-1])
        by_later = np.linalg.inv(rotations.left_jacobian(turns))
        by_earlier, before, after = -_transposed(by_later), inner, inner + 1
        by_knots = np.concatenate([-by_earlier[before], by_earlier[after] - by_later[before], by_later[after]], axis=2)
        parts = [(by_knots, unknowns.knot_columns(knots, TURN))]
        result.append(Residuals.of(turns[after] - turns[before], angular, parts, loss_scale=MOTION_LOSS_SCALE))
    return result


def by_matrix(vectors: Floats) -> Floats:
    """The derivatives (n, 3, 9) of `M v` by the entries of `M`, row by row."""
    return (np.eye(3)[None, :, :, None] * vectors[:, None, None, :]).reshape(-1, 3, 9)


def _spread(by_value: Floats, weights: Floats) -> Floats:
    """From derivatives by a blended vector to those by its four knots."""
    return np.asarray(by_value @ (weights @ KNOT_AXES).reshape(-1, 3, 12))


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.einsum("nij,nj->ni", matrices, vectors))


def _transposed(matrices: Floats) -> Floats:
    return matrices.transpose(0, 2, 1)
