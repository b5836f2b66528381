"""The two tilts of a flat target that one camera sees: mirrored about the line of sight, they look nearly alike."""

import math
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.state import (
    ATTITUDE_ERROR,
    ORIENTATION,
    POSITION,
    POSITION_ERROR,
    TURN_RATE,
    TURN_RATE_ERROR,
    minus,
    transformed,
)
from ...core.values import Belief
from .headings import RIVAL_WEIGHT, TEMPER

FLAT_WITHIN = 0.1  # thickness over width, up to which keypoints have a mirror image that fits
DISTINCT_SIGMAS = 5.0  # closer than this, two filters can merge or change places


class Mirror(NamedTuple):
    belief: Belief
    log_odds: float = 0.0  # against the track's own belief, which is the likelier

    def after(self, belief: Belief, log_likelihood_gain: float) -> "Mirror":
        return Mirror(belief, self.log_odds + TEMPER * log_likelihood_gain)

    @property
    def is_refuted(self) -> bool:
        return self.log_odds < math.log(RIVAL_WEIGHT)

    def spread_into(self, belief: Belief) -> Belief:
        """The likelier belief, with the covariance of both about it."""
        weight = 1 / (1 + math.exp(-self.log_odds))
        error = minus(self.belief.mean, belief.mean, len(belief.covariance))
        other = self.belief.covariance + np.outer(error, error)
        return Belief(belief.mean, belief.covariance + weight * (other - belief.covariance))


class Plane(NamedTuple):
    centre: Floats
    normal: Floats


def plane_of(points: Floats) -> Plane | None:
    """None unless the points are flat."""
    centre = points.mean(axis=0)
    _, extents, axes = np.linalg.svd(points - centre)
    return Plane(centre, axes[2]) if len(points) >= 3 and extents[2] < FLAT_WITHIN * extents[1] else None


def mirrored(belief: Belief, plane: Plane, origin: Floats, turn_rate: bool) -> Belief:
    """`R' = (I − 2 d dᵀ) R (I − 2 n nᵀ)`, for the line of sight `d` and the normal `n`. The plane's centre stays.

    `turn_rate` says that the state's extras are a rate of turn in the world, which is mirrored too.
    """
    mean, R_world_body = belief.mean.copy(), rotations.to_matrix(belief.mean[ORIENTATION])
    lever = R_world_body @ plane.centre
    sight = rotations.normalised(mean[POSITION] + lever - origin)
    half_turn = 2 * np.outer(sight, sight) - np.eye(3)
    R_mirrored = half_turn @ R_world_body @ (2 * np.outer(plane.normal, plane.normal) - np.eye(3))
    mean[ORIENTATION] = rotations.from_matrix(R_mirrored)
    new_lever = R_mirrored @ plane.centre
    mean[POSITION] += lever - new_lever
    jacobian = np.eye(len(belief.covariance))
    jacobian[ATTITUDE_ERROR, ATTITUDE_ERROR] = half_turn
    jacobian[POSITION_ERROR, ATTITUDE_ERROR] = rotations.skew(new_lever) @ half_turn - rotations.skew(lever)
    if turn_rate:
        mean[TURN_RATE], jacobian[TURN_RATE_ERROR, TURN_RATE_ERROR] = half_turn @ mean[TURN_RATE], half_turn
    return Belief(mean, transformed(belief.covariance, jacobian))


def told(belief: Belief, other: Belief) -> Mirror:
    """The other tilt, with the weight that `spread_into` would have given to make the belief as wide as it is."""
    turn = rotations.difference(other.mean[ORIENTATION], belief.mean[ORIENTATION])
    spread, squared = float(turn @ belief.covariance[ATTITUDE_ERROR, ATTITUDE_ERROR] @ turn), float(turn @ turn)
    weight = spread / squared**2 if 2 * spread < squared**2 else 0.5
    return Mirror(other, math.log(weight / (1 - weight)))


def are_distinct(first: Belief, second: Belief) -> bool:
    turn = rotations.difference(first.mean[ORIENTATION], second.mean[ORIENTATION])
    spread = (first.covariance + second.covariance)[ATTITUDE_ERROR, ATTITUDE_ERROR]
    return bool(turn @ np.linalg.solve(spread, turn) > DISTINCT_SIGMAS**2)
