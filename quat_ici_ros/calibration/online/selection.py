"""Which parts of the network file are off, and how far: the hypothesis with the greatest evidence.

The filter allows every part to be off, so for a sound file its corrections are noise, which would do harm. With the
unknowns in units of their prior sigmas, the data gave it the information `L = P⁻¹ − I` and `η = P⁻¹ θ`. A hypothesis
gives the unknowns another prior covariance `A`, and takes those with no variance as exact. Over the others,

    Λ = L + A⁻¹        θ = Λ⁻¹ η        log evidence = ½ ηᵀ Λ⁻¹ η − ½ log det (I + A L)
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats, Ints
from ...core.state import symmetric_inverse

Kind = Literal["pose", "robot", "clock", "drift", "imu_shift", "imu_turn", "imu_clock"]
Key = tuple[Kind, int]  # with the source

# Of supposing any part to be off. Errors that last for seconds count as if they were many, so chance alone sets no bar.
COST = 20.0
MARGIN = 1.0  # by which a rival must be likelier, so that a verdict does not flicker
FIRST_LEVELS, LEAST_LEVEL, MOST_LEVEL = (1.0, 2.0**-3, 2.0**-6), 2.0**-8, 2.0**4  # a level moves by factors of two
OUTLIER_LEVEL = 16.0  # one part that stands out is a slip, and slips are several times a measurement's error
ORBITS = (0.0, 4.0, 32.0, 256.0)
# Where the data cannot tell, the track is to stay where the file puts it, and clocks that are off are taken to drift.
LEANING = 3.0
SCALED: tuple[Kind, ...] = ("pose", "clock", "drift")  # cameras are many, so they show how far off they are
SINGLED: tuple[Kind, ...] = ("pose", "clock")  # which may be off in a few cameras alone
MOST_AT_ONCE = 3  # outliers that one step tries in place of a level


class Part(NamedTuple):
    kind: Kind
    source: int
    indices: range  # of its unknowns
    has_jumped: bool = False  # it was seen to change, so no majority need speak against it
    reach: Floats | None = None  # from the camera to the target's usual place, if its pose may have swung round that


class Hypothesis(NamedTuple):
    """All parts of a kind have its level as their variance, and a few outliers a large one.

    A pose that was measured errs about the camera. One that was solved from pictures errs about what they showed, and
    leaves that where it is. `orbit` is the variance of the second kind of error, over the first's.
    """

    levels: Mapping[Kind, float]
    outliers: frozenset[Key] = frozenset()
    orbit: float = ORBITS[-1]

    def variance_of(self, part: Part) -> float:
        level = self.levels.get(part.kind, 0.0)
        if not self.outliers or (part.kind, part.source) not in self.outliers:
            return level
        return max(level, 1.0 if part.has_jumped else OUTLIER_LEVEL)  # the filter has widened one that jumped

    @property
    def claims(self) -> frozenset[Kind | Key]:
        """What it takes to be off, however far."""
        return frozenset([*self.levels, *self.outliers])

    @property
    def is_wild(self) -> bool:
        """Such cameras would not have agreed on a track to learn from, so it is the filter that has gone astray."""
        return max(self.levels.values(), default=0.0) >= MOST_LEVEL

    @property
    def cost(self) -> float:
        runs_free = "clock" in self.levels and "drift" in self.levels
        steps = ORBITS[::-1].index(self.orbit) if "pose" in self.levels else 0
        return COST * (len(self.levels) + len(self.outliers) - runs_free) + LEANING * (steps - runs_free)


class Choice(NamedTuple):
    hypothesis: Hypothesis
    lead: float  # in log evidence, over the best rival that claims more


class Posterior(NamedTuple):
    """By the filter's own indices, and zero where a part is exact or was left out."""

    values: Floats
    variances: Floats
    information: Floats
    prior: Floats  # the hypothesis's covariance


