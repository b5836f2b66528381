"""Finds how a table of text is laid out: its separator, its header, and where its rows begin."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from ...core.errors import InputError, listed, quoted
from ..text import simplified, to_float

SPACES = " "
_SEPARATORS = (";", "\t", SPACES, ",", "|")  # a comma comes late, since it may be a decimal mark


class Column(NamedTuple):
    name: str
    kind: Literal["nanoseconds", "seconds", "id", "number", "text"] = "number"
    aliases: tuple[str, ...] = ()
    optional: bool = False  # read only if the header names it
    may_be_missing: bool = False  # a row with NaN or nothing here is left out
    if_huge: str = "Mend or remove the row."  # the likely cause of a number beyond all range, and its cure


@dataclass(frozen=True)
class Layout:
    separator: str
    places: dict[Column, int]
    width: int  # no row has a value beyond this many cells
    first_line: int  # counted from 0
    header: list[str]


def find_layout(path: Path, lines: Sequence[str], columns: Sequence[Column]) -> Layout:
    """From a file's first lines. Columns are found by their headings, or else taken in their standard order."""
    required = [column for column in columns if not column.optional]
    content = [(number, line) for number, line in enumerate(lines) if line.strip(' \t\n,;|"')]
    rows = [(number, line) for number, line in content if not is_comment(line)]
    first, sample = next(((number, line) for number, line in rows if _is_data(line, len(required))), (len(lines), ""))
    separator = _separator(sample, len(required))
    above = [(number, line) for number, line in content if number < first]
    number, header, places, mark = _likeliest_header(above, columns, separator)
    separator = separator if sample else mark

    # With spaces between values, a comment may name the columns amid other words.
    in_order = list(places.values()) == sorted(places.values())
    if separator == SPACES and in_order and len(header) != len(split(sample, SPACES)) == len(required):
        header, places = [], {}
    missing = [column.name for column in required if column not in places]
    if missing:
        standard = {column: place for place, column in enumerate(required)}
        names = ",".join(column.name for column in required)
        fits = _filled(split(sample, separator)) == len(required)
        if places and not (fits and all(standard.get(column) == place for column, place in places.items())):
            raise InputError(f"{path}:{number + 1}: the header lacks {listed(missing)}. Name the columns {names}.")
        if not sample:
            raise InputError(f"{path}: found no header and no rows at the top of the file. Expected {names}.")
        places, header = standard, header if places else []
    _check_header(f"{path}:{number + 1}", header, places)
    # A broken first row must not pass for a title. Only a row of units may stand under a header.
    broken = (n for n, line in rows if number < n < first and _has_numbers(split(line, separator), bool(header)))
    return Layout(separator, places, max(_filled(header), len(places)), next(broken, first), header)


def _likeliest_header(
    lines: Sequence[tuple[int, str]], columns: Sequence[Column], separator: str
) -> tuple[int, list[str], dict[Column, int], str]:
    """The line that names the most columns: its number, its cells, their places and its own separator.

    One name may be a title's word, so it counts only just above the rows, and with their separator.
    """
    best: tuple[int, list[str], dict[Column, int], str] = (-1, [], {}, separator)
    most = 0
    for number, line in lines:
        for mark in dict.fromkeys([separator, *_SEPARATORS]):
            cells = split(re.sub(r"(?<! ) +(?=[\[(])", "", line.lstrip("#% ")), mark)
            places = _places(cells, columns)
            if len(places) > most and (len(places) > 1 or (number == lines[-1][0] and mark == separator)):
                best, most = (number, cells, places, mark), len(places)
    return best


def is_comment(line: str) -> bool:
    """A spreadsheet's error in the first column, such as `#DIV/0!` or `#N/A`, is a broken row and no comment."""
    return "#" in line and re.match(r"\s*#(?![A-Z/0]+[!?]|N/?[AV]\b)", line) is not None


def trimmed(line: str, separator: str) -> str:
    """Tabs at its end may stand for empty cells."""
    return line.rstrip(" " if separator == "\t" else None)


def split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        return line.split()
    try:
        return next(csv.reader([trimmed(line, separator)], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _filled(cells: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell.strip()), default=0)


def _separator(line: str, count: int) -> str:
    def size(separator: str) -> int:
        cells = split(line, separator)
        padded = separator == SPACES and any(cell[0] in ",;|" or cell[-1] in ",;|" for cell in cells)
        return 0 if padded else min(len(cells), max(count, 2))

    return max(_SEPARATORS, key=size) if line else ","


def _is_data(line: str, count: int) -> bool:
    cells = [cell for cell in split(line, _separator(line, count)) if cell.strip()]
    return len(cells) >= count and sum(to_float(cell) is not None for cell in cells) >= max(count - 1, 1)


def _has_numbers(cells: list[str], anywhere: bool) -> bool:
    numeric = [to_float(cell) is not None for cell in cells]
    return any(numeric) if anywhere else any(numeric[:1]) or sum(numeric) > len(cells) / 2


def _heading(cell: str) -> str:
    return simplified(re.sub(r"[\[(].*", "", unicodedata.normalize("NFKC", cell)))


def _places(cells: list[str], columns: Sequence[Column]) -> dict[Column, int]:
    headings = [_heading(cell) for cell in cells]
    places = {}
    for column in columns:
        found = [name for name in map(simplified, (column.name, *column.aliases)) if name in headings]
        if found:
            places[column] = headings.index(found[0])
    return places


def _check_header(where: str, header: list[str], places: dict[Column, int]) -> None:
    headings = [_heading(cell) for cell in header]
    for column, place in places.items():
        if place >= len(header):
            continue
        if headings[place] and headings.count(headings[place]) > 1:
            raise InputError(f"{where}: two columns are headed {quoted(header[place])}. Remove or rename one.")
        other = {"nanoseconds": "s|sec|ms|us|µs", "seconds": "ns|ms|us|µs"}.get(column.kind, "deg.*|°.*|dps|g|mg|mm|cm")
        if unit := re.search(rf"[\[(]\s*({other})\s*[\])]", header[place].lower()):
            wanted = column.kind if column.kind.endswith("seconds") else "SI units (metres, radians)"
            raise InputError(f"{where}: the column {quoted(header[place])} is in {unit[1]}. Convert it to {wanted}.")
