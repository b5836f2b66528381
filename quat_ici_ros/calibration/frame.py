"""Chooses the world frame, which no flight can tell: from surveyed cameras, then the IMU, then the given poses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..batch.adjustment import Gauge
from ..batch.unknowns import SIMILARITY_SIZE, Rig, Similarity, Unknowns
from ..core import rotations
from ..core.arrays import Floats
from ..core.network import Camera
from . import doubts
from .given_track import GivenTrack

UP = np.array([0.0, 0.0, 1.0])
LOOKING_ALONG_X = np.array([-0.5, 0.5, -0.5, 0.5])  # an upright optical frame
BY_ALL = "all given poses"
# Surveyed cameras count as being on one line up to this width per length. An IMU is the better guide for longer.
LINE_WIDTH, LINE_WIDTH_WITH_IMU = 0.001, 0.03
ROUGH_SCALE_SIGMA = 0.05  # relative: of the distance between two cameras that were placed by tape measure
STEEPEST_LINE = 0.9  # a cosine: about a line nearer to the vertical, gravity says little


@dataclass(frozen=True)
class Frame:
    move: Similarity  # from the solution's frame to the chosen one
    gauge: Gauge
    sources: dict[str, str]  # what each part of the frame was taken from
    scale_sigma: float = 0.0  # relative, where the scale is only that of the rough positions

    @property
    def is_surveyed(self) -> bool:
        """Whether it owes nothing to a rough pose."""
        return len(self.gauge.surveyed) > 0 and (self.gauge.line is None or self.gauge.levelled)

    def helped(self) -> "Frame":
        """Says that the survey does not stand alone."""
        sources = {part: f"{source} and the other given positions" for part, source in self.sources.items()}
        return replace(self, sources=sources)


def choose_frame(
    unknowns: Unknowns, given: Rig, cameras: Sequence[Camera], has_shape: bool, track: GivenTrack | None
) -> Frame:
    """`has_shape` says that the target has keypoints at known distances."""
    rig, imu, names = unknowns.rig, unknowns.imu, [camera.name for camera in cameras]
    held = np.flatnonzero([camera.surveyed for camera in cameras])
    source, goal = rig.positions[held], given.positions[held]
    survey = "surveyed " + ", ".join(names[index] for index in held)
    first = int(np.argmax(given.placed))
    orientation, by_first = given.orientations[first], f"{names[first]}, as given"
    if not np.isfinite(orientation).all():
        orientation, by_first = LOOKING_ALONG_X, f"{names[first]}, taken to look along x"
    wanted = rotations.multiply(orientation, rotations.inverse(rig.orientations[first]))
    up = unknowns.up

    if len(held) > 1 and np.ptp(goal, axis=0).any():
        move = Similarity.fit(source, goal, scaled=True)
        _, extents, axes = np.linalg.svd(goal - goal.mean(axis=0))
        line = axes[0]
        levelled = up is not None and abs(line[2]) < STEEPEST_LINE
        if extents[1] > extents[0] * (LINE_WIDTH_WITH_IMU if levelled else LINE_WIDTH):
            return Frame(move, Gauge(held), _sources(survey, survey, survey, survey))
        pairs = np.outer(UP, up) if up is not None and levelled else rotations.to_matrix(wanted)
        rotation = _turned_about(line, move.rotation, pairs)
        shift = goal.mean(axis=0) - move.scale * rotations.rotate(rotation, source.mean(axis=0))
        both = f"{survey}, and about their line {'the IMU' if levelled else by_first}"
        sources = _sources(survey, survey if levelled else both, both, survey)
        return Frame(Similarity(rotation, shift, move.scale), Gauge(held, line, levelled), sources)

    pairs, by_poses = (track.pairs, BY_ALL) if track else (rotations.to_matrix(wanted), by_first)
    rotation = rotations.from_matrix(pairs) if up is None else _turned_about(UP, _levelling(up), pairs)
    rulers = [ruler for ruler, present in (("the keypoints' distances", has_shape), ("the IMU", imu)) if present]
    located = ~np.isnan(given.positions[:, 0])
    if not rulers and not (located.sum() > 1 and np.ptp(given.positions[located], axis=0).any()):
        doubts.refuse(np.ones(len(cameras), dtype=bool), doubts.NO_LENGTH)
    scale, scale_sigma = (1.0, 0.0) if rulers else rough_scale(rig.take(located), given.take(located))
    anchor = held[0] if len(held) else first
    origin, by_anchor = given.positions[anchor], survey if len(held) else f"{names[first]}, as given"
    if not np.isfinite(origin).all():
        origin, by_anchor = np.zeros(3), f"{names[first]}, put at the origin"
    shift = origin - scale * rotations.rotate(rotation, rig.positions[anchor])
    if track and not len(held):
        shift, by_anchor = np.mean(track.given - scale * rotations.rotate(rotation, track.solved), axis=0), BY_ALL
    by_scale = " and ".join(rulers) or "the spread of the given positions"
    sources = _sources(by_anchor, by_poses, by_poses if up is None else "the IMU", by_scale)
    return Frame(Similarity(rotation, shift, scale), Gauge(), sources, scale_sigma)


def rough_scale(rig: Rig, given: Rig) -> tuple[float, float]:
    """The scale that suits the given positions best, and its relative sigma, from how far they then miss."""
    move, spare = Similarity.fit(rig.positions, given.positions, scaled=True), 3 * len(rig) - SIMILARITY_SIZE
    misses = np.sum((move(rig.positions) - given.positions) ** 2)
    sigma = np.sqrt(misses / spare / len(rig)) / given.radius if spare > 0 else ROUGH_SCALE_SIGMA
    return move.scale, max(float(sigma), 1e-9)


def _sources(origin: str, heading: str, vertical: str, scale: str) -> dict[str, str]:
    return {"origin": origin, "heading": heading, "vertical": vertical, "scale": scale}


def _levelling(up: Floats) -> Floats:
    """Some rotation that takes `up` to the z axis."""
    return rotations.from_matrix(np.r_[rotations.perpendiculars(up), up[None]])


def _turned_about(axis: Floats, rotation: Floats, pairs: Floats) -> Floats:
    """`rotation`, then the turn about `axis` that best takes each `a` to its `b`, given `pairs = Σ b aᵀ`."""
    left = pairs @ rotations.to_matrix(rotation).T
    angle = np.arctan2(np.sum(rotations.skew(axis) * left), np.trace(left) - axis @ left @ axis)
    return rotations.multiply(rotations.exp(angle * axis), rotation)
