"""One window's adjustment, in rounds that each learn the noise of the pixels, of the motion and of the file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..batch.adjustment import NOISE_TOLERANCE
from ..batch.equations import NormalEquations
from ..batch.marginals import Marginals
from ..batch.residuals import (
    PIXEL_LOSS_SCALE,
    ImuSamples,
    Residuals,
    accelerations,
    imu_priors,
    imu_residuals,
    level_prior,
    smoothness,
)
from ..batch.solver import MIN_DAMPING, Termination, minimise
from ..batch.unknowns import Unknowns
from ..core.arrays import Flags, Floats, Ints
from ..core.network import Target
from .detections import AT_REST, FOR_THE_COVARIANCE, FOR_THE_PATH, Detections, Noise, Weighting
from .mounts import Mounts

STEPS_PER_ROUND = 3  # few, since the next round changes the weights anyway
MOTION_TAIL = 4.0  # sigmas at which the Cauchy loss halves an acceleration's weight, as for a bounce
MIN_DENSITY_SHARE = 0.1  # of the file's motion noise: a target that mostly rests must still be able to move


@dataclass(frozen=True)
class Fit:
    target: Target  # with the noise densities that are in use
    detections: Detections
    mounts: Mounts
    unknowns: Unknowns
    radius: float = 0.0  # of keypoints that are taken for one point
    samples: ImuSamples | None = None
    converged: bool = False
    weighting: Weighting = FOR_THE_PATH

    @cached_property
    def rows(self) -> Ints:
        """Each detection's mount."""
        return self.mounts.rows_of(self.detections.sightings)

    @cached_property
    def errors(self) -> Floats:
        return self.detections.errors(self.unknowns, self.rows)

    @cached_property
    def noise(self) -> Noise:
        return self.detections.noise(self.unknowns, self.rows, self.errors, self.radius, self.weighting)

    @cached_property
    def explained(self) -> Flags:
        return np.asarray(np.linalg.norm(self.errors, axis=1) < PIXEL_LOSS_SCALE * self.noise.scatter)

    def solved(self, rounds: int, on_step: Callable[[], None]) -> "Fit":
        fit, size = self, self.unknowns.shared_size
        for done in range(rounds):
            before = fit
            fit = fit._reweighted(self.target) if done else fit
            unknowns, ending = minimise(fit.unknowns, fit.residuals, lambda _: np.eye(size), STEPS_PER_ROUND, on_step)
            fit = replace(fit, unknowns=unknowns)
            changes = np.r_[fit.noise.effective / before.noise.effective, fit._densities / before._densities]
            if done and ending is not Termination.OUT_OF_STEPS and np.abs(np.log(changes)).max() < NOISE_TOLERANCE:
                break
        return replace(fit, converged=ending is Termination.CONVERGED)

    def residuals(self, unknowns: Unknowns) -> list[Residuals]:
        return [*self._flight(unknowns), self.mounts.prior(unknowns), *self._gauge(unknowns)]

    def evidence(self, mounts: Mounts) -> NormalEquations:
        """Of all that is known, without the gauge: what that holds still is as uncertain as `mounts` say."""
        return self._equations([*self._cautious._flight(self.unknowns), mounts.prior(self.unknowns)])

    @property
    def lasting_errors(self) -> Floats:
        """Of each mount, in radians per axis."""
        errors = np.zeros(len(self.unknowns.rig))
        errors[self.rows] = self._cautious.noise.lasting
        return errors

    @cached_property
    def _cautious(self) -> "Fit":
        return replace(self, weighting=FOR_THE_COVARIANCE)

    def _equations(self, blocks: list[Residuals]) -> NormalEquations:
        return NormalEquations.of(blocks, self.unknowns.path_size, self.unknowns.shared_size)

    @property
    def _densities(self) -> Floats:
        return np.array([self.target.acceleration_noise_density, self.target.angular_acceleration_noise_density])

    def _motion(self, unknowns: Unknowns) -> list[Residuals]:
        return [replace(block, loss_scale=MOTION_TAIL) for block in accelerations(unknowns, *self._densities)]

    def _flight(self, unknowns: Unknowns) -> list[Residuals]:
        target, pixels = self.target, self.detections.residuals(unknowns, self.rows, self.noise)
        if not (self.samples and target.imu):
            return [pixels, *self._motion(unknowns)]
        return [
            pixels,
            *smoothness(unknowns, target),
            *imu_residuals(unknowns, self.samples, target.imu),
            *imu_priors(unknowns, target.imu, target.gravity),
            *([] if unknowns.up is None else [level_prior(unknowns)]),
        ]

    def _gauge(self, unknowns: Unknowns) -> list[Residuals]:
        blocks = [] if unknowns.imu else [self.mounts.common_delay(unknowns)]
        if unknowns.path.orientations is None:
            robots = np.tile(AT_REST, (len(unknowns.rig), 1))
            robots[self.rows] = self.detections.robots  # any of a mount's will do
            blocks.append(self.mounts.common_growth(unknowns, robots))
        return blocks

    def _reweighted(self, stated: Target) -> "Fit":
        """A noise density is scaled by its residuals' squares over their redundancy, which is Förstner's estimate."""
        unknowns, target, size = self.unknowns, self.target, self.unknowns.rig_size
        equations = self._equations([*self._flight(unknowns), *self._gauge(unknowns)])
        reduced = equations.without_path(MIN_DAMPING)
        information, gradient = reduced.information, reduced.gradient
        if unknowns.imu:
            through = np.linalg.solve(information[size:, size:], information[size:, :size]).T
            gradient = gradient[:size] - through @ gradient[size:]
            information = information[:size, :size] - through @ information[size:, :size]
        else:
            marginals, densities = Marginals.of(equations.band, MIN_DAMPING), self._densities
            for index, block in enumerate(self._motion(unknowns)):
                redundancy = block.values.size - marginals.leverages(block).sum()
                densities[index] *= np.sqrt(np.sum(block.weights @ block.values**2) / max(redundancy, 1.0))
            least = [stated.acceleration_noise_density, stated.angular_acceleration_noise_density]
            linear, angular = np.maximum(densities, MIN_DENSITY_SHARE * np.array(least)).tolist()
            target = replace(target, acceleration_noise_density=linear, angular_acceleration_noise_density=angular)
        return replace(self, target=target, mounts=self.mounts.learnt(unknowns.rig, information, gradient))
