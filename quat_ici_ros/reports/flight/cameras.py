"""The report's figures on the cameras: where they stand, and how well each agrees with the estimate."""

from collections.abc import Collection, Mapping

import numpy as np

from ...core.arrays import Floats
from ...core.network import Camera
from ...core.tables import PoseTable
from ..page import BLUE, GREEN, GREY, INK, ORANGE, RED, Page, Plot, Scene, quantity
from .facts import Flight
from .residuals import Residuals, camera_poses

MAX_RESIDUAL_PLOTS = 24  # keeps the page to about a megabyte
ROBOT_PATH_POINTS = 6000  # for all robots together
FEWEST_TO_JUDGE = 20  # residuals, for a median that a few false detections do not move
OUTSTANDING_RATIO = 4.0  # of a camera's residuals, both to its pixel_sigma and to the other cameras'
FAR_SIGMAS = 5.0  # Gaussian noise puts four residuals in a million beyond this


def add_scene(page: Page, flight: Flight, suspects: Collection[str]) -> None:
    cameras = flight.recording.network.cameras
    robots = {camera.robot.topic: camera for camera in cameras.values() if camera.robot}
    scene = Scene("The flight and the cameras", aspect=0.44)
    if flight.truth is not None:
        scene.path(_path(flight, flight.truth), "truth", GREEN, wide=True)
    if flight.shown is not None:
        table = flight.estimates[flight.shown]
        scene.path(flight.with_gaps(table.stamps_ns, table.positions)[1], f"estimate of {flight.shown}", BLUE)
    scene.max_points = max(ROBOT_PATH_POINTS // max(len(robots), 3), 60)
    for camera in robots.values():
        if robot := flight.recording.robot_poses.get(camera.name):
            positions, _ = camera_poses(flight.recording, camera, robot.stamps_ns)
            scene.path(positions, "moving camera", GREY, dashed=True)
            scene.caption = "Moving cameras are drawn where they ended."
    for name, camera in cameras.items():
        if pose := _last_pose(flight, camera):
            colour, label = (RED, "suspect camera") if name in suspects else (INK, "")
            scene.camera(name, *pose, camera.lens, colour, label)
    page.figures(scene)


def add_residuals(
    page: Page, flight: Flight, residuals: Mapping[str, Residuals], suspects: Collection[str], corrected: bool = False
) -> None:
    cameras = flight.recording.network.cameras
    basis = "the corrected cameras" if corrected else "the network file without any correction"
    page.heading("Residuals")
    page.paragraph(
        f"Each detection minus the pixel where the estimate puts its keypoint, by {basis}. "
        "A sound camera's spread is near its pixel_sigma, around zero. A steady offset points to its "
        "pose or lens; one that follows the target's speed points to its clock. Spread and offsets come from "
        "medians, so false detections do not move them."
    )
    headers = ["Camera", "Detections", "Compared", "pixel_sigma", "Spread", "Offset in u", "Offset in v"]
    notes = dict.fromkeys(_outstanding(flight, residuals), "stands out") | dict.fromkeys(suspects, "suspect")
    rows = [_row(camera, residuals[name], notes.get(name, "")) for name, camera in cameras.items()]
    flagged = [i for i, name in enumerate(cameras) if name in notes]
    headers += [f"Beyond {FAR_SIGMAS:g}σ"] + ["Note"] * any(row[-1] for row in rows)
    page.table(headers, [row[: len(headers)] for row in rows], flagged)

    def severity(name: str) -> tuple[bool, float]:
        return name in suspects, (residuals[name].spread_px or 0.0) / cameras[name].pixel_sigma

    compared = [name for name in cameras if len(residuals[name].pixels)]
    if len(compared) > MAX_RESIDUAL_PLOTS:
        page.paragraph(f"These are the {MAX_RESIDUAL_PLOTS} cameras with the largest residuals, of {len(compared)}.")
        compared = sorted(compared, key=severity, reverse=True)[:MAX_RESIDUAL_PLOTS]
    if compared:
        page.figures(*(_plot(flight, cameras[name], residuals[name], name in suspects) for name in compared), columns=3)
        page.paragraph("The grey band is three times pixel_sigma. Residuals beyond a plot are drawn on its edge.")


def _outstanding(flight: Flight, residuals: Mapping[str, Residuals]) -> list[str]:
    """Large residuals may be another part's fault, so they are only pointed out: blame is for the findings."""
    cameras = flight.recording.network.cameras
    ratios = {
        name: (found.spread_px or 0.0) / cameras[name].pixel_sigma
        for name, found in residuals.items()
        if len(found.pixels) >= FEWEST_TO_JUDGE
    }
    others = {name: [ratio for other, ratio in ratios.items() if other != name] for name in ratios}
    return [
        name
        for name, ratio in ratios.items()
        if others[name] and ratio > OUTSTANDING_RATIO * max(float(np.median(others[name])), 1.0)
    ]


def _path(flight: Flight, poses: PoseTable) -> Floats:
    """The positions during the flight, broken where samples are missing."""
    during = (poses.stamps_ns >= flight.span_ns[0]) & (poses.stamps_ns <= flight.span_ns[1])
    if during.sum() < 2:
        return poses.positions
    usual_ns = float(np.median(np.diff(poses.stamps_ns)))
    return flight.with_gaps(poses.stamps_ns[during], poses.positions[during], max(3 * usual_ns, 2e8))[1]


def _last_pose(flight: Flight, camera: Camera) -> tuple[Floats, Floats] | None:
    robot = flight.recording.robot_poses.get(camera.name)
    stamps_ns = robot.stamps_ns[-1:] if robot else np.zeros(1, dtype=np.int64)
    positions, orientations = camera_poses(flight.recording, camera, stamps_ns)
    return (positions[0], orientations[0]) if len(positions) else None


def _row(camera: Camera, residuals: Residuals, note: str) -> list[str | None]:
    counts = [camera.name, f"{residuals.detections:,}", f"{len(residuals.pixels):,}", f"{camera.pixel_sigma:g} px"]
    if not len(residuals.pixels):
        missing = "no lens" if camera.lens is None else "no estimate, or no pose of its robot" if camera.robot else ""
        note = "saw nothing" if not residuals.detections else missing or "no estimate"
        return [*counts, None, None, None, None, note]
    offsets = [f"{round(offset, 2) + 0.0:+.2f} px" for offset in np.median(residuals.pixels, axis=0)]
    far = np.mean(np.linalg.norm(residuals.pixels, axis=1) > FAR_SIGMAS * camera.pixel_sigma)
    return [*counts, quantity(residuals.spread_px, "px"), *offsets, f"{far:.1%}", note]


def _plot(flight: Flight, camera: Camera, residuals: Residuals, suspect: bool) -> Plot:
    plot = flight.plot(camera.name + (" (suspect)" if suspect else ""), "pixels", aspect=0.62)
    usual = float(np.percentile(np.abs(residuals.pixels).max(axis=1), 92))
    reach = max(5 * camera.pixel_sigma, 1.5 * usual)
    plot.y_range, plot.max_points = (-reach, reach), 700
    plot.band([0, flight.duration_s], -3 * camera.pixel_sigma, 3 * camera.pixel_sigma)
    seconds = flight.seconds(residuals.stamps_ns)
    return plot.points(seconds, residuals.pixels[:, 0], "u", BLUE).points(seconds, residuals.pixels[:, 1], "v", ORANGE)
