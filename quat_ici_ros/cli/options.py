"""What several commands share: checked numbers and tags on the command line, and the progress bar."""

import argparse
import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console

from ..core.errors import InputError
from ..core.network import Tag
from ..detection.families import FAMILIES, family_name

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


@contextlib.contextmanager
def progress_bar(label: str, every_step: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Gives a function that takes the steps done and in all. The bar is on a terminal's stderr, and leaves no trace."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda done, total: None
        return
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn  # only now, to start quickly

    columns = (
        TextColumn(label, markup=False),
        BarColumn(),
        TextColumn("{task.percentage:>3.0f}%"),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=console, transient=True) as progress:
        task = progress.add_task(label, total=1)

        def report(done: int, total: int) -> None:
            if every_step or done % (1 + total // 500) == 0:
                progress.update(task, completed=done, total=total)

        yield report
