"""A calibration in words and table cells, for the terminal, the page and the written file alike."""

import textwrap
from collections.abc import Iterable

from ..calibration.doubts import Doubt
from ..calibration.outcome import Calibration
from ..core.errors import printable
from ..core.findings import in_words
from .page import quantity
from .page.text import MISSING

HEADERS = ("Camera", "Before px", "After px", "Moved", "Turned", "Clock ms", "Position σ", "Angle σ", "Clock σ ms")
LEGEND = "Before and after: median reprojection error. σ: against the other cameras."
HEADER_WIDTH = 116  # characters
MENDED = "The cameras were solved as if these changes had been made. Make them in the written file before tracking."


def table_rows(calibration: Calibration) -> list[list[str]]:
    rows = []
    for name in calibration.given.cameras:
        if (fit := calibration.fits.get(name)) is None:
            rows.append([name, *[MISSING] * (len(HEADERS) - 1)])
            continue
        camera = fit.solved
        errors = [quantity(fit.error_before), quantity(fit.error_after)]
        changes = ["held" if fit.is_held else quantity(fit.moved, "m"), quantity(fit.turned_deg, "°")]
        sigmas = [quantity(camera.position_sigma, "m"), f"{camera.orientation_sigma_deg:.3f}°"]
        clock, clock_sigma = f"{1e3 * camera.time_offset:+.1f}", f"{1e3 * camera.time_offset_sigma:.1f}"
        rows.append([name, *errors, *changes, clock, *sigmas, clock_sigma])
    return rows


def frame_lines(calibration: Calibration) -> list[str]:
    """What each part of the frame was taken from, and how good it is."""
    parts: dict[str, list[str]] = {}
    for part, source in calibration.sources.items():
        parts.setdefault(source, []).append(part)
    lines = [f"{_listed(names).capitalize()}: from {source}." for source, names in parts.items()]
    if calibration.assumed_survey_sigma is not None:
        sigma = quantity(calibration.assumed_survey_sigma, "m")
        lines.append(f"The survey is taken to be good to {sigma}. If it is worse, give its `position_sigma`.")
    if calibration.track_moved is not None:
        lines.append(
            f"The track moves by {quantity(calibration.track_moved, 'm')} RMS from where the given poses put it."
        )
    metres, degrees = quantity(calibration.position_sigma_in_frame, "m"), calibration.orientation_sigma_in_frame_deg
    shared = "survey" if sum(fit.given.surveyed for fit in calibration.fits.values()) > 1 else "scale"
    return [*lines, f"With the error that all share through the {shared}, the worst σ is {metres} and {degrees:.3f}°."]


def undetermined_lines(calibration: Calibration) -> list[str]:
    return _grouped(calibration.undetermined.items(), "Cannot determine ")


def finding_lines(calibration: Calibration) -> list[str]:
    findings = calibration.findings
    is_mended = calibration.fits and any(each.settings or each.code == "cameras_swapped" for each in findings)
    return [*in_words(findings), *([MENDED] if is_mended else [])]


def warning_lines(calibration: Calibration) -> list[str]:
    doubts = [(name, doubt) for name, fit in calibration.fits.items() for doubt in fit.doubts]
    return _grouped(doubts, "") + calibration.warnings


def file_header(calibration: Calibration, flight: str) -> str:
    """The comment at the top of the written network file."""
    left = [name for name in calibration.given.cameras if name not in calibration.fits]
    facts = [f"Flight: {flight}.", *frame_lines(calibration)]
    facts += [f"Not calibrated: {', '.join(left)}."] if left else []
    facts += finding_lines(calibration)
    return f"Written by quat-ici calibrate.\n{textwrap.fill(printable(' '.join(facts)), HEADER_WIDTH)}\n\n"


def _grouped(doubts: Iterable[tuple[str, Doubt]], opening: str) -> list[str]:
    cameras: dict[Doubt, list[str]] = {}
    for name, doubt in doubts:
        cameras.setdefault(doubt, []).append(name)
    return [
        f"{opening}{_listed(names)}: {'for each, ' * (len(names) > 1)}{doubt.reason}. {doubt.advice}"
        for doubt, names in cameras.items()
    ]


def _listed(words: list[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
