"""What no pixel shows: a shift, turn, scale or delay of the whole network. Only the file's poses hold those.

The filter's linearisation lends it a little false knowledge of the frame, which over hours would carry that away. So
the corrections are moved, as one rigid body, to where they belong.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.state import POSITION, POSITION_ERROR, VELOCITY, symmetric_inverse
from ...native import compiled
from . import unknowns as u

RIGID, SCALE = slice(0, 6), 6  # of the frame's errors
EVEN_ORBIT = 16.0  # at which the track's place counts as much as the cameras' places
LEAST_PARALLAX = 0.1  # rad: rays that are nearer to parallel may cross anywhere
LEAST_SPREAD = 0.05  # of the target's places, over its distance: a straight path leaves a turn open
_UNIT = np.eye(6)


class FrameError(NamedTuple):
    centre: Floats
    covariance: Floats  # (7, 7): of a shift, a turn about the centre, and a scale
    clock_variance: float


@compiled
def frame_covariance(frame: FrameError, mean: Floats, share: float, /) -> Floats:
    """The (6, 6) covariance that the error adds to a state's pose, with only a share of the position's variance."""
    jacobian = _by_frame(mean[POSITION] - frame.centre)
    covariance = jacobian @ frame.covariance @ jacobian.T
    covariance[POSITION_ERROR, POSITION_ERROR] += frame.clock_variance * np.outer(mean[VELOCITY], mean[VELOCITY])
    scales = np.repeat([math.sqrt(share), 1.0], 3)
    return np.asarray(covariance * np.outer(scales, scales))


class Places:
    """Where the target has been."""

    def __init__(self) -> None:
        self._mean, self._covariance, self._count = np.zeros(3), np.zeros((3, 3)), 0
        self._new: list[Floats] = []  # summed together, when they are asked for

    def add(self, position: Floats) -> None:
        self._new.append(position)

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the covariance."""
        if self._new:
            new, count = np.array(self._new), self._count + len(self._new)
            shift = (new - self._mean).sum(axis=0) / count
            steps = new - (self._mean + shift)
            self._covariance = (self._count * (self._covariance + shift[:, None] * shift) + steps.T @ steps) / count
            self._mean, self._count, self._new = self._mean + shift, count, []
        return self._mean, self._covariance


class Frame:
    def __init__(self, origins: Floats, priors: Floats) -> None:
        """`priors` has the covariance of each camera's unknowns."""
        self._origins, self._priors, self._centre = origins, priors, origins.sum(axis=0) / len(origins)
        self._jacobians = _by_frame(origins - self._centre)
        self._weighted = symmetric_inverse(priors[:, u.POSE, u.POSE]) @ self._jacobians
        self._information = self._jacobians.reshape(-1, 7).T @ self._weighted.reshape(-1, 7)
        self._information[SCALE, SCALE] += u.SCALE_SIGMA**-2

    def error(self, age_s: float | None, is_learnt: bool) -> FrameError:
        """`age_s` is how long clocks have drifted, or None if an IMU keeps the time.

        If how far off the cameras are `is_learnt`, it comes from how their rays miss each other, so from few numbers.
        The error then has the variance of Student's t.
        """
        freedom = max(2 * len(self._origins) - 3, 3)
        widening = freedom / (freedom - 2) if is_learnt else 1.0
        offsets, drifts = self._priors[:, u.CLOCK, u.CLOCK], self._priors[:, u.DRIFT, u.DRIFT]
        clock_variance = 0.0 if age_s is None else 1 / float(np.sum(1 / (offsets + drifts * age_s**2)))
        return FrameError(self._centre, widening * symmetric_inverse(self._information), clock_variance)

    def held(self, poses: Floats, places: Places, orbit: float) -> Floats:
        """Measured poses keep their mean, by their sigmas. Solved ones keep the track in place: see `Hypothesis`."""
        pull = np.einsum("cai,ca->i", self._weighted[..., RIGID], poses)
        motion = -np.linalg.solve(self._information[RIGID, RIGID], pull)
        if orbit:
            motion += orbit / (orbit + EVEN_ORBIT) * (self._back_to_track(poses, places) - motion)
        return np.asarray(poses + self._jacobians[..., RIGID] @ motion)

    def _back_to_track(self, poses: Floats, places: Places) -> Floats:
        """The rigid motion that takes the target's places to where the cameras, uncorrected, would see them."""
        mean, covariance = places.moments()
        least = (LEAST_SPREAD * np.linalg.norm(self._origins - mean, axis=1).mean()) ** 2
        axes = np.linalg.cholesky(3 * (covariance + least * np.eye(3))).T
        points = mean + np.r_[axes, -axes]
        sights = points[:, None] - self._origins - poses[:, u.SHIFT]
        seen = self._origins + rotations.rotate(rotations.exp(-poses[:, u.TURN]), sights)
        across = rotations.skew(sights) / np.sum(sights**2, axis=-1)[..., None, None]
        weights = -across @ across
        information = weights.sum(axis=1)
        information += LEAST_PARALLAX**2 * np.einsum("paa,bc->pbc", information, np.eye(3))
        steps = np.linalg.solve(information, np.einsum("pcab,pcb->pa", weights, seen - points[:, None])[..., None])
        jacobian = _by_frame(points - self._centre)[:, u.SHIFT, RIGID].reshape(-1, 6)
        return np.asarray(np.linalg.lstsq(jacobian, steps.ravel(), rcond=None)[0])


def _by_frame(levers: Floats) -> Floats:
    """The Jacobians (..., 6, 7) of poses by the frame's errors."""
    jacobians = np.zeros((*levers.shape[:-1], 6, 7))
    jacobians[..., RIGID] = _UNIT
    jacobians[..., u.SHIFT, u.TURN], jacobians[..., u.SHIFT, SCALE] = rotations.skew(-levers), levers
    return jacobians
