"""The IMU against the cameras' path, as two linear regressions whose noise holds all that is ordinary.

    gyroscope:      ∫ω(t)  =  ∫ (M ω̃(t − τ) + b) dt
    accelerometer:  p(t)   =  ∬ (R(t) (M f̃(t − τ) + b) + g) dt² + R(t) (r₀ + r)

The left sides and `R` are the cameras', and `r₀` is the file's lever. Both are linear in `x = [M, b, g, r]`, so the
cost of any explanation at a delay `τ` is a quadratic form in `[x, −1]`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Flags, Floats
from ...core.network import ImuNoise, Target
from .poses import ANGULAR_ACCELERATION, Poses
from .tracks import LONGEST_GAP_S, length

MATRIX, BIAS, GRAVITY, LEVER, COLUMNS = slice(0, 9), slice(9, 12), slice(12, 15), slice(15, 18), 19
GYROSCOPE, ACCELEROMETER = 0, 1
STEP_S = 0.025  # of the integration
BLOCK_ROWS = 24  # of a triangular system, that are solved at a time
SWING_S = 0.2  # the sigma of a blur that keeps a vehicle's turns, to about 1 Hz, and little of their noise
LONGEST_SILENCE_S = 0.06  # between samples, that is interpolated without doubt
# What is ordinary in a real IMU, whatever its file says.
LEAST_NOISE = (0.002, 0.03)  # densities, with a vehicle's vibration
LEAST_BIAS = (0.05, 0.3)  # rad/s and m/s², at switch-on
ORDINARY_GAIN = 0.02  # of each entry of M: scale errors, and a degree of misalignment
ORDINARY_TILT = 0.015  # rad, of the world's z to gravity
ORDINARY_LEVER = 0.02  # m
ORDINARY_DELAY_S = 0.004  # of an IMU's own filter


@dataclass(frozen=True)
class Readings:
    """An IMU's samples, with their running integrals."""

    times: Floats
    values: Floats  # (n, 6): angular rate, specific force
    integrals: Floats

    @staticmethod
    def of(times: Floats, values: Floats) -> "Readings":
        """Samples that share a stamp count as their mean."""
        times, first, counts = np.unique(times, return_index=True, return_counts=True)
        values = np.add.reduceat(values, first) / counts[:, None]
        areas = np.diff(times)[:, None] * (values[1:] + values[:-1]) / 2
        return Readings(times, values, np.cumsum(np.r_[np.zeros((1, 6)), areas], axis=0))

    def integral(self, times: Floats) -> Floats:
        """Beyond either end the nearest sample is held."""
        inside = np.stack([np.interp(times, self.times, column) for column in self.integrals.T], axis=-1)
        before, after = np.minimum(times - self.times[0], 0), np.maximum(times - self.times[-1], 0)
        return np.asarray(inside + before[..., None] * self.values[0] + after[..., None] * self.values[-1])

    def means(self, edges: Floats) -> Floats:
        return np.asarray(np.diff(self.integral(edges), axis=-2) / np.diff(edges)[..., None])

    def silence(self, times: Floats) -> Floats:
        """For how long too long there was no sample around each time."""
        after = np.clip(np.searchsorted(self.times, times), 1, len(self.times) - 1)
        return np.maximum(self.times[after] - self.times[after - 1] - LONGEST_SILENCE_S, 0)

    def covers(self, times: Floats, delays: Floats) -> Flags:
        slack_s = 0.02
        return np.asarray(
            (times - delays.max() > self.times[0] - slack_s) & (times - delays.min() < self.times[-1] + slack_s)
        )


class Steps(NamedTuple):
    """Short steps between the instants of a path."""

    edges: Floats
    middles: Floats
    durations: Floats
    twice: Floats  # (instants, steps): integrates an acceleration twice

    @staticmethod
    def through(times: Floats) -> "Steps":
        counts = np.minimum(np.ceil(np.diff(times) / STEP_S), 100)
        edges = np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], times)
        middles, durations = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        return Steps(edges, middles, durations, np.maximum(times[:, None] - middles, 0) * durations)

    def drift(self, times: Floats, densities: Floats, walk: float) -> Floats:
        """The covariance per axis of positions, from an unknown start, white acceleration and a walking bias."""
        walked, elapsed = np.cumsum(self.twice[:, ::-1], axis=1)[:, ::-1], times - times[0]
        start = 10.0**2 * (1 + np.outer(elapsed, elapsed))
        white = self.twice * densities**2 / self.durations @ self.twice.T
        return np.asarray(start + white + walk**2 * walked * self.durations @ walked.T)


