"""A parsed YAML, XML or TOML file, whose every value knows where it stands.

Scalars stay text until a reader asks for a type. So `1e-4` is a number, `010` is ten and `no` can be a name, whatever
YAML 1.1 would make of them.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.errors import InputError, quoted, suggestion
from .text import may_be_thousands, simplified, to_float

_FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


@dataclass(slots=True)
class Value:
    path: Path
    key: str  # dotted, from the root
    line: int | None  # of its key; TOML's parser gives none
    data: "str | list[Value] | dict[str, Value] | None"  # None is an explicit null
    span: tuple[int, int] = (0, 0)  # YAML only: from its key to its last character
    inherited: bool = False  # YAML only: it came through `<<`

    @property
    def place(self) -> str:
        return f"{self.path}{f':{self.line}' if self.line else ''}{f': {self.key}' if self.key else ''}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    def text(self) -> str:
        if not isinstance(self.data, str) or not self.data.strip():
            raise self._expected("one value")
        if "\ufffd" in self.data or "\0" in self.data:
            raise self.error(f"{quoted(self.data)} is not UTF-8 text. Save the file as UTF-8.")
        return self.data.strip()

    def choice(self, options: Collection[str]) -> str:
        for option in options:
            if simplified(option) == simplified(self.text()):
                return option
        raise self.error(f"{quoted(self.text())} is not known. {suggestion(self.text(), options)}")

    def flag(self) -> bool:
        if self.text().lower() not in _FLAGS:
            raise self._expected("true or false")
        return _FLAGS[self.text().lower()]

    def number(self, low: float = -1e12, high: float = 1e12, unit: str = "") -> float:
        if not isinstance(self.data, str):
            raise self._expected("a number")
        if may_be_thousands(self.data):
            raise self.error(f"the comma in {quoted(self.data)} is ambiguous. Write a decimal point, or no comma.")
        number = to_float(self.data.lower().replace(".nan", "nan").replace(".inf", "inf"))
        if number is None:
            raise self._expected("a number with no unit")
        if not math.isfinite(number):
            raise self.error(f"{quoted(self.data)} is not finite (NaN or infinity). Write a real value.")
        if not low <= number <= high:
            raise self.error(f"{number:g} is out of range. Give a value from {low:g} to {high:g} {unit}".strip() + ".")
        return number

    def integer(self, low: int, high: int) -> int:
        number = self.number()
        if not number.is_integer() or not low <= number <= high:
            raise self._expected(f"a whole number from {low} to {high}")
        return int(number)

    def items(self) -> "list[Value]":
        if not isinstance(self.data, list):
            raise self._expected("a list, as in [a, b]")
        return self.data

    def numbers(self, count: int, limit: float = 1e12, unit: str = "") -> tuple[float, ...]:
        if not isinstance(self.data, list):
            raise self._expected(f"a list of {count} numbers in square brackets")
        if len(self.data) != count:
            raise self.error(
                f"expected {count} numbers, found {len(self.data)}. Use commas between them, and decimal points."
            )
        return tuple(item.number(-limit, limit, unit) for item in self.data)

    def entries(self) -> "dict[str, Value]":
        """A mapping whose keys the user chooses. One with nothing under it is empty."""
        if self.data is None or self.data == "":
            return {}
        if not isinstance(self.data, dict):
            raise self._expected("`key: value` pairs, with a space after each colon")
        return self.data

    def section(self, known: Iterable[str] | None = None) -> "Section":
        return Section(self, known)

    def plain(self) -> Any:
        """Lists, dictionaries and text."""
        if isinstance(self.data, dict):
            return {key: value.plain() for key, value in self.data.items()}
        return [item.plain() for item in self.data] if isinstance(self.data, list) else self.data

    def _expected(self, what: str) -> InputError:
        if isinstance(self.data, str) and self.data.strip():
            return self.error(f"found {quoted(self.data)}. Write {what}.")
        found = "a list" if isinstance(self.data, list) else "keys" if isinstance(self.data, dict) else "no value"
        return self.error(f"found {found}. Write {what}.")


class Section:
    """A mapping with fixed keys, matched whatever their letter case and punctuation. A null counts as left out."""

    def __init__(self, value: Value, known: Iterable[str] | None) -> None:
        self.value = value
        self._entries: dict[str, Value] = {}
        self._doubled: dict[str, Value] = {}  # an error only if read: another tool's `p1` and `P1` are no matter
        spelling = None if known is None else {simplified(key): key for key in known}
        for key, entry in value.entries().items():
            name = simplified(key)
            if spelling is not None and name not in spelling:
                cure = "Put a space after the colon." if ":" in key else suggestion(key, spelling.values())
                raise entry.error(f"unknown key {quoted(key)}. {cure}")
            if name in self._entries and not entry.inherited:
                self._doubled[name] = entry
            self._entries.setdefault(name, entry)

    def get(self, *spellings: str) -> Value | None:
        for name in map(simplified, spellings):
            if name in self._doubled:
                raise self._doubled[name].error(f"duplicate key: also given as {self._entries[name].key}. Remove one.")
            if (value := self._entries.get(name)) and value.data is not None:
                return value
        return None

    def require(self, key: str, cure: str = "Add it.") -> Value:
        if value := self.get(key):
            return value
        raise self.value.error(f"the key '{key}' is missing. {cure}")

    def either(self, *keys: str) -> str | None:
        """Which of several keys for one thing is given. The mapping's own key wins over an inherited one."""
        given = {key: value for key in keys if (value := self.get(key))}
        own = [key for key, value in given.items() if not value.inherited] or list(given)
        if len(own) > 1:
            raise given[own[1]].error(f"'{own[0]}' is given too. Keep one of them.")
        return own[0] if own else None

    def numbers(self, bounds: dict[str, tuple[float, float, str]]) -> dict[str, Any]:
        """Those of the keys that are given, each held to its lowest and highest value."""
        return {key: value.number(*bound) for key, bound in bounds.items() if (value := self.get(key))}
