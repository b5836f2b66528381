"""The command-line options of several commands, and their checks."""

import argparse
import contextlib
import math
import os
from collections.abc import Callable
from typing import Any

from ...core.errors import InputError
from ...core.network import Tag
from ...detection.families import FAMILIES, family_name

DEFAULT_TAG_SIZE = 0.15  # m: with its margin, it fits on A4 and on Letter
ONBOARD_HELP = "add the vehicle's own estimator, whose links are as lossy as the others, and write onboard.csv too"


def number(kind: type, low: float = -math.inf, high: float = math.inf) -> Callable[[str], Any]:
    """An argparse type for an `int` or `float` within bounds."""

    def parse(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if low <= (value := kind(text)) <= high:
                return value
        limits = f"from {low:g} up" if high == math.inf else f"from {low:g} to {high:g}"
        raise argparse.ArgumentTypeError(f"{text!r} is not a {'whole ' * (kind is int)}number {limits}")

    return parse


def add_tag_options(parser: argparse.ArgumentParser) -> None:
    about = f"the tag's edge between two detected corners, in metres (default: {DEFAULT_TAG_SIZE})"
    parser.add_argument("--size", type=number(float, 0.005, 4), metavar="M", help=about)
    about = f"{', '.join(FAMILIES)} (default: {Tag.family})"
    parser.add_argument("--family", type=family_name, choices=FAMILIES, metavar="NAME", help=about)


def checked_tag(args: argparse.Namespace) -> tuple[int, float, str]:
    """Its id, size and family."""
    family = args.family or Tag.family
    if args.tag >= (count := FAMILIES[family].id_count):
        raise InputError(f"the family {family} has no tag {args.tag}. Choose an id from 0 to {count - 1}.")
    return args.tag, args.size or DEFAULT_TAG_SIZE, family


def add_listening_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--namespace", default="/", metavar="NS", help="the network's ROS namespace (default: /)")
    parser.add_argument(
        "--timeout", type=float, default=5.0, metavar="S", help="how long to wait for silent cameras (default: 5)"
    )


def checked_timeout(args: argparse.Namespace) -> float:
    if not 0 < args.timeout < math.inf:
        raise InputError(f"--timeout is {args.timeout:g}: give a number of seconds above 0")
    return float(args.timeout)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