class Regressions(NamedTuple):
    delays: Floats
    forms: Floats  # (sensor, delay, COLUMNS, COLUMNS)
    log_determinants: Floats  # of each sensor's covariance: what louder noise costs
    noise_shares: Floats  # the χ² that each sensor's own noise holds, on each axis
    freedom: int


def noise_densities(imu: ImuNoise) -> Floats:
    return np.maximum([imu.gyroscope_noise_density, imu.accelerometer_noise_density], LEAST_NOISE)


def bias_sigmas(imu: ImuNoise) -> Floats:
    return np.maximum([imu.gyroscope_bias_sigma, imu.accelerometer_bias_sigma], LEAST_BIAS)


def regress(poses: Poses, readings: Readings, target: Target, delays: Floats, loudness: Floats) -> Regressions:
    """`loudness` is a factor on each sensor's noise."""
    assert target.imu is not None
    increments = increments_of(poses)
    parts = (
        _gyroscope(poses, increments, readings, target.imu, loudness[GYROSCOPE], delays),
        _accelerometer(poses, increments, readings, target.imu, loudness[ACCELEROMETER], target.gravity, delays),
    )
    forms, log_determinants, noise_shares = map(np.array, zip(*parts, strict=True))
    return Regressions(delays, forms, log_determinants, noise_shares, 3 * len(poses.times) - 6)


def increments_of(poses: Poses) -> Floats:
    assert poses.attitudes is not None
    return rotations.log(rotations.from_matrix(poses.attitudes[:-1].swapaxes(1, 2) @ poses.attitudes[1:]))


def _by_matrix(vectors: Floats) -> Floats:
    """The derivative (..., 3, 9) of `M v` by the entries of `M`."""
    return (np.eye(3)[:, :, None] * vectors[..., None, None, :]).reshape(*vectors.shape[:-1], 3, 9)


def _gyroscope(
    poses: Poses, increments: Floats, readings: Readings, imu: ImuNoise, loudness: float, delays: Floats
) -> tuple[Floats, float, float]:
    assert poses.attitudes is not None
    assert poses.attitude_covariances is not None
    times, gaps = poses.times, np.diff(poses.times)
    angles, turns = np.cumsum(np.r_[np.zeros((1, 3)), increments], axis=0), length(increments)
    white = poses.attitudes.swapaxes(1, 2) @ poses.attitude_covariances @ poses.attitudes
    variances = np.einsum("tii->t", white)[1:] / 2
    # Turns add as vectors only to first order, in their noise as in themselves.
    walk = (loudness * noise_densities(imu)[GYROSCOPE]) ** 2 * gaps + variances * (variances + turns**2)
    walk += (ANGULAR_ACCELERATION * gaps**2 * turns / 12) ** 2 + (gaps > LONGEST_GAP_S) * gaps**2
    walk += readings.silence(times[1:] - gaps / 2 - np.median(delays)) * gaps
    total = np.r_[0, np.cumsum(walk)]
    columns = np.zeros((len(delays), len(times), 3, COLUMNS))
    integrals = readings.integral(times - delays[:, None])[..., :3]
    columns[..., MATRIX] = _by_matrix(integrals - integrals[:, :1])
    columns[..., BIAS], columns[..., -1] = (times - times[0])[:, None, None] * np.eye(3), angles
    ordinary = [bias_sigmas(imu)[GYROSCOPE] * columns[0, ..., BIAS], ORDINARY_GAIN * _by_matrix(angles)]
    drift, elapsed = 1 + np.minimum.outer(total, total), times - times[0]
    own = (imu.gyroscope_noise_density * loudness) ** 2 * np.minimum.outer(elapsed, elapsed)
    return *_forms(columns, drift, white, ordinary), _noise_share(own, drift, white)


