"""At an epoch's end: starts, renews or ends the hypotheses beside a track."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...core.state import HEADING_ERROR, TILT_ERROR
from ...core.values import KEYPOINT_ID, KEYPOINT_PLACE, RAY_KEYPOINT
from ...filtering.geometry import TargetGeometry
from ...filtering.propagation import Inputs
from ..association import Association
from ..track import SEVERAL, Track, support_at
from . import headings, tilts

MIRROR_EVERY_NS = 1_000_000_000  # a refuted tilt is tried again, in case the track has slipped into the wrong one
RETRIED_WEIGHT = 3 * headings.RIVAL_WEIGHT  # so little that it does not show in the covariance, unless it gains


class Reviewer:
    def __init__(self, geometry: TargetGeometry) -> None:
        self._geometry = geometry
        self._plane = lru_cache(maxsize=64)(self._plane_of)

    def review_heading(self, track: Track, inputs: Inputs) -> None:
        """Nothing can tell headings apart while the IMU is silent, so then the attitude's variance is only capped."""
        belief, bank, geometry = track.belief, track.bank, self._geometry
        assert belief is not None
        if bank is None and not belief.covariance.item(HEADING_ERROR, HEADING_ERROR) > headings.VAGUE_SIGMA**2:
            return
        samples = headings.live_samples(geometry, inputs) if track.dynamics.imu_used else ()
        best = bank.best if bank else belief
        tilt_limit = headings.VAGUE_SIGMA if samples else 2 * headings.UNKNOWN_TILT_SIGMA
        tilt_is_vague = best.covariance[TILT_ERROR, TILT_ERROR].trace() > tilt_limit**2
        if bank is None and (samples or tilt_is_vague):
            track.bank = headings.widen(geometry, belief, samples, inputs.end_ns)
        elif bank is not None and (bank.is_idle(inputs.end_ns) or tilt_is_vague):
            track.bank = headings.respread(geometry, best, bank.extras, samples, inputs.end_ns)
        else:
            return
        track.belief = track.bank.merged()[0]

    def review_tilt(self, track: Track, associations: Sequence[Association], now_ns: int) -> None:
        """Keeps the other tilt beside the track for as long as one camera alone cannot refute it."""
        belief, mirror = track.belief, track.mirror
        if belief is None or track.bank is not None or support_at(track, now_ns) >= SEVERAL:
            track.mirror, track.mirrored_ns = None, now_ns
            return
        if mirror is not None and mirror.is_refuted:
            track.mirror, track.mirrored_ns = None, now_ns
        elif mirror is not None and tilts.are_distinct(belief, mirror.belief):
            return
        seen = next((each for each in reversed(associations) if len(each.chosen) >= 3), None)
        plane = self._plane(tuple(seen.view.rays[seen.chosen, RAY_KEYPOINT].tolist())) if seen else None
        if seen is None or plane is None:
            return
        other = tilts.mirrored(belief, plane, seen.view.origin, self._geometry.has_turn_rate)
        if track.mirror is not None or not tilts.are_distinct(belief, other):
            track.mirror = tilts.Mirror(other)
        elif now_ns - track.mirrored_ns > MIRROR_EVERY_NS:
            was_refuted = now_ns - track.mirrored_ns < 2 * MIRROR_EVERY_NS
            track.mirror = tilts.Mirror(other, math.log(RETRIED_WEIGHT) if was_refuted else 0.0)

    def _plane_of(self, ids: tuple[float, ...]) -> tilts.Plane | None:
        keypoints = self._geometry.keypoints
        return tilts.plane_of(keypoints[np.isin(keypoints[:, KEYPOINT_ID], ids), KEYPOINT_PLACE])
