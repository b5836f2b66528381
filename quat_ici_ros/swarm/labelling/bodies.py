"""Knows a rigid body among lights: by their distances first, and then by the pattern that they make in each image."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ...core import rotations
from ...core.arrays import Floats, Ints
from ...core.values import RAY_DIRECTION
from ...diagnosis.fits.poses import USUAL_RATE, rigid_fit
from ..motions import PLACE, SPEED
from .lights import Light, Sighting
from .matching import noises_of

ENOUGH_KEYPOINTS = 4  # three also fit the body's mirror image
MOST_BASES, MOST_TRIPLES, MOST_PLACEMENTS = 12, 1000, 8  # bound the search, however many lights there are
PATTERN_NS = 300_000_000  # over which a body turns at about one rate
SHAPE_ERROR = 0.015  # of a keypoint's distance from the centre: a ruler's error, and a rough camera's
LEAST_FREEDOM = 12  # what three images of four keypoints leave, after a turn and its rate
WORST_MISFIT = 3.0  # the mean squared residual in sigmas, of a body that fits
WORTH_REMATCHING = 2 * WORST_MISFIT  # beyond it most rays are outliers, and the placement is simply wrong
OUTLIER_COST = 16.0  # four sigmas
STEPS = 4  # of Gauss-Newton


class Placement(NamedTuple):
    points: Ints  # for each keypoint the point that lies on it, or −1
    R_world_body: Floats
    miss: float  # m RMS

    @property
    def placed(self) -> int:
        return int(np.count_nonzero(self.points >= 0))


class _Pattern(NamedTuple):
    """A row for each ray."""

    levers: Floats  # its keypoint, less the mean of its image's
    seen: Floats  # its point in the world, likewise
    axes: Floats  # its image's line of sight
    ages: Floats  # (n, 1) s
    sigmas: Floats  # (n, 1) m


def enough_of(body: Floats) -> int:
    return min(len(body), ENOUGH_KEYPOINTS)


def placements(body: Floats, points: Floats, tolerance: float, least: int, turn: int = 0) -> list[Placement]:
    """The best few ways to lay `least` or more of a body's keypoints on points. `turn` varies where it starts."""
    apart = np.linalg.norm(points - points[:, None], axis=2)
    found: dict[tuple[int, ...], Placement] = {}
    for base in _bases(len(body), least, turn):
        corners = body[base]
        fits = [np.abs(apart - math.dist(*corners[[a, b]])) < 2 * tolerance for a, b in ((0, 1), (0, 2), (1, 2))]
        first, second = np.nonzero(fits[0] & (apart > 0))
        pairs, third = (each[:MOST_TRIPLES] for each in np.nonzero(fits[1][first] & fits[2][second]))
        if not len(third):
            continue
        triples = points[np.stack([first[pairs], second[pairs], third], axis=1)]
        R, origins = rigid_fit(np.broadcast_to(corners, triples.shape), triples, np.ones(triples.shape[:2]))
        placed = body @ R.swapaxes(1, 2) + origins[:, None]
        squares = np.sum(placed**2, axis=2)[..., None] - 2 * placed @ points.T + np.sum(points**2, axis=1)
        nearest = np.where(squares.min(axis=2) < (3 * tolerance) ** 2, squares.argmin(axis=2), -1)
        for row in nearest[np.count_nonzero(nearest >= 0, axis=1) >= least].tolist():
            if tuple(row) not in found and len(taken := [each for each in row if each >= 0]) == len(set(taken)):
                found[tuple(row)] = _placed(body, points, np.array(row))
    fitting = [each for each in found.values() if each.miss < tolerance]
    return sorted(fitting, key=lambda each: (-each.placed, each.miss))[:MOST_PLACEMENTS]


def _bases(keypoints: int, least: int, turn: int) -> Iterator[list[int]]:
    """Three keypoints each, of which some must be among any `least` that are seen."""
    if keypoints == 2 or least == 2:
        return ([a, b, b] for a, b in islice(combinations(range(keypoints), 2), MOST_BASES))
    if math.comb(among := keypoints - least + 3, 3) <= MOST_BASES:
        return map(list, combinations(range(among), 3))
    random = np.random.default_rng(turn)
    return (random.choice(keypoints, 3, replace=False).tolist() for _ in range(MOST_BASES))


def _placed(body: Floats, points: Floats, chosen: Ints) -> Placement:
    own, theirs = body[chosen >= 0], points[chosen[chosen >= 0]]
    (R,), (origin,) = rigid_fit(own[None], theirs[None], np.ones((1, len(own))))
    return Placement(chosen, R, math.sqrt(np.sum((own @ R.T + origin - theirs) ** 2) / len(own)))


