"""Checks a recording's rows many at a time. Each gives None for a row that `Intake` is to judge by itself."""

from typing import TypeVar

import numpy as np

from ..core.arrays import Flags, Ints
from ..core.checks import MAX_PIXEL
from ..core.tables import DetectionTable, ImuTable
from ..core.values import MAX_RAYS_PER_VIEW, RAY_KEYPOINT, View
from ..sensors.camera_model import CameraModel
from ..sensors.imu import Sample
from ..sensors.imu_mount import ImuMount
from .intake import MAX_ANGULAR_RATE, MAX_SPECIFIC_FORCE

Row = TypeVar("Row")


def sound_samples(mount: ImuMount, raw: ImuTable) -> list[Sample | None]:
    """In SI along the target's axes, on the shared clock."""
    with np.errstate(all="ignore"):
        table = mount.converted(raw)
        is_sound = np.linalg.norm(table.angular_rates, axis=1) < MAX_ANGULAR_RATE
        is_sound &= np.linalg.norm(table.specific_forces, axis=1) < MAX_SPECIFIC_FORCE
    is_sound[1:] &= table.stamps_ns[1:] > np.maximum.accumulate(table.stamps_ns)[:-1]
    readings = np.concatenate([table.angular_rates, table.specific_forces], axis=1).T.tolist()
    return _without(list(zip(table.stamps_ns.tolist(), *readings, strict=True)), is_sound)


def sound_views(model: CameraModel, ids: frozenset[int], table: DetectionTable, bounds: Ints) -> list[View | None]:
    """Of the images whose rows lie between these bounds, which run from 0 to the table's end."""
    starts, ends = bounds[:-1], bounds[1:]
    if model.lens is None or model.camera.robot is not None:
        return [None] * len(starts)
    # The rays are made under their rows' numbers, which tells which the lens has left out.
    made = model.fixed_rays(np.column_stack([np.arange(len(table.pixels)), table.pixels]))
    rows = made[:, RAY_KEYPOINT].astype(int)
    rays, is_sound = np.empty((len(table.pixels), made.shape[1])), np.zeros(len(table.pixels), dtype=bool)
    rays[rows], is_sound[rows] = made, True
    rays[:, RAY_KEYPOINT] = keypoints = table.keypoints
    is_sound &= (np.abs(table.pixels).sum(axis=1) < MAX_PIXEL) & (keypoints[:, None] == list(ids)).any(axis=1)
    # An image's rows must be distinct and sorted. Two of one keypoint in one column of pixels are rare.
    steps, follows = np.diff(keypoints), np.ones(len(keypoints), dtype=bool)
    follows[1:] = (keypoints[1:] > keypoints[:-1]) | ((steps == 0) & (table.pixels[1:, 0] > table.pixels[:-1, 0]))
    follows[starts] = True
    is_whole = np.logical_and.reduceat(is_sound & follows, starts) & (ends - starts <= MAX_RAYS_PER_VIEW)
    stamps_ns = [stamp_ns + model.offset_ns for stamp_ns in table.stamps_ns[starts].tolist()]
    parts = map(rays.__getitem__, map(slice, starts.tolist(), ends.tolist()))
    return _without(list(model.fixed_views(stamps_ns, parts)), is_whole)


def _without(rows: list[Row | None], is_sound: Flags) -> list[Row | None]:
    for row in np.flatnonzero(~is_sound).tolist():
        rows[row] = None
    return rows
