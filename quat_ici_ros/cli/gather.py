"""`quat-ici gather`: what a running network has learnt, as a new network file. It only listens."""

import argparse
import sys
from pathlib import Path

from rich.console import Console

from ..calibration.online.gathering import fits_file, gathered
from ..core.errors import InputError, listed
from ..files.network.learnt import learnt_network
from ..files.network.reader import read_network
from ..files.output import write_atomically
from ..reports.flight.corrections import correction_notes
from .listening import add_listening_arguments, hear_all, listening, nothing_heard
from .terminal.health import printable

NOTHING_HEARD = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", type=Path, metavar="NETWORK", help="the network file that the estimators run on")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the network file to write")
    add_listening_arguments(parser)


def run(args: argparse.Namespace) -> int:
    network = read_network(args.network)
    _check_destination(args.out, args.network)
    with listening(args, network.cameras) as (executor, monitor, namespace):
        reports = hear_all(executor, monitor, args.timeout)
        healths = {name: report.health for name, report in reports.items() if report.health}
        if not healths:
            Console(stderr=True, highlight=False).print(nothing_heard(monitor, namespace))
            return NOTHING_HEARD
    learnt = gathered(health.status.corrections for health in healths.values())
    cameras = network.cameras
    strangers = [name for name in healths if name not in cameras]
    strangers += [
        name for name, each in learnt.cameras.items() if name not in cameras or not fits_file(cameras[name], each)
    ]
    if strangers:
        names = printable(listed(dict.fromkeys(strangers)))
        raise InputError(
            f"{args.network}: the running estimators have {names} elsewhere, so their corrections do not fit this "
            "file. Give the file that they were started with, and cure any finding of swapped cameras first."
        )
    if unknown := [name for name in cameras if name not in learnt.cameras]:
        print(f"quat-ici: warning: nothing is known yet of {listed(unknown)}: left as in the file", file=sys.stderr)
    findings = [finding for health in healths.values() for finding in health.status.findings]
    write_atomically(args.out, learnt_network(args.network, args.out, network, learnt, findings))
    for line in [f"{name}: {note}" for name, note in correction_notes(learnt)] or ["Nothing was found to be off."]:
        print(line)
    print(printable(f"Wrote {args.out}"))
    return 0


def _check_destination(out: Path, source: Path) -> None:
    """Only an earlier network file is replaced, and never the one that the corrections refer to."""
    try:
        exists, is_source = out.is_file() or out.is_dir(), out.exists() and out.samefile(source)
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}. Give --out another name.") from None
    if is_source:
        raise InputError(f"{out}: the estimators run on that file, and it is never changed. Give --out another name.")
    try:
        if exists:
            read_network(out, poses_required=False)
    except InputError:
        raise InputError(f"{out}: that exists, and is no network file. Give --out another name.") from None
