"""The IMU's own path, integrated from an unknown start, against the cameras'.

That is the only test where the cameras see a point and no attitude. Where they see both, it sharpens the values.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.network import Target
from .evidence import RIVAL_MARGIN, SIGNS, WORST_MISFIT, penalty
from .imu_causes import LOUDNESS, LOUDNESS_PRICES, UNITS, VAGUEST_DELAY_S, Correction, ImuFit, longest_delay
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

# The unknowns. ATTITUDE is the first one, MOUNT a turn of the IMU, and GAINS the logarithms of both sensors'.
ATTITUDE, RATE_BIAS, FORCE_BIAS, LEVER, GRAVITY, MOUNT = (slice(start, start + 3) for start in range(0, 18, 3))
GAINS, DELAY, UNKNOWNS = slice(18, 20), 20, 21
DELAY_REACH_S = 0.1  # that a fit finds by itself
FREE = 0.5  # the sigma of a lever in metres, or of a log gain, that is set free
LEAST_SHARE = 0.01  # at which any delay is too vague to give
NORMAL_QUARTILE = 0.6745  # the median size of a normal number, in sigmas
MOST_STEPS = 10  # of Gauss-Newton, which bound the cost


class Solution(NamedTuple):
    cost: float  # with the ordinary errors
    misfit: float
    values: Floats
    delay: tuple[float, float]
    motion_share: float  # of what seems to show the delay. The rest is the readings' noise, which shows nothing
    volume: float  # twice the logarithm of by how much the data narrows the unknowns: the price of fitting them


class Attempt(NamedTuple):
    cost: float  # with its price
    solution: Solution
    corrections: tuple[Correction, Correction]
    loudness: float = 1.0


class Strapdown:
    def __init__(self, poses: Poses, readings: Readings, target: Target, loudness: float = 1.0) -> None:
        assert target.imu is not None
        self.poses, self.readings, self.steps = poses, readings, Steps.through(poses.times)
        self._gravity, self._lever = target.sensed_gravity, poses.point - target.imu.position
        rate_noise, force_noise = loudness * noise_densities(target.imu)
        densities = np.sqrt(force_noise**2 + target.gravity**2 * readings.silence(self.steps.middles) / 10)
        walk = float(np.hypot(target.imu.accelerometer_random_walk, target.gravity * rate_noise))
        drift = self.steps.drift(poses.times, densities, walk)
        white = np.einsum("tii->t", poses.position_covariances) / 2 + 1e-12 * drift.max()
        self._whiten, elapsed = _whitener(drift + np.diag(white)), poses.times - poses.times[0]
        self.log_determinant = -6 * float(np.log(self._whiten.diagonal()).sum())
        # How each sensor's noise enters the whitened derivative by the delay: through the speed, and the turn rate.
        durations, has_passed = self.steps.durations, self.steps.twice > 0
        by_tilt = 2 / 3 * target.gravity**2 * np.sum((self._whiten @ self.steps.twice) ** 2 / durations)
        self._delay_noise = np.array([by_tilt, np.sum((self._whiten @ has_passed) ** 2 * durations)])
        if poses.attitude_covariances is not None:
            white = np.einsum("tii->t", poses.attitude_covariances) / 3
            self._whiten_turns = _whitener(rate_noise**2 * np.minimum.outer(elapsed, elapsed) + np.diag(white))
            self._delay_noise[0] += np.sum(self._whiten_turns**2) / (2 * np.median(durations))
        self._instants = np.searchsorted(self.steps.edges, poses.times - 1e-9)
        self.freedom = (3 if poses.attitudes is None else 6) * len(white) - 9
        triples = [3.0, *bias_sigmas(target.imu), ORDINARY_LEVER, ORDINARY_TILT * target.gravity, ORDINARY_GAIN]
        self.ordinary = np.r_[np.repeat(triples, 3), ORDINARY_GAIN, ORDINARY_GAIN, DELAY_REACH_S]

    def solve(self, rates: Correction, forces: Correction, sigmas: Floats, delay: float, to_beat: float) -> Solution:
        """Gauss-Newton, which gives up once it is plain that the cost will stay above `to_beat`."""
        gains = sum(
            np.kron(np.diag(part), (one.turn * one.gains).T)
            for part, one in zip(np.eye(2), (rates, forces), strict=True)
        )
        gravity = np.array([0, 0, -self._gravity - forces.gravity])
        values, start, best = np.zeros(UNKNOWNS), None, None
        for step in range(MOST_STEPS):
            means = self.readings.means(self.steps.edges - delay - values[DELAY]) @ gains
            errors, jacobian, start = self._linearise(means, gravity, values, start)
            cost = float(errors @ errors + np.sum((values / sigmas) ** 2))
            covariance = np.linalg.inv(jacobian.T @ jacobian + np.diag(sigmas**-2.0))
            slope = jacobian.T @ errors + values / sigmas**2
            change = -covariance @ slope
            if best is None or cost < best.cost:
                misfit = float(errors @ errors) / self.freedom
                variance = float(covariance[DELAY, DELAY])
                share = max(1 - variance * self._false_information(means), LEAST_SHARE)
                found = delay + float(values[DELAY]), (variance * max(misfit, 1)) ** 0.5 / share
                volume = 2 * float(np.log(sigmas).sum()) - float(np.linalg.slogdet(covariance)[1])
                best = Solution(cost, misfit, values, found, share, volume)
            if -slope @ change < 0.1 or (step > 1 and cost + 3 * slope @ change > to_beat):
                break
            change /= max(1.0, np.abs(change[np.r_[ATTITUDE, GAINS]]).max(), abs(change[DELAY]) / DELAY_REACH_S)
            start = rotations.to_matrix(rotations.exp(change[ATTITUDE])) @ start
            values = np.r_[np.zeros(3), (values + change)[ATTITUDE.stop :]]
        assert best is not None
        return best

    def _false_information(self, means: Floats) -> float:
        """On the delay: what is expected from the white noise in these readings, which passes for quick motion."""
        bends = np.diff(means, 2, axis=0) * np.sqrt(self.steps.durations[1:-1, None])
        densities = np.median(np.abs(bends), axis=0) / (NORMAL_QUARTILE * 6**0.5)
        return float(np.square(densities).reshape(2, 3).sum(axis=1) @ self._delay_noise)

    def _linearise(
        self, means: Floats, gravity: Floats, values: Floats, start: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """The whitened errors of position, their derivatives, and the first attitude."""
        twice, durations = self.steps.twice, self.steps.durations[:, None]
        mount = rotations.to_matrix(rotations.exp(values[MOUNT]))
        means = (means.reshape(-1, 2, 3) @ mount.T * np.exp(values[GAINS])[:, None]).reshape(-1, 6)
        rates, forces = means[:, :3] + values[RATE_BIAS], means[:, 3:] + values[FORCE_BIAS]
        halves = rotations.to_matrix(rotations.exp(rates * durations / 2))
        edges = np.r_[np.eye(3)[None], halves @ halves]
        for doubling in range(len(edges).bit_length()):  # the running product
            edges[2**doubling :] = edges[: -(2**doubling)] @ edges[2**doubling :]
        unit_fall = twice.sum(axis=1)[:, None]
        wanted = self.poses.positions - self.poses.positions[0] - unit_fall * (gravity + values[GRAVITY])
        if start is None and self.poses.attitudes is not None:
            start = self.poses.attitudes[0]
        if start is None:  # Wahba's problem
            pushed = twice @ (edges[:-1] @ halves @ forces[..., None])[..., 0]
            start = rotations.to_matrix(rotations.from_matrix((self._whiten @ wanted).T @ self._whiten @ pushed))
        attitudes, at_instants = start @ edges[:-1] @ halves, start @ edges[self._instants]
        pushes, levers = (attitudes @ forces[..., None])[..., 0], at_instants @ (self._lever + values[LEVER])
        # How the attitude and the push in the world move with each unknown.
        spins, spun = (attitudes @ rates[..., None])[..., 0], np.zeros((len(rates), 3, UNKNOWNS))
        spun[..., RATE_BIAS], spun[..., MOUNT] = attitudes, -attitudes @ rotations.skew(means[:, :3])
        spun[..., GAINS.start] = (attitudes @ means[:, :3, None])[..., 0]
        turned = np.cumsum(np.concatenate([np.zeros((1, 3, UNKNOWNS)), spun * durations[..., None]]), axis=0)
        turned[..., ATTITUDE] = np.eye(3)
        pushed = -rotations.skew(pushes) @ (turned[1:] + turned[:-1]) / 2
        pushed[..., FORCE_BIAS], pushed[..., GRAVITY] = attitudes, np.eye(3)
        pushed[..., MOUNT] -= attitudes @ rotations.skew(means[:, 3:])
        pushed[..., GAINS.start + 1] = (attitudes @ means[:, 3:, None])[..., 0]
        turned = turned[self._instants]
        moved = (twice @ pushed.reshape(len(pushed), -1)).reshape(turned.shape) - rotations.skew(levers) @ turned
        moved[..., LEVER] = at_instants
        # A later IMU moves the whole predicted path, but not the attitude that it starts from.
        speeds = np.cumsum(np.r_[np.zeros((1, 3)), pushes * durations], axis=0)[self._instants]
        # The rate is centred: the noise of one side alone would correlate with the errors, and pull the delay.
        spins = spins[np.clip([self._instants - 1, self._instants], 0, len(spins) - 1)].mean(axis=0)
        moved[..., DELAY] = moved[..., ATTITUDE] @ spins[0] - speeds - np.cross(spins, levers)
        turned[..., DELAY] = spins[0] - spins
        parts = [(self._whiten, twice @ pushes + levers - wanted, moved)]
        if self.poses.attitudes is not None:
            turns = rotations.log(rotations.from_matrix(at_instants @ self.poses.attitudes.swapaxes(1, 2)))
            parts.append((self._whiten_turns, turns, turned))
        errors = np.concatenate([whiten @ own for whiten, own, _ in parts])
        jacobian = np.concatenate([whiten @ own.reshape(len(own), -1) for whiten, _, own in parts])
        return errors.ravel(), jacobian.reshape(-1, UNKNOWNS), start


def _whitener(covariance: Floats) -> Floats:
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)))


def sharpened(fit: ImuFit, poses: Poses, readings: Readings, target: Target) -> ImuFit:
    """The regressions use the cameras' attitude. The gyroscope's is smoother, and shows a delay or a lever better."""
    start = fit.delay[0] if fit.delay else 0.0
    poses = poses.take(readings.covers(poses.times, np.array([start])))
    (rates, forces), *others = fit.rivals
    if (
        len(poses.times) < LEAST_POSES
        or rates.loosened
        or forces.loosened not in ("", "lever")
        or rates.delay != forces.delay
    ):
        return fit
    model = Strapdown(poses, readings, target)
    sigmas = model.ordinary.copy()
    if forces.loosened:
        sigmas[LEVER] = FREE
    solution = model.solve(rates, forces, sigmas, start, np.inf)
    if solution.misfit > WORST_MISFIT:
        return fit
    fit = fit._replace(rivals=[(rates, replace(forces, amount=solution.values[LEVER])), *others])
    if fit.delay:  # the same noise has flattered the regressions
        delay = fit.delay[0], fit.delay[1] / solution.motion_share
        is_known = delay[1] < VAGUEST_DELAY_S
        fit = fit._replace(delay=delay if is_known else None, is_late=fit.is_late and is_known)
    if solution.delay[1] > (fit.delay[1] if fit.delay else VAGUEST_DELAY_S):
        return fit
    return fit._replace(delay=solution.delay, is_late=fit.is_late or _is_late(*solution.delay))


def _is_late(delay: float, sigma: float) -> bool:
    return delay**2 / (sigma**2 + ORDINARY_DELAY_S**2) > penalty(1)


def explain_imu_by_point(poses: Poses, readings: Readings, target: Target) -> ImuFit | None:
    """None if too little of the path has samples."""
    poses = poses.take(readings.covers(poses.times, np.zeros(1)))
    if len(poses.times) < LEAST_POSES:
        return None
    model, plain = Strapdown(poses, readings, target), Correction()
    first = model.solve(plain, plain, model.ordinary, 0.0, np.inf)
    tried = [Attempt(first.cost, first, (plain, plain))]
    if first.misfit > 1 or first.cost - first.misfit * model.freedom > penalty(0):
        for attempt in _attempts(model, target, tried):
            tried.append(attempt)  # noqa: PERF402 (each must beat those before it)
    best, *others = sorted(tried, key=lambda attempt: attempt.cost)
    rivals = [best, *(attempt for attempt in others if attempt.cost < best.cost + RIVAL_MARGIN)]
    delay, misfit = best.solution.delay, best.solution.misfit
    misfits = np.full(2, max(misfit, 1) * best.loudness**2 if best.loudness > LOUDNESS[1] else misfit)
    is_known = delay[1] < VAGUEST_DELAY_S
    is_tested = is_known and len(target.keypoints) == 1  # with more, a turn that one point cannot show would matter
    return ImuFit(
        [each.corrections for each in rivals], misfits, delay if is_known else None, _is_late(*delay), is_tested
    )


def _attempts(model: Strapdown, target: Target, tried: list[Attempt]) -> Iterator[Attempt]:
    poses, readings, plain = model.poses, model.readings, Correction()

    def to_beat(price: float) -> float:
        return min(attempt.cost for attempt in tried) + RIVAL_MARGIN - price

    for loudness, own_price in zip(LOUDNESS[1:].tolist(), LOUDNESS_PRICES[1:].tolist(), strict=True):
        loud = Strapdown(poses, readings, target, loudness)
        price = loud.log_determinant - model.log_determinant + own_price
        if to_beat(price) > 0:
            solution = loud.solve(plain, plain, model.ordinary, 0.0, to_beat(price))
            yield Attempt(solution.cost + price, solution, (plain, plain), loudness)
    for rates, forces, freed, price in _options(target):
        sigmas = model.ordinary.copy()
        sigmas[freed] = FREE
        solution = model.solve(rates, forces, sigmas, 0.0, to_beat(price))
        gains = np.exp(solution.values[GAINS]) ** np.isin(np.r_[GAINS], freed)
        fitted = replace(forces, gains=forces.gains * gains[1], amount=solution.values[LEVER])
        yield Attempt(solution.cost + price, solution, (replace(rates, gains=rates.gains * gains[0]), fitted))
    for delay in np.arange(0.25, longest_delay(poses) + 0.1, 0.25).tolist():
        for signed in (delay, -delay):
            part = poses.take(readings.covers(poses.times, np.array([signed])))
            if len(part.times) >= LEAST_POSES:  # the end that has no samples then is counted as usual
                price = penalty(1) + 3 * (len(poses.times) - len(part.times))
                solution = Strapdown(part, readings, target).solve(plain, plain, model.ordinary, signed, to_beat(price))
                yield Attempt(solution.cost + price, solution, (plain, plain))


def _options(target: Target) -> list[tuple[Correction, Correction, list[int], float]]:
    """Both corrections, the unknowns that are set free, and the price."""
    plain, degrees, in_g = Correction(), *(Correction(gains=np.full(3, unit)) for unit in UNITS)
    return [
        (degrees, plain, [], penalty(0)),
        (plain, in_g, [], penalty(0)),
        (degrees, in_g, [], 2 * penalty(0)),
        (plain, Correction(gravity=target.gravity - 2 * target.sensed_gravity), [], penalty(0)),
        (plain, Correction(loosened="lever"), list(range(LEVER.start, LEVER.stop)), penalty(3)),
        (plain, plain, [GAINS.start], penalty(1)),
        (plain, plain, [GAINS.start + 1], penalty(1)),
        *((Correction(gains=signs), plain, [], penalty(1)) for signs in SIGNS[1:]),
        *((plain, Correction(gains=signs), [], penalty(1)) for signs in SIGNS[1:]),
    ]
