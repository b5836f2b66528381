"""Stone Soup's side: its covariance intersection, and its extended Kalman filter for one point with no IMU.

It is given every help: an analytic Jacobian, its input objects built and the lenses removed before the clock starts,
the same process noise and gate, and a new start by triangulation whenever the gate has shut the target out.
"""

import math
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from stonesoup.base import Property
from stonesoup.mixturereducer.gaussianmixture import CovarianceIntersection
from stonesoup.models.base import GaussianModel
from stonesoup.models.measurement.base import MeasurementModel
from stonesoup.models.transition.linear import LinearGaussianTransitionModel
from stonesoup.predictor.kalman import ExtendedKalmanPredictor
from stonesoup.types.array import CovarianceMatrix, StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import ExtendedKalmanUpdater

from ...core.arrays import Floats, Ints
from ...core.rotations import IDENTITY
from ...core.tables import PoseTable, Recording
from .sightlines import residuals, sightlines_of

SIMULTANEOUS_NS = 100_000_000  # detections this close in time may be triangulated
RESTART_AFTER_NS = 500_000_000  # how long fewer than two cameras may pass the gate before a new start
START_SPEED_SIGMA = 5.0  # m/s: a drone's cruise
POSITION, VELOCITY = slice(0, None, 2), slice(1, None, 2)  # Stone Soup's order is x, vx, y, vy, z, vz
_UNIT_NOISE = CovarianceMatrix(np.eye(2))
_IDENTITY, _DRIFT = np.eye(6), np.kron(np.eye(3), [[0, 1], [0, 0]])
_POSITIONS, _VELOCITIES = _DRIFT @ _DRIFT.T, _DRIFT.T @ _DRIFT


def intersection(means: Floats, covariances: Floats) -> Callable[[], tuple[Floats, Floats]]:
    states = [GaussianState(mean, covariance) for mean, covariance in zip(means, covariances, strict=True)]
    weights = 1 / np.trace(covariances, axis1=1, axis2=2)

    def fuse() -> tuple[Floats, Floats]:
        fused = CovarianceIntersection.merge_components(*states, weights=weights)
        return fused.state_vector, fused.covar

    return fuse


class ConstantVelocity3D(LinearGaussianTransitionModel):  # type: ignore[misc]
    """Stone Soup's own `ConstantVelocity`, combined three times, is the same but spends its time in `block_diag`."""

    noise_density: float = Property(doc="Of the acceleration.")
    ndim_state = 6

    def matrix(self, time_interval: timedelta, **_: Any) -> Any:
        return _IDENTITY + time_interval.total_seconds() * _DRIFT

    def covar(self, time_interval: timedelta, **_: Any) -> Any:
        t = time_interval.total_seconds()
        return self.noise_density**2 * (t**3 / 3 * _POSITIONS + t**2 / 2 * (_DRIFT + _DRIFT.T) + t * _VELOCITIES)


class Sightline(MeasurementModel, GaussianModel):  # type: ignore[misc]
    """The measurement is whitened, so it is always zero, with unit noise."""

    origin: np.ndarray = Property(doc="The camera's position.")
    whitener: np.ndarray = Property(doc="See Sightlines.")
    ndim_meas = 2

    def function(self, state: Any, noise: bool = False, **_: Any) -> Any:
        offset = np.asarray(state.state_vector)[POSITION, 0] - self.origin
        return StateVector(self.whitener.dot(offset) / math.sqrt(offset.dot(offset)))

    def jacobian(self, state: Any, **_: Any) -> Floats:
        offset = np.asarray(state.state_vector)[POSITION, 0] - self.origin
        squared = offset.dot(offset)
        jacobian = np.zeros((2, 6))
        jacobian[:, POSITION] = (self.whitener - self.whitener.dot(offset)[:, None] * offset / squared) / math.sqrt(
            squared
        )
        return jacobian

    def covar(self, **_: Any) -> Any:
        return _UNIT_NOISE


