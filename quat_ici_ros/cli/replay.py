"""`quat-ici replay`: the whole network on a recording, as fast as it can, the same way every time."""

import argparse
import atexit
import gc
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

from ..calibration.online.gathering import gathered
from ..core.errors import InputError
from ..core.network import RULES
from ..diagnosis.flight import flight_findings
from ..diagnosis.plausibility import network_warnings, recording_warnings
from ..diagnosis.timing import links_late
from ..files.bags import write_estimates_bag
from ..files.network.learnt import FILE_NAME, write_learnt_network
from ..files.output import staged_folder, write_estimates, write_findings
from ..files.recording import network_path_of, read_ground_truth, read_recording
from ..reports.flight import write_report
from ..simulation.links import Links
from ..simulation.runner import epoch_spans, run_network
from .options import number, progress_bar
from .terminal.summary import print_summary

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
    add("--bag", type=Path, metavar="DIR", help="also write the estimates as a new ROS 2 bag")


def run(args: argparse.Namespace) -> int:
    started = time.monotonic()
    atexit.register(gc.freeze)  # or Python takes every estimator apart before it exits
    recording = read_recording(args.recording, args.network)
    network = recording.network
    if args.rule:
        network = replace(network, fusion=replace(network.fusion, rule=args.rule))
        recording = replace(recording, network=network)
    truth = read_ground_truth(args.recording, network)  # for the summary and the report: read now to fail early
    if args.bag and os.path.lexists(args.bag):
        raise InputError(f"{args.bag} exists already, and a bag is never overwritten. Give --bag another name.")
    slow = [links_late(network, args.link_delay)] if args.link_delay > network.fusion.history else []
    for warning in [*network_warnings(network), *recording_warnings(recording), *slow]:
        print(f"quat-ici: warning: {warning}", file=sys.stderr)

    with staged_folder(args.out) as stage:
        with progress_bar("Replaying") as progress:
            result = run_network(recording, Links(args.link_rate, args.seed, args.link_delay), progress=progress)
        found = any(len(table.stamps_ns) for table in result.estimates.values())
        findings = flight_findings(network, recording, result.statuses, found, known=slow)
        write_estimates(stage, result.estimates)
        write_findings(stage, findings)
        write_report(
            stage / "report.html", recording, result.estimates, truth, result.statuses, findings, result.corrections
        )
        learnt = gathered(status.corrections for status in result.statuses.values())
        kept = write_learnt_network(
            stage, args.out, network_path_of(args.recording, args.network), network, learnt, findings
        )
    if args.bag:
        write_estimates_bag(args.bag, network, result.estimates)

    print_summary(result.estimates, result.statuses, truth, findings)
    flight_s = sum(len(span) for span in epoch_spans(recording)) / network.fusion.rate_hz
    print(f"Replayed {flight_s:.1f} s of flight in {time.monotonic() - started:.1f} s.")
    bag = f", and a bag to {args.bag}" if args.bag else ""
    print(f"Wrote the estimates, findings.json{f', {FILE_NAME}' * kept} and report.html to {args.out}{bag}")
    return 0
