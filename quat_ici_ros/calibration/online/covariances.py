"""The joint filter's covariance `P`, and `C`, that of the residuals so far with its error. Both change in place."""

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.state import POSITION_ERROR
from ...native import compiled
from . import unknowns as u


@compiled
def carry_errors(P: Floats, C: Floats, F: Floats, Q: Floats, /) -> None:
    """The leading errors move by the Jacobian `F` and gain the noise `Q`. The others stay."""
    size = len(F)
    P[:size] = F @ P[:size]
    P[:, :size] = P[:, :size] @ F.T
    P[:size, :size] += Q
    C[:, :size] = C[:, :size] @ F.T


@compiled
def stack_rows(P: Floats, C: Floats, S: Floats, residual: Floats, done: int, rows: Floats, /) -> None:
    """Puts the rows `[H, r]` after the `done` ones. `S` is the residuals' covariance, and holds their noise already."""
    H, new = rows[:, :-1], slice(done, done + len(rows))
    C[new], residual[new] = H @ P, rows[:, -1]
    S[new, : new.stop] += H @ C[: new.stop].T
    S[:done, new] = S[new, :done].T


@compiled
def shear_position(P: Floats, step: Floats, weights: Floats, /) -> None:
    """The position's error loses `step` times a weighted sum of the errors. `P` comes out exactly symmetric."""
    P[:] = (P + P.T) / 2
    P[POSITION_ERROR] -= np.outer(step, weights @ P)
    P[:, POSITION_ERROR] -= np.outer(P @ weights, step)
    P[:] = (P + P.T) / 2


@compiled
def move_pivot(P: Floats, values: Floats, first: int, step: Floats, /) -> None:
    """The correction of the camera whose `values` begin at `first` comes to turn about a place `step` further on."""
    own, at = values[first : first + u.PER_CAMERA], len(P) - len(values) + first
    turned = rotations.rotate(rotations.exp(own[u.TURN]), step)
    by_turn = -rotations.skew(turned) @ rotations.left_jacobian(own[u.TURN])
    shift, turn = slice(at, at + 3), slice(at + 3, at + 6)
    P[shift] += by_turn @ P[turn]
    P[:, shift] += P[:, turn] @ by_turn.T
    own[u.SHIFT] += turned - step
