"""The assignment over a whole image: a detection serves at most one keypoint of one target, and none in doubt."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...core.arrays import Floats
from .matching import MARGIN, Odds


def assign(odds: Odds, meanings: Sequence[int]) -> tuple[list[tuple[int, int]], list[int]]:
    """The sure pairs of a bidder and a detection, and the detections that one takes but that might be another's.

    Bidders with the same of `meanings` may change places without harm.
    """
    pairs = [pair for pair, value in odds.items() if value > 0]
    bids = Counter(row for _, row in pairs)
    if len({bidder for bidder, _ in pairs}) == len(bids) == len(pairs):
        return pairs, []
    gains = np.zeros((len(meanings), max(bids) + 1))
    gains[tuple(zip(*pairs, strict=True))] = [odds[pair] for pair in pairs]
    bidders, rows = linear_sum_assignment(gains, maximize=True)
    total, sure, doubted = gains[bidders, rows].sum(), [], []
    for bidder, row in zip(bidders.tolist(), rows.tolist(), strict=True):
        if gains[bidder, row] <= 0:
            continue
        if bids[row] > 1 and _best_otherwise(gains, meanings, bidder, row) > total - MARGIN:
            doubted.append(row)
        else:
            sure.append((bidder, row))
    return sure, doubted


def _best_otherwise(gains: Floats, meanings: Sequence[int], bidder: int, row: int) -> float:
    """The total of the best assignment that gives this detection another meaning."""
    others = (gains[:, row] > 0) & np.not_equal(meanings, meanings[bidder])
    if not others.any():
        return -math.inf
    bonus, forced = float(gains.sum()), gains.copy()
    forced[:, row] = np.where(others, gains[:, row] + bonus, 0.0)
    return float(forced[linear_sum_assignment(forced, maximize=True)].sum()) - bonus
