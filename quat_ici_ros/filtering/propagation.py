"""Carries a belief forward in time, under any motion model."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..core.state import transformed
from ..core.values import Belief, Observation, View
from ..native import NATIVE
from ..sensors.imu import GAP_LIMITS_NS, Sample, steps_of
from .motion import ConstantVelocity, Inertial, MotionModel, size_of


class Inputs(NamedTuple):
    """What happened in an epoch, each list in the order of its stamps."""

    start_ns: int
    end_ns: int
    samples: Sequence[Sample]  # led by the last one before the epoch
    views: Sequence[tuple[int, View]]  # with the index of the camera that saw it
    observations: Sequence[Observation] = ()


class Propagator:
    def __init__(self, motion: MotionModel, translation_noise: float = 1.0, rotation_noise: float = 1.0) -> None:
        """The factors multiply the variances of the model's noise. A user's model has only the first, on all of it."""
        self._motion, self._factor, self._coefficients = motion, translation_noise, None
        if type(motion) is Inertial or type(motion) is ConstantVelocity:  # a subclass may have other dynamics
            self._motion = noisier = motion.noisier(math.sqrt(translation_noise), math.sqrt(rotation_noise))
            self._factor, self._coefficients = 1.0, np.array([*GAP_LIMITS_NS, *noisier.coefficients])

    @cached_property
    def _no_error(self) -> Floats:
        return np.zeros((size_of(self._motion),) * 2)

    def propagate(self, belief: Belief, inputs: Inputs, from_ns: int, until_ns: int) -> Belief:
        """Between two instants of an epoch."""
        if until_ns == from_ns:
            return belief
        if NATIVE is None or self._coefficients is None:
            return self.propagate_readably(belief, inputs, from_ns, until_ns)
        after: Belief = NATIVE.propagate(self._coefficients, belief, inputs, from_ns, until_ns)
        return after

    def transition(self, mean: Floats, inputs: Inputs, from_ns: int, until_ns: int) -> tuple[Floats, Floats, Floats]:
        """The mean, its error's Jacobian and the noise gained: for a filter that holds more than the motion."""
        if NATIVE is None or self._coefficients is None:
            return self.transition_readably(mean, inputs, from_ns, until_ns)
        exact = mean, self._no_error
        mean, jacobian, noise = NATIVE.transition(self._coefficients, exact, inputs, from_ns, until_ns)
        return mean, jacobian, noise

    def propagate_readably(self, belief: Belief, inputs: Inputs, from_ns: int, until_ns: int) -> Belief:
        mean, jacobian, noise = self.transition_readably(belief.mean, inputs, from_ns, until_ns)
        return Belief(mean, transformed(belief.covariance, jacobian) + noise)

    def transition_readably(
        self, mean: Floats, inputs: Inputs, from_ns: int, until_ns: int
    ) -> tuple[Floats, Floats, Floats]:
        start, end = (from_ns - inputs.start_ns) * 1e-9, (until_ns - inputs.start_ns) * 1e-9
        steps = steps_of(inputs.samples, inputs.start_ns, inputs.end_ns).between(start, end)
        mean, jacobian, noise = self._motion.transition(mean, end - start, steps)
        return mean, jacobian, self._factor * (noise + noise.T) / 2
