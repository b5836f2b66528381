"""Tells the target from a copy of it. A copy lies still, so while neither has moved, only being seen first counts."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ...core import rotations
from ...core.state import ORIENTATION, POSITION
from ...filtering.geometry import TargetGeometry
from .. import background
from ..association import Association
from ..track import Track
from .seeds import MAX_MISS
from .trials import Trial


def copies_of(geometry: TargetGeometry, track: Track, seen_by: Iterable[int], trials: Sequence[Trial]) -> list[Trial]:
    """The trials that follow another thing than the track does, in images that show both."""
    seen_by = set(seen_by)
    return [trial for trial in trials if trial.vouchers & seen_by and _are_apart(geometry, track, trial.track)]


def sole_mover(geometry: TargetGeometry, trials: Sequence[Trial]) -> Trial | None:
    moving = [trial for trial in trials if trial.track.resting is None]
    if not moving or any(_are_apart(geometry, trial.track, moving[0].track) for trial in moving):
        return None
    return max(moving, key=lambda trial: trial[:2])


def take_for_background(track: Track, associations: Sequence[Association]) -> None:
    for source, association in {each.source: each for each in associations if each.chosen}.items():
        track.spots = background.with_copy(track.spots, source, association.view, association.chosen)


def _are_apart(geometry: TargetGeometry, first: Track, second: Track) -> bool:
    """Whether they are two things. Fits from one camera differ in depth, so only what lies across its ray counts."""
    assert first.belief is not None
    assert second.belief is not None
    here, there = (
        mean[POSITION] + rotations.rotate(mean[ORIENTATION], geometry.pivot)
        for mean in (first.belief.mean, second.belief.mean)
    )
    _, ray = max((camera.image_ns, camera.seen.direction) for camera in second.trust.cameras if camera.seen)
    across = math.hypot(*np.cross(here - there, ray))
    return across > 2 * math.sqrt(3 * geometry.scatter) + MAX_MISS * second.assessment.distance
