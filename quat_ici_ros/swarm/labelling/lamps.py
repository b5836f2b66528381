"""One fixed camera's background: unlabelled detections that stay in one place, and that no target explains."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...core.values import MAX_RAYS_PER_VIEW, RAY_DIRECTION, View
from ...tracking.background import MIN_SIGHTINGS, STRAY_LIFE_NS
from .matching import noises_of

STILL_NS = 2_000_000_000  # in one place for so long, it is a lamp. A body at rest is found well within that
LIFE_NS = 60_000_000_000  # of a lamp that is not seen: people and targets pass before it
MOST_SPOTS = 2 * MAX_RAYS_PER_VIEW
AVERAGED = 10  # sightings, in a spot's place: a mean of so many shows a creep that one ray would hide in its noise
CREEP_SIGMAS = 2.0  # of pixel noise, which two such means do not differ by, even if the noise is understated by half


@dataclass(slots=True, eq=False)
class Spot:
    direction: list[float]
    first_direction: list[float]
    first_ns: int
    last_ns: int
    sightings: int = 1
    is_lamp: bool = False

    def add(self, direction: list[float], noise: float, stamp_ns: int) -> None:
        self.sightings, self.last_ns = min(self.sightings + 1, 2 * AVERAGED), stamp_ns
        gain = 1 / min(self.sightings, AVERAGED)
        self.direction = [old + gain * (new - old) for old, new in zip(self.direction, direction, strict=True)]
        if self.sightings <= AVERAGED:
            self.first_direction = self.direction
        elif math.dist(self.direction, self.first_direction) ** 2 > CREEP_SIGMAS**2 * noise:
            self.first_direction, self.first_ns = self.direction, stamp_ns
        self.is_lamp = stamp_ns - self.first_ns > STILL_NS and self.sightings >= MIN_SIGHTINGS

    def is_alive(self, now_ns: int) -> bool:
        return self.sightings > 0 and abs(now_ns - self.last_ns) < (LIFE_NS if self.is_lamp else STRAY_LIFE_NS)


class Lamps:
    def __init__(self, gate: float) -> None:
        self._gate = gate
        self._spots: list[Spot] = []

    def find(self, view: View) -> tuple[list[Spot | None], list[bool]]:
        """The spot that each ray falls on, and whether that is a lamp."""
        self._spots = spots = [spot for spot in self._spots if spot.is_alive(view.stamp_ns)]
        found: list[Spot | None] = [None] * len(view.rays)
        if spots:
            apart: Floats = view.rays[:, None, RAY_DIRECTION] - np.array([spot.direction for spot in spots])
            distances = np.einsum("msi,msi->ms", apart, apart) / noises_of(view)[:, None]
            for row, index in zip(*(each.tolist() for each in (distances < 2 * self._gate).nonzero()), strict=True):
                spot, held = spots[index], found[row]
                is_on = distances[row, index] < self._gate * (1 + 1 / min(spot.sightings, AVERAGED))
                if is_on and (held is None or spot.is_lamp > held.is_lamp):
                    found[row] = spot
        return found, [spot is not None and spot.is_lamp for spot in found]

    def learn(self, view: View, spots: list[Spot | None], is_explained: list[bool]) -> None:
        """A spot that a target explains loses a sighting, so a target that was taken for a lamp gets free of it."""
        for row, (spot, explained) in enumerate(zip(spots, is_explained, strict=True)):
            if spot and explained:
                spot.sightings = max(spot.sightings - 1, 0)
            elif spot:
                spot.add(view.rays[row, RAY_DIRECTION].tolist(), view.noise, view.stamp_ns)
            elif not explained and len(self._spots) < MOST_SPOTS:
                direction = view.rays[row, RAY_DIRECTION].tolist()
                self._spots.append(Spot(direction, direction, view.stamp_ns, view.stamp_ns))
