"""A bank of filters, one per heading, for a target whose keypoints do not show which way it faces.

An IMU gives the tilt at once, but the heading only when the target accelerates sideways. Until then no single
Gaussian can stand for it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.state import ATTITUDE_ERROR, HEADING_ERROR, ORIENTATION, TILT_ERROR, VELOCITY, VELOCITY_ERROR, minus
from ...core.values import Belief
from ...filtering.geometry import TargetGeometry
from ...filtering.propagation import Inputs
from ...sensors.imu import MAX_GAP_NS, SPECIFIC_FORCE, Sample
from ..association import Associator

HEADINGS = 8  # 45° apart: one filter's linearisation holds over half of that
ANGLES = 2 * np.pi * np.fft.fftfreq(HEADINGS)  # evenly round the circle, zero first
HEADING_SIGMA = np.pi / HEADINGS  # rad, of each member at first: half their spacing
VAGUE_SIGMA = 1.5 * HEADING_SIGMA  # rad: beyond one filter's linearisation, and so a rival's distance
KNOWN_SIGMA = 0.25  # rad: the heading is known below this, well short of vague so that it does not flicker
# rad: the tilt after some seconds of gravity, after a few samples of a moving IMU, and with no IMU
SETTLED_TILT_SIGMA, LEVELLED_TILT_SIGMA, UNKNOWN_TILT_SIGMA = 0.05, 0.3, 1.0
TEMPER = 0.5  # real residuals are not white, so they prove less than their likelihood says
RIVAL_WEIGHT = 1e-4  # the chance of a wrong heading that is accepted
BEYOND_CHANCE = 40.0  # a spread of log likelihoods that noise does not reach before the bank starts again
MANOEUVRE_SIGMAS = 5.0  # a change of velocity that noise does not reach either
PATIENCE_NS = 3_000_000_000  # with no manoeuvre for this long, the members have learnt only false biases


class HeadingBank(NamedTuple):
    """In a hover, noise alone would pick a winner and teach it false biases.

    So the weights count only once the sideways velocity has changed, and an idle bank starts again from `extras`.
    """

    members: tuple[Belief, ...]
    log_priors: Floats
    log_likelihoods: Floats
    extras: Belief  # the biases as they were known before the bank
    landmark: Belief  # a sideways velocity to measure change from
    active_ns: int  # when it was spread, or the velocity last changed
    informed: bool = False

    @property
    def log_weights(self) -> Floats:
        return self.log_priors + self.log_likelihoods if self.informed else self.log_priors

    @property
    def best(self) -> Belief:
        return self.members[int(np.argmax(self.log_weights))]

    def is_idle(self, now_ns: int) -> bool:
        return now_ns - self.active_ns > PATIENCE_NS

    def merged(self) -> tuple[Belief, bool]:
        """The likeliest member with the whole bank's covariance about it, and whether no rival is left."""
        weights = np.exp(self.log_weights - self.log_weights.max())
        weights /= weights.sum()
        best = self.best
        means, covariances = (np.array(column) for column in zip(*self.members, strict=True))
        errors = minus(means, best.mean, len(best.covariance))
        covariance = np.einsum("m,mab->ab", weights, covariances) + (errors.T * weights) @ errors
        rivals = weights[np.linalg.norm(errors[:, ATTITUDE_ERROR], axis=1) > VAGUE_SIGMA].sum()
        decided = bool(rivals < RIVAL_WEIGHT and covariance[HEADING_ERROR, HEADING_ERROR] < KNOWN_SIGMA**2)
        return Belief(best.mean, (covariance + covariance.T) / 2), decided

    def advance(
        self, step: Callable[[Belief], tuple[Belief, Associator]], end_ns: int
    ) -> tuple["HeadingBank", Associator]:
        """The bank at the epoch's end, and its likeliest member's record."""
        outcomes = [step(member) for member in self.members]
        evidence = self.log_likelihoods + TEMPER * np.array([record.log_likelihood for _, record in outcomes])
        bank = self._replace(members=tuple(belief for belief, _ in outcomes), log_likelihoods=evidence)
        # Also while the weights do not count yet: rays that any member explains are no witness against the bank.
        _, best = outcomes[int(np.argmax(self.log_priors + evidence))]
        velocity = _sideways_velocity(bank.best)
        change, variances = velocity.mean - self.landmark.mean, (velocity.covariance, self.landmark.covariance)
        if change @ change > MANOEUVRE_SIGMAS**2 * np.trace(variances[0] + variances[1]):
            return bank._replace(landmark=velocity, active_ns=end_ns, informed=True), best
        if np.trace(variances[0]) < np.trace(variances[1]) / 2:
            bank = bank._replace(landmark=velocity)
        return bank._replace(informed=self.informed or bool(np.ptp(evidence) > BEYOND_CHANCE)), best


