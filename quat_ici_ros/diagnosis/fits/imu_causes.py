"""Searches the IMU's turns, gains and delays for what best explains a path with attitudes."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.network import Target
from .evidence import MISTAKE_COST, RIGHT_ANGLES, RIVAL_MARGIN, SIGNS, penalty
from .inertial import (
    ACCELEROMETER,
    BIAS,
    COLUMNS,
    GRAVITY,
    GYROSCOPE,
    LEVER,
    MATRIX,
    ORDINARY_DELAY_S,
    Readings,
    Regressions,
    regress,
)
from .poses import LEAST_POSES, Poses

LONGEST_DELAY_S, COARSE_STEP_S = 1.0, 0.03  # beyond a second it is another clock; a step is about one image
FINE_DELAYS_S = np.linspace(-0.06, 0.06, 21)
VAGUEST_DELAY_S = 0.015  # sigma, beyond which a delay is not given
LOUDNESS = np.array([1, 3, 10, 30])  # factors on the IMU's noise: the second is still ordinary
LOUDNESS_PRICES = np.array([0, MISTAKE_COST / 2, penalty(1), penalty(1)])
STANDARD_GRAVITY = 9.81  # m/s²
UNITS = (np.pi / 180, STANDARD_GRAVITY)  # in which drivers report instead of SI
GENERATORS = rotations.skew(np.eye(3))
SMALLEST_PATH = 0.45  # of its true size: a tag's half edge taken for its size
GOOD_MISFIT = 1.2  # χ² per degree of freedom: about two sigmas above 1, for a window of poses
APART_COST = 8.0  # of supposing that the two sensors of one chip differ in their turn or their delay
# What an explanation may set free besides the gains: its columns, their sigma for each sensor, and its parameters.
LOOSENED = {
    "bias": (BIAS, (0.3, 1.0), 3),
    "lever": (LEVER, (0.0, 0.5), 3),
    "gravity": (slice(GRAVITY.stop - 1, GRAVITY.stop), (0.0, 10.0), 2),
    "up": (GRAVITY, (0.0, 10.0), 4),
}


@dataclass(frozen=True)
class Correction:
    """What makes one sensor right: `true = turn @ (gains * reading)`. The defaults change nothing."""

    turn: Floats = field(default_factory=lambda: np.eye(3))
    gains: Floats = field(default_factory=lambda: np.ones(3))
    gravity: float = 0.0  # m/s² that the accelerometer reads at rest, more than the file says
    loosened: str = ""  # a key of LOOSENED, or "size" for a path that is too large or small as a whole
    amount: Floats = field(default_factory=lambda: np.zeros(3))  # by which that differs from the file
    delay: float = 0.0  # of the cameras' stamps after this sensor's, if it is not the one that both sensors share


class ImuFit(NamedTuple):
    rivals: list[tuple[Correction, Correction]]  # of gyroscope and accelerometer: the likeliest first
    misfits: Floats  # χ² per degree of freedom of each sensor, under its best explanation and ordinary noise
    delay: tuple[float, float] | None
    is_late: bool  # whether that delay is more than ordinary
    is_tested: bool  # whether the motion would have shown a turned IMU


class Choice(NamedTuple):
    """Indices into a `Table`, for each sensor."""

    cost: float
    turns: tuple[int, int]
    delays: tuple[int, int]


def explain_imu(poses: Poses, readings: Readings, target: Target) -> ImuFit | None:
    """None if too little of the path has samples."""

    def search(delays: Floats, covered: Floats, loudness: Floats) -> Search | None:
        part = poses.take(readings.covers(poses.times, covered))
        if len(part.times) < LEAST_POSES:
            return None
        return Search(regress(part, readings, target, delays, loudness), target, loudness)

    centres: Floats = np.zeros(1)
    quiet = np.ones(2)
    best = search(FINE_DELAYS_S, centres, quiet)
    if best is None or best.is_plain:
        return best.fit() if best else None
    reach = int(longest_delay(poses) / COARSE_STEP_S + 0.7)
    delays = COARSE_STEP_S * np.arange(-reach, reach + 1)
    if (coarse := search(delays, delays, quiet)) and np.abs(coarse.best_delays).max() > COARSE_STEP_S:
        far = search(np.unique(np.add.outer(coarse.best_delays, FINE_DELAYS_S).round(3)), coarse.best_delays, quiet)
        if far and far.misfits.sum() < best.misfits.sum():  # the coarse search saw only the middle of the path
            best, centres = far, coarse.best_delays
    # Noise above the file's would be fitted by shrinking the gains, so it competes as an explanation of its own.
    if not best.is_simple:
        levels = [search(np.unique(best.best_delays), centres, level * quiet) for level in LOUDNESS[1:]]
        evidence = np.array([level.evidence() for level in (best, *levels) if level])
        evidence += LOUDNESS_PRICES[: len(evidence), None]
        loudness = LOUDNESS[np.argmin(evidence, axis=0)]
        best = (loudness.max() > 1 and search(best.delays, centres, loudness)) or best
    return best.fit()


def longest_delay(poses: Poses) -> float:
    """That a path can show: half of it must have samples at every delay."""
    return min(LONGEST_DELAY_S, float(np.ptp(poses.times)) / 4)


class Table:
    """One sensor's costs by turn, delay and option. An option is gains, gravity, and what else is set free."""

    def __init__(self, forms: Floats, sensor: int, target: Target, noise_share: float) -> None:
        self.forms, self.sensor, self.is_sized = forms, sensor, sensor == ACCELEROMETER
        self._gravity, self._noise_share = target.sensed_gravity, noise_share
        units = [(1.0, 0.0), (UNITS[sensor], penalty(0))]
        gravities = [(0.0, 0.0)]
        if sensor == ACCELEROMETER:
            gravities.append((target.gravity - 2 * target.sensed_gravity, penalty(0)))
        signs = [(SIGNS[0], 0.0), *((row, penalty(1)) for row in SIGNS[1:])]
        options = list(product(signs, units, gravities))
        self._fixed = np.array([[*(sign * unit), gravity, 1] for (sign, _), (unit, _), (gravity, _) in options])
        prices = [sum(price for _, price in option) for option in options] + [penalty(1), penalty(4)]
        self._plain = len(units) * len(gravities)
        self._kinds = ["", *(kind for kind, (_, sigmas, _) in LOOSENED.items() if sigmas[sensor])]
        self._loose_forms = np.stack([forms, *(forms - self._loosening(kind)[0] for kind in self._kinds[1:])])
        extras = [penalty(LOOSENED[kind][2]) if kind else 0.0 for kind in self._kinds]
        self.prices = np.add.outer(extras, prices + [penalty(1)] * self.is_sized)
        self.prices[1:, len(options) :] = np.inf  # free gains and more besides would explain anything

    def costs(self, turns: Floats, delays: slice = slice(None)) -> tuple[Floats, Floats]:
        """The costs (turn, delay, loosened, option), and the free options' `[gains, gravity, 1]`."""
        maps, loose = self._maps(turns), self._loose_forms[:, delays].swapaxes(0, 1)
        shape = len(turns), *loose.shape[:2]
        # Each product is one long one a turn, since numpy takes far longer over many small ones.
        halves = (loose.reshape(-1, COLUMNS) @ maps).reshape(len(turns), -1, COLUMNS, 5).swapaxes(2, 3)
        forms = (halves.reshape(len(turns), -1, COLUMNS) @ maps).reshape(*shape, 5, 5)
        products = (self._fixed[:, None] * self._fixed[..., None]).reshape(-1, 25)
        fixed = (forms.reshape(-1, 25) @ products.T).reshape(*shape, -1)
        # One gain, three gains, and the gain that a path of the wrong size gives to readings and gravity alike.
        free = [np.c_[[1.0, 1, 1, 0, 0]], np.eye(5, 3), np.c_[[1, 1, 1, self._gravity, 0]]][: 2 + self.is_sized]
        values = np.stack([_best_along(forms, self._fixed[0], directions) for directions in free], axis=-2)
        if self.is_sized:  # near zero, that gain would just switch the IMU off
            values[..., 2, :] = np.where(values[..., 2, :1] > SMALLEST_PATH, values[..., 2, :], self._fixed[0])
        # A gain below 1 also shrinks the readings' noise, which is no evidence for it.
        hidden = self._noise_share * np.maximum(1 - values[..., :3] ** 2, 0).sum(axis=-1)
        return np.concatenate([fixed, np.sum(values @ forms * values, axis=-1) + hidden], axis=-1), values

    def correction(self, turn: Floats, delay: int, option: int) -> tuple[Correction, Floats]:
        """The option with this flat index, and its cost at each delay."""
        loosened, which = divmod(option, self.prices.shape[1])
        values = np.r_[self._fixed, self.costs(turn[None], slice(delay, delay + 1))[1][0, 0, loosened]][which]
        x, kind = self._maps(turn[None])[0] @ values, self._kinds[loosened]
        correction = Correction(turn, values[:3], float(values[3]))
        if which == len(self._fixed) + 2:
            correction = Correction(turn, loosened="size", amount=1 / np.maximum(values[:3], 1e-6))
        elif kind == "gravity":
            correction = replace(correction, gravity=float(values[3] + (self._loosening(kind)[1][delay] @ x)[0]))
        elif kind:
            correction = replace(correction, loosened=kind, amount=-self._loosening(kind)[1][delay] @ x)
        return correction, self._loose_forms[loosened] @ x @ x

    def fix_all(self) -> None:
        """Rules out the free options, which would fit the noise of a sensor that is louder than its file says."""
        self.prices[1:] = self.prices[:, len(self._fixed) :] = np.inf

    def is_fixed(self, option: int) -> bool:
        return option < len(self._fixed)

    def plain_costs(self, turns: Floats) -> Floats:
        """By turn and delay, of the options that change no sign and set nothing free."""
        x = (self._fixed[: self._plain] @ self._maps(turns).swapaxes(1, 2))[:, None]
        return np.asarray(np.sum(x @ self.forms * x, axis=-1))

    def turn_terms(self, turn: Floats, delay: int, option: int) -> tuple[Floats, Floats]:
        """The Hessian and gradient of a plain option's cost, by a further turn."""
        values, form = self._fixed[option], self.forms[delay]
        by_turn = (GENERATORS @ turn * values[:3]).reshape(3, 9)
        return by_turn @ form[MATRIX, MATRIX] @ by_turn.T, by_turn @ form[MATRIX] @ self._maps(turn[None])[0] @ values

    def slack(self) -> Floats:
        """By delay, the most that any explanation could gain over the file."""
        x = self._maps(np.eye(3)[None])[0] @ self._fixed[0]
        slopes = (self.forms @ x)[:, :-1, None]
        steps = np.linalg.solve(self.forms[:, :-1, :-1] + 1e-2 * np.eye(COLUMNS - 1), slopes)
        return np.asarray(np.sum(slopes * steps, axis=(1, 2)))

    def _maps(self, turns: Floats) -> Floats:
        """From `[gains, gravity, 1]` to the regression's `[x, −1]`."""
        maps = np.zeros((len(turns), COLUMNS, 5))
        maps[:, MATRIX, :3] = (turns[..., None] * np.eye(3)).reshape(-1, 9, 3)
        maps[:, GRAVITY.stop - 1, 3:], maps[:, -1, 4] = (-1, -self._gravity), -1
        return maps

    def _loosening(self, kind: str) -> tuple[Floats, Floats]:
        """What the forms lose when these columns are fitted, and the gain that gives their change."""
        columns, sigmas, _ = LOOSENED[kind]
        prior = np.eye(columns.stop - columns.start) / sigmas[self.sensor] ** 2
        gain = np.linalg.solve(self.forms[:, columns, columns] + prior, self.forms[:, columns])
        return self.forms[:, :, columns] @ gain, gain


