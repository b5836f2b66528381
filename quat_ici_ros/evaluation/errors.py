"""Estimates against ground truth, with no alignment. An error is the truth minus the estimate."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..core import rotations
from ..core.arrays import Flags, Floats, Ints, distinct_stamps
from ..core.state import ATTITUDE_ERROR, POSITION_ERROR
from ..core.tables import PoseTable

IN_VIEW_NS = 200_000_000  # a camera sees the target if it detected it this recently: one image at 5 Hz
GAP_IN_PERIODS = 3  # truth is interpolated across one lost sample, and not across a gap this long
SETTLING_S = 5.0  # left out of a score: a filter needs about this long to find its biases and heading


class PoseErrors(NamedTuple):
    """One row for each estimate at whose stamp there is truth."""

    rows: Ints  # which estimates these are
    stamps_ns: Ints
    position: Floats  # (n, 3) metres
    rotation: Floats  # (n, 3) radians about the world's axes
    covariances: Floats | None  # (n, 6, 6): what the estimates claimed


class Score(NamedTuple):
    """NEES is per degree of freedom: 1 is honest, more is overconfident, and NaN means no covariance was given."""

    rmse_m: float
    median_m: float
    p99_m: float
    rmse_deg: float | None
    nees_position: float
    nees_orientation: float | None


def interpolate(poses: PoseTable, stamps_ns: Ints) -> tuple[Flags, Floats, Floats]:
    """Which stamps `poses` covers, and its positions and orientations at those."""
    known = poses.stamps_ns
    if not len(known):
        return np.zeros(len(stamps_ns), dtype=bool), np.zeros((0, 3)), np.zeros((0, 4))
    before = np.clip(np.searchsorted(known, stamps_ns, side="right") - 1, 0, None)
    after = np.minimum(before + 1, len(known) - 1)
    elapsed, gap = stamps_ns - known[before], known[after] - known[before]
    periods = np.diff(distinct_stamps(known))
    longest = GAP_IN_PERIODS * np.median(periods) if len(periods) else 0
    covered = (elapsed == 0) | ((elapsed > 0) & (elapsed < gap) & (gap < longest))
    before, after, fraction = before[covered], after[covered], (elapsed / np.maximum(gap, 1))[covered]
    positions = poses.positions[before] + fraction[:, None] * (poses.positions[after] - poses.positions[before])
    orientations = rotations.slerp(poses.orientations_xyzw[before], poses.orientations_xyzw[after], fraction)
    return covered, positions, orientations


def has_orientations(truth: PoseTable) -> bool:
    """A TUM file of positions alone holds the identity throughout."""
    return bool(truth.orientations_xyzw[:, :-1].any())


def in_view(detections_ns: Iterable[Ints], stamps_ns: Ints) -> Flags:
    """Whether two cameras, or the only one, see the target at each stamp, given their sorted detection stamps."""
    counts, cameras = np.zeros(len(stamps_ns), dtype=np.int64), list(detections_ns)
    for detected_ns in cameras:
        counts += detected_ns.searchsorted(stamps_ns) > detected_ns.searchsorted(stamps_ns - IN_VIEW_NS)
    return counts >= (1 if len(cameras) == 1 else 2)


def pose_errors(estimates: PoseTable, truth: PoseTable) -> PoseErrors:
    covered, positions, orientations = interpolate(truth, estimates.stamps_ns)
    return PoseErrors(
        np.flatnonzero(covered),
        estimates.stamps_ns[covered],
        positions - estimates.positions[covered],
        rotations.difference(orientations, estimates.orientations_xyzw[covered]),
        None if estimates.covariances is None else estimates.covariances[covered],
    )


def nees(errors: Floats, covariances: Floats) -> Floats:
    """`eᵀ P⁻¹ e / n` for each error (..., n). It is infinite for an error along an axis of no variance."""
    try:
        squares = errors * np.linalg.solve(covariances, errors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariances)
        along = (errors[..., None, :] @ axes)[..., 0, :]
        with np.errstate(all="ignore"):
            squares = np.where(along == 0, 0.0, along**2 / np.maximum(variances, 0))
    return np.asarray(squares.mean(axis=-1))


def score(estimates: PoseTable, truth: PoseTable, oriented: bool, skip_s: float = 0.0) -> Score | None:
    """The figures from `skip_s` after the truth's start, or None if no estimate there has truth."""
    return score_of(pose_errors(estimates, truth), truth, oriented, skip_s)


def score_of(errors: PoseErrors, truth: PoseTable, oriented: bool, skip_s: float) -> Score | None:
    """The same from errors that are at hand."""
    if not len(errors.rows):
        return None
    kept = errors.stamps_ns >= truth.stamps_ns[0] + round(skip_s * 1e9)
    if not kept.any():
        return None

    def mean_nees(part: Floats, block: slice) -> float:
        if errors.covariances is None:
            return float("nan")
        return float(nees(part[kept], errors.covariances[kept, block, block]).mean())

    distances = np.linalg.norm(errors.position[kept], axis=1)
    angles = np.linalg.norm(errors.rotation[kept], axis=1)
    return Score(
        rmse_m=float(np.sqrt(np.mean(distances**2))),
        median_m=float(np.median(distances)),
        p99_m=float(np.percentile(distances, 99)),
        rmse_deg=float(np.degrees(np.sqrt(np.mean(angles**2)))) if oriented else None,
        nees_position=mean_nees(errors.position, POSITION_ERROR),
        nees_orientation=mean_nees(errors.rotation, ATTITUDE_ERROR) if oriented else None,
    )
