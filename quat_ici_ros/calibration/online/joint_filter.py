"""One Kalman filter over the target's motion and the whole calibration. It decides nothing but which rays to gate."""

import copy
import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.state import (
    GYROSCOPE_BIAS,
    ORIENTATION,
    POSITION,
    POSITION_ERROR,
    TURN_RATE,
    VELOCITY,
    correct,
    symmetric_inverse,
    total_variance,
)
from ...core.values import Belief, View
from ...filtering.geometry import TargetGeometry
from ...filtering.propagation import Inputs, Propagator
from . import unknowns as u
from .covariances import carry_errors, move_pivot, shear_position, stack_rows
from .residuals import calibration_rows


class JointFilter:
    """The errors are the target's, then those of `values`, which `unknowns` lays out."""

    def __init__(self, geometry: TargetGeometry, shared_prior: Floats) -> None:
        self._geometry, self._size = geometry, geometry.size
        self.values, self.prior, self.walk = np.zeros(u.SHARED), shared_prior.copy(), np.zeros(u.SHARED)
        self._covariance = np.diag(np.r_[np.zeros(self._size), shared_prior])
        self.firsts: dict[int, int] = {}  # by source: where its unknowns begin
        self.origins: dict[int, Floats] = {}
        self.jitters: dict[int, Floats] = {}  # of robots: the covariance of what is new in each pose's error
        self.mean: Floats = np.zeros(0)
        self._centre: Floats = np.zeros(0)
        self.stamp_ns = self.began_ns = 0  # on the IMU's clock
        self.stray_sigma = 0.0  # m: by how much the last update was expected to move the target

    @property
    def covariance(self) -> Floats:
        """Of `values`."""
        return self._covariance[self._size :, self._size :]

    def copy(self) -> "JointFilter":
        twin = copy.copy(self)
        twin.values, twin.prior, twin._covariance = self.values.copy(), self.prior.copy(), self._covariance.copy()
        twin.firsts, twin.origins = dict(self.firsts), dict(self.origins)
        return twin

    def add_camera(self, source: int, origin: Floats, prior: Floats, walk: Floats) -> None:
        """`prior` and `walk` are its unknowns' variances, and what those gain in a second."""
        self.firsts[source], self.origins[source] = len(self.values), origin
        self.values, self.prior = np.concatenate([self.values, 0 * prior]), np.concatenate([self.prior, prior])
        self.walk, old = np.concatenate([self.walk, walk]), self._covariance
        self._covariance = np.zeros((len(old) + u.PER_CAMERA,) * 2)
        self._covariance[: len(old), : len(old)] = old
        self.restart_camera(source, 0 * prior, prior)

    def restart_camera(self, source: int, values: Floats, prior: Floats) -> None:
        own = self.part_of(source)
        self.values[own], self.prior[own] = values, prior
        self._replace_block(slice(self._size + own.start, self._size + own.stop), np.diag(prior))

    def restart_imu_clock(self) -> None:
        own = slice(u.IMU_CLOCK, u.IMU_DRIFT + 1)
        self.values[own] = 0
        self._replace_block(slice(self._size + own.start, self._size + own.stop), np.diag(self.prior[own]))

    def part_of(self, source: int) -> slice:
        return slice(self.firsts[source], self.firsts[source] + u.PER_CAMERA)

    def restart_target(self, stamp_ns: int, belief: Belief) -> None:
        if not len(self.mean):
            self._centre, self.stamp_ns, self.began_ns = belief.mean[POSITION], stamp_ns, stamp_ns
        self._wander(stamp_ns)
        self.mean = belief.mean
        self._replace_block(slice(0, self._size), belief.covariance)

    def offsets_ns(self, stamp_ns: int) -> dict[int, int]:
        """By source: what takes its stamps to the IMU's clock."""
        values, age_ns = self.values.tolist(), stamp_ns - self.began_ns
        imu_ns = 1e9 * values[u.IMU_CLOCK] + age_ns * values[u.IMU_DRIFT]
        return {
            source: round(1e9 * values[first + u.CLOCK] + age_ns * values[first + u.DRIFT] - imu_ns)
            for source, first in self.firsts.items()
        }

    def update(
        self, views: Sequence[tuple[int, int, View]], propagator: Propagator, inputs: Inputs, noise: float, gate: float
    ) -> list[int]:
        """With some views at once, each led by its true stamp and its source. Returns how many rays of each passed.

        `noise` multiplies the pixels' variance. Each ray is gated by what all others say.
        """
        for _, source, view in views:
            self._follow_origin(source, view.origin)
        size, covariance = self._size, self._covariance
        C, S, residual, owners = self._linearised(views, propagator, inputs, noise)
        information, passed = _gated(symmetric_inverse(S), residual, gate)
        gain = C.T @ information
        error = gain @ residual
        learnt = gain @ C
        covariance -= learnt
        self.stray_sigma = math.sqrt(abs(total_variance(learnt, POSITION_ERROR)))
        before, self.mean = self.mean, correct(self.mean, covariance[:size, :size], error[:size])[0]
        self._keep_delay_open(self.mean[VELOCITY] - before[VELOCITY])
        self.values += error[size:]
        kept = [owner for owner, passes in zip(owners, passed, strict=True) if passes]
        return [kept.count(index) for index in range(len(views))]

    def _linearised(
        self, views: Sequence[tuple[int, int, View]], propagator: Propagator, inputs: Inputs, noise: float
    ) -> tuple[Floats, Floats, Floats, list[int]]:
        """Predicts to the last view, and linearises all rays along the way.

        Returns the residuals' covariance with the error there and with each other, them, and each ray's view.
        """
        size, covariance, at_ns, keypoints = self._size, self._covariance, self.stamp_ns, self._geometry.keypoints
        self._wander(max(views[-1][0], at_ns))
        most = 2 * sum([len(view.rays) for _, _, view in views])
        C, S, residual = np.empty((most, len(covariance))), np.zeros((most, most)), np.empty(most)
        S.ravel()[:: most + 1] = noise
        owners: list[int] = []
        for index, (stamp_ns, source, view) in enumerate(views):
            done, first = 2 * len(owners), self.firsts[source]
            if stamp_ns > at_ns:
                self.mean, F, Q = propagator.transition(self.mean, inputs, at_ns, stamp_ns)
                carry_errors(covariance, C[:done], F, Q)
                at_ns = stamp_ns
            times = (stamp_ns - at_ns) * 1e-9, (view.stamp_ns - self.began_ns) * 1e-9
            rate, places = self._turn_rate(inputs, at_ns), (view.origin, self._centre)
            rows = calibration_rows(self.mean, size, rate, self.values, first, places, times, view.rays, keypoints)
            stack_rows(covariance, C, S, residual, done, rows)
            if source in self.jitters and total_variance(self.jitters[source], u.POSE):
                new, by_pose = slice(done, done + len(rows)), rows[:, size + first :][:, u.POSE]
                S[new, new] += by_pose @ self.jitters[source] @ by_pose.T
            owners += [index] * (len(rows) // 2)
        done = 2 * len(owners)
        return C[:done], S[:done, :done], residual[:done], owners

    def _keep_delay_open(self, velocity_step: Floats) -> None:
        """Pixels show `p + v τ`, for the cameras' mean delay `τ`. That keeps its covariance as `v` is revised.

        Otherwise each revision would pass for an acceleration, and lend false knowledge of `τ`.
        """
        size, delay = self._size, np.zeros(len(self._covariance))
        delay[size + u.SHARED + u.CLOCK :: u.PER_CAMERA], delay[size + u.IMU_CLOCK] = 1 / len(self.firsts), -1
        shear_position(self._covariance, velocity_step, delay)

    def _wander(self, stamp_ns: int) -> None:
        gained, self.stamp_ns = self.walk * (max(stamp_ns - self.stamp_ns, 0) * 1e-9), stamp_ns
        self.prior += gained
        self._covariance.ravel()[:: len(self._covariance) + 1][self._size :] += gained

    def _replace_block(self, part: slice, covariance: Floats) -> None:
        self._covariance[part] = self._covariance[:, part] = 0
        self._covariance[part, part] = covariance

    def _follow_origin(self, source: int, origin: Floats) -> None:
        """A correction turns about where its camera is now, since that is where a robot's heading goes astray."""
        if origin is not self.origins[source]:
            move_pivot(self._covariance, self.values, self.firsts[source], origin - self.origins[source])
            self.origins[source] = origin

    def _turn_rate(self, inputs: Inputs, stamp_ns: int) -> Floats:
        mean, samples = self.mean, inputs.samples
        if not self._geometry.inertial or not samples:
            return mean[TURN_RATE] if self._geometry.has_turn_rate else np.zeros(3)
        _, x, y, z, *_ = samples[min(bisect_left(samples, (stamp_ns,)), len(samples) - 1)]
        rate = np.subtract((x, y, z), mean[GYROSCOPE_BIAS] if len(mean) >= GYROSCOPE_BIAS.stop else 0.0)
        return rotations.rotate(mean[ORIENTATION], rate)


def _gated(information: Floats, residual: Floats, gate: float) -> tuple[Floats, list[bool]]:
    """Takes out the worst ray until each fits the others. `information` is `S⁻¹`, and is zero for rays that are out.

    With `w = S⁻¹ r`, ray `i` lies at the squared distance `wᵢᵀ (S⁻¹)ᵢᵢ⁻¹ wᵢ` from what the others predict.
    """
    passed = [True] * (len(residual) // 2)
    while any(passed):
        w = (information @ residual).tolist()
        own, across = information.diagonal().tolist(), information.diagonal(1).tolist()
        distances = [
            (c * x * x - 2 * b * x * y + a * y * y) / (a * c - b * b) if passes and a * c > b * b else 0.0
            for passes, x, y, a, b, c in zip(passed, w[::2], w[1::2], own[::2], across[::2], own[1::2], strict=True)
        ]
        if (worst := max(distances)) <= gate:
            break
        index = distances.index(worst)
        for row in (2 * index, 2 * index + 1):
            information = information - np.outer(information[row], information[row] / information[row, row])
        passed[index] = False
    return information, passed
