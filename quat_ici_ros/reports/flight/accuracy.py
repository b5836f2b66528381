"""The report's figures on the estimates: their errors, and the uncertainty that they claimed."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints, distinct_stamps
from ...core.state import ATTITUDE_ERROR, POSITION_ERROR
from ..page import BLUE, GREY, ORANGE, Page, Plot, quantity
from ..page.text import MISSING
from .facts import Flight, rejection_notes, settling_s


class _Part(NamedTuple):
    """Half of a pose."""

    name: str
    axes: slice
    preposition: str
    unit: str
    scale: float  # from SI to the unit


def add_summary(page: Page, flight: Flight, suspects: Collection[str]) -> None:
    if flight.shown is None:
        return
    scores = list(flight.scores.values())
    tiles = {"Time tracked": f"{np.mean([flight.tracked_share(name) for name in flight.estimates]):.1%}"}
    if scores:
        tiles["Position RMSE"] = quantity(float(np.mean([found.rmse_m for found in scores])), "m")
        if flight.has_true_orientation:
            angles = [found.rmse_deg or 0.0 for found in scores]
            tiles["Orientation RMSE"] = quantity(float(np.mean(angles)), "°")
        tiles["Position NEES (1 is honest)"] = quantity(float(np.mean([found.nees_position for found in scores])))
    else:
        sigmas = [sigma for name in flight.estimates if (sigma := _median_sigma(flight, name)) is not None]
        tiles["Position σ"] = quantity(float(np.mean(sigmas)) if sigmas else None, "m")
    tiles["Suspect cameras"] = str(len(suspects))
    page.tiles(tiles)
    if flight.truth is not None and not flight.errors:
        page.warning("The ground truth covers none of the estimates: are both on one clock?")


def add_accuracy(page: Page, flight: Flight) -> None:
    if flight.shown is None:
        return
    small = (_median_sigma(flight, flight.shown) or 1.0) < 0.1
    position = _Part("Position", POSITION_ERROR, "along", *(("mm", 1000.0) if small else ("m", 1.0)))
    parts = [position, _Part("Orientation", ATTITUDE_ERROR, "about", "degrees", float(np.degrees(1)))]
    parts = parts[: 1 + flight.oriented]
    scored = parts[: 1 + flight.has_true_orientation] if flight.shown in flight.errors else []
    if scored:
        page.heading("Error against the estimate's own 3σ")
        page.paragraph(
            f"Truth minus the estimate of {flight.shown}, on the world's axes. An honest one stays inside its band "
            "99.7% of the time. Brief peaks may run off these plots; the logarithmic ones below show all of them."
        )
        page.figures(*(plot for part in scored for plot in _by_axis(flight, flight.shown, part)), columns=3)
    else:
        page.heading("Uncertainty")
        page.paragraph("There is no ground truth to compare with, so this is only what the estimate claims.")
    page.figures(*(_overall(flight, flight.shown, part, part in scored, len(parts)) for part in parts))


def add_estimators(page: Page, flight: Flight) -> None:
    if not flight.estimates:
        return
    page.heading("Estimators")
    rows = [_row(flight, name) for name in flight.estimates]
    fullest = max(rows, key=len)
    headers = list(fullest)
    untracked = [i for i, table in enumerate(flight.estimates.values()) if not len(table.stamps_ns)]
    page.table(headers, [[row.get(header) for header in headers] for row in rows], untracked)
    if flight.scores and (skip_s := settling_s(flight.truth)):
        page.paragraph(f"Errors and NEES leave out the first {skip_s:g} s, while the filter settles. The plots do not.")
    for note in rejection_notes(flight.statuses):
        page.paragraph(note)


def _row(flight: Flight, name: str) -> dict[str, str]:
    row = {"Estimator": name, "Tracked": f"{flight.tracked_share(name):.1%}"}
    status = flight.statuses.get(name)
    if flight.statuses:
        row["Times lost"] = str(status.losses) if status else MISSING
        row["Inputs rejected"] = f"{sum(status.rejections.values()):,}" if status else MISSING
    row["Own σ, median"] = quantity(_median_sigma(flight, name), "m")
    if found := flight.scores.get(name):
        row["RMSE"] = quantity(found.rmse_m, "m")
        row["Median"] = quantity(found.median_m, "m")
        row["99th percentile"] = quantity(found.p99_m, "m")
        row["Position NEES"] = quantity(found.nees_position)
        if flight.has_true_orientation:
            row["Orientation RMSE"] = quantity(found.rmse_deg, "°")
            row["Orientation NEES"] = quantity(found.nees_orientation)
    return row


def _sigmas(flight: Flight, name: str, axes: slice) -> Floats:
    table = flight.estimates[name]
    if table.covariances is None:
        return np.full((len(table.stamps_ns), 3), np.nan)
    return np.sqrt(np.maximum(np.diagonal(table.covariances, axis1=1, axis2=2)[:, axes], 0))


def _median_sigma(flight: Flight, name: str) -> float | None:
    """The root of the position covariance's trace: what the RMSE should be."""
    lengths = np.linalg.norm(_sigmas(flight, name, POSITION_ERROR), axis=1)
    return float(np.median(lengths)) if np.isfinite(lengths).any() else None


