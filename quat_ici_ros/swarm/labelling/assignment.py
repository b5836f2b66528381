"""Which detection of an image is which predicted keypoint. A detection serves at most one, and none in doubt."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...core.arrays import Floats
from ...core.values import RAY_COVARIANCE, RAY_DIRECTION, View
from ..member import Expectation

SEEN_ODDS = 9.0  # that a keypoint before a camera is detected
MARGIN = math.log(100)  # by which a label must be likelier than its rival
MOST_PAIRS = 256  # of keypoints and detections within one target's gate. With more, its prediction says nothing
WIDEST_COSINE = 0.5  # off the target's centre, beyond which the tangent plane is of no use
IMPOSSIBLE = -math.inf


class Match(NamedTuple):
    odds: Floats  # (keypoints, detections): the logarithm, against a miss of the one and a stranger in the other
    agreeing: int  # how many keypoints are off by the same
    offset: Floats  # (3,) rad, of those
    direction: Floats  # (3,) from the camera to the prediction
    sigma: float  # rad, of the track's prediction


def noises_of(view: View) -> Floats:
    """Each ray's variance from pixel noise, in rad² per axis."""
    return np.asarray(view.rays[:, RAY_COVARIANCE.diagonal()].sum(axis=1) / 2)


def match(expected: Expectation, log_densities: Floats, gate: float, widening: float = 0.0) -> Match | None:
    """`log_densities` are those of strangers at each detection, per steradian. `widening` is a variance, in rad².

    On the plane that touches the unit sphere at the target, the residual of keypoint `k` and detection `m` is a shift
    that all keypoints share, and an error of its own. None if no detection is in the gate, or two patterns fit alike.
    """
    view, offsets = expected.view, expected.points - expected.view.origin
    centre = offsets.sum(axis=0) / len(offsets)
    squared = float(centre @ centre)
    if not squared > 0:
        return None
    frame = _frame_about(centre / math.sqrt(squared))
    seen, predicted = view.rays[:, RAY_DIRECTION] @ frame.T, offsets @ frame.T
    if not (predicted[:, 2].min() > 0 and seen[:, 2].max() > WIDEST_COSINE):
        return None
    seen = seen[:, :2] / np.maximum(seen[:, 2:], 1e-3)
    residuals = seen - (predicted[:, :2] / predicted[:, 2:])[:, None]
    own = noises_of(view) + expected.variances[:, None] / squared
    axes = frame[:2] / math.sqrt(squared)
    (a, b), (_, c) = (axes @ (expected.covariance + expected.camera_covariance) @ axes.T).tolist()
    x, y, across, down = residuals[..., 0], residuals[..., 1], own + (a + widening), own + (c + widening)
    determinants = across * down - b * b
    distances = (down * x * x - 2 * b * x * y + across * y * y) / determinants
    keypoints, blobs = np.nonzero(distances <= gate)
    if not 0 < len(blobs) <= MOST_PAIRS:
        return None
    prior = math.log(SEEN_ODDS / (2 * math.pi)) - log_densities[blobs]
    alone = prior - (distances[keypoints, blobs] + np.log(determinants[keypoints, blobs])) / 2
    residuals, own, odds = residuals[keypoints, blobs], own[keypoints, blobs], np.full(distances.shape, IMPOSSIBLE)
    sigma = math.sqrt(abs(np.trace(axes @ expected.covariance @ axes.T)) / 2)
    together, best, members = alone, int(alone.argmax()), [int(alone.argmax())]
    if len(set(keypoints.tolist())) > 1:
        if (found := _best_pattern(keypoints.tolist(), blobs.tolist(), residuals, own, prior, alone, gate)) is None:
            return None
        together, best, members = found
    odds[keypoints, blobs] = together
    return Match(odds, len(members), residuals[best] @ frame[:2], frame[2], sigma)


def _best_pattern(
    keypoints: list[int], blobs: list[int], residuals: Floats, own: Floats, prior: Floats, alone: Floats, gate: float
) -> tuple[Floats, int, list[int]] | None:
    """Each pair proposes its residual as the shift, and the other keypoints vote.

    Returns the pairs' odds under the best shift, the pair that proposed it, and those that agree.
    """
    apart, variances = residuals - residuals[:, None], own + own[:, None]
    distances = np.einsum("abi,abi->ab", apart, apart) / variances
    gains = np.where(distances <= gate, prior - distances / 2 - np.log(variances), IMPOSSIBLE)
    votes = np.where(np.equal.outer(keypoints, keypoints) | np.equal.outer(blobs, blobs), 0.0, np.maximum(gains, 0))
    firsts = [index for index, keypoint in enumerate(keypoints) if not index or keypoint != keypoints[index - 1]]
    scores = alone + np.maximum.reduceat(votes, firsts, axis=1).sum(axis=1)
    best = int(scores.argmax())
    chosen = {keypoints[index]: index for index in np.argsort(votes[best]).tolist() if votes[best, index] > 0}
    members = [best, *chosen.values()]
    if len(members) == 1:
        return alone, best, members
    rivals = scores[distances[members].min(axis=0) > gate]
    if scores[best] <= 0 or (len(rivals) and rivals.max() > scores[best] - MARGIN):
        return None
    apart = residuals - residuals[members].mean(axis=0)
    distances = np.einsum("ai,ai->a", apart, apart) / own
    together = np.where(distances <= 2 * gate, prior - distances / 2 - np.log(own), IMPOSSIBLE)
    # The shift's own unlikeliness is shared out, so that a vague track does not bid as high as a sharp one.
    return together - max(together[members].sum() - scores[best], 0) / len(members), best, members


def assign(odds: Floats, meanings: Sequence[int]) -> tuple[list[tuple[int, int]], list[int]]:
    """The sure pairs of a row and a column, and the columns that some row takes but that might be another's.

    Rows with the same of `meanings` may change places without harm.
    """
    gains = np.maximum(odds, 0)
    rows, columns = linear_sum_assignment(gains, maximize=True)
    total, bidders = gains[rows, columns].sum(), np.count_nonzero(gains, axis=0).tolist()
    sure, doubted = [], []
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        if gains[row, column] <= 0:
            continue
        if bidders[column] > 1 and _best_otherwise(gains, meanings, row, column) > total - MARGIN:
            doubted.append(column)
        else:
            sure.append((row, column))
    return sure, doubted


def _best_otherwise(gains: Floats, meanings: Sequence[int], row: int, column: int) -> float:
    """The total of the best assignment that gives this column another meaning."""
    others = (gains[:, column] > 0) & np.not_equal(meanings, meanings[row])
    if not others.any():
        return IMPOSSIBLE
    bonus, forced = float(gains.sum()), gains.copy()
    forced[:, column] = np.where(others, gains[:, column] + bonus, 0.0)
    return float(forced[linear_sum_assignment(forced, maximize=True)].sum()) - bonus


def _frame_about(axis: Floats) -> Floats:
    """Rows: two perpendiculars, then the axis. Frisvad's construction, as `np.cross` would take most of a match."""
    x, y, z = axis.tolist()
    sign = math.copysign(1.0, z)
    a = -1 / (sign + z)
    b = x * y * a
    return np.array([[1 + sign * x * x * a, sign * b, -sign * x], [b, sign + y * y * a, -y], [x, y, z]])
