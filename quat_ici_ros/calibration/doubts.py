"""Finds the cameras that a flight cannot determine, and says what to do about each."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..batch.sightings import MIN_SHARED_IMAGES, Sightings
from ..batch.uncertainty import ORIENTATION_SIGMA, POSITION_SIGMA
from ..batch.unknowns import Unknowns
from ..core.arrays import Flags, Floats

MIN_SPREAD = 10.0  # times the pixel noise, across a line or from a point: less could be that noise and a wobble
MAX_NOISE_RATIO = 8.0  # times the camera's `pixel_sigma`: more than a misjudged noise or a rough lens explains
NOISE_WARNING_RATIO = 2.0  # times `pixel_sigma`: from here on, the tracker's gate drops many good detections
MAX_BLUR_RATIO = 2.5  # by which blurring the path may widen a sigma: a varied flight loses little by it
NEAR_WORST = 0.7  # of the worst camera's figure: cameras that are about as bad are left out with it
# Sigmas of position over the distance to the target, of orientation, and of the clock in seconds.
UNOBSERVABLE_SIGMAS = np.array([0.03, np.radians(1.5), 0.1])  # little better than a tape measure
WEAK_SIGMAS = np.array([0.006, np.radians(0.3), 0.008])  # each moves a pixel by several times its noise
# A camera has moved if nearly all of its last detections miss, for longer than a false track lasts.
MOVED_MISS_SHARE, MOVED_MIN_SHARE, MOVED_MIN_S = 0.7, 0.05, 2.0


@dataclass(frozen=True)
class Doubt:
    reason: str
    advice: str


FLY_MORE = "Fly loops and figures of eight through all of its view, near and far, high and low, at changing speed."
NO_LENS = Doubt("no lens is known", "Give it a `calibration` file, or record its CameraInfo topic in the bag.")
UNSEEN = Doubt("it never saw the target", "Check the detector, and fly through the camera's view.")
NO_TRACK = Doubt("its detections form no track", "Check the detector: it must find the target five times a second.")
NO_ROBOT_POSES = Doubt("its robot's pose is not known while it sees the target", "Record the robot's pose topic too.")
NO_FIXED_CAMERAS = Doubt(
    "it rides on a robot, and no fixed cameras give the target's path", "Calibrate with two or more fixed cameras."
)
NOT_COVISIBLE = Doubt(
    "it seldom or never saw the target together with the other usable cameras",
    "Fly for ten seconds or more where its view overlaps another's. If you did, check that their clocks agree.",
)
NO_LENGTH = Doubt(
    "one point with no IMU shows the network's shape, but not its size",
    "Give the `position` of two cameras or more, best of three that are `surveyed`.",
)
UNPLACED = Doubt(
    "there is no pose to start from",
    "Give a rough `position` and orientation, or move the target through more of what it shares with the others.",
)
HOVER = Doubt("the target only hovered in view", FLY_MORE)
LINE = Doubt("the target only flew a straight line in view, so a turn about that line is unobservable", FLY_MORE)
MISFIT = Doubt(
    "no pose explains its detections",
    "Check its lens, rough pose, clock and `pixel_sigma`, that it sees this target, and that it is firm.",
)
UNOBSERVABLE = Doubt("its pose is unobservable from this flight", FLY_MORE)
WEAKLY_DETERMINED = Doubt("its pose or clock is only weakly determined", FLY_MORE)


def seldom_seen(images: int) -> Doubt:
    reason = f"it saw the target in only {images} image{'s' * (images > 1)}, and needs {MIN_SHARED_IMAGES} or more"
    return Doubt(reason, UNSEEN.advice)


def excess_scatter(scatter_px: float, pixel_sigma: float) -> Doubt | None:
    if scatter_px <= NOISE_WARNING_RATIO * pixel_sigma:
        return None
    reason = f"its pixels scatter by {scatter_px:.1f}, but its `pixel_sigma` is {pixel_sigma:g}"
    return Doubt(reason, "Check its lens file and the keypoints, or raise `pixel_sigma`.")


class Undetermined(Exception):
    """The cameras, by index, without which the solution has to start again."""

    def __init__(self, doubts: Mapping[int, Doubt]) -> None:
        super().__init__(doubts)
        self.doubts = doubts


def refuse(cameras: Flags, doubt: Doubt) -> None:
    if cameras.any():
        raise Undetermined(dict.fromkeys(np.flatnonzero(cameras).tolist(), doubt))


def check_image_spread(centres: Sightings, angular_noise: Floats) -> None:
    """Before anything is solved. One camera may see a curve edge on, but only a line looks straight to them all."""
    extents = np.array([_extents(centres.directions[centres.cameras == index]) for index in range(len(angular_noise))])
    narrow = extents < MIN_SPREAD * angular_noise[:, None]
    if narrow[:, 1].all():
        raise Undetermined({index: HOVER if still else LINE for index, still in enumerate(narrow[:, 0])})


def check_path_spread(unknowns: Unknowns, centres: Sightings, angular_noise: Floats) -> None:
    """Keypoints would give a pose even from a hover, but one that rests on the last millimetre of their places."""
    doubts, times = {}, centres.shared_times(unknowns.rig.offsets)
    for index, distance in enumerate(distances(unknowns, centres)):
        points = unknowns.path.position(times[centres.cameras == index])
        if doubt := narrowness(points, angular_noise[index] * distance):
            doubts[index] = doubt
    if doubts:
        raise Undetermined(doubts)


def narrowness(points: Floats, noise_m: float) -> Doubt | None:
    length, width = _extents(points) / (MIN_SPREAD * noise_m)
    return HOVER if length < 1 else LINE if width < 1 else None


def check_fit(noise: Floats, pixel_sigmas: Floats) -> None:
    """One bad camera spoils the fit of others, so only the worst goes at first."""
    misfits = noise / pixel_sigmas
    refuse(misfits > max(MAX_NOISE_RATIO, NEAR_WORST * misfits.max()), MISFIT)


def sigma_ratios(sigmas: Floats, distances_m: Floats | float, limits: Floats) -> Floats:
    """How many times its limit the worst of each camera's sigmas is."""
    return np.asarray(
        np.max(np.c_[sigmas[:, POSITION_SIGMA] / distances_m, sigmas[:, ORIENTATION_SIGMA:]] / limits, axis=1)
    )


