"""Corrections out of the estimators: as one for the network, as keys of its file, and over time."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from ...core import rotations
from ...core.arrays import Quaternion, Vector3
from ...core.corrections import CameraCorrection, Corrections, ImuCorrection
from ...core.network import Camera, ImuNoise

Correction = TypeVar("Correction", CameraCorrection, ImuCorrection)

SAME_PLACE = 1e-4  # m: diagnostics carry positions to the micrometre
LOG_EVERY_NS, LOG_LENGTH = 1_000_000_000, 1024  # a longer flight is logged less often


def gathered(opinions: Iterable[Corrections]) -> Corrections:
    """Each number is the median of the estimators that have one, so that a straggler does not count."""
    opinions = list(opinions)
    by_camera: dict[str, list[CameraCorrection]] = {}
    for opinion in opinions:
        for name, correction in opinion.cameras.items():
            by_camera.setdefault(name, []).append(correction)
    imus = [opinion.imu for opinion in opinions if opinion.imu]
    cameras = {name: _median(each) for name, each in by_camera.items()}
    return Corrections(max((each.stamp_ns for each in opinions), default=0), cameras, _median(imus) if imus else None)


def fits_file(camera: Camera, correction: CameraCorrection) -> bool:
    """Whether the correction was learnt from that camera's pose, rather than another file's or a swapped camera's."""
    return camera.robot is not None or math.dist(camera.position, correction.origin) < SAME_PLACE


def camera_settings(camera: Camera, correction: CameraCorrection) -> dict[str, Any]:
    """The keys that take the correction into the file. A robot's drift is no property of its mount, and is left out."""
    settings: dict[str, Any] = {}
    if correction.moves and not camera.robot:
        settings |= _pose_settings(camera.position, camera.orientation_xyzw, correction)
        settings["position_sigma"] = round(correction.shift_sigma, 5)
        settings["orientation_sigma_deg"] = round(math.degrees(correction.turn_sigma), 4)
    if correction.clock_s:
        settings["time_offset"] = round(camera.time_offset + correction.clock_s, 5)
        settings["time_offset_sigma"] = round(correction.clock_sigma_s, 5)
    return settings


def imu_settings(imu: ImuNoise, correction: ImuCorrection) -> dict[str, Any]:
    settings = _pose_settings(imu.position, imu.orientation_xyzw, correction)
    return settings | ({"time_offset": round(imu.time_offset + correction.clock_s, 5)} if correction.clock_s else {})


class CorrectionLog:
    """What was in use over a flight: each camera's by its own estimator, and the IMU's by the first that was heard."""

    def __init__(self) -> None:
        self.cameras: dict[str, list[tuple[int, CameraCorrection]]] = {}
        self.imu: list[tuple[int, ImuCorrection]] = []
        self._due_ns: dict[str, int] = {}
        self._every_ns = LOG_EVERY_NS

    def is_due(self, stamp_ns: int, estimator: str) -> bool:
        return stamp_ns >= self._due_ns.get(estimator, stamp_ns)

    def add(self, stamp_ns: int, estimator: str, corrections: Corrections, is_central: bool = False) -> None:
        if not self.is_due(stamp_ns, estimator) or not corrections.cameras:
            return
        self._due_ns[estimator] = stamp_ns - stamp_ns % self._every_ns + self._every_ns
        if corrections.imu and estimator == next(iter(self._due_ns)):
            self.imu.append((stamp_ns, corrections.imu))
        for name in corrections.cameras if is_central else {estimator} & corrections.cameras.keys():
            self.cameras.setdefault(name, []).append((stamp_ns, corrections.cameras[name]))
        if max(len(self.imu), *map(len, self.cameras.values()), 0) > LOG_LENGTH:
            self.cameras = {name: series[::2] for name, series in self.cameras.items()}
            self.imu, self._every_ns = self.imu[::2], 2 * self._every_ns


def _median(corrections: Sequence[Correction]) -> Correction:
    medians = [np.median(column, axis=0).tolist() for column in zip(*corrections, strict=True)]
    fields: list[Any] = [tuple(value) if isinstance(value, list) else value for value in medians]
    return type(corrections[0])(*fields)


def _pose_settings(position: Vector3, orientation_xyzw: Quaternion, correction: Correction) -> dict[str, Any]:
    settings = {}
    if any(correction.shift):
        settings["position"] = np.round(np.add(position, correction.shift), 5).tolist()
    if any(correction.turn):
        turned = rotations.multiply(rotations.exp(np.array(correction.turn)), np.array(orientation_xyzw))
        settings["orientation_xyzw"] = np.round(rotations.normalised(turned), 7).tolist()
    return settings
