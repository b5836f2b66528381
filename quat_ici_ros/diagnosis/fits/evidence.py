"""How explanations compete, and how their values are told. Costs are in units of χ²."""

from collections.abc import Iterable, Sequence
from itertools import permutations, product
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.findings import Finding, Part, cure_by

MISTAKE_COST = 12.0  # of supposing any mistake: chance gains as much once in two thousand times
PARAMETER_COST = 3.0  # more, for each value that the explanation is free to choose
RIVAL_MARGIN = 5.0  # an explanation within this of the best is at most twelve times less likely, so it is named too
WORST_MISFIT = 2.5  # χ² per degree of freedom above which an explanation explains nothing
SNAP_SIGMAS = 3.0  # a usual value this near to the fitted one is taken for it
UNDECIDED = "Check each. This much of the flight cannot tell which it is."
MOST_RIVALS = 3  # that a message names

SIGNS = np.array(list(product([1.0, -1.0], repeat=3)))
_SIGNED_ORDERS = np.array([np.eye(3)[list(order)] * signs for order in permutations(range(3)) for signs in SIGNS])
RIGHT_ANGLES = _SIGNED_ORDERS[np.linalg.det(_SIGNED_ORDERS) > 0]  # the 24 turns between conventions: the identity first


def penalty(parameters: float) -> float:
    return MISTAKE_COST + PARAMETER_COST * parameters


def snapped(value: float, sigma: float, obvious: Iterable[float]) -> float:
    """The nearest obvious value if it is within the fit's uncertainty, or else the value itself."""
    nearest = min(obvious, key=lambda candidate: abs(candidate - value))
    return float(f"{nearest:.6g}" if abs(nearest - value) <= SNAP_SIGMAS * sigma else f"{value:.4g}")


def rounded(values: Floats, digits: int) -> list[float]:
    """Plain floats, with no negative zero."""
    return [round(float(value), digits) + 0.0 for value in np.ravel(values)]


def joined(names: Iterable[str], word: str = "and") -> str:
    """As in a sentence: "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} {word} {last}" if others else last


def either(rivals: Sequence[Finding]) -> Finding:
    """One finding for causes that the data cannot tell apart. It has no settings, since they might be wrong."""
    first, *others = rivals[:MOST_RIVALS]
    if not others:
        return first
    message = " Or else: ".join(dict.fromkeys(rival.message for rival in (first, *others)))
    name = first.name if all(rival.name == first.name for rival in rivals) else None
    return Finding(first.part, name, first.code, message, UNDECIDED)


def is_undecided(finding: Finding) -> bool:
    return finding.cure == UNDECIDED


def cured(part: Part, name: str | None, code: str, message: str, settings: dict[str, Any]) -> Finding:
    return Finding(part, name, code, message, cure_by(settings), settings)
