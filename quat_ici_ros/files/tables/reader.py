"""Reads CSV and TUM files, as programs, spreadsheets and people write them, into checked columns."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, SupportsIndex, TextIO

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Floats, Ints, distinct_stamps
from ...core.errors import InputError, notice, quoted
from ..text import may_be_thousands, open_text, plain_number, to_float
from .cells import plain_columns, plain_seconds
from .layout import SPACES, Column, Layout, find_layout, is_comment, split, trimmed

MAX_TABLE_BYTES = 4 << 30  # about a day of an IMU at 500 Hz
MAX_LINE_LENGTH = 1 << 16  # characters: a pose with its covariance takes a thousand
MAX_LINES_ABOVE = 200  # titles, comments and the header
MAX_MAGNITUDE = 1e30

_BLOCK_LENGTH = 1 << 18  # read at a time, which keeps memory flat
_FASTEST_SENSOR_HZ = 5000
_ROWS_COMPARED = 50  # with the last, to tell whether it was cut
_MISSING = ("", "nan", "-nan", "na", "n/a", "none", "null")
_TYPE_CODES = {"number": "d", "nanoseconds": "q", "id": "q", "seconds": "t"}
_ROUNDED = "Export the file again from its source. In a spreadsheet, import the stamps as text."

Block = tuple[Ints, dict[Column, NDArray[Any]]]  # the rows' line numbers, and their values


@dataclass(frozen=True)
class Table:
    path: Path
    lines: Ints  # where each row stands
    columns: dict[str, NDArray[Any]]  # stamps as nanoseconds; text as indices into `words`
    words: list[str]

    def numbers(self, names: Iterable[str]) -> Floats:
        return np.stack([self.columns[name] for name in names], axis=1)

    def error(self, row: SupportsIndex, message: str) -> InputError:
        return InputError(f"{self.path}:{self.lines[int(row)]}: {message}")

    def check_stamps(self, column: str, rows: Ints | slice = slice(None)) -> None:
        """Refuses one sensor's stamps if they were rounded to whole seconds, or are dates in a coarser unit."""
        stamps = distinct_stamps(self.columns[column][rows])
        if not len(stamps):
            return
        first, last, line = int(stamps[0]), int(stamps[-1]), f"{self.path}:{self.lines[rows][0]}"
        if not (stamps % 10**9).any():
            distinct = np.unique(np.stack([values[rows] for values in self.columns.values()], axis=1), axis=0)
            if len(distinct) >= max(10, 2 * len(stamps)):
                raise InputError(f"{line}: many rows share each stamp: they were rounded to seconds. {_ROUNDED}")
        if len(stamps) >= 3 and (last - first) / (len(stamps) - 1) < 1e9 / _FASTEST_SENSOR_HZ:
            for unit, per_second in (("seconds", 1), ("milliseconds", 10**3), ("microseconds", 10**6)):
                if 10**9 <= first / per_second < 4 * 10**9:
                    raise InputError(f"{line}: stamps such as {first} look like {unit}. Give nanoseconds.")


def read_table(path: Path, columns: Sequence[Column]) -> Table:
    with open_text(path, MAX_TABLE_BYTES) as file:
        blocks = _blocks(path, file)
        top, is_open = next(blocks, ([], False))
        layout = find_layout(path, top[:MAX_LINES_ABOVE], columns)
        cells = _Cells(path)
        numbers: list[Ints] = [np.zeros(0, np.int64)]
        parts = {column: [cells.convert(column, [], [])] for column in layout.places}
        done = layout.first_line
        recent: list[str] = []
        for (lines, unended), following in pairwise(chain([(top[done:], is_open)], blocks, [([], False)])):
            recent = [*recent, *lines[-_ROWS_COMPARED:]][-_ROWS_COMPARED:]
            if not following[0] and lines and _is_cut(recent, layout, unended):
                notice(f"{path}:{done + len(lines)}: leaving out 1 row, the last, which was cut short as by a crash.")
                lines.pop()
            line_numbers, block = cells.of_plain(lines, done + 1, layout) or cells.of_any(lines, done + 1, layout)
            done += len(lines)
            numbers.append(line_numbers)
            for column, values in block.items():
                parts[column].append(values)
    cells.check_whole_file()
    joined = {column.name: np.concatenate(pieces) for column, pieces in parts.items()}
    table = _without_missing(Table(path, np.concatenate(numbers), joined, list(cells.words)), layout)
    for column in layout.places:
        if column.kind == "nanoseconds":
            _check_not_truncated(table, table.columns[column.name])
    return table


def _without_missing(table: Table, layout: Layout) -> Table:
    """Keypoint detectors write a row also for what they did not see."""
    names = [column.name for column in layout.places if column.may_be_missing]
    if not names or (kept := ~np.isnan(table.numbers(names)).any(axis=1)).all():
        return table
    count, first = int((~kept).sum()), table.lines[~kept][0]
    notice(
        f"{table.path}: leaving out {count} rows with no {' or '.join(names)}, as not seen. The first is line {first}."
    )
    columns = {name: values[kept] for name, values in table.columns.items()}
    return replace(table, lines=table.lines[kept], columns=columns)


