"""The Kalman update, by the rays of one image or by any linearised measurement. It gates nothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Vector3
from ..core.state import ATTITUDE_ERROR, POSITION, POSITION_ERROR, align, correct, factor_of, is_oriented, transformed
from ..core.values import KEYPOINT_ID, KEYPOINT_PLACE, RAY_DIRECTION, RAY_KEYPOINT, Belief, View
from ..native import compiled
from ..sensors import rays

LINEAR_STRIDE = 0.05  # rad: the second order is then a thousandth of the target's size, which is under a pixel
MAX_ITERATIONS = 6  # enough from a right angle away
# A camera's turn does not average out over images, so it counts as white noise of this many times its variance.
TURN_PERSISTENCE = 6.0


@dataclass(slots=True)
class CameraError:
    """What is allowed for beside pixel noise and the errors that a view declares."""

    ray_variance: float = 0.0  # rad², of each ray on its own
    image_variance: float = 0.0  # rad², common to all rays of an image


class ImageResidual(NamedTuple):
    """The mean of some of an image's rays, against the belief before it. Errors and variances are angles."""

    error: tuple[float, float, float]  # about the world's axes
    direction: tuple[float, float, float]
    distance: float  # m from the camera
    noise: float  # the variance of pixel noise
    declared: float  # of the camera's declared errors
    predicted: float  # of the belief
    scatter: float  # the squared error that is left after the update, over `noise`


class RayUpdate(NamedTuple):
    """Distances are squared and Mahalanobis, one a ray; infinite where the target is not before the camera."""

    belief: Belief
    innovations: list[float]  # each ray's distance from the belief before the image
    distances: list[float]  # and from that belief updated with the other chosen rays
    furthest: float  # the largest of both kinds among the chosen rays
    cost: float  # −2 log likelihood of the chosen rays, with zero for exact rays of an exactly known target
    residual: ImageResidual | None  # of the chosen rays or, with none chosen, of the nearest
    correction: tuple[Vector3, Vector3]  # of the position and of the attitude, each over its expected length
    stride: float  # rad: how far the update turned the target, and moved it as the camera sees it


@compiled
def candidates(view: View, keypoints: Floats, /) -> tuple[list[int], int]:
    """The indices of the rays that name one of these keypoints, and how many of the keypoints they name."""
    ids, known = view.rays[:, RAY_KEYPOINT].tolist(), set(keypoints[:, KEYPOINT_ID].tolist())
    return [index for index, keypoint in enumerate(ids) if keypoint in known], len(known.intersection(ids))


