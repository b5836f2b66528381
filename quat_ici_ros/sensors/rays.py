"""Rays: pixels with the lens removed, and what they say of the target."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core import rotations
from ..core.arrays import Detection, Floats
from ..core.lens import Lens
from ..core.state import ATTITUDE_ERROR, ORIENTATION, POSITION, POSITION_ERROR, VELOCITY, is_oriented, transformed
from ..core.values import KEYPOINT_PLACE, KEYPOINT_VARIANCE, RAY_COVARIANCE, RAY_DIRECTION, View
from ..native import compiled

UPPER = np.triu_indices(3)
MIN_COSINE = 0.1  # a prediction further off the ray than this is beside or behind the camera


@compiled
def make_rays(
    lens: Lens, R_world_camera: Floats, pixel_sigma: float, detections: Sequence[Detection] | Floats, /
) -> Floats:
    """A row of `View.rays` for each detection. A pixel that the lens cannot have produced is left out."""
    table = np.array(detections, dtype=float)
    directions, by_pixel, solved = lens.unproject(table[:, 1:])
    spread = pixel_sigma * R_world_camera @ by_pixel[solved]
    covariances = (spread @ spread.transpose(0, 2, 1))[:, UPPER[0], UPPER[1]]
    return np.column_stack([table[solved, 0], directions[solved] @ R_world_camera.T, covariances])


class LinearisedRay(NamedTuple):
    """One ray against one state, on the plane that touches the unit sphere at the ray."""

    axes: Floats  # (2, 3), of that plane
    distance: float
    residual: Floats
    jacobian: Floats
    noise: Floats


def linearise_ray(mean: Floats, size: int, view: View, ray: Floats, keypoint: Floats) -> LinearisedRay | None:
    """Linearises a ray, given its keypoint's row. None if the target is not before the camera.

    With `e = p + R k − origin`, the ray `d` and axes `E`, the prediction is `h = E e / (d · e)` and the measurement 0.
    """
    direction = rotations.normalised(ray[RAY_DIRECTION])
    lever = rotations.rotate(mean[ORIENTATION], keypoint[KEYPOINT_PLACE])
    offset = mean[POSITION] + lever - view.origin
    depth = float(direction @ offset)
    if not depth > MIN_COSINE * np.linalg.norm(offset):
        return None
    axes = rotations.perpendiculars(direction)
    predicted = axes @ offset / depth
    by_point = (axes - np.outer(predicted, direction)) / depth
    jacobian = np.zeros((2, size))
    jacobian[:, POSITION_ERROR] = by_point
    if is_oriented(mean, size):
        jacobian[:, ATTITUDE_ERROR] = -by_point @ rotations.skew(lever)
    noise = axes @ ray[RAY_COVARIANCE] @ axes.T + keypoint[KEYPOINT_VARIANCE] / depth**2 * np.eye(2)
    return LinearisedRay(axes, depth, -predicted, jacobian, noise)


def declared_shift(mean: Floats, view: View) -> Floats:
    """The covariance of how far the errors of a camera's pose and clock seem to move the whole target."""
    covariance = view.clock_variance * np.outer(mean[VELOCITY], mean[VELOCITY])
    if view.pose_covariance is None:
        return covariance
    by_camera = np.c_[-np.eye(3), rotations.skew(mean[POSITION] - view.origin)]
    return covariance + transformed(view.pose_covariance, by_camera)
