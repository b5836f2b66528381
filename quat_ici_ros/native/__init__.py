"""Swaps a hot function for its C twin in this folder. The numpy version is the definition, and the fallback."""

import importlib
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def _load() -> ModuleType | None:
    if os.environ.get("QUAT_ICI_PURE_PYTHON"):
        return None
    try:
        return importlib.import_module("._kernels", __package__)
    except ModuleNotFoundError:
        return None


NATIVE = _load()
READABLE: dict[str, Callable[..., Any]] = {}


def compiled(readable: Function) -> Function:
    """The C function of the same name and positional arguments, where the extension is built."""
    READABLE[readable.__name__] = readable
    return cast(Function, getattr(NATIVE, readable.__name__, readable))
