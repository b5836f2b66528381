"""The one place where bytes become text and text becomes numbers, for every kind of file."""

import codecs
import io
import re
import stat
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import TextIO

from ..core.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a ZIP archive. Unpack it, or export the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document. Export it as CSV or plain text",
    b"\x1f\x8b": "compressed. Unpack it with gunzip",
    b"{\\rtf": "rich text. Save it as plain text",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with `git lfs pull`",
}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<gap>[ ,.'’])\d{3}(?:(?P=gap)\d{3})*(?P<fraction>(?!(?P=gap))[.,]\d*)?")


@contextmanager
def open_text(path: Path, max_bytes: int) -> Iterator[TextIO]:
    """UTF-8, -16 or -32 with any line ends.

    Bytes of a legacy code page become lone surrogates. They do no harm in a comment or a title, can be written back
    as they were, and are refused in a value, so no code page is ever guessed.
    """
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise InputError(f"{path}: this is {kind}. Give the path of a file.")
        if status.st_size > max_bytes:
            raise InputError(f"{path}: larger than the limit of {max_bytes >> 20} MiB. Is it the right file?")
        with path.open("rb") as raw:
            encoding = _encoding(path, raw.read(4096))
            raw.seek(0)
            yield io.TextIOWrapper(raw, encoding, errors="surrogateescape")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path and its permissions.") from None
    except UnicodeError:
        raise InputError(
            f"{path}: its UTF-16 or UTF-32 text is damaged or cut short. Save it again as UTF-8."
        ) from None


def read_text(path: Path, max_bytes: int) -> str:
    with open_text(path, max_bytes) as file:
        return file.read()


def plain_number(text: str) -> str:
    """A number as Python spells it, from full-width digits, a typographic minus, grouped digits or a decimal comma.

    A lone comma is taken as the decimal mark: ask `may_be_thousands` first.
    """
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-").replace("–", "-")
    grouped = _GROUPED.fullmatch(text)
    if grouped and (grouped["fraction"] or grouped["gap"] not in ",." or text.count(grouped["gap"]) > 1):
        text = text.replace(grouped["gap"], "")
    return text.replace(",", ".")


def to_float(text: str) -> float | None:
    with suppress(ValueError):
        return float(text)
    try:
        return float(plain_number(text))
    except ValueError:
        return None


def may_be_thousands(text: str) -> bool:
    """Whether this is like `1,234`, which is about one in Germany and about a thousand in Britain."""
    return re.fullmatch(r"\s*[+−-]?[1-9]\d{0,2},\d{3}\s*", text) is not None


@lru_cache(maxsize=1024)
def simplified(name: str) -> str:
    """A key or a heading without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _encoding(path: Path, start: bytes) -> str:
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise InputError(f"{path}: this is {kind}.")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    start = start.rstrip(b"\0") or start  # as a crash leaves them
    if start.count(0) <= len(start) // 8:
        return "utf-8-sig"
    even, odd = start[::2].count(0), start[1::2].count(0)
    if min(even, odd) > len(start) // 50:
        raise InputError(f"{path}: this is not a text file. Is it the right one?")
    return "utf-16-le" if odd > even else "utf-16-be"