class KalmanFilter:
    def __init__(self, recording: Recording) -> None:
        network = recording.network
        self._lines = lines = sightlines_of(recording)
        self._gate, self._lost_ns = network.fusion.gate_sigmas**2, round(network.fusion.lost_after * 1e9)
        motion = ConstantVelocity3D(noise_density=network.target.acceleration_noise_density)
        self._predictor = ExtendedKalmanPredictor(motion)
        self._updater = ExtendedKalmanUpdater(force_symmetric_covariance=True)
        self._detections = [
            Detection(
                StateVector([0.0, 0.0]),
                timestamp=datetime.min + timedelta(microseconds=elapsed_ns / 1000),
                measurement_model=Sightline(ndim_state=6, mapping=(0, 2, 4), origin=origin, whitener=whitener),
            )
            for elapsed_ns, origin, whitener in zip(
                (lines.stamps_ns - lines.stamps_ns[0]).tolist(), lines.origins, lines.whiteners, strict=True
            )
        ]
        self._track: list[tuple[int, Any]] = []

    def run(self) -> None:
        state, self._track = None, []
        newest_rows: dict[int, int] = {}
        passed_ns: dict[int, int] = {}
        rows = zip(self._lines.stamps_ns.tolist(), self._lines.cameras.tolist(), self._detections, strict=True)
        for row, (stamp_ns, camera, detection) in enumerate(rows):
            newest_rows[camera] = row
            if state is not None and (updated := self._update(state, detection)) is not None:
                state, passed_ns[camera] = updated, stamp_ns
            elif sum(stamp_ns - then_ns < RESTART_AFTER_NS for then_ns in passed_ns.values()) >= 2:
                continue
            else:
                together = {
                    c: r for c, r in newest_rows.items() if stamp_ns - self._lines.stamps_ns[r] < SIMULTANEOUS_NS
                }
                if (started := self._triangulate(list(together.values()), detection.timestamp)) is None:
                    continue
                state, passed_ns = started, dict.fromkeys(together, stamp_ns)
            self._track.append((stamp_ns, state.state_vector))

    def poses(self, stamps_ns: Ints) -> PoseTable:
        """What it believed at each of the stamps at which it was tracking, from earlier detections alone."""
        known_ns = np.array([stamp_ns for stamp_ns, _ in self._track], dtype=np.int64)
        means = np.array([np.asarray(mean) for _, mean in self._track]).reshape(-1, 6)
        rows = np.searchsorted(known_ns, stamps_ns) - 1
        stamps_ns, rows = stamps_ns[rows >= 0], rows[rows >= 0]
        ahead_ns = stamps_ns - known_ns[rows]
        positions = means[rows, POSITION] + means[rows, VELOCITY] * ahead_ns[:, None] / 1e9
        fresh = ahead_ns < self._lost_ns
        return PoseTable(stamps_ns[fresh], positions[fresh], np.tile(IDENTITY, (int(fresh.sum()), 1)))

    def _update(self, state: Any, detection: Any) -> Any:
        prediction = self._predictor.predict(state, timestamp=detection.timestamp)
        expected = self._updater.predict_measurement(prediction, detection.measurement_model)
        (x, y), (xx, xy, _, yy) = expected.state_vector.ravel().tolist(), expected.covar.ravel().tolist()
        if not x * x * yy - 2 * x * y * xy + y * y * xx < self._gate * (xx * yy - xy * xy):
            return None
        return self._updater.update(SingleHypothesis(prediction, detection, expected))

    def _triangulate(self, rows: list[int], timestamp: datetime) -> Any:
        if len(rows) < 2:
            return None
        lines = self._lines
        origins, directions, whiteners = lines.origins[rows], lines.directions[rows], lines.whiteners[rows]
        across = np.eye(3) - directions[:, :, None] * directions[:, None, :]
        point = np.linalg.lstsq(across.reshape(-1, 3), (across @ origins[:, :, None]).ravel(), rcond=None)[0]
        errors, jacobians = residuals(point[None], origins, whiteners)
        # The detections are not simultaneous, so both the test and the covariance are generous.
        if np.sum(errors**2, axis=1).max() > 9 * self._gate or np.sum((point - origins) * directions, axis=1).min() < 0:
            return None
        covariance = START_SPEED_SIGMA**2 * np.eye(6)
        covariance[POSITION, POSITION] = self._gate * np.linalg.pinv(np.einsum("nia,nib->ab", jacobians, jacobians))
        return GaussianState(np.c_[point, np.zeros(3)].ravel(), covariance, timestamp=timestamp)