@compiled
def update_with_rays(
    belief: Belief, view: View, keypoints: Floats, camera: CameraError, chosen: Sequence[int], offset: Floats | None, /
) -> RayUpdate:
    """Applies the rays at the indices `chosen`.

    The rays are linearised at the belief's mean. With an `offset`, the prior's mean lies that error away from it.
    A camera's own error shifts all of an image's keypoints alike, so it is three more states for this image.
    After the update a ray's residual has the covariance `R − H P Hᵀ` if it was chosen, and `R + H P Hᵀ` if not.
    """
    mean, size = belief.mean, len(belief.covariance)
    declared = rays.declared_shift(mean, view)
    covariance: Floats = np.zeros((size + 3, size + 3))
    covariance[:size, :size] = belief.covariance
    covariance[size:, size:] = declared + camera.image_variance * np.sum((mean[POSITION] - view.origin) ** 2) * np.eye(
        3
    )

    error = np.zeros(size + 3) if offset is None else np.r_[offset, 0, 0, 0]
    facing: dict[int, tuple[rays.LinearisedRay, Floats, Floats]] = {}
    innovations, distances = [math.inf] * len(view.rays), [math.inf] * len(view.rays)
    for index, ray in enumerate(view.rays):
        for keypoint in keypoints[keypoints[:, KEYPOINT_ID] == ray[RAY_KEYPOINT]]:
            if seen := rays.linearise_ray(mean, size, view, ray, keypoint):
                by_shift, lever = seen.jacobian[:, POSITION_ERROR], keypoint[KEYPOINT_PLACE]
                # The declared error turns the target a little too, which moves each keypoint by its own lever.
                turning = _per_axis(declared, by_shift) * (lever @ lever) / seen.distance**2
                noise = seen.noise + (camera.ray_variance + TURN_PERSISTENCE * turning) * np.eye(2)
                jacobian = np.c_[seen.jacobian, by_shift]
                facing[index] = seen, jacobian, noise
                innovations[index] = _squared_distance(
                    seen.residual - jacobian @ error, noise + transformed(covariance, jacobian)
                )

    cost, applied = 0.0, [index for index in chosen if index in facing]
    for index in applied:
        seen, jacobian, noise = facing[index]
        volume = np.linalg.det(noise + transformed(covariance, jacobian)) / np.linalg.det(seen.noise)
        distance, change, covariance = kalman(covariance, seen.residual - jacobian @ error, jacobian, noise)
        error, cost = error + change, cost + distance + math.log(volume)

    rows = {}
    for index, (seen, jacobian, noise) in facing.items():
        spread = transformed(covariance, jacobian) * (-1 if index in applied else 1)
        distances[index] = _squared_distance(seen.residual - jacobian @ error, noise + spread)
        left, pixel_noise = seen.residual - seen.jacobian @ error[:size], np.trace(seen.noise) / 2
        variances = _per_axis(declared, jacobian[:, size:]), _per_axis(belief.covariance, seen.jacobian)
        direction = rotations.normalised(view.rays[index, RAY_DIRECTION])
        scatter = left @ left / (2 * pixel_noise)
        rows[index] = [*seen.residual @ seen.axes, *direction, seen.distance, pixel_noise, *variances, scatter]
    residual = None
    if rows:
        means = np.mean([rows[index] for index in applied or [min(rows, key=innovations.__getitem__)]], 0).tolist()
        residual = ImageResidual(tuple(means[:3]), tuple(means[3:6]), *means[6:])
    gained = np.diag(belief.covariance - covariance[:size, :size])
    shift, turn = (
        tuple(error[part] / math.sqrt(gained[part].sum()) if held and gained[part].sum() > 0 else np.zeros(3))
        for part, held in ((POSITION_ERROR, True), (ATTITUDE_ERROR, is_oriented(mean, size)))
    )
    moved = np.linalg.norm(error[POSITION_ERROR]) / max(float(np.linalg.norm(mean[POSITION] - view.origin)), 1e-9)
    stride = math.hypot(moved, float(np.linalg.norm(error[ATTITUDE_ERROR])) * is_oriented(mean, size))
    after = Belief(*correct(mean, covariance[:size, :size], error[:size]))
    furthest = max([0.0, *(max(innovations[index], distances[index]) for index in chosen)])
    return RayUpdate(after, innovations, distances, furthest, cost, residual, (shift, turn), stride)


def iterated(
    first: RayUpdate, belief: Belief, view: View, keypoints: Floats, camera: CameraError, chosen: Sequence[int]
) -> RayUpdate:
    """An update that strides far is linearised again at its result, if its rays fix a pose: Gauss-Newton."""
    if not first.stride > LINEAR_STRIDE or len(chosen) < 3:
        return first
    result = first
    for _ in range(MAX_ITERATIONS):
        offsets, covariances, _ = align([result.belief, belief], 0.0)
        there = Belief(result.belief.mean, covariances[1])
        result = update_with_rays(there, view, keypoints, camera, chosen, offsets[1])
        if not result.stride > LINEAR_STRIDE / 2:
            break
    return result._replace(innovations=first.innovations, residual=first.residual, correction=first.correction)


def kalman(covariance: Floats, residual: Floats, jacobian: Floats, noise: Floats) -> tuple[float, Floats, Floats]:
    """The residual's squared Mahalanobis distance, and the error and covariance after it."""
    factor = factor_of(jacobian @ covariance @ jacobian.T + noise)
    whitened, spread = np.linalg.solve(factor, residual), np.linalg.solve(factor, jacobian @ covariance)
    return float(whitened @ whitened), whitened @ spread, covariance - spread.T @ spread


def _per_axis(covariance: Floats, jacobian: Floats) -> float:
    return float(np.trace(transformed(covariance, jacobian)) / 2)


def _squared_distance(residual: Floats, covariance: Floats) -> float:
    """Infinite if the covariance is not definite or anything is NaN, so that no gate passes it."""
    (a, b), (_, c) = covariance.tolist()
    x, y = residual.tolist()
    determinant = a * c - b * b
    distance = (c * x * x - 2 * b * x * y + a * y * y) / determinant if a > 0 and determinant > 0 else math.inf
    return distance if distance < math.inf else math.inf
