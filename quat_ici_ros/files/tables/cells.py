"""Many numbers to text and back at once, which is most of the time that a table takes."""

import re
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
def stamped_text(
    stamps_ns: Sequence[int], in_seconds: bool, table: Floats, cells: Sequence[tuple[int, int, str]], separator: str, /
) -> bytearray:
    """The lines of `printed`, each after its stamp."""
    lines = zip(map(seconds_text if in_seconds else str, stamps_ns), printed(table, cells, separator), strict=True)
    return bytearray("".join(f"{stamp}{separator}{line}\n" for stamp, line in lines), "utf-8")


def seconds_text(stamp_ns: int) -> str:
    whole, fraction = divmod(abs(stamp_ns), 10**9)
    return f"{'-' if stamp_ns < 0 else ''}{whole}.{fraction:09d}"


def plain_seconds(cell: str) -> int:
    """In nanoseconds, which a float would round."""
    match = re.fullmatch(r"(\d+)\.(\d{0,9})", cell)
    if not match:
        raise ValueError(cell)
    return int(match[1] + match[2].ljust(9, "0"))


@compiled
def plain_columns(lines: Sequence[str], separator: str, kinds: str, /) -> list[Any] | None:
    """By `kinds`: the bytes of doubles (`d`), of 64-bit integers (`q`) or of `plain_seconds` (`t`), or else the cells.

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
    return array("q", map(int if kind == "q" else plain_seconds, cells)).tobytes() if kind in "qt" else cells
