"""Detections that stay where they are while the target is elsewhere: a copy, a reflection or a frozen picture."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ..core.arrays import Floats
from ..core.values import RAY_DIRECTION, RAY_KEYPOINT, View
from .association import Association

MIN_SIGHTINGS = 5  # random false detections do not fall on one spot so often
STRAY_LIFE_NS, LIFE_NS = 500_000_000, 2_000_000_000  # unseen for this long, a spot is forgotten
MOVED_GATES = 3.0  # how far the target must move across the image, in gates, to show that a spot does not follow it
MAX_SPOTS = 64  # a camera, which bounds the cost


class Spot(NamedTuple):
    keypoint: float
    direction: Sequence[float]  # the mean of its rays
    sightings: int
    first_ns: int
    last_ns: int
    target_offset: Sequence[float]  # from that direction to the target's, at first
    is_background: bool = False


Spots = Mapping[int, tuple[Spot, ...]]  # by source. Tracks share these, so they are replaced, never written to
Rest = Mapping[tuple[int, float], Sequence[float]]  # a direction, by source and keypoint


def without_background(
    spots: Spots, views: Iterable[tuple[int, View]], gate: float
) -> tuple[Spots, list[tuple[int, View]]]:
    """The views less their background, and the spots with those sightings noted."""
    spots, kept, cluttered = dict(spots), [], sources_with_background(spots)
    for source, view in views:
        if source not in cluttered:
            kept.append((source, view))
            continue
        known, rows = list(spots[source]), list(range(len(view.rays)))
        for row, index, direction in _matches(known, view, rows[:], gate):
            if index is not None and known[index].is_background:
                known[index] = _sighted(known[index], direction, view.stamp_ns)
                rows.remove(row)
        spots[source] = tuple(known)
        if rows:
            kept.append((source, view if len(rows) == len(view.rays) else view._replace(rays=view.rays[rows])))
    return spots, kept


def with_strays(
    spots: Spots, association: Association, target: Floats, supported: bool, has_moved: bool, gate: float
) -> Spots:
    """Notes the rays that the track did not take. It must be `supported` by other cameras to show them to be still,
    unless it has moved and this image holds its own keypoint too."""
    view, chosen, now_ns = association.view, association.chosen, association.view.stamp_ns
    known = [spot for spot in spots.get(association.source, ()) if is_alive(spot, now_ns)]
    offset = target - view.origin
    to_target = (offset / math.hypot(*offset.tolist())).tolist()
    taken = view.rays[chosen, RAY_KEYPOINT].tolist()
    strays = [row for row in range(len(view.rays)) if row not in chosen]
    for row, index, direction in _matches(known[:], view, strays, gate):
        apart = [a - b for a, b in zip(to_target, direction, strict=True)]
        if index is None:
            known.append(Spot(float(view.rays[row, RAY_KEYPOINT]), direction, 1, now_ns, now_ns, apart))
            continue
        spot = known[index] = _sighted(known[index], direction, now_ns)
        moved = math.dist(apart, spot.target_offset) > MOVED_GATES * math.sqrt(gate * view.noise)
        if spot.sightings >= MIN_SIGHTINGS and ((has_moved and spot.keypoint in taken) or (moved and supported)):
            known[index] = spot._replace(is_background=True)
    known.sort(key=lambda spot: (-spot.sightings, -spot.last_ns))
    return {**spots, association.source: tuple(known[:MAX_SPOTS])}


def still_resting(rest: Rest, associations: Iterable[Association], gate: float) -> Rest | None:
    """None once one of a track's rays has left the place where it first lay."""
    rest = dict(rest)
    for association in associations:
        if association.chosen:
            ray = association.view.rays[association.chosen[0]].tolist()
            first = rest.setdefault((association.source, ray[RAY_KEYPOINT]), ray[RAY_DIRECTION])
            if math.dist(first, ray[RAY_DIRECTION]) > MOVED_GATES * math.sqrt(gate * association.view.noise):
                return None
    return rest


def with_copy(spots: Spots, source: int, view: View, rows: Iterable[int]) -> Spots:
    """Takes rays for background at once, since they are known to show a still copy of the target."""
    rays, stamp_ns = view.rays.tolist(), view.stamp_ns
    added = [
        Spot(rays[row][RAY_KEYPOINT], rays[row][RAY_DIRECTION], 1, stamp_ns, stamp_ns, (0, 0, 0), True) for row in rows
    ]
    return {**spots, source: (*added, *spots.get(source, ()))[:MAX_SPOTS]}


def sources_with_background(spots: Spots) -> set[int]:
    return {source for source, own in spots.items() for spot in own if spot.is_background}


def count(spots: Spots, source: int) -> int:
    return sum(spot.is_background for spot in spots.get(source, ()))


def is_alive(spot: Spot, now_ns: int) -> bool:
    return now_ns - spot.last_ns < (LIFE_NS if spot.is_background else STRAY_LIFE_NS)


def _matches(
    spots: Sequence[Spot], view: View, rows: Iterable[int], gate: float
) -> Iterator[tuple[int, int | None, list[float]]]:
    """Each row, the first living spot that its ray falls on, and its direction."""
    rays, variance = view.rays.tolist(), gate * view.noise
    for row in rows:
        keypoint, direction = rays[row][RAY_KEYPOINT], rays[row][RAY_DIRECTION]
        on = (
            index
            for index, spot in enumerate(spots)
            if spot.keypoint == keypoint
            and math.dist(spot.direction, direction) ** 2 < variance * (1 + 1 / spot.sightings)
            and is_alive(spot, view.stamp_ns)
        )
        yield row, next(on, None), direction


def _sighted(spot: Spot, direction: Sequence[float], stamp_ns: int) -> Spot:
    mean = [old + (new - old) / (spot.sightings + 1) for old, new in zip(spot.direction, direction, strict=True)]
    return Spot(
        spot.keypoint, mean, spot.sightings + 1, spot.first_ns, stamp_ns, spot.target_offset, spot.is_background
    )
