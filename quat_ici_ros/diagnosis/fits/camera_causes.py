"""Searches for the fewest mistakes that make the cameras agree, one after another."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from .agreement import (
    CLOCK,
    FOCAL,
    IMAGE_SCALE,
    PER_CAMERA,
    RADIAL,
    ROUGH,
    UNEXPLAINED_COST,
    Agreement,
    Fit,
    Hypothesis,
    cross,
)
from .evidence import RIVAL_MARGIN, penalty
from .tracks import unit

MOST_MISTAKES = 4
LEAST_INSTANTS = 4  # that a camera must share with others, to be judged
ROUGHLY_SOUND = 1.5  # rough cost per degree of freedom
# Where a fit starts if nothing near the file's value will do.
ZOOMS = np.log([1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 2, 2, 3])
CLOCK_OFFSETS_S = np.outer([-1, 1], [0.06, 0.12, 0.2, 0.3, 0.4, 0.55, 0.7, 0.85, 1.0]).ravel()
# What each cause frees, and the sigma of each: wide, yet enough to hold what a window leaves open.
FREED = {
    "turned": dict.fromkeys(range(3), 0.5),
    "moved": dict.fromkeys(range(6), 0.5),
    "clock": {CLOCK: 0.2},
    "image_scale": {IMAGE_SCALE: 0.5},
    "focal": {FOCAL: 0.5},
    "distortion": {RADIAL: 0.3},
}


class Cause(NamedTuple):
    kind: str  # a key of FREED, or "rectified", "swapped", "clocks", "unexplained", "size" or "shape"
    cameras: tuple[int, ...] = ()


class Explanation(NamedTuple):
    """One mistake: its likeliest cause first, then those that the window cannot tell from it."""

    causes: tuple[Cause, ...]
    fits: tuple[Fit, ...]


class Proposal(NamedTuple):
    cause: Cause
    hypothesis: Hypothesis
    parameters: float


def explain_cameras(agreement: Agreement) -> tuple[Fit, list[Explanation]]:
    """The last fit, and the mistakes in it."""
    outcasts = _outcasts(agreement)
    current = agreement.fit(_using(agreement.as_filed, outcasts, False))
    found: list[Explanation] = []
    for _ in range(MOST_MISTAKES):
        # Taking an outcast back is no new mistake: it was one already.
        to_beat, tried = current.cost, []
        for cause, hypothesis, parameters in _proposals(agreement, current, outcasts, found):
            price = penalty(parameters) - penalty(1) * len(set(cause.cameras) & set(outcasts))
            fit = agreement.fit(hypothesis, to_beat + RIVAL_MARGIN - price)
            if cause.kind in ("clock", "clocks") and fit.cost + price < to_beat + RIVAL_MARGIN:
                fit = agreement.fit(_resampled(fit.hypothesis, cause.cameras))
            tried.append((fit.cost + price, cause, fit))
            to_beat = min(to_beat, fit.cost + price)
        if to_beat >= current.cost:
            break
        tried.sort(key=lambda entry: entry[0])
        _, best, current = tried[0]
        back = set(best.cameras) & set(outcasts)
        # Another outcast's cause is a second mistake, and no rival.
        rivals = [
            entry
            for entry in tried
            if entry[0] < to_beat + RIVAL_MARGIN and (not back or back & set(entry[1].cameras))
        ]
        outcasts = [index for index in outcasts if index not in back]
        if best.kind != "sound":
            _, causes, fits = zip(*(entry for entry in rivals if entry[1].kind != "sound"), strict=True)
            found.append(Explanation(causes, fits))
    return current, found + [Explanation((Cause("unexplained", (index,)),), (current,)) for index in outcasts]


def _using(hypothesis: Hypothesis, cameras: Iterable[int], used: bool) -> Hypothesis:
    flags = hypothesis.used.copy()
    flags[list(cameras)] = used
    return replace(hypothesis, used=flags)


def _resampled(hypothesis: Hypothesis, cameras: Sequence[int]) -> Hypothesis:
    """A clock's correction is linear about its centre, so the centre moves to what was fitted."""
    rows = PER_CAMERA * np.array(cameras) + CLOCK
    centre = hypothesis.centre.copy()
    centre[rows] = hypothesis.values[rows]
    return replace(hypothesis, centre=centre, z=hypothesis.z * ~hypothesis.basis[rows].any(axis=0))


def _by_suspicion(agreement: Agreement, hypothesis: Hypothesis, floor: float) -> list[int]:
    """The cameras that can be judged: first the one without which the others agree best."""
    rays = agreement.rays(hypothesis)
    seen = np.isfinite(rays.variances)
    shared = (seen & (seen.sum(axis=2, keepdims=True) > 1)).any(axis=1).sum(axis=0)

    def misfit_without(index: int) -> float:
        variances = np.where(np.arange(len(shared)) == index, np.inf, rays.variances)
        cost, freedom = agreement.rough_cost(rays._replace(variances=variances), floor)
        return cost / max(freedom, 1)

    return sorted(np.flatnonzero(shared >= LEAST_INSTANTS).tolist(), key=misfit_without)


def _outcasts(agreement: Agreement) -> list[int]:
    """The few cameras that are far from a majority of three or more. They would spoil the fit of any other mistake."""
    outcasts: list[int] = []
    while True:
        hypothesis = _using(agreement.as_filed, outcasts, False)
        cost, freedom = agreement.rough_cost(agreement.rays(hypothesis), ROUGH)
        if cost < ROUGHLY_SOUND * max(freedom, 1):
            return outcasts
        suspects = _by_suspicion(agreement, hypothesis, ROUGH)
        if len(suspects) - 1 < max(3, len(outcasts) + 1):
            return []
        outcasts.append(suspects[0])


