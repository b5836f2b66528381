"""Searches for the fewest mistakes that make the cameras agree, one after another."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from .agreement import (
    CLOCK,
    FOCAL,
    IMAGE_SCALE,
    ORDINARY,
    PER_CAMERA,
    RADIAL,
    ROUGH,
    SLIGHT,
    TURN,
    UNEXPLAINED_COST,
    Agreement,
    Fit,
    Hypothesis,
    cross,
    is_curved,
)
from .evidence import MISTAKE_COST, RIGHT_ANGLES, RIVAL_MARGIN, WORST_MISFIT, penalty
from .tracks import unit

MOST_MISTAKES = 5  # in one window, which bounds the cost
MOST_TRIED = 5  # of the causes that a linear step ranks
MOST_FALSE = 0.15  # share of a sound camera's rays
ROUGHLY_SOUND = 1.0  # rough cost per degree of freedom
MOMENT_S = 1.5  # a shorter miss is no mistake
# Where a fit starts if nothing near the file's value will do.
ZOOMS = np.log([0.3, 1 / 2, 2 / 3, 3 / 2, 2])
CLOCK_OFFSETS_S = np.outer([-1, 1], [0.15, 0.4, 0.65, 0.9]).ravel()
# What each cause frees, and the sigma of each: wide, yet enough to hold what a window leaves open.
FREED = {
    "turned": dict.fromkeys(range(3), 0.5),
    "moved": dict.fromkeys(range(6), 0.5),
    "clock": {CLOCK: 0.2},
    "image_scale": {IMAGE_SCALE: 0.5},
    "focal": {FOCAL: 0.5},
    "distortion": {RADIAL: 0.3},
}
VAGUER = {"rectified": ("distortion", "focal"), "turned": ("moved",), "size": ("shape",)}
# As so many parameters, for one camera: rarer causes cost more.
PRICED_AS = {"clock": 1, "turned": 2, "image_scale": 2, "moved": 5}


class Cause(NamedTuple):
    kind: str  # a key of FREED, or "rectified", "swapped", "axes", "clocks", "unexplained", "size" or "shape"
    cameras: tuple[int, ...] = ()


class Explanation(NamedTuple):
    """One mistake: its likeliest cause first, then those that the window cannot tell from it."""

    causes: tuple[Cause, ...]
    fits: tuple[Fit, ...]


class Proposal(NamedTuple):
    cause: Cause
    hypothesis: Hypothesis
    price: float


def explain_cameras(agreement: Agreement) -> tuple[Fit, list[Explanation], bool]:
    """The last fit, the mistakes in it, and whether a camera erred too briefly to be called a mistake."""
    last, found = _search(agreement)
    needed, is_doubtful = [], False
    for explanation in found:
        cause = explanation.causes[0]
        if not _is_needed(cause, last):
            continue
        is_own = len(cause.cameras) == 1 or cause.kind == "clocks"
        blamed = off_clocks(last, cause.cameras) if cause.kind == "clocks" else cause.cameras
        misses = [agreement.miss(last.hypothesis, [index]) for index in blamed if is_own]
        if not is_own or any(is_lasting(*miss) for miss in misses):
            needed.append(explanation)
        else:
            is_doubtful |= max(misses)[0] > SLIGHT
    return last, [_settled(explanation, needed, last) for explanation in needed], is_doubtful


def _search(agreement: Agreement) -> tuple[Fit, list[Explanation]]:
    """Adds the mistake that pays best, until none pays."""
    outcasts = _outcasts(agreement)
    current = agreement.fit(_using(agreement.as_filed, outcasts, False))
    found: list[Explanation] = []
    for _ in range(MOST_MISTAKES + len(outcasts)):
        to_beat, tried = current.cost, []
        for cause, hypothesis, full_price in Proposer(agreement, current, outcasts, found).proposals():
            price = full_price - penalty(1) * len(set(cause.cameras) & set(outcasts))  # those were a mistake already
            fit = agreement.fit(hypothesis, to_beat + RIVAL_MARGIN - price)
            if cause.kind in ("clock", "clocks") and fit.cost + price < to_beat + RIVAL_MARGIN:
                fit = agreement.fit(_resampled(fit.hypothesis, cause.cameras))
            tried.append((fit.cost + price, cause, fit))
            to_beat = min(to_beat, fit.cost + price)
        if to_beat < current.cost:
            (_, best, current), *others = sorted(tried, key=lambda entry: entry[0])
            rivals = [(cause, fit) for cost, cause, fit in others if cost < to_beat + RIVAL_MARGIN]
            if best.kind != "sound":
                found.append(Explanation(*zip((best, current), *rivals, strict=True)))
            outcasts = [index for index in outcasts if index not in best.cameras]
        elif outcasts:
            found.append(Explanation((Cause("unexplained", (outcasts.pop(0),)),), (current,)))
        else:
            break
    return current, found


def is_lasting(angle: float, seconds: float) -> bool:
    """Real detectors follow the wrong thing for a moment, and real lenses are poor at their edges."""
    return bool(angle > SLIGHT) and seconds > MOMENT_S


def off_clocks(fit: Fit, indices: Sequence[int]) -> list[int]:
    """Pixels show only differences of clocks, so the middle one is taken as right."""
    offsets = fit.hypothesis.corrections[list(indices), CLOCK]
    errors = np.abs(offsets - np.median(offsets))
    return [indices[rank] for rank in np.argsort(-errors) if errors[rank] >= min(2 * ORDINARY[CLOCK], errors.max())]


def _is_needed(cause: Cause, last: Fit) -> bool:
    """A cause that was the best for several mistakes at once may have shrunk to nothing, now that each is mended."""
    rows = [PER_CAMERA * cause.cameras[0] + row for row in FREED.get(cause.kind, ())] if cause.cameras else []
    rows = [-1] if cause.kind == "size" else rows
    return not rows or bool(np.sum((last.hypothesis.values[rows] / last.sigmas()[rows]) ** 2) > MISTAKE_COST)


def _settled(explanation: Explanation, found: Sequence[Explanation], last: Fit) -> Explanation:
    """Without false rivals: a second mistake that was found later, or a vaguer form of the best cause."""
    (best, *causes), (_, *fits) = explanation
    blamed = {other.causes[0].cameras for other in found} - {best.cameras}
    vaguer = [Cause(kind, best.cameras) for kind in ("sound", "unexplained", *VAGUER.get(best.kind, ()))]
    rivals = [
        pair for pair in zip(causes, fits, strict=True) if pair[0] not in vaguer and pair[0].cameras not in blamed
    ]
    return Explanation(*zip((best, last), *rivals, strict=True))


def _using(hypothesis: Hypothesis, cameras: Sequence[int], used: bool) -> Hypothesis:
    if all(hypothesis.used[index] == used for index in cameras):
        return hypothesis
    flags = hypothesis.used.copy()
    flags[list(cameras)] = used
    return replace(hypothesis, used=flags)


def _resampled(hypothesis: Hypothesis, cameras: Sequence[int]) -> Hypothesis:
    """A clock's correction is linear about its centre, so the centre moves to what was fitted."""
    rows = PER_CAMERA * np.array(cameras) + CLOCK
    centre = hypothesis.centre.copy()
    centre[rows] = hypothesis.values[rows] - (np.median(hypothesis.values[rows]) if len(rows) > 1 else 0)
    return replace(hypothesis, centre=centre, z=hypothesis.z * ~hypothesis.basis[rows].any(axis=0))


