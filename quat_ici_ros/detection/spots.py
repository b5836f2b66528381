"""Bright spots, such as LEDs and reflective balls, to a fraction of a pixel."""

import numpy as np
from scipy import ndimage

from ..core.arrays import Floats, Ints

SKIRT = 3  # pixels round a spot's bright core that hold the rest of its light
REACH = 2 * SKIRT  # within which another spot's light mixes with it
FLOOR = 0.1  # of a spot's height over its surroundings: what lies lower is mostly noise
WIDEST_SHARE = 0.1  # of the image's longer side. Anything wider is a window or a wall
_TOUCHING = np.ones((3, 3), dtype=bool)


class TooManySpots(ValueError):
    pass


def find_spots(grey: Ints, threshold: float, most: int) -> Floats:
    """The centroids (n, 2) of the patches that reach `threshold`. One that the image's border cuts is left out."""
    height, width = grey.shape
    lit = np.flatnonzero(grey.max(axis=1) >= threshold)
    centres, count = [], 0
    # Most rows are dark, so only the bands that are not get labelled.
    for rows in np.split(lit, np.flatnonzero(np.diff(lit) > REACH) + 1) if len(lit) else ():
        top = max(rows[0] - REACH, 0)
        band = grey[top : rows[-1] + REACH + 1]
        labels, found = ndimage.label(band >= threshold, _TOUCHING)
        if (count := count + found) > most:
            raise TooManySpots(f"over {most} bright spots in one image")
        for label, (down, across) in enumerate(ndimage.find_objects(labels), start=1):
            is_cut = top + down.start == 0 or top + down.stop == height or across.start == 0 or across.stop == width
            if is_cut or max(down.stop - down.start, across.stop - across.start) > WIDEST_SHARE * max(height, width):
                continue
            near = tuple(slice(max(part.start - REACH, 0), part.stop + REACH) for part in (down, across))
            if (centre := _centroid(band[near], labels[near], label)) is not None:
                centres.append(centre + np.array([near[1].start, top + near[0].start]))
    return np.array(centres).reshape(-1, 2)


def _centroid(values: Ints, labels: Ints, label: int) -> Floats | None:
    is_own = labels == label
    surroundings = float(np.median(np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])))
    weights = np.maximum(values - (surroundings + FLOOR * (float(values[is_own].max()) - surroundings)), 0)
    distances, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    weights *= is_own[tuple(nearest)] & (distances <= SKIRT)  # each pixel's light goes to the nearest spot
    if not (total := weights.sum()):
        return None
    height, width = values.shape
    u, v = weights.sum(axis=0) @ np.arange(width), weights.sum(axis=1) @ np.arange(height)
    return np.array([u / total, v / total])