class Evidence:
    def __init__(self, parts: Sequence[Part], values: Floats, covariance: Floats, prior: Floats) -> None:
        """Unknowns that are in no part are marginalised."""
        self._parts, self._count = parts, len(values)
        self._jumped = {part.source for part in parts if part.has_jumped}
        self._indices = indices = np.array([index for part in parts for index in part.indices])
        self._lengths, self._sigmas = [len(part.indices) for part in parts], np.sqrt(prior[indices])
        self._firsts = list(accumulate(self._lengths[:-1], initial=0))
        self._L = symmetric_inverse(_among(covariance, indices) / (self._sigmas[:, None] * self._sigmas))
        self._eta = self._L @ (values[indices] / self._sigmas)
        self._L.ravel()[:: len(indices) + 1] -= 1

    @cached_property
    def _orbits(self) -> Floats:
        orbits = np.zeros_like(self._L)
        for part, first in zip(self._parts, self._firsts, strict=True):
            if part.reach is not None:
                own = slice(first, first + len(part.indices))
                swing = np.concatenate([rotations.skew(part.reach), np.eye(3)])
                swing *= self._sigmas[own][-1] / self._sigmas[own, None]
                orbits[own, own] = swing @ swing.T
        return orbits

    def best_near(self, hypothesis: Hypothesis) -> Choice:
        score = self._score(hypothesis)
        while True:
            rivals = [(self._score(rival), rival) for rival in self._neighbours(hypothesis)]
            better, rival = max(rivals, key=lambda pair: pair[0], default=(-math.inf, hypothesis))
            if not better > score + MARGIN:
                bolder = [own for own, rival in rivals if rival.claims - hypothesis.claims]
                return Choice(hypothesis, score - max(bolder, default=-math.inf))
            score, hypothesis = better, rival

    def posterior(self, hypothesis: Hypothesis) -> Posterior:
        free, assumed, information = self._system(hypothesis)
        covariance, indices, sigmas = symmetric_inverse(information), self._indices[free], self._sigmas[free]
        values, variances = np.zeros(self._count), np.zeros(self._count)
        values[indices], variances[indices] = sigmas * (covariance @ self._eta[free]), sigmas**2 * covariance.diagonal()
        whole, prior = np.zeros((self._count, self._count)), np.zeros((self._count, self._count))
        entries, scales = self._count * indices[:, None] + indices, sigmas[:, None] * sigmas
        whole.ravel()[entries], prior.ravel()[entries] = information / scales, assumed * scales
        return Posterior(values, variances, whole, prior)

    def _system(self, hypothesis: Hypothesis) -> tuple[Ints, Floats, Floats]:
        """The unknowns that are not exact, and their `A` and `Λ`."""
        variances = np.array([hypothesis.variance_of(part) for part in self._parts]).repeat(self._lengths)
        free = variances.nonzero()[0]
        assumed, information = np.diag(variances[free]), np.diag(1 / variances[free])
        if orbit := hypothesis.orbit * hypothesis.levels.get("pose", 0.0):
            assumed += orbit * _among(self._orbits, free)
            information = symmetric_inverse(assumed)
        return free, assumed, _among(self._L, free) + information

    def _score(self, hypothesis: Hypothesis) -> float:
        if not (hypothesis.levels or hypothesis.outliers):
            return 0.0
        free, assumed, information = self._system(hypothesis)
        try:
            factors = np.linalg.cholesky(np.array([information, assumed]))
        except np.linalg.LinAlgError:
            return -math.inf
        fit = self._eta[free] @ np.linalg.solve(information, self._eta[free])
        expected = self._jumped & {source for _, source in hypothesis.outliers}  # something has changed in each
        return float(fit / 2 - np.log(factors.diagonal(0, 1, 2)).sum()) - hypothesis.cost + COST * len(expected)

    def _neighbours(self, hypothesis: Hypothesis) -> Iterator[Hypothesis]:
        levels, outliers, orbit = hypothesis
        pulls, sizes = (list(zip(each, self._parts, strict=True)) for each in self._pulls_and_sizes(hypothesis))
        for kind in dict.fromkeys(part.kind for part in self._parts):
            yield from _changes_of_kind(hypothesis, kind, [pair for pair in pulls if pair[1].kind == kind])
            if kind in levels and kind in SINGLED:
                yield from _few_for_all(hypothesis, kind, [pair for pair in sizes if pair[1].kind == kind])
        for key in sorted(outliers):
            yield Hypothesis(levels, outliers - {key}, orbit)
        if "pose" in levels:
            yield from (Hypothesis(levels, outliers, new) for new in ORBITS if new != orbit)

    def _pulls_and_sizes(self, hypothesis: Hypothesis) -> list[list[float]]:
        """Roughly what each part would gain in χ² if it alone were set free, and the square of how far it is off."""
        free, _, information = self._system(hypothesis)
        by_free = np.linalg.solve(information, self._L[free])
        gradient = self._eta - self._eta[free] @ by_free
        curvature = self._L.diagonal() - np.sum(self._L[free] * by_free, 0)
        values = np.zeros(len(gradient))
        values[free] = np.linalg.solve(information, self._eta[free])
        return list(np.add.reduceat([gradient**2 / (np.abs(curvature) + 1), values**2], self._firsts, 1).tolist())


