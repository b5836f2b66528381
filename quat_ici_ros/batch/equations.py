"""The normal equations. The banded path is eliminated, which leaves a small dense system for the cameras."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..core.arrays import Floats, Ints
from ..native import compiled
from .residuals import Residuals

CHUNK_ENTRIES = 2_000_000  # products that are summed at a time: bounds the memory


@dataclass(frozen=True)
class NormalEquations:
    """`[[B, C], [Cᵀ, D]] step = −gradient`, with the path first."""

    band: Floats  # the lower diagonals of B
    cross: Floats
    corner: Floats
    gradient: Floats

    @staticmethod
    def of(blocks: Sequence[Residuals], path_size: int, shared_size: int) -> "NormalEquations":
        """Weighted so that least squares descends the robust cost.

        The lower triangle is summed in one flat array, row by row: the path's rows within the band, the others whole.
        """
        size, blocks = path_size + shared_size, [block for block in blocks if len(block.values)]
        depth = 1 + max(_reach(block.columns, path_size) for block in blocks)
        row_starts = np.r_[(depth - 1) * (1 + np.arange(path_size)), depth * path_size + size * np.arange(shared_size)]
        lower: Floats = np.zeros(depth * path_size + size * shared_size)
        gradient = np.zeros(size)
        for block in blocks:
            weights = block.weights
            pulls = np.einsum("nm,nmk->nk", weights[:, None] * block.values, block.jacobians)
            gradient += np.bincount(block.columns.ravel(), pulls.ravel(), size)
            lower = add_products(lower, row_starts, block.columns, block.jacobians, weights)
        lower[row_starts + np.arange(size)] *= 2
        by_row, band = lower[: depth * path_size].reshape(path_size, depth), np.zeros((depth, path_size))
        for diagonal in range(depth):
            band[diagonal, : path_size - diagonal] = by_row[diagonal:, -1 - diagonal]
        cross, corner = np.hsplit(lower[depth * path_size :].reshape(shared_size, size), [path_size])
        return NormalEquations(band, cross.T, corner + np.tril(corner, -1).T, gradient)

    def without_path(self, damping: float) -> "Reduced":
        factor = damped_factor(self.band, damping)
        own, shared = np.split(self.gradient, [len(self.cross)])
        cross, own = (linalg.lapack.dtbtrs(factor, part, uplo="L")[0] for part in (self.cross, own[:, None]))
        return Reduced(self.corner - cross.T @ cross, shared - cross.T @ own[:, 0], factor, cross, own[:, 0])

    def step(self, damping: float, basis: Floats) -> tuple[Floats, float]:
        """The step whose shared part lies in the columns of `basis`, and that part's squared length in sigmas."""
        reduced = self.without_path(damping)
        descent = -basis.T @ reduced.gradient
        amounts = np.linalg.solve(basis.T @ reduced.information @ basis + damping * np.eye(len(descent)), descent)
        shared = basis @ amounts
        return np.r_[reduced.path_step(shared), shared], float(amounts @ descent)


@dataclass(frozen=True)
class Reduced:
    """The shared unknowns' equations, with the path free to follow them."""

    information: Floats  # D − Cᵀ B⁻¹ C
    gradient: Floats
    factor: Floats  # the lower diagonals of L, for B = L Lᵀ
    whitened_cross: Floats  # L⁻¹ C
    whitened_gradient: Floats  # the same of the path's gradient

    def path_step(self, shared_step: Floats) -> Floats:
        return -self._back((self.whitened_gradient + self.whitened_cross @ shared_step)[:, None])[:, 0]

    def response(self) -> Floats:
        """`B⁻¹ C`: a step of the shared unknowns moves the path by minus this times it."""
        return self._back(self.whitened_cross)

    def _back(self, whitened: Floats) -> Floats:
        return np.asarray(linalg.lapack.dtbtrs(self.factor, whitened, uplo="L", trans="T")[0])


def damped_factor(band: Floats, damping: float) -> Floats:
    """The lower diagonals of the Cholesky factor, from those of an information."""
    band = band.copy()
    band[0] = band[0] * (1 + 1e-14) + damping  # the share is for where `damping` would be lost in rounding
    return np.asarray(linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False))


def _reach(columns: Ints, path_size: int) -> int:
    """How far apart two of the path's unknowns in one residual are, at most."""
    by_column = columns.T.copy()  # long rows reduce far quicker
    return max(int(np.max((by_column * (by_column < path_size)).max(axis=0) - by_column.min(axis=0))), 0)


@compiled
def add_products(lower: Floats, row_starts: Ints, columns: Ints, jacobians: Floats, weights: Floats, /) -> Floats:
    """Adds to `lower`, in place, the lower triangle of `Jᵀ W J` with half of its diagonal."""
    left, right = np.tril_indices(columns.shape[1])
    for rows in np.array_split(np.arange(len(columns)), 1 + len(columns) * len(left) // CHUNK_ENTRIES):
        products = (weights[rows, None, None] * jacobians[rows].transpose(0, 2, 1) @ jacobians[rows])[:, left, right]
        products[:, left == right] /= 2
        one, other = columns[rows][:, left], columns[rows][:, right]
        places = row_starts[np.maximum(one, other)] + np.minimum(one, other)
        lower += np.bincount(places.ravel(), products.ravel(), len(lower))
    return lower
