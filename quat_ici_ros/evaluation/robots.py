"""How well robots knew their own poses, by their odometry alone and with their cameras' corrections."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..calibration.online.gathering import CorrectionLog
from ..core import rotations
from ..core.arrays import Floats
from ..core.corrections import CameraCorrection
from ..core.tables import PoseTable
from .errors import interpolate


class RobotError(NamedTuple):
    """RMS, at the moments when its correction was logged."""

    alone_m: float
    alone_deg: float
    corrected_m: float
    corrected_deg: float


def robot_errors(
    reported: Mapping[str, PoseTable], truths: Mapping[str, PoseTable], log: CorrectionLog
) -> dict[str, RobotError]:
    """By the name of the robot's camera."""
    errors = {name: _error(reported[name], truth, log.cameras.get(name, ())) for name, truth in truths.items()}
    return {name: error for name, error in errors.items() if error}


def _error(reported: PoseTable, truth: PoseTable, series: Sequence[tuple[int, CameraCorrection]]) -> RobotError | None:
    stamps_ns = np.array([stamp_ns for stamp_ns, _ in series], dtype=np.int64)
    covered = interpolate(reported, stamps_ns)[0] & interpolate(truth, stamps_ns)[0]
    if not covered.any():
        return None
    _, positions, orientations = interpolate(reported, stamps_ns[covered])
    _, true_positions, true_orientations = interpolate(truth, stamps_ns[covered])
    shifts, turns = (np.array(each)[covered] for each in zip(*(known.transform for _, known in series), strict=True))

    def rms(places: Floats, attitudes: Floats) -> tuple[float, float]:
        errors = places - true_positions, np.degrees(rotations.difference(attitudes, true_orientations))
        metres, degrees = (float(np.sqrt(np.mean(np.sum(each**2, axis=1)))) for each in errors)
        return metres, degrees

    corrected = rms(shifts + rotations.rotate(turns, positions), rotations.multiply(turns, orientations))
    return RobotError(*rms(positions, orientations), *corrected)
