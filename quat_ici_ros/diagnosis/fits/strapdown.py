"""The IMU against the path of one point. No attitude is seen, so the gyroscope gives it, from an unknown start."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ...core import rotations
from ...core.arrays import Floats
from ...core.network import Target
from .evidence import RIVAL_MARGIN, penalty
from .imu_causes import LONGEST_DELAY_S, SIGNS, UNITS, VAGUEST_DELAY_S, Correction, ImuFit
from .inertial import (
    ORDINARY_DELAY_S,
    ORDINARY_GAIN,
    ORDINARY_LEVER,
    ORDINARY_TILT,
    Readings,
    Steps,
    bias_sigmas,
    noise_densities,
)
from .poses import LEAST_POSES, Poses

# The unknowns: the first attitude, both biases, the lever, gravity's error, the logarithms of both gains, the delay.
ATTITUDE, RATE_BIAS, FORCE_BIAS, LEVER, GRAVITY = (slice(start, start + 3) for start in range(0, 15, 3))
GAINS, DELAY, UNKNOWNS = slice(15, 17), 17, 18
DELAY_REACH_S = 0.1  # that a fit finds by itself
MOST_STEPS = 10


class Solution(NamedTuple):
    cost: float  # with the ordinary errors
    misfit: float
    values: Floats
    delay: tuple[float, float]


class Strapdown:
    def __init__(self, poses: Poses, readings: Readings, target: Target) -> None:
        assert target.imu is not None
        self.poses, self.readings, self.steps = poses, readings, Steps.through(poses.times)
        self._gravity, self._lever = target.sensed_gravity, poses.point - target.imu.position
        rate_noise, force_noise = noise_densities(target.imu)
        densities = np.sqrt(force_noise**2 + target.gravity**2 * readings.silence(self.steps.middles) / 10)
        walk = float(np.hypot(target.imu.accelerometer_random_walk, target.gravity * rate_noise))
        drift = self.steps.drift(poses.times, densities, walk)
        white = np.einsum("tii->t", poses.position_covariances) / 2 + 1e-12 * drift.max()
        self._whiten = solve_triangular(np.linalg.cholesky(drift + np.diag(white)), np.eye(len(white)), lower=True)
        self._instants = np.searchsorted(self.steps.edges, poses.times - 1e-9)
        self.freedom = 3 * len(white) - 9
        triples = [3.0, *bias_sigmas(target.imu), ORDINARY_LEVER, ORDINARY_TILT * target.gravity]
        self.ordinary = np.r_[np.repeat(triples, 3), ORDINARY_GAIN, ORDINARY_GAIN, DELAY_REACH_S]

    def solve(self, rates: Correction, forces: Correction, sigmas: Floats, delay: float, to_beat: float) -> Solution:
        """Gauss-Newton, which gives up once it is plain that the cost will stay above `to_beat`."""
        gains, gravity = np.r_[rates.gains, forces.gains], np.array([0, 0, -self._gravity - forces.gravity])
        values, start, best = np.zeros(UNKNOWNS), None, None
        for step in range(MOST_STEPS):
            means = self.readings.means(self.steps.edges - delay - values[DELAY]) * gains
            errors, jacobian, start = self._linearise(means, gravity, values, start)
            cost = float(errors @ errors + np.sum((values / sigmas) ** 2))
            covariance = np.linalg.inv(jacobian.T @ jacobian + np.diag(sigmas**-2.0))
            slope = jacobian.T @ errors + values / sigmas**2
            change = -covariance @ slope
            if best is None or cost < best.cost:
                found = delay + float(values[DELAY]), float(covariance[DELAY, DELAY] ** 0.5)
                best = Solution(cost, float(errors @ errors) / self.freedom, values, found)
            if -slope @ change < 0.1 or (step > 1 and cost + 3 * slope @ change > to_beat):
                break
            change /= max(1.0, np.abs(change[[0, 1, 2, 15, 16]]).max(), abs(change[DELAY]) / DELAY_REACH_S)
            start = rotations.to_matrix(rotations.exp(change[ATTITUDE])) @ start
            values = np.r_[np.zeros(3), (values + change)[ATTITUDE.stop :]]
        assert best is not None
        return best

    def _linearise(
        self, means: Floats, gravity: Floats, values: Floats, start: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """The whitened errors of position, their derivatives, and the first attitude."""
        twice, durations = self.steps.twice, self.steps.durations[:, None]
        means = means * np.repeat(np.exp(values[GAINS]), 3)
        rates, forces = means[:, :3] + values[RATE_BIAS], means[:, 3:] + values[FORCE_BIAS]
        halves = rotations.to_matrix(rotations.exp(rates * durations / 2))
        edges = np.r_[np.eye(3)[None], halves @ halves]
        for doubling in range(len(edges).bit_length()):  # the running product
            edges[2**doubling :] = edges[: -(2**doubling)] @ edges[2**doubling :]
        unit_fall = twice.sum(axis=1)[:, None]
        wanted = self.poses.positions - self.poses.positions[0] - unit_fall * (gravity + values[GRAVITY])
        if start is None:  # Wahba's problem
            pushed = twice @ (edges[:-1] @ halves @ forces[..., None])[..., 0]
            start = rotations.to_matrix(rotations.from_matrix((self._whiten @ wanted).T @ self._whiten @ pushed))
        attitudes, at_instants = start @ edges[:-1] @ halves, start @ edges[self._instants]
        pushes, levers = (attitudes @ forces[..., None])[..., 0], at_instants @ (self._lever + values[LEVER])
        # How the attitude moves with the first one, the gyroscope's bias and its gain.
        turning = np.concatenate([attitudes, attitudes @ means[:, :3, None]], axis=2) * durations[..., None]
        turned = np.r_[np.zeros((1, 3, 4)), np.cumsum(turning, axis=0)]
        turned = np.concatenate([np.broadcast_to(np.eye(3), (len(turned), 3, 3)), turned], axis=2)
        by_step = np.concatenate([-rotations.skew(pushes) @ (turned[1:] + turned[:-1]) / 2, attitudes], axis=2)
        moved = (twice @ by_step.reshape(len(by_step), -1)).reshape(len(twice), 3, -1)
        moved[..., :7] -= rotations.skew(levers) @ turned[self._instants]
        jacobian = np.zeros((len(twice), 3, UNKNOWNS))
        jacobian[..., np.r_[ATTITUDE, RATE_BIAS, GAINS.start, FORCE_BIAS]] = moved
        jacobian[..., LEVER], jacobian[..., GRAVITY] = at_instants, unit_fall[..., None] * np.eye(3)
        jacobian[..., GAINS.start + 1] = twice @ (attitudes @ means[:, 3:, None])[..., 0]
        # A later IMU moves the whole predicted path, and the attitude that it starts from.
        speeds = np.r_[np.zeros((1, 3)), np.cumsum(pushes * durations, axis=0)][self._instants]
        spins = (attitudes @ rates[..., None])[np.minimum(self._instants, len(rates) - 1), :, 0]
        jacobian[..., DELAY] = jacobian[..., ATTITUDE] @ spins[0] - speeds - np.cross(spins, levers)
        errors = self._whiten @ (twice @ pushes + levers - wanted)
        return errors.ravel(), (self._whiten @ jacobian.reshape(len(twice), -1)).reshape(-1, UNKNOWNS), start


def explain_imu_by_point(poses: Poses, readings: Readings, target: Target) -> ImuFit | None:
    """None if too little of the path has samples."""
    poses = poses.take(readings.covers(poses.times, np.zeros(1)))
    if len(poses.times) < LEAST_POSES:
        return None
    model, plain = Strapdown(poses, readings, target), Correction()
    first = model.solve(plain, plain, model.ordinary, 0.0, np.inf)
    tried = [(first.cost, first, (plain, plain))]
    if first.misfit > 1 or first.cost - first.misfit * model.freedom > penalty(0):
        reach = min(LONGEST_DELAY_S, np.ptp(poses.times) / 4)
        delays = [sign * delay for delay in np.arange(0.25, reach + 0.1, 0.25) for sign in (1, -1)]
        for rates, forces, freed, price, delay in [*_options(target), *((plain, plain, [], penalty(1), d) for d in delays)]:
            sigmas, to_beat = model.ordinary.copy(), min(entry[0] for entry in tried) + RIVAL_MARGIN - price
            sigmas[freed] = 0.5
            # A long delay leaves one end of the path without samples. That end is left out, and counted as usual.
            own = Strapdown(poses.take(readings.covers(poses.times, np.array([delay]))), readings, target) if delay else model
            price += model.freedom - own.freedom
            solution = own.solve(rates, forces, sigmas, delay, to_beat)
            gains = np.exp(solution.values[GAINS]) ** np.isin([GAINS.start, GAINS.start + 1], freed)
            fitted = replace(rates, gains=rates.gains * gains[0]), replace(forces, gains=forces.gains * gains[1])
            if forces.loosened:
                fitted = fitted[0], replace(forces, amount=solution.values[LEVER])
            tried.append((solution.cost + price, solution, fitted))
    tried.sort(key=lambda entry: entry[0])
    cost, best, _ = tried[0]
    scale = 1 + max(best.misfit * model.freedom - model.freedom - 2 * np.sqrt(2 * model.freedom), 0) / 20
    if (first.cost - best.cost) / scale < cost - best.cost:
        tried, cost, best, scale = [(first.cost, first, (plain, plain))], first.cost, first, 1.0
    rivals = [corrections for total, _, corrections in tried if total < cost + RIVAL_MARGIN * scale]
    value, sigma = best.delay[0], best.delay[1] * max(best.misfit, 1) ** 0.5
    is_known = sigma < VAGUEST_DELAY_S
    is_late = value**2 / (sigma**2 + ORDINARY_DELAY_S**2) > penalty(1)
    return ImuFit(rivals, np.full(2, best.misfit), (value, sigma) if is_known else None, is_late, is_known)


def _options(target: Target) -> list[tuple[Correction, Correction, list[int], float, float]]:
    """Both corrections, the unknowns that are set free, the price, and the delay to start from."""
    plain, degrees, in_g = Correction(), *(Correction(gains=np.full(3, unit)) for unit in UNITS)
    return [
        (degrees, plain, [], penalty(0), 0),
        (plain, in_g, [], penalty(0), 0),
        (degrees, in_g, [], 2 * penalty(0), 0),
        (plain, Correction(gravity=target.gravity - 2 * target.sensed_gravity), [], penalty(0), 0),
        (plain, Correction(loosened="lever"), list(range(LEVER.start, LEVER.stop)), penalty(3), 0),
        (plain, plain, [GAINS.start], penalty(1), 0),
        (plain, plain, [GAINS.start + 1], penalty(1), 0),
        *((Correction(gains=signs), plain, [], penalty(1), 0) for signs in SIGNS[1:]),
        *((plain, Correction(gains=signs), [], penalty(1), 0) for signs in SIGNS[1:]),
    ]
