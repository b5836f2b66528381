"""How the target moves between detections."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Vector3
from ..core.network import ImuNoise, Target
from ..core.state import ATTITUDE_ERROR, EXTRAS, ORIENTATION, POSITION, TURN_RATE, TURN_RATE_ERROR, VELOCITY
from ..native import NATIVE
from ..sensors.imu import ImuSteps
from ..sensors.imu_mount import keypoints_from_imu

SILENT_TURN_DENSITY = 0.5  # rad/√s: how the attitude may wander while the IMU is silent
TURN_DURATION = 0.5  # s: about how long a target keeps turning one way
BRIEF = 1e-4  # s: an epoch's first step can be shorter, and its reading then makes up for more than its duration
START_TURN_RATE_SIGMA = 2.0  # rad/s: a brisk turn by hand


class MotionModel(Protocol):
    """Implement this to track with dynamics of your own. `state.py` gives the layout of means and errors."""

    @property
    def oriented(self) -> bool:
        """Whether the error holds an attitude."""
        ...

    @property
    def extra_sigmas(self) -> tuple[float, ...]:
        """One entry for each state after the velocity. A new track starts them at zero, with these sigmas."""
        ...

    def transition(self, mean: Floats, duration: float, imu: ImuSteps) -> tuple[Floats, Floats, Floats]:
        """The mean `duration` seconds later, its error's Jacobian by the earlier error, and the noise gained."""
        ...


def size_of(model: MotionModel) -> int:
    return (9 if model.oriented else 6) + len(model.extra_sigmas)


@dataclass(frozen=True)
class ConstantVelocity:
    """White acceleration and, if oriented, white angular acceleration: `ṗ = v`, `q(t) = exp(ω t) ⊗ q`.

    The extra state `ω` is about the world's axes.
    """

    acceleration_density: float
    angular_acceleration_density: float = 0.0
    oriented: bool = False

    @property
    def extra_sigmas(self) -> tuple[float, ...]:
        return (START_TURN_RATE_SIGMA,) * 3 if self.oriented else ()

    @property
    def size(self) -> int:
        return size_of(self)

    @property
    def coefficients(self) -> tuple[float, ...]:
        """The model as the compiled kernel reads it."""
        return (self.acceleration_density, self.angular_acceleration_density)

    def noisier(self, translation: float, rotation: float) -> "ConstantVelocity":
        """With its noise densities multiplied by these."""
        densities = translation * self.acceleration_density, rotation * self.angular_acceleration_density
        return ConstantVelocity(*densities, self.oriented)

    def transition(self, mean: Floats, duration: float, imu: ImuSteps) -> tuple[Floats, Floats, Floats]:
        return _transition(self, mean, duration, imu)

    def transition_readably(self, mean: Floats, duration: float, imu: ImuSteps) -> tuple[Floats, Floats, Floats]:
        half = self.size // 2
        moved, jacobian = mean.copy(), np.eye(self.size) + duration * np.eye(self.size, k=half)
        moved[POSITION] += duration * mean[VELOCITY]
        if self.oriented:
            turn = duration * mean[TURN_RATE]
            moved[ORIENTATION] = rotations.multiply(rotations.exp(turn), mean[ORIENTATION])
            jacobian[ATTITUDE_ERROR, ATTITUDE_ERROR] = rotations.to_matrix(rotations.exp(turn))
            jacobian[ATTITUDE_ERROR, TURN_RATE_ERROR] = duration * rotations.left_jacobian(turn)
        powers = np.repeat(self.coefficients, 3)[:half] ** 2
        integrals = np.array([[duration**3 / 3, duration**2 / 2], [duration**2 / 2, duration]])
        return moved, jacobian, np.kron(integrals, np.diag(powers))


