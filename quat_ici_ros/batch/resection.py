"""Poses from known points and rays, with no starting guess: a search over all rotations, then Gauss-Newton."""

from functools import cache

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Ints
from .residuals import by_matrix
from .sightings import sum_by

GRID_SIZE = 3000  # rotations: none is much further than 15° from one of them
CHUNK = 500  # groups scored against the grid at once, which takes 12 MB
REFINEMENTS = 8  # Gauss-Newton steps: ample from 15° away
TRIALS, POINTS_PER_TRIAL = 100, 6  # with a third of the rays false, about nine trials are still free of them


@cache
def rotation_grid() -> Floats:
    return rotations.normalised(np.random.default_rng(0).normal(size=(GRID_SIZE, 4)))


@cache
def grid_terms() -> tuple[Floats, Floats]:
    """The entries `r` (9, grid) of each rotation matrix, and their products (81, grid)."""
    entries = rotations.to_matrix(rotation_grid()).reshape(-1, 9).T
    return entries, (entries[:, None] * entries[None]).reshape(81, -1)


def across(directions: Floats) -> Floats:
    """The projections (n, 3, 3) onto the planes perpendicular to unit vectors."""
    return np.eye(3) - directions[:, :, None] * directions[:, None, :]


def solve_poses(groups: Ints, points: Floats, directions: Floats) -> tuple[Floats, Floats]:
    """For each group of four or more rows, the `R` and `t` that bring `R x + t` nearest to the rays.

    The best `t` is linear in the entries `r` of `R`, which leaves a cost `rᵀ Q r`.
    """
    count = int(groups.max()) + 1
    means = sum_by(groups, points, count) / np.bincount(groups)[:, None]
    projections, by_entries = across(directions), by_matrix(points - means[groups])
    projected = projections @ by_entries
    coupling = sum_by(groups, projected, count)
    to_shift = -np.linalg.solve(sum_by(groups, projections, count) + 1e-12 * np.eye(3), coupling)
    forms = sum_by(groups, by_entries.transpose(0, 2, 1) @ projected, count) + coupling.transpose(0, 2, 1) @ to_shift
    to_depth = (sum_by(groups, directions, count)[:, None, :] @ to_shift)[:, 0]
    entries, products = grid_terms()
    best = [
        np.where(to_depth[rows] @ entries > 0, forms[rows].reshape(-1, 81) @ products, np.inf).argmin(axis=1)
        for rows in (slice(start, start + CHUNK) for start in range(0, count, CHUNK))
    ]
    orientations = _refine(rotation_grid()[np.concatenate(best)], forms)
    shifts = (to_shift @ rotations.to_matrix(orientations).reshape(-1, 9, 1))[:, :, 0]
    return orientations, shifts - rotations.rotate(orientations, means)


def _refine(orientations: Floats, forms: Floats) -> Floats:
    for _ in range(REFINEMENTS):
        matrices = rotations.to_matrix(orientations)
        by_turn = (rotations.skew(np.eye(3)) @ matrices[:, None]).reshape(-1, 3, 9)
        curvature = by_turn @ forms @ by_turn.transpose(0, 2, 1)
        damping = 1e-3 * np.trace(curvature, axis1=1, axis2=2)[:, None, None] + 1e-15
        turns = -np.linalg.solve(curvature + damping * np.eye(3), by_turn @ forms @ matrices.reshape(-1, 9, 1))
        orientations = rotations.multiply(rotations.exp(turns[:, :, 0]), orientations)
    return orientations


def resect(points: Floats, directions: Floats) -> tuple[Floats, Floats]:
    """The position and orientation of the camera that sees world points in these directions, some of them false."""
    rng = np.random.default_rng(0)
    rows = rng.integers(len(points), size=TRIALS * POINTS_PER_TRIAL)
    orientations, shifts = solve_poses(np.repeat(np.arange(TRIALS), POINTS_PER_TRIAL), points[rows], directions[rows])
    predicted = points[rows] @ rotations.to_matrix(orientations).transpose(0, 2, 1) + shifts[:, None]
    predicted /= np.linalg.norm(predicted, axis=2, keepdims=True) + 1e-12
    best = np.argmin(np.median(np.linalg.norm(predicted - directions[rows], axis=2), axis=1))
    q_world_camera = rotations.inverse(orientations[best])
    return -rotations.rotate(q_world_camera, shifts[best]), q_world_camera
