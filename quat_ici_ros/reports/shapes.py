"""The shapes and colours of a running network, for rviz and for the live page alike."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..core import rotations
from ..core.arrays import Floats
from ..core.network import Fusion
from ..core.state import ATTITUDE_ERROR, ORIENTATION, POSITION, POSITION_ERROR
from ..core.values import TrackState
from .frustum import roof_of
from .page.text import GREEN, ORANGE, RED

STATE_COLOURS = {TrackState.TRACKING: GREEN, TrackState.SEARCHING: ORANGE, TrackState.LOST: RED}
AXIS_COLOURS = "#ff3030", "#30d030", "#4060ff"
LINK_COLOUR = "#60c8ff"
MAX_LINKS = 1024  # lines: more could not be told apart
FRESH_NS = 500_000_000
TRAIL_GAP_NS = 1_000_000_000  # a path is broken where poses are further apart than this
THINNEST_M = 1e-4  # rviz warns of a scale of zero
WIDEST_ANGLE = 1.0  # radians: an unknown heading is drawn as this


def fresh_ns(fusion: Fusion) -> int:
    """For how long a pose or a ray is drawn."""
    return max(FRESH_NS, 3 * fusion.period_ns)


def scene_size(places: Sequence[Sequence[float]] | Floats) -> float:
    """In metres. It scales every shape."""
    return max(float(np.ptp(places, axis=0).max()), 2.0) if len(places) > 1 else 8.0


def camera_size(scene: float, cameras: int) -> float:
    return float(0.05 * scene * min(1.0, 12 / max(cameras, 1)) ** 0.5)


def frustum_edges(corners: Floats) -> Floats:
    """Pairs of points: the pyramid from the origin to its four corners, and a roof over the image's top edge."""
    (a, b, c, d), apex, roof = corners, np.zeros(3), roof_of(corners)
    return np.array([apex, a, apex, b, apex, c, apex, d, a, b, b, c, c, d, d, a, a, roof, roof, b])


def ellipsoids(pose: Floats, covariance: Floats, sigmas: float, axis_length: float | None) -> tuple[Floats, Floats]:
    """The poses (n, 7) and diameters (n, 3) of the position's ellipsoid and, given `axis_length`, of three discs.

    A turn `δθ` about the world's axes moves the tip `a` of a body axis by `δθ × a`. So the disc at that tip has the
    covariance `[a]× Σθθ [a]×ᵀ`, with `a` in the world, and neither block is ever rotated by the body's orientation.
    """
    centres, spreads, longest = (
        pose[None, POSITION],
        covariance[None, POSITION_ERROR, POSITION_ERROR],
        np.array([[np.inf]]),
    )
    if axis_length is not None:
        tips = axis_length * rotations.to_matrix(pose[ORIENTATION]).T
        cross = rotations.skew(tips)
        centres = np.concatenate([centres, pose[POSITION] + tips])
        spreads = np.concatenate(
            [spreads, cross @ covariance[ATTITUDE_ERROR, ATTITUDE_ERROR] @ cross.transpose(0, 2, 1)]
        )
        longest = np.array([[np.inf], *[[WIDEST_ANGLE * axis_length]] * 3])
    variances, axes = np.linalg.eigh(spreads)
    axes[:, :, 0] *= np.linalg.det(axes)[:, None]  # a reflection has no quaternion
    radii = np.minimum(sigmas * np.sqrt(np.maximum(variances, 0)), longest)
    return np.c_[centres, rotations.from_matrix(axes)], np.maximum(2 * radii, THINNEST_M)


def ray_segments(origin: Floats, directions: Floats, targets: Sequence[Floats], reach: float) -> Floats:
    """(n, 2, 3). They end a little past the target that they pass nearest, so that one that misses can be seen to."""
    lengths = np.full(len(directions), reach)
    if len(targets):
        sights = np.array(targets) - origin
        distances = np.linalg.norm(sights, axis=1)
        lengths = 1.1 * distances[np.argmax(directions @ sights.T / (distances + 1e-9), axis=1)]
    return np.stack(np.broadcast_arrays(origin, origin + lengths[:, None] * directions), axis=1)


def link_segments(places: Mapping[str, Floats], links: Iterable[tuple[str, str, float]]) -> tuple[Floats, list[float]]:
    """From each link's receiver, sender and rate: the half (n, 2, 3) of its line next to the receiver, and its rate."""
    up = [
        (places[receiver], places[sender], min(rate, 1.0))
        for receiver, sender, rate in links
        if rate > 0 and receiver in places and sender in places
    ]
    if len(up) > MAX_LINKS:
        up = sorted(up, key=lambda link: math.dist(link[0], link[1]))[:MAX_LINKS]
    ends = np.array([link[:2] for link in up], dtype=float).reshape(-1, 2, 3)
    ends[:, 1] = ends.mean(axis=1)
    return ends, [rate for *_, rate in up]
