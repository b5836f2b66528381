"""The closing summary of `replay` and `sim`: a row per estimator, then whatever went wrong."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...core.tables import PoseTable
from ...core.values import UNKNOWN_ANGLE_VARIANCE, Status
from ...evaluation.errors import score
from ...reports.flight.facts import settling_s
from ...reports.page.text import MISSING, quantity
from .health import printable


def print_summary(estimates: Mapping[str, PoseTable], statuses: Mapping[str, Status], truth: PoseTable | None) -> None:
    console = Console(highlight=False)
    skip_s = settling_s(truth)
    rows = [_row(name, table, statuses.get(name), truth, skip_s) for name, table in estimates.items()]
    headers = list(dict.fromkeys(header for row in rows for header in row))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(header, justify="left" if header in ("Camera", "At the end") else "right")
    for row in rows:
        table.add_row(*(Text(row.get(header, MISSING)) for header in headers))
    console.print(table)
    if "Error" in headers:
        since = f" after the first {skip_s:g} s" if skip_s else ""
        console.print(f"Errors are RMS{since}. Position NEES above 1 is overconfident.", style="dim")
    for note in _notes(estimates, statuses):
        console.print(Text(printable(note), "yellow"), soft_wrap=True)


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


def _notes(estimates: Mapping[str, PoseTable], statuses: Mapping[str, Status]) -> Iterator[str]:
    if not any(len(table.stamps_ns) for table in estimates.values()):
        yield (
            "The target was never found. That takes two cameras that agree, or one that sees four keypoints: "
            "check the cameras' poses and clocks with `quat-ici check` and `quat-ici calibrate`."
        )
    for name in dict.fromkeys(name for status in statuses.values() for name in status.sources):
        verdicts = [status.sources[name] for status in statuses.values() if name in status.sources]
        if seconds := max(verdict.suspect_s for verdict in verdicts):
            still = [verdict.bias_deg for verdict in verdicts if verdict.suspect]
            ending = f"is still {quantity(max(still), '°')} off" if still else "agrees again"
            yield (
                f"{name} disagreed with the other cameras for {quantity(seconds, 's')}, was given less weight, "
                f"and {ending}. Was it bumped, or is its clock wrong?"
            )
    if silent := [
        name for name, status in statuses.items() if status.epochs and status.imu_silent and not status.imu_samples
    ]:
        yield f"No IMU sample reached {', '.join(silent)}."
    if resets := max((status.resets for status in statuses.values()), default=0):
        yield f"The clock jumped, and tracking started afresh: {resets} in all."
    counts = sum((Counter(status.rejections) for status in statuses.values()), Counter[str]())
    for reason, count in counts.most_common():
        cases = [status.last_rejections[reason] for status in statuses.values() if reason in status.last_rejections]
        yield f"Rejected as {reason}: {count:,} in all" + (f", such as {cases[0]}." if cases else ".")
