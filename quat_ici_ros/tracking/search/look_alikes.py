"""Tells the target from a copy of it. A copy lies still, so while neither has moved, only being seen first counts."""

import math
from collections.abc import Sequence

import numpy as np

from ...core import rotations
from ...core.state import ORIENTATION, POSITION
from ...filtering.geometry import TargetGeometry
from .. import background
from ..association import Association
from ..track import SEVERAL, Track
from .seeds import MAX_MISS
from .trials import Trial


def copies_of(geometry: TargetGeometry, track: Track, seen_by: set[int], trials: Sequence[Trial]) -> list[Trial]:
    """The trials that follow another thing than the track does, in images that show both."""

    def shows_both(trial: Trial) -> bool:
        return any(each.source in seen_by and each.chosen and each.rays > each.keypoints for each in trial.associations)

    return [trial for trial in trials if shows_both(trial) and _are_apart(geometry, track, trial.track)]


def sole_mover(geometry: TargetGeometry, trials: Sequence[Trial], followed: Sequence[Association]) -> Trial | None:
    """A trial that took some of the rays that are `followed` has only jumped from one thing to the other."""
    taken = _rays_of(followed)
    moving = [each for each in trials if each.track.resting is None and taken.isdisjoint(_rays_of(each.associations))]
    if not moving or any(_are_apart(geometry, trial.track, moving[0].track) for trial in moving):
        return None
    return max(moving, key=Trial.rank)


def still_seen_by(followed: Sequence[Association]) -> set[int]:
    """The cameras whose newest image shows at least half of the keypoints where the track has them."""
    newest = {each.source: each for each in followed}
    return {source for source, each in newest.items() if 2 * len(each.chosen) >= each.keypoints}


def take_for_background(track: Track, associations: Sequence[Association]) -> None:
    for source, association in {each.source: each for each in associations if each.chosen}.items():
        track.spots = background.with_copy(track.spots, source, association.view, association.chosen)


def _rays_of(associations: Sequence[Association]) -> set[tuple[int, int, int]]:
    return {(each.source, each.view.stamp_ns, row) for each in associations for row in each.chosen}


def _are_apart(geometry: TargetGeometry, first: Track, second: Track) -> bool:
    """Whether they are two things. Fits from one camera differ in depth, which does not count."""
    assert first.belief is not None
    assert second.belief is not None
    here, there = (
        mean[POSITION] + rotations.rotate(mean[ORIENTATION], geometry.pivot)
        for mean in (first.belief.mean, second.belief.mean)
    )
    _, ray = max((camera.image_ns, camera.seen.direction) for camera in second.trust.cameras if camera.seen)
    apart = here - there if second.assessment.support >= SEVERAL else np.cross(here - there, ray)
    return math.hypot(*apart) > MAX_MISS * second.assessment.distance
