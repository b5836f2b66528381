"""The paper's algorithm: one camera's belief through one epoch."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ..core.arrays import Floats
from ..core.records import new_tuple
from ..core.state import correct
from ..core.values import Belief, Observation, View
from ..native import compiled
from .fusion import FusionRule
from .propagation import Inputs, Propagator

Measurements = Sequence[tuple[int, View | Observation]]  # each with its source


class Priors(NamedTuple):
    """A camera's own prior, then its neighbours', as errors around its own mean: see `state.align`."""

    errors: Floats
    covariances: Floats


class Updater(Protocol):
    """Decides what of a measurement belongs to the target, and applies that."""

    def update(self, belief: Belief, source: int, measurement: View | Observation, /) -> Belief: ...


def step(
    belief: Belief,
    priors: Priors | None,
    inputs: Inputs,
    from_ns: int,
    rule: FusionRule,
    propagator: Propagator,
    updater: Updater,
) -> Belief:
    """Fuses, updates and propagates: from this camera's prior `(x, P)` at `from_ns` to its prior for the next epoch.

    Fuse, with each neighbour's prior as an error `eⱼ = xⱼ ⊟ x` and the camera's own as `e₀ = 0`:

        e, P = rule((e₀, P₀), (e₁, P₁), ...)        x = x ⊞ e

    Update by each measurement `z` of this camera or a neighbour, at its own stamp:

        S = H P Hᵀ + R        K = P Hᵀ S⁻¹        x = x ⊞ K (z − h(x))        P = P − K S Kᵀ

    Propagate between those stamps, and on to the epoch's end, with the IMU's readings `u`:

        x = f(x, u)        P = F P Fᵀ + Q
    """
    if priors is not None:
        error, covariance = rule(*priors)
        belief = new_tuple(Belief, correct(belief.mean, covariance, error))
    measurements = _in_time_order(inputs) if inputs.observations else inputs.views
    return through_epoch(belief, measurements, inputs, from_ns, propagator, updater)


@compiled
def through_epoch(
    belief: Belief,
    measurements: Measurements,
    inputs: Inputs,
    from_ns: int,
    propagator: Propagator,
    updater: Updater,
    /,
) -> Belief:
    """The kernel takes an `Associator`, and itself applies each image that one update with all its rays settles."""
    for source, measurement in measurements:
        if from_ns <= (stamp_ns := measurement.stamp_ns) <= inputs.end_ns:
            belief = propagator.propagate(belief, inputs, from_ns, stamp_ns)
            belief = updater.update(belief, source, measurement)
            from_ns = stamp_ns
    return propagator.propagate(belief, inputs, from_ns, inputs.end_ns)


def _in_time_order(inputs: Inputs) -> Measurements:
    pairs: list[tuple[int, View | Observation]] = [*inputs.views, *((-1, each) for each in inputs.observations)]
    return sorted(pairs, key=lambda pair: pair[1].stamp_ns)