def pattern_odds(places: Mapping[Light, Floats], R_world_body: Floats, now_ns: int) -> float | None:
    """The log odds that the lights are the keypoints at these places, against chance. None if the rays refute that.

    Within an image, the rays less their mean must match the turned keypoints less theirs. That leaves out the body's
    position and the camera's error, so it tells apart shapes that differ by a pixel or two.
    """
    images: dict[tuple[str, int], dict[int, tuple[Light, Sighting]]] = {}
    for light in places:
        for sighting in light.recent:
            if now_ns - sighting.stamp_ns < PATTERN_NS:
                images.setdefault(sighting.image, {}).setdefault(sighting.row, (light, sighting))
    patterns = [_pattern(list(image.values()), places, now_ns) for image in images.values() if len(image) > 1]
    if (freedom := sum(2 * len(each.levers) - 2 for each in patterns) - 6) < LEAST_FREEDOM:
        return None
    R, rate, cost = _fitted(patterns, R_world_body, np.zeros(3))
    if freedom < cost < WORTH_REMATCHING * freedom:
        body = np.array(list(places.values()))
        patterns = [_rematched(each, body, R, rate) for each in patterns]
        cost = min(cost, _fitted(patterns, R, rate)[2])
    if cost > WORST_MISFIT * freedom:
        return None
    levers, *_, sigmas = map(np.concatenate, zip(*patterns, strict=True))
    return freedom * math.log(max(np.abs(levers).max() / np.median(sigmas), 1.0)) - cost / 2


def _fitted(patterns: Sequence[_Pattern], R: Floats, rate: Floats) -> tuple[Floats, Floats, float]:
    """The turn and its rate, by Gauss-Newton, and the cost that is left."""
    levers, seen, axes, ages, sigmas = map(np.concatenate, zip(*patterns, strict=True))
    across = (np.eye(3) - axes[:, :, None] * axes[:, None]) / sigmas[..., None]
    prior = np.diag([1.0] * 3 + [(3 * USUAL_RATE) ** -2] * 3)
    for _ in range(STEPS):
        turned = rotations.rotate(rotations.exp(rate * ages), levers @ R.T)
        errors, by_turn = (across @ (seen - turned)[..., None]).ravel(), -across @ rotations.skew(turned)
        J = np.concatenate([by_turn, by_turn * ages[..., None]], axis=2).reshape(-1, 6)
        step = np.linalg.solve(J.T @ J + prior, J.T @ errors - prior @ np.r_[0, 0, 0, rate])
        turn, faster = step.reshape(2, 3)
        R, rate = rotations.to_matrix(rotations.exp(turn)) @ R, rate + faster
    # A light takes a false ray now and then, so no ray counts for more than an outlier does.
    return R, rate, float(np.minimum(np.sum((errors - J @ step).reshape(-1, 3) ** 2, axis=1), OUTLIER_COST).sum())


def _rematched(image: _Pattern, body: Floats, R: Floats, rate: Floats) -> _Pattern:
    """With each ray given to the keypoint that suits it, if they fit badly as they are.

    In a camera that is further off than two lights are apart, one holds the other's ray, image after image. That
    refutes the right pose, and can leave the body turned over as the only fit.
    """
    axis = image.axes[0]
    across = (np.eye(3) - np.outer(axis, axis)) / np.median(image.sigmas)
    seen, project = image.seen @ across, (rotations.to_matrix(rotations.exp(rate * image.ages[0])) @ R).T @ across
    options, places = [image.levers], body @ project
    if np.sum((seen - image.levers @ project) ** 2) > WORST_MISFIT * (2 * len(seen) - 2):
        for anchor in places:  # the first ray's keypoint
            chosen = body[linear_sum_assignment(cdist(seen - seen[0] + anchor, places, "sqeuclidean"))[1]]
            options.append(chosen - chosen.mean(axis=0))
    return image._replace(levers=min(options, key=lambda levers: np.sum((seen - levers @ project) ** 2)))


def _pattern(image: Sequence[tuple[Light, Sighting]], places: Mapping[Light, Floats], now_ns: int) -> _Pattern:
    view, rows = image[0][1].blobs.view, [sighting.row for _, sighting in image]
    age_s, directions = (view.stamp_ns - now_ns) * 1e-9, view.rays[rows, RAY_DIRECTION]
    motions = np.array([light.motion.mean for light, _ in image])
    ranges = np.linalg.norm(motions[:, PLACE] + age_s * motions[:, SPEED] - view.origin, axis=1, keepdims=True)
    levers, points = np.array([places[light] for light, _ in image]), ranges * directions
    levers, axis = levers - levers.mean(axis=0), rotations.normalised(directions.mean(axis=0))
    variances = noises_of(view)[rows] * ranges[:, 0] ** 2 + SHAPE_ERROR**2 * np.sum(levers**2, axis=1)
    axes, ages = np.tile(axis, (len(rows), 1)), np.full((len(rows), 1), age_s)
    return _Pattern(levers, points - points.mean(axis=0), axes, ages, np.sqrt(variances)[:, None])
