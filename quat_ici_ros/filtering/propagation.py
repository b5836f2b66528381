"""Carries a belief forward in time, under any motion model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..core.arrays import Floats
from ..core.records import new_tuple
from ..core.state import transformed
from ..core.values import Belief, Observation, View
from ..native import NATIVE, compiled
from ..sensors.imu import Sample, steps_between
from .motion import ConstantVelocity, Inertial, MotionModel


class Inputs(NamedTuple):
    """What happened in an epoch, each list in the order of its stamps."""

    start_ns: int
    end_ns: int
    samples: Sequence[Sample]  # led by the last one before the epoch
    views: Sequence[tuple[int, View]]  # with the index of the camera that saw it
    observations: Sequence[Observation] = ()


class Propagator:
    __slots__ = ("_factor", "_motion", "coefficients")

    def __init__(self, motion: MotionModel, translation_noise: float = 1.0, rotation_noise: float = 1.0) -> None:
        """The factors multiply the variances of the model's noise. A user's model has only the first, on all of it."""
        self._motion, self._factor = motion, translation_noise
        self.coefficients: tuple[float, ...] = ()  # of a model that the kernel can carry a belief under by itself
        if type(motion) is Inertial or type(motion) is ConstantVelocity:  # a subclass may have other dynamics
            self._motion = noisier = motion.noisier(math.sqrt(translation_noise), math.sqrt(rotation_noise))
            self._factor, self.coefficients = 1.0, noisier.coefficients

    def propagate(self, belief: Belief, inputs: Inputs, from_ns: int, until_ns: int) -> Belief:
        """Between two instants of an epoch."""
        if until_ns == from_ns:
            return belief
        if NATIVE is None or not self.coefficients:
            return self.propagate_readably(belief, inputs, from_ns, until_ns)
        after: Belief = NATIVE.propagate(self.coefficients, belief, inputs, from_ns, until_ns)
        return after

    def propagate_readably(self, belief: Belief, inputs: Inputs, from_ns: int, until_ns: int) -> Belief:
        steps = steps_between(inputs.samples, inputs.start_ns, inputs.end_ns, from_ns, until_ns)
        mean, jacobian, noise = self._motion.transition(belief.mean, (until_ns - from_ns) * 1e-9, steps)
        return new_tuple(Belief, (mean, carried(belief.covariance, jacobian, noise, self._factor)))

    def transition(self, mean: Floats, inputs: Inputs, from_ns: int, until_ns: int) -> tuple[Floats, Floats, Floats]:
        """The mean, its error's Jacobian and the noise gained: for a filter that holds more than the motion."""
        steps = steps_between(inputs.samples, inputs.start_ns, inputs.end_ns, from_ns, until_ns)
        mean, jacobian, noise = self._motion.transition(mean, (until_ns - from_ns) * 1e-9, steps)
        return mean, jacobian, noise if self.coefficients else self._factor * (noise + noise.T) / 2


@compiled
def carried(covariance: Floats, jacobian: Floats, noise: Floats, factor: float, /) -> Floats:
    """`F P Fᵀ + factor Q`, exactly symmetric."""
    return transformed(covariance, jacobian) + factor * (noise + noise.T) / 2
