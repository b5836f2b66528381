"""Changes some keys of a network file by editing its text, so that the user's comments and layout stay."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ...core.errors import InputError, notice
from ..document import Value
from ..output import write_atomically
from ..syntax import MAX_DOCUMENT_BYTES, parse_yaml
from ..text import read_text, simplified
from .values import ORIENTATION_KEYS, named_file

Edit = tuple[int, int, str]  # from, to, and the text that goes between


def write_updated_network(
    source: Path | str, destination: Path | str, updates: Mapping[str, Mapping[str, Any]], header_comment: str = ""
) -> None:
    """Sets `updates[camera][key]`, and points relative lens paths from the new place. The two paths may be one."""
    write_atomically(destination, updated_network(Path(source), Path(destination), updates, header_comment))


def updated_network(
    source: Path,
    destination: Path,
    updates: Mapping[str, Mapping[str, Any]],
    header_comment: str,
    imu_updates: Mapping[str, Mapping[str, Any]] | None = None,
) -> str:
    """The text for a file at `destination`. `imu_updates` are by target."""
    text = read_text(source, MAX_DOCUMENT_BYTES)
    root = parse_yaml(source, text)
    cameras = root.section().require("cameras").entries()
    if unknown := set(updates) - set(cameras):
        raise InputError(f"{source}: it has no camera '{min(unknown)}' to update. Was it changed meanwhile?")
    expected = root.plain()
    expected_cameras = _entry(expected, "cameras")
    edits: list[Edit] = []
    for name, settings in (imu_updates or {}).items():
        if targets := root.section().get("targets"):
            if name not in targets.entries():
                raise InputError(f"{source}: it has no target '{name}' to update. Was it changed meanwhile?")
            target, expected_target = targets.entries()[name], _entry(expected, "targets")[name]
        else:
            target, expected_target = root.section().require("target"), _entry(expected, "target")
        changes = {key: flow_text(value) for key, value in settings.items()}
        edits += _edit_section(text, target.section().require("imu"), changes, _entry(expected_target, "imu"))
    for name, camera in cameras.items():
        changes = {key: flow_text(value) for key, value in updates.get(name, {}).items()}
        if (calibration := camera.section().get("calibration")) and (moved := _rebased(calibration, destination)):
            changes.setdefault("calibration", flow_text(moved))
        edits += _edit_section(text, camera, changes, expected_cameras[name])
    edited = _apply(text, edits)
    if _meaning(source, edited) != expected:
        notice(f"{destination}: aliases in {source} share values that now differ, so they are written out in full.")
        edited = _written_out(text, expected)
    return _headed(edited, comment(header_comment))


def comment(text: str) -> str:
    return "".join(f"# {line}".rstrip() + "\n" for line in text.splitlines())


def flow_text(value: Any) -> str:
    """One line of YAML that readers of YAML 1.1 and 1.2 take alike."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{flow_text(key)}: {flow_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(flow_text, value)) + "]"
    if isinstance(value, float):
        return re.sub(r"^(-?\d+)e", r"\1.0e", repr(value))
    return value if isinstance(value, str) and _needs_no_quotes(value) else json.dumps(value, ensure_ascii=False)


def _needs_no_quotes(text: str) -> bool:
    """Not `no`, `null` or `.5`, which YAML 1.1 takes for other types."""
    other_types = yaml.SafeLoader.yaml_implicit_resolvers.get(text[:1], ())
    is_word = re.fullmatch(r"(?!\.\.\.$)[A-Za-z_./][\w./-]*", text) is not None
    return is_word and not any(pattern.match(text) for _, pattern in other_types)


def relative_path(path: Path, folder: Path) -> str:
    """From `folder` to `path`. A link at the end of `path` is kept, and it is absolute if they share only the root."""
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    return str(path) if os.path.commonpath([path, folder]) == path.anchor else os.path.relpath(path, folder)


def _headed(text: str, header: str) -> str:
    """An earlier header with the same first line is replaced, up to the bare `#` that ends it."""
    earlier = re.match(r"(?:#.+\n)+#\n", text)
    if header and earlier and text.startswith(header[: header.index("\n") + 1]):
        text = text[earlier.end() :]
    return header + text


def _rebased(calibration: Value, destination: Path) -> str | None:
    stays = calibration.path.parent.resolve() == destination.parent.resolve() and not calibration.path.is_symlink()
    if stays or calibration.text().startswith(("/", "~", "file:///")):
        return None
    return relative_path(named_file(calibration), destination.parent)


def _entry(section: dict[str, Any], name: str) -> Any:
    return next(entry for key, entry in section.items() if simplified(key) == name)


def _edit_section(text: str, section: Value, changes: dict[str, str], expected: dict[str, Any]) -> list[Edit]:
    """The edits that make the changes. `expected` is changed to what the section should then say."""
    own = {key: entry for key, entry in section.entries().items() if not entry.inherited}
    edits: list[Edit] = []
    added = []
    for key, new in changes.items():
        rivals = {simplified(rival) for rival in (ORIENTATION_KEYS if key in ORIENTATION_KEYS else [key])}
        if old := next((name for name in own if simplified(name) in rivals), None):
            del expected[old]
            start, end = own[old].span
            inner = re.findall(r"(?<=\s)#.*", text[start:end]) if "\n" in text[start:end] else []
            indent = " " * (start - text.rfind("\n", 0, start) - 1)
            edits.append((start, end, "".join(f"{remark}\n{indent}" for remark in inner) + f"{key}: {new}"))
        else:
            added.append(f"{key}: {new}")
        expected[key] = parse_yaml(section.path, f"key: {new}").plain()["key"]
    if added:
        edits.append(_addition(text, section, added))
    return edits


def _addition(text: str, section: Value, lines: list[str]) -> Edit:
    start, end = section.span
    if re.match(r"[^:]*:\s*(#.*\s*)*(&\S+\s*)?\{", text[start:end]):
        comma = "" if text[: end - 1].rstrip().endswith(",") else ", "
        return end - 1, end - 1, comma + ", ".join(lines)
    indent = re.search(r"\n( +)[^#\s]", text[start:end])
    line_end = (text + "\n").index("\n", end)
    return line_end, line_end, "".join(f"\n{indent[1] if indent else ''}{line}" for line in lines)


def _apply(text: str, edits: list[Edit]) -> str:
    pieces, done = [], 0
    for start, end, new in sorted(edits):
        pieces += [text[done:start], new]
        done = end
    return "".join([*pieces, text[done:]])


def _meaning(path: Path, text: str) -> Any:
    try:
        return parse_yaml(path, text).plain()
    except InputError:
        return None


def _written_out(text: str, document: dict[str, Any]) -> str:
    """The last resort: every value and every comment survives, but the comments are gathered at the top."""

    def node(data: Any) -> yaml.Node:
        if isinstance(data, dict):
            return yaml.MappingNode("tag:yaml.org,2002:map", [(node(key), node(item)) for key, item in data.items()])
        if isinstance(data, list):
            return yaml.SequenceNode("tag:yaml.org,2002:seq", [node(item) for item in data], flow_style=True)
        return yaml.ScalarNode("tag:yaml.org,2002:str", "null" if data is None else data)

    remarks = "".join(f"{remark}\n" for remark in re.findall(r"(?<!\S)#.*", text))
    # The base dumper knows no types, so it quotes no number.
    return remarks + str(yaml.serialize(node(document), Dumper=yaml.BaseDumper, allow_unicode=True, width=120))
