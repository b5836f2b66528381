"""Carries a belief through one epoch: propagate to each observation's own stamp, gate it, apply it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core import rotations
from ..core.arrays import Floats
from ..core.state import POSITION, correct, transformed
from ..core.values import RAY_DIRECTION, RAY_KEYPOINT, Belief, Observation, View
from ..native import NATIVE
from ..sensors import rays
from ..sensors.imu import Sample, steps_of
from .motion import ConstantVelocity, Inertial, MotionModel

# A row of `Outcome.residuals`. Errors and variances are angles; WEIGHT is information on position, in 1/m².
SOURCE, USED, NOISE, DECLARED, PREDICTED, WEIGHT, DISTANCE = range(7)
ERROR, DIRECTION = slice(7, 10), slice(10, 13)
RESIDUAL_COLUMNS = 13
LASTING_TURN = 6.0  # a camera's turn does not average out, so it counts as white noise of this many times its variance


class Inputs(NamedTuple):
    """What happened in an epoch, each list in the order of its stamps."""

    start_ns: int
    end_ns: int
    samples: Sequence[Sample]  # led by the last one before the epoch
    views: Sequence[tuple[int, View]]  # with the index of the camera that saw it
    observations: Sequence[Observation] = ()


class Outcome(NamedTuple):
    belief: Belief
    residuals: Floats  # a row per ray
    log_likelihood: float  # of the rays, up to a constant; an outlier counts as if it lay on the gate
    used: int  # rays and observations


class Updater:
    """An extended Kalman filter over epochs, for one motion model and one set of keypoints."""

    def __init__(self, motion: MotionModel, keypoints: Floats, gate_sigmas: float) -> None:
        """`keypoints` has rows `(id, x, y, z, variance)`."""
        self._motion, self._keypoints, self._gate = motion, keypoints, gate_sigmas**2
        self._coefficients = None
        if type(motion) is Inertial or type(motion) is ConstantVelocity:  # a subclass may have other dynamics
            self._coefficients = np.array(motion.coefficients)

    def advance(self, belief: Belief, from_ns: int, inputs: Inputs, distrust: Floats) -> Outcome:
        """From `from_ns` to the epoch's end. `distrust` is that part of a trust table."""
        if NATIVE is None or self._coefficients is None or inputs.observations:
            return self.advance_readably(belief, from_ns, inputs, distrust)
        mean, covariance, residuals, log_likelihood, used = NATIVE.advance(
            self._coefficients, self._keypoints, self._gate, belief, from_ns, inputs, distrust
        )
        return Outcome(Belief(mean, covariance), residuals, log_likelihood, used)

    def advance_readably(self, belief: Belief, from_ns: int, inputs: Inputs, distrust: Floats) -> Outcome:
        steps = steps_of(inputs.samples, inputs.start_ns, inputs.end_ns)

        def propagate(until_ns: int) -> Belief:
            nonlocal from_ns
            if until_ns == from_ns:
                return belief
            start, end, from_ns = (from_ns - inputs.start_ns) * 1e-9, (until_ns - inputs.start_ns) * 1e-9, until_ns
            mean, jacobian, noise = self._motion.transition(belief.mean, end - start, steps.between(start, end))
            return Belief(mean, transformed(belief.covariance, jacobian) + (noise + noise.T) / 2)

        events: list[tuple[int, View | Observation]] = [*inputs.views, *((-1, o) for o in inputs.observations)]
        tables: list[Floats] = [np.empty((0, RESIDUAL_COLUMNS))]
        log_likelihood, used = 0.0, 0
        for source, event in sorted(events, key=lambda pair: pair[1].stamp_ns):
            if not from_ns <= event.stamp_ns <= inputs.end_ns:
                continue
            belief = propagate(event.stamp_ns)
            if isinstance(event, View):
                outcome = self._apply_view(belief, source, event, distrust[:, source])
            else:
                outcome = self._apply_observation(belief, event)
            belief, log_likelihood, used = outcome.belief, log_likelihood + outcome.log_likelihood, used + outcome.used
            tables.append(outcome.residuals)
        return Outcome(propagate(inputs.end_ns), np.concatenate(tables), log_likelihood, used)

    def _apply_view(self, belief: Belief, source: int, view: View, distrust: Floats) -> Outcome:
        """A camera's own error shifts all of an image's keypoints alike, so it is three more states for this image."""
        mean, size = belief.mean, len(belief.covariance)
        declared = rays.declared_shift(mean, view)
        covariance: Floats = np.zeros((size + 3, size + 3))
        error = np.zeros(size + 3)
        covariance[:size, :size] = belief.covariance
        covariance[size:, size:] = declared + distrust[1] * np.sum((mean[POSITION] - view.origin) ** 2) * np.eye(3)
        table, log_likelihood, applied = np.zeros((len(view.rays), RESIDUAL_COLUMNS)), 0.0, set()
        for row, ray in zip(table, view.rays, strict=True):
            keypoint = self._keypoints[self._keypoints[:, 0] == ray[RAY_KEYPOINT]][0, 1:]
            row[SOURCE], row[DIRECTION] = source, rotations.normalised(ray[RAY_DIRECTION])
            seen = rays.linearise_ray(mean, size, view, ray, keypoint)
            if seen is None:
                log_likelihood -= self._gate / 2
                continue
            by_shift = seen.jacobian[:, :3]
            jacobian = np.c_[seen.jacobian, by_shift]
            parts = (seen.noise, transformed(declared, by_shift), transformed(covariance[:size, :size], seen.jacobian))
            row[[NOISE, DECLARED, PREDICTED]] = [np.trace(part) / 2 for part in parts]
            # The same error turns the target a little too, which moves each keypoint by its own lever.
            turning = LASTING_TURN * row[DECLARED] * (keypoint[:3] @ keypoint[:3]) / seen.distance**2
            noise = seen.noise + (distrust[0] + turning) * np.eye(2)
            row[DISTANCE], row[ERROR] = seen.distance, (seen.residual - seen.jacobian @ error[:size]) @ seen.axes
            distance, change, narrowed = _kalman(covariance, seen.residual - jacobian @ error, jacobian, noise)
            volume = np.log(np.linalg.det(transformed(covariance, jacobian) + noise) / np.linalg.det(seen.noise))
            log_likelihood -= (min(distance, self._gate) + volume) / 2
            if distance <= self._gate and ray[RAY_KEYPOINT] not in applied:
                applied.add(ray[RAY_KEYPOINT])
                error, covariance = error + change, narrowed
                variance = row[NOISE] + distrust[0] + len(view.rays) * (row[DECLARED] + distrust[1])
                row[USED], row[WEIGHT] = 1, 1 / (variance * seen.distance**2)
        corrected = Belief(*correct(mean, covariance[:size, :size], error[:size]))
        return Outcome(corrected, table, log_likelihood, len(applied))

    def _apply_observation(self, belief: Belief, observation: Observation) -> Outcome:
        residual, jacobian, noise = observation.linearise(belief.mean)
        no_rays, count = np.empty((0, RESIDUAL_COLUMNS)), len(residual)
        if np.shape(jacobian) != (count, len(belief.covariance)) or np.shape(noise) != (count, count):
            raise ValueError(f"{type(observation).__name__}.linearise must give shapes (m,), (m, n) and (m, m)")
        try:
            np.linalg.cholesky(noise)
            distance, change, narrowed = _kalman(belief.covariance, residual, jacobian, noise)
        except np.linalg.LinAlgError:
            return Outcome(belief, no_rays, 0.0, 0)
        gate = self._gate + 2 * (len(residual) - 2)  # about the same tail of χ² as a ray's two degrees of freedom
        if not distance <= max(gate, self._gate / 2):
            return Outcome(belief, no_rays, 0.0, 0)
        return Outcome(Belief(*correct(belief.mean, narrowed, change)), no_rays, 0.0, 1)


def _kalman(covariance: Floats, residual: Floats, jacobian: Floats, noise: Floats) -> tuple[float, Floats, Floats]:
    """The residual's squared Mahalanobis distance, and the error and covariance after it."""
    factor = np.linalg.cholesky(jacobian @ covariance @ jacobian.T + noise)
    whitened, spread = np.linalg.solve(factor, residual), np.linalg.solve(factor, jacobian @ covariance)
    return float(whitened @ whitened), whitened @ spread, covariance - spread.T @ spread
