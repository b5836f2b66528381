"""Robust Levenberg-Marquardt. The banded path is eliminated, which leaves a small dense system for the cameras."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..core.arrays import Floats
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


def stack(blocks: Sequence[Residuals], size: int) -> tuple[sparse.csr_matrix, Floats]:
    """The Jacobian and the residual vector, weighted so that least squares descends the robust cost."""
    values, entries, columns, lengths = [], [], [], []
    for block in blocks:
        weights = block.weights[:, None] ** 0.5
        values.append((weights * block.values).ravel())
        entries.append((weights[:, :, None] * block.jacobians).ravel())
        columns.append(np.broadcast_to(block.columns[:, None, :].astype(np.int32), block.jacobians.shape).ravel())
        lengths.append(np.full(block.values.size, block.columns.shape[1]))
    ends = np.cumsum(np.concatenate([[0], *lengths]))
    jacobian = sparse.csr_matrix((np.concatenate(entries), np.concatenate(columns), ends), (len(ends) - 1, size))
    jacobian.eliminate_zeros()
    return jacobian, np.concatenate(values)


@dataclass(frozen=True)
class NormalEquations:
    """`[[B, C], [Cᵀ, D]] step = −gradient`, with the path first."""

    band: Floats  # the lower diagonals of B
    cross: Floats
    corner: Floats
    gradient: Floats

    @staticmethod
    def of(jacobian: sparse.csr_matrix, values: Floats, path_size: int) -> "NormalEquations":
        transposed = jacobian.T.tocsr()
        information = transposed @ jacobian
        path = information[:path_size, :path_size].tocoo()
        lower = path.row >= path.col
        diagonals = (path.row - path.col)[lower]
        band = np.zeros((diagonals.max() + 1, path_size))
        band[diagonals, path.col[lower]] = path.data[lower]
        shared = information[path_size:].toarray()
        return NormalEquations(band, shared[:, :path_size].T, shared[:, path_size:], transposed @ values)

    def eliminate_path(self, damping: float) -> tuple[Floats, Floats, Floats]:
        """The shared unknowns' information `D − Cᵀ B⁻¹ C`, the path's response `B⁻¹ C` to them, and its own step."""
        band = self.band.copy()
        band[0] = band[0] * (1 + 1e-14) + damping
        factor = (linalg.cholesky_banded(band, lower=True, check_finite=False), True)
        response = linalg.cho_solve_banded(factor, self.cross, check_finite=False)
        own_step = -linalg.cho_solve_banded(factor, self.gradient[: len(response)], check_finite=False)
        return self.corner - self.cross.T @ response, response, own_step

    def step(self, damping: float, basis: Floats) -> tuple[Floats, float]:
        """The step whose shared part lies in the columns of `basis`, and that part's squared length in sigmas."""
        information, response, own_step = self.eliminate_path(damping)
        descent = -basis.T @ (self.gradient[len(own_step) :] + self.cross.T @ own_step)
        amounts = np.linalg.solve(basis.T @ information @ basis + damping * np.eye(len(descent)), descent)
        shared = basis @ amounts
        return np.r_[own_step - response @ shared, shared], float(amounts @ descent)

    def is_stationary(self, basis: Floats, cost: float) -> bool:
        """Whether even a full step promises nothing. Damping makes any step short, so a damped one cannot tell."""
        try:
            step, length = self.step(MIN_DAMPING, basis)
        except np.linalg.LinAlgError:
            return False
        return _is_negligible(length, float(-self.gradient @ step), cost)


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
        size = unknowns.path_size + unknowns.shared_size
        equations, basis = NormalEquations.of(*stack(blocks, size), unknowns.path_size), free_directions(unknowns)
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
                at_minimum = equations.is_stationary(basis, cost)
                return Result(unknowns, Termination.CONVERGED if at_minimum else Termination.STALLED)
        unknowns, cost = trial, cost - gain
        if _is_negligible(length, gain, cost) and (damping == MIN_DAMPING or equations.is_stationary(basis, cost)):
            return Result(unknowns, Termination.CONVERGED)
        damping = max(damping / 10, MIN_DAMPING)
    return Result(unknowns, Termination.OUT_OF_STEPS)
