"""The closing summary of `replay`, `sim` and `smooth`: a row per estimator or per target, then the findings."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...core.errors import listed
from ...core.findings import Finding, in_words
from ...core.network import ONBOARD
from ...core.state import ATTITUDE_ERROR, POSITION_ERROR
from ...core.tables import PoseTable
from ...core.values import UNKNOWN_ANGLE_VARIANCE, Status, TrackState
from ...evaluation.errors import has_orientations, score
from ...reports.flight.corrections import ROBOT_HEADERS, robot_rows, swarm_correction_notes
from ...reports.flight.facts import rejection_notes, settling_s
from ...reports.page.text import MISSING, quantity
from ...reports.results import Results
from ...vehicle.base_link import poses_at_base_link
from .printing import print_table, say

Row = dict[str, str]

STATE = "At the end"


def print_results(results: Results) -> None:
    swarm = results.swarm
    skip_s = min(map(settling_s, results.true_poses.values()), default=0.0)
    if swarm.is_named:
        rows = [_target_row(results, name, skip_s) for name in results.shown]
    else:
        ((name, run),) = results.runs.items()
        truth = results.truths[name]
        rows = [
            {"Camera": camera} | _standing(table, run.statuses.get(camera)) | _figures(table, truth, skip_s)
            for camera, table in run.estimates.items()
        ]
    _print_rows([*rows, *_onboard_rows(results, skip_s)], skip_s)
    if results.robots:
        print_table(ROBOT_HEADERS, robot_rows(results.robots))
    notes = [f"{name}: {note}" for name, note in swarm_correction_notes(results.learnt)]
    targets_by_note: dict[str, list[str]] = {}
    for name, statuses in results.statuses.items():
        for note in rejection_notes(statuses):
            targets_by_note.setdefault(note, []).append(name)
    for note, names in targets_by_note.items():
        notes.append(note if len(names) == len(results.statuses) else f"{listed(names)}: {note}")
    for note in notes:
        say(note, "dim")
    print_findings(results.findings)


def print_paths(paths: Mapping[str, PoseTable], truths: Mapping[str, PoseTable | None]) -> None:
    """Of those that no estimator made."""
    skip_s = min((settling_s(truth) for truth in truths.values() if truth), default=0.0)
    rows = [
        {"Path": name, "Poses": f"{len(table.stamps_ns):,}", **_figures(table, truths[name], skip_s)}
        for name, table in paths.items()
    ]
    _print_rows(rows, skip_s)


def print_findings(findings: Sequence[Finding]) -> None:
    say("Findings, the likeliest cause first:" if findings else "No findings.", "bold")
    for number, line in enumerate(in_words(findings), start=1):
        say(f"{number}. {line}", "yellow")


def _print_rows(rows: Sequence[Row], skip_s: float) -> None:
    headers = list(dict.fromkeys(header for row in rows for header in row))
    left = [index for index, header in enumerate(headers) if not index or header == STATE]
    if rows:
        print_table(headers, [[row.get(header, MISSING) for header in headers] for row in rows], left)
    if "Error" in headers:
        since = f" after the first {skip_s:g} s" if skip_s else ""
        say(f"Errors are RMS{since}. Position NEES above 1 is overconfident.", "dim")


def _standing(table: PoseTable, status: Status | None) -> Row:
    row = {STATE: status.state.value if status else "silent", "Poses": f"{len(table.stamps_ns):,}"}
    return row | ({"Losses": str(status.losses)} if status else {})


def _target_row(results: Results, name: str, skip_s: float) -> Row:
    """Of all its estimators together. A look-alike has no state of its own."""
    run, row = results.runs[name], {"Target": name}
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
                row = {"Target": f"{name} {ONBOARD}", STATE: row[STATE], "Poses each": row["Poses"]}
            yield ({} if is_named else {"Camera": ONBOARD}) | row | _figures(onboard[0], truth, skip_s)


def _figures(table: PoseTable, truth: PoseTable | None, skip_s: float) -> Row:
    if not len(table.stamps_ns) or table.covariances is None:
        return {}
    variances = np.einsum("nii->ni", table.covariances)
    row = {"Own σ": quantity(float(np.sqrt(np.median(variances[:, POSITION_ERROR].sum(axis=1)))), "m")}
    is_oriented = bool(np.median(variances[:, ATTITUDE_ERROR.start]) < 0.99 * UNKNOWN_ANGLE_VARIANCE)
    if truth is not None and (figures := score(table, truth, is_oriented and has_orientations(truth), skip_s)):
        row["Error"], row["Median"] = quantity(figures.rmse_m, "m"), quantity(figures.median_m, "m")
        if figures.rmse_deg is not None:
            row["Angle"] = quantity(figures.rmse_deg, "°")
        row["NEES"] = quantity(figures.nees_position)
    return row
