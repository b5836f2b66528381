"""A tag's corners to a small fraction of a pixel, from its edges as the lens bends them.

The libraries fit straight lines, which miss the corners of a large tag in a raw image by pixels.
"""

import math

import numpy as np
from scipy.ndimage import map_coordinates

from ..core.arrays import Floats, Ints
from ..core.lens import Lens
from ..core.values import RAY_DIRECTION
from ..sensors.rays import make_rays
from .families import Family

PASSES = 3
LEAST_REACH, MOST_REACH = 1.25, 10.0  # pixels to each side of an edge: a sharp one is as wide as the first
WIDEST_STEP = 0.6  # pixels between a profile's samples, so that a sharp edge does not fall between two
END_SHARE = 0.1  # of an edge's length at each end is left out, since blur rounds the corners
MOST_PROFILES = 48  # an edge
NEXT, PREVIOUS = [1, 2, 3, 0], [3, 0, 1, 2]
_NO_TURN = np.eye(3)


def refined(grey: Ints, origin: tuple[int, int], corners: Floats, family: Family, lens: Lens | None) -> Floats | None:
    """`grey` is the part of the image from `origin` on. None if the edges are not where the corners say.

    Profiles across each edge give its offset from the curve between the corners, as the centroid of the squared slope.
    A line through those offsets gives one at each end, and a corner moves to satisfy both of its edges.
    """
    chords = corners[NEXT] - corners
    lengths = np.hypot(*chords.T)
    if lengths.min() < family.cells:
        return None
    outward = chords[:, ::-1] * (-1, 1) / lengths[:, None]
    # A profile must not reach the next edge, which is a cell away.
    cell = np.abs(np.sum(outward * (chords[NEXT] - chords[PREVIOUS]), axis=1)) / 2 / family.cells
    reach = np.minimum(0.6 * cell, 2 + cell / 8).clip(LEAST_REACH, MOST_REACH)[:, None]
    across = np.linspace(-1, 1, 2 * max(math.ceil(reach.max() / WIDEST_STEP), 4) + 1)
    between = (across[1:] + across[:-1]) / 2
    shares = np.linspace(END_SHARE, 1 - END_SHARE, min(max(int(lengths.max() / 1.5), 8), MOST_PROFILES))
    ends = np.stack([1 - shares, shares])
    curves = _curves(corners, ends, lens) - origin
    shifts = np.zeros((4, 2))  # outward, at each edge's start and end
    for _ in range(PASSES):
        offsets = shifts @ ends
        steps = offsets[..., None] + reach[..., None] * across
        places = [curves[..., axis, None] + steps * outward[:, axis, None, None] for axis in (1, 0)]
        slopes = np.diff(map_coordinates(grey, places, output=float, order=1, mode="nearest"))
        squares = np.maximum(-slopes if family.is_white_inside else slopes, 0) ** 2
        weights = squares.sum(axis=2) + 1e-9
        offsets += reach * (squares @ between) / weights
        weighted = ends * np.minimum(weights, weights.mean(axis=1, keepdims=True))[:, None]  # lest a glint rule
        shifts = np.linalg.solve(weighted @ ends.T, weighted @ offsets[..., None])[..., 0]
    normals = np.stack([outward, outward[PREVIOUS]], axis=1)
    if not np.all(np.abs(shifts) < 2 * reach) or np.abs(np.linalg.det(normals)).min() < 0.05:
        return None
    moves = np.linalg.solve(normals, np.stack([shifts[:, 0], shifts[PREVIOUS, 1]], axis=1)[..., None])
    return np.asarray(corners + moves[..., 0])


def _curves(corners: Floats, ends: Floats, lens: Lens | None) -> Floats:
    """Pixels (4, n, 2) along the images of the straight lines between the corners."""

    def between(points: Floats) -> Floats:
        return ends.T @ np.stack([points, points[NEXT]], axis=1)

    if lens is None or not (lens.is_fisheye or any(lens.distortion)):
        return between(corners)
    rays = make_rays(lens, _NO_TURN, 1.0, [(0.0, u, v) for u, v in corners.tolist()])
    if len(rays) < 4:
        return between(corners)
    return lens.project(between(rays[:, RAY_DIRECTION]).reshape(-1, 3)).reshape(4, -1, 2)
