"""What input must satisfy before it may touch a filter. Each check returns 0, or a key of `VERDICTS`."""

from collections.abc import Sequence

import numpy as np

from ..native import compiled
from . import rotations
from .arrays import Detection, Floats
from .state import ORIENTATION
from .values import (
    KEYPOINT_ID,
    MAX_RAYS_PER_VIEW,
    RAY_COLUMNS,
    RAY_COVARIANCE,
    RAY_DIRECTION,
    RAY_KEYPOINT,
    Rejection,
    View,
)

SOUND, MALFORMED, OVERSIZED, NOT_FINITE, OUT_OF_RANGE, BAD_QUATERNION, BAD_COVARIANCE, UNKNOWN_KEYPOINT = range(8)
VERDICTS = {
    MALFORMED: (Rejection.MALFORMED, "an array of the wrong size"),
    OVERSIZED: (Rejection.OVERSIZED, f"more than {MAX_RAYS_PER_VIEW} rays in one image"),
    NOT_FINITE: (Rejection.NOT_FINITE, "NaN or infinity"),
    OUT_OF_RANGE: (Rejection.OUT_OF_RANGE, "a number far out of range"),
    BAD_QUATERNION: (Rejection.BAD_QUATERNION, "a quaternion that is not of unit length"),
    BAD_COVARIANCE: (Rejection.BAD_COVARIANCE, "a covariance that is not positive definite"),
    UNKNOWN_KEYPOINT: (Rejection.UNKNOWN_KEYPOINT, "a keypoint that the target does not have"),
}

LARGEST = 1e8  # beyond any coordinate on Earth
MAX_PIXEL = 1e6  # beyond any image
SMALLEST_VARIANCE = 1e-18  # a nanometre or a nanoradian, squared: no sensor is so good
UNIT_WITHIN, TYPED_UNIT_WITHIN = 1e-3, 0.1  # of a squared length: sent in 32 bits, or typed with one decimal
SEMIDEFINITE_WITHIN = 1e-5  # of the diagonal: what rounding to 32 bits can do


def explained(verdict: int, what: str) -> tuple[Rejection, str]:
    reason, fault = VERDICTS[verdict]
    return reason, f"{what} has {fault}"


@compiled
def check_belief(mean: Floats, covariance: Floats, length: int, size: int, /) -> int:
    mean, covariance = np.asarray(mean, dtype=float), np.asarray(covariance, dtype=float)
    if mean.shape != (length,) or covariance.shape != (size, size):
        return MALFORMED
    if verdict := _check_numbers(np.r_[mean, covariance.ravel()]):
        return verdict
    if abs(mean[ORIENTATION] @ mean[ORIENTATION] - 1) > UNIT_WITHIN:
        return BAD_QUATERNION
    return SOUND if _is_covariance(covariance, -SMALLEST_VARIANCE * np.ones(size)) else BAD_COVARIANCE


@compiled
def check_view(view: View, keypoints: Floats, /) -> int:
    origin, table = np.asarray(view.origin, dtype=float), np.asarray(view.rays, dtype=float)
    pose = np.zeros((6, 6)) if view.pose_covariance is None else np.asarray(view.pose_covariance, dtype=float)
    if origin.shape != (3,) or table.shape[1:] != (RAY_COLUMNS,) or pose.shape != (6, 6):
        return MALFORMED
    if not len(table):
        return MALFORMED
    if len(table) > MAX_RAYS_PER_VIEW:
        return OVERSIZED
    if verdict := _check_numbers(np.r_[origin, table[:, 1:].ravel(), pose.ravel(), view.clock_variance]):
        return verdict
    if view.clock_variance < 0 or not _is_semidefinite(pose):
        return BAD_COVARIANCE
    for ray in table:
        if ray[RAY_KEYPOINT] not in keypoints[:, KEYPOINT_ID]:
            return UNKNOWN_KEYPOINT
        if abs(ray[RAY_DIRECTION] @ ray[RAY_DIRECTION] - 1) > UNIT_WITHIN:
            return OUT_OF_RANGE
        axes = rotations.perpendiculars(rotations.normalised(ray[RAY_DIRECTION]))
        if not _is_covariance(axes @ ray[RAY_COVARIANCE] @ axes.T, -SMALLEST_VARIANCE * np.ones(2)):
            return BAD_COVARIANCE
    return SOUND


@compiled
def split_detections(
    keypoints: Sequence[int], pixels: Sequence[Sequence[float]], ids: frozenset[int], /
) -> tuple[list[Detection], list[Detection]]:
    """The distinct rows: the sound ones, sorted, and the rest. Malformed ones raise TypeError or ValueError."""
    rows = dict.fromkeys((key, float(u), float(v)) for key, (u, v) in zip(keypoints, pixels, strict=True))
    is_sound = {row: row[0] in ids and abs(row[1]) + abs(row[2]) < MAX_PIXEL for row in rows}
    return sorted(row for row in rows if is_sound[row]), [row for row in rows if not is_sound[row]]


@compiled
def check_pose(position: Floats, orientation_xyzw: Floats, covariance: Floats, /) -> int:
    if (len(position), len(orientation_xyzw), len(covariance)) != (3, 4, 36):
        return MALFORMED
    if verdict := _check_numbers(np.concatenate([position, orientation_xyzw, covariance])):
        return verdict
    if abs(orientation_xyzw @ orientation_xyzw - 1) > TYPED_UNIT_WITHIN:
        return BAD_QUATERNION
    return SOUND if _is_semidefinite(covariance.reshape(6, 6)) else BAD_COVARIANCE


def check_measurement(residual: Floats, jacobian: Floats, noise: Floats) -> int:
    if not all(np.isfinite(part).all() for part in (residual, jacobian, noise)):
        return NOT_FINITE
    return SOUND if _is_covariance(noise, np.zeros(len(noise))) else BAD_COVARIANCE


def _is_semidefinite(covariance: Floats) -> bool:
    """A camera's pose may be exact on some axes, as a ground robot's height is."""
    return _is_covariance(covariance, SEMIDEFINITE_WITHIN * np.abs(np.diag(covariance)) + SMALLEST_VARIANCE)


def _check_numbers(numbers: Floats) -> int:
    if not np.isfinite(numbers).all():
        return NOT_FINITE
    return OUT_OF_RANGE if np.abs(numbers).max() > LARGEST else SOUND


def _is_covariance(matrix: Floats, margin: Floats) -> bool:
    scale = np.abs(np.outer(np.diag(matrix), np.diag(matrix)))
    if np.any((matrix - matrix.T) ** 2 > SEMIDEFINITE_WITHIN**2 * scale):
        return False
    try:
        np.linalg.cholesky(matrix + np.diag(margin))
    except np.linalg.LinAlgError:
        return False
    return True
