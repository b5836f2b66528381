"""Judges by the cameras' records how far each can be trusted, and how well they support the track."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.arrays import Floats
from ..core.records import duplicate
from ..filtering.update import CameraError
from . import witness
from .association import Association
from .camera_record import (
    BIAS_S,
    CLEARED_RATIO,
    DISSENT_S,
    FORGOTTEN_S,
    PRIOR_VARIANCE,
    SUSPECT_RATIO,
    CameraTrust,
    calibration_error,
    fresh_votes,
    median_bias_variance,
    record_image,
)

MAX_USUAL_VARIANCE = 6e-4  # about 1.4°: if most cameras are further off than this, it is the track that is wrong
WORST_VARIANCE = 2 * MAX_USUAL_VARIANCE  # 2°: a camera further off is suspect, whatever the others are
MOST_TOLERATED = WORST_VARIANCE / SUSPECT_RATIO
SUDDEN_RATIO = 4.0  # of variances: a bias this far beyond chance, as one in fifty is, counts at once
PERSISTENCE = 3.0  # a lasting error harms as much as white noise of this many times its variance
MAJORITY = 1.5  # the support that outvotes one camera
CORROBORATION = 0.5  # the support from other cameras that makes the track a yardstick for this one


@dataclass(slots=True, eq=False)
class Assessment:
    support: float  # about how many cameras' recent rays the track explains
    opposition: float  # and how many it does not
    distance: float  # m from the cameras that saw the target last; 0 if none has
    calibration_covariance: Floats  # (3, 3): what calibration error adds to the position's
    calibration_attitude_variance: float
    dissent: float = 0.0  # about how many cameras contradict the track beyond chance, and are not outvoted


UNASSESSED = Assessment(0.0, 0.0, 0.0, np.zeros((3, 3)), 0.0)


@dataclass(slots=True)
class Trust:
    """The records of all the cameras that an estimator hears, by source. Tracks share it, so it is only replaced."""

    cameras: Sequence[CameraTrust]
    adaptive: bool
    usual_variance: float = 0.0  # the median camera's `bias_variance`
    several: bool = False  # more than one has been heard: a camera on its own disagrees with nobody
    doubt: float = 0.0  # of the track, from the newest rays of all cameras that did not contradict it already
    _errors: dict[int, CameraError] = field(default_factory=dict, init=False, compare=False)  # of `error_of` so far

    @staticmethod
    def of(cameras: int, adaptive: bool) -> "Trust":
        return Trust([CameraTrust()] * cameras, adaptive)

    def error_of(self, source: int) -> CameraError:
        """The usual error is common to an image. What a camera has beyond it makes each of its rays count for less."""
        if error := self._errors.get(source):
            return error
        if not self.adaptive:
            return CameraError()
        # Here and below, `max` and `min` would take longer than all the rest.
        camera, usual = self.cameras[source], PERSISTENCE * self.usual_variance
        assumed, (x, y, z) = camera.prior_variance if self.several else 0.0, camera.bias
        sudden = (x * x + y * y + z * z) / 2 - SUDDEN_RATIO * camera.chance_variance
        level = sudden if sudden > camera.bias_variance else camera.bias_variance
        allowed = assumed if assumed > usual else usual
        # Its bias grows by clipped steps. Half way there, its rays would pass the gate with far too much weight.
        if camera.outvoted and sudden > allowed + camera.noise + camera.declared:
            level = max(level, WORST_VARIANCE)
        unusual, common = PERSISTENCE * (level - allowed - camera.declared), allowed - camera.declared
        error = self._errors[source] = CameraError(unusual if unusual > 0 else 0.0, common if common > 0 else 0.0)
        return error

    def confirms(self, associations: Iterable[Association]) -> bool:
        """Whether a camera that does not contradict the track had a ray applied."""
        for association in associations:
            if association.chosen and self.cameras[association.source].doubt <= witness.LIMIT:
                return True
        return False

    def after(self, associations: Iterable[Association], start_ns: int, end_ns: int, support: float) -> "Trust":
        """With an epoch's images. `support` is the track's before them, or 0 if it is no yardstick for cameras."""
        cameras, doubt = list(self.cameras), self.doubt
        heard: dict[int, bool] = {}  # whether others make the track a yardstick for it
        for association in associations:
            camera = cameras[source := association.source]
            if source not in heard:
                camera = cameras[source] = duplicate(camera)
                heard[source] = self.adaptive and support - camera.freshness(start_ns) * camera.vote >= CORROBORATION
            record_image(camera, association, end_ns, heard[source], support)
            doubt = _testify(camera, association, doubt)
        several = self.several or sum(camera.noise > 0 for camera in cameras) > 1
        usual = median_bias_variance(cameras, MAX_USUAL_VARIANCE) if heard else self.usual_variance
        trust = Trust(cameras, self.adaptive, usual, several, doubt)
        return trust._judged(cameras, heard, (end_ns - start_ns) * 1e-9, support)

    def _judged(self, cameras: list[CameraTrust], heard: Iterable[int], duration_s: float, support: float) -> "Trust":
        """Compares each camera with the usual one, so that a wrong track cannot discredit the majority."""
        accused = False
        for source in heard:
            camera = cameras[source]
            usual = self.usual_variance + (camera.prior_variance if self.several else 0.0)
            tolerated = camera.noise + camera.declared + (usual if usual < MOST_TOLERATED else MOST_TOLERATED)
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
                cameras[source] = duplicate(camera)
                cameras[source].suspect_s += duration_s
            elif accused:  # the suspect has been dragging the track, so the others' records are soon replaced
                cameras[source] = replace(camera, compared_s=min(camera.compared_s, BIAS_S))
        return self

    def assess(self, now_ns: int) -> Assessment:
        (support, heard), dissent = fresh_votes(self.cameras, now_ns), 0.0
        for camera in self.cameras:
            if camera.doubt > witness.LIMIT and not camera.outvoted and (age_s := camera.age_s(now_ns)) < FORGOTTEN_S:
                dissent += math.exp(-age_s / DISSENT_S)
        error = calibration_error(self.cameras, now_ns, support, self.usual_variance)
        distance, covariance, attitude_variance = error or (0.0, UNASSESSED.calibration_covariance, 0.0)
        return Assessment(support, heard - support, distance, covariance, attitude_variance, dissent)

    def for_new_track(self, refuted: bool) -> "Trust":
        """No camera has vouched for a new track yet. If the old one was `refuted`, so are its verdicts on cameras."""
        cameras = [duplicate(camera) for camera in self.cameras]
        for camera in cameras:
            camera.heard_ns, camera.agreement, camera.vote, camera.doubt = None, 0.0, 0.0, 0.0
        for camera in cameras if refuted else ():
            camera.bias_variance = min(camera.bias_variance, self.usual_variance)
            camera.bias, camera.suspect, camera.outvoted = (0.0, 0.0, 0.0), False, False
        return replace(self, cameras=cameras, doubt=0.0)

    def more_tolerant(self, sources: Iterable[int]) -> "Trust":
        """For cameras that roughly agree on a place, but that no track satisfies: their calibration must be worse."""
        cameras = list(self.cameras)
        for source in sources:
            doubled = 2**2 * self.error_of(source).image_variance
            variance, camera = min(max(doubled, PRIOR_VARIANCE), PERSISTENCE * MAX_USUAL_VARIANCE), cameras[source]
            cameras[source] = replace(camera, prior_variance=variance, compared_s=min(camera.compared_s, BIAS_S))
        return replace(self, cameras=cameras, several=True)

    def forgetting(self, sources: Iterable[int]) -> "Trust":
        """For cameras whose record was made by rays that are no longer used."""
        cameras = list(self.cameras)
        for source in sources:
            cameras[source] = CameraTrust(cameras[source].rays_used, cameras[source].rays_gated)
        return replace(self, cameras=cameras)

    def unlearnt(self) -> "Trust":
        return replace(self.forgetting(range(len(self.cameras))), usual_variance=0.0, doubt=0.0)

    def with_verdicts(self, earlier: "Trust", guilty: Collection[int], cleared: Collection[int]) -> "Trust":
        """For cameras whose rays are left out from now on, or used again. Each keeps what `earlier` counted of it."""
        cameras = list(self.cameras)
        for source in (*guilty, *cleared):
            old = earlier.cameras[source]
            cameras[source] = camera = CameraTrust(old.rays_used, old.rays_gated, old.suspect_s)
            if source in guilty:
                camera.suspect, camera.bias_variance = True, old.bias_variance
        return replace(self, cameras=cameras)

    def with_totals_of(self, other: "Trust") -> "Trust":
        cameras = [
            replace(camera, rays_used=old.rays_used, rays_gated=old.rays_gated, suspect_s=old.suspect_s)
            for camera, old in zip(self.cameras, other.cameras, strict=True)
        ]
        return replace(self, cameras=cameras)


def _credit(camera: CameraTrust, error: CameraError) -> float:
    """A ray that passed the gate only because its camera is distrusted says little for the track."""
    if camera.suspect or not camera.noise:
        return 0.0
    if not error.ray_variance:
        return 1.0
    excused = error.ray_variance / (camera.noise + camera.declared + error.image_variance) / SUSPECT_RATIO
    return 1 / (1 + excused * excused)


def _testify(camera: CameraTrust, association: Association, doubt: float) -> float:
    """Updates the camera's doubt, and returns that of all cameras."""
    passed = len(association.chosen) * _credit(camera, association.error)
    if passed == association.keypoints and not (doubt or camera.doubt):
        return 0.0
    gated, dissented = association.keypoints - passed, camera.doubt > witness.LIMIT
    camera.doubt = witness.doubt_after(camera.doubt, passed, gated, witness.MOST_OF_ONE)
    if dissented and camera.doubt > witness.LIMIT:
        return doubt
    return witness.doubt_after(doubt, passed, association.keypoints - len(association.chosen))
