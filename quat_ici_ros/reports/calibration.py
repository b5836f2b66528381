"""The page that shows a calibration: the solved network, and what is left of each camera's errors."""

import numpy as np

from ..calibration.outcome import Calibration, CameraFit
from . import calibration_text
from .page import BLUE, GREY, INK, ORANGE, RED, Page, Plot, Scene, quantity

MAX_CAMERAS_DRAWN = 24  # bounds the size of the page
ERROR_RANGE = 5.0  # times a camera's median error: all of its noise, and no false detections


def calibration_page(calibration: Calibration, subtitle: str) -> Page:
    fits, cameras = list(calibration.fits.values()), calibration.given.cameras
    page = Page("Calibration", subtitle)
    page.tiles(
        {
            "Cameras solved": f"{len(fits)} of {len(cameras)}",
            "Flight used": quantity(calibration.duration, "s"),
            "Median error": quantity(float(np.median([fit.error_after for fit in fits])), "px"),
            "Worst position σ": quantity(max(fit.solved.position_sigma for fit in fits), "m"),
            "Worst angle σ": f"{max(fit.solved.orientation_sigma_deg for fit in fits):.3f}°",
        }
    )
    page.warning(*calibration_text.finding_lines(calibration))
    page.warning(*calibration_text.undetermined_lines(calibration), *calibration_text.warning_lines(calibration))
    page.paragraph(" ".join(calibration_text.frame_lines(calibration)))
    doubted = {*calibration.undetermined, *(fit.given.name for fit in fits if fit.doubts)}
    rows = [[*row, *_usage(calibration.fits.get(row[0]))] for row in calibration_text.table_rows(calibration)]
    flagged = {index for index, name in enumerate(cameras) if name in doubted}
    page.table([*calibration_text.HEADERS, "Detections", "Outliers"], rows, flagged=flagged)
    page.paragraph(calibration_text.LEGEND)
    page.figures(_scene(calibration))
    page.figures(*_summaries(fits))
    page.heading("What is left of each camera's errors")
    page.paragraph(
        "Good errors form an even band about zero. A step in time means that the camera moved, and errors that depend "
        "on the place in the image mean that its lens file is off. A pose is best known where the image was covered."
    )
    drawn = sorted(fits, key=lambda fit: (not fit.doubts, -fit.error_after))[:MAX_CAMERAS_DRAWN]
    if len(drawn) < len(fits):
        page.paragraph(f"These are the {len(drawn)} cameras with doubts or the largest errors.")
    shown = {fit.given.name for fit in drawn}
    page.figures(*(plot for fit in fits if fit.given.name in shown for plot in _error_plots(fit)), columns=3)
    return page


def _usage(fit: CameraFit | None) -> list[str | None]:
    return [f"{len(fit.reprojections.times):,}", f"{100 * (1 - fit.inlier_share):.1f} %"] if fit else [None, None]


def _scene(calibration: Calibration) -> Scene:
    scene = Scene("The fixed cameras and the solved path").path(calibration.path, "path", BLUE)
    for fit in calibration.fits.values():
        given, solved = fit.given, fit.solved
        if solved.robot:
            continue
        # A placeholder far away would shrink the picture to a dot.
        if np.isfinite(fit.turned_deg) and fit.moved < np.nanmax(np.abs(calibration.path - solved.position)):
            scene.camera("", given.position, given.orientation_xyzw, given.lens, GREY, "as given")
        colour, label = (ORANGE, "surveyed") if solved.surveyed else (INK, "solved")
        scene.camera(solved.name, solved.position, solved.orientation_xyzw, solved.lens, colour, label)
    return scene


def _summaries(fits: list[CameraFit]) -> list[Plot]:
    names, solved = [fit.given.name for fit in fits], [fit.solved for fit in fits]
    errors = Plot("Median reprojection error", y_label="pixels", log_y=True, aspect=0.45)
    errors.bars(names, [fit.error_before or np.nan for fit in fits], "before", GREY)
    errors.bars(names, [fit.error_after for fit in fits], "after", BLUE)
    clocks = Plot("Clock offset", y_label="milliseconds", aspect=0.45)
    clocks.bars(names, [1e3 * camera.time_offset for camera in solved], "offset", BLUE)
    clocks.bars(names, [1e3 * camera.time_offset_sigma for camera in solved], "σ", ORANGE)
    positions = Plot("Position σ, along the worst axis", y_label="millimetres", aspect=0.45)
    positions.bars(names, [1e3 * camera.position_sigma for camera in solved], colour=ORANGE)
    angles = Plot("Angle σ, about the worst axis", y_label="degrees", aspect=0.45)
    angles.bars(names, [camera.orientation_sigma_deg for camera in solved], colour=ORANGE)
    return [errors, clocks, positions, angles]


def _error_plots(fit: CameraFit) -> list[Plot]:
    name, lens, reprojections = fit.given.name, fit.given.pixel_lens, fit.reprojections
    assert lens is not None
    reach = ERROR_RANGE * max(fit.error_after, 0.1)
    in_time = Plot(f"{name}: in time", "seconds", "pixels", y_range=(-reach, reach), max_points=500)
    in_image = Plot(f"{name}: across the image", "u and v, pixels", "pixels", y_range=(-reach, reach), max_points=500)
    for axis, (label, colour) in enumerate([("u", BLUE), ("v", ORANGE)]):
        in_time.points(reprojections.times, reprojections.errors[:, axis], label, colour)
        in_image.points(reprojections.pixels[:, axis], reprojections.errors[:, axis], label, colour)
    covered = Plot(f"{name}: coverage", "u", "pixels from the bottom", max_points=600)
    covered.x_range, covered.y_range = (0, lens.width), (0, lens.height)
    far = np.linalg.norm(reprojections.errors, axis=1) > reach
    for rows, label, colour in ((~far, "fits", BLUE), (far, "misses", RED)):
        covered.points(reprojections.pixels[rows, 0], lens.height - reprojections.pixels[rows, 1], label, colour)
    return [in_time, in_image, covered]
