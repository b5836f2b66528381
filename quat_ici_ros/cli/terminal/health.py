"""A network's health as a table with notes under it, for `status` and `sim`."""

import os
import shlex
from collections.abc import Mapping
from typing import TYPE_CHECKING

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from ...calibration.online.gathering import gathered
from ...core.network import ONBOARD
from ...diagnosis.ranking import by_agreement, ranked
from ...reports.flight.corrections import swarm_correction_notes
from ...reports.page.text import MISSING, counted, quantity, shortened

if TYPE_CHECKING:  # these import ROS
    from ...nodes.transport.diagnostics import Health
    from ...nodes.transport.monitor import Monitor, Report

STATE_STYLES = {"tracking": "green", "searching": "yellow", "lost": "bold red", "silent": "bold red"}
DROPPED_FIRST = ("Lag", "Rejected", "IMU", "Links", "Images", "Residual")  # when the terminal is narrow
MAX_NAMES = 6  # before a note, so that they take less than a line
LONGEST_NAME = 24  # characters
FRAME_LINES = 3  # the headline, and the table's header and rule


def health_view(
    reports: Mapping[str, "Report"],
    errors: Mapping[str, float] | None = None,
    width: int = 120,
    height: int | None = None,
) -> Group:
    """By scope. `errors` adds a column of the true errors. Where `height` is short, cameras in trouble come first."""
    notes, targets = _notes(reports), _target_rows(reports, errors)
    above: list[RenderableType] = [_table(targets, width), Text()] if targets else []
    if targets:
        reports, errors = _best_of_each_camera(reports), None
    names = list(reports)
    if height is not None:
        height -= len(targets) + FRAME_LINES if targets else 0
        notes = _cut(notes, width, max(height // 3, height - FRAME_LINES - len(names)))
        room = max(height - FRAME_LINES - sum(_lines(note, width) for note in notes), 2)
        if len(names) > room:
            names = sorted(names, key=lambda name: _wellness(reports[name]))[: room - 1]
            notes.insert(0, Text(f"and {len(reports) - len(names)} more cameras", "dim"))
    rows = [_row(name, reports[name], errors) for name in names]
    return Group(_headline(reports), *above, _table(rows, width), *notes)


def nothing_heard(monitor: "Monitor", namespace: str) -> Group:
    domain = _sanitised(os.environ.get("ROS_DOMAIN_ID") or "0")
    found = monitor.namespaces()
    if namespace in found:
        hints = [
            "Estimators were discovered here, but no diagnostics arrive.",
            "Is their `diagnostics` topic remapped, or does a firewall drop UDP to this computer?",
        ]
    elif found:
        hints = [
            f"There are estimators in {other}: quat-ici status --namespace {shlex.quote(other)}" for other in found
        ]
    else:
        hints = [
            "Is one running? `quat-ici sim` starts a simulated network.",
            "ROS_DOMAIN_ID and RMW_IMPLEMENTATION must be the same here as there.",
        ]
        for name, value in (("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST"), ("ROS_LOCALHOST_ONLY", "1")):
            if os.environ.get(name) == value:
                hints.append(f"{name}={value} hides other computers from this one.")
        if os.environ.get("ROS_DISTRO") == "humble" and os.environ.get("ROS_LOCALHOST_ONLY") != "1":
            hints.append("A simulation runs with ROS_LOCALHOST_ONLY=1: set that here too, to watch one.")
        hints.append("Wi-Fi often blocks the multicast that discovery needs: see docs/deployment.md.")
    headline = Text(f"No estimator heard in the namespace {namespace} of ROS domain {domain}.", "bold red")
    return Group(headline, *(Text(f"- {_sanitised(hint)}") for hint in hints))


def is_tracking(report: "Report") -> bool:
    return _state(report) == "tracking"


def _split(scope: str) -> tuple[str, str]:
    """The camera, and the target if it names one."""
    camera, _, target = scope.partition("/")
    return (camera, target) if target.isidentifier() else (scope, "")


def _target_rows(reports: Mapping[str, "Report"], errors: Mapping[str, float] | None) -> list[dict[str, Text]]:
    """Each over all cameras, with the worst of their figures. None for a file with `target`."""
    rows = []
    for target in sorted({_split(scope)[1] for scope in reports} - {""}):
        own = {scope: report for scope, report in reports.items() if _split(scope)[1] == target}
        healths = [report.current for report in own.values() if report.current]
        tracking = sum(map(is_tracking, own.values()))
        style = "green" if tracking == len(own) else "yellow" if tracking else "bold red"
        row = {"Target": Text(_sanitised(target, LONGEST_NAME)), "Tracked by": Text(f"{tracking}/{len(own)}", style)}
        if errors is not None:
            row["Error"] = Text(quantity(max((errors[scope] for scope in own if scope in errors), default=None), "m"))
        sigmas = [health.position_sigma_m for health in healths if health.position_sigma_m]
        row["Own σ"] = Text(quantity(max(sigmas, default=None), "m"))
        if rates := [health.imu_hz for health in healths if health.status.imu_samples]:
            row["IMU"] = Text(f"{min(rates):.0f} Hz", "red" * any(health.status.imu_silent for health in healths))
        if counts := sorted({each.status.tracked for each in healths if each.status.tracked is not None}):
            row["Look-alikes"] = Text(" to ".join(map(str, dict.fromkeys([counts[0], counts[-1]]))))
        rows.append(row)
    return rows


def _best_of_each_camera(reports: Mapping[str, "Report"]) -> dict[str, "Report"]:
    """What a camera says of itself is alike for all targets, and fullest for one that it tracks."""
    best: dict[str, Report] = {}
    for scope, report in reports.items():
        camera = _split(scope)[0]
        best[camera] = max(best.get(camera, report), report, key=lambda each: (is_tracking(each), bool(each.current)))
    return best


def _notes(reports: Mapping[str, "Report"]) -> list[Text]:
    """Silent cameras, then what is wrong, then what is corrected. Cameras that say the same share a line."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name, report in reports.items():
        if report.health is None:
            groups.setdefault(("red", "never heard: is the estimator running, and within reach?"), []).append(name)
        elif report.current is None:
            groups.setdefault(("red", "fell silent: the estimator stopped, or the link here is down"), []).append(name)
    healths = {name: report.current for name, report in reports.items() if report.current}
    cameras = {_split(scope)[0] for scope in reports}
    reporters: dict[tuple[str, str | None], list[str]] = {}
    for name, health in healths.items():
        for finding in health.findings:
            reporters.setdefault(finding.key, []).append(name)
    for finding in ranked(by_agreement(health.findings for health in healths.values()), cameras):
        groups.setdefault(("yellow", str(finding)), []).extend(reporters[finding.key])
    for name, health in healths.items():
        for problem in () if health.findings else health.problems:  # an older node has only words
            groups.setdefault(("yellow", problem), []).append(name)
    targets = dict.fromkeys(health.target for health in healths.values())
    learnt = {t: gathered(each.status.corrections for each in healths.values() if each.target == t) for t in targets}
    for name, note in swarm_correction_notes(learnt):
        groups.setdefault(("dim", note), []).append(name)
    return [Text.assemble((_listed(names), style), ": ", _sanitised(text)) for (style, text), names in groups.items()]


def _sanitised(text: str, length: int = 1000) -> str:
    """Text from the network may hold escape sequences."""
    return "".join(character if character.isprintable() else "?" for character in shortened(text, length))


def _state(report: "Report") -> str:
    return report.current.status.state.value if report.current else "silent"


def _wellness(report: "Report") -> tuple[bool, bool]:
    return is_tracking(report), not (report.health and report.health.problems)


def _headline(reports: Mapping[str, "Report"]) -> Text:
    states = [_state(report) for name, report in reports.items() if name != ONBOARD]
    counts = [Text(f"{states.count(state)} {state}", style) for state, style in STATE_STYLES.items() if state in states]
    return Text(f"{counted(len(states), 'camera')}: ", "bold") + Text(", ").join(counts)


def _row(name: str, report: "Report", errors: Mapping[str, float] | None) -> dict[str, Text]:
    state = _state(report)
    since = f" {report.age_s:.0f} s" if report.health and not report.current else ""
    row = {"Camera": Text(_sanitised(name, LONGEST_NAME)), "State": Text(state + since, STATE_STYLES[state])}
    figures = _figures(report.current) if report.current else {}
    row["Hears"] = figures.pop("Hears", Text(MISSING))
    if errors is not None:
        row["Error"] = Text(quantity(errors.get(name), "m"))
    if report.current and report.current.target:  # these are each target's own
        del figures["Own σ"], figures["IMU"]
    return row | figures


def _figures(health: "Health") -> dict[str, Text]:
    status, rates = health.status, list(health.link_rates.values())
    own = status.sources.get(health.camera)
    seeing = own is not None and own.rays_used + own.rays_gated > 0 and health.images_hz > 0
    rejected, lag_s = sum(status.rejections.values()), health.detections_lag_s
    return {
        "Hears": Text(f"{health.neighbours_heard}/{len(rates)}", "yellow" if 0 in rates else ""),
        "Own σ": Text(quantity(health.position_sigma_m, "m")),
        "Links": Text(f"{sum(rates) / len(rates):.0%}" if rates else MISSING),
        "Images": Text(f"{health.images_hz:.0f} Hz"),
        "IMU": Text(f"{health.imu_hz:.0f} Hz" if status.imu_samples else MISSING, "red" if status.imu_silent else ""),
        "Lag": Text(MISSING if lag_s is None else f"{round(1000 * lag_s, 0) + 0:.0f} ms"),
        "Residual": Text(f"{own.reprojection_px:.2f} px", "red" * own.suspect) if own and seeing else Text(MISSING),
        "Rejected": Text(f"{rejected:,}"),
    }


def _table(rows: list[dict[str, Text]], width: int) -> Table:
    blank = Text(MISSING, "dim")
    headers = list(dict.fromkeys(header for row in rows for header in row))
    widths = {header: max(len(header), *(row.get(header, blank).cell_len for row in rows)) + 2 for header in headers}
    for header in DROPPED_FIRST:
        if sum(widths.values()) - 2 > width:
            widths.pop(header, None)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False)
    for header in widths:
        table.add_column(header, justify="left" if header in ("Camera", "Target", "State") else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(row.get(header, blank) for header in widths))
    return table


def _listed(scopes: list[str]) -> str:
    names = list(dict.fromkeys(_split(scope)[0] for scope in scopes))
    shown = ", ".join(_sanitised(name, LONGEST_NAME) for name in names[:MAX_NAMES])
    return shown if len(names) <= MAX_NAMES else f"{shown} and {len(names) - MAX_NAMES} more"


def _lines(note: Text, width: int) -> int:
    return 1 + note.cell_len // max(width - 10, 1)  # wrapping at words wastes a little of each line


def _cut(notes: list[Text], width: int, most_lines: int) -> list[Text]:
    if sum(_lines(note, width) for note in notes) <= most_lines:
        return notes
    kept = notes[:1]
    while sum(_lines(note, width) for note in notes[: len(kept) + 1]) < most_lines:
        kept = notes[: len(kept) + 1]
    return kept if len(kept) == len(notes) else [*kept, Text(f"and {len(notes) - len(kept)} more notes", "dim")]
