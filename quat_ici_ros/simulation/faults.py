"""Recordings with a fault put in. Times are seconds from the first detection."""

from collections.abc import Collection, Iterable
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from ..core import rotations
from ..core.arrays import Flags, Ints, Vector3, vector3
from ..core.network import PoseSource
from ..core.tables import DetectionTable, ImuTable, PoseTable, Recording

Table = TypeVar("Table", DetectionTable, ImuTable, PoseTable)

ODOMETRY_NS = 50_000_000  # between a robot's poses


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
        position, turn_deg = vector3(random.normal(camera.position, metres)), vector3(random.normal(0, degrees, 3))
        recording = turned(with_camera(recording, name, position=position, **sigmas), name, turn_deg)
    return recording


def knocked(recording: Recording, name: str, at_s: float, rotation_vector_deg: Vector3) -> Recording:
    """From then on the camera is turned about its own axes. What leaves its image is dropped."""
    table, lens = recording.detections[name], recording.network.cameras[name].pixel_lens
    assert lens is not None
    after = during(recording, table.stamps_ns, at_s, np.inf)
    directions, _, valid = lens.unproject(table.pixels)
    directions = rotations.rotate(rotations.exp(-np.radians(rotation_vector_deg)), directions)
    table = replace(table, pixels=np.where(after[:, None], lens.project(directions), table.pixels))
    table = rows_of(table, ~after | (valid & lens.sees(directions)))
    return replace(recording, detections={**recording.detections, name: table})


def free_running(recording: Recording, seed: int, most_s: float, most_drift: float) -> Recording:
    """Every camera's clock is off and drifts, by uniform draws up to these."""
    random, detections = np.random.default_rng(seed), {}
    for name, table in recording.detections.items():
        offset_s, drift = random.uniform(-1, 1, 2) * (most_s, most_drift)
        errors_ns = 1e9 * offset_s + drift * (table.stamps_ns - table.stamps_ns[:1])
        detections[name] = replace(table, stamps_ns=table.stamps_ns + errors_ns.astype(np.int64))
    return replace(recording, detections=detections)


def on_odometry(recording: Recording, names: Iterable[str], seed: int, metres: float, degrees: float) -> Recording:
    """Those cameras stand on robots whose poses drift by this much per root second, which the file does not say."""
    random, poses = np.random.default_rng(seed), dict(recording.robot_poses)
    seen_ns = np.concatenate([table.stamps_ns for table in recording.detections.values()])
    stamps_ns = np.arange(seen_ns.min() - ODOMETRY_NS, seen_ns.max() + 2 * ODOMETRY_NS, ODOMETRY_NS)
    for name in names:
        walk = np.cumsum(random.normal(0, (ODOMETRY_NS * 1e-9) ** 0.5, (len(stamps_ns), 3)), axis=0)
        positions = recording.network.cameras[name].position + walk * (metres, metres, 0)
        poses[name] = PoseTable(stamps_ns, positions, rotations.exp(walk * (0, 0, np.radians(degrees))))
        recording = with_camera(recording, name, robot=PoseSource(f"{name}/odom", "pose"), position=(0.0, 0.0, 0.0))
    return replace(recording, robot_poses=poses)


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
