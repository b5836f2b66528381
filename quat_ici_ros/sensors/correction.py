"""Corrects a camera's pose and clock in rays that exist already."""

import numpy as np

from ..core import rotations
from ..core.arrays import Floats
from ..core.corrections import CameraCorrection
from ..core.values import RAY_COVARIANCE, RAY_DIRECTION, RAY_KEYPOINT, View
from ..native import compiled
from .rays import UPPER


class ViewCorrector:
    def __init__(
        self, correction: CameraCorrection, stamp_ns: int, covariance: Floats | None = None, walk: Floats | None = None
    ) -> None:
        """The pose's `covariance` replaces what a view declares. From `stamp_ns` it grows by `walk` a second."""
        self._clock_ns, self._drift, self._stamp_ns = correction.clock_s * 1e9, correction.drift, stamp_ns
        self._correction, self._covariance, self._walk, self._moves = correction, covariance, walk, correction.moves

    def applied_to(self, view: View) -> View:
        stamp_ns, origin, rays, covariance, clock_variance = view
        if self._moves:
            (origin, rays), covariance = moved_rays(self._correction, origin, rays), self._covariance
            if covariance is not None and self._walk is not None:
                covariance = covariance + abs(stamp_ns - self._stamp_ns) * 1e-9 * self._walk
        if self._clock_ns or self._drift:
            stamp_ns, clock_variance = self.true_stamp_ns(stamp_ns), 0.0
        return View(stamp_ns, origin, rays, covariance, clock_variance)

    def true_stamp_ns(self, stamp_ns: int) -> int:
        return stamp_ns + round(self._clock_ns + self._drift * (stamp_ns - self._stamp_ns))


@compiled
def moved_rays(correction: CameraCorrection, origin: Floats, rays: Floats, /) -> tuple[Floats, Floats]:
    """A view's origin and rays in the true world."""
    translation, orientation = correction.transform
    R = rotations.to_matrix(orientation)
    covariances = (R @ rays[:, RAY_COVARIANCE] @ R.T)[:, UPPER[0], UPPER[1]]
    return R @ origin + translation, np.column_stack([rays[:, RAY_KEYPOINT], rays[:, RAY_DIRECTION] @ R.T, covariances])
