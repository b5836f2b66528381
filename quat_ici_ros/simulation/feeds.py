"""Hands a recording's rows to estimators as time passes them."""

from collections.abc import Callable, Iterator, Mapping
from itertools import chain, pairwise
from typing import Any

import numpy as np

from ..core.network import Camera, Target
from ..core.swarm import SwarmRecording
from ..core.tables import DetectionTable, ImuTable, PoseTable, Recording

Row = tuple[Any, ...]

CENTRAL = "central"
ROWS_PER_BLOCK = 256  # enough to hide numpy's cost per call, and few enough to keep memory flat


class Feed:
    """Calls `sinks` with each row of arguments as time passes its first one, the stamp."""

    def __init__(self, rows: Iterator[Row], sinks: list[Callable[..., object]], offset_ns: int = 0) -> None:
        self._rows, self._sinks, self._offset_ns = rows, sinks, offset_ns
        self._row = next(rows, None)

    def deliver(self, now_ns: int) -> None:
        row, until_ns = self._row, now_ns - self._offset_ns
        if row is None or row[0] > until_ns:
            return
        due, self._row = [row], None
        for row in self._rows:
            if row[0] > until_ns:
                self._row = row
                break
            due.append(row)
        for sink in self._sinks:  # one estimator at a time stays in the processor's cache
            for arguments in due:
                sink(*arguments)


def imu_feeds(target: Target, table: ImuTable | None, sinks: list[Callable[..., object]]) -> list[Feed]:
    return [Feed(_samples(table), sinks, target.imu_offset_ns)] if table and target.motion == "imu" else []


def camera_feeds(
    cameras: Mapping[str, Camera], recording: Recording | SwarmRecording, estimators: Mapping[str, Any]
) -> list[Feed]:
    """For each camera's own estimator, or for the central one."""
    feeds = []
    for name, camera in cameras.items():
        estimator = estimators.get(CENTRAL) or estimators[name]
        if camera.robot is not None and name in recording.robot_poses:
            feeds.append(Feed(_poses(recording.robot_poses[name], name), [estimator.add_robot_pose]))
        if name in recording.detections:
            images = _images(recording.detections[name], name)
            feeds.append(Feed(images, [estimator.add_detections], camera.time_offset_ns))
    return feeds


# Plain lists are quicker than arrays at a few numbers a time. They are made by the block, which keeps memory flat.
def _samples(table: ImuTable) -> Iterator[Row]:
    columns = (table.stamps_ns, table.angular_rates, table.specific_forces)
    return chain.from_iterable(
        zip(*(column[start : start + ROWS_PER_BLOCK].tolist() for column in columns), strict=True)
        for start in range(0, len(table.stamps_ns), ROWS_PER_BLOCK)
    )


def _images(table: DetectionTable, camera: str) -> Iterator[Row]:
    bounds = np.append(np.unique(table.stamps_ns, return_index=True)[1], len(table.stamps_ns))

    def block_from(first: int) -> list[Row]:
        block = bounds[first : first + ROWS_PER_BLOCK + 1]
        stamps, rows = table.stamps_ns[block[:-1]].tolist(), slice(block[0], block[-1])
        keypoints, pixels = (
            tuple(table.keypoints[rows].tolist()),
            tuple(zip(*table.pixels[rows].T.tolist(), strict=True)),
        )
        spans = zip(stamps, pairwise((block - block[0]).tolist()), strict=True)
        return [(stamp_ns, keypoints[start:end], pixels[start:end], camera) for stamp_ns, (start, end) in spans]

    return chain.from_iterable(map(block_from, range(0, len(bounds) - 1, ROWS_PER_BLOCK)))


def _poses(table: PoseTable, camera: str) -> Iterator[Row]:
    for row, stamp_ns in enumerate(table.stamps_ns):
        covariance = None if table.covariances is None else table.covariances[row]
        yield int(stamp_ns), table.positions[row], table.orientations_xyzw[row], covariance, camera
