"""Carries a track through an epoch's observations, and decides when it is lost."""

import math
from collections.abc import Sequence

from ..core.checks import check_belief
from ..core.network import Fusion
from ..core.values import Belief
from ..filtering.geometry import Body
from ..filtering.motion import MotionModel
from ..filtering.update import Inputs, Outcome, Updater
from ..sensors.imu import MAX_GAP_NS, Sample
from . import headings, trust
from .track import Track, support_at

# The position sigma at which a track is lost, as a share of the distance to the cameras, beyond the target's own size.
TRIANGULATED_SIGMA, POSED_SIGMA, BEARING_SIGMA = 0.2, 0.05, 0.025
SEVERAL = 1.4  # the support of more than one camera


class Follower:
    def __init__(self, body: Body, motion: MotionModel, fusion: Fusion) -> None:
        self.updater = Updater(motion, body.keypoints, fusion.gate_sigmas)
        self._body, self._fusion = body, fusion

    def follow(self, track: Track, from_ns: int, inputs: Inputs, on_trial: bool = False) -> Outcome:
        """A track `on_trial` may be wrong, so it is no yardstick for the cameras."""
        assert track.belief is not None
        distrust, end_ns = track.health[trust.DISTRUST], inputs.end_ns
        if track.bank is None:
            outcome = self.updater.advance(track.belief, from_ns, inputs, distrust)
            track.belief = outcome.belief
        else:
            bank, outcome = track.bank.advance(self.updater, from_ns, inputs, distrust)
            track.belief, decided = bank.merged()
            track.bank = None if decided else bank
        support, duration = support_at(track, end_ns), (end_ns - from_ns) * 1e-9
        track.health, fields = trust.assess(
            track.health,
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
        belief, body = track.belief, self._body
        assert belief is not None
        if check_belief(*belief, body.length, body.size):
            track.lose(keep_biases=False)
        elif inputs.end_ns - track.last_seen_ns > self._fusion.lost_after * 1e9 or self.is_too_vague(
            track, inputs.end_ns
        ):
            track.lose(keep_biases=True)
        elif body.inertial and (track.bank is not None or belief.covariance[5, 5] > headings.VAGUE_SIGMA**2):
            self._review_heading(track, belief, inputs)

    def _review_heading(self, track: Track, belief: Belief, inputs: Inputs) -> None:
        """Nothing can tell headings apart while the IMU is silent, so then the attitude's variance is only capped."""
        samples, best = live_samples(inputs), track.bank.best if track.bank else belief
        tilt_limit = headings.VAGUE_SIGMA if samples else 2 * headings.UNKNOWN_TILT_SIGMA
        tilt_is_vague = best.covariance[3, 3] + best.covariance[4, 4] > tilt_limit**2
        if track.bank is None and (samples or tilt_is_vague):
            track.bank = headings.widen(self._body, belief, samples, inputs.end_ns)
        elif track.bank is not None and (track.bank.is_idle(inputs.end_ns) or tilt_is_vague):
            track.bank = headings.respread(self._body, best, track.bank.extras, samples, inputs.end_ns)
        else:
            return
        track.belief = track.bank.merged()[0]

    def is_too_vague(self, track: Track, now_ns: int) -> bool:
        """One camera's rays to one keypoint keep a track alive, but not its depth."""
        belief, distance = track.bank.best if track.bank else track.belief, track.assessment.distance
        if belief is None or not distance or self._fusion.lost_after == math.inf:
            return False
        alone = POSED_SIGMA if self._body.shows_orientation else BEARING_SIGMA
        share = alone if support_at(track, now_ns) < SEVERAL else TRIANGULATED_SIGMA
        covariance, limit = belief.covariance, share * distance + 2 * self._body.radius
        return bool(covariance[0, 0] + covariance[1, 1] + covariance[2, 2] > limit * limit)


def live_samples(inputs: Inputs) -> Sequence[Sample]:
    """The epoch's IMU samples, without a leading one from before a silence."""
    return [sample for sample in inputs.samples if inputs.start_ns - sample[0] <= MAX_GAP_NS]
