"""Puts rows into one order and drops exact doubles, so that a flight gives the same tables however it was stored."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Floats, Ints
from ...core.tables import DetectionTable, ImuTable, PoseTable

RESTART_NS = 1_000_000_000  # a step back by more is no jitter
FEWEST_IN_A_RUN = 20  # rows in order, which shuffled ones never are by chance


def detection_table(stamps_ns: Ints, keypoints: Ints, pixels: Floats) -> DetectionTable:
    keep = _order(stamps_ns, keypoints, *pixels.T)
    return DetectionTable(stamps_ns[keep], keypoints[keep], pixels[keep] + 0.0)  # adding zero turns −0 into 0


def imu_table(stamps_ns: Ints, values: Floats) -> ImuTable:
    """`values` (n, 6) are the angular rate, then the specific force."""
    keep = _order(stamps_ns, *values.T)
    return ImuTable(stamps_ns[keep], values[keep, :3] + 0.0, values[keep, 3:] + 0.0)


def pose_table(
    stamps_ns: Ints,
    positions: Floats,
    orientations_xyzw: Floats,
    covariances: Floats | None = None,
    velocities: Floats | None = None,
) -> PoseTable:
    """A thing is in one place at a time: of several rows with one stamp, the one that sorts first is kept."""
    lengths = np.linalg.norm(orientations_xyzw, axis=1, keepdims=True)
    orientations_xyzw = orientations_xyzw / np.where(np.abs(lengths - 1) < 1e-14, 1, lengths)  # a unit keeps every bit
    parts = (positions, orientations_xyzw, None if covariances is None else covariances.reshape(-1, 36), velocities)
    keep = _order(stamps_ns, *(column for part in parts if part is not None for column in part.T))
    keep = keep[np.unique(stamps_ns[keep], return_index=True)[1]]
    optional = (None if part is None else part[keep] + 0.0 for part in (covariances, velocities))
    return PoseTable(stamps_ns[keep], positions[keep] + 0.0, orientations_xyzw[keep] + 0.0, *optional)


def restart_in(stamps_ns: Ints, values: Floats) -> int | None:
    """The row, in the order of recording, from which one source's stamps go again through times that held other data.

    Rows out of order, stray stamps and a repeat of the same data are no such thing.
    """
    starts = np.r_[0, np.flatnonzero(stamps_ns[1:] < stamps_ns[:-1] - RESTART_NS) + 1, len(stamps_ns)]
    runs = [slice(start, end) for start, end in pairwise(starts.tolist()) if end - start >= FEWEST_IN_A_RUN]
    for first, second in pairwise(runs):
        earlier, later = np.sort(stamps_ns[first]), stamps_ns[second]
        again = (earlier[1] <= later) & (later <= earlier[-2])
        if again.sum() >= FEWEST_IN_A_RUN and np.ptp(later[again]) > RESTART_NS:
            known = {row.tobytes() for row in np.c_[stamps_ns[first], values[first]]}
            if sum(row.tobytes() in known for row in np.c_[later, values[second]][again]) < again.sum() / 2:
                return int(second.start)
    return None


def _order(stamps_ns: Ints, *others: NDArray[Any]) -> Ints:
    """The rows to keep, sorted by stamp and then by each other column."""
    is_later, second = stamps_ns[1:] > stamps_ns[:-1], others[0]
    if np.all(is_later | ((stamps_ns[1:] == stamps_ns[:-1]) & (second[1:] > second[:-1]))):
        return np.arange(len(stamps_ns))
    keys = (stamps_ns, *others)
    order = np.lexsort(keys[::-1])
    differs = np.arange(len(order)) == 0
    for key in keys:
        differs[1:] |= key[order[1:]] != key[order[:-1]]
    return np.asarray(order[differs])
