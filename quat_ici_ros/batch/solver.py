"""Robust Levenberg-Marquardt."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from .equations import NormalEquations
from .residuals import Residuals
from .unknowns import Unknowns

MIN_DAMPING = 1e-3  # per m², rad² or s²: a step's units are all of that order, so it needs no scaling
MAX_DAMPING = 1e10  # beyond the information of any measurement, so no step is left
STEP_TOLERANCE = 0.1  # squared length of the cameras' step in their own sigmas: a third of a sigma
COST_TOLERANCE = 1e-3  # share of the cost: a gain well below what noise makes it vary by


class Termination(Enum):
    CONVERGED = auto()
    OUT_OF_STEPS = auto()
    STALLED = auto()  # the derivatives point away from here, but no step along them lowers the cost


class Result(NamedTuple):
    unknowns: Unknowns
    termination: Termination


def cost_of(blocks: Sequence[Residuals]) -> float:
    """The sum of `k² log(1 + |r|² / k²)` over residuals `r` with loss scale `k`: the Cauchy loss."""
    total = 0.0
    for block in blocks:
        squares = np.sum(block.values**2, axis=1)
        scale = block.loss_scale
        total += float(np.sum(squares if np.isinf(scale).all() else scale**2 * np.log1p(squares / scale**2)))
    return total


def _is_stationary(equations: NormalEquations, basis: Floats, cost: float) -> bool:
    """Whether even a full step promises nothing. Damping makes any step short, so a damped one cannot tell."""
    try:
        step, length = equations.step(MIN_DAMPING, basis)
    except np.linalg.LinAlgError:
        return False
    return _is_negligible(length, float(-equations.gradient @ step), cost)


def _is_negligible(length: float, gain: float, cost: float) -> bool:
    return length < STEP_TOLERANCE and gain < COST_TOLERANCE * cost + STEP_TOLERANCE


def minimise(
    unknowns: Unknowns,
    residuals: Callable[[Unknowns], list[Residuals]],
    free_directions: Callable[[Unknowns], Floats],
    steps: int,
    on_step: Callable[[], None],
) -> Result:
    """The unknowns after at most `steps` steps, and why it stopped there."""
    blocks = residuals(unknowns)
    cost, damping = cost_of(blocks), MIN_DAMPING
    for _ in range(steps):
        on_step()
        equations = NormalEquations.of(blocks, unknowns.path_size, unknowns.shared_size)
        basis = free_directions(unknowns)
        while True:
            try:
                step, length = equations.step(damping, basis)
                trial = unknowns.plus(step)
                blocks = residuals(trial)
                if (gain := cost - cost_of(blocks)) >= 0:
                    break
            except np.linalg.LinAlgError:
                pass  # more damping makes the equations definite
            damping = max(10 * damping, 1.0)
            if damping > MAX_DAMPING:
                at_minimum = _is_stationary(equations, basis, cost)
                return Result(unknowns, Termination.CONVERGED if at_minimum else Termination.STALLED)
        unknowns, cost = trial, cost - gain
        if _is_negligible(length, gain, cost) and (damping == MIN_DAMPING or _is_stationary(equations, basis, cost)):
            return Result(unknowns, Termination.CONVERGED)
        damping = max(damping / 10, MIN_DAMPING)
    return Result(unknowns, Termination.OUT_OF_STEPS)
