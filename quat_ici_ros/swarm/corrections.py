"""Each target's estimators learn the cameras for themselves. A network file can hold one answer only."""

from collections.abc import Collection, Iterable, Mapping
from statistics import median

from ..core.corrections import NO_CORRECTIONS, CameraCorrection, Corrections, ImuCorrection

LEAST_SHIFT_S = 1e-5  # a network file's clocks are written no finer


def agreed(learnt: Mapping[str, Corrections], doubted: Collection[str] = ()) -> dict[str, Corrections]:
    """By target: the same cameras for all, and its own IMU, whose clock stays as it was against the cameras'.

    A `doubted` target's fault may have bent the cameras, so it counts only if all are doubted.
    """
    sound = [each for name, each in learnt.items() if name not in doubted] or list(learnt.values())
    cameras = best_informed(sound).cameras
    return {name: own._replace(cameras=cameras, imu=_imu_against(cameras, own)) for name, own in learnt.items()}


def best_informed(opinions: Iterable[Corrections]) -> Corrections:
    """Those of the target that knows the cameras best, and others fill in what it lacks.

    A mean would be diluted by a target that stood still, and learnt nothing.
    """
    ranked = sorted((each for each in opinions if each.cameras), key=_vagueness) or [NO_CORRECTIONS]
    return ranked[0]._replace(cameras={name: each for own in ranked[::-1] for name, each in own.cameras.items()})


def _vagueness(corrections: Corrections) -> tuple[int, float]:
    return -len(corrections.cameras), median(each.turn_sigma for each in corrections.cameras.values())


def _imu_against(cameras: Mapping[str, CameraCorrection], own: Corrections) -> ImuCorrection | None:
    shifts_s = [cameras[name].clock_s - each.clock_s for name, each in own.cameras.items() if name in cameras]
    if own.imu is None or not shifts_s or abs(shift_s := median(shifts_s)) < LEAST_SHIFT_S:
        return own.imu
    return own.imu._replace(clock_s=own.imu.clock_s + shift_s)
