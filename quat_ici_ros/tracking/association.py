"""Decides which rays of an image are a target's keypoints. All gating of measurements stands here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..core.arrays import Vector3
from ..core.state import correct
from ..core.values import RAY_KEYPOINT, Belief, Observation, View
from ..filtering.geometry import TargetGeometry
from ..filtering.update import (
    LINEAR_STRIDE,
    CameraError,
    ImageResidual,
    RayUpdate,
    candidates,
    iterated,
    kalman,
    update_with_rays,
)

# Per steradian and keypoint: one detection in twenty is false, and falls anywhere in an image of about that size.
CLUTTER_DENSITY = 0.05


@dataclass(slots=True)
class Association:
    """What one image said of one track."""

    source: int
    view: View
    error: CameraError  # what was allowed for
    chosen: list[int]  # the rays that were applied, at most one a keypoint
    keypoints: int  # how many of the target's keypoints had a candidate
    rays: int  # and how many candidates there were
    residual: ImageResidual | None  # None if the target is not before the camera
    correction: tuple[Vector3, Vector3]  # see `RayUpdate`


class Associator:
    """Applies an epoch's measurements to one belief, and keeps the record of how they fitted."""

    __slots__ = ("associations", "errors", "gate", "keypoints", "log_likelihood", "observations_used")

    def __init__(self, geometry: TargetGeometry, gate: float, errors: Sequence[CameraError]) -> None:
        """`gate` bounds a ray's squared Mahalanobis distance. `errors` are the undeclared ones, by source."""
        self.keypoints, self.gate, self.errors = geometry.keypoints, gate, errors
        self.associations: list[Association] = []
        self.observations_used = 0
        self.log_likelihood = 0.0  # of the rays, up to a constant

    def update(self, belief: Belief, source: int, measurement: View | Observation, /) -> Belief:
        if not isinstance(measurement, View):
            return self._observe(belief, measurement)
        own, keypoints = candidates(measurement, self.keypoints)  # the rest are another target's
        if not own:
            return belief
        error, rays = self.errors[source], len(own)
        chosen = own if rays == keypoints else []
        result, missed = update_with_rays(belief, measurement, self.keypoints, error, chosen, None), 0.0
        if not (chosen and result.furthest <= self.gate and result.stride <= LINEAR_STRIDE):
            result = iterated(result, belief, measurement, self.keypoints, error, chosen)
            if not chosen or result.furthest > self.gate:
                chosen, result = self._choose(belief, measurement, error, own, result.innovations)
                missed = _cost_of_missed(measurement, result, own, chosen)
        self.associations.append(
            Association(source, measurement, error, chosen, keypoints, rays, result.residual, result.correction)
        )
        self.log_likelihood -= (result.cost + missed) / 2
        return result.belief if chosen else belief

    def _choose(
        self, belief: Belief, view: View, error: CameraError, own: list[int], innovations: list[float]
    ) -> tuple[list[int], RayUpdate]:
        """Each keypoint's likeliest candidate within the gate, less those that the other keypoints' contradict."""
        ids = view.rays[:, RAY_KEYPOINT].tolist()
        within = sorted((i for i in own if innovations[i] <= self.gate), key=innovations.__getitem__, reverse=True)
        while True:
            chosen = sorted({ids[index]: index for index in within}.values())
            image = belief, view, self.keypoints, error, chosen
            result = iterated(update_with_rays(*image, None), *image)
            if result.furthest <= self.gate:
                return chosen, result
            within.remove(max(chosen, key=result.distances.__getitem__))

    def _observe(self, belief: Belief, observation: Observation) -> Belief:
        residual, jacobian, noise = observation.linearise(belief.mean)
        if not len(residual):
            return belief
        distance, error, covariance = kalman(belief.covariance, residual, jacobian, noise)
        gate = self.gate + 2 * (len(residual) - 2)  # about the same tail of χ² as a ray's two degrees of freedom
        if not distance <= max(gate, self.gate / 2):
            return belief
        self.observations_used += 1
        return Belief(*correct(belief.mean, covariance, error))


def _cost_of_missed(view: View, result: RayUpdate, own: list[int], chosen: list[int]) -> float:
    """A keypoint with no ray chosen costs its nearest candidate's distance, or what a false detection does if less."""
    ids, noise = view.rays[:, RAY_KEYPOINT].tolist(), result.residual.noise if result.residual else view.noise
    false = -2 * math.log(min(2 * math.pi * noise * CLUTTER_DENSITY, 1))
    taken = {ids[index] for index in chosen}
    costs: dict[float, float] = {}
    for index in own:
        if ids[index] not in taken:
            costs[ids[index]] = min(costs.get(ids[index], false), result.distances[index])
    return sum(costs.values())
