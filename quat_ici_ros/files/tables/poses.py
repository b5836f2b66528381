"""Poses as CSV, with velocities and covariances, and as TUM."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.errors import InputError
from ...core.tables import PoseTable
from .cells import seconds_text, stamped_text
from .layout import Column
from .ordering import pose_table
from .reader import Table, read_table

POSITION, ORIENTATION, VELOCITY = ("px", "py", "pz"), ("qx", "qy", "qz", "qw"), ("vx", "vy", "vz")
COVARIANCE = tuple(f"cov_{index}" for index in range(36))
ESTIMATE_HEADER = ",".join(["stamp_ns", *POSITION, *ORIENTATION, *VELOCITY, *COVARIANCE])
UNIT_WITHIN = 0.1  # of a quaternion's length: one typed with one decimal passes
STAMP = Column("stamp_ns", "nanoseconds", ("timestamp_ns", "time_ns", "t_ns", "timestamp", "stamp", "time", "t"))

_POSE = (
    *(Column(f"p{axis}", aliases=(axis, f"t{axis}", f"position_{axis}", f"p_RS_R_{axis}")) for axis in "xyz"),
    *(Column(f"q{axis}", aliases=(f"orientation_{axis}", f"q_RS_{axis}")) for axis in "xyzw"),
)
_PLACEHOLDER = (
    "A robot's driver fills in such a variance for what it does not know. Give real variances, and zeros on axes "
    "that cannot move, or leave out the cov_ columns."
)
_CSV = (
    STAMP,
    *_POSE,
    *(Column(name, optional=True) for name in VELOCITY),
    *(Column(name, optional=True, if_huge=_PLACEHOLDER) for name in COVARIANCE),
)
_TUM = (Column("timestamp", "seconds", ("seconds", "stamp", "time", "t")), *_POSE)
_COVARIANCE_TOLERANCE = 1e-4  # of the largest entry
_UPPER = np.triu_indices(6)
_ROWS_AT_ONCE = 256  # that are printed, which keeps memory flat


def read_pose_csv(path: Path) -> PoseTable:
    return _poses(read_table(path, _CSV), "stamp_ns")


def read_tum(path: Path) -> PoseTable:
    return _poses(read_table(path, _TUM), "timestamp")


def estimate_blocks(poses: PoseTable) -> Iterator[tuple[bytearray, bytearray]]:
    """Some poses' lines of CSV and of TUM at a time: to a nanometre, and covariances to 14 digits."""
    count = len(poses.stamps_ns)
    velocities = np.zeros((count, 3)) if poses.velocities is None else poses.velocities
    covariances = np.zeros((count, 6, 6)) if poses.covariances is None else poses.covariances
    triangles = (covariances[:, _UPPER[0], _UPPER[1]] + covariances[:, _UPPER[1], _UPPER[0]]) / 2
    places = np.zeros((6, 6), int)
    places[_UPPER] = places.T[_UPPER] = np.arange(21)
    pose = [(column, 9 if name in POSITION else 12, "f") for column, name in enumerate(POSITION + ORIENTATION)]
    motion = pose + [(len(pose) + axis, 9, "f") for axis in range(len(VELOCITY))]
    cells = motion + [(len(motion) + place, 14, "g") for place in places.ravel().tolist()]
    rows = np.c_[poses.positions, poses.orientations_xyzw, velocities, triangles] + 0.0
    for start in range(0, count, _ROWS_AT_ONCE):
        stamps_ns, block = poses.stamps_ns[start:][:_ROWS_AT_ONCE].tolist(), rows[start:][:_ROWS_AT_ONCE]
        yield stamped_text(stamps_ns, False, block, cells, ","), stamped_text(stamps_ns, True, block, pose, " ")


def exact_csv_lines(poses: PoseTable) -> Iterator[str]:
    """With every digit, and only the columns that the table has."""
    count = len(poses.stamps_ns)
    parts = {
        POSITION: poses.positions,
        ORIENTATION: poses.orientations_xyzw,
        VELOCITY: poses.velocities,
        COVARIANCE: poses.covariances,
    }
    given = {names: part.reshape(count, len(names)) for names, part in parts.items() if part is not None}
    yield ",".join(["stamp_ns", *(name for names in given for name in names)]) + "\n"
    yield from exact_lines(poses.stamps_ns, np.hstack(list(given.values())))


def exact_tum_lines(poses: PoseTable) -> Iterator[str]:
    return exact_lines(poses.stamps_ns, np.c_[poses.positions, poses.orientations_xyzw], seconds_text, " ")


def exact_lines(
    stamps_ns: Ints, rows: Floats, stamp_text: Callable[[int], str] = str, separator: str = ","
) -> Iterator[str]:
    for stamp_ns, row in zip(stamps_ns.tolist(), rows, strict=True):
        yield separator.join([stamp_text(stamp_ns), *map(repr, row.tolist())]) + "\n"


def are_covariances(matrices: Floats) -> Flags:
    """Whether each of these finite matrices is symmetric and positive, as far as a few written digits can be."""
    largest = np.abs(matrices).max(axis=(-2, -1), keepdims=True)
    scaled = matrices / np.where(largest > 0, largest, 1)
    is_symmetric = np.abs(scaled - scaled.swapaxes(-2, -1)).max(axis=(-2, -1)) <= _COVARIANCE_TOLERANCE
    return np.asarray(is_symmetric & (np.linalg.eigvalsh(scaled)[..., 0] >= -_COVARIANCE_TOLERANCE))


def _poses(table: Table, stamp: str) -> PoseTable:
    table.check_stamps(stamp)
    stamps_ns, positions, orientations = table.columns[stamp], table.numbers(POSITION), table.numbers(ORIENTATION)
    lengths = np.linalg.norm(orientations, axis=1)
    if len(wrong := np.flatnonzero(np.abs(lengths - 1) > UNIT_WITHIN)):
        problem = f"the quaternion's length is {lengths[wrong[0]]:.3g}, not 1"
        raise table.error(wrong[0], f"{problem}. Check the columns' order, and write 0 0 0 1 for no rotation.")
    for names in (VELOCITY, COVARIANCE):
        missing = [name for name in names if name not in table.columns]
        if 0 < len(missing) < len(names):
            raise InputError(
                f"{table.path}: the column {missing[0]} is missing. Give {names[0]} to {names[-1]}, or none."
            )
    velocities = table.numbers(VELOCITY) if VELOCITY[0] in table.columns else None
    covariances = table.numbers(COVARIANCE).reshape(-1, 6, 6) if COVARIANCE[0] in table.columns else None
    if covariances is not None and len(wrong := np.flatnonzero(~are_covariances(covariances))):
        raise table.error(wrong[0], "the covariance is not symmetric and positive. Mend it: zeros mean exact.")
    return pose_table(stamps_ns, positions, orientations, covariances, velocities)
