"""Over good links all cameras hold the same window. In one process it need be diagnosed only once."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from hashlib import blake2b
from typing import Any

from ..core.network import Network
from ..diagnosis.window import Window
from ..estimator.jobs import AtOnce
from ..sensors.imu import Sample


class SharedDiagnoses(AtOnce):
    """For the estimators of one network."""

    def __init__(self) -> None:
        self._last: tuple[bytes, Sequence[Sample]] = (b"", ())
        self._result: Future[Any] | None = None

    def submit(self, job: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if not isinstance(args[-1], Window):
            return super().submit(job, *args, **kwargs)
        content = _digest(*args), args[-1].samples
        if self._result is None or content != self._last:
            self._last, self._result = content, super().submit(job, *args)
        return self._result


def _digest(network: Network, window: Window) -> bytes:
    """Of the views."""
    digest = blake2b()
    for name, views in window.views.items():
        lens = window.lenses.get(name, network.cameras[name].lens)
        digest.update(repr((name, lens, [view.stamp_ns for view in views])).encode())
        digest.update(b"".join(view.origin.tobytes() + view.rays.tobytes() for view in views))
    return digest.digest()