def _is_cut(lines: list[str], layout: Layout, is_unended: bool) -> bool:
    """Whether the last line lacks what all rows before it have: cells or, with no line end, the last one's digits."""
    *rows, last = [split(line, layout.separator) for line in lines if not is_comment(line)] or [[]]
    rows = [row for row in rows if len(row) > max(layout.places.values())]
    if not rows or is_comment(lines[-1]) or not any(last) or (lines[-1].count('"') % 2 and not is_unended):
        return False
    if len(last) <= max(layout.places.values()):
        return True
    if not is_unended or len(last) > max(layout.places.values()) + 1:
        return False
    if len(last) < min(map(len, rows)) or to_float(last[-1]) is None:
        return True
    decimals = [len(row[len(last) - 1].replace(",", ".").partition(".")[2]) for row in (*rows, last)]
    return 2 * len(rows) > _ROWS_COMPARED and decimals[-1] < min(decimals[:-1])


def _blocks(path: Path, file: TextIO) -> Iterator[tuple[list[str], bool]]:
    """Whole lines, so few at a time that a long file is never held as text, and whether the last has no end."""
    done = 0
    while text := file.read(_BLOCK_LENGTH) + file.readline(MAX_LINE_LENGTH):
        if text.endswith("\0") and not any(more.strip("\0") for more in iter(lambda: file.read(_BLOCK_LENGTH), "")):
            text = text.rstrip("\0")  # a crash leaves these where its last writes should be
        if text.count('"') % 2:  # a quoted cell may run on over a line's end
            for _ in range(100):
                text += (more := file.readline(MAX_LINE_LENGTH))
                if more.count('"') % 2:
                    break
        lines = text.replace("\ufeff", "").removesuffix("\n").split("\n")
        if "\0" in text or max(map(len, lines)) >= MAX_LINE_LENGTH:
            for number, line in enumerate(lines, done + 1):
                if "\0" in line:
                    raise InputError(f"{path}:{number}: it holds NUL bytes, as after a crash. Remove the line.")
                if len(line) >= MAX_LINE_LENGTH:
                    raise InputError(f"{path}:{number}: over the limit of {MAX_LINE_LENGTH} characters. Is it a table?")
        done += len(lines)
        yield lines, not text.endswith("\n")