def _sideways_velocity(belief: Belief) -> Belief:
    return Belief(belief.mean[VELOCITY][:2], belief.covariance[VELOCITY_ERROR, VELOCITY_ERROR][:2, :2])


def spread(
    geometry: TargetGeometry, pivot: Belief, tilt: tuple[Floats, float], extras: Belief, stamp_ns: int
) -> HeadingBank:
    """Members that share a pivot and a tilt, given as an orientation and a sigma, and face every way."""
    orientation, tilt_sigma = tilt
    pivot = Belief(pivot.mean, pivot.covariance + np.diag([geometry.scatter] * 3 + [geometry.radius**2] * 3))
    covariance = np.diag([tilt_sigma, tilt_sigma, HEADING_SIGMA]) ** 2
    turns = rotations.exp(np.outer(ANGLES, [0, 0, 1]))
    members = [geometry.belief(pivot, Belief(q, covariance), extras) for q in rotations.multiply(turns, orientation)]
    return HeadingBank(
        tuple(members), np.zeros(HEADINGS), np.zeros(HEADINGS), extras, _sideways_velocity(members[0]), stamp_ns
    )


def respread(
    geometry: TargetGeometry, belief: Belief, extras: Belief, samples: Sequence[Sample], stamp_ns: int
) -> HeadingBank:
    """A bank that keeps a belief's pivot and tilt. A tilt that is too vague is taken from `samples` again."""
    tilt = (
        belief.mean[ORIENTATION],
        max(float(np.sqrt(belief.covariance[TILT_ERROR, TILT_ERROR].trace())), SETTLED_TILT_SIGMA),
    )
    if tilt[1] > VAGUE_SIGMA:
        tilt = level(samples) if samples else (tilt[0], UNKNOWN_TILT_SIGMA)
    return spread(geometry, geometry.pivot_of(belief), tilt, extras, stamp_ns)


def widen(geometry: TargetGeometry, belief: Belief, samples: Sequence[Sample], stamp_ns: int) -> HeadingBank:
    """The bank for a belief whose heading has grown too vague for one filter, but is not yet unknown."""
    bank = respread(geometry, belief, geometry.extras_of(belief), samples, stamp_ns)
    turns = np.array(
        [rotations.difference(member.mean[ORIENTATION], belief.mean[ORIENTATION]) for member in bank.members]
    )
    return bank._replace(log_priors=-np.sum(turns**2, axis=1) / (2 * belief.covariance[HEADING_ERROR, HEADING_ERROR]))


def level(samples: Sequence[Sample]) -> tuple[Floats, float]:
    """An orientation that points the mean specific force up, however the IMU is mounted, and its tilt's sigma."""
    force = np.sum([sample[SPECIFIC_FORCE] for sample in samples], axis=0) if samples else np.zeros(3)
    if not np.linalg.norm(force) > 1e-6:
        return np.array(rotations.IDENTITY), UNKNOWN_TILT_SIGMA
    up = rotations.normalised(force)
    return rotations.from_matrix(np.vstack([rotations.perpendiculars(up), up])), LEVELLED_TILT_SIGMA


def live_samples(geometry: TargetGeometry, inputs: Inputs) -> Sequence[Sample]:
    """The epoch's IMU samples that show the tilt: none from before a silence, and none if gravity is removed."""
    if not geometry.senses_gravity:
        return []
    return [sample for sample in inputs.samples if inputs.start_ns - sample[0] <= MAX_GAP_NS]
