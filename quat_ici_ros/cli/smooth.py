"""`quat-ici smooth`: the best path from a whole flight, with covariances."""

import argparse
import time
from pathlib import Path

from ..evaluation.identity import truth_of
from ..files.output import folder_of, staged_folder, write_estimates, write_findings
from ..files.recording import read_swarm_recording, read_truths
from ..reports.smoothing import NAME, cure_lines, smoothing_page
from ..smoothing.swarm import smooth_swarm
from ..swarm.findings import swarm_warnings
from .terminal.printing import progress_bar, say, warn
from .terminal.summary import print_findings, print_paths


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, metavar="RECORDING", help="a recording's folder, or a ROS 2 bag")
    add("--out", type=Path, required=True, metavar="DIR", help="write the path, findings.json and report.html here")
    add("--network", type=Path, metavar="FILE", help="network file (default: the recording's own)")


def run(args: argparse.Namespace) -> int:
    started = time.monotonic()
    recording = read_swarm_recording(args.recording, args.network)
    swarm = recording.swarm
    true_poses = read_truths(args.recording, swarm)  # for the summary and the report: read now to fail early
    for warning in swarm_warnings(swarm, recording):
        warn(warning)

    with staged_folder(args.out) as stage:
        with progress_bar("Smoothing") as progress:
            results, findings = smooth_swarm(recording, progress)
        truths = {name: truth_of(swarm, name, {NAME: each.poses}, true_poses) for name, each in results.items()}
        for name, result in results.items():
            write_estimates(folder_of(stage, swarm.tracked[name]), {NAME: result.poses})
        write_findings(stage, findings)
        smoothing_page(swarm, results, truths, findings, str(args.recording)).write(stage / "report.html")

    labels = {name: name if swarm.is_named else NAME for name in results}
    print_paths({labels[n]: each.poses for n, each in results.items()}, {labels[n]: truths[n] for n in results})
    print_findings(findings)
    for line in dict.fromkeys(line for result in results.values() for line in cure_lines(result)):
        say(line)
    path_s = sum(len(result.poses.stamps_ns) for result in results.values()) / swarm.fusion.rate_hz
    print(f"Smoothed {path_s:.1f} s of path in {time.monotonic() - started:.1f} s.")
    each = " for each target" * swarm.is_named
    say(f"Wrote {NAME}.csv, {NAME}.tum{each}, findings.json and report.html to {args.out}")
    return 0
