"""A first path for the adjustment to start from, given cameras that are roughly right."""

import numpy as np
from scipy.ndimage import median_filter

from ..core import rotations
from ..core.arrays import Floats, Ints
from .resection import across, grid_terms, rotation_grid
from .residuals import by_matrix
from .sightings import Sightings, sum_by
from .spline import Path, Timeline, continuous, interpolate
from .unknowns import Rig

REWEIGHTINGS = 5  # enough to discount false rays: the adjustment does the rest
NEIGHBOUR_WEIGHT = 0.2  # of the rays of the knots on either side, so that a knot with one ray has a depth
CONTINUITY_WEIGHT = 0.3  # what a turn since the last knot costs, against the same turn away from one image


def triangulate(centres: Sightings, rig: Rig, timeline: Timeline) -> Path:
    """At each knot, the point nearest to the rays of about that time."""
    knots, count = _nearest_knots(timeline, centres.shared_times(rig.offsets)), len(timeline.knot_times)
    origins = rig.positions[centres.cameras]
    projections = across(rotations.rotate(rig.orientations[centres.cameras], centres.directions))
    feet = projections @ origins[:, :, None]
    middle = np.linalg.lstsq(projections.sum(axis=0), feet.sum(axis=0), rcond=None)[0]
    weights = np.ones((len(knots), 1, 1))
    for _ in range(REWEIGHTINGS):
        # A faint pull to the middle of the flight decides where rays are parallel.
        information = _with_neighbours(sum_by(knots, weights * projections, count)) + 1e-3 * np.eye(3)
        points = np.linalg.solve(information, _with_neighbours(sum_by(knots, weights * feet, count)) + 1e-3 * middle)
        misses = np.sum((projections @ points[knots] - feet) ** 2, axis=1, keepdims=True)
        weights = 1 / (1 + misses / (4 * np.median(misses) + 1e-12))
    seen = np.unique(knots)
    filtered = median_filter(points[seen, :, 0], size=(3, 1), mode="nearest")
    return Path(timeline, interpolate(timeline.knot_times, timeline.knot_times[seen], filtered))


def orient(path: Path, sightings: Sightings, rig: Rig, keypoints: Floats) -> Path:
    """Turns the path of the keypoints' middle into the path of the body.

    With the distance known, an image gives its keypoints' offsets across the line of sight in metres. The misfit of a
    rotation to those is quadratic in its entries, so every rotation of the grid is tried at every knot.
    """
    timeline, middle = path.timeline, keypoints.mean(axis=0)
    radius = np.linalg.norm(keypoints - middle, axis=1).max()
    rows = sightings.take(sightings.in_tracklet & timeline.covers(sightings.shared_times(rig.offsets)))
    times, (first, image) = rows.shared_times(rig.offsets), rows.images()
    sight = path.position(times) - rig.positions[rows.cameras]
    directions = rotations.rotate(rig.orientations[rows.cameras], rows.directions)

    def centred(values: Floats) -> Floats:
        return values - (sum_by(image, values, len(first)) / np.bincount(image)[:, None])[image]

    offsets = centred(directions * np.linalg.norm(sight, axis=1, keepdims=True)) / radius
    plausible = np.bincount(image, np.linalg.norm(offsets, axis=1) > 2)[image] == 0
    by_entries = across(directions) @ by_matrix(centred(rows.points) / radius) * plausible[:, None, None]
    knots, count = _nearest_knots(timeline, times), len(timeline.knot_times)
    forms = _with_neighbours(sum_by(knots, by_entries.transpose(0, 2, 1) @ by_entries, count))
    linear_terms = _with_neighbours(sum_by(knots, (offsets[:, None, :] @ by_entries)[:, 0], count))
    entries, products = grid_terms()
    chosen: list[int] = []
    for form, linear in zip(forms, linear_terms, strict=True):
        # The last knot decides what the images leave open, such as the roll of a wand about its length.
        previous = entries[:, chosen[-1]] if chosen else 0.0
        chosen.append(int(np.argmin(form.ravel() @ products - (2 * linear + CONTINUITY_WEIGHT * previous) @ entries)))
    orientations = rotations.normalised(timeline.smooth(continuous(rotation_grid()[chosen]), timeline.spacing))
    return path.of_body(orientations, middle)


def _nearest_knots(timeline: Timeline, times: Floats) -> Ints:
    knots, weights = timeline.weights(times)
    return np.asarray(knots[:, 0] + weights[0].argmax(axis=1))


def _with_neighbours(sums: Floats) -> Floats:
    result = sums.copy()
    result[1:] += NEIGHBOUR_WEIGHT * sums[:-1]
    result[:-1] += NEIGHBOUR_WEIGHT * sums[1:]
    return result
