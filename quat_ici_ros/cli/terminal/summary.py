"""The closing summary of `replay` and `sim`: a row per estimator, then the findings."""

from collections.abc import Mapping, Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...calibration.online.gathering import gathered
from ...core.findings import Finding, in_words
from ...core.tables import PoseTable
from ...core.values import UNKNOWN_ANGLE_VARIANCE, Status
from ...evaluation.errors import score
from ...evaluation.robots import RobotError
from ...reports.flight.corrections import ROBOT_HEADERS, correction_notes, robot_rows
from ...reports.flight.facts import rejection_notes, settling_s
from ...reports.page.text import MISSING, quantity
from .health import printable


def print_summary(
    estimates: Mapping[str, PoseTable],
    statuses: Mapping[str, Status],
    truth: PoseTable | None,
    findings: Sequence[Finding],
    heading: str = "Camera",
    robots: Mapping[str, RobotError] | None = None,
) -> None:
    console = Console(highlight=False)
    skip_s = settling_s(truth)
    rows = [_row(name, table, statuses.get(name), truth, skip_s) for name, table in estimates.items()]
    headers = list(dict.fromkeys(header for row in rows for header in row))
    if heading != "Camera":  # no estimator made it, so it has no state
        headers.remove("At the end")
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(
            heading if header == "Camera" else header, justify="left" if header in ("Camera", "At the end") else "right"
        )
    for row in rows:
        table.add_row(*(Text(row.get(header, MISSING)) for header in headers))
    console.print(table)
    if "Error" in headers:
        since = f" after the first {skip_s:g} s" if skip_s else ""
        console.print(f"Errors are RMS{since}. Position NEES above 1 is overconfident.", style="dim")
    if robots:
        console.print(_robot_table(robots))
    for name, note in correction_notes(gathered(status.corrections for status in statuses.values())):
        console.print(Text(printable(f"{name}: {note}"), "dim"), soft_wrap=True)
    for note in rejection_notes(statuses):
        console.print(Text(printable(note), "dim"), soft_wrap=True)
    console.print("Findings, the likeliest cause first:" if findings else "No findings.", style="bold")
    for number, line in enumerate(in_words(findings), start=1):
        console.print(Text(f"{number}. {printable(line)}", "yellow"), soft_wrap=True)


def _robot_table(robots: Mapping[str, RobotError]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(ROBOT_HEADERS):
        table.add_column(header, justify="right" if index else "left")
    for row in robot_rows(robots):
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def _row(name: str, table: PoseTable, status: Status | None, truth: PoseTable | None, skip_s: float) -> dict[str, str]:
    row = {"Camera": printable(name), "At the end": status.state.value if status else "silent"}
    row["Poses"] = f"{len(table.stamps_ns):,}"
    if status is not None:
        row["Losses"] = str(status.losses)
    if not len(table.stamps_ns) or table.covariances is None:
        return row
    variances = np.trace(table.covariances[:, :3, :3], axis1=1, axis2=2)
    row["Own σ"] = quantity(float(np.sqrt(np.median(variances))), "m")
    oriented = bool(np.median(table.covariances[:, 3, 3]) < 0.99 * UNKNOWN_ANGLE_VARIANCE)
    if truth is not None and (figures := score(table, truth, oriented, skip_s)):
        row["Error"], row["Median"] = quantity(figures.rmse_m, "m"), quantity(figures.median_m, "m")
        if oriented:
            row["Angle"] = quantity(figures.rmse_deg, "°")
        row["NEES"] = quantity(figures.nees_position)
    return row
