"""Turns what the calibration filter believes into corrections: those that are applied, and those that are reported."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Vector3, vector3
from ...core.corrections import NO_CORRECTIONS, CameraCorrection, Corrections, ImuCorrection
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
    age_s, parts = (joint.stamp_ns - joint.began_ns) * 1e-9, [joint.part_of(source) for source in sources]
    variances = np.where(posterior.variances > 0, posterior.variances, joint.covariance.diagonal())
    values = np.array([posterior.values[own] for own in parts]).reshape(-1, u.PER_CAMERA)
    frame_error = None
    if values.any():
        prior = posterior.prior + np.diag(SOUND_LEVEL * joint.prior)
        frame = Frame(
            np.array([joint.origins[source] for source in sources]), np.array([prior[own, own] for own in parts])
        )
        hypothesis = calibrator.hypothesis
        frame_error = frame.error(None if calibrator.uses_imu else age_s, "pose" in hypothesis.levels)
        if values[:, u.POSE].any(axis=1).all():  # else the cameras that are exact hold the frame
            is_solved = "pose" in hypothesis.levels and not any(calibrator.cameras[each].surveyed for each in sources)
            values[:, u.POSE] = frame.held(values[:, u.POSE], calibrator.places, hypothesis.orbit * is_solved)

    clock_sigmas_s = _clock_sigmas_s(calibrator, parts, age_s)
    imu = ImuCorrection(
        *_fields(posterior.values[: u.PER_CAMERA], variances[: u.PER_CAMERA], age_s), clock_sigmas_s.pop()
    )
    # The IMU defines the time, so its clock's error is put on the cameras.
    common_s, common_drift, imu_shift_s, delays_all = -track_delay_s, 0.0, 0.0, False
    clocks_agree = 2 * int(np.count_nonzero(values[:, u.CLOCK])) < max(len(values), 1)
    if calibrator.uses_imu and (imu.clock_s or not clocks_agree):
        if clocks_agree and abs(imu.clock_s + own_delay_s) < LEAST_DELAY_S and not track_delay_s:
            imu_shift_s = imu.clock_s + own_delay_s
        else:
            common_s, common_drift, delays_all = -imu.clock_s - own_delay_s, -imu.drift, clocks_agree

    corrections, correctors = {}, {}
    for source, own, own_values, clock_sigma_s in zip(sources, parts, values, clock_sigmas_s, strict=True):
        camera, pose = calibrator.cameras[source], slice(own.start, own.start + u.POSE.stop)
        whole = CameraCorrection(
            vector3(joint.origins[source]), *_fields(own_values, variances[own], age_s), clock_sigma_s
        )
        whole = corrections[camera.name] = whole._replace(
            clock_s=whole.clock_s + common_s, drift=whole.drift + common_drift
        )
        applied = whole._replace(clock_s=whole.clock_s + track_delay_s)  # the track takes its own delay out later
        if applied.moves or applied.clock_s or applied.drift:
            # Given all others: what it shares with them is the frame's error.
            covariance = np.linalg.inv(posterior.information[pose, pose]) if applied.moves else None
            if covariance is not None and source in joint.jitters:
                covariance += joint.jitters[source]
            walk = np.diag(joint.walk[pose]) if camera.robot else None
            correctors[source] = ViewCorrector(applied, joint.stamp_ns, covariance, walk)
    imu = imu._replace(clock_s=imu_shift_s, drift=imu.drift if imu_shift_s else 0.0)
    undiagnosed_s = track_delay_s + (common_s if clocks_agree or not calibrator.uses_imu else -own_delay_s)
    learnt = Corrections(joint.stamp_ns, corrections, imu)
    return Adoption(learnt, correctors, frame_error, delays_all, round(undiagnosed_s * 1e9))


def _clock_sigmas_s(calibrator: Calibrator, parts: Sequence[slice], age_s: float) -> list[float]:
    """Of each camera's clock, against the IMU's if that is in use, and last of their mean."""
    rows = np.zeros((len(parts) + 1, len(calibrator.filter.values)))
    for row, own in zip(rows, parts, strict=False):
        row[[own.start + u.CLOCK, own.start + u.DRIFT]] = 1, age_s
    rows[-1] = rows.sum(axis=0) / max(len(parts), 1)
    if calibrator.uses_imu:
        rows[:, [u.IMU_CLOCK, u.IMU_DRIFT]] = -1, -age_s
    return list(np.sqrt(np.abs(np.sum(rows @ calibrator.filter.covariance * rows, axis=1))).tolist())


def _fields(values: Floats, variances: Floats, age_s: float) -> tuple[Vector3, Vector3, float, float, float, float]:
    """Of a camera or the IMU, whose unknowns lie in the same order."""
    value, variance = values.tolist(), np.maximum(variances, 0).tolist()
    shift_sigma, turn_sigma = math.sqrt(max(variance[u.SHIFT])), math.sqrt(max(variance[u.TURN]))
    clock_s = value[u.CLOCK] + value[u.DRIFT] * age_s
    return vector3(values[u.SHIFT]), vector3(values[u.TURN]), clock_s, value[u.DRIFT], shift_sigma, turn_sigma
