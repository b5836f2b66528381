"""Over good links all cameras hold the same window. In one process it need be diagnosed only once."""

from collections.abc import Callable
from concurrent.futures import Future
from hashlib import blake2b
from typing import Any

import numpy as np

from ..core.network import Network
from ..diagnosis.window import Window
from ..estimator.jobs import AtOnce


class SharedDiagnoses(AtOnce):
    """For the estimators of one network."""

    def __init__(self) -> None:
        self._last = b""
        self._result: Future[Any] | None = None

    def submit(self, job: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if not isinstance(args[-1], Window):
            return super().submit(job, *args, **kwargs)
        digest = _digest(*args)
        if self._result is None or digest != self._last:
            self._last, self._result = digest, super().submit(job, *args)
        return self._result


def _digest(network: Network, window: Window) -> bytes:
    digest = blake2b(np.array(window.samples).tobytes())
    for name, views in window.views.items():
        lens = window.lenses.get(name, network.cameras[name].lens)
        digest.update(repr((name, lens, [view.stamp_ns for view in views])).encode())
        digest.update(b"".join(view.origin.tobytes() + view.rays.tobytes() for view in views))
    return digest.digest()
