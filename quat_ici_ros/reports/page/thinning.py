"""Which samples to draw, so that a figure's size is bounded and its extremes survive."""

import numpy as np

from ...core.arrays import Floats, Ints


def strokes(points: Floats, budget: int) -> list[Floats]:
    """A curve (n, d) cut at its non-finite rows, as at most `budget` points in all.

    Each run of consecutive samples is stood in for by those that are lowest and highest on each axis.
    """
    finite = np.isfinite(points).all(axis=1)
    stroke_ids, points = np.cumsum((~finite).astype(np.intp))[finite], points[finite]
    if len(points) > budget:
        breaks = np.flatnonzero(np.diff(stroke_ids))
        if len(breaks) > budget // 8:  # too many gaps to show: keep the longest
            breaks = np.sort(breaks[np.argsort(-np.diff(stroke_ids)[breaks], kind="stable")[: budget // 8]])
            stroke_ids = np.searchsorted(breaks, np.arange(len(points)))
        ends = np.concatenate([[0, len(points) - 1], breaks, breaks + 1])
        kept = np.union1d(ends, _extremes(points, budget - len(ends)))
        stroke_ids, points = stroke_ids[kept], points[kept]
    return np.split(points, np.flatnonzero(np.diff(stroke_ids)) + 1) if len(points) else []


def scatter(points: Floats, budget: int) -> Floats:
    """At most `budget` of the pixels (n, 2): an even sample for density, and one from every occupied cell."""
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) <= budget:
        return points
    occupied, cell_size = np.arange(len(points)), 2.0
    while len(occupied) > max(budget // 2, 4):
        cells = (points[occupied] // cell_size).astype(np.int64)
        occupied = occupied[np.unique(cells[:, 0] * 2**20 + cells[:, 1], return_index=True)[1]]
        cell_size *= 1.5
    return points[np.union1d(occupied, np.linspace(0, len(points) - 1, budget // 2).astype(int))]


def _extremes(points: Floats, budget: int) -> Ints:
    count, axes = points.shape
    run = -(-count // max(budget // (2 * axes), 1))
    runs = np.pad(points, ((0, -count % run), (0, 0)), mode="edge").reshape(-1, run, axes)
    starts = run * np.arange(len(runs))[:, None]
    return np.concatenate([starts + runs.argmin(axis=1), starts + runs.argmax(axis=1)]).ravel()