def _misfits_without(agreement: Agreement, hypothesis: Hypothesis) -> dict[int, float]:
    """For each camera that can be judged, the rough misfit of the others: the least first."""
    rays, misfits = agreement.rays(hypothesis), {}
    for index in np.flatnonzero(hypothesis.used & agreement.is_judged).tolist():
        variances = np.where(np.arange(len(hypothesis.used)) == index, np.inf, rays.variances)
        cost, freedom = agreement.rough_cost(rays._replace(variances=variances))
        misfits[index] = cost / max(freedom, 1)
    return dict(sorted(misfits.items(), key=lambda item: item[1]))


def _is_gross(agreement: Agreement, hypothesis: Hypothesis) -> bool:
    cost, freedom = agreement.rough_cost(agreement.rays(hypothesis))
    return cost > ROUGHLY_SOUND * max(freedom, 1)


def _outcasts(agreement: Agreement) -> list[int]:
    """The few cameras that are far from a majority of three or more. They would spoil the fit of any other mistake."""
    outcasts: list[int] = []
    while _is_gross(agreement, hypothesis := _using(agreement.as_filed, outcasts, False)):
        if np.sum(hypothesis.used & agreement.is_judged) - 1 < max(3, len(outcasts) + 1):
            return []
        outcasts.append(next(iter(_misfits_without(agreement, hypothesis))))
    return outcasts


