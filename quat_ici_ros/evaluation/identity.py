"""Which true target a name's poses follow: for look-alikes, whose numbers say nothing, and to count swaps."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..core.arrays import Ints
from ..core.state import POSITION_ERROR
from ..core.swarm import Swarm
from ..core.tables import PoseTable
from .errors import GAP_IN_PERIODS, interpolate, nees, pose_errors

FAR_NEES = 10.0  # per axis, which an honest pose passes once in a million times


def followed(estimates: PoseTable, truths: Sequence[PoseTable]) -> Ints:
    """For each pose, the index of the truth that lies nearest, or −1 if none covers its stamp."""
    distances = np.full((len(truths) + 1, len(estimates.stamps_ns)), np.inf)
    for row, truth in zip(distances[1:], truths, strict=True):
        covered, positions, _ = interpolate(truth, estimates.stamps_ns)
        row[covered] = np.linalg.norm(positions - estimates.positions[covered], axis=1)
    return np.asarray(distances.argmin(axis=0) - 1)


def nearest_truth(estimates: PoseTable, truths: Sequence[PoseTable]) -> PoseTable | None:
    """At the stamps of the poses."""
    nearest, stamps_ns = followed(estimates, truths), estimates.stamps_ns
    positions, orientations = np.zeros((len(nearest), 3)), np.zeros((len(nearest), 4))
    for index, truth in enumerate(truths):
        _, positions[nearest == index], orientations[nearest == index] = interpolate(truth, stamps_ns[nearest == index])
    known = nearest >= 0
    return PoseTable(stamps_ns[known], positions[known], orientations[known]) if known.any() else None


def truth_of(
    swarm: Swarm, name: str, estimates: Mapping[str, PoseTable], truths: Mapping[str, PoseTable]
) -> PoseTable | None:
    """What the poses under one name are scored against. A look-alike's is whichever of its kind it lies nearest to."""
    kind = next(each.target for each in swarm.networks.values() if name in each.target.names)
    if not kind.count or not estimates:
        return truths.get(name)
    longest = max(estimates.values(), key=lambda table: len(table.stamps_ns))
    return nearest_truth(longest, [truths[each] for each in kind.names if each in truths])


def swaps(estimates: PoseTable, truths: Sequence[PoseTable], own: int | None, period_ns: int) -> int:
    """How often a name's poses pass to another target than the truth `own`.

    A look-alike has none of its own, and may be another after a gap. A pose that is vague enough to be either counts
    for neither.
    """
    assert estimates.covariances is not None
    fits = np.zeros((len(truths), len(estimates.stamps_ns)), dtype=bool)
    for row, truth in zip(fits, truths, strict=True):
        errors = pose_errors(estimates, truth)
        row[errors.rows] = (
            nees(errors.position, estimates.covariances[errors.rows, POSITION_ERROR, POSITION_ERROR]) < FAR_NEES
        )
    count, last, last_ns = 0, own, 0
    poses = zip(estimates.stamps_ns.tolist(), followed(estimates, truths), fits.T, strict=True)
    for stamp_ns, nearest, fitting in poses:
        if own is None and stamp_ns - last_ns > GAP_IN_PERIODS * period_ns:
            last = None
        if nearest >= 0 and (last is None or not fitting[last]):
            count += last is not None and nearest not in (last, own)
            last = nearest
        last_ns = stamp_ns
    return count