@dataclass(frozen=True)
class Inertial:
    """Strapdown integration: `q̇ = ½ q ⊗ (ω − b_ω)`, `v̇ = R (f − b_f) + g`, `ṗ = v`.

    Each step turns the force by the attitude at its middle. The errors follow

        δθ̇ = −R δb_ω        δv̇ = −[R (f − b_f)]× δθ − R δb_f        δṗ = δv

    The biases are extra states unless both random walks are zero. While the IMU is silent, velocity and attitude
    stay as they are, and wander by `silent_acceleration_density` and `silent_turn_density`. The body then turns about
    `pivot`, its keypoints' centre: otherwise a filter would explain one keypoint's motion by a turn.
    """

    noise: ImuNoise
    gravity: float = 9.81
    silent_acceleration_density: float = 1.0
    pivot: Vector3 = (0.0, 0.0, 0.0)
    turn_noise_share: float = 0.0  # √s: the gyroscope's scale and axes err in proportion to the rate
    silent_turn_density: float = SILENT_TURN_DENSITY
    loudness: tuple[float, float] = (1.0, 1.0)  # factors on the white noise densities of translation and of rotation

    @property
    def oriented(self) -> bool:
        return True

    @property
    def extra_sigmas(self) -> tuple[float, ...]:
        noise = self.noise
        return (noise.gyroscope_bias_sigma,) * 3 + (noise.accelerometer_bias_sigma,) * 3 if noise.has_biases else ()

    @property
    def size(self) -> int:
        return size_of(self)

    @property
    def coefficients(self) -> tuple[float, ...]:
        """The model as the compiled kernel reads it."""
        noise, (translation, rotation) = self.noise, self.loudness
        white = (rotation * noise.gyroscope_noise_density, translation * noise.accelerometer_noise_density)
        walks = (noise.gyroscope_random_walk, noise.accelerometer_random_walk)
        silent = (rotation * self.silent_turn_density, translation * self.silent_acceleration_density)
        return (*white, *walks, *silent, self.gravity, self.turn_noise_share, *self.pivot)

    def noisier(self, translation: float, rotation: float) -> "Inertial":
        """With its white noise densities multiplied by these, also those of a silent IMU."""
        loudness = translation * self.loudness[0], rotation * self.loudness[1]
        kept = self.gravity, self.silent_acceleration_density, self.pivot, self.turn_noise_share
        return Inertial(self.noise, *kept, self.silent_turn_density, loudness)

    def transition(self, mean: Floats, duration: float, imu: ImuSteps) -> tuple[Floats, Floats, Floats]:
        return _transition(self, mean, duration, imu)

    def transition_readably(self, mean: Floats, duration: float, imu: ImuSteps) -> tuple[Floats, Floats, Floats]:
        size, dt = self.size, imu.durations[:, None]
        biases = mean[EXTRAS] if size > 9 else np.zeros(6)
        heard = (imu.doubts < 1)[:, None]
        turns = (imu.angular_rates - biases[:3]) * dt * heard
        attitudes = rotations.multiply(mean[ORIENTATION], _running_product(rotations.exp(turns)))
        middles = rotations.to_matrix(rotations.multiply(attitudes, rotations.exp(-turns / 2))) * heard[..., None]
        forces = (middles @ (imu.specific_forces - biases[3:])[..., None])[..., 0]
        positions, velocities = _integrate(mean[POSITION], mean[VELOCITY], forces - heard * (0, 0, self.gravity), dt)
        moved = np.concatenate([positions[-1], rotations.normalised(attitudes[-1]), velocities[-1], mean[EXTRAS]])

        # The same integrals, of derivatives by the first error, give the Jacobian up to each step's end.
        unit, dt = np.eye(15), dt[..., None]
        by_turn = -middles @ unit[9:12] * dt
        by_attitude = unit[3:6] + np.cumsum(by_turn, axis=0)
        by_force = -rotations.skew(forces) @ (by_attitude - by_turn / 2) - middles @ unit[12:15]
        by_position, by_velocity = _integrate(unit[0:3], unit[6:9], by_force, dt)
        by_bias = np.broadcast_to(unit[9:], (len(dt), 6, 15))
        jacobians = np.concatenate([by_position, by_attitude, by_velocity, by_bias], axis=1)[:, :size, :size]
        onward = jacobians[-1] @ np.linalg.inv(jacobians)
        gained = onward @ self._step_noise(imu, attitudes, turns)[:, :size, :size] @ onward.transpose(0, 2, 1)
        return moved, jacobians[-1], gained.sum(axis=0)

    def _step_noise(self, imu: ImuSteps, attitudes: Floats, turns: Floats) -> Floats:
        gyro, accelerometer, gyro_walk, accelerometer_walk, silent_turn, silent_acceleration = self.coefficients[:6]
        dt, blocks = imu.durations, np.zeros((len(imu.durations), 5, 5))
        power = accelerometer**2 + (imu.doubts * silent_acceleration) ** 2
        blocks[:, 0, 0], blocks[:, 2, 2] = power * dt**3 / 3, power * dt
        blocks[:, 0, 2] = blocks[:, 2, 0] = power * dt**2 / 2
        blocks[:, 1, 1] = gyro**2 * dt + self.turn_noise_share**2 * np.sum(turns**2, axis=1) / np.maximum(dt, BRIEF)
        blocks[:, 3, 3], blocks[:, 4, 4] = gyro_walk**2 * dt, accelerometer_walk**2 * dt
        by_turn = np.zeros((len(dt), 15, 3))
        by_turn[:, :3], by_turn[:, 3:6] = rotations.skew(rotations.rotate(attitudes, np.array(self.pivot))), np.eye(3)
        wander = ((imu.doubts * silent_turn) ** 2 * dt)[:, None, None] * by_turn @ by_turn.transpose(0, 2, 1)
        return np.asarray(np.einsum("mab,ij->maibj", blocks, np.eye(3)).reshape(-1, 15, 15) + wander)


