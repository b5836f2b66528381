"""Corrects a camera's pose and clock in rays that exist already."""

import numpy as np

from ..core import rotations
from ..core.arrays import Floats
from ..core.corrections import CameraCorrection
from ..core.values import RAY_COLUMNS, RAY_COVARIANCE, RAY_DIRECTION, View

_ENTRIES = np.eye(RAY_COLUMNS)[RAY_COVARIANCE.ravel()]  # from a ray's row to the nine entries of its covariance
_UPPER = np.triu_indices(3)


class ViewCorrector:
    def __init__(
        self, correction: CameraCorrection, stamp_ns: int, covariance: Floats | None = None, walk: Floats | None = None
    ) -> None:
        """The pose's `covariance` replaces what a view declares. From `stamp_ns` it grows by `walk` a second."""
        self._clock_ns, self._drift, self._stamp_ns = correction.clock_s * 1e9, correction.drift, stamp_ns
        self._covariance, self._walk, self._moves = covariance, walk, correction.moves
        if self._moves:
            self._translation, orientation = correction.transform
            self._rotation = rotation = rotations.to_matrix(orientation)
            # A row of `View.rays` is linear in the old one, so one product turns them all.
            self._by_row = np.eye(RAY_COLUMNS)
            self._by_row[RAY_DIRECTION, RAY_DIRECTION] = rotation.T
            turned = np.einsum("ia,jb->ijab", rotation, rotation)[_UPPER].reshape(6, 9) @ _ENTRIES
            self._by_row[:, RAY_COVARIANCE[_UPPER]] = turned.T

    def applied_to(self, view: View) -> View:
        stamp_ns, origin, rays, covariance, clock_variance = view
        if self._moves:
            origin, rays, covariance = (
                self._rotation @ origin + self._translation,
                rays @ self._by_row,
                self._covariance,
            )
            if covariance is not None and self._walk is not None:
                covariance = covariance + abs(stamp_ns - self._stamp_ns) * 1e-9 * self._walk
        if self._clock_ns or self._drift:
            stamp_ns, clock_variance = self.true_stamp_ns(stamp_ns), 0.0
        return View(stamp_ns, origin, rays, covariance, clock_variance)

    def true_stamp_ns(self, stamp_ns: int) -> int:
        return stamp_ns + round(self._clock_ns + self._drift * (stamp_ns - self._stamp_ns))
