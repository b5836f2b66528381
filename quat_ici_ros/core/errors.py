"""The one error that bad input raises, and the wording that messages about input share."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

NOTICES = logging.getLogger("quat_ici_ros.files")


class InputError(ValueError):
    """Its message names the file, the line or key, and the cure. A command prints it and exits 2."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


def notice(message: str) -> None:
    """Says how legal but doubtful input was taken. Unless a program sets up logging, it goes to standard error."""
    NOTICES.warning(printable(message))


@contextmanager
def collected_notices() -> Iterator[list[str]]:
    """Gathers what the readers in this folder would have said meanwhile."""
    messages: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(printable(record.getMessage()))

    NOTICES.addHandler(collector := Collector())
    try:
        yield messages
    finally:
        NOTICES.removeHandler(collector)


def printable(text: str) -> str:
    """Escapes what a terminal would obey or could not show."""
    return "".join(letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text)


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(names: Iterable[object], most: int = 12) -> str:
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def suggestion(word: str, options: Iterable[str]) -> str:
    """The cure for a word that is not among the options."""
    by_lower = {option.lower(): option for option in options}
    word = word[:100].lower()
    longer = [option for option in by_lower if len(word) > 3 and option.startswith(word)]
    if close := difflib.get_close_matches(word, by_lower, n=1, cutoff=0.85) or longer:
        return f"Did you mean {' or '.join(repr(by_lower[option]) for option in close[:3])}?"
    choices = f"Use one of: {listed(by_lower.values(), 20)}."
    if close := difflib.get_close_matches(word, by_lower, n=1):
        return f"Did you mean {by_lower[close[0]]!r}? {choices}"
    return choices
