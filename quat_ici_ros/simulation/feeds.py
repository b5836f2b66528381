"""Hands a recording's rows to estimators as time passes them."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Ints
from ..core.network import Camera, Target
from ..core.swarm import SwarmRecording
from ..core.tables import DetectionTable, ImuTable, PoseTable, Recording
from ..estimator.estimator import Estimator
from ..estimator.screening import sound_samples
from ..sensors.imu import Sample
from ..sensors.imu_mount import ImuMount

CENTRAL = "central"
ROWS_PER_BLOCK = 256  # enough to hide numpy's cost per call, and few enough to keep memory flat

Sink = Callable[[Any], object]  # takes a slice of a stretch's rows


class Stretch(NamedTuple):
    """Rows that follow one another, and go in by the same way."""

    due_ns: Sequence[int]  # on the shared clock, never falling
    rows: Sequence[Any]
    sink: Sink


class Feed:
    _stretch: Stretch
    _first: int  # of its rows that have not been delivered
    _next_ns: float  # when that is due

    def __init__(self, stretches: Iterator[Stretch]) -> None:
        self._stretches = stretches
        self._take_stretch()

    def deliver(self, now_ns: int) -> None:
        while self._next_ns <= now_ns:
            due_ns, rows, sink = self._stretch
            first = self._first
            self._first = end = bisect_right(due_ns, now_ns, first)
            sink(rows[first:end])
            if end < len(due_ns):
                self._next_ns = due_ns[end]
            else:
                self._take_stretch()

    def _take_stretch(self) -> None:
        self._first, self._next_ns = 0, math.inf
        if stretch := next(self._stretches, None):
            self._stretch, self._next_ns = stretch, stretch.due_ns[0]


def imu_feeds(target: Target, table: ImuTable | None, estimators: Sequence[Estimator]) -> list[Feed]:
    return [Feed(_samples(target, table, estimators))] if table and target.motion == "imu" else []


def camera_feeds(
    cameras: Mapping[str, Camera], recording: Recording | SwarmRecording, estimators: Mapping[str, Any]
) -> list[Feed]:
    """For each camera's own estimator, or for the central one."""
    feeds = []
    for name, camera in cameras.items():
        estimator = estimators.get(CENTRAL) or estimators[name]
        if camera.robot is not None and name in recording.robot_poses:
            feeds.append(Feed(_poses(recording.robot_poses[name], name, estimator)))
        if name in recording.detections:
            feeds.append(Feed(_images(recording.detections[name], camera, estimator)))
    return feeds


def _samples(target: Target, table: ImuTable, estimators: Sequence[Estimator]) -> Iterator[Stretch]:
    """Estimators that would make the same of them get the same samples, checked once."""
    mount = ImuMount(target.imu)
    are_alike = all(_is_plain(each, "add_imu") and each.network.target.imu == target.imu for each in estimators)

    def add_sound(samples: tuple[Sample, ...]) -> None:
        for estimator in estimators:
            estimator.add_sound_samples(samples)

    one_by_one = partial(_one_by_one, [each.add_imu for each in estimators])
    for start in range(0, len(table.stamps_ns), ROWS_PER_BLOCK):
        rows = slice(start, start + ROWS_PER_BLOCK)
        block = ImuTable(table.stamps_ns[rows], table.angular_rates[rows], table.specific_forces[rows])
        due_ns = _due_ns(block.stamps_ns, target.imu_offset_ns)
        samples = sound_samples(mount, block) if are_alike else [None] * len(due_ns)
        for part, is_sound in _parts(samples):
            if is_sound:
                yield Stretch(due_ns[part], tuple(samples[part]), add_sound)
            else:  # plain lists are quicker than arrays at a few numbers a time
                columns = (block.stamps_ns[part], block.angular_rates[part], block.specific_forces[part])
                yield Stretch(due_ns[part], list(zip(*(each.tolist() for each in columns), strict=True)), one_by_one)


def _images(table: DetectionTable, camera: Camera, estimator: Any) -> Iterator[Stretch]:
    starts = np.append(np.unique(table.stamps_ns, return_index=True)[1], len(table.stamps_ns))
    is_plain, one_by_one = _is_plain(estimator, "add_detections"), partial(_one_by_one, [estimator.add_detections])
    for first in range(0, len(starts) - 1, ROWS_PER_BLOCK):
        bounds = starts[first : first + ROWS_PER_BLOCK + 1]
        due_ns = _due_ns(table.stamps_ns[bounds[:-1]], camera.time_offset_ns)
        views = [None] * len(due_ns)
        if is_plain and (np.diff(bounds) > 0).all():
            views = estimator.sound_views(camera.name, table.take(slice(bounds[0], bounds[-1])), bounds - bounds[0])
        for part, is_sound in _parts(views):
            if is_sound:
                yield Stretch(due_ns[part], views[part], partial(estimator.add_sound_views, camera.name))
            else:
                yield Stretch(due_ns[part], _rows(table, bounds[part.start : part.stop + 1], camera.name), one_by_one)


def _rows(table: DetectionTable, bounds: Ints, camera: str) -> list[tuple[Any, ...]]:
    """The arguments of `add_detections`."""
    block = table.take(slice(bounds[0], bounds[-1]))
    keypoints, pixels = tuple(block.keypoints.tolist()), tuple(zip(*block.pixels.T.tolist(), strict=True))
    spans = zip(table.stamps_ns[bounds[:-1]].tolist(), pairwise((bounds - bounds[0]).tolist()), strict=True)
    return [(stamp_ns, keypoints[start:end], pixels[start:end], camera) for stamp_ns, (start, end) in spans]


def _poses(table: PoseTable, camera: str, estimator: Any) -> Iterator[Stretch]:
    for start in range(0, len(table.stamps_ns), ROWS_PER_BLOCK):
        block = slice(start, start + ROWS_PER_BLOCK)
        stamps_ns = table.stamps_ns[block]
        covariances = [None] * len(stamps_ns) if table.covariances is None else table.covariances[block]
        columns = stamps_ns.tolist(), table.positions[block], table.orientations_xyzw[block], covariances
        rows = [(*row, camera) for row in zip(*columns, strict=True)]
        yield Stretch(_due_ns(stamps_ns, 0), rows, partial(_one_by_one, [estimator.add_robot_pose]))


def _is_plain(estimator: object, method: str) -> bool:
    """A class with a way in of its own must see every row."""
    return getattr(type(estimator), method) is getattr(Estimator, method)


def _due_ns(stamps_ns: Ints, offset_ns: int) -> list[int]:
    """A row that is out of order waits for those before it."""
    return [stamp_ns + offset_ns for stamp_ns in np.maximum.accumulate(stamps_ns).tolist()]


def _parts(rows: Sequence[object]) -> Iterator[tuple[slice, bool]]:
    """The runs of sound rows, and of those that are None."""
    start = 0
    for is_sound, run in groupby(rows, bool):
        yield slice(start, start := start + len(list(run))), is_sound


def _one_by_one(methods: Sequence[Callable[..., object]], rows: Sequence[tuple[Any, ...]]) -> None:
    for method in methods:  # one estimator at a time stays in the processor's cache
        for arguments in rows:
            method(*arguments)
