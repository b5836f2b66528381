"""Puts rows into one order and drops exact doubles, so that a flight gives the same tables however it was stored."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Floats, Ints
from ...core.tables import DetectionTable, ImuTable, PoseTable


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
    parts = (positions, orientations_xyzw, None if covariances is None else covariances.reshape(-1, 36), velocities)
    keep = _order(stamps_ns, *(column for part in parts if part is not None for column in part.T))
    keep = keep[np.unique(stamps_ns[keep], return_index=True)[1]]
    optional = (None if part is None else part[keep] + 0.0 for part in (covariances, velocities))
    return PoseTable(stamps_ns[keep], positions[keep] + 0.0, orientations_xyzw[keep] + 0.0, *optional)


def _order(stamps_ns: Ints, *others: NDArray[Any]) -> Ints:
    """The rows to keep, sorted by stamp and then by each other column."""
    if np.all(stamps_ns[1:] > stamps_ns[:-1]):
        return np.arange(len(stamps_ns))
    keys = (stamps_ns, *others)
    order = np.lexsort(keys[::-1])
    differs = np.arange(len(order)) == 0
    for key in keys:
        differs[1:] |= key[order[1:]] != key[order[:-1]]
    return np.asarray(order[differs])
