"""`quat-ici detect`: finds the targets in a recording's images, and writes a recording with detections."""

import argparse
import math
import os
import time
from pathlib import Path

from ..core.errors import InputError
from ..core.findings import in_words
from ..files.images.flight import Detected, detect_recording
from ..files.output import staged_folder, write_findings
from ..files.recording import read_truths, write_recording_files
from .terminal.options import available_cores, number
from .terminal.printing import progress_bar, say, warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, metavar="RECORDING", help="a folder with images/, or a ROS 2 bag")
    add("--out", type=Path, required=True, metavar="DIR", help="write a recording with detections.csv here")
    add("--network", type=Path, metavar="FILE", help="network file (default: the recording's own)")
    add("--jobs", type=number(int, 1, 1024), metavar="N", help="processes (default: one for each core)")


def run(args: argparse.Namespace) -> int:
    started = time.monotonic()
    _check_destination(args)
    with staged_folder(args.out) as stage:
        with progress_bar("Detecting", every_step=True) as progress:
            detected = detect_recording(args.recording, args.network, args.jobs or available_cores(), progress)
        recording, warnings = detected.recording, in_words(detected.findings)
        if not any(tally.sightings for tally in detected.tallies.values()):
            raise InputError("\n".join([f"{args.recording}: nothing was found, and nothing written.", *warnings]))
        write_recording_files(stage, recording, read_truths(args.recording, recording.swarm))
        write_findings(stage, detected.findings)
    _print_table(detected)
    for warning in warnings:
        warn(warning)
    is_posed = not any(math.isnan(c.position[0] + c.orientation_xyzw[0]) for c in recording.swarm.cameras.values())
    total = sum(each.images for each in detected.tallies.values())
    print(f"Searched {total} images in {time.monotonic() - started:.1f} s.")
    say(f"Wrote a recording to {args.out}, for `quat-ici {'replay' if is_posed else 'calibrate'}`.")
    return 0


def _check_destination(args: argparse.Namespace) -> None:
    """What is written has a network file and lenses of its own, which must not replace the user's."""
    homes = [args.recording, *([args.network.parent] if args.network else [])]
    if os.path.realpath(args.out) in map(os.path.realpath, homes):
        raise InputError(f"{args.out}: the recording or its network file is here. Give --out a folder of its own.")


def _print_table(detected: Detected) -> None:
    width = max(map(len, ["Camera", *detected.tallies]))
    print(f"{'Camera':{width}}  Images  With a detection  Skipped")
    for name, tally in detected.tallies.items():
        print(f"{name:{width}}  {tally.images:6}  {len(tally.sightings):16}  {tally.skipped.total():7}")
