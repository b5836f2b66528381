"""Each camera's rays as tracks in time, without false detections, so that they can be read at common instants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.state import ATTITUDE_ERROR, POSE_ERROR, POSITION_ERROR
from ...core.values import RAY_COVARIANCE, RAY_DIRECTION, RAY_KEYPOINT, View
from ...native import compiled

LONGEST_GAP_S = 0.6  # that is interpolated
SAME_INSTANT_S = 1e-3
NOISE_REACH = 5.0  # sigmas within which two rays are the same
SLOWEST_JUMP = 0.5  # rad/s: a ray that moves less than this from its neighbours in time is never false
LEAST_ACCELERATION = 0.05  # rad/s², of a ray
MANOEUVRE_S = 0.15  # over which a ray's acceleration shows above its noise
VAGUEST_POSE = 0.1  # rad or m: a view whose declared pose is worse says nothing
MOST_KEYPOINTS = 8  # per instant
MEDIAN_LENGTH = 1.177  # of unit noise on two axes
KEY_STRIDE_S = 1e6  # longer than any window, so that one sorted key orders rays by keypoint and then by time
_EXACT = np.zeros((6, 6))


class Rays(NamedTuple):
    """By instant and keypoint, and after stacking by camera. Where there is no ray, its variance is infinite."""

    directions: Floats
    origins: Floats
    variances: Floats  # rad² per axis


@dataclass(frozen=True, slots=True)
class Track:
    """One camera's rays, at most one for a keypoint in an image, sorted by keypoint and then by time."""

    keypoints: Ints  # indices into the target's sorted ids
    times: Floats
    directions: Floats
    origins: Floats
    sigmas: Floats  # rad per axis, as the file states them
    declared: Floats  # (7,) sigmas of the camera's orientation, position and clock
    noise_ratio: float  # the measured noise over the stated, at least 1
    acceleration: float  # rad/s²

    def is_still(self, since: float = -np.inf) -> bool:
        """Whether nearly all rays from then on stay within the noise of their keypoint's usual place."""
        rows = self.times >= since
        if len(np.unique(self.times[rows])) < 3:
            return False
        directions, keypoints = self.directions[rows], self.keypoints[rows]
        for keypoint in np.unique(keypoints):
            directions[keypoints == keypoint] -= np.median(directions[keypoints == keypoint], axis=0)
        return bool(np.mean(length(directions) < NOISE_REACH * self.noise_ratio * self.sigmas[rows]) > 0.9)


@compiled
def rays_at(track: Track, times: Floats, keypoints: Ints, /) -> Rays:
    """Linear in time, which errs by `a (t − t₀)(t₁ − t) / 2`. `keypoints` has a row for each time."""
    times = times[:, None]
    after = np.searchsorted(track.keypoints * KEY_STRIDE_S + track.times, keypoints * KEY_STRIDE_S + times)
    before, after = np.maximum(after - 1, 0), np.minimum(after, len(track.times) - 1)
    # A ray at nearly the very instant needs no second one.
    for one, other in ((before, after), (after, before)):
        exact = (track.keypoints[one] == keypoints) & (np.abs(track.times[one] - times) < SAME_INSTANT_S)
        other[exact] = one[exact]
    since, until = times - track.times[before], track.times[after] - times
    found = (track.keypoints[before] == keypoints) & (track.keypoints[after] == keypoints)
    found &= (np.minimum(since, until) > -SAME_INSTANT_S) & (since + until < LONGEST_GAP_S)
    share = np.clip(since / np.maximum(since + until, 1e-9), 0, 1)[..., None]
    directions = track.directions[before] + share * (track.directions[after] - track.directions[before])
    origins = track.origins[before] + share * (track.origins[after] - track.origins[before])
    variances = (track.noise_ratio * track.sigmas[before]) ** 2 + (track.acceleration * since * until / 2) ** 2
    return Rays(unit(directions), origins, np.where(found, variances, np.inf))


def length(vectors: Floats) -> Floats:
    """Several times quicker than `np.linalg.norm` at these sizes."""
    return np.asarray(np.sqrt(np.einsum("...i,...i", vectors, vectors)))


def unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(length(vectors), 1e-12)[..., None]


def _quantile(values: Floats, share: float) -> Floats:
    """Along the first axis. numpy's own takes ten times as long at these sizes."""
    ordered, (below, rest) = np.sort(values, axis=0), divmod(share * (len(values) - 1), 1)
    return np.asarray((1 - rest) * ordered[int(below)] + rest * ordered[int(below) + (rest > 0)])


