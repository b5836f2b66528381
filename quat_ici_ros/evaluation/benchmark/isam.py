"""GTSAM's side, with one state per epoch: iSAM2 read at its newest state, and a batch over the same factors.

Each detection counts at its own stamp, through the IMU's preintegration from the epoch's start. It has the same noise
figures and gate as the filter, and starts from the filter's first estimate, loosely held.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, V, X

from ...core.arrays import Floats, Ints
from ...core.network import ImuNoise
from ...core.tables import ImuTable, PoseTable, Recording
from .sightlines import residuals, sightlines_of

START_POSE_SIGMAS, START_SPEED_SIGMA = (0.1, 0.1), 2.0  # rad and m, m/s: loose, so that the first estimate is no help
SMALLEST_WALK = 1e-6  # rad/s²/√Hz or m/s³/√Hz: GTSAM's factor needs some


class Sightings(NamedTuple):
    """An epoch's detections, as functions of the state at its start."""

    seconds: Floats  # (n, 1) into the epoch
    levers: Floats  # (n, 3): the keypoint, moved by the specific force since, in the body frame at the start
    origins: Floats  # (n, 3), less the fall under gravity
    whiteners: Floats

    def linearise(self, pose: Any, velocity: Floats) -> tuple[Floats, Floats, Floats]:
        """The residuals (n, 2), and their derivatives by GTSAM's pose error (n, 2, 6) and the velocity (n, 2, 3)."""
        rotation = pose.rotation().matrix()
        points = pose.translation() + velocity * self.seconds + self.levers @ rotation.T
        errors, by_point = residuals(points, self.origins, self.whiteners)
        by_shift = by_point @ rotation
        by_pose = np.concatenate([np.cross(self.levers[:, None], by_shift), by_shift], axis=2)
        return errors, by_pose, by_point * self.seconds[:, :, None]

    def error(self, factor: Any, values: Any, jacobians: Any) -> Floats:
        pose_key, velocity_key = factor.keys()
        errors, by_pose, by_velocity = self.linearise(values.atPose3(pose_key), values.atVector(velocity_key))
        if jacobians is not None:
            jacobians[0], jacobians[1] = by_pose.reshape(-1, 6), by_velocity.reshape(-1, 3)
        return errors.ravel()


def newest_states(recording: Recording, imu: ImuTable, noise: ImuNoise, start: PoseTable) -> PoseTable:
    """At each epoch's end, from the first row of `start` on."""
    return _incremental(recording, imu, noise, start)[0]


def batch_states(recording: Recording, imu: ImuTable, noise: ImuNoise, start: PoseTable) -> PoseTable:
    """Levenberg-Marquardt over the whole flight. iSAM2 gates the detections and gives the start."""
    newest, smoother = _incremental(recording, imu, noise, start)
    values = gtsam.LevenbergMarquardtOptimizer(smoother.getFactorsUnsafe(), smoother.calculateEstimate()).optimize()
    return _table(newest.stamps_ns, [values.atPose3(X(k)) for k in range(len(newest.stamps_ns))])


def _incremental(recording: Recording, imu: ImuTable, noise: ImuNoise, start: PoseTable) -> tuple[PoseTable, Any]:
    network, lines = recording.network, sightlines_of(recording)
    settings = _preintegration(noise, network.target.sensed_gravity)
    ends_ns = np.arange(start.stamps_ns[0], imu.stamps_ns[-1], network.fusion.period_ns)
    state, bias, smoother = _begin(start, noise)
    poses = [state.pose()]
    for k, (from_ns, to_ns) in enumerate(pairwise(ends_ns)):
        rows = slice(*np.searchsorted(lines.stamps_ns, (from_ns, to_ns)))
        motion, levers = gtsam.PreintegratedCombinedMeasurements(settings, bias), lines.keypoints[rows].copy()
        for reached_ns in _integrate(motion, imu, from_ns, to_ns, lines.stamps_ns[rows]):
            if (now := lines.stamps_ns[rows] == reached_ns).any():
                levers[now] = motion.deltaPij() + levers[now] @ motion.deltaRij().matrix().T
        seconds = (lines.stamps_ns[rows, None] - from_ns) / 1e9
        origins = lines.origins[rows] + seconds**2 * (0, 0, network.target.sensed_gravity / 2)
        sightings = Sightings(seconds, levers, origins, lines.whiteners[rows])
        sightings = _gated(sightings, state, smoother, k, network.fusion.gate_sigmas)

        graph, predicted = gtsam.NonlinearFactorGraph(), motion.predict(state, bias)
        graph.add(gtsam.CombinedImuFactor(X(k), V(k), X(k + 1), V(k + 1), B(k), B(k + 1), motion))
        if count := len(sightings.seconds):
            graph.add(gtsam.CustomFactor(gtsam.noiseModel.Unit.Create(2 * count), [X(k), V(k)], sightings.error))
        smoother.update(graph, _values(k + 1, predicted, bias))
        state = gtsam.NavState(smoother.calculateEstimatePose3(X(k + 1)), smoother.calculateEstimateVector(V(k + 1)))
        bias = smoother.calculateEstimateConstantBias(B(k + 1))
        poses.append(state.pose())
    return _table(ends_ns, poses), smoother


