"""A problem with its cause and its cure: the one form in which anything wrong is told to a user."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from .errors import listed

Part = Literal["imu", "clock", "detector", "target", "lens", "camera", "robot", "link", "computer"]


@dataclass(frozen=True)
class Finding:
    part: Part
    name: str | None  # the camera or the target; None for all
    code: str  # the kind of problem, for programs: a released code stays
    message: str  # what was measured, in whole sentences
    cure: str  # the line or the thing to change
    settings: Mapping[str, Any] = field(default_factory=dict, hash=False)  # the cure, by dotted key of the network file

    @property
    def key(self) -> tuple[str, str | None]:
        """The same for every report of one problem, whatever its figures."""
        return self.code, self.name

    def __str__(self) -> str:
        return f"{self.message} {self.cure}"

    def as_json(self) -> dict[str, Any]:
        """An entry of findings.json, and of the diagnostics."""
        entry = {"part": self.part, "name": self.name, "code": self.code, "message": self.message, "cure": self.cure}
        return {**entry, "settings": dict(self.settings)} if self.settings else entry

    @staticmethod
    def from_json(entry: Any) -> "Finding":
        """Raises KeyError, TypeError or ValueError if it is none."""
        part, name, *texts = (entry[key] for key in ("part", "name", "code", "message", "cure"))
        if part not in get_args(Part) or not all(isinstance(text, str) for text in [name or "", *texts]):
            raise ValueError("not a finding")
        code, message, cure = texts
        return Finding(part, name or None, code, message, cure, dict(entry.get("settings", {})))


def cure_by(settings: Mapping[str, Any]) -> str:
    """The words for a cure that is a change of the network file. JSON's values are valid YAML."""
    return "Set " + " and ".join(f"{key}: {json.dumps(value)}" for key, value in settings.items())


def in_words(findings: Iterable[Finding]) -> list[str]:
    """A line each, but those that read `<name>: <the same words>` share one."""
    lines: dict[str, list[str]] = {}
    for finding in findings:
        words = str(finding).removeprefix(f"{finding.name}: ")
        lines.setdefault(words, []).extend([str(finding.name)] * (words != str(finding)))
    return [f"{listed(names)}: {words}" if names else words for words, names in lines.items()]


def distinct(findings: Iterable[Finding]) -> list[Finding]:
    """The first report of each problem, in their order."""
    first: dict[tuple[str, str | None], Finding] = {}
    for finding in findings:
        first.setdefault(finding.key, finding)
    return list(first.values())
