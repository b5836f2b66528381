"""The `onboard` executable: the vehicle's node, which gives one pose for the whole network."""

from collections.abc import Sequence
from typing import Any

from ..running import run


def main(argv: Sequence[str] | None = None) -> int:
    return run(_make_nodes, argv)


def _make_nodes() -> Sequence[Any]:
    from .node import OnboardNode

    return [OnboardNode()]
