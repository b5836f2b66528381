"""Finds the times at which cameras were knocked: a step in a camera's residuals is tried as a new mount."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from ..batch.adjustment import noise_of
from ..batch.residuals import PIXEL_LOSS_SCALE
from ..batch.sightings import sum_by
from ..calibration.doubts import MOVED_MIN_S
from ..core.arrays import Floats
from .fit import Fit
from .mounts import KNOCK
from .start import cameras_seeing

MOST_KNOCKS = 3  # of one camera in a window
STEP_ROWS = 30  # detections on each side of a step: enough for a pose, and to outvote false ones
MEDIAN_ROWS = 9  # a running median of so many takes out false detections and keeps a step sharp

Knock = tuple[int, float]  # camera and time


def with_knocks(fit: Fit, solve: Callable[[Fit], Fit]) -> Fit:
    """With a new mount for each step that one explains."""
    for _ in range(MOST_KNOCKS):
        if not (knocks := _steps(fit)):
            break
        trial = solve(_split(fit, knocks))
        if not (real := [knock for knock in knocks if _is_real(trial, knock)]):
            break
        fit = trial if real == knocks else solve(_split(fit, real))
    return fit


def _steps(fit: Fit) -> list[Knock]:
    """The largest in each mount, if it stands out of the noise from one detection to the next.

    Another camera must see the target afterwards: to a lone one, a bounce of the target looks the same.
    """
    found = []
    for row, camera in enumerate(fit.mounts.owners.tolist()):
        times, errors = fit.detections.times[fit.rows == row], fit.errors[fit.rows == row]
        splits = np.arange(STEP_ROWS, len(times) - STEP_ROWS)
        splits = splits[np.minimum(times[splits] - times[:1], times[-1:] - times[splits]) > MOVED_MIN_S]
        shared = times[cameras_seeing(fit.detections.sightings, times) > 1]
        splits = splits[times[splits] < shared.max(initial=-np.inf)]
        if fit.mounts.cameras[camera].robot or not len(splits):
            continue
        sums = np.cumsum(median_filter(errors, (MEDIAN_ROWS, 1), mode="mirror"), axis=0) / STEP_ROWS
        steps = np.linalg.norm(sums[splits + STEP_ROWS] - 2 * sums[splits] + sums[splits - STEP_ROWS], axis=1)
        if steps.max() > PIXEL_LOSS_SCALE * _jitter(fit, camera, errors):
            found.append((camera, float(times[splits[np.argmax(steps)] + 1])))
    return found


def _jitter(fit: Fit, camera: int, errors: Floats) -> float:
    return max(noise_of(np.diff(errors, axis=0)) / 2**0.5, fit.mounts.cameras[camera].pixel_sigma)


def _split(fit: Fit, knocks: Sequence[Knock]) -> Fit:
    mounts, rig = fit.mounts, fit.unknowns.rig
    for camera, time in knocks:
        mounts, rows = mounts.split(camera, time, KNOCK)
        rig = rig.take(rows)
    return replace(fit, mounts=mounts, unknowns=replace(fit.unknowns, rig=rig))


def _is_real(fit: Fit, knock: Knock) -> bool:
    """Whether the detections on each side fit their own mount, and not the other one."""
    later = int(np.flatnonzero((fit.mounts.owners == knock[0]) & (fit.mounts.starts == knock[1]))[0])
    rows = (fit.rows == later) | (fit.rows == later - 1)
    sides, errors = fit.rows[rows] - later + 1, fit.errors[rows]
    exchanged = fit.detections.take(rows).errors(fit.unknowns, later - sides)
    fits = PIXEL_LOSS_SCALE * _jitter(fit, knock[0], errors) > np.linalg.norm([errors, exchanged], axis=2).T
    own, other = (sum_by(sides, fits.astype(float), 2) / np.maximum(np.bincount(sides, minlength=2), 1)[:, None]).T
    return bool(np.all(own - other > 0.5))
