"""How far each given position is to be trusted, as the solved network bears it out."""

from collections.abc import Sequence

import numpy as np

from ..batch.adjustment import Places
from ..batch.unknowns import SCALE, SHIFT, SIMILARITY_SIZE, Rig, Similarity
from ..core.arrays import Flags, Floats
from ..core.network import Camera

BEST_SURVEY_SIGMA = 0.001  # m: an optical centre lies inside its lens, so no tape or laser finds it better
REWEIGHTINGS = 10  # of the unsurveyed positions, whose misses depend on the frame that they help to fix
AGREEING_SIGMAS = 3.0  # of the survey's frame, within which other positions, the keypoints or the IMU may refine it


def survey_scatter(solved: Floats, surveyed: Floats) -> float:
    """The sigma per axis of these positions against each other. A shift, turn and growth hide seven of the errors."""
    spare = surveyed.size - SIMILARITY_SIZE
    if spare <= 0 or not np.ptp(surveyed, axis=0).any():
        return 0.0
    return float(np.sqrt(np.sum((Similarity.fit(solved, surveyed, scaled=True)(solved) - surveyed) ** 2) / spare))


def weighed_places(rig: Rig, own: Floats, cameras: Sequence[Camera], stretch: float | None, alone: bool) -> Places:
    """For a `rig` that lies over the survey, with the flight's `own` sigmas (n,) of its positions.

    A surveyed position gets its stated sigma, or else the survey's scatter, less the flight's noise. The scatter holds
    that noise, and so does a sigma that an earlier calibration wrote, which must not loosen the survey.

    Unless the survey stands `alone`, the other positions count too. They may all be off alike, so together they weigh
    as one camera whose sigma is their RMS miss. Good ones steady a narrow triangle, and rough ones are left out.

    `stretch` is the logarithm of the survey's scale over the keypoints' or the IMU's, if the flight has either.
    """
    given = np.array([camera.position for camera in cameras], dtype=float)
    surveyed = np.array([camera.surveyed for camera in cameras])
    stated = np.array([camera.position_sigma for camera in cameras])
    unexplained = survey_scatter(rig.positions[surveyed], given[surveyed]) ** 2 - np.mean(own[surveyed] ** 2)
    sigmas = np.sqrt(np.maximum(np.where(stated > 0, stated**2 - own**2, unexplained), BEST_SURVEY_SIGMA**2))
    others = ~surveyed & np.isfinite(given).all(axis=1) & (not alone)
    motions = rig.motions(rig.positions[surveyed].mean(axis=0))[:, SHIFT]

    def fit(used: Flags) -> Floats:
        """From the misses of those cameras, in sigmas, to the move (n, 3, 3m) of every camera."""
        rows = motions[used] / np.hypot(sigmas, own)[used, None, None]
        return np.asarray(motions @ np.linalg.pinv(rows.reshape(-1, SIMILARITY_SIZE)))

    used = surveyed | others
    if others.any():
        left = misses = given - rig.positions
        for _ in range(REWEIGHTINGS):
            variances = np.maximum(max(np.mean(left[others] ** 2), BEST_SURVEY_SIGMA**2), stated[others] ** 2)
            sigmas[others] = np.sqrt(others.sum() * variances)
            left = misses - fit(used) @ (misses / np.hypot(sigmas, own)[:, None])[used].ravel()
        if np.mean(variances) > AGREEING_SIGMAS**2 * np.mean(np.sum(fit(surveyed)[others] ** 2, axis=2)):
            used = surveyed
    weights = 1 / (sigmas**2 + own**2)
    scale_sigma = np.sum(weights[surveyed, None] * motions[surveyed, :, SCALE] ** 2) ** -0.5
    give_scale = stretch is None or abs(stretch) > AGREEING_SIGMAS * scale_sigma
    return Places(np.flatnonzero(used), given[used], sigmas[used], weights[used] if give_scale else None)
