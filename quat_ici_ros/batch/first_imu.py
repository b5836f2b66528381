"""Brings the IMU into a solution made from pixels alone: its clock, gyroscope bias, gravity and attitude."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares

from ..core import rotations
from ..core.arrays import Floats
from ..core.tables import ImuTable
from .residuals import ImuSamples
from .sightings import is_near, sum_by
from .spline import Path, Timeline, continuous, interpolate
from .unknowns import ACCELEROMETER, GYROSCOPE, UNMOVED, ImuTerms, Unknowns

SPACING_S = 0.05  # of the knots: an IMU shows faster motion than pixels do
SAMPLE_PERIOD_S = SPACING_S / 4  # several samples for each knot, or they would not determine it
LONGEST_DELAY_S = 1.0  # searched each way between the IMU and the cameras: more than any driver adds
BLUR_S = 0.2  # accelerations from pixels are noisy, so both sides are compared at low frequencies only
WINDOWS_S = (2.0, 6.0, 20.0)  # over which the gyroscope is integrated: longer as its bias becomes known
DELAY, BIAS, DOWN = 0, slice(1, 4), slice(4, 7)  # of a guess: clock, gyroscope bias and gravity


def read_samples(table: ImuTable, origin_ns: int) -> ImuSamples | None:
    """Averages the samples in short slots, which bounds the work at any rate and keeps vibration from aliasing."""
    finite = np.isfinite(np.c_[table.angular_rates, table.specific_forces]).all(axis=1)
    stamps_ns, rows = np.unique(table.stamps_ns[finite], return_index=True)
    times = (stamps_ns - origin_ns) * 1e-9
    _, slots, counts = np.unique(np.floor(times / SAMPLE_PERIOD_S), return_inverse=True, return_counts=True)
    if len(counts) < 2:
        return None
    times, rates, forces = (
        (sum_by(slots, column, len(counts)).T / counts).T
        for column in (times, table.angular_rates[finite][rows], table.specific_forces[finite][rows])
    )
    return ImuSamples(times, counts * (np.median(np.diff(times)) / counts.mean()), rates, forces)


def samples_within(samples: ImuSamples, timeline: Timeline) -> ImuSamples:
    rows = timeline.covers(samples.times)
    return ImuSamples(samples.times[rows], samples.spans[rows], samples.rates[rows], samples.forces[rows])


def add_imu(unknowns: Unknowns, samples: ImuSamples, keypoints: Floats, gravity: float) -> Unknowns:
    """The same solution on the IMU's clock and on finer knots. A bare point must be in a roughly level frame.

    `gravity` is what the accelerometer senses of it, which may be zero.
    """
    path = unknowns.path.resampled(replace(unknowns.path.timeline, spacing=SPACING_S))
    if np.linalg.matrix_rank(keypoints - keypoints[0], tol=0.02 * np.ptp(keypoints) + 1e-9) >= 2:
        delay, bias, down = _match_rates(path, samples)
    else:
        if path.orientations is not None:
            path = Path(path.timeline, path.positions + rotations.rotate(path.orientations, keypoints.mean(axis=0)))
        delay, bias, down, orientations, shortfall = _match_forces(path, samples, gravity)
        if unknowns.path.orientations is None:
            growth = replace(UNMOVED, scale=shortfall)
            unknowns, path = unknowns.moved(growth), Path(path.timeline, growth(path.positions))
        path = path.of_body(orientations, keypoints.mean(axis=0))
    timeline = path.timeline.delayed(delay)
    biases = np.tile(np.r_[bias, np.zeros(3)], (len(timeline.knot_times), 1))
    imu = ImuTerms(biases, gravity * down / (np.linalg.norm(down) + 1e-12) + 1e-12, np.zeros((2, 3, 3)), gravity > 0)
    return Unknowns(replace(unknowns.rig, offsets=unknowns.rig.offsets + delay), path.resampled(timeline, delay), imu)


def at_knots(samples: ImuSamples, timeline: Timeline, delay: float) -> tuple[Floats, Floats]:
    """Rates and forces, each the mean over its knot's share of time."""
    shares = (np.arange(4) - 1.5) * SAMPLE_PERIOD_S
    times = (timeline.knot_times[:, None] + delay + shares).ravel()
    means = interpolate(times, samples.times, np.c_[samples.rates, samples.forces]).reshape(-1, 4, 6).mean(axis=1)
    return means[:, GYROSCOPE], means[:, ACCELEROMETER]


