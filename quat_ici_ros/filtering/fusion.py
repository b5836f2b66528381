"""Rules that fuse estimates of unknown correlation: means (m, n) and covariances (m, n, n) in, one of each out."""

from collections.abc import Callable

import numpy as np

from ..core.arrays import Floats
from ..core.state import factor_of
from ..native import compiled

FusionRule = Callable[[Floats, Floats], tuple[Floats, Floats]]

EQUAL_WITHIN = 1e-7  # of a ratio of variances: what rounding to 32 bits leaves
BISECTIONS = 40  # finds the weight to 1e-12


@compiled
def ici(means: Floats, covariances: Floats, /) -> tuple[Floats, Floats]:
    """Inverse covariance intersection, chained over the estimates in their order.

    For `(a, A)` and `(b, B)`, with `G = (w A + (1 − w) B)⁻¹`:

        C⁻¹ = A⁻¹ + B⁻¹ − G        c = C [(A⁻¹ − w G) a + (B⁻¹ − (1 − w) G) b]

    In the basis where `A` is the identity and `B` is `diag(λ)`, each axis has

        C = λ (w + (1 − w) λ) / (w + (1 − w) λ²)        c = a + (b − a) w / (w + (1 − w) λ²)
    """
    mean, covariance = np.array(means[0], dtype=float), np.array(covariances[0], dtype=float)
    for other_mean, other_covariance in zip(means[1:], covariances[1:], strict=True):
        factor = factor_of(covariance)
        ratios, axes = np.linalg.eigh(np.linalg.solve(factor, np.linalg.solve(factor, other_covariance).T))
        if not ratios[0] > 0:
            raise np.linalg.LinAlgError("a covariance is not positive definite")
        basis = factor @ axes
        w = _best_weight(ratios)
        denominator = w + (1 - w) * ratios**2
        mean = mean + basis @ (w / denominator * np.linalg.solve(basis, other_mean - mean))
        root = basis * np.sqrt(ratios * (w + (1 - w) * ratios) / denominator)
        covariance = root @ root.T
    return mean, covariance


def _best_weight(ratios: Floats) -> float:
    """The `w` that minimises `log det C`, which is convex in it. Equal covariances make it flat: then a half."""
    if np.abs(ratios - 1).max() < EQUAL_WITHIN:
        return 0.5

    def slope(w: float) -> float:
        return float(np.sum(ratios * (ratios - 1) / ((w + (1 - w) * ratios) * (w + (1 - w) * ratios**2))))

    if slope(0) >= 0:
        return 0.0
    if slope(1) <= 0:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if slope(middle) < 0 else (low, middle)
    return (low + high) / 2


def ici_batch(means: Floats, covariances: Floats, /) -> tuple[Floats, Floats]:
    """The paper's rule, which fuses all at once. With `α ∝ 1 / trace` and `G = (m − 1) (Σ αⱼ Pⱼ)⁻¹`:

        C⁻¹ = Σ Pⱼ⁻¹ − G        c = C Σ (Pⱼ⁻¹ − αⱼ G) xⱼ

    Where that is indefinite the weights are capped at `1 / (m − 1)`, which makes every term of the sum semi-definite.
    """
    means, covariances = np.asarray(means, dtype=float), np.asarray(covariances, dtype=float)
    others = len(means) - 1
    informations = np.linalg.inv(covariances)

    def fuse(weights: Floats) -> tuple[Floats, Floats]:
        common = others * np.linalg.inv(np.einsum("j,jab->ab", weights, covariances))
        gains = informations - weights[:, None, None] * common
        root = np.linalg.inv(factor_of(gains.sum(axis=0)))
        covariance = root.T @ root
        return covariance @ np.einsum("jab,jb->a", gains, means), covariance

    weights = _trace_weights(covariances)
    try:
        return fuse(weights)
    except np.linalg.LinAlgError:
        return fuse(_capped(weights, 1 / max(others, 1)))


def _capped(weights: Floats, cap: float) -> Floats:
    """Weights that still sum to one: what exceeds the cap goes to the rest, in proportion."""
    full = np.zeros(len(weights), dtype=bool)
    while (over := ~full & (weights > cap * (1 + 1e-12))).any():
        full |= over
        weights = np.where(full, cap, weights * (1 - cap * full.sum()) / weights[~full].sum())
    return weights


@compiled
def ci(means: Floats, covariances: Floats, /) -> tuple[Floats, Floats]:
    """Covariance intersection, safe under any correlation: `C⁻¹ = Σ αⱼ Pⱼ⁻¹`, with `α ∝ 1 / trace`."""
    roots = np.linalg.inv(factor_of(covariances))
    informations = _trace_weights(covariances)[:, None, None] * (roots.transpose(0, 2, 1) @ roots)
    covariance = np.linalg.inv(informations.sum(axis=0))
    return covariance @ np.einsum("jab,jb->a", informations, means), (covariance + covariance.T) / 2


def _trace_weights(covariances: Floats) -> Floats:
    weights = 1 / np.trace(covariances, axis1=1, axis2=2)
    return np.asarray(weights / weights.sum())


RULE_BY_NAME: dict[str, FusionRule] = {"ici": ici, "ici_batch": ici_batch, "ci": ci}
