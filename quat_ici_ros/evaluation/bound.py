"""The causal bound: the error of a filter that has every detection which could have reached a camera.

No distributed filter on the same links can do better, to first order. The linear model is derived here from the
true motion, apart from the estimator's, so that a wrong Jacobian there cannot move the bound with it.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Ints
from ..core.network import Network
from ..core.state import (
    ACCELEROMETER_BIAS_ERROR,
    ATTITUDE_ERROR,
    GYROSCOPE_BIAS_ERROR,
    POSITION_ERROR,
    TURN_RATE_ERROR,
    VELOCITY_ERROR,
)
from ..core.tables import Recording
from ..filtering.motion import motion_of
from ..simulation.scene import Scene
from ..simulation.sensors import camera_poses

STEPS_PER_SECOND = 100  # of the integration along the true path, which turns little in 10 ms
FULL_SIZE, POINT_SIZE = ACCELEROMETER_BIAS_ERROR.stop, 6  # of an error: with biases, and of position and velocity alone


class LinearModel(NamedTuple):
    """The error state along the true path, epoch by epoch."""

    transitions: Floats  # (epochs, n, n)
    noises: Floats  # (epochs, n, n)
    information: Floats  # (epochs, cameras, n, n): `Hᵀ R⁻¹ H` of each camera's rays, at the epoch's end


def error_axes(size: int) -> Ints:
    """Which axes of the fullest error state one of this size has: a point's has no attitude."""
    return np.r_[POSITION_ERROR, VELOCITY_ERROR] if size == POINT_SIZE else np.arange(size)


def linearise(scene: Scene, recording: Recording, epochs: int) -> LinearModel:
    """The model of a flight that starts on an epoch's boundary, and whose cameras fire as each epoch ends."""
    period_ns = scene.network.fusion.period_ns
    starts_ns = scene.start_ns + period_ns * np.arange(epochs)
    size, steps = motion_of(scene.network.target).size, max(1, round(STEPS_PER_SECOND * period_ns / 1e9))
    step_s = period_ns / 1e9 / steps
    transitions, noises = np.tile(np.eye(size), (epochs, 1, 1)), np.zeros((epochs, size, size))
    for step in range(steps):
        rates, densities = _dynamics(scene, starts_ns + round((step + 0.5) * period_ns / steps))
        half = np.eye(size) + rates * step_s / 2 + rates @ rates * step_s**2 / 8
        whole = half @ half
        transitions = whole @ transitions
        noises = whole @ noises @ _transposed(whole) + step_s * (half * densities**2) @ _transposed(half)

    information = np.zeros((epochs, len(scene.network.cameras), size, size))
    for column, (name, camera) in enumerate(scene.network.cameras.items()):
        if name in recording.detections:
            stamps_ns = recording.detections[name].stamps_ns + camera.time_offset_ns
            rows = (stamps_ns - scene.start_ns) // period_ns
            kept = rows < epochs
            slopes = _pixel_jacobians(scene, name, stamps_ns[kept], recording.detections[name].keypoints[kept])
            np.add.at(information[:, column], rows[kept], _transposed(slopes) @ slopes / camera.pixel_sigma**2)
    return LinearModel(transitions, noises, information)


def vector_clocks(network: Network, is_up: Callable[[str, str, int], bool], epochs: range) -> Iterator[Ints]:
    """After each epoch, `[i, j]` counts the epochs of camera j's rays that camera i could have.

    An epoch's message holds the sender's rays of that epoch, and all that it knew when the epoch began.
    So a ray moves one hop in its own epoch, and one more in each epoch after it.
    """
    index = {name: row for row, name in enumerate(network.cameras)}
    clocks = np.zeros((len(index), len(index)), dtype=np.int64)
    for count, epoch in enumerate(epochs, start=1):
        np.fill_diagonal(clocks, count)
        sent, clocks = clocks, clocks.copy()
        for name, camera in network.cameras.items():
            heard = [index[sender] for sender in camera.neighbours if is_up(sender, name, epoch)]
            clocks[index[name]] = sent[[index[name], *heard]].max(axis=0)
        yield clocks.copy()


