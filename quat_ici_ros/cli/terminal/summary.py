"""The closing summary of `replay`, `sim` and `smooth`: a row per estimator or per target, then the findings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...core.errors import listed
from ...core.findings import Finding, in_words
from ...core.network import ONBOARD
from ...core.tables import PoseTable
from ...core.values import UNKNOWN_ANGLE_VARIANCE, Status, TrackState
from ...evaluation.errors import score
from ...evaluation.robots import RobotError
from ...reports.flight.corrections import ROBOT_HEADERS, robot_rows, swarm_correction_notes
from ...reports.flight.facts import rejection_notes, settling_s
from ...reports.page.text import MISSING, quantity
from ...reports.results import Results
from ...vehicle.base_link import poses_at_base_link
from .health import printable

Row = dict[str, str]

STATE = "At the end"


def print_results(results: Results) -> None:
    console, swarm = Console(highlight=False), results.swarm
    skip_s = min(map(settling_s, results.true_poses.values()), default=0.0)
    if swarm.is_named:
        rows = [_target_row(results, name, skip_s) for name in results.shown]
    else:
        ((name, run),) = results.runs.items()
        truth = results.truths[name]
        rows = [
            {
                "Camera": printable(camera),
                **_standing(table, run.statuses.get(camera)),
                **_figures(table, truth, skip_s),
            }
            for camera, table in run.estimates.items()
        ]
    _print_rows(console, [*rows, *_onboard_rows(results, skip_s)], skip_s)
    if results.robots:
        console.print(_robot_table(results.robots))
    notes = [f"{name}: {note}" for name, note in swarm_correction_notes(results.learnt)]
    targets_by_note: dict[str, list[str]] = {}
    for name, statuses in results.statuses.items():
        for note in rejection_notes(statuses):
            targets_by_note.setdefault(note, []).append(name)
    for note, names in targets_by_note.items():
        notes.append(note if len(names) == len(results.statuses) else f"{listed(names)}: {note}")
    for note in notes:
        console.print(Text(printable(note), "dim"), soft_wrap=True)
    print_findings(results.findings)


def print_paths(paths: Mapping[str, PoseTable], truths: Mapping[str, PoseTable | None]) -> None:
    """Of those that no estimator made."""
    skip_s = min((settling_s(truth) for truth in truths.values() if truth), default=0.0)
    rows = [
        {"Path": printable(name), "Poses": f"{len(table.stamps_ns):,}", **_figures(table, truths[name], skip_s)}
        for name, table in paths.items()
    ]
    _print_rows(Console(highlight=False), rows, skip_s)


def print_findings(findings: Sequence[Finding]) -> None:
    console = Console(highlight=False)
    console.print("Findings, the likeliest cause first:" if findings else "No findings.", style="bold")
    for number, line in enumerate(in_words(findings), start=1):
        console.print(Text(f"{number}. {printable(line)}", "yellow"), soft_wrap=True)


def _print_rows(console: Console, rows: Iterable[Row], skip_s: float) -> None:
    rows = list(rows)
    headers = list(dict.fromkeys(header for row in rows for header in row))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        table.add_column(header, justify="right" if index and header != STATE else "left")
    for row in rows:
        table.add_row(*(Text(row.get(header, MISSING)) for header in headers))
    console.print(table)
    if "Error" in headers:
        since = f" after the first {skip_s:g} s" if skip_s else ""
        console.print(f"Errors are RMS{since}. Position NEES above 1 is overconfident.", style="dim")


def _robot_table(robots: Mapping[str, RobotError]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(ROBOT_HEADERS):
        table.add_column(header, justify="right" if index else "left")
    for row in robot_rows(robots):
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def _standing(table: PoseTable, status: Status | None) -> Row:
    row = {STATE: status.state.value if status else "silent", "Poses": f"{len(table.stamps_ns):,}"}
    return row | ({"Losses": str(status.losses)} if status else {})


def _target_row(results: Results, name: str, skip_s: float) -> Row:
    """Of all its estimators together. A look-alike has no state of its own."""
    run, row = results.runs[name], {"Target": printable(name)}
    if not results.swarm.tracked[name].target.count:
        tracking = sum(status.state is TrackState.TRACKING for status in run.statuses.values())
        row[STATE] = f"{tracking} of {len(run.estimates)} tracking"
    pooled = PoseTable.joined(list(run.estimates.values()))
    row["Poses each"] = f"{len(pooled.stamps_ns) // len(run.estimates):,}"
    return row | _figures(pooled, results.truths[name], skip_s)


def _onboard_rows(results: Results, skip_s: float) -> Iterator[Row]:
    is_named = results.swarm.is_named
    for name in results.shown:
        if onboard := results.runs[name].onboard:
            truth, row = results.truths[name], _standing(*onboard)
            truth = truth and poses_at_base_link(truth, results.swarm.tracked[name].target.base_link)
            if is_named:
                row = {"Target": f"{printable(name)} {ONBOARD}", STATE: row[STATE], "Poses each": row["Poses"]}
            yield ({} if is_named else {"Camera": ONBOARD}) | row | _figures(onboard[0], truth, skip_s)


def _figures(table: PoseTable, truth: PoseTable | None, skip_s: float) -> Row:
    if not len(table.stamps_ns) or table.covariances is None:
        return {}
    variances = np.trace(table.covariances[:, :3, :3], axis1=1, axis2=2)
    row = {"Own σ": quantity(float(np.sqrt(np.median(variances))), "m")}
    oriented = bool(np.median(table.covariances[:, 3, 3]) < 0.99 * UNKNOWN_ANGLE_VARIANCE)
    if truth is not None and (figures := score(table, truth, oriented, skip_s)):
        row["Error"], row["Median"] = quantity(figures.rmse_m, "m"), quantity(figures.median_m, "m")
        if oriented:
            row["Angle"] = quantity(figures.rmse_deg, "°")
        row["NEES"] = quantity(figures.nees_position)
    return row
