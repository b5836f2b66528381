"""Flights in which two targets with unlabelled detections are easily taken for each other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..core.network import UNLABELLED, DetectionSource, Target
from ..core.swarm import Swarm, SwarmRecording
from ..core.tables import PoseTable, Recording
from .layouts import DRONE, ring
from .paths import QUARTER_TURN, FlightPath, Wave
from .swarm import SwarmScene

Absences = Mapping[int, Sequence[tuple[float, float]]]  # by the target's place in the file: from when to when, in s

_LIGHT = replace(DRONE, keypoints={0: (0.0, 0.0, 0.05)})
PAIRS: dict[str, tuple[Target, ...]] = {
    "bodies": (
        replace(DRONE, name="alpha", keypoints={**DRONE.keypoints, 2: (-0.2, 0.06, 0.0)}),
        replace(
            DRONE,
            name="bravo",
            keypoints={10: (0.2, 0.05, 0.0), 11: (-0.02, -0.2, 0.02), 12: (-0.15, 0.12, -0.03), 13: (0.08, 0.0, 0.1)},
        ),
    ),
    "lights": (replace(_LIGHT, name="alpha"), replace(_LIGHT, name="bravo", keypoints={10: _LIGHT.keypoints[0]})),
    "look-alikes": (Target("ball", "constant_velocity", {0: (0.0, 0.0, 0.0)}, count=2),),
}
LAMPS = ((1.5, -1.0, 0.3), (-1.2, 1.4, 2.4))


class Encounter(NamedTuple):
    paths: tuple[FlightPath, FlightPath]
    absences: Absences = MappingProxyType({})


def _swinging(offset: float, sign: float, harmonic: int, rate: float = 1.0) -> FlightPath:
    """Every wave passes through zero each π / rate seconds, and both targets are then at their centres."""
    waves = (
        Wave((1.2 * sign, 0, 0), rate),
        Wave((0, 0.3, 0), harmonic * rate),
        Wave((0, 0, 0.15 * sign), (5 - harmonic) * rate),
    )
    return FlightPath((0.0, offset, 1.5), waves, heading=sign, heading_rate=0.3 * sign)


def _orbiting(sign: float) -> FlightPath:
    """About a point that wanders, 14 cm from the other, so that each passes before the other in every camera."""
    shared = Wave((0.8, 0, 0), 0.7), Wave((0, 0.8, 0), 0.5, 1.0)
    own = Wave((0.07 * sign, 0, 0), 3.0), Wave((0, 0.07 * sign, 0), 3.0, QUARTER_TURN), Wave((0, 0, 0.03), 2.5 + sign)
    return FlightPath((0.0, 0.0, 1.5), (*shared, *own), heading=sign, heading_rate=0.3)


_CROSSING = _swinging(0.0, 1.0, 2), _swinging(0.08, -1.0, 3)
ENCOUNTERS = {
    "cross": Encounter(_CROSSING),
    "hide": Encounter((_orbiting(1.0), _orbiting(-1.0))),
    # Briefly, then both at once over a crossing, then for longer than a track lasts.
    "leave": Encounter(_CROSSING, {0: [(7.0, 7.6), (12.0, 13.2), (17.0, 20.0)], 1: [(12.0, 13.2), (17.5, 19.0)]}),
}


def unlabelled_swarm(targets: Sequence[Target], cameras: int = 6) -> Swarm:
    return Swarm.among(ring(cameras, detections=DetectionSource(keypoint=UNLABELLED)), targets)


def fly(
    swarm: Swarm, encounter: Encounter, duration_s: float, seed: int = 0
) -> tuple[SwarmRecording, dict[str, PoseTable]]:
    """Among lamps, from the stamp 0."""
    scene = SwarmScene(swarm, seed, paths=dict(zip(swarm.tracked, encounter.paths, strict=False)), lamps=LAMPS)
    parts, truths = scene.next_apart(duration_s)
    for index, name in enumerate(parts):
        parts[name] = _away(parts[name], encounter.absences.get(index, ()))
    return scene.joined(parts, duration_s), truths


def _away(recording: Recording, spans_s: Sequence[tuple[float, float]]) -> Recording:
    edges_ns = 1e9 * np.ravel(spans_s)
    tables = recording.detections
    return replace(
        recording, detections={c: t.take(np.searchsorted(edges_ns, t.stamps_ns) % 2 == 0) for c, t in tables.items()}
    )
