"""Carries a track through an epoch's observations, and decides when it is lost."""

import math
from collections.abc import Sequence

from ..core.checks import check_belief
from ..core.network import Fusion
from ..core.state import HEADING_ERROR, TILT_ERROR
from ..core.values import Belief
from ..filtering.fusion import FusionRule
from ..filtering.geometry import TargetGeometry
from ..filtering.motion import MotionModel
from ..filtering.propagation import Inputs, Propagator
from ..filtering.step import Priors, step
from ..sensors.imu import MAX_GAP_NS, Sample
from . import headings
from .association import Associator
from .track import DISPUTE_MARGIN, Track, support_at

# The position sigma at which a track is lost, as a share of the distance to the cameras, beyond the target's own size.
# Past it the rays' linearisation fails: soonest for one bearing, whose depth nothing holds.
TRIANGULATED_SIGMA, POSED_SIGMA, BEARING_SIGMA = 0.2, 0.05, 0.025
SEVERAL = 1 + DISPUTE_MARGIN  # the support of more than one camera


class TrackFilter:
    def __init__(self, geometry: TargetGeometry, motion: MotionModel, fusion: Fusion, rule: FusionRule) -> None:
        self._geometry, self._fusion, self._rule = geometry, fusion, rule
        self._propagator, self._gate = Propagator(motion), fusion.gate_sigmas**2

    def filter(
        self, track: Track, belief: Belief, from_ns: int, inputs: Inputs, priors: Priors | None = None
    ) -> tuple[Belief, Associator]:
        """One belief through an epoch, under what the track has learnt, and the record of how the rays fitted."""
        record = Associator(self._geometry, self._gate, track.trust.error_of)
        return step(belief, priors, inputs, from_ns, self._rule, self._propagator, record), record

    def follow(
        self, track: Track, from_ns: int, inputs: Inputs, priors: Priors | None = None, on_trial: bool = False
    ) -> Associator:
        """A track `on_trial` may be wrong, so it is no yardstick for the cameras."""
        assert track.belief is not None
        end_ns = inputs.end_ns
        if track.bank is None:
            track.belief, record = self.filter(track, track.belief, from_ns, inputs, priors)
        else:
            bank, record = track.bank.advance(lambda member: self.filter(track, member, from_ns, inputs), end_ns)
            track.belief, decided = bank.merged()
            track.bank = None if decided else bank
        yardstick = 0.0 if on_trial else support_at(track, from_ns)
        track.trust = track.trust.after(record.associations, from_ns, end_ns, yardstick)
        track.assessment = assessment = track.trust.assess(end_ns)
        support = support_at(track, end_ns)
        if assessment.support >= support:
            support, track.support, track.support_ns = assessment.support, assessment.support, end_ns
        used = record.observations_used or any(association.chosen for association in record.associations)
        if used and assessment.opposition < support + 1:
            track.last_seen_ns = end_ns
        return record

    def review(self, track: Track, inputs: Inputs) -> None:
        """At the epoch's end: gives the track up, or its heading, if either is no longer known."""
        belief, geometry = track.belief, self._geometry
        assert belief is not None
        if check_belief(*belief, geometry.length, geometry.size):
            track.lose(keep_biases=False)
        elif inputs.end_ns - track.last_seen_ns > self._fusion.lost_after * 1e9 or self.is_too_vague(
            track, inputs.end_ns
        ):
            track.lose(keep_biases=True)
        elif geometry.inertial and (
            track.bank is not None or belief.covariance[HEADING_ERROR, HEADING_ERROR] > headings.VAGUE_SIGMA**2
        ):
            self._review_heading(track, belief, inputs)

    def _review_heading(self, track: Track, belief: Belief, inputs: Inputs) -> None:
        """Nothing can tell headings apart while the IMU is silent, so then the attitude's variance is only capped."""
        samples, best = live_samples(inputs), track.bank.best if track.bank else belief
        tilt_limit = headings.VAGUE_SIGMA if samples else 2 * headings.UNKNOWN_TILT_SIGMA
        tilt_is_vague = best.covariance[TILT_ERROR, TILT_ERROR].trace() > tilt_limit**2
        if track.bank is None and (samples or tilt_is_vague):
            track.bank = headings.widen(self._geometry, belief, samples, inputs.end_ns)
        elif track.bank is not None and (track.bank.is_idle(inputs.end_ns) or tilt_is_vague):
            track.bank = headings.respread(self._geometry, best, track.bank.extras, samples, inputs.end_ns)
        else:
            return
        track.belief = track.bank.merged()[0]

    def is_too_vague(self, track: Track, now_ns: int) -> bool:
        """One camera's rays to one keypoint keep a track alive, but not its depth."""
        belief, distance = track.bank.best if track.bank else track.belief, track.assessment.distance
        if belief is None or not distance or self._fusion.lost_after == math.inf:
            return False
        alone = POSED_SIGMA if self._geometry.shows_orientation else BEARING_SIGMA
        share = alone if support_at(track, now_ns) < SEVERAL else TRIANGULATED_SIGMA
        covariance, limit = belief.covariance, share * distance + 2 * self._geometry.radius
        return bool(covariance[0, 0] + covariance[1, 1] + covariance[2, 2] > limit * limit)


def live_samples(inputs: Inputs) -> Sequence[Sample]:
    """The epoch's IMU samples, without a leading one from before a silence."""
    return [sample for sample in inputs.samples if inputs.start_ns - sample[0] <= MAX_GAP_NS]