class Candidates(NamedTuple):
    """A camera's rays, sorted by keypoint and then by time. An image may have several for a keypoint."""

    keypoints: Ints
    times: Floats
    directions: Floats
    sigmas: Floats
    origins: Floats
    pose_sigmas: Floats  # (n, 7), as `Track.declared`

    def take(self, rows: Flags | Ints) -> "Candidates":
        return Candidates(*(column[rows] for column in self))  # type: ignore[arg-type]


def read_tracks(views: Mapping[str, Sequence[View]], ids: Ints, origin_ns: int) -> dict[str, Track]:
    """Of the cameras whose views hold a track of the keypoints with these sorted ids."""
    found = {name: _candidates(own, ids, origin_ns) for name, own in views.items() if own}
    found = {name: rays.take(_is_steady(rays)) for name, rays in found.items() if len(rays.times) > 1}
    doubled = [name for name, rays in found.items() if np.sum(~_is_alone(rays)) > 0.05 * len(rays.times)]
    tracks = {}
    for name, steady in found.items():
        # What two cameras see twice is a copy of the target, and others may see that copy alone.
        rays = steady.take(_is_foreground(steady)) if name in doubled or len(doubled) > 1 else steady
        if len(rays.times) > 1 and len((rays := rays.take(_is_alone(rays))).times) > 1:
            columns = rays.keypoints, rays.times, rays.directions, rays.origins, rays.sigmas
            tracks[name] = Track(*columns, _quantile(rays.pose_sigmas, 0.5), *_roughness(rays))
    # A camera that is seldom heard misses the manoeuvres between its rays, so it takes the others' word for them.
    sizes = [len(track.times) for track in tracks.values()]
    usual = float(np.average([track.acceleration for track in tracks.values()], weights=sizes)) if tracks else 0.0
    return {name: replace(track, acceleration=max(track.acceleration, usual)) for name, track in tracks.items()}


def _candidates(views: Sequence[View], ids: Ints, origin_ns: int) -> Candidates:
    stamps_ns, origins, tables, covariances, clock_variances = zip(*views, strict=True)
    of_poses = np.array([_EXACT if each is None else each for each in covariances]).diagonal(0, 1, 2)
    variances = np.column_stack([of_poses[:, ATTITUDE_ERROR], of_poses[:, POSITION_ERROR], clock_variances])
    image, rays = np.repeat(np.arange(len(views)), list(map(len, tables))), np.concatenate(tables)
    found = Candidates(
        np.searchsorted(ids, rays[:, RAY_KEYPOINT]),
        np.array([(stamp_ns - origin_ns) * 1e-9 for stamp_ns in stamps_ns])[image],
        rays[:, RAY_DIRECTION],
        np.sqrt(np.maximum(rays[:, RAY_COVARIANCE.diagonal()].sum(axis=1) / 2, 1e-12)),
        np.array(origins)[image],
        np.sqrt(np.maximum(variances, 0))[image],
    )
    usable = (ids.take(found.keypoints, mode="clip") == rays[:, RAY_KEYPOINT]) & np.isfinite(rays).all(axis=1)
    usable &= (found.pose_sigmas[:, POSE_ERROR] < VAGUEST_POSE).all(axis=1) & (np.abs(found.times) < KEY_STRIDE_S / 4)
    order = np.lexsort((found.times, found.keypoints))
    return found.take(order[usable[order]])


def _is_alone(rays: Candidates) -> Flags:
    """Of two lasting candidates nothing here tells the true one, so neither is used."""
    differs = _is_first(rays)
    return np.asarray(differs & np.append(differs[1:], True))


def _is_first(rays: Candidates) -> Flags:
    """Of its keypoint's candidates in an image."""
    first = np.ones(len(rays.times), dtype=bool)
    first[1:] = (rays.keypoints[1:] != rays.keypoints[:-1]) | (rays.times[1:] != rays.times[:-1])
    return first


