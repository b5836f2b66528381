"""Learns from the residuals how far each camera can be trusted, and what their errors add to the covariance.

Pixel noise averages out and calibration error does not, so a camera's recent mean residual measures the latter.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..filtering import update
from ..native import compiled

# The rows of a trust table, which has a column per camera. Angles are in radians.
USED, GATED, SUSPECT_TIME = 0, 1, 2  # totals
NOISE, DECLARED, DISTANCE = 3, 4, 5  # of its newest rays
DIRECTION = slice(6, 9)
FRESHNESS = 9  # 1 when it has just seen the target, then fading
AGREEMENT = 10  # the share of its recent rays that passed the gate
WEIGHT = 11  # recent information on position
BIAS = slice(12, 15)  # the running mean residual
CHANCE_VARIANCE = 15  # the variance that BIAS would have by chance alone
BIAS_VARIANCE = 16  # the slow mean of the variance of BIAS beyond chance
SCATTER = 17  # the mean squared residual, over the pixel noise's variance
SUSPECT = 18
CALIBRATION_VARIANCE, SAMPLE_COUNT = (
    19,
    20,
)  # the long mean of the variance of its calibration error, and over how many epochs
RAY_VARIANCE, IMAGE_VARIANCE = 21, 22  # variances added to its rays: to each on its own, and to all of an image alike
DISTRUST = slice(RAY_VARIANCE, IMAGE_VARIANCE + 1)
PRIOR_VARIANCE = 23  # the variance assumed of it until it has been compared with the others
ROWS = 24

MEMORY = 0.4  # seconds
AGREEMENT_GAIN, BIAS_GAIN, POWER_GAIN = 0.4, 0.2, 0.04  # per epoch in which the camera is heard
LASTING_EPOCHS = 400
MIN_WEIGHT = 1e-3  # 1/m²: below this, no camera has seen the target lately
UNTRIED_VARIANCE, TRIAL_LESSONS = 2.5e-5, 4.0  # about 0.3° at first, fading over a few epochs
MAX_USUAL = 6e-4  # about 1.4°: if most cameras are further off than this, it is the track that is wrong
HEAVY_TAILS = 1.5  # a variance learnt from a few residuals leaves Student's t, here with 6 degrees of freedom
CLIP_SIGMAS = 3.0
CORROBORATION = 0.5  # the support from other cameras that makes the track a yardstick for this one
USUAL_RATIO = 3.0  # a camera loses weight when its power exceeds the usual one by this factor
CORRELATED_RAYS = 3.0  # a lasting error harms as much as white noise of this many times its variance
SUSPECT_RATIO, CLEARED_RATIO = 16.0, 6.0


class Assessment(NamedTuple):
    support: float  # about how many cameras' recent rays the track explains
    opposition: float  # and how many it does not
    distance: float  # from the cameras that saw the target last; 0 if none has
    calibration_covariance: Floats  # (3, 3): the covariance that calibration error adds
    calibration_attitude_variance: float


def blank_table(cameras: int) -> Floats:
    table = np.zeros((ROWS, cameras))
    table[PRIOR_VARIANCE] = UNTRIED_VARIANCE
    return table


def with_totals_of(table: Floats, other: Floats) -> Floats:
    return np.concatenate([other[:NOISE], table[NOISE:]])


def more_tolerant(table: Floats, cameras: list[int]) -> Floats:
    """For cameras that roughly agree on a place, but that no track satisfies: their calibration must be worse."""
    table = table.copy()
    wider = np.clip(4 * table[IMAGE_VARIANCE, cameras], UNTRIED_VARIANCE, CORRELATED_RAYS * MAX_USUAL)
    table[PRIOR_VARIANCE, cameras] = table[IMAGE_VARIANCE, cameras] = wider
    table[SAMPLE_COUNT, cameras] = np.minimum(table[SAMPLE_COUNT, cameras], TRIAL_LESSONS)
    return table


def for_new_track(table: Floats, refuted: bool) -> Floats:
    """No camera has vouched for a new track yet. If the old one was `refuted`, so are its verdicts on cameras."""
    table = table.copy()
    table[[FRESHNESS, AGREEMENT]] = 0
    if refuted:
        table[BIAS_VARIANCE] = np.minimum(table[BIAS_VARIANCE], _usual(table))
        table[BIAS] = table[SUSPECT] = table[RAY_VARIANCE] = 0
    return table


@compiled
def assess(
    table: Floats, residuals: Floats, duration: float, support: float, adaptive: bool, /
) -> tuple[Floats, tuple[float, float, float, Floats, float]]:
    """The table after an epoch's residuals, and the fields of its `Assessment`. `support` is the track's so far."""
    table = table.copy()
    others = support - _votes(table)
    table[[FRESHNESS, WEIGHT]] *= np.exp(-duration / MEMORY)
    for source in np.unique(residuals[:, update.SOURCE]).astype(int):
        rows = residuals[residuals[:, update.SOURCE] == source]
        _count(table[:, source], rows)
        rows = rows[rows[:, update.NOISE] > 0]
        if len(rows):
            _locate(table[:, source], rows)
            if adaptive and others[source] >= CORROBORATION:
                _learn(table[:, source], rows, support)
    if adaptive:
        _judge(table, duration)
    agreeing = float(_votes(table).sum())
    return table, (agreeing, float(table[FRESHNESS].sum()) - agreeing, *_calibration_covariance(table, agreeing))


def _expected(table: Floats) -> Floats:
    """The variance of a ray's error, if its camera is no worse than the others."""
    return np.asarray(table[NOISE] + table[DECLARED] + table[IMAGE_VARIANCE])