def _best_along(forms: Floats, start: Floats, directions: Floats) -> Floats:
    """The least of quadratic forms along some directions. What they leave open stays at `start`."""
    slopes = directions.T @ forms
    hessians = slopes @ directions + 1e-3 * np.eye(directions.shape[1])
    gradients = (slopes @ start)[..., None]
    steps = gradients / hessians if directions.shape[1] == 1 else np.linalg.solve(hessians, gradients)
    return np.asarray(start - steps[..., 0] @ directions.T)


class Search:
    """Every explanation at some delays, ranked."""

    def __init__(self, regressions: Regressions, target: Target, loudness: Floats) -> None:
        self.delays, forms, self._log_determinants, noise_shares, freedom = regressions
        self._delay_prices = np.minimum((self.delays / ORDINARY_DELAY_S) ** 2, penalty(1))
        self.tables = [Table(form, sensor, target, noise_shares[sensor]) for sensor, form in enumerate(forms)]
        self._loudness = loudness
        for table, level in zip(self.tables, loudness, strict=True):
            if level > 1:
                table.fix_all()
        self._plain = [table.plain_costs(RIGHT_ANGLES) for table in self.tables]
        likeliest = np.argmin(sum(costs[0, :, 0] for costs in self._plain) + self._delay_prices)
        self.turns, self._turn_prices = RIGHT_ANGLES[:1], np.zeros(1)
        if sum(table.slack()[likeliest] for table in self.tables) > penalty(0.5):
            fitted = [self._fitted_turn(sensors) for sensors in ((0, 1), (0,), (1,))]
            self.turns = np.concatenate([RIGHT_ANGLES, fitted])
            self._turn_prices = np.repeat([0, penalty(0.5), penalty(3)], [1, len(RIGHT_ANGLES) - 1, len(fitted)])
        self._rank([table.costs(self.turns)[0] for table in self.tables], freedom)
        best = self.choices[0]
        self._options, self.best_delays = self._best_options(best), self.delays[list(best.delays)]
        # Simple: it fits well with nothing set free. Plain: with no mistake at all, at a delay that is not an edge.
        is_fixed = all(table.is_fixed(option) for table, option in zip(self.tables, self._options, strict=True))
        self.is_simple = is_fixed and max(best.turns) < len(RIGHT_ANGLES) and self.misfits.max() < GOOD_MISFIT
        is_inside = all(0 < index < len(self.delays) - 1 for index in best.delays)
        self.is_plain = self.is_simple and is_inside and not any([*best.turns, *self._options])

    def evidence(self) -> Floats:
        """Each sensor's least cost, in a form that compares between levels of noise."""
        return np.asarray(self._least_priced + self._log_determinants)

    def fit(self) -> ImuFit:
        best, options = self.choices[0], self._options
        first, curve = self._corrections(best, options)
        close = [choice for choice in self.choices[1:] if choice.cost < best.cost + RIVAL_MARGIN]
        rivals = [(best.cost, first), *((c.cost, self._corrections(c, self._best_options(c))[0]) for c in close)]
        for sensor in (0, 1):
            costs = self._priced[sensor][best.turns[sensor], best.delays[sensor]]
            for option in np.argsort(costs)[1 : np.sum(costs < costs.min() + RIVAL_MARGIN)].tolist():
                picked = [option if s == sensor else options[s] for s in (0, 1)]
                rivals.append((best.cost + costs[option] - costs.min(), self._corrections(best, picked)[0]))
        rivals.sort(key=lambda rival: rival[0])
        delay = _least(self.delays, curve) if best.delays[0] == best.delays[1] else None
        is_late = np.min(curve + (self.delays / ORDINARY_DELAY_S) ** 2) - curve.min() > penalty(1)
        turned = (self._weights[0] * self._plain[0][..., 0] + self._weights[1] * self._plain[1][..., 0]).min(axis=1)
        is_tested = bool(np.min(turned[1:]) > turned[0] + MISTAKE_COST)
        misfits = np.where(self._loudness > LOUDNESS[1], np.maximum(self.misfits, 1) * self._loudness**2, self.misfits)
        return ImuFit([rival for _, rival in rivals], misfits, delay, bool(is_late), is_tested)

    def _best_options(self, choice: Choice) -> list[int]:
        return [int(np.argmin(self._priced[sensor][choice.turns[sensor], choice.delays[sensor]])) for sensor in (0, 1)]

    def _rank(self, raws: list[Floats], freedom: int) -> None:
        """A misfit that no explanation removes is noise of its own, and of few degrees of freedom."""
        least = np.array([raw[..., np.isfinite(t.prices)].min() for raw, t in zip(raws, self.tables, strict=True)])
        # A free option that leaves a misfit has only shrunk the readings, to hide what it cannot explain.
        for table, misfit in zip(self.tables, least / freedom, strict=True):
            if misfit > GOOD_MISFIT:
                table.fix_all()
        self._least_priced = np.array([np.min(raw + t.prices) for raw, t in zip(raws, self.tables, strict=True)])
        self.misfits = least / freedom
        excess = np.maximum(least - freedom - 2 * np.sqrt(2 * freedom), 0)
        self._weights = 1 / (1 + excess / 20)
        self._priced = [
            (weight * raw + table.prices).reshape(*raw.shape[:2], -1)
            for weight, raw, table in zip(self._weights, raws, self.tables, strict=True)
        ]
        gyroscope, accelerometer = (costs.min(axis=2) for costs in self._priced)
        prices, each = self._turn_prices, np.arange(len(self.turns))
        # Both sensors turned alike, or one alone.
        turns = np.r_[np.c_[each, each], np.c_[each, 0 * each][1:], np.c_[0 * each, each][1:]]
        prices = np.r_[prices, np.tile(prices[1:] + APART_COST, 2)]
        costs = gyroscope[turns[:, 0]], accelerometer[turns[:, 1]]
        together = costs[0] + costs[1] + self._delay_prices
        apart = [own + self._delay_prices for own in costs]
        apart_costs = apart[0].min(axis=1) + apart[1].min(axis=1) + APART_COST
        totals = prices + np.minimum(together.min(axis=1), apart_costs)
        delays = np.where(
            apart_costs < together.min(axis=1), [own.argmin(axis=1) for own in apart], together.argmin(axis=1)
        )
        self.choices = [Choice(totals[i], tuple(turns[i]), tuple(delays[:, i])) for i in np.argsort(totals)[:8]]

    def _fitted_turn(self, sensors: tuple[int, ...]) -> Floats:
        """Gauss-Newton from the best right angle."""
        plain = {sensor: self._plain[sensor] for sensor in sensors}
        total = sum(costs.min(axis=2) for costs in plain.values()) + self._delay_prices
        index, delay = np.unravel_index(np.argmin(total), total.shape)
        options = {sensor: int(np.argmin(costs[index, delay])) for sensor, costs in plain.items()}
        turn = RIGHT_ANGLES[index]
        for _ in range(6):
            terms = [self.tables[sensor].turn_terms(turn, int(delay), option) for sensor, option in options.items()]
            step = np.linalg.solve(sum(term[0] for term in terms) + np.eye(3), -sum(term[1] for term in terms))
            turn = rotations.to_matrix(rotations.exp(step)) @ turn
            costs = [self.tables[sensor].plain_costs(turn[None])[0, :, option] for sensor, option in options.items()]
            delay = np.argmin(sum(costs) + self._delay_prices)
            if step @ step < 1e-6:
                break
        return np.asarray(turn)

    def _corrections(self, choice: Choice, options: list[int]) -> tuple[tuple[Correction, Correction], Floats]:
        """And their joint cost at each delay."""
        found, curve = [], np.zeros(len(self.delays))
        for sensor in (GYROSCOPE, ACCELEROMETER):
            index = choice.delays[sensor]
            correction, costs = self.tables[sensor].correction(self.turns[choice.turns[sensor]], index, options[sensor])
            is_apart = choice.delays[0] != choice.delays[1]
            found.append(replace(correction, delay=float(self.delays[index])) if is_apart else correction)
            curve += self._weights[sensor] * costs
        return (found[0], found[1]), curve


def _least(delays: Floats, costs: Floats) -> tuple[float, float] | None:
    """The delay and its sigma. The spread of the likelihood judges it, since noise alone gives a curve small dips."""
    weights = np.exp((costs.min() - costs) / 2)
    mean = float(np.average(delays, weights=weights))
    spread, best = float(np.sqrt(np.average((delays - mean) ** 2, weights=weights))), int(np.argmin(costs))
    if spread > VAGUEST_DELAY_S or min(costs[0], costs[-1]) < costs.min() + RIVAL_MARGIN:
        return None
    near = slice(max(best - 2, 0), best + 3)
    curvature, slope, _ = np.polyfit(delays[near] - delays[best], costs[near], 2)
    if curvature <= 0 or spread > delays[1] - delays[0]:
        return mean, max(spread, float(delays[1] - delays[0]))
    return float(delays[best] - slope / (2 * curvature)), max(float(curvature**-0.5), spread)
