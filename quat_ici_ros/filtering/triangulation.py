"""What the cameras' calibration errors do to a position that is triangulated from them."""

from collections.abc import Sequence

import numpy as np

from ..core.arrays import Floats
from ..core.state import factor_of


def triangulation_covariance(cameras: Sequence[tuple[float, float, Sequence[float]]], damping: float) -> Floats:
    """Of a weighted triangulation whose cameras each have a fixed error: `J⁻¹ (Σ wᵢ² σᵢ² Πᵢ) J⁻¹`.

    A camera is its weight `w`, the variance `σ²` of its error at the target, and its direction `d` to the target.
    `Π = I − d dᵀ` projects across the ray, and `J = Σ wᵢ Πᵢ + damping · I`.
    """
    information, pull = damping * np.eye(3), np.zeros((3, 3))
    for weight, variance, direction in cameras:
        across = np.eye(3) - np.outer(direction, direction)
        information, pull = information + weight * across, pull + weight**2 * variance * across
    root = np.linalg.inv(factor_of(information))
    covariance = root.T @ root @ pull @ root.T @ root
    return np.asarray((covariance + covariance.T) / 2)
