"""The busy messages, straight between their bytes and the estimator's values.

rclpy builds a Python object for every field, which costs more than the filter does. Publishers take these bytes,
and subscriptions with `raw=True` give them. Tests hold each function equal to rclpy's own serialisation.
"""

import contextlib
import math
import operator
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.state import factor_of
from ...core.values import (
    MAX_RAYS_PER_VIEW,
    MAX_VIEWS_PER_PRIOR,
    RAY_COLUMNS,
    Belief,
    Compensation,
    Dynamics,
    LookAlikePrior,
    Prior,
    Rejection,
    View,
)
from ...native import compiled
from .cdr import NS_PER_S, Reader, WireError, layout, packed_texts, pad, split_stamp, start_message, too_many

__all__ = ["WireError"]

MAX_STATE_SIZE = 64  # numbers: four times the IMU's state, and it bounds what a prior may allocate
_RAY = "i9f"
_FLOATS = {order: np.dtype(order + "f4") for order in "<>"}
_STANDING = "?3xfiIiIfI"  # from `heading_known` to the count of views
_ADAPTATION = "Q6diIiI?"  # from the fingerprint on
_LOOK_ALIKE = "iIiIIIff"  # after its prior
_IMU = "104x3d72x3d72x"  # the orientation and the three covariances are not used
_NO_ORIENTATION = (0.0, 0.0, 0.0, 1.0, -1.0, *[0.0] * 8)  # a first variance of -1 says so

_BLANK_PRIOR = Prior("", 0, 0, None)  # from which a kernel takes the fields that a message lacks

Value = TypeVar("Value")
ImuSample = tuple[int, tuple[float, ...], tuple[float, ...]]  # the stamp, the angular rate and the specific force


class Odometry(NamedTuple):
    stamp_ns: int
    pose: Floats  # position, then the quaternion xyzw
    pose_covariance: Floats  # (6, 6)
    twist: Floats  # linear, then angular, in the child frame
    twist_covariance: Floats  # (6, 6)


class Adaptation(NamedTuple):
    """The fields of a `Prior` that its message lacks."""

    camera: str
    fingerprint: int
    stamp_ns: int
    dynamics: Dynamics
    compensation: Compensation


def encode_imu(stamp_ns: int, frame: str, angular_rate: Sequence[float], specific_force: Sequence[float]) -> bytes:
    buffer = start_message(stamp_ns, frame)
    pad(buffer, 8)
    return bytes(buffer + layout("<16d72x3d72x").pack(*_NO_ORIENTATION, *angular_rate, *specific_force))


def decode_imu(data: bytes) -> ImuSample:
    return sound_imu(data) or _read_imu(data)


@compiled
def sound_imu(data: bytes, /) -> ImuSample | None:
    return _if_sound(_read_imu, data)


def _if_sound(read: Callable[[bytes], Value], data: bytes) -> Value | None:
    """A kernel reads only what is sound and little-endian. Python then reads the rest, or says why it cannot."""
    with contextlib.suppress(WireError):
        return read(data) if Reader(data).order == "<" else None
    return None


def _read_imu(data: bytes) -> ImuSample:
    reader = Reader(data)
    stamp_ns = reader.header()
    values = reader.read(_IMU, 8)
    return stamp_ns, values[:3], values[3:]


def encode_detections(stamp_ns: int, frame: str, keypoints: Ints, pixels: Floats) -> bytes:
    buffer, count = start_message(stamp_ns, frame), len(keypoints)
    pad(buffer, 4)
    buffer += layout(f"<I{count}i").pack(count, *keypoints.tolist())
    for column in pixels.T:
        _append_doubles(buffer, column)
    return bytes(buffer)


def decode_detections(data: bytes) -> tuple[int, tuple[int, ...], Floats]:
    """The stamp, the keypoints' ids and their pixels (n, 2)."""
    reader = Reader(data)
    stamp_ns = reader.header()
    keypoints = reader.sequence("i", 4, MAX_RAYS_PER_VIEW, "detections in one image")
    u = reader.sequence("d", 8, MAX_RAYS_PER_VIEW, "pixels in one image")
    v = reader.sequence("d", 8, MAX_RAYS_PER_VIEW, "pixels in one image")
    if not len(keypoints) == len(u) == len(v):
        raise WireError(Rejection.MALFORMED, f"an image has {len(keypoints)} keypoints, {len(u)} u and {len(v)} v")
    return stamp_ns, keypoints, np.array((u, v)).T.copy()


def encode_pose(stamp_ns: int, frame: str, pose: Floats, covariance: Floats | None = None) -> bytes:
    """A `PoseWithCovarianceStamped` or, with no covariance, a `PoseStamped`."""
    names, arrays = packed_texts((frame,)), (pose,) if covariance is None else (pose, covariance)
    return packed_doubles(stamp_ns, names, arrays) or _write_doubles(stamp_ns, names, arrays)


