"""The manifold that states live on.

A mean is `[position, quaternion, velocity, ...]`, and its error `[δp, δθ, δv, ...]`, with the attitude error about the
world's axes: `q_true = exp(δθ) ⊗ q`. A model with no orientation keeps the identity there, and leaves out `δθ`.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..native import compiled
from . import rotations
from .arrays import Floats

# Of a mean. The extras are the IMU's biases, a turn rate, or whatever else a motion model adds.
POSITION, ORIENTATION, VELOCITY, EXTRAS = slice(0, 3), slice(3, 7), slice(7, 10), slice(10, None)
POSE, RATES = slice(0, 7), slice(7, None)
GYROSCOPE_BIAS = TURN_RATE = slice(10, 13)
BASE_LENGTH = 10

# Of an error that holds an attitude, and so of its covariance.
POSITION_ERROR, ATTITUDE_ERROR, VELOCITY_ERROR = slice(0, 3), slice(3, 6), slice(6, 9)
POSE_ERROR, RATES_ERROR, TILT_ERROR, HEADING_ERROR = slice(0, 6), slice(6, None), slice(3, 5), 5
GYROSCOPE_BIAS_ERROR = TURN_RATE_ERROR = slice(9, 12)
ACCELEROMETER_BIAS_ERROR = slice(12, 15)


def is_oriented(mean: Floats, size: int) -> bool:
    return bool(mean.shape[-1] == size + 1)


def plus(mean: Floats, error: Floats) -> Floats:
    """`mean ⊞ error`."""
    if not is_oriented(mean, len(error)):
        return np.concatenate([mean[POSITION] + error[POSITION_ERROR], mean[ORIENTATION], mean[RATES] + error[3:]])
    orientation = rotations.normalised(rotations.multiply(rotations.exp(error[ATTITUDE_ERROR]), mean[ORIENTATION]))
    return np.concatenate([mean[POSITION] + error[POSITION_ERROR], orientation, mean[RATES] + error[RATES_ERROR]])


def minus(mean: Floats, reference: Floats, size: int) -> Floats:
    """`mean ⊟ reference`: the error of `size` entries that `plus` adds to `reference` to give `mean`."""
    change = mean - reference
    turn = (
        [rotations.difference(mean[..., ORIENTATION], reference[..., ORIENTATION])] if is_oriented(mean, size) else []
    )
    return np.concatenate([change[..., POSITION], *turn, change[..., RATES]], axis=-1)


def carry(mean: Floats, shift: Floats) -> Floats:
    """The Jacobian that turns errors around `mean` into errors around `mean ⊞ shift`.

    The errors of position, attitude and velocity stay fixed to the body. What an IMU cannot observe is a turn about
    the force it feels, a direction of the body: left in the world, it would leak into what can be observed.
    """
    jacobian = np.eye(len(shift))
    if is_oriented(mean, len(shift)):
        jacobian[:9, :9] = np.kron(np.eye(3), rotations.to_matrix(rotations.exp(shift[ATTITUDE_ERROR])))
    return jacobian


def transformed(covariance: Floats, jacobian: Floats) -> Floats:
    result = jacobian @ covariance @ jacobian.T
    return (result + result.T) / 2


@compiled
def total_variance(covariance: Floats, errors: slice, /) -> float:
    """The trace of one part."""
    return float(sum(covariance.diagonal()[errors].tolist()))


@compiled
def inflated(covariance: Floats, other: Floats, share: float, position: float, attitude: float, /) -> Floats:
    """With a share of the other's covariance of position added, and then a variance on each axis of the pose."""
    result = np.array(covariance, dtype=float)
    result[POSITION_ERROR, POSITION_ERROR] += share * other[POSITION_ERROR, POSITION_ERROR]
    result[POSE_ERROR, POSE_ERROR] += np.diag([position] * 3 + [attitude] * 3)
    return result


def factor_of(covariance: Floats) -> Floats:
    """The lower Cholesky factor. numpy's lets NaN through, which here is an error like any indefinite matrix."""
    factor = np.linalg.cholesky(covariance)
    if not np.isfinite(factor).all():
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return np.asarray(factor)


@compiled
def symmetric_inverse(matrices: Floats, /) -> Floats:
    """Of covariances or informations, along any leading axes. The kernel does not pivot, so they must be definite."""
    return np.asarray(np.linalg.inv(matrices))


@compiled
def correct(mean: Floats, covariance: Floats, error: Floats, /) -> tuple[Floats, Floats]:
    """Moves an estimated error into the mean."""
    return plus(mean, error), transformed(covariance, carry(mean, error))


@compiled
def align(beliefs: Sequence[tuple[Floats, Floats]], slack: float, /) -> tuple[Floats, Floats, list[float]]:
    """Every belief as an error and a covariance around the first, and its squared distance from the first.

    Whatever their correlation, two estimates differ with a covariance of at most `2 (A + B)`. `slack` adds to that,
    on each axis of position, the variance that neither covariance holds.
    """
    own_mean, own_covariance = beliefs[0]
    size = len(own_covariance)
    errors = np.array([minus(mean, own_mean, size) for mean, _ in beliefs])
    covariances = np.array([transformed(b[1], carry(b[0], -e)) for b, e in zip(beliefs, errors, strict=True)])
    bounds = 2 * (covariances + covariances[0] + np.diag(slack * (np.arange(size) < 3)))
    return errors, covariances, [0.0, *map(_squared_distance, errors[1:], bounds[1:])]


def _squared_distance(error: Floats, covariance: Floats) -> float:
    """Infinite if the covariance is not definite or anything is NaN, so that no gate passes it."""
    try:
        whitened = np.linalg.solve(factor_of(covariance), error)
    except np.linalg.LinAlgError:
        return math.inf
    distance = float(whitened @ whitened)
    return distance if distance < math.inf else math.inf
