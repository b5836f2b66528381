"""How well each detection of an image fits each keypoint of one predicted target.

On the plane that touches the unit sphere at the target, a residual is a shift that all keypoints share, from the
track's position and the camera's error, and an error of its own. These few numbers are quicker as lists than as arrays.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...core.values import RAY_COLUMNS, RAY_COVARIANCE, RAY_DIRECTION, View
from ..member import Expectation

SEEN_ODDS = 9.0  # that a keypoint before a camera is detected
MARGIN = math.log(100)  # by which a label must be likelier than its rival
MOST_NEAR = 4096  # keypoints times the detections about them. With more, the prediction says nothing
MOST_PROPOSALS = 32  # of a shift, the likeliest first
WIDEST_COSINE = 0.5  # off the target's centre, beyond which the tangent plane is of no use
_SEEN = math.log(SEEN_ODDS / (2 * math.pi))
_HALF_TRACE: Floats = np.eye(RAY_COLUMNS)[RAY_COVARIANCE.diagonal()].sum(axis=0) / 2

Odds = dict[tuple[int, int], float]  # by keypoint and detection: the logarithm, against a miss and a stranger


class Pair(NamedTuple):
    odds: float  # with nothing known of the shift
    keypoint: int
    row: int
    x: float  # the residual
    y: float
    variance: float  # of its own error
    prior: float  # the part of its odds that no residual changes


class Match(NamedTuple):
    odds: Odds
    agreeing: int  # how many keypoints are off by the same
    offset: Floats  # (3,) rad, of those
    direction: Floats  # (3,) from the camera to the prediction
    sigma: float  # rad, of the track's prediction


def noises_of(view: View) -> Floats:
    """Each ray's variance from pixel noise, in rad² per axis."""
    return view.rays @ _HALF_TRACE


def match(
    expected: Expectation, noises: Sequence[float], log_densities: Sequence[float], gate: float, widening: float = 0.0
) -> Match | None:
    """None if no detection is in the gate, or two patterns fit alike.

    `log_densities` are those of strangers at each detection, per steradian. `widening` is a variance, in rad².
    """
    view = expected.view
    offsets = expected.points - view.origin
    centre = offsets.sum(axis=0).tolist()
    if not (distance := math.hypot(*centre) / len(offsets)) > 0:
        return None
    frame = _frame_about(*centre)
    predicted = (offsets @ frame.T).tolist()
    if min(depth for _, _, depth in predicted) <= 0:
        return None
    (a, b), (_, c) = (frame[:2] @ expected.covariance @ frame[:2].T / distance**2).tolist()
    sigma, added = math.sqrt(abs(a + c) / 2), expected.camera_variance + widening
    spreads = [each / distance**2 for each in expected.variances]
    places = [(x / depth, y / depth, own) for (x, y, depth), own in zip(predicted, spreads, strict=True)]
    reach = max(math.hypot(x, y) + math.sqrt(gate * (a + c + added + own + max(noises))) for x, y, own in places)
    near = [
        (row, x / depth, y / depth)
        for row, (x, y, depth) in enumerate((view.rays[:, RAY_DIRECTION] @ frame.T).tolist())
        if depth > WIDEST_COSINE and math.hypot(x, y) < reach * depth and log_densities[row] < math.inf
    ]
    if len(near) * len(places) > MOST_NEAR:
        return None
    pairs = []
    for keypoint, (there_x, there_y, own) in enumerate(places):
        for row, seen_x, seen_y in near:
            x, y, variance = seen_x - there_x, seen_y - there_y, own + noises[row]
            across, down = a + added + variance, c + added + variance
            determinant = across * down - b * b
            if (squared := (down * x * x - 2 * b * x * y + across * y * y) / determinant) <= gate:
                prior = _SEEN - log_densities[row]
                pairs.append(Pair(prior - (squared + math.log(determinant)) / 2, keypoint, row, x, y, variance, prior))
    if not pairs or (found := _best_pattern(sorted(pairs, reverse=True), gate)) is None:
        return None
    odds, pattern = found
    return Match(odds, len(pattern), np.array([pattern[0].x, pattern[0].y]) @ frame[:2], frame[2], sigma)


def _best_pattern(pairs: Sequence[Pair], gate: float) -> tuple[Odds, list[Pair]] | None:
    """Each pair proposes its residual as the shift, and the other keypoints vote. Returns the odds under the best."""
    patterns: list[tuple[float, list[Pair]]] = []
    for proposal in pairs[:MOST_PROPOSALS]:
        if not any(proposal in pattern for _, pattern in patterns):
            patterns.append(_pattern_about(proposal, pairs, gate))
    score, pattern = max(patterns, key=lambda each: each[0])
    if len(pattern) == 1:
        return {(pair.keypoint, pair.row): pair.odds for pair in pairs}, pattern
    x, y = (sum(column) / len(pattern) for column in zip(*((pair.x, pair.y) for pair in pattern), strict=True))
    distances = {pair: ((pair.x - x) ** 2 + (pair.y - y) ** 2) / pair.variance for pair in pairs}
    if score <= 0 or any(other > score - MARGIN and distances[own[0]] > 2 * gate for other, own in patterns):
        return None
    odds = {pair: pair.prior - squared / 2 - math.log(pair.variance) for pair, squared in distances.items()}
    # The shift's own unlikeliness is shared out, so that a vague track does not bid as high as a sharp one.
    price = max(sum(odds[pair] for pair in pattern) - score, 0) / len(pattern)
    return {(pair.keypoint, pair.row): odds[pair] - price for pair in pairs if distances[pair] <= 2 * gate}, pattern


def _pattern_about(proposal: Pair, pairs: Sequence[Pair], gate: float) -> tuple[float, list[Pair]]:
    votes: dict[int, tuple[float, Pair]] = {}
    for pair in pairs:
        if pair.keypoint != proposal.keypoint and pair.row != proposal.row:
            variance = pair.variance + proposal.variance
            if (squared := ((pair.x - proposal.x) ** 2 + (pair.y - proposal.y) ** 2) / variance) <= gate:
                vote = pair.prior - squared / 2 - math.log(variance)
                if vote > votes.get(pair.keypoint, (0.0,))[0]:
                    votes[pair.keypoint] = vote, pair
    return proposal.odds + sum(vote for vote, _ in votes.values()), [proposal, *(pair for _, pair in votes.values())]


def _frame_about(x: float, y: float, z: float) -> Floats:
    """Rows: two perpendiculars, then this direction. Frisvad's construction: `np.cross` would take most of a match."""
    length = math.hypot(x, y, z)
    x, y, z, sign = x / length, y / length, z / length, math.copysign(1.0, z)
    a = -1 / (sign + z)
    b = x * y * a
    return np.array([[1 + sign * x * x * a, sign * b, -sign * x], [b, sign + y * y * a, -y], [x, y, z]])
