"""What self-calibration learnt: in words, as a table and over time."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...calibration.online.gathering import CorrectionLog, gathered
from ...core.corrections import CameraCorrection, Corrections, ImuCorrection
from ...evaluation.robots import RobotError
from ...swarm.corrections import best_informed
from ..page import Page, Plot, colour_of, quantity
from ..page.text import MISSING
from .facts import Flight

MOST_PLOTTED = 8  # as many as there are colours
IMU = "the IMU"  # no camera's name has a space
HEADERS = "Corrected", "Shift", "Turn", "Clock", "Drift"
ROBOT_HEADERS = "Robot of", "Odometry alone", "Its angle", "Corrected", "Its angle"
# Each part's title and unit.
PARTS = ("Shift", "mm"), ("Turn", "degrees"), ("Clock", "ms")

Correction = CameraCorrection | ImuCorrection


def corrected(corrections: Corrections) -> dict[str, Correction]:
    """Those that are not zero."""
    parts = {**dict(sorted(corrections.cameras.items())), IMU: corrections.imu}
    return {name: each for name, each in parts.items() if each and _is_nonzero(each)}


def correction_words(correction: Correction) -> str:
    """Its parts that are not zero."""
    parts = zip(HEADERS[1:], _cells(correction), strict=True)
    return ", ".join(f"{header.lower()} {text}" for header, text in parts if text != MISSING)


def correction_notes(corrections: Corrections) -> Iterator[tuple[str, str]]:
    """A name, and a line about it."""
    for name, correction in corrected(corrections).items():
        yield name, f"corrected by {correction_words(correction)}"


def swarm_correction_notes(learnt: Mapping[str, Corrections]) -> Iterator[tuple[str, str]]:
    """From each target's corrections: the cameras once, and each IMU."""
    yield from correction_notes(best_informed(learnt.values())._replace(imu=None))
    for target, own in learnt.items():
        for name, note in correction_notes(own._replace(cameras={})):
            yield f"{target}'s IMU" if len(learnt) > 1 else name, note


def robot_rows(errors: Mapping[str, RobotError]) -> list[list[str]]:
    """Under `ROBOT_HEADERS`."""
    return [[name, *map(quantity, error, ("m", "°", "m", "°"))] for name, error in errors.items()]


def add_robots(page: Page, errors: Mapping[str, RobotError]) -> None:
    if errors:
        page.paragraph("The robots' own errors, as RMS: by their odometry alone, and with their cameras' corrections.")
        page.table(ROBOT_HEADERS, robot_rows(errors))


def add_corrections(page: Page, flight: Flight, log: CorrectionLog | None) -> None:
    if log is None or not flight.recording.network.fusion.calibrates:
        return
    page.heading("Self-calibration")
    final = corrected(gathered(status.corrections for status in flight.statuses.values()))
    series: dict[str, Sequence[tuple[int, Correction]]] = {**dict(sorted(log.cameras.items())), IMU: log.imu}
    series = {name: rows for name, rows in series.items() if any(_is_nonzero(each) for _, each in rows)}
    sizes = {name: np.array([_sizes(each) for _, each in rows]) for name, rows in series.items()}
    if not (final or sizes):
        page.paragraph("No pose or clock was found to be off, so the network file was used as it is.")
        return
    page.paragraph(
        "How far each pose and clock is from the network file, or from its robot's own pose, with one sigma. "
        "The table has the end of the flight. The plots have what was in use, with the sigma as a band."
    )
    if final:
        page.table(HEADERS, [[name, *_cells(correction)] for name, correction in final.items()])
    largest = sorted(sizes, key=lambda name: -np.abs(sizes[name][..., 0] / np.maximum(sizes[name][..., 1], 1e-9)).max())
    if len(largest) > MOST_PLOTTED:
        page.paragraph(f"These are the {MOST_PLOTTED} that are furthest off, of {len(largest)}.")
    shown = [name for name in sizes if name in largest[:MOST_PLOTTED]]
    seconds = {name: flight.seconds(np.array([stamp_ns for stamp_ns, _ in series[name]])) for name in shown}
    plots: list[Plot] = []
    for part, (title, unit) in enumerate(PARTS):
        plot = flight.plot(title, unit, aspect=0.5)
        drawn = [(index, name) for index, name in enumerate(shown) if sizes[name][:, part, 0].any()]
        for index, name in drawn:
            size, sigma = sizes[name][:, part].T
            sigma = np.where(size != 0, sigma, np.nan)
            low = size - sigma if title == "Clock" else np.maximum(size - sigma, 0)
            plot.band(seconds[name], low, size + sigma, colour=colour_of(index))
            plot.line(seconds[name], size, name, colour_of(index))
        plots += [plot] * bool(drawn)
    if plots:
        page.figures(*plots, columns=2)


def _is_nonzero(correction: Correction) -> bool:
    return any(correction.shift) or any(correction.turn) or bool(correction.clock_s)


def _cells(correction: Correction) -> list[str]:
    """Under `HEADERS`, but for the name."""
    forms = "{:.1f} ± {:.1f} mm", "{:.2f} ± {:.2f}°", "{:+.1f} ± {:.1f} ms"
    texts = [form.format(*pair) if pair[0] else MISSING for form, pair in zip(forms, _sizes(correction), strict=True)]
    return [*texts, f"{1e6 * correction.drift:+.0f} ppm" if correction.drift else MISSING]


def _sizes(correction: Correction) -> list[tuple[float, float]]:
    """Each of `PARTS`, with its sigma."""
    return [
        (1e3 * math.hypot(*correction.shift), 1e3 * correction.shift_sigma),
        (correction.turn_deg, math.degrees(correction.turn_sigma)),
        (1e3 * correction.clock_s, 1e3 * correction.clock_sigma_s),
    ]
