"""The covariance of neighbouring knots, without the whole inverse of the path's information."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..core.arrays import Floats, Ints
from .equations import damped_factor
from .residuals import Residuals

MIN_BLOCK = 48  # unknowns: with fewer, the loop's own cost outweighs the algebra


@dataclass(frozen=True)
class Marginals:
    """The entries of `B⁻¹` within the band of `B`."""

    band: Floats  # the lower diagonals

    @staticmethod
    def of(information: Floats, damping: float) -> "Marginals":
        """Takahashi's recursion, on blocks so wide that the Cholesky factor has two in a column: `D` above `E`.

        With `G = E D⁻¹` and the next block's covariance `S`, a block has `(D Dᵀ)⁻¹ + Gᵀ S G`, and `−S G` below it.
        """
        depth, size = information.shape
        width = max(depth, MIN_BLOCK)
        padded = np.zeros((depth, -(-size // width) * width))
        padded[:, :size] = information
        factor = damped_factor(padded, damping)
        columns = np.arange(width)
        rows = np.arange(depth)[:, None] + columns
        pair, later = np.zeros((2 * width, width)), np.zeros((width, width))
        for start in range(padded.shape[1] - width, -1, -width):
            pair[rows, columns] = factor[:, start : start + width]
            inverse = linalg.solve_triangular(pair[:width], np.eye(width), lower=True, check_finite=False)
            gain = pair[width:] @ inverse
            below = -later @ gain
            later = inverse.T @ inverse - gain.T @ below
            padded[:, start : start + width] = np.r_[later, below][rows, columns]
        return Marginals(padded[:, :size])

    def among(self, columns: Ints) -> Floats:
        """The covariances (n, k, k) of sets (n, k) of unknowns, each within one residual's reach."""
        first, second = columns[:, :, None], columns[:, None, :]
        return np.asarray(self.band[np.abs(first - second), np.minimum(first, second)])

    def leverages(self, block: Residuals) -> Floats:
        """How many of each residual's rows the path takes up. The block must depend on the path alone."""
        spread = block.jacobians @ self.among(block.columns)
        return np.asarray(block.weights * np.sum(spread * block.jacobians, axis=(1, 2)))