def encode_odometry(odometry: Odometry, frame: str, child_frame: str) -> bytes:
    stamp_ns, names, arrays = odometry.stamp_ns, packed_texts((frame, child_frame)), odometry[1:]
    return packed_doubles(stamp_ns, names, arrays) or _write_doubles(stamp_ns, names, arrays)


@compiled
def packed_doubles(stamp_ns: int, names: bytes, arrays: Sequence[Floats], /) -> bytes | None:
    return _if_sendable(_write_doubles, stamp_ns, names, arrays)


def _if_sendable(write: Callable[..., bytes], *values: Any) -> bytes | None:
    """A kernel gives None for what cannot be sent. Python then says why."""
    with contextlib.suppress(WireError):
        return write(*values)
    return None


def _write_doubles(stamp_ns: int, names: bytes, arrays: Sequence[Floats]) -> bytes:
    buffer = start_message(stamp_ns) + names
    pad(buffer, 8)
    return b"".join((buffer, *map(_doubles, arrays)))


def decode_odometry(data: bytes) -> Odometry:
    reader = Reader(data)
    stamp_ns = reader.header()
    reader.text()
    values = np.array(reader.read("85d", 8))
    return Odometry(stamp_ns, values[:7], values[7:43].reshape(6, 6), values[43:49], values[49:].reshape(6, 6))


def encode_jump(stamp_ns: int, frame: str, count: int, shift: Floats, turn: Floats) -> bytes:
    buffer = start_message(stamp_ns, frame)
    pad(buffer, 4)
    buffer += layout("<I").pack(count)
    pad(buffer, 8)
    return b"".join((buffer, _doubles(shift), _doubles(turn)))


def encode_prior(prior: Prior, frame: str) -> bytes:
    names = packed_texts((frame, prior.camera))
    return packed_prior(prior, names) or _write_prior(prior, names)


@compiled
def packed_prior(prior: Prior, names: bytes, /) -> bytes | None:
    return _if_sendable(_write_prior, prior, names)


def _write_prior(prior: Prior, names: bytes) -> bytes:
    buffer = start_message(prior.stamp_ns) + names
    pad(buffer, 8)
    buffer += layout("<Q").pack(prior.fingerprint)
    try:
        _append_belief(buffer, prior.belief)
        stamps = *split_stamp(prior.support_ns), *split_stamp(prior.last_seen_ns)
        standing = prior.heading_known, prior.support, *stamps, prior.calibration_variance, len(prior.views)
        buffer += layout("<" + _STANDING).pack(*standing)
        for view in prior.views:
            _append_view(buffer, view)
    except np.linalg.LinAlgError:
        raise WireError(Rejection.BAD_COVARIANCE, "this camera's own covariance is not definite") from None
    except (OverflowError, ValueError, struct.error) as error:
        raise WireError(Rejection.OUT_OF_RANGE, f"a number of this camera's own prior does not fit: {error}") from None
    return bytes(buffer)


def _append_belief(buffer: bytearray, belief: Belief | None) -> None:
    if belief is None:
        buffer += bytes(8)
    else:
        _append_doubles(buffer, belief.mean)
        _append_triangle(buffer, factor_of(belief.covariance))


def _append_view(buffer: bytearray, view: View) -> None:
    buffer += layout("<iI").pack(*split_stamp(view.stamp_ns))
    pad(buffer, 8)
    buffer += layout("<3df").pack(*view.origin.tolist(), view.clock_variance)
    if view.pose_covariance is None:
        buffer += bytes(4)
    else:
        _append_triangle(buffer, view.pose_covariance)
    buffer += layout("<I").pack(len(view.rays))
    for keypoint, *numbers in view.rays.tolist():
        buffer += layout("<" + _RAY).pack(int(keypoint), *numbers)


def encode_look_alike(message: LookAlikePrior, frame: str) -> bytes:
    stamps, noises = (*split_stamp(message.numbered_ns), *split_stamp(message.born_ns)), message.prior.dynamics[:2]
    tail = layout("<" + _LOOK_ALIKE).pack(*stamps, message.founder, message.number, *noises)
    return encode_prior(message.prior, frame) + tail


class PriorReader(Reader):
    """A prior in two steps: who sent it and for when, and then, only if it is wanted, the rest."""

    __slots__ = ("camera", "fingerprint", "stamp_ns")

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self.stamp_ns, self.camera = self.header(), self.text()
        self.fingerprint: int = self.read("Q", 8)[0]


def decode_prior(data: bytes) -> Prior:
    """Also of a look-alike's message, which starts with one."""
    return (sound_prior(data) or _read_prior(data))[0]


def decode_look_alike(data: bytes) -> LookAlikePrior:
    reader = Reader(data)
    prior, reader.offset = sound_prior(data) or _read_prior(data)
    numbered_s, numbered_ns, born_s, born_ns, founder, number, *noises = reader.read(_LOOK_ALIKE)
    stamps = numbered_s * NS_PER_S + numbered_ns, born_s * NS_PER_S + born_ns
    return LookAlikePrior(prior._replace(dynamics=Dynamics(*noises)), number, *stamps, founder)


@compiled
def sound_prior(data: bytes, /) -> tuple[Prior, int] | None:
    return _if_sound(_read_prior, data)


