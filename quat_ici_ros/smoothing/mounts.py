"""The cameras' corrections, and how far they are allowed to go: as far as the flight shows the file to be off.

A camera has one mount, which is a row of the rig, until it is knocked. One on a robot gets a new mount every few
seconds, to follow the drift of its odometry. The prior is on each mount's step from the one before, or from the file.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..batch.residuals import Residuals
from ..batch.sightings import Sightings
from ..batch.uncertainty import CLOCK_SIGMA, POSITION_SIGMA
from ..batch.unknowns import CAMERA_SIZE, CLOCK, SHIFT, SIMILARITY_SIZE, Rig, Unknowns
from ..calibration.places import BEST_SURVEY_SIGMA, survey_scatter
from ..calibration.stages import rig_of
from ..core import rotations
from ..core.arrays import Flags, Floats, Ints
from ..core.network import Camera
from ..core.state import ORIENTATION, POSITION

GIVEN, DRIFT, KNOCK = range(3)  # why a mount begins
AXES = np.array([3, 3, 1])  # of a position, an orientation and a clock, which each have one variance
ROUGH_SIGMAS = np.array([0.1, 0.03, 0.02])  # m, rad and s: what is allowed before anything is learnt, and for a knock
MIN_SIGMAS = np.array([1e-5, 1e-6, 1e-5])  # far below what any camera can show
TAIL = 4.0  # degrees of freedom of Student's t: one camera may be far off without loosening the others
ITERATIONS = 20  # of the fixed point, which by then moves by far less than its own uncertainty
DRIFT_PERIOD_S = 3.0  # odometry drifts by millimetres in this time
MOST_DRIFTS = 48  # mounts, for all robots together: bounds the dense part of the equations


@dataclass(frozen=True)
class Mounts:
    """Sorted by camera and then by time."""

    cameras: Sequence[Camera]
    owners: Ints
    starts: Floats
    causes: Ints
    variances: Floats  # (n, 3): of each step
    survey_sigma: float = BEST_SURVEY_SIGMA  # of the surveyed positions that state none

    @staticmethod
    def of(cameras: Sequence[Camera], sightings: Sightings) -> "Mounts":
        count = len(cameras)
        rough = np.tile(ROUGH_SIGMAS**2, (count, 1))
        mounts = Mounts(cameras, np.arange(count), np.full(count, -np.inf), np.full(count, GIVEN), rough)
        riding = [index for index, camera in enumerate(cameras) if camera.robot]
        seconds = [np.unique(np.floor(sightings.times[sightings.cameras == index])) for index in riding]
        period = int(np.ceil(max(DRIFT_PERIOD_S, sum(map(len, seconds)) / MOST_DRIFTS)))
        for index, own in zip(riding, seconds, strict=True):
            for start in own[period::period]:
                mounts = mounts.split(index, start, DRIFT)[0]
        return replace(mounts, variances=mounts._bounded(mounts.variances))

    def split(self, camera: int, start: float, cause: int) -> tuple["Mounts", Ints]:
        """With one more, and for each mount the row that it had before."""
        row = int(np.flatnonzero((self.owners == camera) & (self.starts <= start))[-1])
        rows = np.insert(np.arange(len(self.owners)), row, row)
        starts, causes, variances = self.starts[rows], self.causes[rows], self.variances[rows]
        starts[row + 1], causes[row + 1], variances[row + 1] = start, cause, ROUGH_SIGMAS**2
        return replace(self, owners=self.owners[rows], starts=starts, causes=causes, variances=variances), rows

    def rows_of(self, sightings: Sightings) -> Ints:
        rows = np.searchsorted(self.owners, sightings.cameras)
        for row in np.flatnonzero(self.causes != GIVEN):
            rows[(sightings.cameras == self.owners[row]) & (sightings.times >= self.starts[row])] = row
        return rows

    @cached_property
    def given(self) -> Rig:
        return replace(rig_of(self.cameras).take(self.owners), offsets=np.zeros(len(self.owners)))

    def steps(self, rig: Rig) -> Floats:
        corrections = rig.minus(self.given)
        return np.asarray(corrections - (self.causes != GIVEN)[:, None] * np.roll(corrections, 1, axis=0))

    def prior(self, unknowns: Unknowns) -> Residuals:
        columns = unknowns.path_size + np.arange(unknowns.rig_size)[:, None]
        follows = np.repeat(self.causes != GIVEN, CAMERA_SIZE)[:, None]
        parts = [(np.eye(1), columns), (-1.0 * follows[:, :, None], np.roll(columns, CAMERA_SIZE))]
        sigmas = np.sqrt(np.repeat(self.variances, AXES, axis=1)).reshape(-1, 1)
        return Residuals.of(self.steps(unknowns.rig).reshape(-1, 1), sigmas, parts)

    def common_delay(self, unknowns: Unknowns) -> Residuals:
        """With no IMU the cameras' clocks define the time, each as far as it is trusted. Only the knots would tell."""
        first = np.flatnonzero(self.causes == GIVEN)
        weights = 1 / self.variances[first, CLOCK_SIGMA]
        weights, columns = weights[None] / weights.sum(), unknowns.camera_columns(first)[:, CLOCK]
        return Residuals.of(weights @ unknowns.rig.offsets[first, None], MIN_SIGMAS[CLOCK_SIGMA], [(weights, columns)])

    def common_growth(self, unknowns: Unknowns, robots: Floats) -> Residuals:
        """A bare point gives no measure of length, and a smaller world would have a smoother path. So the size is held.

        `robots` is the pose (n, 7) that each mount rides on.
        """
        turns = robots[:, ORIENTATION]
        places = robots[:, POSITION] + rotations.rotate(turns, self.given.positions)
        weights = 1 / (self._earlier @ self.variances[:, POSITION_SIGMA])
        arms = rotations.rotate(rotations.inverse(turns), places - np.average(places, 0, weights))
        by_shifts = (weights[:, None] * arms).reshape(1, -1)
        by_shifts /= np.linalg.norm(by_shifts) + 1e-12
        columns = unknowns.camera_columns(np.arange(len(unknowns.rig)))[:, SHIFT].ravel()
        growth = by_shifts @ (unknowns.rig.positions - self.given.positions).reshape(-1, 1)
        return Residuals.of(growth, MIN_SIGMAS[POSITION_SIGMA], [(by_shifts, columns)])

    def learnt(self, rig: Rig, information: Floats, gradient: Floats) -> "Mounts":
        """With the variances under which the flight is likeliest, given its own normal equations for the rig.

        This is MacKay's fixed point: a variance is the sum of the squared steps over the number of them that the flight
        determines. So a file that fits is held, and one that does not is freed, with the frame's error that implies.
        """
        sums = np.kron(self._earlier, np.eye(CAMERA_SIZE))
        information = sums.T @ information @ sums
        pull = information @ self.steps(rig).ravel() - sums.T @ gradient
        pooled = np.tile(ROUGH_SIGMAS**2, (len(rig), 1))
        loose = np.linalg.solve(information + np.diag(1 / np.repeat(pooled, AXES, axis=1).ravel()), pull)
        mounts = replace(self, survey_sigma=self._survey_sigma(loose.reshape(-1, CAMERA_SIZE)[:, SHIFT]))
        variances, firsts = mounts._bounded(pooled), np.cumsum(AXES) - AXES
        for _ in range(ITERATIONS):
            sigmas = np.sqrt(np.repeat(variances, AXES, axis=1)).ravel()
            left = np.linalg.inv(information * np.outer(sigmas, sigmas) + np.eye(len(sigmas)))
            steps = (sigmas * (left @ (sigmas * pull))).reshape(-1, CAMERA_SIZE)
            squares = np.add.reduceat(steps**2, firsts, axis=1)
            determined = np.add.reduceat(np.clip(1 - np.diag(left), 0, 1).reshape(steps.shape), firsts, axis=1)
            for pool in (self.causes == GIVEN, self.causes == DRIFT):
                # The one more in the count takes the file at its word where the flight says nothing.
                share = (squares / variances)[pool].sum(axis=0) / (determined[pool].sum(axis=0) + 1)
                pooled[pool] = np.maximum(pooled[pool] * share, MIN_SIGMAS**2)
            variances = mounts._bounded((TAIL * pooled + squares) / (TAIL + determined))
        return replace(mounts, variances=variances)

    def _survey_sigma(self, shifts: Floats) -> float:
        """From the steps that the mounts would take if the file held them only roughly."""
        cameras = [self.cameras[index] for index in self.owners]
        rows = (self.causes == GIVEN) & [camera.surveyed and not camera.robot for camera in cameras]
        places = self.given.positions[rows]
        spare = max(places.size - SIMILARITY_SIZE, 0)
        student = (spare / max(spare - 2, 1)) ** 0.5  # a scatter seen in so few numbers is itself uncertain
        return max(float(student * survey_scatter(places + shifts[rows], places)), BEST_SURVEY_SIGMA)

    def however_correlated(self) -> "Mounts":
        """With variances that hold whatever errors the file's cameras share, as by covariance intersection.

        The flight shows only how they differ. They come from one calibration, so what they share, such as its scale,
        does not shrink with their number.
        """
        is_first = self.causes == GIVEN
        return replace(self, variances=self._bounded(self.variances * np.where(is_first, is_first.sum(), 1)[:, None]))

    @property
    def _earlier(self) -> Flags:
        """For each mount, the steps that add up to its correction."""
        return np.asarray(np.tril(self.owners[:, None] == self.owners))

    def _bounded(self, variances: Floats) -> Floats:
        """A declared sigma is the least that a camera gets, and all that a surveyed position gets."""
        owners = [self.cameras[index] for index in self.owners]
        declared = np.c_[
            [camera.position_sigma or camera.surveyed * self.survey_sigma for camera in owners],
            np.radians([camera.orientation_sigma_deg for camera in owners]),
            [camera.time_offset_sigma for camera in owners],
        ]
        is_first = self.causes == GIVEN
        least = np.maximum(declared * is_first[:, None], MIN_SIGMAS) ** 2
        is_held = np.c_[is_first & [camera.surveyed for camera in owners], np.zeros_like(is_first), ~is_first]
        return np.asarray(np.where(is_held, least, np.maximum(variances, least)))
