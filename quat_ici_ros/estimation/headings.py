"""A bank of filters, one per heading, for a target whose keypoints do not show which way it faces.

An IMU gives the tilt at once, but the heading only when the target accelerates sideways. Until then no single
Gaussian can stand for it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import rotations
from .arrays import Floats
from .body import Body
from .imu import Sample
from .state import minus
from .update import Inputs, Outcome, Updater
from .values import Belief

HEADINGS = 8
HEADING_SIGMA = 0.4  # of each member, at first: about half their spacing
LEVELLED_TILT_SIGMA, UNKNOWN_TILT_SIGMA = 0.3, 1.0
TEMPER = 0.5  # real residuals are not white, so they prove less than their likelihood says
KNOWN_SIGMA = 0.25  # the heading is known below this
VAGUE_SIGMA = 0.6  # and beyond one filter's linearisation above this
RIVAL_ANGLE, RIVAL_WEIGHT = 0.6, 1e-4
PATIENCE_NS = 10_000_000_000  # noise alone would pick a winner in the end, so an undecided bank starts again


class Bank(NamedTuple):
    members: tuple[Belief, ...]
    log_weights: Floats
    spread_ns: int

    @property
    def best(self) -> Belief:
        return self.members[int(np.argmax(self.log_weights))]

    def merged(self) -> tuple[Belief, bool]:
        """The likeliest member with the whole bank's covariance about it, and whether no rival is left."""
        weights = np.exp(self.log_weights) / np.exp(self.log_weights).sum()
        best = self.best
        means, covariances = (np.array(column) for column in zip(*self.members, strict=True))
        errors = minus(means, best.mean, len(best.covariance))
        covariance = np.tensordot(weights, covariances, 1) + (errors.T * weights) @ errors
        rivals = weights[np.linalg.norm(errors[:, 3:6], axis=1) > RIVAL_ANGLE].sum()
        decided = bool(rivals < RIVAL_WEIGHT and covariance[5, 5] < KNOWN_SIGMA**2)
        return Belief(best.mean, (covariance + covariance.T) / 2), decided

    def advance(self, updater: Updater, from_ns: int, inputs: Inputs, distrust: Floats) -> tuple["Bank", Outcome]:
        """The bank at the epoch's end, and its likeliest member's outcome."""
        outcomes = [updater.advance(member, from_ns, inputs, distrust) for member in self.members]
        log_weights = self.log_weights + TEMPER * np.array([outcome.log_likelihood for outcome in outcomes])
        bank = Bank(tuple(outcome.belief for outcome in outcomes), log_weights - log_weights.max(), self.spread_ns)
        return bank, outcomes[int(np.argmax(log_weights))]


def spread(body: Body, pivot: Belief, tilt: tuple[Floats, float], extras: Belief, stamp_ns: int) -> Bank:
    """Members that share a pivot and a tilt, given as an orientation and a sigma, and face every way."""
    orientation, tilt_sigma = tilt
    pivot = Belief(pivot.mean, pivot.covariance + np.diag([body.scatter] * 3 + [body.radius**2] * 3))
    covariance = np.diag([tilt_sigma, tilt_sigma, HEADING_SIGMA]) ** 2
    turns = rotations.exp(np.outer(np.arange(HEADINGS) * 2 * np.pi / HEADINGS, [0, 0, 1]))
    members = [body.belief(pivot, Belief(q, covariance), extras) for q in rotations.multiply(turns, orientation)]
    return Bank(tuple(members), np.zeros(HEADINGS), stamp_ns)


def respread(body: Body, belief: Belief, samples: Sequence[Sample], stamp_ns: int) -> Bank:
    """A bank that keeps all of a belief but its heading. A tilt that is too vague is taken from `samples` again."""
    tilt = belief.mean[3:7], float(np.sqrt(belief.covariance[3, 3] + belief.covariance[4, 4]))
    if tilt[1] > VAGUE_SIGMA:
        tilt = level(samples) if samples else (tilt[0], UNKNOWN_TILT_SIGMA)
    return spread(body, body.pivot_of(belief), tilt, body.extras_of(belief), stamp_ns)


def level(samples: Sequence[Sample]) -> tuple[Floats, float]:
    """An orientation that points the mean specific force up, however the IMU is mounted, and its tilt's sigma."""
    force = np.sum([sample[4:] for sample in samples], axis=0) if samples else np.zeros(3)
    if not np.linalg.norm(force) > 1e-6:
        return np.array(rotations.IDENTITY), UNKNOWN_TILT_SIGMA
    up = rotations.normalised(force)
    return rotations.from_matrix(np.vstack([rotations.perpendiculars(up), up])), LEVELLED_TILT_SIGMA