def check_sigmas(sigmas: Floats, unblurred: Floats, distances_m: Floats) -> None:
    """What is lost by blurring the path came from its noise, not from the flight, as on a circle at a steady speed.

    One loose camera loosens others, so only the worst go at first.
    """
    angles = sigmas[:, ORIENTATION_SIGMA]
    from_noise = angles / unblurred[:, ORIENTATION_SIGMA] / MAX_BLUR_RATIO * (angles > WEAK_SIGMAS[ORIENTATION_SIGMA])
    ratios = np.maximum(sigma_ratios(sigmas, distances_m, UNOBSERVABLE_SIGMAS), from_noise)
    refuse(~(ratios <= max(1.0, NEAR_WORST * ratios.max())), UNOBSERVABLE)


def distances(unknowns: Unknowns, sightings: Sightings) -> Floats:
    """From each camera to where it usually sees the target."""
    sight = unknowns.path.position(sightings.shared_times(unknowns.rig.offsets))
    lengths = np.linalg.norm(sight - unknowns.rig.positions[sightings.cameras], axis=1)
    return np.array([np.median(lengths[sightings.cameras == index]) for index in range(len(unknowns.rig))])


def last_misses(times: Floats, missed: Flags) -> int | None:
    """The row from which nearly all of a camera's detections miss until the end, if that is for long."""
    excess = np.cumsum(missed[::-1] - MOVED_MISS_SHARE)
    start = len(times) - 1 - int(np.argmax(excess))
    is_long = len(times) - start >= MOVED_MIN_SHARE * len(times) and times[-1] - times[start] >= MOVED_MIN_S
    return start if excess.max() > 0 and is_long else None


def _extents(points: Floats) -> Floats:
    """The spread along the two widest axes, as sigmas, without the few that stray furthest."""
    if len(points) < 3:
        return np.zeros(2)
    kept = points
    for _ in range(2):
        along = (points - kept.mean(axis=0)) @ np.linalg.svd(kept - kept.mean(axis=0), full_matrices=False)[2].T
        kept = points[np.all(np.abs(along) <= np.quantile(np.abs(along), 0.98, axis=0), axis=1)]
        kept = kept if len(kept) >= 3 else points
    return np.asarray(np.linalg.svd(kept - kept.mean(axis=0), compute_uv=False)[:2] / np.sqrt(len(kept)))