class Proposer:
    """The next mistakes that are worth a fit, each with a start from which that fit converges."""

    def __init__(self, agreement: Agreement, current: Fit, outcasts: Sequence[int], found: Sequence[Explanation]):
        self.agreement, self.current, self.outcasts = agreement, current, outcasts
        self.hypothesis = current.hypothesis
        self._done = {explanation.causes[0] for explanation in found}
        self._everyone = tuple(sorted([*np.flatnonzero(self.hypothesis.used).tolist(), *outcasts]))
        self._is_gross = bool(outcasts) or (current.misfit > 1 and _is_gross(agreement, self.hypothesis))
        if self._is_gross:  # the ordinary errors were bent to the mistake
            self.hypothesis = replace(self.hypothesis, z=self.hypothesis.z * bool(found))

    def proposals(self) -> Iterator[Proposal]:
        found = self._from_afar() if self._is_gross else self._from_near()
        return (proposal for proposal in found if proposal.cause not in self._done)

    def _from_near(self) -> Iterator[Proposal]:
        """One linear step tells which causes could pay their price. Under robust weights it promises too little."""
        current, blamed = self.current, {cause.cameras for cause in self._done}
        judged = [index for index in self._everyone if self.agreement.is_judged[index] and (index,) not in blamed]
        linear = [*self._size(), *self._clocks(), *self._lenses(self._everyone)]
        for index in judged:
            linear += [self._freeing(kind, (index,)) for kind in ("turned", "moved", "clock")]
            linear += self._lenses((index,))
        linear = [proposal for proposal in linear if proposal.cause not in self._done]
        causes = [proposal.cause for proposal in linear]
        gains = dict(zip(causes, current.gains(proposal.hypothesis for proposal in linear), strict=True))
        for cause in gains:
            if cause.kind == "rectified":
                gains[cause] = 2 * max(gains.get(Cause(kind, cause.cameras), 0) for kind in ("distortion", "focal"))
        hopes = [proposal for proposal in linear if 2 * gains[proposal.cause] > proposal.price - RIVAL_MARGIN]
        yield from sorted(hopes, key=lambda proposal: proposal.price - 1.5 * gains[proposal.cause])[:MOST_TRIED]
        if current.shape_misfit > WORST_MISFIT:
            yield from self._size(is_far=True)
        ranked = sorted(judged, key=lambda index: -current.outlier_shares[index])[: 2 + (len(judged) == 3)]
        for index in ranked:
            if current.outlier_shares[index] > MOST_FALSE:
                yield Proposal(Cause("unexplained", (index,)), _using(self.hypothesis, [index], False), penalty(1))

    def _from_afar(self) -> Iterator[Proposal]:
        suspects = list(self.outcasts[:1])
        if not suspects:
            misfits = _misfits_without(self.agreement, self.hypothesis)
            suspects = [index for index, misfit in misfits.items() if misfit < ROUGHLY_SOUND][:3] or list(misfits)[:1]
        if self.outcasts:
            yield Proposal(Cause("sound", tuple(suspects)), _using(self.hypothesis, suspects, True), 0.0)
        yield from self._swap(self.outcasts if len(self.outcasts) > 1 else self._everyone, suspects)
        yield from self._lenses(self._everyone, zooms=() if self.outcasts else ZOOMS)
        yield from self._axes()
        yield from self._clocks()
        for index in suspects:
            turns = _turns_to_target(self.agreement, self.hypothesis, index)
            yield self._freeing("turned", (index,), turns)
            yield from self._lenses((index,), ZOOMS)
            yield self._freeing("clock", (index,), CLOCK_OFFSETS_S)
            yield self._freeing("moved", (index,), [np.r_[turn, np.zeros(3)] for turn in turns])
            if not self.outcasts:
                yield Proposal(Cause("unexplained", (index,)), _using(self.hypothesis, [index], False), penalty(1))

    def _rough_cost(self, start: Hypothesis) -> float:
        cost, freedom = self.agreement.rough_cost(self.agreement.rays(start))
        return cost - UNEXPLAINED_COST * freedom

    def _likeliest(self, starts: Sequence[Hypothesis]) -> Hypothesis:
        return min(starts, key=self._rough_cost) if len(starts) > 1 else starts[0]

    def _freeing(self, kind: str, cameras: tuple[int, ...], starts: Iterable[Floats | float] = ()) -> Proposal:
        directions = np.zeros((len(self.hypothesis.centre), len(FREED[kind])))
        for index, (column, (row, sigma)) in product(cameras, enumerate(FREED[kind].items())):
            directions[PER_CAMERA * index + row, column] = sigma
        base = _using(self.hypothesis, cameras, True)
        offsets = [0.0, *(np.sign(directions) @ np.atleast_1d(start) for start in starts)]
        best = self._likeliest([base.freed(directions, offset) for offset in offsets])
        return Proposal(Cause(kind, cameras), best, penalty(1 if len(cameras) > 1 else PRICED_AS.get(kind, 3)))

    def _lenses(self, cameras: tuple[int, ...], zooms: Iterable[float] = ()) -> Iterator[Proposal]:
        if cameras := tuple(filter(self.agreement.has_pixels, cameras)):
            base = _using(self.hypothesis, cameras, True)
            if curved := [index for index in cameras if is_curved(self.agreement.cameras[index])]:
                toggled = base.toggled.copy()
                toggled[curved] ^= True
                yield Proposal(Cause("rectified", cameras), replace(base, toggled=toggled), penalty(len(cameras) == 1))
            yield self._freeing("image_scale", cameras, zooms)
            yield self._freeing("focal", cameras)
            yield self._freeing("distortion", cameras)

    def _axes(self) -> Iterator[Proposal]:
        """Every pose is of a frame with other axes than the optical one."""
        orientations = self.agreement.orientations
        if not self.outcasts and not self._done and not any(camera.robot for camera in self.agreement.cameras):
            turns = orientations @ RIGHT_ANGLES[1:, None] @ orientations.swapaxes(1, 2)
            centres = np.zeros((len(turns), len(orientations), PER_CAMERA))
            centres[..., TURN] = rotations.log(rotations.from_matrix(turns))
            best = self._likeliest([replace(self.hypothesis, centre=np.append(centre, 0)) for centre in centres])
            yield Proposal(Cause("axes", self._everyone), best, penalty(1))

    def _clocks(self) -> Iterator[Proposal]:
        if len(everyone := self._everyone) > 2:
            rows = PER_CAMERA * np.array(everyone) + CLOCK
            directions = FREED["clock"][CLOCK] * np.eye(len(self.hypothesis.centre))[:, rows]
            freed = _using(self.hypothesis, everyone, True).freed(directions)
            yield Proposal(Cause("clocks", everyone), freed, penalty(len(everyone)))

    def _size(self, is_far: bool = False) -> Iterator[Proposal]:
        """A size that is far off is started from the median of the distances, and has another shape for a rival."""
        hypothesis, distances = self.hypothesis, self.current.distances
        if hypothesis.shaped and np.isfinite(distances).any() and is_far == (self.current.shape_misfit > WORST_MISFIT):
            ratio = np.nanmedian(distances / np.maximum(self.agreement.lengths, 1e-6)) if is_far else 1.0
            scale = np.eye(len(hypothesis.centre))[:, -1:]
            start = replace(hypothesis, z=0 * hypothesis.z) if is_far and not self._done else hypothesis
            yield Proposal(Cause("size"), start.freed(scale, scale[:, 0] * np.log(max(ratio, 1e-6))), penalty(1))
            if is_far:
                yield Proposal(Cause("shape"), replace(hypothesis, shaped=False), penalty(1))

    def _swap(self, among: Sequence[int], suspects: Sequence[int]) -> Iterator[Proposal]:
        """In a regular ring of three, every exchange fits as well as the true one."""
        starts = {}
        for pair in combinations(filter(self.agreement.has_pixels, among), 2):
            if set(pair) & set(suspects) or len(among) == 3:
                sources = self.hypothesis.sources.copy()
                sources[list(pair)] = sources[list(pair[::-1])]
                starts[pair] = replace(_using(self.hypothesis, pair, True), sources=sources)
        costs = {pair: self._rough_cost(start) for pair, start in starts.items()}
        for pair in sorted(costs, key=costs.__getitem__)[:3]:
            if costs[pair] < min(costs.values()) + self.agreement.freedom:
                yield Proposal(Cause("swapped", pair), starts[pair], penalty(0))


def _turns_to_target(agreement: Agreement, hypothesis: Hypothesis, index: int) -> list[Floats]:
    """The turn that points a camera's rays at what the others see, if they fix any point: Wahba's problem."""
    crossing = cross(agreement.rays(_using(hypothesis, [index], False)), ROUGH)
    rays = agreement.rays(_using(hypothesis, [index], True))
    found = (crossing.counts > 0) & np.isfinite(rays.variances[:, :, index])
    if not found.any():
        return []
    sights = unit(crossing.points - rays.origins[:, :, index])[found]
    return [rotations.log(rotations.from_matrix(sights.T @ rays.directions[:, :, index][found] + 1e-6 * np.eye(3)))]