def _is_steady(rays: Candidates) -> Flags:
    """A false detection jumps from its neighbours in time far faster than the target moves."""
    keypoints, times, directions, sigmas, *_ = rays
    first = np.flatnonzero(_is_first(rays))
    candidates = min(round(len(times) / len(first) + 0.4), 6)
    lags = range(1, min(3 * candidates, len(times) - 1) + 1)
    speeds = np.full((2 * len(lags), len(times)), np.inf)
    for lag in lags:
        elapsed = times[lag:] - times[:-lag]
        paired = (keypoints[lag:] == keypoints[:-lag]) & (elapsed > 0) & (elapsed < LONGEST_GAP_S)
        jump = length(directions[lag:] - directions[:-lag]) - NOISE_REACH * sigmas[lag:]
        speeds[2 * lag - 2, lag:] = speeds[2 * lag - 1, :-lag] = np.where(paired, jump / (elapsed + 1e-9), np.inf)
    speed = np.sort(speeds, axis=0)[int(candidates > 1)]  # amid clutter, one close neighbour may be chance
    slowest = np.minimum.reduceat(speed, first)
    usual = float(_quantile(slowest[np.isfinite(slowest)], 0.75)) if np.isfinite(slowest).any() else 0.0
    return np.asarray(speed < max(SLOWEST_JUMP, 4 * usual))


def _is_foreground(rays: Candidates) -> Flags:
    """Of several candidates, one that stays in its place for long is a reflection or a copy."""
    kept, doubled = np.ones(len(rays.times), dtype=bool), ~_is_alone(rays)
    for keypoint in np.unique(rays.keypoints):
        own = rays.keypoints == keypoint
        for others in (rays.directions[own], rays.directions[own & doubled]):
            few = others[:: len(others) // 40 * 2 + 1]  # an odd step, to take from both of two candidates
            near = length(rays.directions[own, None] - few) < NOISE_REACH * rays.sigmas[own, None]
            kept[own] &= near.sum(axis=1) < max(0.25 * len(few), 3)
    return kept


def _roughness(rays: Candidates) -> tuple[float, float]:
    """The noise ratio and the acceleration, from how far rays lie off the chord between their neighbours."""
    keypoints, times, directions, sigmas, *_ = rays

    def off_chord(lag: int) -> tuple[Floats, Floats]:
        middle = np.arange(lag, len(times) - lag)
        middle = middle[keypoints[middle - lag] == keypoints[middle + lag]]
        since, until = times[middle] - times[middle - lag], times[middle + lag] - times[middle]
        share = since / (since + until)
        chord = directions[middle - lag] + share[:, None] * (directions[middle + lag] - directions[middle - lag])
        off = length(directions[middle] - chord)
        return off / sigmas[middle] / np.sqrt(1 + share**2 + (1 - share) ** 2), 2 * off / (since * until)

    steps = np.diff(times)[np.diff(keypoints) == 0]
    step = float(_quantile(steps, 0.5)) if len(steps) else np.inf
    accelerations = off_chord(max(round(MANOEUVRE_S / step), 1))[1]
    acceleration = float(_quantile(accelerations, 0.8)) if len(accelerations) > 2 else 1.0
    # Noise is as large over two steps as over one, while motion grows.
    near, far = (float(_quantile(off, 0.5)) if len(off) > 20 else np.nan for off, _ in map(off_chord, (1, 2)))
    is_noise = far < 1.3 * near and step < MANOEUVRE_S
    return max(near / MEDIAN_LENGTH, 1.0) if is_noise else 1.0, max(acceleration, LEAST_ACCELERATION)


def common_instants(tracks: Sequence[Track], keypoint_count: int, most: int, shortest_s: float) -> tuple[Floats, Ints]:
    """Evenly spread instants that need the least interpolation, and the keypoints best seen at each."""
    stamps = np.unique(np.concatenate([track.times for track in tracks]))
    stamps = stamps[:: len(stamps) // (4 * most) + 1]
    every = np.tile(np.arange(keypoint_count), (len(stamps), 1))
    worth = np.zeros(every.shape)
    for track in tracks:
        worth += (track.noise_ratio * track.sigmas.mean()) / np.sqrt(rays_at(track, stamps, every).variances)
    slots = np.floor((stamps - stamps[0]) / max(np.ptp(stamps) / (most - 1e-6), shortest_s))
    order = np.lexsort((-np.sum(worth**2, axis=1), slots))
    chosen = order[np.unique(slots[order], return_index=True)[1]]
    best_seen = np.argsort(-worth[chosen].round(1), axis=1, kind="stable")[:, :MOST_KEYPOINTS]
    return stamps[chosen], np.sort(best_seen, axis=1)
