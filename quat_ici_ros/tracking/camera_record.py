"""The running means of each camera's residuals, and what errors of that size do to a pose. It decides nothing.

Pixel noise averages out and calibration error does not, so a camera's recent mean residual, its bias, measures the
latter. Variances are of angles, in rad². Every rate of learning is per second of images, whatever the epochs' rate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..core.arrays import Floats, Vector3
from ..filtering.triangulation import triangulation_covariance
from ..filtering.update import ImageResidual
from ..native import compiled
from .association import Association

IMAGE_WORTH_S = 0.05  # an image counts for the time since the last, up to this: one alone may be an outlier
AGREEMENT_S = 0.1  # memory of whether its rays pass the gate: a few images
BIAS_S = 0.22  # of its mean residual: long enough to tell a bias from noise, short enough to catch a knock
BIAS_VARIANCE_S = 1.2  # of the size of that bias, which decides whether it is suspect
CALIBRATION_S = 20.0  # of its usual error, over the parts of the image that a flight visits
FRESH_S = 0.4  # how long a camera's last image speaks for it, so that a few lost packets change nothing
DISSENT_S = 2.0  # how long its contradiction stands, so that no run of lost packets lets a wrong pose out
FORGOTTEN_S = 3 * DISSENT_S  # by then nothing that it said still counts

PRIOR_VARIANCE = 2.5e-5  # about 0.3°, a careful survey: assumed of a camera until it is compared with others
CLIP_SIGMAS = 3.0  # one image moves a bias no further than an inlier could
SUSPECT_RATIO, CLEARED_RATIO = 4.0**2, 2.5**2  # of variances, apart so that a verdict does not flicker
CONFIDENCE_SIGMAS = 0.52  # one-sided: a learnt variance is to be too small in three cases of ten at most
MIN_WEIGHT = 1e-3  # 1/m²: below this, no camera has seen the target lately
DEPTH_DAMPING = 1e-2  # keeps the depth finite along a lone camera's ray


@dataclass(slots=True)
class CameraTrust:
    """One camera's record. Tracks share these, so they are copied before they are changed."""

    rays_used: int = 0
    rays_gated: int = 0
    suspect_s: float = 0.0
    image_ns: int = 0  # the stamp of its newest image
    heard_ns: int | None = None  # the end of that image's epoch; None if it has not seen this track
    agreement: float = 0.0  # the share of its recent keypoints that passed the gate
    vote: float = 0.0  # what that says for the track, from 0 to 1
    weight: float = 0.0  # its recent information on the position, in 1/m², as of `heard_ns`
    noise: float = 0.0  # these two variances are those of its newest image
    declared: float = 0.0
    miss: float = 0.0  # and its squared residual per axis, whether it passed the gate or not
    seen: ImageResidual | None = None  # its newest image that was used
    scatter: float = 0.0  # its mean squared residual, over the pixel noise's variance
    bias: Vector3 = (0.0, 0.0, 0.0)
    chance_variance: float = 0.0  # what `bias` would have from noise alone
    bias_variance: float = 0.0  # what it has beyond that, lately
    calibration_variance: float = 0.0  # and in the long run
    compared_s: float = 0.0  # for how long it has been compared with other cameras
    prior_variance: float = PRIOR_VARIANCE  # fades as it is
    suspect: bool = False
    doubt: float = 0.0  # of the track, from this camera's rays: see `witness`
    outvoted: bool = False  # it contradicted several cameras that agree, and has not agreed with a track since

    def age_s(self, now_ns: int) -> float:
        return math.inf if self.heard_ns is None else (now_ns - self.heard_ns) * 1e-9

    def freshness(self, now_ns: int) -> float:
        return 0.0 if self.heard_ns is None else math.exp((self.heard_ns - now_ns) / (1e9 * FRESH_S))


def record_image(camera: CameraTrust, association: Association, end_ns: int, compare: bool, support: float) -> None:
    """Adds an image to the record. Its residual counts only if it is to `compare` with a track of that `support`."""
    used, residual, stamp_ns = len(association.chosen), association.residual, association.view.stamp_ns
    error = association.error
    worth_s = min(abs(stamp_ns - camera.image_ns) * 1e-9, IMAGE_WORTH_S) or IMAGE_WORTH_S
    freshness = camera.freshness(end_ns)
    camera.rays_used += used
    camera.rays_gated += association.rays - used
    # The longer a camera was silent, the less its earlier record says.
    gain = max(_gain(worth_s, AGREEMENT_S), 1 - freshness)
    camera.agreement += gain * (used / association.keypoints - camera.agreement)
    camera.image_ns, camera.heard_ns, camera.weight = stamp_ns, end_ns, camera.weight * freshness
    if residual is None:
        return
    camera.noise, camera.declared = residual.noise, residual.declared
    camera.miss = math.hypot(*residual.error) ** 2 / 2
    if used:
        variance = residual.noise + error.ray_variance + used * (residual.declared + error.image_variance)
        camera.weight += used / (variance * residual.distance**2)
        camera.scatter += (_gain(worth_s, BIAS_VARIANCE_S) if camera.seen else 1) * (residual.scatter - camera.scatter)
        camera.seen = residual
    if compare:
        _learn(camera, residual, used or 1, worth_s, residual.noise + residual.declared + error.image_variance, support)


