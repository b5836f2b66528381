"""Lines, tables and a progress bar. `rich` is slow to import, so that waits until a terminal is there to show it."""

import contextlib
import os
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TextIO

from ...core.errors import printable

FORCING_VARIABLES = "FORCE_COLOR", "TTY_COMPATIBLE"  # with which `rich` may take a pipe for a terminal
MOST_REDRAWS = 500  # of a progress bar


def warn(text: str) -> None:
    print(printable(f"quat-ici: warning: {text}"), file=sys.stderr)


def say(text: str, style: str = "") -> None:
    """Never wrapped or cut. On a terminal it is in that style of `rich`."""
    if not (style and _may_be_terminal(sys.stdout)):
        print(printable(text))
        return
    from rich.console import Console

    Console().out(printable(text), style=style, highlight=False)


def print_table(headers: Sequence[str], rows: Sequence[Sequence[str]], left: Collection[int] = (0,)) -> None:
    """The columns in `left` are aligned to the left. No figure is cut, however narrow the terminal."""
    table = [list(map(printable, row)) for row in (headers, *rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    head, *body = (
        "  ".join(f"{cell:{'<' if index in left else '>'}{widths[index]}}" for index, cell in enumerate(row))
        for row in table
    )
    say(head, "bold")
    say("\n".join(["─" * len(head), *body]))


@contextlib.contextmanager
def progress_bar(label: str, every_step: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Gives a function that takes the steps done and in all. The bar is on a terminal's stderr, and leaves no trace."""
    if not _may_be_terminal(sys.stderr):
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    columns = (
        TextColumn(label, markup=False),
        BarColumn(),
        TextColumn("{task.percentage:>3.0f}%"),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(label, total=1)

        def report(done: int, total: int) -> None:
            if every_step or done % (1 + total // MOST_REDRAWS) == 0:
                progress.update(task, completed=done, total=total)

        yield report


def _may_be_terminal(stream: TextIO | None) -> bool:
    return stream is not None and (stream.isatty() or any(name in os.environ for name in FORCING_VARIABLES))
