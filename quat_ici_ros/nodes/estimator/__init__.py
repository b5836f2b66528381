"""The `estimator` executable: one camera's node, or several in one process."""

from collections.abc import Sequence
from typing import Any

from ..running import run


def main(argv: Sequence[str] | None = None) -> int:
    return run(_make_nodes, argv)


def _make_nodes() -> Sequence[Any]:
    from .node import make_nodes

    return make_nodes()
