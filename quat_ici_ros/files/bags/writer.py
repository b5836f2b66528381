"""Writes estimates as the messages that estimator nodes would have published."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.rosbag2 import Writer

from ...core import rotations
from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.network import Network
from ...core.tables import PoseTable
from ...core.values import UNKNOWN_VARIANCE
from ..messages import POSE_MESSAGES
from .layouts import known_types
from .storage import uri_safe

POSE, ODOMETRY = POSE_MESSAGES["pose_with_covariance"], POSE_MESSAGES["odometry"]
LAST_STAMP_NS = 2**31 * 10**9 - 1

Track = tuple[Network, str, PoseTable]  # a target's network, an estimator's name, and its poses


def write_bag(path: Path, tracks: Sequence[Track]) -> None:
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists already, and a bag is never overwritten. Remove it or give another name.")
    for _, name, table in tracks:
        if len(table.stamps_ns) and not 0 <= table.stamps_ns.min() <= table.stamps_ns.max() <= LAST_STAMP_NS:
            raise InputError(f"{path}: {name}'s stamps do not fit a ROS message, whose time runs from 1970 to 2038.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".bag-") as stage, uri_safe(Path(stage)) as link:
            _write(link / "estimates", tracks)
            Path(stage, "estimates").rename(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}. Choose another place.") from None


def _write(folder: Path, tracks: Sequence[Track]) -> None:
    store = known_types()
    # Humble has no MCAP unless a plugin is added, and cannot parse the QoS of version 9. Later releases play this too.
    with Writer(folder, version=8) as writer:
        for network, name, table in tracks:
            poses = writer.add_connection(f"/{network.scope(name)}/pose", POSE, typestore=store)
            odometries = writer.add_connection(f"/{network.scope(name)}/odometry", ODOMETRY, typestore=store)
            velocities = _body_velocities(table)
            for row, stamp_ns in enumerate(table.stamps_ns.tolist()):
                stamp = _new("builtin_interfaces/msg/Time", *divmod(stamp_ns, 10**9))
                header, pose = _new("std_msgs/msg/Header", stamp, network.world_frame), _pose(table, row)
                odometry = _new(ODOMETRY, header, f"{name}/{network.target.name}", pose, _twist(velocities[row]))
                writer.write(poses, stamp_ns, store.serialize_cdr(_new(POSE, header, pose), POSE))
                writer.write(odometries, stamp_ns, store.serialize_cdr(odometry, ODOMETRY))


def _body_velocities(table: PoseTable) -> Floats:
    if table.velocities is None:
        return np.zeros_like(table.positions)
    return rotations.rotate(rotations.inverse(table.orientations_xyzw), table.velocities)


def _pose(table: PoseTable, row: int) -> Any:
    position = _new("geometry_msgs/msg/Point", *table.positions[row].tolist())
    orientation = _new("geometry_msgs/msg/Quaternion", *table.orientations_xyzw[row].tolist())
    covariance = np.zeros(36) if table.covariances is None else table.covariances[row].ravel()
    return _new(
        "geometry_msgs/msg/PoseWithCovariance", _new("geometry_msgs/msg/Pose", position, orientation), covariance
    )


def _twist(velocity: Floats) -> Any:
    """A result holds neither an angular rate nor the velocity's covariance, so the twist is marked as untrusted."""
    linear, angular = (_new("geometry_msgs/msg/Vector3", *vector) for vector in (velocity.tolist(), (0.0, 0.0, 0.0)))
    twist = _new("geometry_msgs/msg/Twist", linear, angular)
    return _new("geometry_msgs/msg/TwistWithCovariance", twist, UNKNOWN_VARIANCE * np.eye(6).ravel())


def _new(name: str, *fields: object) -> Any:
    message_class: Any = known_types().types[name]
    return message_class(*fields)
