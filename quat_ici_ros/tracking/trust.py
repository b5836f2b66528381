"""Judges by the cameras' records how far each can be trusted, and how well they support the track."""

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
    PRIOR_VARIANCE,
    SUSPECT_RATIO,
    CameraTrust,
    calibration_error,
    median_bias_variance,
)
from .votes import (
    CORROBORATION,
    MAX_USUAL_VARIANCE,
    PERSISTENCE,
    WORST_VARIANCE,
    allowed_errors,
    cast_votes,
    count_votes,
    record_images,
)

MOST_TOLERATED = WORST_VARIANCE / SUSPECT_RATIO
MAJORITY = 1.5  # the support that outvotes one camera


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
    _errors: Sequence[CameraError] | None = field(default=None, init=False, compare=False)

    @staticmethod
    def of(cameras: int, adaptive: bool) -> "Trust":
        return Trust([CameraTrust()] * cameras, adaptive)

    def errors(self) -> Sequence[CameraError]:
        """What is allowed for beyond the declared errors, by source."""
        if self._errors is None:
            self._errors = (
                allowed_errors(self.cameras, self.usual_variance, self.several)
                if self.adaptive
                else [CameraError()] * len(self.cameras)
            )
        return self._errors

    def confirms(self, associations: Iterable[Association]) -> bool:
        """Whether a camera that does not contradict the track had a ray applied."""
        for association in associations:
            if association.chosen and self.cameras[association.source].doubt <= witness.LIMIT:
                return True
        return False

    def after(self, associations: Iterable[Association], start_ns: int, end_ns: int, support: float) -> "Trust":
        """With an epoch's images. `support` is the track's before them, or 0 if it is no yardstick for cameras."""
        cameras, yardstick = list(self.cameras), support if self.adaptive else 0.0
        heard, doubt = record_images(cameras, associations, start_ns, end_ns, yardstick, self.doubt)
        several = self.several or sum(camera.noise > 0 for camera in cameras) > 1
        usual = median_bias_variance(cameras, MAX_USUAL_VARIANCE) if heard else self.usual_variance
        trust = Trust(cameras, self.adaptive, usual, several, doubt)
        trust._judge(cameras, heard, (end_ns - start_ns) * 1e-9, support)
        return trust

    def _judge(self, cameras: list[CameraTrust], heard: Sequence[int], duration_s: float, support: float) -> None:
        """Compares each camera with the usual one, so that a wrong track cannot discredit the majority."""
        accused = False
        for source in heard:
            camera = cameras[source]
            usual = self.usual_variance + (camera.prior_variance if self.several else 0.0)
            tolerated = camera.noise + camera.declared + (usual if usual < MOST_TOLERATED else MOST_TOLERATED)
            suspect = camera.bias_variance > tolerated * (CLEARED_RATIO if camera.suspect else SUSPECT_RATIO)
            accused, camera.suspect = accused or suspect > camera.suspect, suspect
            if camera.doubt > witness.LIMIT and support >= MAJORITY and len(cameras) > 2 and not camera.outvoted:
                dissenters = sum(each.doubt > witness.LIMIT and not each.outvoted for each in cameras)
                camera.outvoted = suspect or (self.doubt <= witness.LIMIT and support > dissenters + CORROBORATION)
        cast_votes(cameras, heard, self.errors())
        for source, camera in enumerate(cameras):
            if camera.suspect:
                cameras[source] = duplicate(camera)
                cameras[source].suspect_s += duration_s
            elif accused:  # the suspect has been dragging the track, so the others' records are soon replaced
                cameras[source] = replace(camera, compared_s=min(camera.compared_s, BIAS_S))

    def assess(self, now_ns: int) -> Assessment:
        support, opposition, dissent = count_votes(self.cameras, now_ns)
        error = calibration_error(self.cameras, now_ns, support, self.usual_variance)
        distance, covariance, attitude_variance = error or (0.0, UNASSESSED.calibration_covariance, 0.0)
        return Assessment(support, opposition, distance, covariance, attitude_variance, dissent)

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
            doubled = 2**2 * self.errors()[source].image_variance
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
