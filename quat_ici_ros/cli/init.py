"""`quat-ici init`: writes a commented network file from lens calibration files."""

import argparse
import os
import shlex
from pathlib import Path

from ..core.errors import InputError, printable
from ..files.network.template import METRES_PER_UNIT, NO_POSE, NO_POSE_YET, network_template
from ..files.output import write_atomically
from .terminal.options import add_tag_options, checked_tag, number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "lenses", nargs="+", type=Path, metavar="LENS_FILE", help="from ROS, Kalibr, OpenCV, Anipose or Pose2Sim"
    )
    parser.add_argument("--out", type=Path, default=Path("network.yaml"), metavar="FILE", help="default: network.yaml")
    parser.add_argument(
        "--unit", choices=METRES_PER_UNIT, help="of the lengths in a TOML file; default: m, or mm if they are large"
    )
    about = "the target is this tag, with no IMU, and the cameras find it in their images"
    parser.add_argument("--tag", type=number(int, 0), metavar="ID", help=about)
    add_tag_options(parser)
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def run(args: argparse.Namespace) -> int:
    if args.tag is None and (args.size or args.family):
        raise InputError("--size and --family describe a tag. Add --tag ID.")
    text = network_template(args.lenses, args.out, args.unit, None if args.tag is None else checked_tag(args))
    if os.path.realpath(args.out) in map(os.path.realpath, args.lenses):
        raise InputError(f"{args.out}: this is one of the lens files. Choose another --out.")
    if os.path.isfile(args.out) and not args.force:  # noqa: PTH113 (`Path`'s raises if the folder cannot be read)
        raise InputError(f"{args.out}: it exists already. Choose another --out, or add --force to replace it.")
    write_atomically(args.out, text)
    command = f"quat-ici check {shlex.quote(str(args.out))}"
    if NO_POSE in text:
        command += " --before-calibration"
    if NO_POSE_YET in text:
        print(printable(f"Wrote {args.out}. Record the tag as it moves, then run `quat-ici detect` and `calibrate`."))
    else:
        print(printable(f"Wrote {args.out}. Edit the lines marked EDIT, then run: {command}"))
    return 0