def _rows(path: Path, lines: list[str], first: int, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line's number. Comments, empty rows and the header of a second, appended file are skipped."""
    uncommented = ("" if is_comment(line) else trimmed(line, layout.separator) for line in lines)
    numbered: Iterator[tuple[int, list[str]]]
    if layout.separator == SPACES:
        numbered = enumerate((line.partition(" #")[0].split() for line in uncommented), first)
    else:
        reader = csv.reader(uncommented, delimiter=layout.separator, skipinitialspace=True, strict=True)
        numbered = ((first - 1 + reader.line_num, cells) for cells in reader)
    needed, number = max(layout.places.values()) + 1, first - 1
    try:
        for number, cells in numbered:
            if not any(cells) or cells == layout.header:
                continue
            if len(cells) < needed:
                raise InputError(
                    f"{path}:{number}: the row is cut short: {len(cells)} of {needed} values. Complete or remove it."
                )
            if any(cells[layout.width :]):
                raise InputError(
                    f"{path}:{number}: the row has {len(cells)} values, not {layout.width}. "
                    "Name every column in a header; with decimal commas, separate the values by semicolons."
                )
            yield number, cells
    except csv.Error as error:
        raise InputError(f"{path}:{number + 1}: not valid CSV: {error}. Check the quotes in this row.") from None


class _Cells:
    """Turns cells into numbers: at once if they are plain, else one by one, noting what only the whole file settles."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.words: dict[str, int] = {}
        self.first: dict[str, str] = {}  # for each way to write a number, where it was first met

    def of_plain(self, lines: list[str], first: int, layout: Layout) -> Block | None:
        """None unless the lines are as a program writes them, and every number is sound."""
        kinds = {place: _TYPE_CODES.get(column.kind, "s") for column, place in layout.places.items()}
        found = plain_columns(lines, layout.separator, "".join(kinds.get(place, "s") for place in range(layout.width)))
        if found is None:
            return None
        numbers, columns = range(first, first + len(lines)), {}
        for column, place in layout.places.items():
            if kinds[place] == "s":
                columns[column] = self.convert(column, found[place], numbers)
                continue
            columns[column] = np.frombuffer(found[place], np.float64 if kinds[place] == "d" else np.int64)
            if column.kind == "number":
                if not (np.abs(columns[column]) < MAX_MAGNITUDE).all():
                    return None
                self._note_point(column, (line.split(layout.separator)[place] for line in lines), numbers)
        return np.arange(first, first + len(lines), dtype=np.int64), columns

    def of_any(self, lines: list[str], first: int, layout: Layout) -> Block:
        rows = list(_rows(self.path, lines, first, layout))
        numbers, places = [number for number, _ in rows], layout.places.items() if rows else ()
        columns = {column: self.convert(column, [row[place] for _, row in rows], numbers) for column, place in places}
        return np.array(numbers, np.int64), columns

    def convert(self, column: Column, cells: Sequence[str], lines: Sequence[int]) -> NDArray[Any]:
        if column.kind == "text":
            codes = {cell: self.words.setdefault(cell.strip(), len(self.words)) for cell in dict.fromkeys(cells)}
            return np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))
        try:
            if column.kind == "number":
                numbers = np.fromiter(map(float, cells), float, len(cells))
                if (np.abs(numbers) < MAX_MAGNITUDE).all():
                    self._note_point(column, cells, lines)
                    return numbers
            else:
                return np.array(list(map(plain_seconds if column.kind == "seconds" else int, cells)), np.int64)
        except (ValueError, OverflowError):
            pass
        parse = self._number if column.kind == "number" else self._integer
        return np.array([parse(column, cell, line) for cell, line in zip(cells, lines, strict=True)])

    def check_whole_file(self) -> None:
        first = self.first
        if "thousands" in first and ("point" in first or "comma" not in first):
            raise InputError(f"{first['thousands']} is ambiguous: decimals or thousands? Write it without a comma.")
        if "comma" in first and "point" in first:
            raise InputError(f"{first['comma']} has a decimal comma, but {first['point']} a point. Use one mark.")
        if "short exponent" in first and "full exponent" not in first:
            raise InputError(f"{first['short exponent']} has lost digits: a spreadsheet rounded the stamps. {_ROUNDED}")

    def _note_point(self, column: Column, cells: Iterable[str], lines: Iterable[int]) -> None:
        for cell, line in zip(cells, lines, strict=True):
            if "point" in self.first:
                return
            if "." in cell:
                self.first["point"] = self._place(column, cell, line)

    def _number(self, column: Column, cell: str, line: int) -> float:
        if column.may_be_missing and cell.strip().lower() in _MISSING:
            return math.nan
        number = to_float(cell)
        if number is None:
            raise self._not_a_number(column, cell, line)
        if not abs(number) < MAX_MAGNITUDE:
            raise InputError(f"{self._place(column, cell, line)} is NaN, infinite or huge. {column.if_huge}")
        if "." in plain_number(cell):
            mark = "thousands" if may_be_thousands(cell) else "comma" if cell.rfind(",") > cell.rfind(".") else "point"
            if mark not in self.first:
                self.first[mark] = self._place(column, cell, line)
        return number

    def _integer(self, column: Column, cell: str, line: int) -> int:
        """Through `Decimal`, since a float would lose a stamp's last three digits."""
        try:
            number = Decimal(plain_number(cell))
        except InvalidOperation:
            raise self._not_a_number(column, cell, line) from None
        if not number.is_finite():
            raise InputError(f"{self._place(column, cell, line)} is NaN or infinite. Mend or remove the row.")
        shift = 9 if column.kind == "seconds" else 0
        if number.adjusted() + shift > 19 or abs(whole := round(number.scaleb(shift))) >= 2**63:
            raise InputError(f"{self._place(column, cell, line)} is too large. Check its unit.")
        if not shift and whole != number:
            cure = (
                "If it is in seconds, convert it to nanoseconds." if column.kind == "nanoseconds" else "Mend the row."
            )
            raise InputError(f"{self._place(column, cell, line)} is not a whole number. {cure}")
        if "e" in cell.lower() and abs(number) >= (1e6 if shift else 1e11):
            # Seconds since 1970 that went through a float still hold their microseconds.
            full = int(number.as_tuple().exponent) <= (-4 if shift else 0)
            self.first.setdefault("full exponent" if full else "short exponent", self._place(column, cell, line))
        return whole

    def _place(self, column: Column, cell: str, line: int) -> str:
        return f"{self.path}:{line}: {column.name} {quoted(cell)}"

    def _not_a_number(self, column: Column, cell: str, line: int) -> InputError:
        if not cell.strip():
            return InputError(f"{self.path}:{line}: {column.name} is empty. Fill it in, or remove the row.")
        return InputError(f"{self._place(column, cell, line)} is not a number. Mend or remove the row.")


def _check_not_truncated(table: Table, stamps_ns: Ints) -> None:
    """A spreadsheet keeps 15 of a stamp's 19 digits. A regular grid ends in zeros too, but in longer steps."""
    if len(stamps_ns) and stamps_ns.min() >= 10**18 and not (stamps_ns % 10_000).any():
        steps = np.diff(distinct_stamps(stamps_ns))
        if len(steps) >= 10 and np.gcd.reduce(steps) == 10_000:
            raise table.error(0, f"every stamp ends in 0000: a spreadsheet rounded them to 15 digits. {_ROUNDED}")
