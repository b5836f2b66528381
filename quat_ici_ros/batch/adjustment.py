"""One bundle adjustment: its measurements, what it holds still, and the rounds that learn each camera's noise."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.linalg import null_space

from ..core.arrays import Floats, Ints
from ..core.network import Target
from .residuals import (
    ImuSamples,
    Residuals,
    imu_priors,
    imu_residuals,
    level_prior,
    pixel_errors,
    pixel_residuals,
    smoothness,
)
from .sightings import Sightings
from .solver import Result, Termination, minimise
from .unknowns import CAMERA_SIZE, CLOCK, SHIFT, SIMILARITY_SIZE, TURN, Unknowns

NOISE_QUANTILE = 0.35  # low, so that even a majority of false detections does not pass for noise
STEPS_PER_ROUND = 4  # few, since the next round changes the weights anyway
NOISE_TOLERANCE = 0.1  # relative: weights that change by less hardly move the solution
HELD_SIGMA = 1e-4  # m: far below what any camera can show


def noise_of(errors: Floats) -> float:
    """The sigma per axis of the Gaussian errors (n, 2) among these, from a quantile of their Rayleigh lengths."""
    if not len(errors):
        return 0.0
    lengths = np.sort(np.hypot(*errors.T))  # several times quicker than `np.quantile`
    quantile = np.interp(NOISE_QUANTILE * (len(lengths) - 1), np.arange(len(lengths)), lengths)
    return float(quantile / np.sqrt(-2 * np.log(1 - NOISE_QUANTILE)))


@dataclass(frozen=True)
class Places:
    """Cameras' positions as measurements."""

    cameras: Ints
    positions: Floats
    sigmas: Floats
    # Given if they alone fix the size. A smaller world has a smoother path, so a bare point would shrink it.
    scale_weights: Floats | None

    def residuals(self, unknowns: Unknowns) -> list[Residuals]:
        columns = unknowns.camera_columns(self.cameras)[:, SHIFT]
        misses = unknowns.rig.positions[self.cameras] - self.positions
        blocks = [Residuals.of(misses, self.sigmas[:, None], [(np.eye(3), columns)])]
        if (weights := self.scale_weights) is not None:
            by_shifts = (weights[:, None] * (self.positions - np.average(self.positions, 0, weights))).reshape(1, -1)
            by_shifts /= np.linalg.norm(by_shifts)
            blocks.append(Residuals.of(by_shifts @ misses.reshape(-1, 1), HELD_SIGMA, [(by_shifts, columns.ravel())]))
        return blocks


@dataclass(frozen=True)
class Gauge:
    """What is held still, because the measurements are the same in any frame."""

    surveyed: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))  # none, or two cameras at least
    line: Floats | None = None  # their direction, if they leave the network free to turn about it
    levelled: bool = False  # gravity stops that turn
    clocks: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))  # cameras whose clocks are not solved
    places: Places | None = None  # what holds the frame where there are surveyed cameras

    def free_directions(self, unknowns: Unknowns) -> Floats:
        """Orthonormal columns that span the steps which the shared unknowns may take.

        Where nothing else holds the frame, the cameras as a whole may not shift, turn or (with no measure of length)
        grow. That favours no camera, and gives each its uncertainty relative to the whole network.
        """
        rig, size = unknowns.rig, unknowns.shared_size
        motions = rig.motions(rig.positions[self.surveyed if len(self.surveyed) else slice(None)].mean(axis=0))
        motions[:, TURN] *= rig.radius**2 / 3  # a camera's turn weighs about as much as the shifts that it causes
        together = np.zeros((SIMILARITY_SIZE, size))
        together[:, : unknowns.rig_size] = motions.reshape(-1, SIMILARITY_SIZE).T
        held = list(np.eye(size)[CAMERA_SIZE * self.clocks + CLOCK])
        if not len(self.surveyed):
            held += list(together[: unknowns.gauge_size])
        elif self.line is not None and self.levelled and unknowns.imu:
            sideways = np.cross(self.line, unknowns.imu.gravity)
            held.append(np.r_[np.zeros(unknowns.rig_size), sideways, np.zeros(unknowns.imu.gains.size)])
        elif self.line is not None:
            held.append(self.line @ together[TURN])
        if not unknowns.imu:
            held.append(np.eye(size)[CLOCK])  # the first camera's
        return np.asarray(null_space(np.array(held))) if held else np.eye(size)


@dataclass(frozen=True)
class Adjustment:
    target: Target
    sightings: Sightings
    min_noise: Floats  # each `pixel_sigma`: the path can bend to one camera, which must not earn it more weight
    on_step: Callable[[], None]
    samples: ImuSamples | None = None
    gauge: Gauge = field(default_factory=Gauge)

    def residuals(self, unknowns: Unknowns, noise: Floats) -> list[Residuals]:
        blocks = [pixel_residuals(unknowns, self.sightings, noise), *smoothness(unknowns, self.target)]
        if self.samples and self.target.imu:
            blocks += imu_residuals(unknowns, self.samples, self.target.imu)
            blocks += imu_priors(unknowns, self.target.imu, self.target.gravity)
            if len(self.gauge.surveyed) and self.gauge.line is None and unknowns.up is not None:
                blocks.append(level_prior(unknowns))
        return blocks + (self.gauge.places.residuals(unknowns) if self.gauge.places else [])

    def noise(self, unknowns: Unknowns) -> Floats:
        """Each camera's pixel noise per axis, as its residuals show it."""
        errors, cameras = pixel_errors(unknowns, self.sightings), self.sightings.cameras
        return np.maximum([noise_of(errors[cameras == camera]) for camera in range(len(unknowns.rig))], self.min_noise)

    def solve(self, unknowns: Unknowns, rounds: int = 8, noise: Floats | None = None) -> Result:
        """The noise shrinks with the residuals, so the loss is wide for a rough start and tight at the end."""
        noise = self.noise(unknowns) if noise is None else noise
        for _ in range(rounds):
            residuals = partial(self.residuals, noise=noise)
            unknowns, ending = minimise(unknowns, residuals, self.gauge.free_directions, STEPS_PER_ROUND, self.on_step)
            noise, previous = self.noise(unknowns), noise
            if ending is not Termination.OUT_OF_STEPS and np.abs(np.log(noise / previous)).max() < NOISE_TOLERANCE:
                return Result(unknowns, ending)
        return Result(unknowns, Termination.OUT_OF_STEPS)
