"""Leaves as given the clocks that a flight cannot determine, as when all cameras fire together and seldom."""

from dataclasses import replace

import numpy as np

from ..batch.uncertainty import CLOCK_SIGMA
from ..batch.unknowns import Rig, Unknowns
from ..core.arrays import Floats, Ints
from .doubts import WEAK_SIGMAS

CLEAR_SIGMAS = 4.0  # by which a loose clock must differ from most others for the difference to be believed


def without_loose_clocks(unknowns: Unknowns, given: Rig, sigmas: Floats) -> tuple[Unknowns, Ints]:
    """For a solution with no IMU: the same with those clocks put back, and their cameras.

    `sigmas` are against the first camera, whose own is therefore the least of the others'.
    """
    spreads = np.r_[sigmas[1:, CLOCK_SIGMA].min(), sigmas[1:, CLOCK_SIGMA]]
    changes = unknowns.rig.offsets - given.offsets
    usual = float(np.median(changes))
    is_loose = (spreads > WEAK_SIGMAS[CLOCK_SIGMA]) & (np.abs(changes - usual) < CLEAR_SIGMAS * spreads)
    delay = usual if is_loose[0] else 0.0  # the first camera's clock stays as given
    offsets = np.where(is_loose, given.offsets + usual, unknowns.rig.offsets) - delay
    path = replace(unknowns.path, timeline=unknowns.path.timeline.delayed(-delay))
    return Unknowns(replace(unknowns.rig, offsets=offsets), path), np.flatnonzero(is_loose)
