"""What each camera's rays count for: the error that is allowed for, and their votes for and against the track."""

import math
from collections.abc import Iterable, Sequence

from ..core.records import duplicate
from ..filtering.update import CameraError
from ..native import compiled
from .association import Association
from .camera_record import DISSENT_S, FORGOTTEN_S, SUSPECT_RATIO, CameraTrust, record_image
from .witness import LIMIT, MOST_OF_ONE, doubt_after

MAX_USUAL_VARIANCE = 6e-4  # about 1.4°: if most cameras are further off than this, it is the track that is wrong
WORST_VARIANCE = 2 * MAX_USUAL_VARIANCE  # 2°: a camera further off is suspect, whatever the others are
SUDDEN_RATIO = 4.0  # of variances: a bias this far beyond chance, as one in fifty is, counts at once
PERSISTENCE = 3.0  # a lasting error harms as much as white noise of this many times its variance
CORROBORATION = 0.5  # the support from other cameras that makes the track a yardstick for this one


@compiled
def allowed_errors(cameras: Sequence[CameraTrust], usual_variance: float, several: bool, /) -> list[CameraError]:
    """The usual error is common to an image. What a camera has beyond it makes each of its rays count for less."""
    errors = []
    for camera in cameras:
        x, y, z = camera.bias
        allowed = max(PERSISTENCE * usual_variance, camera.prior_variance if several else 0.0)
        sudden = (x * x + y * y + z * z) / 2 - SUDDEN_RATIO * camera.chance_variance
        level = max(camera.bias_variance, sudden)
        # Its bias grows by clipped steps. Until then its rays would pass a vague track's gate with all their weight.
        if camera.outvoted and max(sudden, camera.miss / SUDDEN_RATIO) > allowed + camera.noise + camera.declared:
            level = max(level, WORST_VARIANCE)
        unusual, common = PERSISTENCE * (level - allowed - camera.declared), allowed - camera.declared
        errors.append(CameraError(max(0.0, unusual), max(0.0, common)))
    return errors


@compiled
def record_images(
    cameras: list[CameraTrust],
    associations: Iterable[Association],
    start_ns: int,
    end_ns: int,
    support: float,
    doubt: float,
    /,
) -> tuple[list[int], float]:
    """Replaces the records of the cameras that an epoch heard. Returns their sources, and the doubt of all together."""
    is_compared: dict[int, bool] = {}  # whether others make the track a yardstick for it
    for association in associations:
        camera = cameras[source := association.source]
        if source not in is_compared:
            camera = cameras[source] = duplicate(camera)
            is_compared[source] = support - camera.freshness(start_ns) * camera.vote >= CORROBORATION
        record_image(camera, association, end_ns, is_compared[source], support)
        passed, dissented = len(association.chosen) * _credit(camera, association.error), camera.doubt > LIMIT
        camera.doubt = doubt_after(camera.doubt, passed, association.keypoints - passed, MOST_OF_ONE)
        if not (dissented and camera.doubt > LIMIT):
            doubt = doubt_after(doubt, passed, association.keypoints - len(association.chosen))
    return list(is_compared), doubt


@compiled
def cast_votes(cameras: Sequence[CameraTrust], heard: Iterable[int], errors: Sequence[CameraError], /) -> None:
    """A camera that contradicts the track has none. One that agrees again is no longer outvoted."""
    for source in heard:
        camera = cameras[source]
        if camera.doubt > LIMIT:
            camera.vote = 0.0
        else:
            camera.vote, camera.outvoted = camera.agreement * _credit(camera, errors[source]), False


@compiled
def count_votes(cameras: Sequence[CameraTrust], now_ns: int, /) -> tuple[float, float, float]:
    """The support, the opposition and the dissent of an `Assessment`. A camera counts for less as its image ages."""
    support = heard = dissent = 0.0
    for camera in cameras:
        if (age_s := camera.age_s(now_ns)) < FORGOTTEN_S:
            support, heard = support + camera.freshness(now_ns) * camera.vote, heard + camera.freshness(now_ns)
            if camera.doubt > LIMIT and not camera.outvoted:
                dissent += math.exp(-age_s / DISSENT_S)
    return support, heard - support, dissent


def _credit(camera: CameraTrust, error: CameraError) -> float:
    """A ray that passed the gate only because its camera is distrusted says little for the track."""
    if camera.suspect or not camera.noise:
        return 0.0
    excused = error.ray_variance / (camera.noise + camera.declared + error.image_variance) / SUSPECT_RATIO
    return 1 / (1 + excused * excused)
