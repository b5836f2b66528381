"""One axis of a plot: its range, its ticks, and where a value lands."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats

LARGEST = 1e100  # beyond it a value is as good as infinite, and differences could overflow


def round_step(least: float) -> float:
    """The smallest of 1, 2 or 5 times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least * (1 - 1e-9))


@dataclass(frozen=True)
class Axis:
    low: float  # both are logarithms on a logarithmic axis
    high: float
    log: bool = False

    @staticmethod
    def around(values: Floats, log: bool, margin: float) -> "Axis":
        values = _scaled(values, log)
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        if high - low <= max(1e-9 * abs(high), 1 / LARGEST):
            padding = 0.5 if log or abs(high) < 1e-12 else 0.1 * abs(high)
            return Axis(low - padding, high + padding, log)
        padding = margin * (high - low)
        return Axis(low if low == 0 and not log else low - padding, high + padding, log)

    def widened(self, span: float) -> "Axis":
        middle = (self.low + self.high) / 2
        return Axis(middle - span / 2, middle + span / 2, self.log)

    def fractions(self, values: Floats) -> Floats:
        """0 at the low end and 1 at the high end; NaN for what cannot be drawn."""
        return (_scaled(values, self.log) - self.low) / (self.high - self.low)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Round values and their labels."""
        if self.log and self.high - self.low > 0.7:
            decades = range(math.floor(self.low), math.ceil(self.high) + 1)
            factors = (1, 2, 5) if 3 * (self.high - self.low) <= most + 1 else (1,)
            stride = math.ceil((self.high - self.low) / most)
            values = [factor * 10.0**decade for decade in decades if decade % stride == 0 for factor in factors]
            return [(value, f"{value:g}") for value in values if self.low <= math.log10(value) <= self.high]
        low, high = (10**self.low, 10**self.high) if self.log else (self.low, self.high)
        step = round_step((high - low) / most)
        counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        digits = max(6, math.ceil(math.log10(max(abs(low), abs(high)) / step)) + 1)
        return [(count * step, f"{count * step:.{digits}g}".replace("-", "−")) for count in counts]


def _scaled(values: Floats, log: bool) -> Floats:
    values = np.clip(np.where(np.isfinite(values), values, np.nan), -LARGEST, LARGEST)
    return np.log10(np.where(values > 1 / LARGEST, values, np.nan)) if log else values
