"""Adjusts with the IMU as well, unless it contradicts the pixels: it would bend the cameras to suit itself."""

from dataclasses import replace

import numpy as np

from ..batch.adjustment import Adjustment
from ..batch.first_imu import add_imu, samples_within
from ..batch.residuals import ImuSamples
from ..batch.sightings import is_near
from ..batch.solver import Result
from ..batch.spline import Timeline
from ..batch.unknowns import ACCELEROMETER, ImuTerms
from ..core.arrays import Floats
from ..core.network import ImuNoise

MIN_COVERAGE = 0.5  # share of the flight with samples: with less, the IMU is more likely on another clock
NOISE_INFLATIONS = (1.0, 4.0, 16.0)  # times the stated noise, tried in turn: data sheets know nothing of vibration
TRIAL_ROUNDS = 3  # enough to tell whether the IMU fits with that noise
MAX_NOISE = ImuNoise(0.004, 0.08, 0.0004, 0.04)  # with more noise than this, any IMU would fit any flight
MAX_RESIDUAL_GROWTH = 1.2  # by which the IMU may raise the pixel residuals, since it leaves the path less freedom
MAX_GAIN_ERROR = 0.1  # relative: several times a cheap IMU's, so more means wrong units or axes
MAX_ACCELEROMETER_BIAS = 2.0  # m/s², likewise
LEFT_OUT = "so it was left out. The clocks are not tied to it, and tracking will be poor until it is mended."


def fit_imu(
    pixels_only: Adjustment, by_pixels: Result, samples: ImuSamples | None, keypoints: Floats
) -> tuple[Adjustment, Result, list[str]]:
    """The adjustment, its solution and any warnings. The first two are as they were if the IMU is of no use."""
    target, unknowns = pixels_only.target, by_pixels.unknowns
    if target.motion != "imu" or target.imu is None:
        return pixels_only, by_pixels, []
    if not (samples and covers_enough(samples, unknowns.path.timeline)):
        return pixels_only, by_pixels, [f"The IMU is silent for most of the flight, or on another clock, {LEFT_OUT}"]
    pixels_only.on_step()
    start, noise = add_imu(unknowns, samples, keypoints, target.sensed_gravity), pixels_only.noise(unknowns)
    samples = samples_within(samples, start.path.timeline)
    for imu in noises_to_try(target.imu):
        adjustment = replace(pixels_only, target=replace(target, imu=imu), samples=samples)
        solved, termination = adjustment.solve(start, rounds=TRIAL_ROUNDS)
        if is_plausible(solved.imu, imu) and np.mean(adjustment.noise(solved) / noise) < MAX_RESIDUAL_GROWTH:
            cure = "Raise those in the network file, and check the IMU's `position` and orientation there."
            return (
                adjustment,
                Result(solved, termination),
                [] if imu == target.imu else [f"{fits_only_with(imu)}. {cure}"],
            )
    return pixels_only, by_pixels, [f"The IMU contradicts the pixels (check its units, axes and stamps), {LEFT_OUT}"]


def covers_enough(samples: ImuSamples, timeline: Timeline) -> bool:
    return bool(is_near(timeline.knot_times, samples.times).mean() >= MIN_COVERAGE)


def noises_to_try(stated: ImuNoise) -> list[ImuNoise]:
    return list(dict.fromkeys(_noisier(stated, factor) for factor in NOISE_INFLATIONS))


def fits_only_with(imu: ImuNoise) -> str:
    densities = f"{imu.gyroscope_noise_density:.2g} rad/s/√Hz and {imu.accelerometer_noise_density:.2g} m/s²/√Hz"
    return f"The IMU fits the flight only with noise densities of {densities}"


def is_plausible(terms: ImuTerms | None, imu: ImuNoise) -> bool:
    assert terms is not None
    most_bias = max(MAX_ACCELEROMETER_BIAS, 4 * imu.accelerometer_bias_sigma)
    return bool(np.abs(terms.gains).max() < MAX_GAIN_ERROR and np.abs(terms.biases[:, ACCELEROMETER]).max() < most_bias)


def _noisier(imu: ImuNoise, factor: float) -> ImuNoise:
    keys = [
        f"{sensor}_{kind}" for sensor in ("gyroscope", "accelerometer") for kind in ("noise_density", "random_walk")
    ]
    stated = {key: getattr(imu, key) for key in keys}
    return replace(imu, **{key: max(x, min(factor * x, getattr(MAX_NOISE, key))) for key, x in stated.items()})