def _learn(
    camera: CameraTrust, residual: ImageResidual, rays: int, worth_s: float, expected: float, support: float
) -> None:
    """A lone outlier is clipped, but the clip widens with the bias, so a lasting one is reached in a few images."""
    (x, y, z), (ex, ey, ez) = camera.bias, residual.error
    reach = CLIP_SIGMAS * math.sqrt(expected + x * x + y * y + z * z)
    certainty = expected / (expected + residual.predicted)  # a vague track says little of the camera
    gain = certainty * _gain(worth_s, BIAS_S)
    pull = gain * reach / max(math.hypot(ex - x, ey - y, ez - z), reach)
    camera.bias = x, y, z = x + pull * (ex - x), y + pull * (ey - y), z + pull * (ez - z)
    # The track's own error does not average out over images that come quicker than it changes.
    chance = residual.noise / rays + residual.predicted * IMAGE_WORTH_S / worth_s
    camera.chance_variance = (1 - gain) ** 2 * camera.chance_variance + gain * gain * chance
    excess = (x * x + y * y + z * z) / 2 - camera.chance_variance
    camera.prior_variance *= math.exp(-certainty * worth_s / BIAS_S)
    camera.compared_s = min(camera.compared_s + worth_s, CALIBRATION_S)
    # A plain mean at first, and a running one once there is enough for it.
    gain = max(_gain(worth_s, BIAS_VARIANCE_S), worth_s / (camera.compared_s + worth_s))
    camera.bias_variance += gain * (excess - camera.bias_variance)
    if not camera.suspect:
        bounded = min(excess * _hidden(support), SUSPECT_RATIO * (expected + max(camera.calibration_variance, 0)))
        camera.calibration_variance += worth_s / camera.compared_s * (bounded - camera.calibration_variance)


@compiled
def median_bias_variance(cameras: Sequence[CameraTrust], most: float, /) -> float:
    """Of those that have been compared for long enough, but never the best one's: the track may simply follow that."""
    tried = sorted(camera.bias_variance for camera in cameras if camera.compared_s >= BIAS_S)
    return min(max(tried[(len(tried) - 1) // 2 if len(tried) > 2 else -1], 0.0), most) if tried else 0.0


@compiled
def calibration_error(
    cameras: Sequence[CameraTrust], now_ns: int, support: float, usual_variance: float, /
) -> tuple[float, Floats, float] | None:
    """The distance to the cameras that see the target, and what their errors add to the position's covariance and the
    attitude's variance. None if no camera has seen it lately.

    A camera's error is taken as the largest of what was declared, what it shows now, what it has shown over time, and
    what the typical cameras have, now or on average.
    """
    total = pooled = pooled_s = 0.0
    seeing: list[tuple[float, CameraTrust, ImageResidual]] = []
    for camera in cameras:
        if camera.compared_s and not camera.suspect:
            typical_s = camera.compared_s * camera.noise / (camera.noise + camera.declared)
            pooled, pooled_s = pooled + typical_s * camera.calibration_variance, pooled_s + typical_s
        if camera.seen and camera.age_s(now_ns) < FORGOTTEN_S:
            total += (weight := camera.freshness(now_ns) * camera.weight)
            seeing.append((weight, camera, camera.seen))
    if not total > MIN_WEIGHT:
        return None
    hidden = _hidden(support)
    pooled = max(pooled / max(pooled_s, IMAGE_WORTH_S), 0.0, usual_variance * hidden)
    distance = attitude_variance = 0.0
    rows = []
    for weight, camera, seen in seeing:
        share = weight / total
        variance = max(camera.declared, camera.bias_variance * hidden, camera.calibration_variance, pooled)
        rows.append((share, variance * seen.distance**2, seen.direction))
        distance, attitude_variance = distance + share * seen.distance, attitude_variance + share * share * variance
    return distance, triangulation_covariance(rows, DEPTH_DAMPING), attitude_variance


def _gain(elapsed_s: float, memory_s: float) -> float:
    return -math.expm1(-elapsed_s / memory_s)


def _hidden(support: float) -> float:
    """The factor from the variance of the residuals to that of the cameras' errors.

    A position fitted to `m` cameras hides three of their `2 m` errors. The rest are a small sample, which may be small
    by luck, so its variance is raised to an upper confidence bound, by Wilson and Hilferty's quantile of χ².
    """
    errors = 2 * max(support, 2.0)
    spread = 2 / (9 * (errors - 3))
    return errors / (errors - 3) / (1 - spread - CONFIDENCE_SIGMAS * math.sqrt(spread)) ** 3
