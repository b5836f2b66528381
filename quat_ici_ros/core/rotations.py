"""Hamilton quaternions in `xyzw` order. Every function broadcasts over leading axes."""

import numpy as np

from ..native import compiled
from .arrays import Floats, Quaternion

IDENTITY: Quaternion = (0.0, 0.0, 0.0, 1.0)


@compiled
def skew(vector: Floats, /) -> Floats:
    """The matrix `[v]×`, for which `[v]× u = v × u`."""
    result = np.zeros((*vector.shape, 3))
    result[..., 2, 1], result[..., 0, 2], result[..., 1, 0] = np.moveaxis(vector, -1, 0)
    return result - np.swapaxes(result, -1, -2)


@compiled
def multiply(q_a_b: Floats, q_b_c: Floats, /) -> Floats:
    """The Hamilton product `q_a_c`."""
    x, y, z, w = np.moveaxis(q_a_b, -1, 0)
    a, b, c, d = np.moveaxis(q_b_c, -1, 0)
    return np.stack(
        [
            w * a + x * d + y * c - z * b,
            w * b + y * d + z * a - x * c,
            w * c + z * d + x * b - y * a,
            w * d - x * a - y * b - z * c,
        ],
        axis=-1,
    )


def inverse(q: Floats) -> Floats:
    return np.concatenate([-q[..., :3], q[..., 3:]], axis=-1)


def normalised(vector: Floats) -> Floats:
    return np.asarray(vector / np.sqrt(np.add.reduce(np.square(vector), axis=-1, keepdims=True)))


@compiled
def exp(rotation_vector: Floats, /) -> Floats:
    """The quaternion of a turn about `rotation_vector` by its length."""
    angle = np.linalg.norm(rotation_vector, axis=-1, keepdims=True)
    return np.concatenate([rotation_vector * 0.5 * np.sinc(angle / (2 * np.pi)), np.cos(angle / 2)], axis=-1)


@compiled
def log(q: Floats, /) -> Floats:
    """The shortest rotation vector of `q`. It is the same for `q` and `−q`, even at a half turn."""
    leading = q[..., 3]
    for axis in (2, 1, 0):
        leading = np.where(leading == 0, q[..., axis], leading)
    q = q * np.where(leading < 0, -1.0, 1.0)[..., None]
    sine = np.linalg.norm(q[..., :3], axis=-1, keepdims=True)
    return np.asarray(q[..., :3] * 2 * np.arctan2(sine, q[..., 3:]) / np.maximum(sine, 1e-300))


@compiled
def difference(q_world_a: Floats, q_world_b: Floats, /) -> Floats:
    """The rotation vector, about the world's axes, that turns `b` into `a`."""
    return log(multiply(q_world_a, inverse(q_world_b)))


@compiled
def to_matrix(q: Floats, /) -> Floats:
    cross = skew(q[..., :3])
    return np.eye(3) + 2 * q[..., 3, None, None] * cross + 2 * cross @ cross


def from_matrix(matrix: Floats) -> Floats:
    """The quaternion, with `w ≥ 0`, of the rotation nearest to `matrix`: an eigenvector of Davenport's matrix."""
    trace = np.trace(matrix, axis1=-2, axis2=-1)
    transposed = np.swapaxes(matrix, -1, -2)
    davenport = np.empty((*matrix.shape[:-2], 4, 4))
    davenport[..., :3, :3] = matrix + transposed - trace[..., None, None] * np.eye(3)
    davenport[..., 3, :3] = davenport[..., :3, 3] = (matrix - transposed)[..., [2, 0, 1], [1, 2, 0]]
    davenport[..., 3, 3] = trace
    q = np.linalg.eigh(davenport)[1][..., -1]
    return np.where(q[..., 3:] < 0, -q, q)


@compiled
def rotate(q_a_b: Floats, vector_b: Floats, /) -> Floats:
    return (to_matrix(q_a_b) @ vector_b[..., None])[..., 0]


def slerp(start: Floats, end: Floats, fraction: Floats | float) -> Floats:
    """The orientation `fraction` of the shortest way from `start` to `end`."""
    return multiply(exp(difference(end, start) * np.asarray(fraction)[..., None]), start)


@compiled
def left_jacobian(rotation_vector: Floats, /) -> Floats:
    """`J`, for which `exp(φ + ε) ≈ exp(J ε) ⊗ exp(φ)`."""
    angle = np.maximum(np.linalg.norm(rotation_vector, axis=-1), 1e-4)[..., None, None]
    cross = skew(rotation_vector)
    first, second = 2 * (np.sin(angle / 2) / angle) ** 2, (angle - np.sin(angle)) / angle**3
    return np.asarray(np.eye(3) + first * cross + second * cross @ cross)


def perpendiculars(direction: Floats) -> Floats:
    """Two orthonormal rows perpendicular to a unit vector."""
    least_aligned = np.eye(3)[np.argmin(np.abs(direction), axis=-1)]
    first = normalised(np.cross(direction, least_aligned))
    return np.stack([first, np.cross(direction, first)], axis=-2)