def _match_rates(path: Path, samples: ImuSamples) -> tuple[float, Floats, Floats]:
    """Delay, gyroscope bias and gravity, for a path whose orientation the keypoints gave."""
    timeline, times = path.timeline, path.timeline.knot_times
    attitude, heard = path.attitude(*timeline.weights(times)), is_near(times, samples.times)

    def differences(delay: float) -> Floats:
        return (at_knots(samples, timeline, delay)[0] - attitude.body_rates)[heard]

    def misfit(delay: float) -> float:
        errors = differences(delay)
        # Of delays that fit alike, as on a flight that repeats itself, the shortest wins.
        return float(np.mean(np.abs(errors - np.median(errors, axis=0))) * (1 + 0.1 * abs(delay)))

    delay = min(np.arange(-LONGEST_DELAY_S, LONGEST_DELAY_S, 0.02).tolist(), key=misfit)
    forces = (attitude.R_world_body @ at_knots(samples, timeline, delay)[1][:, :, None])[:, :, 0]
    return delay, np.median(differences(delay), axis=0), np.median((path.position(times, 2) - forces)[heard], axis=0)


def _match_forces(path: Path, samples: ImuSamples, gravity: float) -> tuple[float, Floats, Floats, Floats, float]:
    """Delay, gyroscope bias, gravity, the knots' orientations, and how many times the path is too small.

    The gyroscope gives the orientation up to one rotation per window of time. That rotation is the one which lays the
    measured forces over `p̈ − g`, so only seven numbers are left to search for. Gravity's strength gives the
    path's scale. With gravity removed, the strength of the accelerations does.
    """
    timeline, times = path.timeline, path.timeline.knot_times
    inside = np.clip(times, timeline.starts[timeline.knot_stretches], timeline.ends[timeline.knot_stretches])
    accelerations = timeline.smooth(path.position(inside, 2), BLUR_S)
    ends = np.r_[timeline.starts, timeline.ends]
    weights = np.where(is_near(times, np.sort(ends), 2 * BLUR_S) | ~is_near(times, samples.times), 0.01, 1.0)[:, None]

    def compare(guess: Floats, window_s: float) -> tuple[Floats, Floats, float]:
        rates, forces = at_knots(samples, timeline, guess[DELAY])
        integrated = integrate((rates[1:] + rates[:-1] - 2 * guess[BIAS]) / 2 * SPACING_S)
        measured = timeline.smooth(rotations.rotate(integrated, forces), BLUR_S)
        expected = accelerations - guess[DOWN] if gravity else accelerations
        if gravity:
            scale = np.linalg.norm(guess[DOWN]) / gravity
        else:
            scale = (np.linalg.norm(weights * expected) + 1e-12) / (np.linalg.norm(weights * measured) + 1e-12)
        measured = measured * scale
        products = (weights * expected)[:, :, None] * measured[:, None, :]
        parts = np.split(products, timeline.first_knots[1:])
        sums = np.concatenate([gaussian_filter1d(part, window_s / 3 / SPACING_S, 0, mode="constant") for part in parts])
        alignments = rotations.from_matrix(sums)
        errors = weights * (rotations.rotate(alignments, measured) - expected)
        return errors, rotations.multiply(alignments, integrated), float(scale)

    start = np.array([0, 0, 0, 0, 0, 0, -gravity])
    prior_sigmas = np.array([0.3, 0.1, 0.1, 0.1, 3, 3, 3])  # s, rad/s, m/s²: for what a gentle flight does not show

    def residuals(guess: Floats, window_s: float) -> Floats:
        return np.asarray(np.r_[compare(guess, window_s)[0].ravel(), (guess - start) / prior_sigmas])

    guess, settings = start, {"x_scale": prior_sigmas, "loss": "soft_l1", "f_scale": 0.5, "ftol": 1e-3, "max_nfev": 10}
    for window_s in WINDOWS_S:
        guess = least_squares(residuals, guess, args=(window_s,), **settings).x
    _, orientations, scale = compare(guess, WINDOWS_S[-1])
    return float(guess[DELAY]), guess[BIAS], guess[DOWN], continuous(orientations), 1 / scale


def integrate(turns: Floats) -> Floats:
    """The orientations before and after each of a run of body-side turns, by doubling rather than one by one."""
    orientations = rotations.exp(np.r_[np.zeros((1, 3)), turns])
    reach = 1
    while reach < len(orientations):
        orientations[reach:] = rotations.multiply(orientations[:-reach], orientations[reach:])
        reach *= 2
    return orientations
