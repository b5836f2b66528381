"""`quat-ici replay`: the whole network on a recording, as fast as it can, the same way every time."""

import argparse
import atexit
import gc
import os
import time
from dataclasses import replace
from pathlib import Path

from ..core.errors import InputError
from ..core.network import RULES
from ..diagnosis.timing import links_late
from ..files.bags import write_swarm_bag
from ..files.network.learnt import FILE_NAME
from ..files.output import staged_folder
from ..files.recording import network_path_of, read_swarm_recording, read_truths
from ..reports.results import Results
from ..reports.view.record import Origin
from ..simulation.links import Links
from ..simulation.runner import epoch_spans
from ..simulation.swarm_runner import run_swarm
from ..swarm.findings import swarm_warnings
from .terminal.options import ONBOARD_HELP, number
from .terminal.printing import progress_bar, warn
from .terminal.summary import print_results

MAX_DELAY_S = 60  # the longest fusion.history


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, metavar="RECORDING", help="a recording's folder, or a ROS 2 bag")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="write the estimates, findings.json, learnt_network.yaml and report.html here",
    )
    add("--network", type=Path, metavar="FILE", help="network file (default: the recording's own)")
    add("--rule", choices=RULES, help="fusion rule (default: the network file's)")
    rate, delay = number(float, 0, 1), number(float, 0, MAX_DELAY_S)
    add("--link-rate", type=rate, default=1.0, metavar="R", help="probability that a prior arrives (default: 1)")
    add("--link-delay", type=delay, default=0.0, metavar="S", help="seconds that a prior travels (default: 0)")
    add("--seed", type=int, default=0, metavar="N", help="seeds the links (default: 0)")
    add("--onboard", action="store_true", help=ONBOARD_HELP)
    add("--bag", type=Path, metavar="DIR", help="also write the estimates as a new ROS 2 bag")


def run(args: argparse.Namespace) -> int:
    started = time.monotonic()
    atexit.register(gc.freeze)  # or Python takes every estimator apart before it exits
    recording = read_swarm_recording(args.recording, args.network)
    if args.rule:
        recording = replace(
            recording, swarm=recording.swarm.changed(fusion=replace(recording.swarm.fusion, rule=args.rule))
        )
    swarm = recording.swarm
    truths = read_truths(args.recording, swarm)  # for the summary and the report: read now to fail early
    if args.bag and os.path.lexists(args.bag):
        raise InputError(f"{args.bag} exists already, and a bag is never overwritten. Give --bag another name.")
    slow = [links_late(swarm.pooled, args.link_delay)] if args.link_delay > swarm.fusion.history else []
    for warning in [*swarm_warnings(swarm, recording), *slow]:
        warn(str(warning))

    with staged_folder(args.out) as stage:
        links = Links(args.link_rate, args.seed, args.link_delay)
        with progress_bar("Replaying") as progress:
            runs, recordings = run_swarm(recording, links, progress, args.onboard)
        results = Results(swarm, recording, runs, truths, known=slow, origin=Origin(args.recording, links))
        kept = results.write(stage, args.out, network_path_of(args.recording, args.network), recordings)
    if args.bag:
        write_swarm_bag(args.bag, swarm, {name: runs[name].estimates for name in results.shown})

    print_results(results)
    flight_s = sum(map(len, epoch_spans(recording))) / swarm.fusion.rate_hz
    print(f"Replayed {flight_s:.1f} s of flight in {time.monotonic() - started:.1f} s.")
    bag = f", and a bag to {args.bag}" if args.bag else ""
    print(f"Wrote the estimates, findings.json{f', {FILE_NAME}' * kept} and report.html to {args.out}{bag}")
    return 0