def _errors(flight: Flight, name: str, part: _Part) -> tuple[Ints, Floats]:
    """The rows of the estimates that have truth, and their errors (n, 3) in the part's unit."""
    errors = flight.errors.get(name)
    if errors is None:
        return np.zeros(0, dtype=np.int64), np.zeros((0, 3))
    return errors.rows, part.scale * np.hstack([errors.position, errors.rotation])[:, part.axes]


def _by_axis(flight: Flight, name: str, part: _Part) -> list[Plot]:
    stamps_ns, bounds = flight.estimates[name].stamps_ns, 3 * part.scale * _sigmas(flight, name, part.axes)
    rows, errors = _errors(flight, name, part)
    plots = []
    for axis, letter in enumerate("xyz"):
        plot = flight.plot(f"{part.name} {part.preposition} {letter}", part.unit, aspect=0.62)
        usual = np.fmax(np.percentile(bounds[:, axis], 75), np.percentile(np.abs(errors[:, axis]), 85))
        plot.y_range, plot.max_points = (-2 * usual, 2 * usual), 700
        flight.shade_untracked(plot, name)
        seconds, bound = flight.with_gaps(stamps_ns, bounds[:, axis])
        plot.band(seconds, -bound, bound, "3σ", ORANGE)
        plots.append(plot.line(*flight.with_gaps(stamps_ns[rows], errors[:, axis]), "error", BLUE))
    return plots


def _overall(flight: Flight, name: str, part: _Part, scored: bool, side_by_side: int) -> Plot:
    title = f"{part.name} {'error' if scored else '3σ'}"
    plot = flight.plot(title, part.unit, aspect=0.25 * side_by_side)
    plot.log_y = True
    flight.shade_untracked(plot, name, "not tracking")

    def bound(estimator: str) -> tuple[Ints, Floats]:
        sigmas = np.linalg.norm(_sigmas(flight, estimator, part.axes), axis=1)
        return flight.estimates[estimator].stamps_ns, 3 * part.scale * sigmas

    def error(estimator: str) -> tuple[Ints, Floats]:
        rows, errors = _errors(flight, estimator, part)
        return flight.estimates[estimator].stamps_ns[rows], np.linalg.norm(errors, axis=1)

    measure = error if scored else bound
    if len(flight.estimates) > 1:
        plot.line(*flight.with_gaps(*_worst([measure(other) for other in flight.estimates])), "worst camera", GREY)
    plot.line(*flight.with_gaps(*measure(name)), name, BLUE)
    return plot.line(*flight.with_gaps(*bound(name)), "its 3σ", ORANGE) if scored else plot


def _worst(series: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    """The largest value at each stamp that any of the series has."""
    stamps_ns = distinct_stamps(np.concatenate([stamps for stamps, _ in series]))
    worst = np.full(len(stamps_ns), np.nan)
    for stamps, values in series:
        rows = np.searchsorted(stamps_ns, stamps)
        worst[rows] = np.fmax(worst[rows], values)
    return stamps_ns, worst