def _read_prior(data: bytes) -> tuple[Prior, int]:
    """And where it ends."""
    reader = PriorReader(data)
    mean = reader.sequence("d", 8, MAX_STATE_SIZE, "numbers in a prior's mean")
    factor = reader.sequence("f", 4, MAX_STATE_SIZE * (MAX_STATE_SIZE + 1) // 2, "numbers in a prior's covariance")
    belief = Belief(np.array(mean), _covariance(reader, factor)) if mean or factor else None
    heading_known, support, counted_s, counted_ns, seen_s, seen_ns, calibration, count = reader.read(_STANDING)
    if count > MAX_VIEWS_PER_PRIOR:
        too_many(count, MAX_VIEWS_PER_PRIOR, "images in one prior")
    views = tuple(_view(reader) for _ in range(count))
    standing = heading_known, support, seen_s * NS_PER_S + seen_ns, counted_s * NS_PER_S + counted_ns, calibration
    return Prior(reader.camera, reader.fingerprint, reader.stamp_ns, belief, views, *standing), reader.offset


def _covariance(reader: Reader, values: tuple[float, ...]) -> Floats:
    size = math.isqrt(2 * len(values))
    if size < 2 or size * (size + 1) != 2 * len(values):
        raise WireError(Rejection.MALFORMED, f"a covariance factor of {len(values)} numbers is no triangle")
    if not math.isfinite(sum(values)):  # or numpy would warn of the product below
        raise WireError(Rejection.NOT_FINITE, "a prior's covariance is not finite")
    lower, _, diagonal = _triangle(size)
    if min(diagonal(values)) <= 0:
        raise WireError(Rejection.BAD_COVARIANCE, "a prior's covariance is not positive definite")
    factor: Floats = np.zeros(size * size)
    factor[lower] = np.frombuffer(reader.data, _FLOATS[reader.order], len(values), reader.offset - 4 * len(values))
    factor = factor.reshape(size, size)
    return factor.dot(factor.T)  # type: ignore[no-any-return]


def _view(reader: Reader) -> View:
    seconds, nanoseconds = reader.read("iI")
    x, y, z, clock_variance, entries = reader.read("3dfI", 8)
    if entries not in (0, 21):
        raise WireError(Rejection.MALFORMED, f"a camera's pose covariance has {entries} numbers, not 21")
    pose_covariance = np.array(reader.read("21f")).take(_triangle(6)[1]) if entries else None
    count = reader.count(MAX_RAYS_PER_VIEW, "rays in one image")
    rays = np.array(reader.read(_RAY * count), dtype=float).reshape(count, RAY_COLUMNS)
    return View(seconds * NS_PER_S + nanoseconds, np.array((x, y, z)), rays, pose_covariance, clock_variance)


def encode_adaptation(prior: Prior, frame: str) -> bytes:
    dynamics, compensation = prior.dynamics, prior.compensation
    buffer = start_message(prior.stamp_ns, frame, prior.camera)
    pad(buffer, 8)
    stamps = *split_stamp(compensation.fitted_ns), *split_stamp(dynamics.decided_ns)
    values = prior.fingerprint, *dynamics[:2], *compensation[:4], *stamps, dynamics.imu_used
    return bytes(buffer + layout("<" + _ADAPTATION).pack(*values))


def decode_adaptation(data: bytes) -> Adaptation:
    reader = Reader(data)
    stamp_ns, camera = reader.header(), reader.text()
    fingerprint, translation, rotation, *fit, fitted_s, fitted_ns, decided_s, decided_ns, imu_used = reader.read(
        _ADAPTATION, 8
    )
    dynamics = Dynamics(translation, rotation, imu_used, decided_s * NS_PER_S + decided_ns)
    return Adaptation(
        camera, fingerprint, stamp_ns, dynamics, Compensation._make([*fit, fitted_s * NS_PER_S + fitted_ns])
    )


@lru_cache(maxsize=MAX_STATE_SIZE)
def _triangle(size: int) -> tuple[Ints, Ints, Callable[[Sequence[float]], Any]]:
    """Where a lower triangle's entries lie in the flat matrix, the symmetric matrix's in it, and its diagonal."""
    rows, columns = np.tril_indices(size)
    symmetric = np.zeros((size, size), dtype=np.intp)
    symmetric[rows, columns] = symmetric[columns, rows] = np.arange(len(rows))
    return rows * size + columns, symmetric, operator.itemgetter(*symmetric.diagonal().tolist())


def _doubles(values: Floats) -> bytes:
    return values.astype("<f8", copy=False).tobytes()


def _append_doubles(buffer: bytearray, values: Floats) -> None:
    buffer += layout("<I").pack(len(values))
    if len(values):
        pad(buffer, 8)
        buffer += _doubles(values)


def _append_triangle(buffer: bytearray, matrix: Floats) -> None:
    lower = _triangle(len(matrix))[0]
    buffer += layout(f"<I{len(lower)}f").pack(len(lower), *matrix.take(lower).tolist())
