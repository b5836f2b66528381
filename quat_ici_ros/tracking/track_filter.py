"""Carries a track through an epoch's observations, and decides when it is lost."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from ..core.checks import check_belief
from ..core.network import Fusion
from ..core.state import POSITION, POSITION_ERROR, total_variance
from ..core.values import Belief, Dynamics
from ..filtering.fusion import FusionRule
from ..filtering.geometry import TargetGeometry
from ..filtering.motion import MotionModel
from ..filtering.propagation import Inputs, Propagator
from ..filtering.step import Priors, step
from . import background
from .association import Association, Associator
from .hypotheses import tilts
from .hypotheses.review import Reviewer
from .motion_noise import NoiseLearner, evidence_for
from .track import OPPOSED, SEVERAL, Track, most_opposition, support_at
from .votes import MAX_USUAL_VARIANCE

# The position sigma at which a track is lost, as a share of the distance to the cameras, beyond the target's own size.
# Past it the rays' linearisation fails: soonest for one bearing, whose depth nothing holds.
TRIANGULATED_SIGMA, POSED_SIGMA, BEARING_SIGMA = 0.2, 0.05, 0.025


class TrackFilter:
    def __init__(self, geometry: TargetGeometry, motion: MotionModel, fusion: Fusion, rule: FusionRule) -> None:
        self._geometry, self._fusion, self._rule, self._gate = geometry, fusion, rule, fusion.gate_sigmas**2
        self._propagator = lru_cache(maxsize=2)(partial(Propagator, motion))
        self.noise, self.reviewer = NoiseLearner(motion), Reviewer(geometry)

    def usable(self, track: Track, inputs: Inputs) -> Inputs:
        """Without the cameras that are excluded and the others' background, whose sightings the track notes."""
        views = inputs.views
        if track.excluded:
            views = [pair for pair in views if pair[0] not in track.excluded]
        if views and track.spots and background.sources_with_background(track.spots):
            track.spots, views = background.without_background(track.spots, views, self._gate)
        return inputs if views is inputs.views else inputs._replace(views=views)

    def filter(
        self, track: Track, belief: Belief, from_ns: int, inputs: Inputs, priors: Priors | None = None
    ) -> tuple[Belief, Associator]:
        """One belief through an epoch, under what the track has learnt, and the record of how the rays fitted."""
        record, dynamics = Associator(self._geometry, self._gate, track.trust.errors()), track.dynamics
        propagator = self._propagator(dynamics.translation_noise, dynamics.rotation_noise)
        inputs = inputs if dynamics.imu_used else inputs._replace(samples=())
        return step(belief, priors, inputs, from_ns, self._rule, propagator, record), record

    def coast(self, track: Track, belief: Belief, inputs: Inputs) -> Belief:
        """Through an epoch with the IMU alone."""
        dynamics = track.dynamics
        inputs = inputs if dynamics.imu_used else inputs._replace(samples=())
        propagator = self._propagator(dynamics.translation_noise, dynamics.rotation_noise)
        return propagator.propagate(belief, inputs, inputs.start_ns, inputs.end_ns)

    def associate(self, track: Track, window: Sequence[Inputs]) -> list[Association]:
        """The recent rays that a track at rest explains."""
        assert track.belief is not None
        try:
            records = [self.filter(track, track.belief, inputs.start_ns, inputs)[1] for inputs in window]
        except np.linalg.LinAlgError:
            return []
        return [association for record in records for association in record.associations]

    def change_dynamics(self, track: Track, dynamics: Dynamics) -> None:
        """An IMU that is given up or taken back has spoilt its biases, or has had none estimated."""
        if dynamics.imu_used != track.dynamics.imu_used and self._geometry.inertial and track.belief is not None:
            track.belief, track.mirror = self._geometry.with_fresh_extras(track.belief), None
            if not dynamics.imu_used:  # the cameras were measured against a track that the IMU had led astray
                track.trust = track.trust.unlearnt()
            if track.bank is not None:
                members = tuple(map(self._geometry.with_fresh_extras, track.bank.members))
                track.bank = track.bank._replace(members=members, extras=self._geometry.fresh_extras)
        track.dynamics, track.noise_evidence = dynamics, evidence_for(dynamics, track.noise_evidence)

    def follow(
        self, track: Track, from_ns: int, inputs: Inputs, priors: Priors | None = None, on_trial: bool = False
    ) -> Associator:
        """A track `on_trial` may be wrong, so nothing is learnt from it. Nor is from one that is doubted."""
        record, end_ns = self._follow_hypotheses(track, from_ns, inputs, priors), inputs.end_ns
        associations = record.associations
        yardstick = 0.0 if on_trial or track.is_doubted else support_at(track, from_ns)
        track.trust = trust = track.trust.after(associations, from_ns, end_ns, yardstick)
        track.assessment = assessment = trust.assess(end_ns)
        support, doubted = support_at(track, end_ns), track.is_doubted
        if assessment.support >= support or doubted:
            support, track.support, track.support_ns = assessment.support, assessment.support, end_ns
        contested = assessment.dissent > most_opposition(support) or (
            trust.usual_variance >= MAX_USUAL_VARIANCE and not any(camera.outvoted for camera in trust.cameras)
        )
        forsaken = track.forsaken and not associations
        track.withheld = (doubted or contested or forsaken) and self._fusion.lost_after < math.inf
        if record.observations_used or (assessment.opposition < support + 1 and trust.confirms(associations)):
            track.last_seen_ns = end_ns
        if track.resting is not None:
            track.resting = background.still_resting(track.resting, associations, self._gate)
            if any(each.rays > each.keypoints for each in associations):
                track.crowded_ns = end_ns
            if track.resting is None:
                track.unproven = track.look_alikes = track.on_copy = False
        if self._fusion.adaptive and not on_trial:
            self._learn(track, associations, from_ns, end_ns, support >= SEVERAL and not doubted)
        return record

    def _follow_hypotheses(self, track: Track, from_ns: int, inputs: Inputs, priors: Priors | None) -> Associator:
        assert track.belief is not None
        if track.bank is not None:
            bank, record = track.bank.advance(lambda member: self.filter(track, member, from_ns, inputs), inputs.end_ns)
            track.belief, decided = bank.merged()
            track.bank = None if decided else bank
            return record
        track.belief, record = self.filter(track, track.belief, from_ns, inputs, priors)
        if track.mirror is not None:
            other, its_record = self.filter(track, track.mirror.belief, from_ns, inputs)
            track.mirror = mirror = track.mirror.after(other, its_record.log_likelihood - record.log_likelihood)
            if mirror.log_odds > 0:
                track.belief, track.mirror, record = other, tilts.Mirror(track.belief, -mirror.log_odds), its_record
        return record

    def _learn(self, track: Track, associations: list[Association], from_ns: int, end_ns: int, supported: bool) -> None:
        assert track.belief is not None
        # A camera that is off pulls the same way every time, which is no fault of the motion model.
        cameras, undisputed = track.trust.cameras, track.assessment.dissent <= OPPOSED
        sound = [each for each in associations if undisputed and cameras[each.source].vote > 0.5]
        track.dynamics, track.noise_evidence = self.noise.learn(
            track.dynamics, track.noise_evidence, sound, (end_ns - from_ns) * 1e-9
        )
        for association in associations:
            if association.rays > association.keypoints or not association.chosen:
                position = track.belief.mean[POSITION]
                source, before = association.source, background.count(track.spots, association.source)
                track.spots = background.with_strays(
                    track.spots, association, position, supported, track.resting is None, self._gate
                )
                if background.count(track.spots, source) > before and not association.chosen:
                    track.trust = track.trust.forgetting([source])

    def review(self, track: Track, inputs: Inputs, associations: Sequence[Association]) -> None:
        """At the epoch's end: gives the track up, or its heading or its tilt, if that is no longer known."""
        geometry, now_ns = self._geometry, inputs.end_ns
        assert track.belief is not None
        if check_belief(*track.belief, geometry.length, geometry.size):
            track.lose(keep_biases=False)
        elif now_ns - track.last_seen_ns > self._fusion.lost_after * 1e9 or self.is_too_vague(track, now_ns):
            track.lose(keep_biases=True)
        else:
            if geometry.shows_orientation:
                self.reviewer.review_tilt(track, associations, now_ns)
            if geometry.inertial:
                self.reviewer.review_heading(track, inputs)

    def is_too_vague(self, track: Track, now_ns: int) -> bool:
        """One camera's rays to one keypoint keep a track alive, but not its depth."""
        belief, distance = track.bank.best if track.bank else track.belief, track.assessment.distance
        if belief is None or not distance or self._fusion.lost_after == math.inf:
            return False
        alone = POSED_SIGMA if self._geometry.shows_orientation else BEARING_SIGMA
        share = alone if support_at(track, now_ns) < SEVERAL else TRIANGULATED_SIGMA
        limit = share * distance + 2 * self._geometry.radius
        return total_variance(belief.covariance, POSITION_ERROR) > limit * limit
