"""The page that shows a smoothed flight: its path, its uncertainty, and what became of the cameras."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..core.findings import Finding, in_words
from ..core.swarm import Swarm
from ..core.tables import PoseTable
from ..smoothing import Smoothing
from ..smoothing.outcome import CameraSummary
from ..swarm.findings import of_target
from .flight.accuracy import add_accuracy, add_summary
from .flight.cameras import add_residuals, add_scene
from .flight.facts import Flight
from .flight.overview import overview
from .flight.residuals import Residuals
from .page import Page, quantity

NAME = "smoothed"
HEADERS = ("Camera", "Moved", "Turned", "Clock ms", "Position σ", "Angle σ", "Clock σ ms")
LEGEND = (
    "Each camera's largest correction to the network file, and its σ along the worst axis. Where the flight shows no "
    "error, the camera is held: its σ is then near zero, and says nothing of how well it is known."
)
CURED = "The path was smoothed as if these changes had been made. Make them in the network file: "


def smoothing_page(
    swarm: Swarm,
    results: Mapping[str, Smoothing],
    truths: Mapping[str, PoseTable | None],
    findings: Sequence[Finding],
    subtitle: str,
) -> Page:
    """`results` and `truths` are by target."""
    flights = {name: Flight(each.recording, {NAME: each.poses}, truths[name], {}) for name, each in results.items()}
    if swarm.is_named:
        page = overview("Smoothed paths", swarm, flights, findings)
    else:
        page = Page(f"Smoothed path: {swarm.pooled.target.name}", subtitle)
        page.warning(*in_words(findings))
    for name, smoothing in results.items():
        if swarm.is_named:
            page.part(name, subtitle)
        _add_smoothing(page, smoothing, flights[name])
    return page


def _add_smoothing(page: Page, smoothing: Smoothing, flight: Flight) -> None:
    cameras = smoothing.recording.network.cameras
    suspects = flight.suspects(smoothing.findings)
    page.warning(*cure_lines(smoothing))
    add_summary(page, flight, suspects)
    add_scene(page, flight, suspects)
    add_accuracy(page, flight)
    if rows := _correction_rows(smoothing):
        page.heading("Calibration")
        page.table(HEADERS, rows, [index for index, row in enumerate(rows) if row[0] in suspects])
        page.paragraph(LEGEND)
    add_residuals(page, flight, {name: _residuals(smoothing, name) for name in cameras}, suspects, corrected=True)


def cure_lines(smoothing: Smoothing) -> list[str]:
    cures = dict.fromkeys(of_target(finding, smoothing.recording.network).cure for finding in smoothing.cured)
    return [CURED + " ".join(cures)] if cures else []


def _correction_rows(smoothing: Smoothing) -> list[list[str]]:
    rows = []
    for name in smoothing.recording.network.cameras:
        if own := _summaries(smoothing, name):
            largest = max(own, key=lambda each: each.severity)
            (metres, radians, seconds), sigmas = largest.correction.tolist(), largest.sigmas.tolist()
            changes = [f"{1e3 * metres:.1f} mm", f"{np.degrees(radians):.3f}°", f"{round(1e3 * seconds, 1) + 0.0:+.1f}"]
            spreads = [quantity(sigmas[0], "m"), f"{np.degrees(sigmas[1]):.3f}°", f"{1e3 * sigmas[2]:.1f}"]
            rows.append([name, *changes, *spreads])
    return rows


def _summaries(smoothing: Smoothing, name: str) -> list[CameraSummary]:
    return [window.cameras[name] for window in smoothing.windows if name in window.cameras]


def _residuals(smoothing: Smoothing, name: str) -> Residuals:
    own, table = _summaries(smoothing, name), smoothing.recording.detections.get(name)
    stamps_ns = np.concatenate([np.zeros(0, dtype=np.int64), *(each.stamps_ns for each in own)])
    errors = np.concatenate([np.zeros((0, 2)), *(each.errors for each in own)])
    return Residuals(len(table.stamps_ns) if table else 0, stamps_ns, errors)
