"""Parses YAML, OpenCV's XML and TOML into `Value`s, within limits that no real file comes near."""

import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.parsers import expat

import yaml

from ..core.errors import InputError, quoted
from .document import Value
from .text import read_text

MAX_DOCUMENT_BYTES = 8 << 20  # room for thousands of cameras
MAX_DEPTH = 32  # real files nest five deep
MAX_VALUES = 300_000  # with aliases expanded

_EMPTY = "the file is empty. Is it the right one?"
_TOO_DEEP = f"nested more than the limit of {MAX_DEPTH} levels. Is it the right file?"
_TOO_MANY = f"more than the limit of {MAX_VALUES} values, counting what aliases stand for. Make the file smaller."
_UNPRINTABLE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def read_document(path: Path) -> Value:
    """A file of any of the three kinds, told apart by what it starts with."""
    text = read_text(path, MAX_DOCUMENT_BYTES)
    if not text.strip():
        raise InputError(f"{path}: {_EMPTY}")
    first = re.search(r"^[^\S\n]*([^#\s].*)", text, re.MULTILINE)
    if first and first[1].startswith("<") and not first[1].startswith("<<"):
        return parse_xml(path, text)
    if path.suffix.lower() == ".toml" or (first and re.match(r"\[[\w\"'. -]+\]\s*(#|$)", first[1])):
        return parse_toml(path, text)
    return parse_yaml(path, text)


