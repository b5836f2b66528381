"""Cameras that are roughly right, from rough poses or none, with the target taken for a single point."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from ..batch.adjustment import Adjustment
from ..batch.first_path import triangulate
from ..batch.resection import resect, solve_poses
from ..batch.sightings import MIN_SHARED_IMAGES, Sightings, covisibility, is_near, largest_group
from ..batch.spline import Timeline, interpolate
from ..batch.unknowns import UNMOVED, Rig, Similarity, Unknowns
from ..core.arrays import Flags, Floats
from ..core.network import Target
from ..sensors.imu_mount import keypoints_from_imu
from .two_views import from_two_views

SPACING_S = 0.2  # of the knots: coarse, so that the path cannot bend to suit wrong cameras
IMAGE_PERIOD_S = 0.08  # two or three images of each camera for a knot are enough for a first guess
POSE_KEYPOINTS = 4  # the fewest that give one pose: three give up to four
OUTLIER_RATIO = 4.0  # a camera with this many times the others' residuals is in a wrong minimum, and is placed afresh
GOOD_MISFIT = 10.0  # pixel sigmas: what a coarse path leaves of cameras that are placed rightly
MAX_RETRY_RATIO = 0.7  # of its residuals before: a smaller gain is the same minimum again


@dataclass(frozen=True)
class RoughFit:
    rig: Rig  # of all cameras, with NaN for those that could not be placed
    unknowns: Unknowns  # of the placed ones
    misfits: Floats  # per camera: its residuals over its `pixel_sigma`, or infinity

    @property
    def score(self) -> float:
        return float(np.exp(np.mean(np.log(np.minimum(self.misfits, 1e4)))))


def shared_timeline(centres: Sightings, offsets: Floats, spacing: float) -> Timeline:
    """Covers the times at which two or more cameras see the target."""
    together = covisibility(centres, offsets).sum(axis=1) > 1
    return Timeline.covering(centres.shared_times(offsets)[together], spacing)


@dataclass(frozen=True)
class PoseInitialiser:
    target: Target
    sightings: Sightings
    min_noise: Floats
    on_step: Callable[[], None]

    def place(self, given: Rig) -> RoughFit | None:
        """The better of two starts: from the given poses, and from the target's shape or else its path alone."""
        centres = self.sightings.centres().thinned(IMAGE_PERIOD_S)
        same_place = np.all(given.positions[:, None] == given.positions, axis=2).sum(axis=1) > 1
        by_poses = self._complete(centres, given.without_poses(same_place))
        by_shape = self._complete(centres, _from_target_shape(self.sightings, given, self.target))
        if by_shape is None and not (by_poses and by_poses.rig.placed.all() and by_poses.score < GOOD_MISFIT):
            by_shape = self._complete(centres, from_two_views(self.sightings.centres(), given))
        if by_poses and by_shape:  # in a tie, the shape has the right scale whatever was given
            return by_poses if by_poses.score < 0.9 * by_shape.score else by_shape
        return by_poses or by_shape

    def _complete(self, centres: Sightings, start: Rig) -> RoughFit | None:
        fit = self._grow(centres, start)
        for _ in range(len(start)):
            if fit is None:
                break
            worst = np.argmax(np.where(fit.rig.placed, fit.misfits, 0))
            if fit.misfits[worst] < OUTLIER_RATIO * np.quantile(fit.misfits[fit.rig.placed], 0.25):
                break
            rig = replace(fit.rig, offsets=start.offsets).without_poses(np.arange(len(start)) == worst)
            again = self._grow(centres, rig)
            if again is None or again.misfits[worst] > MAX_RETRY_RATIO * fit.misfits[worst]:
                break
            fit = again
        return fit

    def _grow(self, centres: Sightings, rig: Rig) -> RoughFit | None:
        """Adjusts the placed cameras, and places others against the path that those see, while there are any."""
        fit = None
        while (larger := self._adjust(centres, rig)) and (not fit or larger.rig.placed.sum() > fit.rig.placed.sum()):
            fit, rig, path = larger, larger.rig, larger.unknowns.path
            times = centres.shared_times(rig.offsets)
            for camera in np.flatnonzero(~rig.placed):
                rows = (centres.cameras == camera) & path.timeline.covers(times)
                if rows.sum() >= MIN_SHARED_IMAGES:
                    position, orientation = resect(path.position(times[rows]), centres.directions[rows])
                    rig = rig.with_rows(np.array([camera]), Rig(position, orientation, rig.offsets[camera]))
            if rig is fit.rig:
                break
        return fit

    def _adjust(self, centres: Sightings, rig: Rig) -> RoughFit | None:
        used: Flags = rig.placed
        if used.sum() > 1:
            used[used.copy()] = largest_group(centres.of_cameras(used), rig.offsets[used])
        if used.sum() < 2:
            return None
        part, centres = rig.take(used), centres.of_cameras(used)
        timeline = shared_timeline(centres, part.offsets, SPACING_S)
        if not timeline.duration:
            return None
        centres = centres.take(timeline.covers(centres.shared_times(part.offsets)))
        adjustment = Adjustment(self.target, centres, self.min_noise[used], self.on_step)
        unknowns = adjustment.solve(Unknowns(part, triangulate(centres, part, timeline)), rounds=12).unknowns
        misfits = np.full(len(rig), np.inf)
        misfits[used] = adjustment.noise(unknowns) / adjustment.min_noise
        return RoughFit(rig.without_poses(~used).with_rows(used, unknowns.rig), unknowns, misfits)


def _from_target_shape(sightings: Sightings, given: Rig, target: Target) -> Rig:
    """An image of four keypoints says how far away the target is, so each camera has the flight in its own frame.

    Laying those flights over each other places the cameras. The target's orientation, which a small or flat target
    leaves in doubt, plays no part.
    """
    rig = given.without_poses(np.ones(len(given), dtype=bool))
    rows = sightings.take(sightings.in_tracklet).thinned(IMAGE_PERIOD_S)
    image = rows.images()[1]
    rows = rows.take(np.bincount(image)[image] >= POSE_KEYPOINTS)
    if len(target.keypoints) < POSE_KEYPOINTS or not len(rows):
        return rig
    first, image = rows.images()
    middle = np.mean(list(keypoints_from_imu(target).values()), axis=0)
    points = solve_poses(image, rows.points - middle, rows.directions)[1]
    cameras, times = rows.cameras[first], rows.shared_times(given.offsets)[first]
    for camera in np.unique(cameras):
        points[cameras == camera] = median_filter(points[cameras == camera], size=(3, 1), mode="nearest")
    camera, move = np.argmax(np.bincount(cameras)), UNMOVED
    while True:
        rig.positions[camera], rig.orientations[camera] = move.shift, move.rotation
        points[cameras == camera] = move(points[cameras == camera])
        known = np.flatnonzero(rig.placed[cameras])
        known = known[np.argsort(times[known])]
        overlapping = ~rig.placed[cameras] & is_near(times, times[known])
        overlaps = np.bincount(cameras[overlapping], minlength=len(rig))
        if overlaps.max() < MIN_SHARED_IMAGES:
            return rig
        camera = np.argmax(overlaps)
        own = overlapping & (cameras == camera)
        move = _overlay(points[own], interpolate(times[own], times[known], points[known]))


def _overlay(source: Floats, goal: Floats) -> Similarity:
    weights = np.ones(len(source))
    for _ in range(10):
        move = Similarity.fit(source, goal, weights=weights)
        misses = np.sum((move(source) - goal) ** 2, axis=1)
        weights = 1 / (1 + misses / (np.median(misses) + 1e-12))
    return move
