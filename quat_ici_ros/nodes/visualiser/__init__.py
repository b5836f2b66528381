"""The visualiser: one node that turns what a network publishes anyway into markers and TF. Nothing depends on it."""

from collections.abc import Sequence
from typing import Any

from ..running import run


def main(argv: Sequence[str] | None = None) -> int:
    return run(_make_nodes, argv)


def _make_nodes() -> Sequence[Any]:
    from .node import Visualiser

    return [Visualiser()]
