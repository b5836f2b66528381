"""Carries a track through an epoch's observations, and decides when it is lost."""

import math
from collections.abc import Sequence

from ..core.checks import check_belief
from ..core.network import Fusion
from ..core.state import HEADING_ERROR, TILT_ERROR
from ..core.values import Belief
from ..filtering.geometry import TargetGeometry
from ..filtering.motion import MotionModel
from ..filtering.update import Inputs, Outcome, Updater
from ..sensors.imu import MAX_GAP_NS, Sample
from . import headings, trust
from .track import Track, support_at

# The position sigma at which a track is lost, as a share of the distance to the cameras, beyond the target's own size.
TRIANGULATED_SIGMA, POSED_SIGMA, BEARING_SIGMA = 0.2, 0.05, 0.025
SEVERAL = 1.4  # the support of more than one camera


class TrackFilter:
    def __init__(self, geometry: TargetGeometry, motion: MotionModel, fusion: Fusion) -> None:
        self.updater = Updater(motion, geometry.keypoints, fusion.gate_sigmas)
        self._geometry, self._fusion = geometry, fusion

    def follow(self, track: Track, from_ns: int, inputs: Inputs, on_trial: bool = False) -> Outcome:
        """A track `on_trial` may be wrong, so it is no yardstick for the cameras."""
        assert track.belief is not None
        distrust, end_ns = track.trust[trust.DISTRUST], inputs.end_ns
        if track.bank is None:
            outcome = self.updater.advance(track.belief, from_ns, inputs, distrust)
            track.belief = outcome.belief
        else:
            bank, outcome = track.bank.advance(self.updater, from_ns, inputs, distrust)
            track.belief, decided = bank.merged()
            track.bank = None if decided else bank
        support, duration = support_at(track, end_ns), (end_ns - from_ns) * 1e-9
        track.trust, fields = trust.assess(
            track.trust,
            outcome.residuals,
            duration,
            0.0 if on_trial else support_at(track, from_ns),
            self._fusion.adaptive,
        )
        track.assessment = assessment = trust.Assessment(*fields)
        if assessment.support >= support:
            support, track.support, track.support_ns = assessment.support, assessment.support, end_ns
        if outcome.used and assessment.opposition < support + 1:
            track.last_seen_ns = end_ns
        return outcome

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
