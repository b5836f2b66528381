"""How long each camera's errors last. Those of a lens or a detector do not average out as noise does."""

from typing import NamedTuple

import numpy as np

from ..batch.residuals import PIXEL_LOSS_SCALE
from ..batch.sightings import Sightings, sum_by
from ..core.arrays import Floats

MIN_REDUNDANCY = 0.2  # share of a batch's error that stays: the motion model resists even a lone camera
REWEIGHTINGS = 4  # of the cameras against each other


class Persistence(NamedTuple):
    """Of each camera, in sigmas of one detection."""

    slowness: Floats  # the sigma of independent errors that would average out as slowly: 1 or more
    lasting: Floats  # the sigma of the part that one batch shares with the next


def persistence_of(sightings: Sightings, errors: Floats, holds: Floats, batch_s: float) -> Persistence:
    """From `errors` in sigmas, summed in batches.

    The sum of `n` independent errors has a variance of `n (1 − h)`, where `h` is the share that the path takes up.
    `holds` (n, 3, 3) is each detection's information on the position, from which that share follows. An error `s` that
    lasts gives the sums of successive batches a covariance of `n n′ s² (1 − h)`, where noise gives none.
    """
    kept, count = np.linalg.norm(errors, axis=1) < PIXEL_LOSS_SCALE, int(sightings.cameras.max()) + 1
    slots = np.unique(np.floor(sightings.times / batch_s), return_inverse=True)[1]
    keys, batches = np.unique(slots * count + sightings.cameras, return_inverse=True)
    slots, cameras = np.divmod(keys, count)
    sums = sum_by(batches, kept[:, None] * errors, len(keys))
    holds, sizes = sum_by(batches, kept[:, None, None] * holds, len(keys)), np.bincount(batches, kept)

    def ratio(products: Floats, expected: Floats) -> Floats:
        return np.bincount(cameras, products.sum(axis=1), count) / np.maximum(np.bincount(cameras, expected, count), 1)

    variances = np.ones(count)
    for _ in range(REWEIGHTINGS):
        own = holds / variances[cameras, None, None]
        spreads = np.linalg.inv(sum_by(slots, own, slots[-1] + 1) + 1e-6 * np.eye(3))
        left = np.maximum(2 - np.sum(own * spreads[slots], axis=(1, 2)), 2 * MIN_REDUNDANCY)
        variances = np.maximum(ratio(sums**2, sizes * left), 1.0)
    after = np.minimum(np.searchsorted(keys, keys + count), len(keys) - 1)
    follows = keys[after] == keys + count
    shared = ratio(follows[:, None] * sums * sums[after], follows * sizes * sizes[after] * left)
    return Persistence(np.sqrt(variances), np.sqrt(np.maximum(shared, 0.0)))
