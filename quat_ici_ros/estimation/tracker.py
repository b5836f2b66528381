"""One epoch in a track's life: fuse the neighbours' priors, apply the observations, then judge what is left."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from . import headings, health
from .body import Body
from .checks import check_belief
from .fusion import FusionRule
from .imu import MAX_GAP_NS, Sample
from .motion import MotionModel
from .network import Network
from .seeds import Seed, seeds_of
from .state import align, correct
from .track import UNASSESSED, Track, support_at
from .update import SOURCE, USED, Inputs, Outcome, Updater
from .values import Belief, Prior, TrackState

DOUBT = 0.6  # opposition, as a share of the support, that starts a search for a better track
DISPUTE_MARGIN = 0.4  # of a camera: how much better supported a rival must be to win
LOST_SIGMA = 0.05  # of the distance to the cameras, beyond the target's own radius
SEARCH_PAUSE_NS = 200_000_000
MIN_VIEWS, MIN_RAYS = 3, 6  # that a new track must explain
SEED_POSITION_SIGMA, SEED_SPEED_SIGMA = 0.05, 0.2  # of the distance, and of it per second
SEED_MIN_SPEED_SIGMA, SEED_ATTITUDE_SIGMA = 3.0, 0.3


class Tracker:
    """Holds no state of its own: `step` is a function of a track and an epoch's inputs, so it can be redone."""

    def __init__(self, network: Network, motion: MotionModel, rule: FusionRule) -> None:
        self.body = Body(network.target, motion)
        self.updater = Updater(motion, self.body.keypoints, network.fusion.gate_sigmas)
        self._fusion, self._rule = network.fusion, rule
        self._lost_after_ns = network.fusion.lost_after * 1e9
        self._prior_gate = self.body.size + 6 * math.sqrt(2 * self.body.size)  # far out in χ²'s tail

    def step(self, before: Track, inputs: Inputs, priors: list[Prior], recent: Callable[[], list[Inputs]]) -> Track:
        """The track at the epoch's end. `recent` gives the last few epochs' inputs, this one included."""
        track = before.copy()
        if inputs.samples:
            track.last_sample = inputs.samples[-1]
        try:
            if priors:
                self._listen(track, priors, inputs)
            if track.state is TrackState.TRACKING:
                self._follow(track, inputs.start_ns, inputs)
                self._review(track, inputs)
        except np.linalg.LinAlgError:
            self._lose(track, keep_biases=False)
        if inputs.views and inputs.end_ns >= track.next_search_ns and self._is_in_doubt(track, inputs.end_ns):
            track = self._search(track, recent())
        track.losses += before.state is TrackState.TRACKING and track.state is not TrackState.TRACKING
        return track

    def _listen(self, track: Track, priors: list[Prior], inputs: Inputs) -> None:
        now_ns = inputs.start_ns
        priors = [prior for prior in priors if now_ns - prior.last_seen_ns <= self._lost_after_ns]
        settled = [prior for prior in priors if prior.heading_known]
        if track.state is not TrackState.TRACKING or track.bank is not None:
            if not priors:
                return
            leader = max(settled or priors, key=lambda prior: support_at(prior, now_ns))
            if track.state is TrackState.TRACKING and not self._improves_on_bank(leader, track, now_ns):
                return
            self._adopt(track, leader, inputs)
            settled = [prior for prior in settled if prior is not leader]
        if settled:
            self._fuse(track, settled, inputs)

    def _improves_on_bank(self, prior: Prior, track: Track, now_ns: int) -> bool:
        if prior.heading_known:
            return support_at(prior, now_ns) > support_at(track, now_ns) / 2
        return support_at(prior, now_ns) > 2 * support_at(track, now_ns) + DISPUTE_MARGIN

    def _adopt(self, track: Track, prior: Prior, inputs: Inputs, refuted: bool = False) -> None:
        assert prior.belief is not None
        track.state, track.belief, track.bank = TrackState.TRACKING, prior.belief, None
        if not prior.heading_known and self.body.inertial:
            track.bank = headings.respread(
                self.body, prior.belief, self.body.fresh_extras, _live(inputs), inputs.start_ns
            )
        track.health = health.for_new_track(track.health, refuted)
        track.assessment = UNASSESSED
        track.support, track.support_ns = prior.support, prior.support_ns
        track.last_seen_ns, track.relayed_floor = prior.last_seen_ns, prior.calibration_variance

    def _fuse(self, track: Track, priors: list[Prior], inputs: Inputs) -> None:
        now_ns, own = inputs.start_ns, track.belief
        assert own is not None
        support = support_at(track, now_ns)
        slack = track.relayed_floor + max([prior.calibration_variance for prior in priors])
        errors, covariances, distances = align([own, *[prior.belief for prior in priors if prior.belief]], slack)
        if not max(distances) <= self._prior_gate:
            agrees = [distance <= self._prior_gate for distance in distances]
            rivals = [prior for prior, agreed in zip(priors, agrees[1:], strict=True) if not agreed]
            allies = [prior for prior, agreed in zip(priors, agrees[1:], strict=True) if agreed]
            rival = max(rivals, key=lambda prior: support_at(prior, now_ns))
            track.disputes += len(rivals)
            if support_at(rival, now_ns) > max([support, *(support_at(p, now_ns) for p in allies)]) + DISPUTE_MARGIN:
                self._adopt(track, rival, inputs, refuted=True)
                return
            errors, covariances, priors = errors[agrees], covariances[agrees], allies
        if not priors:
            return
        error, covariance = self._rule(errors, covariances)
        track.belief = Belief(*correct(own.mean, covariance, error))
        for prior in priors:
            if prior.last_seen_ns > track.last_seen_ns:
                track.last_seen_ns = prior.last_seen_ns
            if (told := support_at(prior, now_ns)) > support:
                support, track.support, track.support_ns = told, prior.support, prior.support_ns
                track.relayed_floor = prior.calibration_variance

    def _follow(self, track: Track, from_ns: int, inputs: Inputs, learning: bool = True) -> Outcome:
        assert track.belief is not None
        distrust, end_ns = track.health[health.DISTRUST], inputs.end_ns
        if track.bank is None:
            outcome = self.updater.advance(track.belief, from_ns, inputs, distrust)
            track.belief = outcome.belief
        else:
            bank, outcome = track.bank.advance(self.updater, from_ns, inputs, distrust)
            track.belief, decided = bank.merged()
            track.bank = None if decided else bank
        support = support_at(track, end_ns)
        adaptive, corroboration = self._fusion.adaptive, support if learning else 0.0
        track.health, fields = health.assess(
            track.health, outcome.residuals, (end_ns - from_ns) * 1e-9, corroboration, adaptive
        )
        track.assessment = health.Assessment(*fields)
        if outcome.used:
            track.last_seen_ns = end_ns
        if track.assessment.support >= support:
            track.support, track.support_ns = track.assessment.support, end_ns
        return outcome

    def _review(self, track: Track, inputs: Inputs) -> None:
        belief = track.belief
        assert belief is not None
        if check_belief(*belief, self.body.length, self.body.size):
            self._lose(track, keep_biases=False)
        elif inputs.end_ns - track.last_seen_ns > self._lost_after_ns or self._is_too_vague(track):
            self._lose(track, keep_biases=True)
        elif self.body.inertial and (track.bank is not None or belief.covariance[5, 5] > headings.VAGUE_SIGMA**2):
            self._renew_bank(track, belief, inputs)

    def _is_too_vague(self, track: Track) -> bool:
        """One camera's rays to one keypoint keep a track alive, but not its depth."""
        belief, distance = track.bank.best if track.bank else track.belief, track.assessment.distance
        if belief is None or not distance or self._lost_after_ns == math.inf:
            return False
        covariance, limit = belief.covariance, LOST_SIGMA * distance + 2 * self.body.radius
        return bool(covariance[0, 0] + covariance[1, 1] + covariance[2, 2] > limit * limit)

    def _renew_bank(self, track: Track, belief: Belief, inputs: Inputs) -> None:
        samples, best = _live(inputs), track.bank.best if track.bank else belief
        tilt_limit = headings.VAGUE_SIGMA if samples else 2 * headings.UNKNOWN_TILT_SIGMA
        tilt_is_vague = best.covariance[3, 3] + best.covariance[4, 4] > tilt_limit**2
        if track.bank is None or track.bank.is_idle(inputs.end_ns) or tilt_is_vague:
            extras = track.bank.extras if track.bank else self.body.extras_of(belief)
            track.bank = headings.respread(self.body, best, extras, samples, inputs.end_ns)
            track.belief = track.bank.merged()[0]

    def _lose(self, track: Track, keep_biases: bool) -> None:
        track.belief = track.belief if keep_biases and track.bank is None else None
        track.state, track.bank, track.support = TrackState.LOST, None, 0.0

    def _is_in_doubt(self, track: Track, now_ns: int) -> bool:
        if track.state is not TrackState.TRACKING:
            return True
        opposition = track.assessment.opposition
        return opposition > DOUBT * max(support_at(track, now_ns), 1) and self._lost_after_ns < math.inf

    def _search(self, track: Track, window: list[Inputs]) -> Track:
        """Runs the filter over the recent epochs from each guess. The one that explains most may replace the track."""
        views = [pair for inputs in window for pair in inputs.views]
        if len(views) < MIN_VIEWS or sum(len(view.rays) for _, view in views) < MIN_RAYS:
            return track
        now_ns = window[-1].end_ns
        to_beat = support_at(track, now_ns) + DISPUTE_MARGIN
        if track.state is TrackState.TRACKING and (to_beat > 2 * DISPUTE_MARGIN or track.health[health.SUSPECT].any()):
            to_beat = max(to_beat, 1 + DISPUTE_MARGIN)  # any one camera can be fitted, even a bumped one
        for posed in (True, False) if self.body.shows_orientation else (False,):
            seeds = seeds_of(self.body, views, posed)
            trials = [trial for seed in seeds if (trial := self._try(track, seed, window)) is not None]
            if winners := [trial for trial in trials if trial[1].support > to_beat]:
                return max(winners, key=lambda trial: trial[0])[1]
            if seeds and len(views) > 2 * MIN_VIEWS:
                track.next_search_ns = now_ns + SEARCH_PAUSE_NS
        return track

    def _try(self, incumbent: Track, seed: Seed, window: list[Inputs]) -> tuple[tuple[int, float], Track] | None:
        window = [inputs for inputs in window if inputs.end_ns > seed.stamp_ns]
        track = self._sprout(incumbent, seed, _live(window[0]))
        try:
            outcomes = [self._follow(track, max(seed.stamp_ns, i.start_ns), i, learning=False) for i in window]
        except np.linalg.LinAlgError:
            return None
        residuals = np.concatenate([outcome.residuals for outcome in outcomes])
        used = np.bincount(residuals[:, SOURCE].astype(int), residuals[:, USED])
        enough = np.sum(used >= 2) >= 2 or (seed.orientation_xyzw is not None and used.max() >= 2 * MIN_RAYS)
        assert track.belief is not None
        sound = not check_belief(*track.belief, self.body.length, self.body.size)
        if not (enough and sound and used.sum() >= MIN_RAYS) or self._is_too_vague(track):
            return None
        track.health[: health.NOISE] = incumbent.health[: health.NOISE]  # these rays have been counted once already
        return (int(used.sum()), sum(outcome.log_likelihood for outcome in outcomes)), track

    def _sprout(self, incumbent: Track, seed: Seed, samples: Sequence[Sample]) -> Track:
        """A belief so wide that it hardly counts the rays that the guess came from."""
        body, track = self.body, incumbent.copy()
        speed_sigma = max(SEED_SPEED_SIGMA * seed.distance, SEED_MIN_SPEED_SIGMA)
        variances = [(SEED_POSITION_SIGMA * seed.distance) ** 2 + body.scatter] * 3 + [speed_sigma**2] * 3
        pivot, extras = Belief(np.r_[seed.pivot, 0, 0, 0], np.diag(variances)), body.fresh_extras
        refuted = incumbent.state is TrackState.TRACKING
        if body.inertial and incumbent.belief is not None and not refuted:
            # Biases outlast a track, but may have been spoilt by whatever ended it.
            known = body.extras_of(incumbent.belief)
            extras = Belief(known.mean, 0.75 * known.covariance + 0.25 * extras.covariance)
        track.state, track.bank, track.support, track.relayed_floor = TrackState.TRACKING, None, 0.0, 0.0
        track.health = health.for_new_track(track.health, refuted)
        if seed.orientation_xyzw is not None:
            track.belief = body.belief(pivot, Belief(seed.orientation_xyzw, SEED_ATTITUDE_SIGMA**2 * np.eye(3)), extras)
        elif body.inertial:
            track.bank = headings.spread(body, pivot, headings.level(samples), extras, seed.stamp_ns)
            track.belief = track.bank.best
        else:
            track.belief = body.belief(pivot, Belief(np.array([0.0, 0.0, 0.0, 1.0]), np.eye(3)), extras)
        return track


def _live(inputs: Inputs) -> Sequence[Sample]:
    """The epoch's IMU samples, without a leading one from before a silence."""
    return [sample for sample in inputs.samples if inputs.start_ns - sample[0] <= MAX_GAP_NS]
