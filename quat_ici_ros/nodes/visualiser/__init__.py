"""The visualiser: one node that turns what a network publishes anyway into markers and TF. Nothing depends on it."""

import sys

from ..running import run


def main() -> int:
    def make_nodes() -> list[object]:
        from .node import Visualiser

        return [Visualiser()]

    return run(make_nodes, sys.argv)