def _among(matrix: Floats, indices: Ints) -> Floats:
    return matrix.take(indices, 0).take(indices, 1)


def _changes_of_kind(hypothesis: Hypothesis, kind: Kind, pulls: Sequence[tuple[float, Part]]) -> Iterator[Hypothesis]:
    """Another level, or one more outlier."""
    levels, outliers, orbit = hypothesis
    level, others = levels.get(kind, 0.0), {key: value for key, value in levels.items() if key != kind}
    jumped = {(kind, part.source) for _, part in pulls if part.has_jumped}
    singled = {key for key in outliers if key[0] == kind} - jumped
    if level:
        if kind == "robot":  # odometry that has drifted goes on drifting, even while it happens to be right
            return
        yield Hypothesis(others, outliers, orbit)
    elif sum(pull for pull, _ in pulls) < COST and not singled and not (kind == "drift" and "clock" in levels):
        return
    if kind not in SCALED:
        yield Hypothesis({**others, kind: 1.0}, outliers, orbit)
        return
    for new in (level / 2, level * 2) if level else FIRST_LEVELS:
        if LEAST_LEVEL <= new <= MOST_LEVEL:
            yield Hypothesis({**others, kind: new}, outliers if level else outliers - singled, orbit)
    # Whatever half of the cameras are off by, the other half may be off by the opposite.
    may_single = 2 * (len(singled) + 1) < len(pulls) - len(jumped)
    rest = [pair for pair in pulls if (kind, pair[1].source) not in outliers and (may_single or pair[1].has_jumped)]
    if rest and kind in SINGLED:
        yield Hypothesis(levels, outliers | {(kind, max(rest, key=lambda pair: pair[0])[1].source)}, orbit)


def _few_for_all(hypothesis: Hypothesis, kind: Kind, sizes: Sequence[tuple[float, Part]]) -> Iterator[Hypothesis]:
    """The parts that are furthest off, in place of their kind's level. One at a time, none of them would pay."""
    others = {key: value for key, value in hypothesis.levels.items() if key != kind}
    jumped = {(kind, part.source) for _, part in sizes if part.has_jumped}
    kept = frozenset(key for key in hypothesis.outliers if key[0] != kind) | jumped
    ranked = [(kind, part.source) for _, part in sorted(sizes, key=lambda pair: -pair[0]) if not part.has_jumped]
    for count in range(not jumped, min((len(ranked) + 1) // 2, MOST_AT_ONCE + 1)):
        yield Hypothesis(others, kept | set(ranked[:count]), hypothesis.orbit)
