"""What several commands share: checked numbers on the command line, and the progress bar."""

import argparse
import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console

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


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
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
            if done % (1 + total // 500) == 0:
                progress.update(task, completed=done, total=total)

        yield report
