"""Camera poses and clock offsets from one flight, by a bundle adjustment over a continuous-time path."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .outcome import Calibration
    from .procedure import calibrate

__all__ = ["Calibration", "calibrate"]

_HOMES = {"Calibration": "outcome", "calibrate": "procedure"}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that a node can import a part of this folder without the sparse solver."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
