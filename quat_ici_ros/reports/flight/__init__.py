"""`report.html`: one flight's results on one page."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ...calibration.online.gathering import CorrectionLog
from ...core.findings import Finding, in_words
from ...core.tables import PoseTable, Recording
from ...core.values import Status
from ...evaluation.robots import RobotError
from ..page import Page, counted, quantity
from .accuracy import add_accuracy, add_estimators, add_summary
from .cameras import add_residuals, add_scene
from .corrections import add_corrections, add_robots
from .facts import Flight
from .residuals import residuals_of

__all__ = ["add_flight", "subtitle", "write_report"]


def write_report(
    path: Path | str,
    recording: Recording,
    estimates: Mapping[str, PoseTable],
    truth: PoseTable | None,
    statuses: Mapping[str, Status] | None = None,
    findings: Sequence[Finding] = (),
    corrections: CorrectionLog | None = None,
    robots: Mapping[str, RobotError] | None = None,
) -> None:
    """`estimates` and `statuses` are by estimator: a camera's name, or `central`."""
    flight = Flight(recording, estimates, truth, statuses or {})
    page = Page(f"Flight report: {recording.network.target.name}", subtitle(flight))
    page.warning(*in_words(findings))
    add_flight(page, flight, findings, corrections, robots)
    page.write(Path(path))


def add_flight(
    page: Page,
    flight: Flight,
    findings: Sequence[Finding],
    corrections: CorrectionLog | None,
    robots: Mapping[str, RobotError] | None,
) -> None:
    recording = flight.recording
    residuals = {name: residuals_of(recording, name, flight.tracks_for(name)) for name in recording.network.cameras}
    suspects = flight.suspects(findings)
    add_summary(page, flight, suspects)
    add_scene(page, flight, suspects)
    add_accuracy(page, flight)
    add_estimators(page, flight)
    add_corrections(page, flight, corrections)
    add_robots(page, robots or {})
    add_residuals(page, flight, residuals, suspects)


def subtitle(flight: Flight) -> str:
    network = flight.recording.network
    facts = [
        quantity(flight.duration_s, "s"),
        counted(len(network.cameras), "camera"),
        counted(len(network.target.keypoints), "keypoint"),
        "IMU" if network.target.motion == "imu" else "no IMU",
        f"rule {network.fusion.rule} at {network.fusion.rate_hz:g} Hz",
        "no ground truth" if flight.truth is None else "with ground truth",
    ]
    return " · ".join(facts)