def _accelerometer(
    poses: Poses, increments: Floats, readings: Readings, imu: ImuNoise, loudness: float, gravity: float, delays: Floats
) -> tuple[Floats, float, float]:
    assert poses.attitudes is not None
    assert poses.attitude_covariances is not None
    times, steps = poses.times, Steps.through(poses.times)
    before = np.searchsorted(times, steps.middles) - 1
    gaps = np.diff(times)[before]
    turns = increments[before] * ((steps.middles - times[before]) / gaps)[:, None]
    attitudes = poses.attitudes[before] @ rotations.to_matrix(rotations.exp(turns))
    variances = np.einsum("tii->t", poses.attitude_covariances) / 3
    tilts = (variances[before] + variances[before + 1]) / 2 + (ANGULAR_ACCELERATION * gaps**2 / 12) ** 2
    silence = readings.silence(steps.middles - np.median(delays))
    noise = loudness * noise_densities(imu)[ACCELEROMETER]
    densities = np.sqrt(noise**2 + gravity**2 * (tilts * gaps + silence / 10))

    def twice(values: Floats) -> Floats:
        return (steps.twice @ values.reshape(len(values), -1)).reshape(len(times), *values.shape[1:])

    forces = readings.means(steps.edges - delays[:, None])[..., 3:].swapaxes(0, 1)
    by_matrix = twice(attitudes[:, None, :, :, None] * forces[:, :, None, None, :])
    columns = np.zeros((len(delays), len(times), 3, COLUMNS))
    columns[..., MATRIX] = by_matrix.swapaxes(0, 1).reshape(len(delays), len(times), 3, 9)
    swings, lever = _blurred(times, poses.attitudes), poses.point - imu.position
    columns[..., BIAS], columns[..., LEVER] = twice(attitudes), swings
    columns[..., GRAVITY] = steps.twice.sum(axis=1)[:, None, None] * np.eye(3)
    columns[..., -1] = poses.positions - poses.positions[0] - poses.attitudes @ lever
    ordinary = [
        bias_sigmas(imu)[ACCELEROMETER] * columns[0, ..., BIAS],
        ORDINARY_TILT * gravity * columns[0, ..., GRAVITY],
        ORDINARY_LEVER * swings,
        ORDINARY_GAIN * _by_matrix(poses.positions - poses.positions[0]),
        ORDINARY_GAIN * gravity * twice(attitudes @ _by_matrix(attitudes[:, 2])),
    ]
    white = poses.position_covariances + lever @ lever * variances[:, None, None] * np.eye(3)
    drift = steps.drift(times, densities, imu.accelerometer_random_walk)
    own = (imu.accelerometer_noise_density * loudness) ** 2 * steps.twice / steps.durations @ steps.twice.T
    return *_forms(columns, drift, white, ordinary), _noise_share(own, drift, white)


def _noise_share(own: Floats, drift: Floats, white: Floats) -> float:
    """`tr C⁻¹ N` on one axis, where `N` is the part of the drift that comes from the readings' noise."""
    noises = np.einsum("tii->t", white) / 3 + 1e-12 * drift.max()
    return float(np.linalg.solve(drift + np.diag(noises), own).trace())


def _blurred(times: Floats, attitudes: Floats) -> Floats:
    """By a local parabola. The attitudes' noise is in the filed lever's swing too, and a shorter lever would fit it."""
    apart = (times - times[:, None]) / SWING_S
    powers = apart[..., None] ** np.arange(3)
    weighted = (np.exp(-0.5 * apart**2)[..., None] * powers).swapaxes(1, 2)
    weights = np.linalg.solve(weighted @ powers + np.diag([0, 1e-6, 1e-6]), weighted)[:, 0]
    return np.asarray((weights @ attitudes.reshape(-1, 9)).reshape(-1, 3, 3))


def _forms(columns: Floats, drift: Floats, white: Floats, ordinary: list[Floats]) -> tuple[Floats, float]:
    """`Xᵀ C⁻¹ X` at each delay, and `log det C`, for each axis's drift, each instant's noise and ordinary errors."""
    delays, instants = columns.shape[:2]
    spread = np.concatenate(ordinary, axis=2).reshape(3 * instants, -1)
    covariance, each = spread @ spread.T, np.arange(instants)
    for axis in range(3):
        covariance[axis::3, axis::3] += drift
    covariance.reshape(instants, 3, instants, 3)[each, :, each] += white + 1e-12 * covariance.max() * np.eye(3)
    rows = columns.reshape(delays, 3 * instants, COLUMNS)
    distinct = np.c_[rows[0, :, MATRIX.stop :], rows[..., MATRIX].swapaxes(0, 1).reshape(3 * instants, -1)]
    root = np.linalg.cholesky(covariance)
    whitened = _substituted(root, distinct)
    shared, own = np.split(whitened, [COLUMNS - MATRIX.stop], axis=1)
    rows[..., MATRIX.stop :], rows[..., MATRIX] = shared, own.reshape(3 * instants, delays, -1).swapaxes(0, 1)
    return rows.swapaxes(1, 2) @ rows, 2 * float(np.log(root.diagonal()).sum())


def _substituted(lower: Floats, right: Floats) -> Floats:
    """`lower⁻¹ right`, by blocks. numpy has no triangular solver, and scipy's is slow to import."""
    result = np.empty_like(right)
    for start in range(0, len(lower), BLOCK_ROWS):
        own = slice(start, start + BLOCK_ROWS)
        result[own] = np.linalg.inv(lower[own, own]) @ (right[own] - lower[own, :start] @ result[:start])
    return result