def _votes(table: Floats) -> Floats:
    """A ray that passed the gate only because its camera is distrusted says little for the track."""
    excused = table[RAY_VARIANCE] / np.maximum(_expected(table), 1e-300)
    return np.asarray(table[FRESHNESS] * table[AGREEMENT] * (1 - table[SUSPECT]) / (1 + (excused / SUSPECT_RATIO) ** 2))


def _count(camera: Floats, rows: Floats) -> None:
    used = rows[:, update.USED]
    camera[USED] += used.sum()
    camera[GATED] += len(used) - used.sum()
    # The longer a camera was silent, the less its earlier record says.
    gain = max(AGREEMENT_GAIN, 1 - camera[FRESHNESS])
    camera[AGREEMENT] += gain * (used.mean() - camera[AGREEMENT])
    camera[FRESHNESS] = 1
    camera[WEIGHT] += rows[:, update.WEIGHT].sum()


def _locate(camera: Floats, rows: Floats) -> None:
    used = rows[rows[:, update.USED] > 0]
    camera[NOISE], camera[DECLARED] = rows[:, update.NOISE].mean(), rows[:, update.DECLARED].mean()
    if len(used):
        camera[DISTANCE], camera[DIRECTION] = used[-1, update.DISTANCE], used[-1, update.DIRECTION]
        scatter = np.mean(np.sum(used[:, update.ERROR] ** 2, axis=1) / (2 * used[:, update.NOISE]))
        camera[SCATTER] += (POWER_GAIN if camera[SCATTER] else 1) * (scatter - camera[SCATTER])


def _learn(camera: Floats, rows: Floats, support: float) -> None:
    """A lone outlier is clipped, but the clip widens with the bias, so a lasting one is reached in a few epochs."""
    noise, predicted = float(_expected(camera)), rows[:, update.PREDICTED].mean()
    reach = CLIP_SIGMAS * np.sqrt(noise + camera[BIAS] @ camera[BIAS])
    changes = rows[:, update.ERROR] - camera[BIAS]
    changes *= reach / np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), reach)
    gain = BIAS_GAIN * noise / (noise + predicted)  # a vague track says little of the camera
    camera[BIAS] += gain * changes.mean(axis=0)
    camera[CHANCE_VARIANCE] = (1 - gain) ** 2 * camera[CHANCE_VARIANCE] + gain**2 * (
        camera[NOISE] / len(rows) + predicted
    )
    excess = camera[BIAS] @ camera[BIAS] / 2 - camera[CHANCE_VARIANCE]
    camera[PRIOR_VARIANCE] *= np.exp(-gain / BIAS_GAIN / TRIAL_LESSONS)
    camera[SAMPLE_COUNT] = min(camera[SAMPLE_COUNT] + 1, LASTING_EPOCHS)
    camera[BIAS_VARIANCE] += max(POWER_GAIN, 1 / (camera[SAMPLE_COUNT] + 1)) * (excess - camera[BIAS_VARIANCE])
    if not camera[SUSPECT]:
        bounded = min(excess * _hidden(support), SUSPECT_RATIO * (noise + max(camera[CALIBRATION_VARIANCE], 0)))
        camera[CALIBRATION_VARIANCE] += (bounded - camera[CALIBRATION_VARIANCE]) / camera[SAMPLE_COUNT]


