"""The `simulator` executable."""

import sys
from collections.abc import Sequence
from typing import Any

from .running import run


def main(argv: Sequence[str] | None = None) -> int:
    return run(_make_nodes, argv)


def _make_nodes() -> Sequence[Any]:
    from .simulator_node import SimulatorNode

    return [SimulatorNode()]


if __name__ == "__main__":
    sys.exit(main())
