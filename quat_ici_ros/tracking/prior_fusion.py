"""What a camera makes of its neighbours' priors: it picks those that agree, and yields to a better-supported rival."""

import math
from dataclasses import replace

from ..core.network import Fusion
from ..core.records import new_tuple
from ..core.state import POSITION, POSITION_ERROR, VELOCITY, VELOCITY_ERROR, align, total_variance
from ..core.values import KEYPOINT_PLACE, Belief, Prior
from ..filtering.geometry import TargetGeometry
from ..filtering.propagation import Inputs
from ..filtering.step import Priors
from .background import sources_with_background
from .hypotheses import headings, tilts
from .track import DISPUTE_MARGIN, SEVERAL, TRACKING, Track, support_at
from .trust import UNASSESSED

MOVING_SIGMAS = 2.0  # of the speed's RMS error


class PriorFusion:
    def __init__(self, geometry: TargetGeometry, fusion: Fusion, has_camera: bool = True) -> None:
        """If it has a camera, that is the first source."""
        self._has_camera = has_camera
        self._plane = tilts.plane_of(geometry.keypoints[:, KEYPOINT_PLACE]) if geometry.shows_orientation else None
        self._geometry, self._lost_after_ns = geometry, fusion.lost_after * 1e9
        self._prior_gate = geometry.size + 6 * math.sqrt(2 * geometry.size)  # far out in the tail of χ²

    def select(self, track: Track, priors: list[Prior], inputs: Inputs) -> Priors | None:
        """The priors to fuse, after adopting one if need be. One with no heading is not Gaussian, so is never fused."""
        now_ns = inputs.start_ns
        priors = [prior for prior in priors if now_ns - prior.last_seen_ns <= self._lost_after_ns]
        settled = [prior for prior in priors if prior.heading_known]
        if track.state is not TRACKING or track.bank is not None:
            if not priors:
                return None
            leader = max(settled or priors, key=lambda prior: support_at(prior, now_ns))
            if track.state is TRACKING and not self._improves_on_bank(leader, track, now_ns):
                return None
            self._adopt(track, leader, inputs)
            settled = [prior for prior in settled if prior is not leader]
        if self._plane and track.bank is None and support_at(track, now_ns) < SEVERAL:
            settled = self._beside_two_tilts(track, priors, settled, now_ns)
        return self._agreeing(track, settled, inputs) if settled else None

    def _beside_two_tilts(self, track: Track, priors: list[Prior], settled: list[Prior], now_ns: int) -> list[Prior]:
        """While one camera alone sees a flat target, its belief may span both tilts. Returns what is safe to fuse.

        Fusing such a belief into one tilt would pass for evidence against the other. So that camera leaves out the
        echoes of its own belief. The others hold only some of its rays, and take its belief with both tilts.
        """
        own = track.trust.cameras[0] if self._has_camera else None
        news = [prior for prior in priors if prior.views or support_at(prior, now_ns) >= SEVERAL]
        if own and own.vote * own.freshness(now_ns) > DISPUTE_MARGIN:
            return [prior for prior in settled if not track.mirror or any(prior is each for each in news)]
        if len(news) != 1 or not (witness := news[0]).heading_known or support_at(witness, now_ns) >= SEVERAL:
            return settled
        assert track.belief is not None
        assert witness.belief is not None
        assert self._plane is not None
        offset = track.belief.mean[POSITION] - witness.belief.mean[POSITION]
        bound = 2 * total_variance(track.belief.covariance + witness.belief.covariance, POSITION_ERROR)
        if offset @ offset > self._prior_gate * bound:
            return settled
        other = tilts.mirrored(witness.belief, self._plane, witness.views[-1].origin, self._geometry.has_turn_rate)
        track.belief, track.mirror, track.mirrored_ns = witness.belief, tilts.told(witness.belief, other), now_ns
        self._note_standing(track, [witness], now_ns)
        return []

    def _improves_on_bank(self, prior: Prior, track: Track, now_ns: int) -> bool:
        if prior.heading_known:
            return support_at(prior, now_ns) > support_at(track, now_ns) / 2
        return support_at(prior, now_ns) > 2 * support_at(track, now_ns) + DISPUTE_MARGIN

    def _adopt(self, track: Track, prior: Prior, inputs: Inputs, refuted: bool = False) -> None:
        assert prior.belief is not None
        track.state, track.belief, track.bank, track.mirror = TRACKING, prior.belief, None, None
        if not prior.heading_known and self._geometry.inertial:
            track.bank = headings.respread(
                self._geometry,
                prior.belief,
                self._geometry.fresh_extras,
                headings.live_samples(self._geometry, inputs),
                inputs.start_ns,
            )
        # The neighbour may not have heard yet what made this camera doubt, so it takes an image to clear that.
        track.trust = replace(track.trust.for_new_track(refuted), doubt=track.trust.doubt if track.withheld else 0.0)
        track.assessment, track.resting, track.unproven, track.look_alikes = UNASSESSED, {}, False, False
        track.support, track.support_ns = prior.support, prior.support_ns
        track.last_seen_ns, track.relayed_calibration_variance = prior.last_seen_ns, prior.calibration_variance

    def _agreeing(self, track: Track, priors: list[Prior], inputs: Inputs) -> Priors | None:
        now_ns, own = inputs.start_ns, track.belief
        assert own is not None
        slack = track.relayed_calibration_variance + max([prior.calibration_variance for prior in priors])
        errors, covariances, distances = align([own, *[prior.belief for prior in priors if prior.belief]], slack)
        if max(distances) > self._prior_gate:
            agrees = [distance <= self._prior_gate for distance in distances]
            rivals = [prior for prior, agreed in zip(priors, agrees[1:], strict=True) if not agreed]
            allies = [prior for prior, agreed in zip(priors, agrees[1:], strict=True) if agreed]
            rival = max(rivals, key=lambda prior: support_at(prior, now_ns))
            track.disputes += len(rivals)
            support = max([support_at(track, now_ns), *(support_at(prior, now_ns) for prior in allies)])
            if support_at(rival, now_ns) > support + DISPUTE_MARGIN and not _may_be_copy(rival, track):
                self._adopt(track, rival, inputs, refuted=True)
                return None
            if track.resting is None and support_at(rival, now_ns) >= SEVERAL and not _is_moving(own):
                track.resting = {}  # its only motion may have been a jump to a copy, so look for the target again
            errors, covariances, priors = errors[agrees], covariances[agrees], allies
        if not priors:
            return None
        self._note_standing(track, priors, now_ns)
        return new_tuple(Priors, (errors, covariances))

    @staticmethod
    def _note_standing(track: Track, priors: list[Prior], now_ns: int) -> None:
        support = support_at(track, now_ns)
        for prior in priors:
            if prior.last_seen_ns > track.last_seen_ns:
                track.last_seen_ns = prior.last_seen_ns
            if (told := support_at(prior, now_ns)) > support:
                support, track.support, track.support_ns = told, prior.support, prior.support_ns
                track.relayed_calibration_variance = prior.calibration_variance


def _may_be_copy(rival: Prior, track: Track) -> bool:
    """More cameras may see a copy than the target. A track that moves, and knows of one, yields to nothing still."""
    assert rival.belief is not None
    assert track.belief is not None
    knows_copy = len(sources_with_background(track.spots)) > 1 and track.assessment.support >= SEVERAL
    return knows_copy and _is_moving(track.belief) and not _is_moving(rival.belief)


def _is_moving(belief: Belief) -> bool:
    velocity = belief.mean[VELOCITY]
    return bool(velocity @ velocity > MOVING_SIGMAS**2 * total_variance(belief.covariance, VELOCITY_ERROR))