def causal_variances(model: LinearModel, initial: Floats, clocks: Iterable[Ints]) -> Floats:
    """The covariance's diagonal (epochs, receivers, n) after each epoch, given the rays that `clocks` allow.

    Each receiver keeps its covariance at every past epoch, and redoes those that it has learnt more about.
    """
    epochs, cameras, size, _ = model.information.shape
    variances: list[Floats] = []
    for now, clock in enumerate(clocks):
        if now == 0:
            history, known = np.tile(initial, (epochs + 1, len(clock), 1, 1)), np.zeros_like(clock)
        redo_from = np.where(clock > known, known, now).min(axis=1)
        for epoch in range(redo_from.min(), now + 1):
            rows = np.flatnonzero(redo_from <= epoch)
            transition = model.transitions[epoch]
            prior = transition @ history[epoch, rows] @ transition.T + model.noises[epoch]
            information = ((clock[rows] > epoch) @ model.information[epoch].reshape(cameras, -1)).reshape(prior.shape)
            posterior = np.linalg.solve(np.eye(size) + prior @ information, prior)
            history[epoch + 1, rows] = (posterior + _transposed(posterior)) / 2
        known = clock
        variances.append(np.diagonal(history[now + 1], axis1=1, axis2=2).copy())
    return np.array(variances)


def _dynamics(scene: Scene, stamps_ns: Ints) -> tuple[Floats, Floats]:
    """`F` (stamps, n, n) and the noise densities (n,) of `ė = F e + w`.

    With an IMU, `δθ̇ = −R δb_g` and `δv̇ = −[R f]× δθ − R δb_a`. Its noise is alike on all axes, so needs no turning.
    """
    target, size = scene.network.target, motion_of(scene.network.target).size
    rates, densities = np.zeros((len(stamps_ns), FULL_SIZE, FULL_SIZE)), np.zeros(FULL_SIZE)
    rates[:, POSITION_ERROR, VELOCITY_ERROR] = np.eye(3)
    motion = scene.motion(stamps_ns)
    if target.motion == "imu" and target.imu:
        R_world_body = rotations.to_matrix(motion.orientations_xyzw)
        forces_world = (R_world_body @ motion.specific_forces[..., None])[..., 0]
        rates[:, VELOCITY_ERROR, ATTITUDE_ERROR] = -rotations.skew(forces_world)
        rates[:, ATTITUDE_ERROR, GYROSCOPE_BIAS_ERROR] = -R_world_body
        rates[:, VELOCITY_ERROR, ACCELEROMETER_BIAS_ERROR] = -R_world_body
        densities[ATTITUDE_ERROR] = target.imu.gyroscope_noise_density
        densities[VELOCITY_ERROR] = target.imu.accelerometer_noise_density
        densities[GYROSCOPE_BIAS_ERROR] = target.imu.gyroscope_random_walk
        densities[ACCELEROMETER_BIAS_ERROR] = target.imu.accelerometer_random_walk
    else:
        turn_rates_world = rotations.rotate(motion.orientations_xyzw, motion.angular_rates)
        rates[:, ATTITUDE_ERROR, ATTITUDE_ERROR] = rotations.skew(turn_rates_world)
        rates[:, ATTITUDE_ERROR, TURN_RATE_ERROR] = np.eye(3)
        densities[VELOCITY_ERROR] = target.acceleration_noise_density
        densities[TURN_RATE_ERROR] = target.angular_acceleration_noise_density
    kept = error_axes(size)
    return rates[:, kept[:, None], kept], densities[kept]


def _pixel_jacobians(scene: Scene, name: str, stamps_ns: Ints, keypoints: Ints) -> Floats:
    """(detections, 2, n): a keypoint at `p + R k` moves by `δp − [R k]× δθ`."""
    camera, target, motion = scene.network.cameras[name], scene.network.target, scene.motion(stamps_ns)
    assert camera.pixel_lens is not None
    points_body = np.array([target.keypoints[key] for key in keypoints.tolist()]).reshape(-1, 3)
    arms = rotations.rotate(motion.orientations_xyzw, points_body)
    origins, R_world_camera = camera_poses(camera, scene.robot_motion(name, stamps_ns))
    points_camera = ((motion.positions + arms - origins)[:, None] @ R_world_camera)[:, 0]
    by_point = camera.pixel_lens.project_with_jacobian(points_camera)[1] @ _transposed(R_world_camera)
    slopes = np.zeros((len(stamps_ns), 2, FULL_SIZE))
    slopes[:, :, POSITION_ERROR], slopes[:, :, ATTITUDE_ERROR] = by_point, -by_point @ rotations.skew(arms)
    return slopes[:, :, error_axes(motion_of(target).size)]


def _transposed(matrices: Floats) -> Floats:
    return np.swapaxes(matrices, -1, -2)
