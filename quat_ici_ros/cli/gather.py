"""`quat-ici gather`: what a running network has learnt, as a new network file. It only listens."""

import argparse
from pathlib import Path

from rich.console import Console

from ..calibration.online.gathering import fits_file, gathered
from ..core.errors import InputError, listed
from ..files.network.learnt import learnt_network, to_keep
from ..files.network.reader import read_swarm
from ..files.output import write_atomically
from ..nodes.listening import checked_namespace, hear_all, listening
from ..reports.flight.corrections import swarm_correction_notes
from ..swarm.corrections import best_informed
from .terminal.health import nothing_heard
from .terminal.options import add_listening_options, checked_timeout
from .terminal.printing import say, warn

NOTHING_HEARD = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", type=Path, metavar="NETWORK", help="the network file that the estimators run on")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the network file to write")
    add_listening_options(parser)


def run(args: argparse.Namespace) -> int:
    swarm = read_swarm(args.network)
    _check_destination(args.out, args.network)
    timeout_s, namespace = checked_timeout(args), checked_namespace(args.namespace)
    with listening(namespace, swarm.scopes) as (executor, monitor):
        reports = hear_all(executor, monitor, timeout_s)
        healths = {name: report.health for name, report in reports.items() if report.health}
        if not healths:
            Console(stderr=True, highlight=False).print(nothing_heard(monitor, namespace))
            return NOTHING_HEARD
    by_target = {
        name: [healths[scope].status for camera in swarm.cameras if (scope := network.scope(camera)) in healths]
        for name, network in swarm.networks.items()
    }
    learnt = {name: gathered(status.corrections for status in statuses) for name, statuses in by_target.items()}
    cameras, known = swarm.cameras, best_informed(learnt.values()).cameras
    strangers = [name for name in healths if name not in swarm.scopes]
    strangers += [name for name, each in known.items() if name not in cameras or not fits_file(cameras[name], each)]
    if strangers:
        names = listed(dict.fromkeys(strangers))
        raise InputError(
            f"{args.network}: the running estimators have {names} elsewhere, so their corrections do not fit this "
            "file. Give the file that they were started with, and cure any finding of swapped cameras first."
        )
    if unknown := [name for name in cameras if name not in known]:
        warn(f"nothing is known yet of {listed(unknown)}: left as in the file")
    findings = {name: [each for status in own for each in status.findings] for name, own in by_target.items()}
    write_atomically(args.out, learnt_network(args.network, args.out, swarm, learnt, findings))
    notes = swarm_correction_notes(to_keep(learnt, findings))
    for line in [f"{name}: {note}" for name, note in notes] or ["Nothing was found to be off."]:
        say(line)
    say(f"Wrote {args.out}")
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
            read_swarm(out, poses_required=False)
    except InputError:
        raise InputError(f"{out}: that exists, and is no network file. Give --out another name.") from None
