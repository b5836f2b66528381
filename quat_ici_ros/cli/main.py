"""The entry point: picks a subcommand, imports only that one, and turns bad input into exit status 2."""

import argparse
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from ..nodes.processes import GC_ALLOCATIONS, ONE_BLAS_THREAD

COMMANDS = {
    "sim": "run a simulator and one estimator process per camera on ROS 2",
    "replay": "track a recording or a bag offline",
    "detect": "find the targets in a recording's images",
    "check": "validate a network file and say what was understood",
    "init": "write a network file from lens calibration files",
    "tag": "write a printable tag at its true size",
    "view": "show a running network, or a result, in the browser",
    "status": "show the health of a running network",
    "gather": "write what a running network has learnt as a network file",
    "calibrate": "solve camera poses and clock offsets from a flight",
    "smooth": "find the best path from a whole flight, with covariances",
    "study": "compare fusion rules and link rates by Monte Carlo",
    "benchmark": "measure speed and scale beside other trackers",
}
BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    # The matrices are tiny, so more BLAS threads only fight over cores. This must precede numpy's import.
    for variable, value in ONE_BLAS_THREAD.items():
        os.environ.setdefault(variable, value)
    gc.set_threshold(GC_ALLOCATIONS)
    from ..core.errors import InputError
    from .terminal.encoding import spell_out_what_cannot_be_shown

    spell_out_what_cannot_be_shown()
    try:
        args = _parse(list(sys.argv[1:] if argv is None else argv))
        return int(args.run(args))
    except InputError as error:
        print(f"quat-ici: {error}", file=sys.stderr)
        return BAD_INPUT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except KeyboardInterrupt:
        return INTERRUPTED


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="quat-ici", description="Track a target with a network of cameras.")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if argv[:1] == [name]:
            command = importlib.import_module(f".{name}", __package__)
            command.add_arguments(subparser)
            subparser.set_defaults(run=command.run)
    return argparse.Namespace(**{name: _expanded(value) for name, value in vars(parser.parse_args(argv)).items()})


def _expanded(value: object) -> object:
    """No shell expands the `~` of `--out=~/result`."""
    if isinstance(value, list):
        return list(map(_expanded, value))
    return Path(os.path.expanduser(value)) if isinstance(value, Path) else value  # noqa: PTH111 (`Path`'s may raise)
