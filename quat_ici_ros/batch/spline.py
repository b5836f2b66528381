"""The target's path in continuous time: uniform cubic B-splines over the stretches in which it is in view."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core import rotations
from ..core.arrays import Flags, Floats, Ints

BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6  # powers of u to four weights
LONGEST_GAP_S = 1.0  # smoothness alone cannot bridge more, so a new stretch begins
SHORTEST_STRETCH_S = 0.5  # a shorter one has hardly more images than knots
MARGIN_S = 0.05  # at each end, so that images stay covered as clock offsets change
LONGEST_TOTAL_S = 420.0  # bounds time and memory: of more, evenly spread pieces are used
PIECE_S = 20.0  # long enough for a lap of a room, and for the IMU's biases to show


@dataclass(frozen=True)
class Timeline:
    """Where the knots are. Each stretch has knots of its own, so that nothing is assumed about the gaps."""

    starts: Floats
    ends: Floats
    spacing: float

    @staticmethod
    def covering(times: Floats, spacing: float, longest_total_s: float = LONGEST_TOTAL_S) -> "Timeline":
        times = np.sort(times)
        starts = times[np.diff(times, prepend=-np.inf) > LONGEST_GAP_S]
        ends = times[np.diff(times, append=np.inf) > LONGEST_GAP_S]
        kept = ends - starts >= SHORTEST_STRETCH_S
        starts, ends = starts[kept], ends[kept]
        total = float(np.sum(ends - starts))
        if total > longest_total_s:
            elapsed = np.cumsum(np.minimum(np.diff(times, prepend=times[0]), LONGEST_GAP_S))
            period = PIECE_S * total / longest_total_s + 2 * LONGEST_GAP_S
            return Timeline.covering(times[elapsed % period < PIECE_S], spacing, longest_total_s)
        return Timeline(starts - MARGIN_S, ends + MARGIN_S, spacing)

    @cached_property
    def intervals(self) -> Ints:
        return np.asarray(np.ceil((self.ends - self.starts) / self.spacing), dtype=int)

    @cached_property
    def first_knots(self) -> Ints:
        return np.cumsum(self.intervals + 3) - (self.intervals + 3)

    @cached_property
    def knot_stretches(self) -> Ints:
        return np.repeat(np.arange(len(self.starts)), self.intervals + 3)

    @cached_property
    def knot_times(self) -> Floats:
        stretch = self.knot_stretches
        return self.starts[stretch] + (np.arange(len(stretch)) - self.first_knots[stretch] - 1) * self.spacing

    @property
    def duration(self) -> float:
        return float(np.sum(self.ends - self.starts))

    def delayed(self, seconds: float) -> "Timeline":
        return Timeline(self.starts + seconds, self.ends + seconds, self.spacing)

    def stretch_of(self, times: Floats) -> Ints:
        return np.searchsorted((self.ends[:-1] + self.starts[1:]) / 2, times)

    def covers(self, times: Floats) -> Flags:
        stretch = self.stretch_of(times)
        return (times >= self.starts[stretch]) & (times <= self.ends[stretch])

    def weights(self, times: Floats) -> tuple[Ints, Floats]:
        """The four knots (n, 4) around each time, and their weights (3, n, 4) in the value and two derivatives."""
        stretch = self.stretch_of(times)
        elapsed = (times - self.starts[stretch]) / self.spacing
        interval = np.clip(np.floor(elapsed), 0, self.intervals[stretch] - 1).astype(int)
        u = elapsed - interval
        zero, one = np.zeros_like(u), np.ones_like(u)
        powers = np.array([[one, u, u**2, u**3], [zero, one, 2 * u, 3 * u**2], [zero, zero, 2 * one, 6 * u]])
        weights = powers.transpose(0, 2, 1) @ BASIS / self.spacing ** np.arange(3)[:, None, None]
        return (self.first_knots[stretch] + interval)[:, None] + np.arange(4), weights

    def smooth(self, values: Floats, sigma_s: float) -> Floats:
        """Values at the knots, blurred in time. Mirroring about each end keeps the slope there."""
        reach = int(np.ceil(3 * sigma_s / self.spacing))
        kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) * self.spacing / sigma_s) ** 2)
        padded = (
            np.pad(part, ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
            for part in np.split(values, self.first_knots[1:])
        )
        windows = (np.lib.stride_tricks.sliding_window_view(part, len(kernel), axis=0) for part in padded)
        return np.asarray(np.concatenate([window @ kernel for window in windows]) / np.sum(kernel))


@dataclass(frozen=True)
class Attitude:
    """Orientations along a path, with their derivatives (n, 3, 12) by world-side turns of the four knots."""

    R_world_body: Floats
    body_rates: Floats
    turn_by_knots: Floats
    rate_by_knots: Floats | None


@dataclass(frozen=True)
class Path:
    """Positions are `Σ wᵢ pᵢ`, and orientations `s = Σ wᵢ qᵢ`, normalised. A bare point has no orientations."""

    timeline: Timeline
    positions: Floats  # (knots, 3)
    orientations: Floats | None = None  # (knots, 4), each on the same side of the sphere as the one before

    def position(self, times: Floats, derivative: int = 0) -> Floats:
        knots, weights = self.timeline.weights(times)
        return blend(weights[derivative], self.positions[knots])

    def orientation(self, times: Floats) -> Floats:
        assert self.orientations is not None
        knots, weights = self.timeline.weights(times)
        return rotations.normalised(blend(weights[0], self.orientations[knots]))

    def attitude(self, knots: Ints, weights: Floats, rate_derivatives: bool = False) -> Attitude:
        """The body rate is `2 vec(s* ⊗ ṡ) / |s|²`, and a change of `s` turns the body by `2 vec(δs ⊗ s*) / |s|²`."""
        assert self.orientations is not None
        controls = self.orientations[knots]
        s, s_dot = blend(weights[0], controls), blend(weights[1], controls)
        gain = 2 / np.sum(s**2, axis=1)[:, None, None]
        by_turn = (0.5 * _tangents(self.orientations, -1).transpose(0, 2, 1))[knots].transpose(0, 2, 1, 3)
        s_by_knots = (by_turn * weights[0][:, None, :, None]).reshape(-1, 4, 12)
        to_body_rate = gain * _tangents(s, 1)
        rates = (to_body_rate @ s_dot[:, :, None])[:, :, 0]
        rate_by_knots = None
        if rate_derivatives:
            s_dot_by_knots = (by_turn * weights[1][:, None, :, None]).reshape(-1, 4, 12)
            rate_by_s = -gain * (_tangents(s_dot, 1) + rates[:, :, None] * s[:, None, :])
            rate_by_knots = to_body_rate @ s_dot_by_knots + rate_by_s @ s_by_knots
        turn_by_knots = gain * _tangents(s, -1) @ s_by_knots
        return Attitude(rotations.to_matrix(rotations.normalised(s)), rates, turn_by_knots, rate_by_knots)

    def of_body(self, orientations: Floats, point_body: Floats) -> "Path":
        """From the path of a point on a body, given the body's orientations at the knots."""
        return Path(self.timeline, self.positions - rotations.rotate(orientations, point_body), orientations)

    def resampled(self, timeline: Timeline, delay: float = 0.0) -> "Path":
        """Nearly the same path on other knots, `delay` seconds later."""
        times = timeline.knot_times - delay
        stretch = self.timeline.stretch_of(times)
        times = np.clip(times, self.timeline.starts[stretch] - MARGIN_S, self.timeline.ends[stretch] + MARGIN_S)
        orientations = None if self.orientations is None else continuous(self.orientation(times))
        return Path(timeline, self.position(times), orientations)

    def smoothed(self, sigma_s: float) -> "Path":
        path = replace(self, positions=self.timeline.smooth(self.positions, sigma_s))
        if self.orientations is None:
            return path
        return replace(path, orientations=rotations.normalised(self.timeline.smooth(self.orientations, sigma_s)))


def blend(weights: Floats, controls: Floats) -> Floats:
    return (weights[:, None, :] @ controls)[:, 0]


def interpolate(times: Floats, known_times: Floats, values: Floats) -> Floats:
    """Each column of `values`, along straight lines."""
    return np.stack([np.interp(times, known_times, column) for column in values.T], axis=1)


def continuous(orientations: Floats) -> Floats:
    """The same rotations, with the signs that let them be blended."""
    flips = np.where(np.sum(orientations[1:] * orientations[:-1], axis=1) < 0, -1.0, 1.0)
    return orientations * np.cumprod(np.r_[1.0, flips])[:, None]


def _tangents(q: Floats, side: int) -> Floats:
    """The matrices (n, 3, 4) that take `x` to `vec(q* ⊗ x)` for side 1, or to `vec(x ⊗ q*)` for side −1."""
    vector = q[:, :3]
    return np.concatenate([q[:, 3, None, None] * np.eye(3) - side * rotations.skew(vector), -vector[:, :, None]], 2)
