"""`quat-ici smooth`: the best path from a whole flight, with covariances."""

import argparse
import sys
import time
from pathlib import Path

from ..diagnosis.plausibility import network_warnings, recording_warnings
from ..files.output import staged_folder, write_estimates, write_findings
from ..files.recording import read_ground_truth, read_recording
from ..reports.smoothing import NAME, cure_lines, smoothing_page
from ..smoothing import smooth
from .options import progress_bar
from .terminal.health import printable
from .terminal.summary import print_summary

LONGEST_MESSAGE = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, metavar="RECORDING", help="a recording's folder, or a ROS 2 bag")
    add("--out", type=Path, required=True, metavar="DIR", help="write the path, findings.json and report.html here")
    add("--network", type=Path, metavar="FILE", help="network file (default: the recording's own)")


def run(args: argparse.Namespace) -> int:
    started = time.monotonic()
    recording = read_recording(args.recording, args.network)
    network = recording.network
    truth = read_ground_truth(args.recording, network)  # for the summary and the report: read now to fail early
    for warning in [*network_warnings(network), *recording_warnings(recording)]:
        print(f"quat-ici: warning: {warning}", file=sys.stderr)

    with staged_folder(args.out) as stage:
        with progress_bar("Smoothing") as progress:
            result = smooth(recording, progress)
        write_estimates(stage, {NAME: result.poses})
        write_findings(stage, result.findings)
        smoothing_page(result, truth, str(args.recording)).write(stage / "report.html")

    print_summary({NAME: result.poses}, {}, truth, result.findings, heading="Path")
    for line in cure_lines(result):
        print(printable(line, LONGEST_MESSAGE))
    path_s = len(result.poses.stamps_ns) / network.fusion.rate_hz
    print(f"Smoothed {path_s:.1f} s of path in {time.monotonic() - started:.1f} s.")
    print(f"Wrote {NAME}.csv, {NAME}.tum, findings.json and report.html to {args.out}")
    return 0
