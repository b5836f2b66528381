"""Turns IMU samples, with their gaps, into steps of constant input."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..native import compiled

Sample = tuple[int, float, float, float, float, float, float]  # stamp_ns, angular rate, specific force
ANGULAR_RATE, SPECIFIC_FORCE = slice(1, 4), slice(4, 7)  # of a sample

HOLD_NS = 60_000_000  # how long the newest sample stands in for those to come: a little over one period at 20 Hz
MAX_GAP_NS = 200_000_000  # the longest gap that is interpolated: a drone changes its motion in about this time
FREE_GAP_NS = 12_500_000  # a gap up to this adds no noise: the declared densities hold for an IMU of 80 Hz or more
DOUBT_SCALE_NS = MAX_GAP_NS + HOLD_NS - FREE_GAP_NS  # a gap that would be as bad as silence; none so long is bridged
GAP_LIMITS_NS = (HOLD_NS, MAX_GAP_NS, FREE_GAP_NS, DOUBT_SCALE_NS)  # as the compiled kernel reads them


class ImuSteps(NamedTuple):
    """Consecutive intervals, each with one reading."""

    durations: Floats
    angular_rates: Floats  # (m, 3)
    specific_forces: Floats  # (m, 3)
    doubts: Floats  # 0 between close samples, rising with the gap; 1 where the IMU is silent and readings are void

    def between(self, start: float, end: float) -> "ImuSteps":
        """The part from `start` to `end`, in seconds from the first step's beginning."""
        durations = np.diff(np.clip(np.cumsum(self.durations), start, end), prepend=start)
        kept = durations > 1e-12  # less is what rounding leaves of a step that ends at `start`
        return ImuSteps(durations[kept], self.angular_rates[kept], self.specific_forces[kept], self.doubts[kept])


def steps_of(samples: Sequence[Sample], start_ns: int, end_ns: int) -> ImuSteps:
    """Steps that cover an epoch, from its sorted samples, led by the last one before it.

    Between two samples the reading is their mean. An epoch cannot see the first sample after its end, so it holds its
    last one, and the next epoch's first step makes up the difference: over both, the integral is the trapezoid's.
    """
    rows: list[tuple[float, ...]] = []
    at_ns = start_ns
    previous: Sample | None = None

    def add(until_ns: int, reading: Sequence[float], doubt: float) -> None:
        nonlocal at_ns
        if until_ns > at_ns:
            rows.append(((until_ns - at_ns) * 1e-9, *reading, doubt))
            at_ns = until_ns

    def hold_then_coast(until_ns: int) -> None:
        if previous is not None:
            held_ns = min(until_ns - previous[0], HOLD_NS)
            add(previous[0] + held_ns, previous[1:], _doubt(2 * held_ns))
        add(until_ns, (0.0,) * 6, 1.0)

    for sample in samples:
        if sample[0] > end_ns:
            break
        if previous is None or (gap_ns := sample[0] - previous[0]) > MAX_GAP_NS:
            hold_then_coast(sample[0])
        elif sample[0] > at_ns:
            share = 0.5 * gap_ns / (sample[0] - at_ns) if gap_ns <= HOLD_NS else 0.5
            pairs = zip(previous[1:], sample[1:], strict=True)
            add(sample[0], [a + share * (b - a) for a, b in pairs], _doubt(gap_ns))
        previous = sample
    hold_then_coast(end_ns)
    table = np.array(rows).reshape(-1, 8)
    return ImuSteps(table[:, 0], table[:, 1:4], table[:, 4:7], table[:, 7])


@compiled
def steps_between(samples: Sequence[Sample], start_ns: int, end_ns: int, from_ns: int, until_ns: int, /) -> ImuSteps:
    """The part of an epoch's steps that lies between two of its instants."""
    return steps_of(samples, start_ns, end_ns).between((from_ns - start_ns) * 1e-9, (until_ns - start_ns) * 1e-9)


@compiled
def turned_samples(samples: Sequence[Sample], R_new_old: Floats, /) -> list[Sample]:
    """With both readings in other axes."""
    readings = (np.array([sample[1:] for sample in samples]).reshape(-1, 3) @ R_new_old.T).reshape(-1, 6)
    return list(zip([sample[0] for sample in samples], *readings.T.tolist(), strict=True))


def newest_rate(samples: Sequence[Sample], noise_density: float) -> tuple[Floats, float]:
    """The angular rate and its variance on each axis, from the samples of the last `HOLD_NS`."""
    return np.array(samples[-1][ANGULAR_RATE]), noise_density**2 * len(samples) / (HOLD_NS * 1e-9)


def _doubt(gap_ns: int) -> float:
    return (max(gap_ns - FREE_GAP_NS, 0) / DOUBT_SCALE_NS) ** 2
