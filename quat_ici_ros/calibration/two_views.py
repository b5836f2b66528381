"""The first two cameras from one moving point alone, by the essential matrix of their rays."""

import numpy as np

from ..batch.sightings import MIN_SHARED_IMAGES, Sightings, is_near, shared_images
from ..batch.spline import interpolate
from ..batch.unknowns import Rig
from ..core import rotations
from ..core.arrays import Floats

TRIALS, RAYS_PER_TRIAL = 200, 10
MOST_PAIRS, MOST_RAYS = 6, 600  # of cameras to try, and of each pair's rays: ample for five unknowns
NEAR_S = 0.06  # to an image on either side, for a ray to be interpolated
USUAL_DISTANCE = 4.0  # m to the point, where nothing measures length yet: the path's smoothness needs some scale


def from_two_views(centres: Sightings, given: Rig) -> Rig:
    """Of the pairs that see most together, the one whose rays leave the least doubt. The others have no pose."""
    rig, times = given.without_poses(np.ones(len(given), dtype=bool)), centres.shared_times(given.offsets)
    shared = np.triu(shared_images(centres, given.offsets), 1)
    solutions = []
    for first, second in zip(*np.unravel_index(np.argsort(-shared.ravel())[:MOST_PAIRS], shared.shape), strict=True):
        own, other = centres.cameras == first, centres.cameras == second
        if shared[first, second] >= 2 * MIN_SHARED_IMAGES:
            own &= is_near(times - NEAR_S, times[other], NEAR_S) & is_near(times + NEAR_S, times[other], NEAR_S)
            rows = np.flatnonzero(own)[:: 1 + own.sum() // MOST_RAYS]
            theirs = rotations.normalised(interpolate(times[rows], times[other], centres.directions[other]))
            if len(rows) >= 2 * MIN_SHARED_IMAGES:
                solutions.append((*relative_pose(centres.directions[rows], theirs), first, second))
    if solutions:
        _, position, orientation, first, second = max(solutions, key=lambda solution: solution[0])
        rig.positions[[first, second]] = np.zeros(3), position
        rig.orientations[[first, second]] = rotations.IDENTITY, orientation
    return rig


def relative_pose(first: Floats, second: Floats) -> tuple[float, Floats, Floats]:
    """How well it is determined, and the second camera's position and orientation in the first's frame.

    Rays that meet satisfy `aᵀ E b = 0`, with `E = [t]× R`. Some may be false, so E is that of least median residual.
    A point that keeps to a plane or a line leaves several E that fit, which shows in the two least singular values.
    """
    terms = (first[:, :, None] * second[:, None]).reshape(-1, 9)
    samples = np.random.default_rng(0).integers(len(terms), size=(TRIALS, RAYS_PER_TRIAL))
    residuals = np.abs(np.linalg.svd(terms[samples])[2][:, -1] @ terms.T)
    best = residuals[np.argmin(np.median(residuals, axis=1))]
    kept = best <= 4 * np.median(best)
    _, extents, axes = np.linalg.svd(terms[kept], full_matrices=False)
    U, _, V = np.linalg.svd(axes[-1].reshape(3, 3))
    quarter_turn = np.array([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
    turns = [U @ each @ V * np.linalg.det(U @ V) for each in (quarter_turn, quarter_turn.T)]
    options = [(R, sign * U[:, 2]) for R in turns for sign in (1, -1)]
    depths = [_depths(first[kept], second[kept] @ R.T, baseline) for R, baseline in options]
    chosen = int(np.argmax([np.count_nonzero((each > 0).all(axis=0)) for each in depths]))
    (R, baseline), scale = options[chosen], USUAL_DISTANCE / max(float(np.median(np.abs(depths[chosen]))), 1e-9)
    return float(extents[-2] / max(extents[-1], 1e-12)), scale * baseline, rotations.from_matrix(R)


def _depths(first: Floats, second: Floats, baseline: Floats) -> Floats:
    """Along each pair of rays, to where they pass closest."""
    cosines, along, across = np.sum(first * second, axis=1), first @ baseline, second @ baseline
    return np.asarray([along - cosines * across, cosines * along - across] / np.maximum(1 - cosines**2, 1e-12))
