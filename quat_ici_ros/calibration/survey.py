"""Ties surveyed cameras to their places, after checking those places against the flight."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..batch.adjustment import Adjustment, Places
from ..batch.solver import Result
from ..batch.uncertainty import POSITION_SIGMA, camera_sigmas, worst_axes
from ..batch.unknowns import SHIFT, SIMILARITY_SIZE, TURN, Rig, Unknowns
from ..core.arrays import Floats
from ..core.errors import InputError
from ..core.network import Camera
from .places import survey_scatter

# A warning is for what careful measuring avoids. A refusal is for what only a slip explains, such as a mistyped digit.
MISS_WARNING, MISS_REFUSAL = 0.002, 0.04  # of a surveyed position beyond the flight's noise, over the network's radius
STRETCH_WARNING, STRETCH_REFUSAL = 0.02, 0.15  # relative, of the survey's scale against the keypoints' or the IMU's
TILT_WARNING_DEG = 1.0  # about what an accelerometer's bias can hide


def check_survey(free: Unknowns, sigmas: Floats, cameras: Sequence[Camera], scale: float) -> list[str]:
    """Warnings about the survey, or an error: holding a mistyped position would bend the network around it.

    `free` is the solution laid over the survey, for which it had to grow by `scale`.
    """
    held = [index for index, camera in enumerate(cameras) if camera.surveyed]
    misses = np.linalg.norm(free.rig.positions[held] - [cameras[index].position for index in held], axis=1)
    allowed = 3 * max(sigmas[held, POSITION_SIGMA].max(), *(cameras[index].position_sigma for index in held))
    excess = (misses.max() - allowed) / free.rig.radius
    stretch = 0.0 if free.path.orientations is None else abs(np.log(scale))
    findings = []
    if excess > MISS_WARNING:
        listed = ", ".join(f"{cameras[index].name} by {miss:.3f} m" for index, miss in zip(held, misses, strict=True))
        findings.append(f"The flight misses the surveyed positions: {listed}.")
    if stretch > STRETCH_WARNING:
        findings.append(f"The surveyed cameras are {scale:.3f} times as far apart as the keypoints or the IMU say.")
    message = " ".join([*findings, "Measure again, the target too, or remove `surveyed` from a doubtful camera."])
    if excess > MISS_REFUSAL or stretch > STRETCH_REFUSAL:
        raise InputError(message)
    warnings = [message] if findings else []
    if (up := free.up) is not None:
        tilt = np.degrees(np.arctan2(np.hypot(*up[:2]), up[2]))
        if tilt > TILT_WARNING_DEG:
            warnings.append(
                f"The survey's z axis is {tilt:.1f}° from the IMU's vertical, but tracking takes it to be vertical. "
                "Check the surveyed heights."
            )
    return warnings


def hold_survey(
    adjustment: Adjustment, free: Unknowns, places: Places, cameras: Sequence[Camera]
) -> tuple[Result, Floats]:
    """The solution with the given positions as measurements, and its sigmas."""
    adjustment = replace(adjustment, gauge=replace(adjustment.gauge, places=places))
    result = adjustment.solve(free, noise=adjustment.noise(free))
    solved, is_surveyed = result.unknowns, np.isin(places.cameras, adjustment.gauge.surveyed)
    held = places.cameras[is_surveyed]
    scatter = survey_scatter(free.rig.positions[held], places.positions[is_surveyed])
    sigmas = np.maximum(places.sigmas, [max(cameras[index].position_sigma, scatter) for index in places.cameras])
    inherited = _inherited(solved.rig, replace(places, sigmas=sigmas), adjustment.gauge.line)
    return result, np.maximum(camera_sigmas(adjustment, solved), inherited)


def _inherited(rig: Rig, places: Places, line: Floats | None) -> Floats:
    """Each camera's sigmas from those of the given positions, which move the whole network."""
    motions = rig.motions(np.average(places.positions, 0, places.sigmas**-2.0))
    if line is not None:  # the survey has no say in the turn about it
        motions[:, :, TURN] = motions[:, :, TURN] @ (np.eye(3) - np.outer(line, line))
    rows = motions[places.cameras, SHIFT] / places.sigmas[:, None, None]
    effects = motions @ np.linalg.pinv(rows.reshape(-1, SIMILARITY_SIZE), 1e-9)
    return worst_axes(effects @ effects.transpose(0, 2, 1))