def _transition(
    model: ConstantVelocity | Inertial, mean: Floats, duration: float, imu: ImuSteps
) -> tuple[Floats, Floats, Floats]:
    """So that a user's model which builds on one of these still has the kernel."""
    if NATIVE is None:
        return model.transition_readably(mean, duration, imu)
    moved, jacobian, noise = NATIVE.transition(model.coefficients, model.size, mean, duration, imu)
    return moved, jacobian, noise


def _running_product(quaternions: Floats) -> Floats:
    """`q₀, q₀ q₁, q₀ q₁ q₂, ...` in a logarithmic number of array operations."""
    reach = 1
    while reach < len(quaternions):
        quaternions = np.concatenate(
            [quaternions[:reach], rotations.multiply(quaternions[:-reach], quaternions[reach:])]
        )
        reach *= 2
    return quaternions


def _integrate(position: Floats, velocity: Floats, accelerations: Floats, dt: Floats) -> tuple[Floats, Floats]:
    velocities = velocity + np.cumsum(accelerations * dt, axis=0)
    return position + np.cumsum((velocities - accelerations * dt / 2) * dt, axis=0), velocities


def spans_a_plane(points: Floats) -> bool:
    """Whether points can show an orientation: three or more, and not on one line."""
    if len(points) < 3:
        return False
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(extents[1] > 0.02 * extents[0])


def motion_of(target: Target, misaligned: bool = False) -> Inertial | ConstantVelocity:
    """The model that a network file asks for. `misaligned` allows for the IMU's `alignment_sigma_deg`."""
    points = np.array(list(keypoints_from_imu(target).values()), dtype=float)
    if target.motion == "imu" and target.imu is not None:
        x, y, z = points.mean(axis=0).tolist()
        share = misaligned * math.radians(target.imu.alignment_sigma_deg) * math.sqrt(TURN_DURATION)
        return Inertial(target.imu, target.sensed_gravity, target.acceleration_noise_density, (x, y, z), share)
    oriented = spans_a_plane(points)
    return ConstantVelocity(target.acceleration_noise_density, target.angular_acceleration_noise_density, oriented)
