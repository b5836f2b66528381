"""Turns what the calibration filter believes into corrections: those that are applied, and those that are reported."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints, Vector3
from ...core.corrections import NO_CORRECTIONS, CameraCorrection, Corrections, ImuCorrection
from ...core.state import symmetric_inverse
from ...sensors.correction import ViewCorrector
from . import unknowns as u
from .calibrator import Calibrator
from .frame import Frame, FrameError
from .selection import Posterior

LEAST_DELAY_S = 0.01  # of all cameras: a shorter one is as likely to be the IMU's own, from its filter or its bus
SOUND_LEVEL = 1e-3  # of its prior variance: a camera that seems exact may still be off by a millimetre


class Adoption(NamedTuple):
    corrections: Corrections
    correctors: Mapping[int, ViewCorrector]  # by source, of the cameras that are corrected
    frame_error: FrameError | None = None  # None while all cameras are taken as the file has them
    delays_all: bool = False  # the cameras' clocks agree with each other, and are all corrected against the IMU's
    undiagnosed_ns: int = 0  # of each corrector's clock: a diagnosis is to measure that for itself, and not chase it

    @property
    def imu_shift_ns(self) -> int:
        return round(self.corrections.imu.clock_s * 1e9) if self.corrections.imu else 0


NOTHING = Adoption(NO_CORRECTIONS, {})


def adopt(
    calibrator: Calibrator, posterior: Posterior, sources: Sequence[int], own_delay_s: float, track_delay_s: float
) -> Adoption:
    """For these cameras. The delays are added to the IMU's stamps: for the calibration filter, and for the track."""
    joint = calibrator.filter
    age_s = (joint.stamp_ns - joint.began_ns) * 1e-9
    own = np.array([joint.firsts[source] for source in sources], dtype=int)[:, None] + np.arange(u.PER_CAMERA)
    blocks = own[:, :, None], own[:, None, :]
    variances = np.where(posterior.variances > 0, posterior.variances, np.maximum(joint.covariance.diagonal(), 0))
    values, origins = posterior.values[own], np.array([joint.origins[source] for source in sources])
    frame_error = None
    if values.any():
        priors = posterior.prior[blocks] + SOUND_LEVEL * joint.prior[own][:, None] * np.eye(u.PER_CAMERA)
        frame_error = _hold_frame(calibrator, sources, Frame(origins, priors), values, age_s)

    clock_sigmas_s = _clock_sigmas_s(calibrator, own, age_s)
    imu_fields = _fields(posterior.values[: u.PER_CAMERA].tolist(), variances[: u.PER_CAMERA].tolist(), age_s, 0.0, 0.0)
    imu = ImuCorrection(*imu_fields, clock_sigmas_s.pop())
    # The IMU defines the time, so its clock's error is put on the cameras.
    common_s, common_drift, imu_shift_s, delays_all = -track_delay_s, 0.0, 0.0, False
    clocks_agree = 2 * int(np.count_nonzero(values[:, u.CLOCK])) < max(len(values), 1)
    if calibrator.uses_imu and (imu.clock_s or not clocks_agree):
        if clocks_agree and abs(imu.clock_s + own_delay_s) < LEAST_DELAY_S and not track_delay_s:
            imu_shift_s = imu.clock_s + own_delay_s
        else:
            common_s, common_drift, delays_all = -imu.clock_s - own_delay_s, -imu.drift, clocks_agree

    # Given all others: what a camera shares with them is the frame's error.
    moves = values[:, u.POSE].any(axis=1)
    covariances = iter(symmetric_inverse(posterior.information[blocks][moves, u.POSE, u.POSE]) if moves.any() else ())
    walks = joint.walk[own[:, u.POSE]][:, None] * np.eye(u.POSE.stop)
    corrections, correctors = {}, {}
    rows = zip(sources, origins.tolist(), values.tolist(), variances[own].tolist(), clock_sigmas_s, walks, strict=True)
    for source, (x, y, z), own_values, own_variances, clock_sigma_s, walk in rows:
        camera, fields = calibrator.cameras[source], _fields(own_values, own_variances, age_s, common_s, common_drift)
        applied = corrections[camera.name] = CameraCorrection((x, y, z), *fields, clock_sigma_s)
        if track_delay_s:  # the track takes its own delay out later
            applied = applied._replace(clock_s=applied.clock_s + track_delay_s)
        covariance = next(covariances) if applied.moves else None
        if covariance is not None and source in joint.jitters:
            covariance += joint.jitters[source]
        if covariance is not None or applied.clock_s or applied.drift:
            correctors[source] = ViewCorrector(applied, joint.stamp_ns, covariance, walk if camera.robot else None)
    imu = imu._replace(clock_s=imu_shift_s, drift=imu.drift if imu_shift_s else 0.0)
    undiagnosed_s = track_delay_s + (common_s if clocks_agree or not calibrator.uses_imu else -own_delay_s)
    learnt = Corrections(joint.stamp_ns, corrections, imu)
    return Adoption(learnt, correctors, frame_error, delays_all, round(undiagnosed_s * 1e9))


def _hold_frame(
    calibrator: Calibrator, sources: Sequence[int], frame: Frame, values: Floats, age_s: float
) -> FrameError:
    """Moves the cameras' `values` as one body, unless some are exact and so hold the frame."""
    is_learnt = "pose" in calibrator.hypothesis.levels
    if values[:, u.POSE].any(axis=1).all():
        is_solved = is_learnt and not any(calibrator.cameras[each].surveyed for each in sources)
        values[:, u.POSE] = frame.held(values[:, u.POSE], calibrator.places, calibrator.hypothesis.orbit * is_solved)
    return frame.error(None if calibrator.uses_imu else age_s, is_learnt)


def _clock_sigmas_s(calibrator: Calibrator, own: Ints, age_s: float) -> list[float]:
    """Of each camera's clock, against the IMU's if that is in use, and last of their mean."""
    rows, each = np.zeros((len(own) + 1, len(calibrator.filter.values))), np.arange(len(own))
    rows[each, own[:, u.CLOCK]], rows[each, own[:, u.DRIFT]] = 1, age_s
    rows[-1] = rows.sum(axis=0) / max(len(own), 1)
    if calibrator.uses_imu:
        rows[:, u.IMU_CLOCK], rows[:, u.IMU_DRIFT] = -1, -age_s
    return list(np.sqrt(np.abs((rows @ calibrator.filter.covariance * rows).sum(axis=1))).tolist())


def _fields(
    values: list[float], variances: list[float], age_s: float, added_s: float, added_drift: float
) -> tuple[Vector3, Vector3, float, float, float, float]:
    """Of a camera or the IMU, whose unknowns lie in the same order."""
    x, y, z, a, b, c, clock_s, drift = values
    sigmas = math.sqrt(max(variances[u.SHIFT])), math.sqrt(max(variances[u.TURN]))
    return (x, y, z), (a, b, c), clock_s + drift * age_s + added_s, drift + added_drift, *sigmas
