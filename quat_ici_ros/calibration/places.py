"""How far each given position is to be trusted, as the solved network bears it out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..batch.adjustment import Places
from ..batch.residuals import LEVEL_SIGMA, PIXEL_LOSS_SCALE
from ..batch.unknowns import SCALE, SHIFT, SIMILARITY_SIZE, TURN, Similarity, Unknowns
from ..core import rotations
from ..core.arrays import Flags, Floats
from ..core.network import Camera
from .frame import UP, Frame

BEST_SURVEY_SIGMA = 0.001  # m: an optical centre lies inside its lens, so no tape or laser finds it better
TAPE_SIGMA = 0.01  # m: how far off a survey may be with no sign of it in its own shape
REWEIGHTINGS = 20  # of the positions, whose misses depend on the frame that they help to fix
AGREEING_SIGMAS = 3.0  # of the survey's frame, within which other positions, the keypoints or the IMU may refine it


def survey_scatter(solved: Floats, surveyed: Floats) -> float:
    """The sigma per axis of these positions against each other. A shift, turn and growth hide seven of the errors."""
    spare = surveyed.size - SIMILARITY_SIZE
    if spare <= 0 or not np.ptp(surveyed, axis=0).any():
        return 0.0
    return float(np.sqrt(np.sum((Similarity.fit(solved, surveyed, scaled=True)(solved) - surveyed) ** 2) / spare))


def weighed_places(free: Unknowns, own: Floats, cameras: Sequence[Camera], frame: Frame) -> Places:
    """For a solution that lies over the survey, with the flight's `own` sigmas (n,) of its positions.

    Unless the survey is a line, the other positions count too: good ones steady a narrow triangle.
    """
    rig, is_line = free.rig, frame.gauge.line is not None
    given = np.array([camera.position for camera in cameras], dtype=float)
    surveyed = np.array([camera.surveyed for camera in cameras])
    stated = np.array([camera.position_sigma for camera in cameras])
    motions = rig.motions(rig.positions[surveyed].mean(axis=0))[:, SHIFT]
    gravity = free.imu.gravity if free.imu and free.imu.senses_gravity and not is_line else np.zeros(3)
    scatter = survey_scatter(rig.positions[surveyed], given[surveyed])
    misfit = _Misfit(given - rig.positions, motions, gravity, surveyed, stated, own, scatter)
    others = ~surveyed & np.isfinite(given).all(axis=1) & (not is_line)
    sigmas = misfit.sigmas(others)
    if others.any():
        usual_variance = np.mean(sigmas[others] ** 2) / others.sum()
        if usual_variance > AGREEING_SIGMAS**2 * misfit.frame_variance(others):  # they disagree with the survey
            others = np.zeros_like(others)
            sigmas = misfit.sigmas(others)
    used, weights = surveyed | others, 1 / (sigmas**2 + own**2)
    scale_sigma = np.sum(weights[surveyed, None] * motions[surveyed, :, SCALE] ** 2) ** -0.5
    give_scale = free.path.orientations is None or abs(np.log(frame.move.scale)) > AGREEING_SIGMAS * scale_sigma
    return Places(np.flatnonzero(used), given[used], sigmas[used], weights[used] if give_scale else None)


@dataclass(frozen=True)
class _Misfit:
    """The given positions and the vertical against a solution, linear in a shift, turn and growth of all of it."""

    misses: Floats
    motions: Floats
    gravity: Floats  # zero if it has no say
    surveyed: Flags
    stated: Floats
    own: Floats
    scatter: float

    def sigmas(self, others: Flags) -> Floats:
        """The survey's variance is its squared misses over their redundancy, which is Förstner's estimate.

        The `others` may all be off alike, so together they weigh as one camera whose sigma is their RMS miss.
        """
        used, move, unexplained = self.surveyed | others, np.zeros(SIMILARITY_SIZE), self._most_unexplained
        by_move = np.zeros((2, SIMILARITY_SIZE))
        by_move[:, TURN] = rotations.skew(np.linalg.norm(self.gravity) * UP)[:2]
        for _ in range(REWEIGHTINGS):
            sigmas = self._of_survey(unexplained)
            if others.any():
                usual = max(float(np.mean((self.misses - self.motions @ move)[others] ** 2)), BEST_SURVEY_SIGMA**2)
                sigmas[others] = np.sqrt(others.sum() * np.maximum(usual, self.stated[others] ** 2))
            level = np.hypot(LEVEL_SIGMA, np.linalg.norm(self.gravity[:2] + by_move @ move) / PIXEL_LOSS_SCALE)
            rows = np.r_[self._rows(sigmas, used), by_move / level]
            values = np.r_[(self.misses / np.hypot(sigmas, self.own)[:, None])[used].ravel(), -self.gravity[:2] / level]
            inverse = np.linalg.pinv(rows)
            move, leverages = inverse @ values, np.sum(rows * inverse.T, axis=1)[:-2].reshape(-1, 3)
            redundancy = max(np.sum(1 - leverages[self.surveyed[used]]), 1.0)
            squares = np.sum((self.misses - self.motions @ move)[self.surveyed] ** 2)
            unexplained = min(squares / redundancy - np.mean(self.own[self.surveyed] ** 2), self._most_unexplained)
        return sigmas

    def frame_variance(self, at: Flags) -> float:
        """Per axis at those cameras, by the survey alone and at its worst."""
        effects = self.motions[at] @ np.linalg.pinv(self._rows(self._of_survey(self._most_unexplained), self.surveyed))
        return float(np.mean(np.sum(effects**2, axis=2)))

    @property
    def _most_unexplained(self) -> float:
        return max(self.scatter**2 - float(np.mean(self.own[self.surveyed] ** 2)), TAPE_SIGMA**2)

    def _of_survey(self, unexplained: float) -> Floats:
        """A stated sigma may be one that a calibration wrote: the flight's noise in it must not loosen the survey."""
        variances = np.where(self.stated > 0, self.stated**2 - self.own**2, unexplained)
        return np.asarray(np.sqrt(np.maximum(variances, BEST_SURVEY_SIGMA**2)))

    def _rows(self, sigmas: Floats, used: Flags) -> Floats:
        return np.asarray((self.motions / np.hypot(sigmas, self.own)[:, None, None])[used].reshape(-1, SIMILARITY_SIZE))
