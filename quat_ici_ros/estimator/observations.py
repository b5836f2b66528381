"""Users' own measurements, which can be checked only as they are linearised."""

from collections.abc import Callable

import numpy as np

from ..core import checks
from ..core.arrays import Floats
from ..core.values import Observation, Rejection


class CheckedObservation:
    """Stands in for an observation. A bad one measures nothing, and is counted once however often it is redone."""

    def __init__(self, observation: Observation, size: int, reject: Callable[[Rejection, str], Rejection]) -> None:
        """`size` is that of the state's error."""
        self.stamp_ns = observation.stamp_ns
        self.rejection: Rejection | None = None
        self._observation, self._size, self._reject = observation, size, reject

    def linearise(self, mean: Floats) -> tuple[Floats, Floats, Floats]:
        try:
            residual, jacobian, noise = (np.asarray(part, dtype=float) for part in self._observation.linearise(mean))
        except Exception as error:  # the user's code must not stop the tracking
            return self._refuse(Rejection.MALFORMED, f"failed with {error!r}")
        count = residual.size
        if (shapes := (residual.shape, jacobian.shape, noise.shape)) != ((count,), (count, self._size), (count, count)):
            return self._refuse(Rejection.MALFORMED, f"gave the shapes {shapes}, not (m,), (m, {self._size}), (m, m)")
        if verdict := checks.check_measurement(residual, jacobian, noise):
            reason, fault = checks.VERDICTS[verdict]
            return self._refuse(reason, f"gave {fault}")
        return residual, jacobian, noise

    def _refuse(self, reason: Rejection, fault: str) -> tuple[Floats, Floats, Floats]:
        if self.rejection is None:
            self.rejection = self._reject(reason, f"{type(self._observation).__name__}.linearise {fault}")
        return np.zeros(0), np.zeros((0, self._size)), np.zeros((0, 0))
