"""Recordings with a fault put in. Times are seconds from the first detection."""

from collections.abc import Collection
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from ..core import rotations
from ..core.arrays import Flags, Ints, Vector3
from ..core.tables import DetectionTable, ImuTable, PoseTable, Recording

Table = TypeVar("Table", DetectionTable, ImuTable, PoseTable)


def with_fusion(recording: Recording, **changes: Any) -> Recording:
    network = recording.network
    return replace(recording, network=replace(network, fusion=replace(network.fusion, **changes)))


def with_camera(recording: Recording, name: str, **changes: Any) -> Recording:
    """The network file says something else of a camera than what made its pixels."""
    network = recording.network
    cameras = {**network.cameras, name: replace(network.cameras[name], **changes)}
    return replace(recording, network=replace(network, cameras=cameras))


def turned(recording: Recording, name: str, rotation_vector_deg: Vector3) -> Recording:
    """About the world's axes."""
    orientation = np.array(recording.network.cameras[name].orientation_xyzw)
    orientation = rotations.multiply(rotations.exp(np.radians(rotation_vector_deg)), orientation)
    return with_camera(recording, name, orientation_xyzw=tuple(orientation.tolist()))


def miscalibrated(recording: Recording, seed: int, metres: float, degrees: float, declared: bool) -> Recording:
    """Every camera is off by normal draws with these sigmas per axis, which the file may or may not declare."""
    random = np.random.default_rng(seed)
    sigmas = {"position_sigma": metres, "orientation_sigma_deg": degrees} if declared else {}
    for name, camera in recording.network.cameras.items():
        position = tuple(random.normal(camera.position, metres).tolist())
        x, y, z = random.normal(0, degrees, 3).tolist()
        recording = turned(with_camera(recording, name, position=position, **sigmas), name, (x, y, z))
    return recording


def blinded(recording: Recording, start_s: float, end_s: float, cameras: Collection[str] | None = None) -> Recording:
    """Those cameras, or all, detect nothing in between."""
    detections = {
        name: rows_of(table, ~during(recording, table.stamps_ns, start_s, end_s))
        if cameras is None or name in cameras
        else table
        for name, table in recording.detections.items()
    }
    return replace(recording, detections=detections)


def with_silent_imu(recording: Recording, start_s: float, end_s: float) -> Recording:
    imu, offset_ns = recording.imu, recording.network.target.imu_offset_ns
    return replace(recording, imu=imu and rows_of(imu, ~during(recording, imu.stamps_ns + offset_ns, start_s, end_s)))


def during(recording: Recording, stamps_ns: Ints, start_s: float, end_s: float) -> Flags:
    first_ns = min(table.stamps_ns[0] for table in recording.detections.values() if len(table.stamps_ns))
    seconds = (stamps_ns - first_ns) * 1e-9
    return np.asarray((start_s <= seconds) & (seconds < end_s))


def rows_of(table: Table, rows: Flags | Ints) -> Table:
    columns = {column.name: getattr(table, column.name) for column in fields(table)}
    return replace(table, **{name: column[rows] for name, column in columns.items() if column is not None})
