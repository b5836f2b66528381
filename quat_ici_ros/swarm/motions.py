"""A point's position and velocity with their covariance: enough to tell whether two tracks follow one thing."""

import numpy as np

from ..core.arrays import Floats
from ..core.values import Belief

PLACE, SPEED, BOTH = slice(0, 3), slice(3, 6), slice(0, 6)
# χ² of six degrees of freedom. Two tracks of one thing stay under it 19 times in 20, and are asked every epoch.
SAME_GATE = 12.6

_PLACES, _SPEEDS = np.arange(6)[PLACE], np.arange(6)[SPEED]


def coasted(means: Floats, covariances: Floats, seconds: float, acceleration_density: float) -> Belief:
    """Carries one or many on, or back, under white acceleration."""
    F, Q, span = np.eye(6), np.zeros((6, 6)), abs(seconds)
    F[_PLACES, _SPEEDS] = seconds
    Q[_PLACES, _PLACES], Q[_SPEEDS, _SPEEDS] = span**3 / 3, span
    Q[_PLACES, _SPEEDS] = Q[_SPEEDS, _PLACES] = seconds * span / 2
    return Belief(means @ F.T, F @ covariances @ F.T + acceleration_density**2 * Q)


def separation(one: Belief, other: Belief, slack: float = 0.0) -> float:
    """The squared Mahalanobis distance. `slack` is a variance on each axis of the position."""
    apart, covariance = one.mean - other.mean, one.covariance + other.covariance
    covariance[_PLACES, _PLACES] += slack
    return float(apart @ np.linalg.solve(covariance, apart))
