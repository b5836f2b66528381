"""The one error that bad input raises, and the wording that messages about input share."""

import difflib
import importlib.util
import logging
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

NOTICES = logging.getLogger("quat_ici_ros.files")
EXTRAS = "~/quat-ici-extras"  # where optional libraries go, if pip may not install them beside the system's


class InputError(ValueError):
    """Its message names the file, the line or key, and the cure. A command prints it and exits 2."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


def notice(message: str) -> None:
    """Says how legal but doubtful input was taken. Unless a program sets up logging, it goes to standard error."""
    NOTICES.warning(printable(message))


@contextmanager
def collected_notices() -> Iterator[list[str]]:
    """Gathers what the readers would have said meanwhile."""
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


def how_to_install(*packages: str) -> str:
    """Newer Ubuntus and Debians refuse pip outside a virtual environment (PEP 668), and colcon builds outside one."""
    names = " ".join(packages)
    if sys.prefix != sys.base_prefix or not Path(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED").exists():
        return f"run `pip install {names}`"
    libraries = f"$HOME{EXTRAS[1:]}/lib/python{sysconfig.get_python_version()}/site-packages"
    return (
        f"run `python3 -m venv --system-site-packages {EXTRAS} && {EXTRAS}/bin/pip install {names}`, and then "
        f"`export PYTHONPATH=$PYTHONPATH:{libraries}` in each shell"
    )


def require(package: str, need: str) -> None:
    """`need` begins the sentence: "bags need"."""
    if importlib.util.find_spec(package) is None:
        raise InputError(f"{need} the Python package {package}. To install it, {how_to_install(package)}.")