def _proposals(
    agreement: Agreement, current: Fit, outcasts: Sequence[int], found: Sequence[Explanation]
) -> Iterator[Proposal]:
    if not outcasts and current.cost < penalty(0):
        return
    hypothesis = replace(current.hypothesis, z=0 * current.hypothesis.z)
    done = {cause for explanation in found for cause in explanation.causes[:1]}
    blamed = {index for cause in done for index in cause.cameras if len(cause.cameras) < 3}
    everyone = tuple(index for index in range(len(agreement.cameras)) if hypothesis.used[index] or index in outcasts)
    cost, freedom = agreement.rough_cost(agreement.rays(hypothesis), ROUGH)
    is_gross = bool(outcasts) or cost > 0.5 * ROUGHLY_SOUND * freedom
    suspects = list(outcasts)
    if not suspects:
        ranked = _by_suspicion(agreement, hypothesis, ROUGH if is_gross else ROUGH / 5)
        suspects = [index for index in ranked if index not in blamed][: 3 if len(ranked) <= 3 else 2]

    def likeliest(starts: Iterable[Hypothesis]) -> Hypothesis:
        def rough(start: Hypothesis) -> float:
            cost, freedom = agreement.rough_cost(agreement.rays(start), ROUGH)
            return cost - UNEXPLAINED_COST * freedom

        return min(starts, key=rough)

    def freeing(kind: str, cameras: tuple[int, ...], starts: Iterable[Floats | float] = ()) -> Proposal:
        directions = np.zeros((len(hypothesis.centre), len(FREED[kind])))
        for column, (row, sigma) in enumerate(FREED[kind].items()):
            directions[PER_CAMERA * np.array(cameras) + row, column] = sigma
        base = _using(hypothesis, cameras, True)
        offsets = [np.zeros(directions.shape[1]), *(starts if is_gross else ())]
        options = [base.freed(directions, np.sign(directions) @ np.atleast_1d(offset)) for offset in offsets]
        return Proposal(Cause(kind, cameras), likeliest(options) if is_gross else options[0], directions.shape[1])

    def lenses(cameras: tuple[int, ...]) -> Iterator[Proposal]:
        if cameras := tuple(filter(agreement.has_pixels, cameras)):
            toggled = hypothesis.toggled ^ np.isin(np.arange(len(hypothesis.used)), cameras)
            yield Proposal(Cause("rectified", cameras), replace(_using(hypothesis, cameras, True), toggled=toggled), 0)
            yield freeing("image_scale", cameras, ZOOMS)
            yield freeing("focal", cameras, ZOOMS[[2, 5]])
            yield freeing("distortion", cameras)

    def swapped(pair: tuple[int, ...]) -> Hypothesis:
        sources = hypothesis.sources.copy()
        sources[list(pair)] = sources[list(pair[::-1])]
        return replace(_using(hypothesis, pair, True), sources=sources)

    def proposals() -> Iterator[Proposal]:
        if np.isfinite(current.distances).any() and hypothesis.shaped:
            ratio = np.nanmedian(current.distances / np.maximum(agreement.lengths, 1e-6))
            scale = np.eye(len(hypothesis.centre))[:, -1:]
            yield Proposal(Cause("size"), hypothesis.freed(scale, scale[:, 0] * np.log(max(ratio, 1e-6))), 1)
            yield Proposal(Cause("shape"), replace(hypothesis, shaped=False), 1)
        pairs = [pair for pair in combinations(filter(agreement.has_pixels, everyone), 2) if set(pair) & set(suspects)]
        if pairs and is_gross:
            best = likeliest(map(swapped, pairs))
            yield Proposal(Cause("swapped", tuple(np.flatnonzero(best.sources != hypothesis.sources).tolist())), best, 0)
        yield from lenses(everyone)
        if len(everyone) > 2:
            clocks = FREED["clock"][CLOCK] * np.eye(len(hypothesis.centre))[:, PER_CAMERA * np.array(everyone) + CLOCK]
            yield Proposal(Cause("clocks", everyone), _using(hypothesis, everyone, True).freed(clocks), len(everyone))
        for index in suspects:
            if index in outcasts:
                yield Proposal(Cause("sound", (index,)), _using(hypothesis, [index], True), -4)
            turns = _turns_to_target(agreement, hypothesis, index) if is_gross else []
            yield freeing("turned", (index,), turns)
            yield from lenses((index,))
            yield freeing("clock", (index,), CLOCK_OFFSETS_S)
            yield freeing("moved", (index,), [np.r_[turn, np.zeros(3)] for turn in turns])
            if index not in outcasts:
                yield Proposal(Cause("unexplained", (index,)), _using(hypothesis, [index], False), 1)

    yield from (proposal for proposal in proposals() if proposal.cause not in done)


def _turns_to_target(agreement: Agreement, hypothesis: Hypothesis, index: int) -> list[Floats]:
    """The turn that points a camera's rays at what the others see, if they fix any point: Wahba's problem."""
    crossing = cross(agreement.rays(_using(hypothesis, [index], False)), ROUGH)
    rays = agreement.rays(_using(hypothesis, [index], True))
    found = (crossing.counts > 0) & np.isfinite(rays.variances[:, :, index])
    if not found.any():
        return []
    sights = unit(crossing.points - rays.origins[:, :, index])[found]
    return [rotations.log(rotations.from_matrix(sights.T @ rays.directions[:, :, index][found] + 1e-6 * np.eye(3)))]
