"""`report.html`: one flight's results on one page."""

from collections.abc import Mapping
from pathlib import Path

from ...core.tables import PoseTable, Recording
from ...core.values import Status
from ..page import Page, quantity
from .accuracy import add_accuracy, add_estimators, add_summary
from .cameras import add_residuals, add_scene, find_suspects
from .facts import Flight
from .residuals import residuals_of

__all__ = ["write_report"]


def write_report(
    path: Path | str,
    recording: Recording,
    estimates: Mapping[str, PoseTable],
    truth: PoseTable | None,
    statuses: Mapping[str, Status] | None = None,
) -> None:
    """`estimates` and `statuses` are by estimator: a camera's name, or `central`."""
    flight = Flight(recording, estimates, truth, statuses or {})
    residuals = {name: residuals_of(recording, name, flight.tracks_for(name)) for name in recording.network.cameras}
    suspects = find_suspects(flight, residuals)

    page = Page(f"Flight report: {recording.network.target.name}", _subtitle(flight))
    if flight.shown is None:
        page.warning(f"Nothing was tracked. {_why_untracked(recording)}")
    add_summary(page, flight, suspects)
    add_scene(page, flight, suspects)
    add_accuracy(page, flight)
    add_estimators(page, flight)
    add_residuals(page, flight, residuals, suspects)
    page.write(Path(path))


def _subtitle(flight: Flight) -> str:
    network = flight.recording.network
    cameras, keypoints = len(network.cameras), len(network.target.keypoints)
    facts = [
        quantity(flight.duration_s, "s"),
        f"{cameras} camera{'s' * (cameras != 1)}",
        f"{keypoints} keypoint{'s' * (keypoints != 1)}",
        "IMU" if network.target.motion == "imu" else "no IMU",
        f"rule {network.fusion.rule} at {network.fusion.rate_hz:g} Hz",
        "no ground truth" if flight.truth is None else "with ground truth",
    ]
    return " · ".join(facts)


def _why_untracked(recording: Recording) -> str:
    seeing = [name for name, table in recording.detections.items() if len(table.stamps_ns)]
    if not seeing:
        return "No camera detected the target."
    if recording.network.target.motion == "imu" and (recording.imu is None or not len(recording.imu.stamps_ns)):
        return "The target's motion is `imu`, but there are no IMU samples."
    if len(seeing) == 1 and len(recording.network.target.keypoints) < 4:
        return f"Only {seeing[0]} detected the target, and fewer than four keypoints need two cameras."
    return "There are detections, so check the cameras' poses, lenses and clocks: run `quat-ici check` on the network."