def parse_yaml(path: Path, text: str) -> Value:
    # Every repair keeps the text's length, so that spans still point into the original.
    text = re.sub(r"(?m)^%(?=YAML)", "#", _UNPRINTABLE.sub("\ufffd", text))  # OpenCV's `%YAML:1.0` is not YAML
    text = re.sub("[\xa0\u202f\u3000\ufeff]", " ", text)
    text = re.sub(r"(?m)^[ \t]+(?=#|$)", lambda blank: " " * len(blank[0]), text) if "\t" in text else text
    try:
        return _YamlReader(path, text).read()
    except yaml.MarkedYAMLError as error:
        lines = text.split("\n")
        numbers = [min(mark.line, len(lines) - 1) for mark in (error.context_mark, error.problem_mark) if mark] or [0]
        if "nesting depth" in str(error.problem):  # newer parsers look ahead, and meet a limit of their own first
            raise InputError(f"{path}:{numbers[-1] + 1}: {_TOO_DEEP}") from None
        cure = "Check the indentation, the brackets and the quotes, and that a space follows each colon."
        if re.match(r" *\t", lines[numbers[-1]]):
            cure = "Indent with spaces, not tabs."
        context = f" ({error.context} from line {numbers[0] + 1})" if numbers[0] != numbers[-1] else ""
        raise InputError(f"{path}:{numbers[-1] + 1}: not valid YAML: {error.problem}{context}. {cure}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise (error if isinstance(error, InputError) else InputError(f"{path}: not valid YAML: {error}")) from None


class _YamlReader:
    """Builds values from the parser's events, so that it can stop at a limit, and never runs a tag."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.events: Iterator[Any] = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self.anchors: dict[str, tuple[Value, int, int]] = {}  # with its count of values, and its height
        self.count = self.deepest = 0

    def read(self) -> Value:
        root = None
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._value(next(self.events), "", 0)
                if value.data and root:
                    raise value.error("a second document starts here. Remove it, or the `---` before it.")
                root = value if value.data else root
        if root is None:
            raise InputError(f"{self.path}: {_EMPTY}")
        return replace(root, line=None)

    def _value(self, event: Any, key: str, depth: int) -> Value:
        value = Value(self.path, key, event.start_mark.line + 1, None, (event.start_mark.index, event.end_mark.index))
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise value.error(f"the alias *{event.anchor} has no finished anchor above it. Define it first.")
            anchored, count, height = self.anchors[event.anchor]
            self._grow(value, count, depth + height)
            value.data = anchored.data
            return value
        count_before, deepest_before, self.deepest = self.count, self.deepest, 0
        self._grow(value, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            value.data = None if not event.style and event.value in ("~", "null", "Null", "NULL") else event.value
        else:
            self._fill(value, event, depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - count_before, self.deepest - depth
        self.deepest = max(self.deepest, deepest_before)
        return value

    def _fill(self, value: Value, opening: Any, depth: int) -> None:
        children: list[Value] = []
        entries: dict[str, Value] = {}
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            if isinstance(opening, yaml.SequenceStartEvent):
                children.append(self._value(event, value.key, depth))
                continue
            key = self._value(event, value.key, depth)
            if not isinstance(event, yaml.ScalarEvent):
                raise key.error("a key must be a plain word or number.")
            name = event.value.strip()
            entry = self._value(next(self.events), _joined(value.key, name), depth)
            entry.line, entry.span = key.line, (key.span[0], entry.span[1])
            if name in entries:
                raise entry.error(f"duplicate key {quoted(name)}, first on line {entries[name].line}. Remove one.")
            entries[name] = entry
            children.append(entry)
        # A block's own end lies after the comments that follow it.
        closing: Any = event
        value.span = value.span[0], closing.end_mark.index if opening.flow_style else children[-1].span[1]
        if merged := entries.pop("<<", None):
            for source in merged.data if isinstance(merged.data, list) else [merged]:
                for name, entry in source.entries().items():
                    entries.setdefault(name, replace(entry, inherited=True))
        value.data = children if isinstance(opening, yaml.SequenceStartEvent) else entries

    def _grow(self, value: Value, count: int, depth: int) -> None:
        self.count, self.deepest = self.count + count, max(self.deepest, depth)
        if depth > MAX_DEPTH or self.count > MAX_VALUES:
            raise InputError(f"{self.path}:{value.line}: {_TOO_DEEP if depth > MAX_DEPTH else _TOO_MANY}")


def parse_xml(path: Path, text: str) -> Value:
    """`cv::FileStorage`'s XML: elements are keys, `<_>` is a list's item, and several words are a list."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    stack: list[tuple[Value, list[tuple[str, Value]], list[str]]] = [(Value(path, "", None, None), [], [])]
    count = 0

    def grow(by: int) -> None:
        nonlocal count
        count += by
        if len(stack) > MAX_DEPTH or count > MAX_VALUES:
            raise InputError(f"{path}:{parser.CurrentLineNumber}: {_TOO_MANY if count > MAX_VALUES else _TOO_DEEP}")

    def start(name: str, _attributes: dict[str, str]) -> None:
        grow(1)
        parent, siblings, _ = stack[-1]
        value = Value(path, _joined(parent.key, name) if len(stack) > 1 else "", parser.CurrentLineNumber, None)
        siblings.append((name, value))
        stack.append((value, [], []))

    def end(_name: str) -> None:
        value, children, pieces = stack.pop()
        content = "".join(pieces).strip()
        words = [content.strip('"')] if content.startswith('"') else content.split()
        grow(len(words))
        if children and all(name == "_" for name, _ in children):
            value.data = [child for _, child in children]
        elif children:
            entries: dict[str, Value] = {}
            value.data = entries
            for name, child in children:
                if entries.setdefault(name, child) is not child:
                    raise child.error(f"duplicate key {quoted(name)}, first on line {entries[name].line}. Remove one.")
        else:
            value.data = [replace(value, data=word) for word in words] if len(words) > 1 else "".join(words)

    def characters(piece: str) -> None:
        stack[-1][2].append(piece)

    def refuse_entities(*_: object) -> None:
        raise InputError(f"{path}:{parser.CurrentLineNumber}: a DOCTYPE has no place in a lens file. Remove it.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = characters
    parser.StartDoctypeDeclHandler = refuse_entities
    try:
        # The text is decoded already, and a declaration would be an error after a blank line.
        parser.Parse(re.sub(r"<\?xml[^>\n]{0,200}>", "", _UNPRINTABLE.sub("\ufffd", text), count=1), True)
    except expat.ExpatError as error:
        problem = expat.ErrorString(error.code)
        raise InputError(f"{path}:{error.lineno}: not valid XML: {problem}. Is the file complete?") from None
    return replace(stack[0][1][0][1], line=None)


def parse_toml(path: Path, text: str) -> Value:
    if sys.version_info >= (3, 11):
        import tomllib
    else:
        try:
            import tomli as tomllib
        except ImportError:
            raise InputError(f"{path}: Python 3.10 needs tomli for TOML. Run `apt install python3-tomli`.") from None

    def convert(data: Any, key: str, depth: int) -> Value:
        if depth > MAX_DEPTH:
            raise RecursionError
        if isinstance(data, dict):
            entries = {name: convert(item, _joined(key, name), depth + 1) for name, item in data.items()}
            return Value(path, key, None, entries)
        content = [convert(item, key, depth + 1) for item in data] if isinstance(data, list) else str(data)
        return Value(path, key, None, content)

    # This parser cannot be stopped on the way, and a long dotted key takes it quadratic time.
    if sum(map(text.count, ",=[")) > MAX_VALUES:
        raise InputError(f"{path}: {_TOO_MANY}")
    try:
        if re.search(rf"(?:\.[^.,=\n]+){{{MAX_DEPTH}}}", re.sub(r"(?m)^ *#.*", "", text)):
            raise RecursionError
        return convert(tomllib.loads(_UNPRINTABLE.sub("\ufffd", text).replace("−", "-").replace("\xa0", " ")), "", 0)
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None
    except ValueError as error:
        cure = "Save the file as UTF-8." if _UNPRINTABLE.search(text) else "Mend that line, or export the file again."
        raise InputError(f"{path}: not valid TOML: {error}. {cure}") from None


def _joined(parent: str, name: str) -> str:
    return f"{parent}.{name[:64]}" if parent else name[:64]
