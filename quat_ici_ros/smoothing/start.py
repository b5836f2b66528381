"""Where the adjustment starts: the times that have a path, and the filter's track on the spline's knots."""

import numpy as np

from ..batch.first_imu import at_knots, integrate
from ..batch.residuals import ImuSamples
from ..batch.sightings import SIMULTANEOUS_S, Sightings, is_near
from ..batch.spline import LONGEST_GAP_S, Path, Timeline, continuous, interpolate
from ..core import rotations
from ..core.arrays import Flags, Floats, Ints
from ..core.state import ATTITUDE_ERROR
from ..core.tables import PoseTable

KNOWN_ATTITUDE = np.radians(15.0) ** 2  # rad², summed over the axes: Gauss-Newton converges from so near


def cameras_seeing(sightings: Sightings, times: Floats) -> Ints:
    """How many do at about each time."""
    counts = np.zeros(len(times), dtype=np.int64)
    for camera in np.unique(sightings.cameras):
        counts += is_near(times, sightings.times[sightings.cameras == camera], 2 * SIMULTANEOUS_S)
    return counts


def is_fixed(sightings: Sightings, has_shape: bool) -> Flags:
    """Whether the rays of about that time give a position: those of two cameras, or three keypoints of one image."""
    image, cameras = sightings.images()[1], cameras_seeing(sightings, sightings.times)
    return np.asarray((cameras > 1) | (has_shape & (np.bincount(image)[image] > 2)))


def is_followed(sightings: Sightings, track_times: Floats, has_shape: bool, has_imu: bool) -> Flags:
    """Whether the filter had a track about then. With no IMU, a lone ray soon says nothing of the distance."""
    followed = is_near(sightings.times, track_times, LONGEST_GAP_S)
    if has_imu:
        return followed
    return followed & is_near(sightings.times, np.sort(sightings.times[is_fixed(sightings, has_shape)]), LONGEST_GAP_S)


def first_path(timeline: Timeline, track: PoseTable, times: Floats, lever: Floats, oriented: bool) -> Path:
    """Of the point at `lever` in the target's frame. `times` are those of the track."""
    points = track.positions + rotations.rotate(track.orientations_xyzw, lever)
    at = _within_stretches(timeline, times)
    positions = interpolate(at, times, points)
    if not oriented:
        return Path(timeline, positions)
    return Path(timeline, positions, rotations.normalised(interpolate(at, times, continuous(track.orientations_xyzw))))


def knows_attitude(timeline: Timeline, track: PoseTable, times: Floats) -> Flags:
    """At each knot, whether the filter did."""
    assert track.covariances is not None
    variances = np.einsum("nii->n", track.covariances[:, ATTITUDE_ERROR, ATTITUDE_ERROR])
    is_sure = np.interp(timeline.knot_times, times, variances) < KNOWN_ATTITUDE
    return np.asarray(is_sure & is_near(timeline.knot_times, times))


def with_gyroscope(path: Path, known: Flags, samples: ImuSamples) -> Path:
    """Carries the attitude to the knots where the filter did not know it, from the next one where it did."""
    assert path.orientations is not None
    timeline, orientations = path.timeline, path.orientations.copy()
    rates = at_knots(samples, timeline, 0.0)[0]
    for knots in np.split(np.arange(len(known)), timeline.first_knots[1:]):
        sure = np.flatnonzero(known[knots]) if known[knots].any() else np.array([len(knots) - 1])
        sources = sure[np.minimum(np.searchsorted(sure, np.arange(len(knots))), len(sure) - 1)]
        turned = integrate((rates[knots][1:] + rates[knots][:-1]) / 2 * timeline.spacing)
        since = rotations.multiply(rotations.inverse(turned[sources]), turned)
        orientations[knots] = rotations.multiply(orientations[knots[sources]], since)
    return Path(timeline, path.positions, continuous(orientations))


def _within_stretches(timeline: Timeline, times: Floats) -> Floats:
    """The knots' times, held to the track of their own stretch, so that nothing is drawn from across a gap."""
    first = np.minimum(np.searchsorted(times, timeline.starts), len(times) - 1)
    last = np.maximum(np.searchsorted(times, timeline.ends) - 1, 0)
    return np.asarray(np.clip(timeline.knot_times, *times[np.array([first, last])[:, timeline.knot_stretches]]))
