"""Decides which rays of an image are a target's keypoints. All gating of measurements stands here."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..core.arrays import Vector3
from ..core.state import correct
from ..core.values import RAY_KEYPOINT, Belief, Observation, View
from ..filtering.geometry import TargetGeometry
from ..filtering.update import CameraError, ImageResidual, RayUpdate, iterated_update, kalman

# Per steradian and keypoint: one detection in twenty is false, and falls anywhere in an image of about that size.
CLUTTER_DENSITY = 0.05


class Association(NamedTuple):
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

    def __init__(self, geometry: TargetGeometry, gate: float, error_of: Callable[[int], CameraError]) -> None:
        """`gate` bounds a ray's squared Mahalanobis distance. `error_of` gives a source's undeclared error."""
        self._geometry, self._gate, self._error_of = geometry, gate, error_of
        self.associations: list[Association] = []
        self.observations_used = 0
        self.log_likelihood = 0.0  # of the rays, up to a constant

    def update(self, belief: Belief, source: int, measurement: View | Observation, /) -> Belief:
        if not isinstance(measurement, View):
            return self._observe(belief, measurement)
        ids, known = measurement.rays[:, RAY_KEYPOINT].tolist(), self._geometry.ids
        own = [index for index, keypoint in enumerate(ids) if keypoint in known]  # the rest are another target's
        if not own:
            return belief
        error, keypoints = self._error_of(source), len(known.intersection(ids))

        def attempt(chosen: list[int]) -> RayUpdate:
            return iterated_update(belief, measurement, self._geometry.keypoints, error, chosen)

        # Most images hold each keypoint once and no false ray, and need this one attempt.
        chosen = own if len(own) == keypoints else []
        result = attempt(chosen)
        if not chosen or self._worst_outlier(result, chosen) is not None:
            chosen, result = self._choose(attempt, ids, own, result.innovations)
        residual = None if result.residual is None else ImageResidual(*result.residual)
        self.associations.append(
            Association(source, measurement, error, chosen, keypoints, len(own), residual, result.correction)
        )
        self.log_likelihood -= result.cost / 2
        if len(chosen) < keypoints:
            noise = residual.noise if residual else measurement.noise
            self.log_likelihood -= _cost_of_missed(result.distances, ids, own, chosen, noise) / 2
        return Belief(result.mean, result.covariance) if chosen else belief

    def _choose(
        self, attempt: Callable[[list[int]], RayUpdate], ids: list[float], own: list[int], innovations: list[float]
    ) -> tuple[list[int], RayUpdate]:
        """Each keypoint's likeliest candidate within the gate, less those that the other keypoints' contradict."""
        candidates = sorted((i for i in own if innovations[i] <= self._gate), key=innovations.__getitem__, reverse=True)
        while True:
            chosen = sorted({ids[index]: index for index in candidates}.values())
            result = attempt(chosen)
            worst = self._worst_outlier(result, chosen)
            if worst is None:
                return chosen, result
            candidates.remove(worst)

    def _worst_outlier(self, result: RayUpdate, chosen: list[int]) -> int | None:
        worst = max(chosen, key=result.distances.__getitem__, default=None)
        return None if worst is None or result.distances[worst] <= self._gate else worst

    def _observe(self, belief: Belief, observation: Observation) -> Belief:
        residual, jacobian, noise = observation.linearise(belief.mean)
        if not len(residual):
            return belief
        distance, error, covariance = kalman(belief.covariance, residual, jacobian, noise)
        gate = self._gate + 2 * (len(residual) - 2)  # about the same tail of χ² as a ray's two degrees of freedom
        if not distance <= max(gate, self._gate / 2):
            return belief
        self.observations_used += 1
        return Belief(*correct(belief.mean, covariance, error))


def _cost_of_missed(distances: list[float], ids: list[float], own: list[int], chosen: list[int], noise: float) -> float:
    """A keypoint with no ray chosen costs its nearest candidate's distance, or what a false detection does if less."""
    false = -2 * math.log(min(2 * math.pi * noise * CLUTTER_DENSITY, 1))
    costs = {ids[index]: 0.0 for index in chosen}
    for index in own:
        costs[ids[index]] = min(costs.get(ids[index], false), distances[index])
    return sum(costs.values())
