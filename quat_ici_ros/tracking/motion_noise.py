"""Learns how much noisier the motion is than the network file says.

A filter whose noise is right makes white corrections, whatever its pixel noise. One that trusts its motion model too
much lags, so that each correction points the way of the last few. That correlation is the likelihood's gradient by the
motion noise: its running sum is a CUSUM test, and past the test's threshold it is the logarithm of the noise's factor.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..core.values import Dynamics
from ..filtering.motion import Inertial, MotionModel
from ..native import compiled
from .association import Association
from .camera_record import FRESH_S, IMAGE_WORTH_S

MEMORY_S = 0.15  # of the corrections: about the time in which a filter catches up
GAIN = 2.0  # per √s of images: a noise ten times too low is mended in about a second
DECAY_PER_S = 1.0  # of the logarithm, which also keeps chance from adding up
THRESHOLD = 3.0  # what chance exceeds about 1 % of the time, with that gain and decay
CLIP_SIGMAS = 3.0  # so that one image weighs no more than an inlier could
MOST_NOISE = 1000.0  # times the declared variance. With more, a track could zigzag between cameras that disagree
HIGHEST_LEVEL = THRESHOLD + math.log(MOST_NOISE)
RUNG = 30.0  # of variances: the noises that a search tries are 5.5 times apart in sigma


class Correlation(NamedTuple):
    """Of the corrections of the position, or of the attitude."""

    level: float = 0.0
    x: float = 0.0  # their fading sum, each in its own sigmas
    y: float = 0.0
    z: float = 0.0
    power: float = 0.0  # what that sum's square would be if they were white, and no smaller than the filter expects

    def after(self, correction: Sequence[float], fading: float, gain: float) -> "Correlation":
        level, x, y, z, power = self
        a, b, c = correction
        size = a * a + b * b + c * c
        if size > CLIP_SIGMAS**2:
            clip = CLIP_SIGMAS / math.sqrt(size)
            a, b, c, size = a * clip, b * clip, c * clip, CLIP_SIGMAS**2
        if power > 0:
            level += gain * (a * x + b * y + c * z) / math.sqrt(power)
        return Correlation(
            level, fading * x + a, fading * y + b, fading * z + c, fading * fading * power + max(size, 1.0)
        )


class Evidence(NamedTuple):
    translation: Correlation = Correlation()
    rotation: Correlation = Correlation()
    image_ns: int = 0
    source: int = 0  # of that image
    switched_ns: int = 0  # when the last image came that was from another camera than the one before


@compiled
def correlated(evidence: Evidence, associations: Iterable[Association], duration_s: float, /) -> Evidence:
    """With the corrections of an epoch's images."""
    translation, rotation, image_ns, source, switched_ns = evidence
    for association in associations:
        if association.chosen:
            elapsed_s, image_ns = abs(association.view.stamp_ns - image_ns) * 1e-9, association.view.stamp_ns
            fading = math.exp(-min(elapsed_s, IMAGE_WORTH_S) / MEMORY_S)
            gain = GAIN * math.sqrt(min(elapsed_s, IMAGE_WORTH_S))
            if association.source != source:
                source, switched_ns = association.source, image_ns
            elif image_ns - switched_ns < 1e9 * FRESH_S:
                gain = 0.0  # a camera that is a little off pulls one way too, back from where the others had pulled
            translation = translation.after(association.correction[0], fading, gain)
            rotation = rotation.after(association.correction[1], fading, gain)
    translation, rotation = (
        each._replace(level=min(max(each.level - DECAY_PER_S * duration_s, 0.0), HIGHEST_LEVEL))
        for each in (translation, rotation)
    )
    return Evidence(translation, rotation, image_ns, source, switched_ns)


class NoiseLearner:
    def __init__(self, motion: MotionModel) -> None:
        self._useless: tuple[float, float] | None = None  # the factors at which an IMU is no better than none
        if isinstance(motion, Inertial):
            translation = motion.silent_acceleration_density / motion.noise.accelerometer_noise_density
            rotation = motion.silent_turn_density / motion.noise.gyroscope_noise_density
            self._useless = max(translation**2, RUNG), max(rotation**2, RUNG)

    def learn(
        self, dynamics: Dynamics, evidence: Evidence, associations: Iterable[Association], duration_s: float
    ) -> tuple[Dynamics, Evidence]:
        """After an epoch's images. Only the noises change."""
        evidence = correlated(evidence, associations, duration_s)
        translation, rotation = _noise(evidence.translation.level), _noise(evidence.rotation.level)
        if translation != dynamics.translation_noise or rotation != dynamics.rotation_noise:
            dynamics = Dynamics(translation, rotation, dynamics.imu_used, dynamics.decided_ns)
        return dynamics, evidence

    def _is_imu_useless(self, dynamics: Dynamics) -> bool:
        if self._useless is None or not dynamics.imu_used:
            return False
        return dynamics.translation_noise > self._useless[0] / 2 or dynamics.rotation_noise > self._useless[1] / 2

    def ladder(self, dynamics: Dynamics, now_ns: int) -> list[Dynamics]:
        """Ever looser dynamics: more noise, then no IMU, then more noise again."""
        rungs: list[Dynamics] = []
        while True:
            translation, rotation = dynamics.translation_noise * RUNG, dynamics.rotation_noise * RUNG
            looser = dynamics._replace(
                translation_noise=min(translation, MOST_NOISE), rotation_noise=min(rotation, MOST_NOISE)
            )
            if self._useless and dynamics.imu_used and (looser == dynamics or self._is_imu_useless(looser)):
                looser = Dynamics(imu_used=False, decided_ns=now_ns)
            if looser == dynamics:
                return rungs
            rungs.append(dynamics := looser)


def evidence_for(dynamics: Dynamics, evidence: Evidence) -> Evidence:
    """For noises that were not learnt here, but found by a search or told by a neighbour."""

    def at(noise: float, old: Correlation) -> Correlation:
        return old if _noise(old.level) == noise else old._replace(level=THRESHOLD + math.log(noise))

    return evidence._replace(
        translation=at(dynamics.translation_noise, evidence.translation),
        rotation=at(dynamics.rotation_noise, evidence.rotation),
    )


def agreed(own: Dynamics, others: Sequence[Dynamics], is_blind: bool) -> Dynamics:
    """The newest verdict on the IMU holds. A camera that has too few rays to learn the noise takes its neighbours'."""
    newest = max(others, key=lambda other: other.decided_ns)
    if newest.decided_ns > own.decided_ns:
        own = newest if newest.imu_used != own.imu_used else own._replace(decided_ns=newest.decided_ns)
    alike = [other for other in others if other.imu_used == own.imu_used]
    if not is_blind or not alike:
        return own
    noises = max(other.translation_noise for other in alike), max(other.rotation_noise for other in alike)
    return Dynamics(*noises, own.imu_used, own.decided_ns)


def _noise(level: float) -> float:
    return math.exp(level - THRESHOLD) if level > THRESHOLD else 1.0
