"""The manifold that states live on.

A mean is `[position, quaternion, velocity, ...]`, and its error `[δp, δθ, δv, ...]`, with the attitude error about the
world's axes: `q_true = exp(δθ) ⊗ q`. A model with no orientation keeps the identity there, and leaves out `δθ`.
"""

from collections.abc import Sequence

import numpy as np

from ..native import compiled
from . import rotations
from .arrays import Floats


def is_oriented(mean: Floats, size: int) -> bool:
    return bool(mean.shape[-1] == size + 1)


def plus(mean: Floats, error: Floats) -> Floats:
    """`mean ⊞ error`."""
    if not is_oriented(mean, len(error)):
        return np.concatenate([mean[:3] + error[:3], mean[3:7], mean[7:] + error[3:]])
    orientation = rotations.normalised(rotations.multiply(rotations.exp(error[3:6]), mean[3:7]))
    return np.concatenate([mean[:3] + error[:3], orientation, mean[7:] + error[6:]])


def minus(mean: Floats, reference: Floats, size: int) -> Floats:
    """`mean ⊟ reference`: the error of `size` entries that `plus` adds to `reference` to give `mean`."""
    change = mean - reference
    turn = [rotations.difference(mean[..., 3:7], reference[..., 3:7])] if is_oriented(mean, size) else []
    return np.concatenate([change[..., :3], *turn, change[..., 7:]], axis=-1)


def carry(mean: Floats, shift: Floats) -> Floats:
    """The Jacobian that turns errors around `mean` into errors around `mean ⊞ shift`.

    The errors of position, attitude and velocity stay fixed to the body. What an IMU cannot observe is a turn about
    the force it feels, a direction of the body: left in the world, it would leak into what can be observed.
    """
    jacobian = np.eye(len(shift))
    if is_oriented(mean, len(shift)):
        jacobian[:9, :9] = np.kron(np.eye(3), rotations.to_matrix(rotations.exp(shift[3:6])))
    return jacobian


def transformed(covariance: Floats, jacobian: Floats) -> Floats:
    result = jacobian @ covariance @ jacobian.T
    return (result + result.T) / 2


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
    bounds = 2 * (covariances + own_covariance + np.diag(slack * (np.arange(size) < 3)))
    distances = np.sum(errors * np.linalg.solve(bounds, errors[..., None])[..., 0], axis=1)
    return errors, covariances, distances.tolist()
