"""One flight, tracked by one rule over one draw of the links."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.state import ATTITUDE_ERROR, EXTRAS, POSITION, POSITION_ERROR, TURN_RATE_ERROR, minus, plus
from ...core.tables import Recording
from ...core.values import Belief, Estimate
from ...estimator.estimator import Estimator
from ...filtering.motion import motion_of
from ...simulation.feeds import CENTRAL
from ...simulation.links import Links
from ...simulation.runner import run_network
from ...simulation.scene import Scene
from ..bound import FULL_SIZE, POINT_SIZE, causal_variances, error_axes, linearise, vector_clocks
from ..errors import nees
from .plan import Case, Plan

# Small enough for the linear bound to hold from the first epoch.
INITIAL_POSE_AND_VELOCITY_SIGMAS = (0.1, 0.05, 0.1)  # m, rad, m/s
INITIAL_ANGULAR_RATE_SIGMA = 0.1  # rad/s


class Flight(NamedTuple):
    """What all the cases of one run share, so that they differ by rule and link rate alone."""

    seed: int
    scene: Scene
    recording: Recording
    start: Belief  # one draw for all cameras
    truth: Floats  # the true state at each epoch's end


class Trial(NamedTuple):
    """Arrays of (epochs, cameras), NaN where there is no such figure. The bound's squares are expectations."""

    position_squares: Floats  # m²
    orientation_squares: Floats  # rad²
    nees: Floats  # per degree of freedom of the whole state
    track: Floats | None  # (epochs, 3): the first camera's positions


def fly(plan: Plan, path: str, run: int) -> Flight:
    seed = zlib.crc32(f"{plan.seed} {path} {run}".encode())
    scene = Scene(plan.network, seed, settings=plan.settings(path))
    target, period_ns = plan.network.target, plan.network.fusion.period_ns
    recording, _ = scene.next((plan.epochs * period_ns + 1) / 1e9)  # with the IMU sample that ends the last epoch
    stamps_ns = period_ns * np.arange(plan.epochs + 1)
    motion, size = scene.motion(stamps_ns), motion_of(target).size

    columns = [motion.positions, motion.orientations_xyzw, motion.velocities]
    sigmas = [*INITIAL_POSE_AND_VELOCITY_SIGMAS, INITIAL_ANGULAR_RATE_SIGMA, 0.0]
    if size == TURN_RATE_ERROR.stop:
        columns.append(rotations.rotate(motion.orientations_xyzw, motion.angular_rates))
    if size == FULL_SIZE and target.imu and recording.imu:
        columns.append(scene.imu_biases[np.searchsorted(recording.imu.stamps_ns, stamps_ns)])
        sigmas[3:] = target.imu.gyroscope_bias_sigma, target.imu.accelerometer_bias_sigma
    truth, spread = np.hstack(columns), np.repeat(sigmas, 3)[error_axes(size)]
    mean = plus(truth[0], spread * np.random.default_rng(seed).standard_normal(size))
    if size == FULL_SIZE:
        mean[EXTRAS] = 0  # the scene has drawn the biases themselves from that spread
    return Flight(seed, scene, recording, Belief(mean, np.diag(spread**2)), truth[1:])


def run_case(flight: Flight, case: Case) -> Trial:
    links = Links(case.link_rate, flight.seed)
    return bound(flight, links) if case.rule == "bound" else track(flight, case.rule, links)


def track(flight: Flight, rule: str, links: Links, make_estimator: Callable[[str], Estimator] | None = None) -> Trial:
    """The errors of the estimators that the nodes run, at each epoch's end."""
    network = flight.recording.network
    network = replace(network, fusion=replace(network.fusion, rule=rule))
    columns = {name: column for column, name in enumerate([CENTRAL] if rule == "central" else network.cameras)}
    shape, size = (len(flight.truth), len(columns)), len(flight.start.covariance)
    means, covariances = np.full((*shape, flight.truth.shape[1]), np.nan), np.tile(np.eye(size), (*shape, 1, 1))

    def keep(name: str, estimate: Estimate) -> None:
        epoch = estimate.stamp_ns // network.fusion.period_ns - 1
        if 0 <= epoch < shape[0]:
            means[epoch, columns[name]], covariances[epoch, columns[name]] = estimate.mean, estimate.covariance

    recording = replace(flight.recording, network=network)
    run_network(recording, links, start=(0, flight.start), on_epoch=keep, make_estimator=make_estimator)
    errors = minus(flight.truth[:, None], means, size)
    return Trial(*_sums_by_part(errors**2), nees(errors, covariances), means[:, 0, POSITION].copy())


def bound(flight: Flight, links: Links) -> Trial:
    epochs = len(flight.truth)
    model = linearise(flight.scene, flight.recording, epochs)
    clocks = vector_clocks(flight.recording.network, links.is_up, range(epochs))
    variances = causal_variances(model, flight.start.covariance, clocks)
    return Trial(*_sums_by_part(variances), np.full(variances.shape[:2], np.nan), None)


def _sums_by_part(squares: Floats) -> tuple[Floats, Floats]:
    position = squares[..., POSITION_ERROR].sum(axis=-1)
    is_oriented = squares.shape[-1] > POINT_SIZE
    return position, squares[..., ATTITUDE_ERROR].sum(axis=-1) if is_oriented else np.full_like(position, np.nan)