def _table(ends_ns: Ints, poses: list[Any]) -> PoseTable:
    orientations = np.array([pose.rotation().toQuaternion().coeffs() for pose in poses])
    return PoseTable(ends_ns, np.array([pose.translation() for pose in poses]), orientations)


def _preintegration(noise: ImuNoise, gravity: float) -> Any:
    settings = gtsam.PreintegrationCombinedParams.MakeSharedU(gravity)
    settings.setGyroscopeCovariance(noise.gyroscope_noise_density**2 * np.eye(3))
    settings.setAccelerometerCovariance(noise.accelerometer_noise_density**2 * np.eye(3))
    settings.setBiasOmegaCovariance(max(noise.gyroscope_random_walk, SMALLEST_WALK) ** 2 * np.eye(3))
    settings.setBiasAccCovariance(max(noise.accelerometer_random_walk, SMALLEST_WALK) ** 2 * np.eye(3))
    settings.setIntegrationCovariance(1e-10 * np.eye(3))
    return settings


def _begin(start: PoseTable, noise: ImuNoise) -> tuple[Any, Any, Any]:
    x, y, z, w = start.orientations_xyzw[0]
    velocity = np.zeros(3) if start.velocities is None else start.velocities[0]
    state = gtsam.NavState(gtsam.Rot3.Quaternion(w, x, y, z), start.positions[0], velocity)
    bias, graph = gtsam.imuBias.ConstantBias(), gtsam.NonlinearFactorGraph()

    def sigmas(*values: float) -> Any:
        return gtsam.noiseModel.Diagonal.Sigmas(np.repeat(values, 3))

    graph.add(gtsam.PriorFactorPose3(X(0), state.pose(), sigmas(*START_POSE_SIGMAS)))
    graph.add(gtsam.PriorFactorVector(V(0), velocity, sigmas(START_SPEED_SIGMA)))
    biases = sigmas(noise.accelerometer_bias_sigma, noise.gyroscope_bias_sigma)
    graph.add(gtsam.PriorFactorConstantBias(B(0), bias, biases))
    settings = gtsam.ISAM2Params()
    settings.setRelinearizeThreshold(0.01)  # ten times finer than its default, and checked at every step
    settings.relinearizeSkip = 1
    smoother = gtsam.ISAM2(settings)
    smoother.update(graph, _values(0, state, bias))
    return state, bias, smoother


def _values(k: int, state: Any, bias: Any) -> Any:
    values = gtsam.Values()
    values.insert(X(k), state.pose())
    values.insert(V(k), state.velocity())
    values.insert(B(k), bias)
    return values


def _integrate(motion: Any, imu: ImuTable, from_ns: int, to_ns: int, stops_ns: Ints) -> Iterator[int]:
    """Integrates from sample to sample and stop to stop, with the readings half way; yields each stamp reached."""
    first, last = np.searchsorted(imu.stamps_ns, (from_ns, to_ns))
    around = slice(max(first - 1, 0), last + 1)
    knots = np.unique(np.concatenate([(from_ns, to_ns), imu.stamps_ns[first:last], stops_ns])) - from_ns
    middles, known = (knots[1:] + knots[:-1]) / 2, imu.stamps_ns[around] - from_ns
    columns = np.c_[imu.specific_forces[around], imu.angular_rates[around]].T
    readings = np.array([np.interp(middles, known, column) for column in columns]).T
    for (force, rate), step_ns, knot in zip(readings.reshape(-1, 2, 3), np.diff(knots), knots[1:], strict=True):
        motion.integrateMeasurement(force, rate, step_ns / 1e9)
        yield from_ns + knot


def _gated(sightings: Sightings, state: Any, smoother: Any, k: int, gate_sigmas: float) -> Sightings:
    errors, by_pose, by_velocity = sightings.linearise(state.pose(), state.velocity())
    # Twice the two marginals bounds their joint covariance.
    spreads = np.eye(2) + sum(
        2 * jacobian @ smoother.marginalCovariance(key) @ jacobian.transpose(0, 2, 1)
        for jacobian, key in ((by_pose, X(k)), (by_velocity, V(k)))
    )
    passed = np.sum(errors * np.linalg.solve(spreads, errors[:, :, None])[:, :, 0], axis=1) < gate_sigmas**2
    return Sightings(*(column[passed] for column in sightings))
