"""Detections as rays with the lens removed, and the times at which cameras see the target together."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Flags, Floats, Ints
from ..core.rotations import normalised
from ..core.tables import Recording
from ..sensors.imu_mount import keypoints_from_imu

SIMULTANEOUS_S = 0.15  # images this close count as simultaneous: cameras have no common trigger, and may run at 5 Hz
MIN_SHARED_IMAGES = 10  # 20 equations for a camera's 7 unknowns, which leaves enough to tell a false detection
# A tracklet is a run of detections that follow each other in the image. First guesses use only those.
TRACKLET_RATE = 1.5  # rad/s: a brisk target close to a camera
TRACKLET_NOISE_PX = 10.0  # allowed on top of that motion: several times a detector's noise
TRACKLET_GAP_S = 0.6  # three images at 5 Hz
TRACKLET_REACH_S = 0.1  # the allowance stops growing here, or at a low rate any false detection would pass


@dataclass(frozen=True)
class Sightings:
    """One row per detection, sorted by camera and then by time."""

    cameras: Ints
    times: Floats  # seconds on the camera's own clock, from an origin that all share
    points: Floats  # (n, 3): the keypoint along the target's axes, from its IMU if it has one
    directions: Floats  # (n, 3): unit, in the optical frame
    to_pixels: Floats  # (n, 2, 3): the lens's derivative at that direction
    pixels: Floats  # (n, 2)
    in_tracklet: Flags  # whether it continues a track in the image, as a false detection rarely does

    def __len__(self) -> int:
        return len(self.times)

    def take(self, rows: Flags | Ints) -> "Sightings":
        return Sightings(*(getattr(self, column.name)[rows] for column in fields(self)))

    def of_cameras(self, kept: Flags) -> "Sightings":
        """The rows of the cameras that are kept, which are numbered afresh."""
        rows = self.take(kept[self.cameras])
        return replace(rows, cameras=(np.cumsum(kept) - 1)[rows.cameras])

    def shared_times(self, offsets: Floats) -> Floats:
        return self.times + offsets[self.cameras]

    def images(self) -> tuple[Ints, Ints]:
        """The first row of each image, and the image of each row."""
        is_first = np.ones(len(self), dtype=bool)
        is_first[1:] = (np.diff(self.cameras) != 0) | (np.diff(self.times) != 0)
        return np.flatnonzero(is_first), np.cumsum(is_first) - 1

    def thinned(self, period: float) -> "Sightings":
        """At most one image per camera and `period`."""
        first, image = self.images()
        slots = replace(self.take(first), times=np.floor(self.times[first] / period))
        return self.take(np.isin(image, slots.images()[0]))

    def centres(self) -> "Sightings":
        """One row per image: the ray to the middle of its keypoints that are in tracklets."""
        rows = self.take(self.in_tracklet)
        first, image = rows.images()
        directions = normalised(sum_by(image, rows.directions, len(first)))
        slopes = rows.to_pixels[first]
        across = slopes - (slopes @ directions[:, :, None]) * directions[:, None, :]
        return replace(rows.take(first), directions=directions, to_pixels=across)


def sum_by(groups: Ints, values: Floats, count: int) -> Floats:
    totals = np.zeros((count, *values.shape[1:]))
    np.add.at(totals, groups, values)
    return totals


def read_sightings(recording: Recording, names: Sequence[str], origin_ns: int) -> Sightings:
    """The usable detections of the named cameras, each once. All of them must have a lens and a table."""
    parts = [_read_camera(recording, name, index, origin_ns) for index, name in enumerate(names)]
    return Sightings(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(Sightings)))


def _read_camera(recording: Recording, name: str, index: int, origin_ns: int) -> Sightings:
    table, lens = recording.detections[name], recording.network.cameras[name].pixel_lens
    assert lens is not None
    keypoints = keypoints_from_imu(recording.network.target)
    known = np.isin(table.keypoints, list(keypoints)) & np.isfinite(table.pixels).all(axis=1)
    rows = np.unique(np.c_[(table.stamps_ns - origin_ns) * 1e-9, table.keypoints, table.pixels][known], axis=0)
    times, ids, pixels = rows[:, 0], rows[:, 1].astype(int), rows[:, 2:]
    directions, _, valid = lens.unproject(pixels)
    times, ids, pixels, directions = times[valid], ids[valid], pixels[valid], directions[valid]
    in_tracklet = np.zeros(len(times), dtype=bool)
    for keypoint in np.unique(ids):
        track = ids == keypoint
        in_tracklet[track] = _in_tracklet(times[track], directions[track], TRACKLET_NOISE_PX / lens.fx)
    points = np.array([keypoints[keypoint] for keypoint in ids.tolist()], dtype=float).reshape(-1, 3)
    to_pixels = lens.project_with_jacobian(directions)[1]
    return Sightings(np.full(len(times), index), times, points, directions, to_pixels, pixels, in_tracklet)


def _in_tracklet(times: Floats, directions: Floats, noise: float) -> Flags:
    supporters = np.zeros(len(times), dtype=int)
    for lag in (1, 2, 3):
        elapsed = times[lag:] - times[:-lag]
        moved = np.linalg.norm(directions[lag:] - directions[:-lag], axis=1)
        close = (elapsed < TRACKLET_GAP_S) & (moved < noise + TRACKLET_RATE * np.minimum(elapsed, TRACKLET_REACH_S))
        supporters[lag:] += close
        supporters[:-lag] += close
    return supporters >= 2


def is_near(times: Floats, sorted_others: Floats, within: float = SIMULTANEOUS_S) -> Flags:
    return np.asarray(np.searchsorted(sorted_others, times + within) > np.searchsorted(sorted_others, times - within))


def covisibility(centres: Sightings, offsets: Floats) -> Flags:
    """For each image (rows), which cameras (columns) saw the target at that time, its own included."""
    times = centres.shared_times(offsets)
    return np.stack([is_near(times, times[centres.cameras == other]) for other in range(len(offsets))], axis=1)


def shared_images(centres: Sightings, offsets: Floats) -> Floats:
    """In how many of each camera's images (rows) each camera (columns) saw the target too."""
    return sum_by(centres.cameras, covisibility(centres, offsets).astype(float), len(offsets))


def largest_group(centres: Sightings, offsets: Floats) -> Flags:
    """The most cameras that are linked, directly or through others, by seeing the target together."""
    shared = shared_images(centres, offsets)
    labels = connected_components(np.minimum(shared, shared.T) >= MIN_SHARED_IMAGES, directed=False)[1]
    group = np.asarray(labels == np.argmax(np.bincount(labels)))
    return group if group.sum() > 1 else np.zeros_like(group)
