"""Rough guesses of where the target is, from rays alone. The filter then tries each, so they may be wrong."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.values import KEYPOINT_ID, KEYPOINT_PLACE, RAY_DIRECTION, RAY_KEYPOINT, View
from ...filtering.geometry import TargetGeometry

SIMULTANEOUS_NS = 260_000_000  # images this close may be solved together: a period of a 4 Hz camera
MAX_GROUPS = 4  # sets of images that give guesses: one is likely to be free of false rays
MAX_PARTNERS = 11  # later images among which one from another camera is looked for
MAX_READINGS = 3  # of one image: the target, a copy and one made of clutter
POSE_STEPS = 10  # enough to descend from the nearest of 24 starts
DISTINCT_TRACE = 2.9  # of the rotation between two poses: about 18°
MIN_PARALLAX = 0.05  # the sine of the angle between two rays that may be crossed
MAX_MISS = 0.03  # how far a ray may pass its point, as a share of the distance


class Seed(NamedTuple):
    stamp_ns: int
    pivot: Floats
    distance: float  # from the cameras
    orientation_xyzw: Floats | None


def seeds_of(geometry: TargetGeometry, views: Sequence[tuple[int, View]], posed: bool) -> list[Seed]:
    """A few guesses, each from other cameras where possible: whole poses if `posed`, else positions."""
    found: list[Seed] = []
    groups = 0
    for attempt, group in enumerate(_groups(views, alone=posed)):
        solve = _solve_pose if posed else _triangulate
        solutions = [seed for images in product(*map(_readings, group)) for seed in solve(geometry, list(images))]
        found += solutions
        groups += bool(solutions)
        if groups == MAX_GROUPS or attempt >= 3 * MAX_GROUPS:
            break
    return found


def _groups(views: Sequence[tuple[int, View]], alone: bool) -> Iterator[list[View]]:
    """Early pairs of images from two cameras, every pair of cameras before any again; then single images."""
    pairs: list[tuple[int, list[View]]] = []
    taken: dict[frozenset[int], int] = {}
    for index, (source, view) in enumerate(views):
        partner = next((pair for pair in views[index + 1 : index + 1 + MAX_PARTNERS] if pair[0] != source), None)
        groups = [({source}, [view])] if alone and len(view.rays) >= 4 else []
        if partner is not None and partner[1].stamp_ns - view.stamp_ns <= SIMULTANEOUS_NS:
            groups.append(({source, partner[0]}, [view, partner[1]]))
        for cameras, group in groups:
            repeats = taken[frozenset(cameras)] = taken.get(frozenset(cameras), -1) + 1
            pairs.append((2 * repeats + (len(group) == 1), group))
    return (group for _, group in sorted(pairs, key=lambda pair: pair[0]))


def _readings(view: View) -> list[View]:
    """An image with several candidates for a keypoint, as a few with one each: the most compact sets of them."""
    ids = view.rays[:, RAY_KEYPOINT]
    kinds = sorted(set(ids.tolist()))
    if len(kinds) == len(ids):
        return [view]
    directions = view.rays[:, RAY_DIRECTION]
    angles = np.linalg.norm(directions[:, None] - directions, axis=-1)
    nearest = np.stack([np.flatnonzero(ids == kind)[angles[:, ids == kind].argmin(axis=1)] for kind in kinds], axis=1)
    sets = sorted(
        np.unique(nearest, axis=0), key=lambda rows: float(np.median(angles[np.ix_(rows, rows)].mean(axis=0)))
    )
    readings: list[View] = []
    taken: set[int] = set()
    for rows in sets:
        if len(readings) < MAX_READINGS and len(taken.intersection(rows.tolist())) <= len(rows) / 2:
            readings.append(view._replace(rays=view.rays[rows]))
            taken.update(rows.tolist())
    return readings


def _triangulate(geometry: TargetGeometry, group: list[View]) -> list[Seed]:
    """The midpoint of the closest two rays, one from each image."""
    first, second = (view.rays[:, RAY_DIRECTION] for view in group)
    baseline = group[1].origin - group[0].origin
    cosines = first @ second.T
    sines_squared = np.maximum(1 - cosines**2, 1e-12)
    along_first, along_second = (first @ baseline)[:, None], (second @ baseline)[None, :]
    depths = np.array([along_first - cosines * along_second, cosines * along_first - along_second]) / sines_squared
    ends = depths[0][..., None] * first[:, None], baseline + depths[1][..., None] * second[None, :]
    usable = (sines_squared > MIN_PARALLAX**2) & (depths.min(axis=0) > 0)
    misses = np.where(usable, np.linalg.norm(ends[0] - ends[1], axis=-1), np.inf)
    best = np.unravel_index(np.argmin(misses), misses.shape)
    distance = float(depths[0][best] + depths[1][best]) / 2
    if not misses[best] < 2 * MAX_MISS * distance + 4 * np.sqrt(geometry.scatter):
        return []
    return [Seed(group[0].stamp_ns, group[0].origin + (ends[0][best] + ends[1][best]) / 2, distance, None)]


def _solve_pose(geometry: TargetGeometry, group: list[View]) -> list[Seed]:
    """The best two local minima of the keypoints' distances from their rays: a flat target seen once has two.

    The best position is linear in the rotation matrix, which leaves a quadratic form in its nine entries.
    """
    table = np.concatenate([view.rays for view in group])
    if len(set(table[:, RAY_KEYPOINT])) < 3 or len(table) < 3 + len(group):
        return []
    origins = np.concatenate([np.broadcast_to(view.origin, (len(view.rays), 3)) for view in group]) - group[0].origin
    points = (
        geometry.keypoints[np.searchsorted(geometry.keypoints[:, KEYPOINT_ID], table[:, RAY_KEYPOINT]), KEYPOINT_PLACE]
        - geometry.pivot
    )
    directions = table[:, RAY_DIRECTION]
    across = np.eye(3) - directions[:, :, None] * directions[:, None, :]
    # Each ray's offset `pivot + R k − origin` as a matrix on `[R row by row, 1]`.
    offsets = np.concatenate([np.einsum("ab,nc->nabc", np.eye(3), points).reshape(-1, 3, 9), -origins[..., None]], 2)
    pivot = -np.linalg.solve(across.sum(axis=0) + 1e-12 * np.eye(3), np.sum(across @ offsets, axis=0))
    offsets = offsets + pivot
    misses = (across @ offsets).reshape(-1, 10)
    matrices = _descend(misses.T @ misses)
    entries = np.c_[matrices.reshape(-1, 9), np.ones(len(matrices))]
    depths = np.einsum("na,nak->nk", directions, offsets) @ entries.T
    distances = np.maximum(np.abs(depths).mean(axis=0), 1e-9)
    costs = np.sqrt(np.sum((misses @ entries.T) ** 2, axis=0) / len(table))
    plausible = (depths.min(axis=0) > 0) & (costs < np.minimum(MAX_MISS * distances, np.sqrt(geometry.scatter)))
    seeds: list[Seed] = []
    kept: list[int] = []
    for index in sorted(np.flatnonzero(plausible).tolist(), key=lambda i: costs[i]):
        distinct = all(np.sum(matrices[index] * matrices[other]) < DISTINCT_TRACE for other in kept)
        if distinct and len(kept) < 2 and (not kept or costs[index] < 3 * costs[kept[0]] + 1e-3 * distances[index]):
            kept.append(index)
            position, orientation = group[0].origin + pivot @ entries[index], rotations.from_matrix(matrices[index])
            seeds.append(Seed(group[0].stamp_ns, position, float(distances[index]), orientation))
    return seeds


def _descend(form: Floats) -> Floats:
    """Gauss-Newton on the rotation, from all of a cube's orientations at once."""
    matrices = _cube_rotations()
    generators = rotations.skew(np.eye(3))
    damping = 1e-6 * np.trace(form[:9, :9]) * np.eye(3) + 1e-30 * np.eye(3)
    for _ in range(POSE_STEPS):
        jacobians = (generators @ matrices[:, None]).reshape(-1, 3, 9)
        gradients = jacobians @ (matrices.reshape(-1, 9) @ form[:9, :9] + form[9, :9])[..., None]
        steps = -np.linalg.solve(jacobians @ form[:9, :9] @ jacobians.transpose(0, 2, 1) + damping, gradients)[..., 0]
        steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1.0)
        matrices = rotations.to_matrix(rotations.exp(steps)) @ matrices
    return matrices


@cache
def _cube_rotations() -> Floats:
    axes = np.r_[np.eye(3), -np.eye(3)]
    return np.array([[x, y, np.cross(x, y)] for x, y in product(axes, axes) if x @ y == 0])
