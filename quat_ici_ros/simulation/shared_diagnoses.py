"""Over good links all cameras hold the same window. In one process it need be diagnosed only once."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from hashlib import blake2b
from typing import Any

import numpy as np

from ..core.network import Network
from ..diagnosis.window import Window
from ..estimator.diagnosing.diagnostician import at_once


class SharedDiagnoses(Executor):
    """For the estimators of one network. It works on the spot, which keeps a replay repeatable."""

    def __init__(self) -> None:
        self._last = b""
        self._result: Future[Any] | None = None

    def submit(self, diagnose: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        network, window = args
        digest = _digest(network, window)
        if self._result is None or digest != self._last:
            self._last, self._result = digest, at_once(diagnose, network, window)
        return self._result


def _digest(network: Network, window: Window) -> bytes:
    digest = blake2b(np.array(window.samples).tobytes())
    for name, views in window.views.items():
        lens = window.lenses.get(name, network.cameras[name].lens)
        digest.update(repr((name, lens, [view.stamp_ns for view in views])).encode())
        digest.update(b"".join(view.origin.tobytes() + view.rays.tobytes() for view in views))
    return digest.digest()
