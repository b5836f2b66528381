"""One epoch in a track's life: fuse the neighbours' priors, apply the observations, then judge what is left."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.network import Fusion, Target
from ..core.state import ACCELEROMETER_BIAS_ERROR, ATTITUDE_ERROR, POSITION_ERROR
from ..core.values import Belief, Dynamics, Prior
from ..filtering.fusion import FusionRule
from ..filtering.geometry import TargetGeometry
from ..filtering.motion import MotionModel
from ..filtering.propagation import Inputs
from . import witness
from .motion_noise import RUNG, agreed
from .prior_fusion import PriorFusion
from .search.initiator import Initiator, Recent
from .track import AS_DECLARED, DISPUTE_MARGIN, LONG_AGO_NS, NO_EVIDENCE, TRACKING, Track
from .track_filter import TrackFilter


class Verdict(NamedTuple):
    """What a diagnosis means for a track."""

    stamp_ns: int
    faulty_sources: frozenset[int]
    imu_sound: bool | None  # None if it cannot tell
    on_copy: bool  # the track follows a still copy, while the IMU moves


class Tracker:
    """Follows one target, and passes over the rays of others.

    It holds no state of its own: `step` is a function of a track and an epoch's inputs, so it can be redone.
    """

    def __init__(
        self, target: Target, fusion: Fusion, motion: MotionModel, rule: FusionRule, has_camera: bool = True
    ) -> None:
        self.geometry, self.motion = TargetGeometry(target, motion), motion
        self.track_filter = TrackFilter(self.geometry, motion, fusion, rule)
        self._prior_fusion = PriorFusion(self.geometry, fusion, has_camera)
        self._initiator = Initiator(self.geometry, fusion, self.track_filter)

    def step(self, before: Track, inputs: Inputs, priors: list[Prior], recent: Recent) -> Track:
        """The track at the epoch's end. `recent` gives the last few epochs' inputs, this one included."""
        track = before.copy()
        inputs = self.track_filter.usable(track, inputs)
        is_blind = track.assessment.support + track.assessment.opposition < DISPUTE_MARGIN
        heard, priors = priors, priors and [prior for prior in priors if prior.belief is not None]
        # Neighbours that send no belief have lost the target or doubt it, for reasons that a blind camera cannot see.
        track.forsaken = is_blind and not priors and (track.forsaken or bool(heard))
        if priors and any(prior.dynamics != track.dynamics for prior in priors):
            self.track_filter.change_dynamics(track, agreed(track.dynamics, [p.dynamics for p in priors], is_blind))
        try:
            agreeing = self._prior_fusion.select(track, priors, inputs) if priors else None
            if track.state is TRACKING:
                record = self.track_filter.follow(track, inputs.start_ns, inputs, agreeing)
                self.track_filter.review(track, inputs, record.associations)
        except np.linalg.LinAlgError:
            track.lose(keep_biases=False)
        if inputs.views:
            track = self._initiator.improve(track, inputs.end_ns, recent)
        track.losses += before.state is TRACKING and track.state is not TRACKING
        return track

    def predict(self, track: Track, epochs: Iterable[Inputs]) -> Belief | None:
        """The belief after more input, from which nothing else is learnt."""
        belief = track.belief
        for inputs in epochs:
            assert belief is not None
            # A bank's summary is too wide to update as one Gaussian.
            usable = (
                inputs._replace(views=(), observations=())
                if track.bank
                else self.track_filter.usable(track.copy(), inputs)
            )
            belief = self.track_filter.filter(track, belief, inputs.start_ns, usable)[0]
        return belief

    def heed(self, before: Track, verdict: Verdict) -> Track:
        track = before.copy()
        if verdict.on_copy or verdict.imu_sound:
            track.on_copy = verdict.on_copy
        if track.on_copy and track.resting is None:
            track.resting = {}
        # Cameras that have no say in a published track do no harm, and are trusted again sooner if they stay in.
        # Once one with a say is left out, they would take its place.
        cameras, excluded = track.trust.cameras, verdict.faulty_sources
        says = [cameras[each].vote * cameras[each].freshness(verdict.stamp_ns) for each in excluded - track.excluded]
        if track.is_published and max(says, default=0.0) <= DISPUTE_MARGIN:
            excluded &= track.excluded
        if excluded != track.excluded:
            # Nothing was learnt from cameras that are outvoted, and the others' votes must still guard the track.
            if not all(cameras[each].outvoted for each in excluded - track.excluded):
                _unlearn(track)
                if before.withheld:  # those that are left out may have led it astray: the others must clear it
                    track.trust = replace(track.trust, doubt=witness.MOST)
            track.trust = track.trust.with_verdicts(before.trust, guilty=excluded, cleared=track.excluded - excluded)
            track.excluded, track.next_search_ns = excluded, LONG_AGO_NS
        if verdict.imu_sound is not None and verdict.imu_sound != track.dynamics.imu_used:
            # An IMU that is taken back starts one rung up, and earns the rest.
            noise = RUNG if verdict.imu_sound else 1.0
            self.track_filter.change_dynamics(track, Dynamics(noise, noise, verdict.imu_sound, verdict.stamp_ns))
        return track

    @staticmethod
    def start_afresh(before: Track) -> Track:
        """For a target of another size, or other lenses."""
        track = before.copy()
        _unlearn(track)
        track.dynamics, track.spots = AS_DECLARED._replace(decided_ns=track.dynamics.decided_ns), {}
        if track.state is TRACKING:
            track.lose(keep_biases=False)
        return track


def recalibrated(before: Track, sources: Collection[int], position_variance: float, imu_turn: float) -> Track:
    """For cameras whose rays are about to jump, and an IMU whose readings are about to turn by that angle."""
    track = before.copy()
    track.trust = track.trust.with_verdicts(track.trust, guilty=(), cleared=set(sources) - track.excluded)
    if track.belief is not None and track.bank is None:
        mean, covariance = track.belief
        added = np.zeros(len(covariance))
        added[POSITION_ERROR] = position_variance
        if imu_turn:
            added[ATTITUDE_ERROR], added[ACCELEROMETER_BIAS_ERROR] = imu_turn**2, (Target.gravity * imu_turn) ** 2
        track.belief = Belief(mean, covariance + np.diag(added))
    return track


def _unlearn(track: Track) -> None:
    """What was learnt of the cameras and of the motion's noise was learnt from wrong rays."""
    track.trust = track.trust.unlearnt()
    track.dynamics = track.dynamics._replace(translation_noise=1.0, rotation_noise=1.0)
    track.noise_evidence = NO_EVIDENCE
