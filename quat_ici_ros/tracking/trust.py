"""Learns from the residuals how far each camera can be trusted, and what their errors add to the covariance.

Pixel noise averages out and calibration error does not, so a camera's recent mean residual, its bias, measures the
latter. Variances are of angles, in rad². Every rate of learning is per second of images, whatever the epochs' rate.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Vector3
from ..filtering.triangulation import triangulation_covariance
from ..filtering.update import CameraError, ImageResidual
from . import witness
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
MAX_USUAL_VARIANCE = 6e-4  # about 1.4°: if most cameras are further off than this, it is the track that is wrong
WORST_VARIANCE = 2 * MAX_USUAL_VARIANCE  # 2°: a camera further off is suspect, whatever the others are
CLIP_SIGMAS = 3.0  # one image moves a bias no further than an inlier could
SUDDEN_RATIO = 4.0  # of variances: a bias this far beyond chance, as one in fifty is, counts at once
SUSPECT_RATIO, CLEARED_RATIO = 4.0**2, 2.5**2  # of variances, apart so that a verdict does not flicker
PERSISTENCE = 3.0  # a lasting error harms as much as white noise of this many times its variance
CONFIDENCE_SIGMAS = 0.52  # one-sided: a learnt variance is to be too small in three cases of ten at most
MAJORITY = 1.5  # the support that outvotes one camera
CORROBORATION = 0.5  # the support from other cameras that makes the track a yardstick for this one
MIN_WEIGHT = 1e-3  # 1/m²: below this, no camera has seen the target lately
DEPTH_DAMPING = 1e-2  # keeps the depth finite along a lone camera's ray


@dataclass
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

    def copy(self) -> "CameraTrust":
        twin = object.__new__(CameraTrust)
        twin.__dict__.update(self.__dict__)
        return twin

    def freshness(self, now_ns: int) -> float:
        return 0.0 if self.heard_ns is None else math.exp((self.heard_ns - now_ns) / (1e9 * FRESH_S))


class Assessment(NamedTuple):
    support: float  # about how many cameras' recent rays the track explains
    opposition: float  # and how many it does not
    distance: float  # m from the cameras that saw the target last; 0 if none has
    calibration_covariance: Floats  # (3, 3): what calibration error adds to the position's
    calibration_attitude_variance: float
    dissent: float = 0.0  # about how many cameras contradict the track beyond chance, and are not outvoted


UNASSESSED = Assessment(0.0, 0.0, 0.0, np.zeros((3, 3)), 0.0)


class Trust(NamedTuple):
    """The records of all the cameras that an estimator hears, by source."""

    cameras: Sequence[CameraTrust]
    adaptive: bool
    usual_variance: float = 0.0  # the median camera's `bias_variance`
    several: bool = False  # more than one has been heard: a camera on its own disagrees with nobody
    doubt: float = 0.0  # of the track, from the newest rays of all cameras that did not contradict it already

    @staticmethod
    def of(cameras: int, adaptive: bool) -> "Trust":
        return Trust([CameraTrust()] * cameras, adaptive)

    def error_of(self, source: int) -> CameraError:
        """The usual error is common to an image. What a camera has beyond it makes each of its rays count for less."""
        if not self.adaptive:
            return CameraError()
        camera, usual = self.cameras[source], self.usual_variance
        assumed, (x, y, z) = camera.prior_variance * self.several, camera.bias
        level = max(camera.bias_variance, (x * x + y * y + z * z) / 2 - SUDDEN_RATIO * camera.chance_variance)
        allowed = max(PERSISTENCE * usual, assumed)
        unusual, common = PERSISTENCE * (level - allowed - camera.declared), allowed - camera.declared
        return CameraError(unusual if unusual > 0 else 0.0, common if common > 0 else 0.0)

    def after(self, associations: Iterable[Association], start_ns: int, end_ns: int, support: float) -> "Trust":
        """With an epoch's images. `support` is the track's before them, or 0 if it is no yardstick for cameras."""
        cameras, doubt = list(self.cameras), self.doubt
        heard: dict[int, bool] = {}  # whether others make the track a yardstick for it
        for association in associations:
            source = association.source
            if source not in heard:
                camera = cameras[source] = cameras[source].copy()
                heard[source] = self.adaptive and support - camera.freshness(start_ns) * camera.vote >= CORROBORATION
            _record(cameras[source], association, end_ns, heard[source], support)
            doubt = _testify(cameras[source], association, doubt)
        several = self.several or sum(camera.noise > 0 for camera in cameras) > 1
        trust = Trust(
            cameras, self.adaptive, _usual_variance(cameras) if heard else self.usual_variance, several, doubt
        )
        return trust._judged(cameras, heard, (end_ns - start_ns) * 1e-9, support)

    def _judged(self, cameras: list[CameraTrust], heard: Iterable[int], duration_s: float, support: float) -> "Trust":
        """Compares each camera with the usual one, so that a wrong track cannot discredit the majority."""
        accused = False
        for source in heard:
            camera = cameras[source]
            tolerated = camera.noise + camera.declared + self.usual_variance + camera.prior_variance * self.several
            tolerated = min(tolerated, camera.noise + camera.declared + WORST_VARIANCE / SUSPECT_RATIO)
            suspect = camera.bias_variance > tolerated * (CLEARED_RATIO if camera.suspect else SUSPECT_RATIO)
            accused, camera.suspect = accused or suspect > camera.suspect, suspect
            dissents = camera.doubt > witness.LIMIT
            camera.vote = 0.0 if dissents else camera.agreement * _credit(camera, self.error_of(source))
            if not dissents:
                camera.outvoted = False
            elif support >= MAJORITY and len(cameras) > 2 and not camera.outvoted:
                dissenters = sum(each.doubt > witness.LIMIT and not each.outvoted for each in cameras)
                camera.outvoted = suspect or (self.doubt <= witness.LIMIT and support > dissenters + CORROBORATION)
        for source, camera in enumerate(cameras):
            if camera.suspect:
                cameras[source] = camera.copy()
                cameras[source].suspect_s += duration_s
            elif accused:  # the suspect has been dragging the track, so the others' records are soon replaced
                cameras[source] = replace(camera, compared_s=min(camera.compared_s, BIAS_S))
        return self

    def assess(self, now_ns: int) -> Assessment:
        """A camera's error is taken as the largest of what was declared, what it shows now, what it has shown over
        time, and what the typical cameras have, now or on average."""
        support = heard = dissent = total = pooled = pooled_s = 0.0
        seeing: list[tuple[float, CameraTrust, ImageResidual]] = []
        for camera in self.cameras:
            if camera.compared_s and not camera.suspect:
                typical_s = camera.compared_s * camera.noise / (camera.noise + camera.declared)
                pooled, pooled_s = pooled + typical_s * camera.calibration_variance, pooled_s + typical_s
            if camera.heard_ns is not None and (age_s := (now_ns - camera.heard_ns) * 1e-9) < FORGOTTEN_S:
                freshness = math.exp(-age_s / FRESH_S)
                heard += freshness
                support += freshness * camera.vote
                if camera.doubt > witness.LIMIT and not camera.outvoted:
                    dissent += math.exp(-age_s / DISSENT_S)
                if camera.seen:
                    total += freshness * camera.weight
                    seeing.append((freshness * camera.weight, camera, camera.seen))
        if not total > MIN_WEIGHT:
            return UNASSESSED._replace(support=support, opposition=heard - support, dissent=dissent)
        pooled, hidden = max(pooled / max(pooled_s, IMAGE_WORTH_S), 0.0), _hidden(support)
        pooled = max(pooled, self.usual_variance * hidden)
        distance = attitude_variance = 0.0
        rows = []
        for weight, camera, seen in seeing:
            share = weight / total
            variance = max(camera.declared, camera.bias_variance * hidden, camera.calibration_variance, pooled)
            rows.append((share, variance * seen.distance**2, seen.direction))
            distance, attitude_variance = distance + share * seen.distance, attitude_variance + share * share * variance
        covariance = triangulation_covariance(rows, DEPTH_DAMPING)
        return Assessment(support, heard - support, distance, covariance, attitude_variance, dissent)

    def for_new_track(self, refuted: bool) -> "Trust":
        """No camera has vouched for a new track yet. If the old one was `refuted`, so are its verdicts on cameras."""
        cameras = [camera.copy() for camera in self.cameras]
        for camera in cameras:
            camera.heard_ns, camera.agreement, camera.vote, camera.doubt = None, 0.0, 0.0, 0.0
        for camera in cameras if refuted else ():
            camera.bias_variance = min(camera.bias_variance, self.usual_variance)
            camera.bias, camera.suspect, camera.outvoted = (0.0, 0.0, 0.0), False, False
        return self._replace(cameras=cameras, doubt=0.0)

    def more_tolerant(self, sources: Iterable[int]) -> "Trust":
        """For cameras that roughly agree on a place, but that no track satisfies: their calibration must be worse."""
        cameras = list(self.cameras)
        for source in sources:
            doubled = 2**2 * self.error_of(source).image_variance
            variance, camera = min(max(doubled, PRIOR_VARIANCE), PERSISTENCE * MAX_USUAL_VARIANCE), cameras[source]
            cameras[source] = replace(camera, prior_variance=variance, compared_s=min(camera.compared_s, BIAS_S))
        return self._replace(cameras=cameras, several=True)

    def forgetting(self, sources: Iterable[int]) -> "Trust":
        """For cameras whose record was made by rays that are no longer used."""
        cameras = list(self.cameras)
        for source in sources:
            cameras[source] = CameraTrust(cameras[source].rays_used, cameras[source].rays_gated)
        return self._replace(cameras=cameras)

    def unlearnt(self) -> "Trust":
        return self.forgetting(range(len(self.cameras)))._replace(usual_variance=0.0, doubt=0.0)

    def with_verdicts(self, earlier: "Trust", guilty: Collection[int], cleared: Collection[int]) -> "Trust":
        """For cameras whose rays are left out from now on, or used again. Each keeps what `earlier` counted of it."""
        cameras = list(self.cameras)
        for source in (*guilty, *cleared):
            old = earlier.cameras[source]
            cameras[source] = camera = CameraTrust(old.rays_used, old.rays_gated, old.suspect_s)
            if source in guilty:
                camera.suspect, camera.bias_variance = True, old.bias_variance
        return self._replace(cameras=cameras)

    def with_totals_of(self, other: "Trust") -> "Trust":
        cameras = [
            replace(camera, rays_used=old.rays_used, rays_gated=old.rays_gated, suspect_s=old.suspect_s)
            for camera, old in zip(self.cameras, other.cameras, strict=True)
        ]
        return self._replace(cameras=cameras)


def _credit(camera: CameraTrust, error: CameraError) -> float:
    """A ray that passed the gate only because its camera is distrusted says little for the track."""
    if camera.suspect or not camera.noise:
        return 0.0
    excused = error.ray_variance / (camera.noise + camera.declared + error.image_variance) / SUSPECT_RATIO
    return 1 / (1 + excused * excused)


def _testify(camera: CameraTrust, association: Association, doubt: float) -> float:
    """Updates the camera's doubt, and returns that of all cameras."""
    passed = len(association.chosen) * _credit(camera, association.error)
    gated, dissented = association.keypoints - passed, camera.doubt > witness.LIMIT
    camera.doubt = witness.doubt_after(camera.doubt, passed, gated, witness.MOST_OF_ONE)
    if dissented and camera.doubt > witness.LIMIT:
        return doubt
    return witness.doubt_after(doubt, passed, association.keypoints - len(association.chosen))


def _record(camera: CameraTrust, association: Association, end_ns: int, compare: bool, support: float) -> None:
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


def _usual_variance(cameras: Iterable[CameraTrust]) -> float:
    """The median camera's, but never the best one's: the track may simply follow that one."""
    tried = sorted([camera.bias_variance for camera in cameras if camera.compared_s >= BIAS_S])
    usual = tried[max((len(tried) - 1) // 2, len(tried) > 1)] if tried else 0.0
    return min(max(usual, 0.0), MAX_USUAL_VARIANCE)
