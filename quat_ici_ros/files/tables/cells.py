"""Many numbers to text and back at once, which is most of the time that a table takes."""

from array import array
from collections.abc import Sequence
from operator import methodcaller
from typing import Any

from ...core.arrays import Floats
from ...native import compiled


@compiled
def printed(table: Floats, cells: Sequence[tuple[int, int, str]], separator: str, /) -> list[str]:
    """A line for each row. A cell is a column, its precision, and its type, which is `f` or `g`."""
    pattern = separator.join(f"{{{column}:.{digits}{kind}}}" for column, digits, kind in cells)
    return [pattern.format(*row) for row in table.tolist()]


@compiled
def plain_columns(lines: Sequence[str], separator: str, kinds: str, /) -> list[Any] | None:
    """For each `d` of `kinds` the bytes of doubles, for each `q` those of 64-bit integers, and otherwise the cells.

    None unless the lines are as a program writes them: each a number first, and all its cells, with nothing to skip.
    """
    text, width = separator.join(lines), len(kinds)
    if not text.isascii() or '"' in text or "#" in text:
        return None
    if set(map(methodcaller("count", separator), lines)) != {width - 1}:
        return None
    cells = text.split(separator)
    if not all(cells) or "".join(cells[::width]).strip(".0123456789"):
        return None
    try:
        return [_converted(cells[place::width], kind) for place, kind in enumerate(kinds)]
    except (ValueError, OverflowError):
        return None


def _converted(cells: list[str], kind: str) -> bytes | list[str]:
    if kind == "d":
        return array("d", map(float, cells)).tobytes()
    return array("q", map(int, cells)).tobytes() if kind == "q" else cells