def _hidden(support: float) -> float:
    """A position fitted to `m` cameras hides three of their `2 m` errors from the residuals. This makes up for it."""
    return HEAVY_TAILS / (1 - 1.5 / max(support, 2.0))


def _usual(table: Floats) -> float:
    """The median power of the cameras that have been tried."""
    tried = np.sort(table[BIAS_VARIANCE][table[SAMPLE_COUNT] >= TRIAL_LESSONS])
    return float(np.clip(tried[(len(tried) - 1) // 2], 0, MAX_USUAL)) if len(tried) else 0.0


def _judge(table: Floats, duration: float) -> None:
    """Compares each camera with the usual one, so that a wrong track cannot discredit the majority."""
    usual = _usual(table)
    untried = table[PRIOR_VARIANCE] * (np.sum(table[NOISE] > 0) > 1)  # a camera on its own disagrees with nobody
    level = np.maximum(table[BIAS_VARIANCE], np.sum(table[BIAS] ** 2, axis=0) / 2 - 4 * table[CHANCE_VARIANCE])
    table[RAY_VARIANCE] = CORRELATED_RAYS * np.maximum(
        level - np.maximum(USUAL_RATIO * usual, untried) - table[DECLARED], 0
    )
    table[IMAGE_VARIANCE] = np.maximum(np.maximum(CORRELATED_RAYS * usual, untried) - table[DECLARED], 0)
    tolerated = table[NOISE] + table[DECLARED] + usual + untried
    suspect = table[BIAS_VARIANCE] > tolerated * np.where(table[SUSPECT] > 0, CLEARED_RATIO, SUSPECT_RATIO)
    if np.any(suspect > table[SUSPECT]):  # it has been dragging the track, so the others' records are soon replaced
        table[SAMPLE_COUNT] = np.where(suspect, table[SAMPLE_COUNT], np.minimum(table[SAMPLE_COUNT], TRIAL_LESSONS))
    table[SUSPECT] = suspect
    table[SUSPECT_TIME] += duration * table[SUSPECT]


def _calibration_covariance(table: Floats, support: float) -> tuple[float, Floats, float]:
    """How a fixed error of each camera moves a weighted triangulation: `J⁻¹ (Σ wᵢ² dᵢ² βᵢ Πᵢ) J⁻¹`, `J = Σ wᵢ Πᵢ`.

    `Π` projects across the ray. `β`, the camera's angular variance, is the largest of what was declared, what it shows
    now, what it has shown over time, and what the typical cameras have on average.
    """
    total = table[WEIGHT].sum()
    if not total > MIN_WEIGHT:
        return 0.0, np.zeros((3, 3)), 0.0
    typical = (1 - table[SUSPECT]) * table[NOISE] / np.maximum(table[NOISE] + table[DECLARED], 1e-300)
    weights, lessons = table[WEIGHT] / total, table[SAMPLE_COUNT] * typical
    pooled = max(float(lessons @ table[CALIBRATION_VARIANCE]) / max(float(lessons.sum()), 1), 0)
    variances = np.max(
        [table[DECLARED], table[BIAS_VARIANCE] * _hidden(support), table[CALIBRATION_VARIANCE]], axis=0
    ).clip(pooled)
    across = np.eye(3) - np.einsum("ai,bi->iab", table[DIRECTION], table[DIRECTION])
    inverse = np.linalg.inv(np.tensordot(weights, across, 1) + 1e-2 * np.eye(3))
    position = inverse @ np.tensordot((weights * table[DISTANCE]) ** 2 * variances, across, 1) @ inverse
    return float(weights @ table[DISTANCE]), (position + position.T) / 2, float(weights**2 @ variances)
