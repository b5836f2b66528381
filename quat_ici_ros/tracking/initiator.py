"""Finds the target: runs the filter over the recent epochs from several guesses, and keeps what cameras vouch for."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.checks import check_belief
from ..core.network import Fusion
from ..core.rotations import IDENTITY
from ..core.values import Belief, TrackState
from ..filtering.geometry import TargetGeometry
from ..filtering.propagation import Inputs
from ..sensors.imu import Sample
from . import headings
from .seeds import Seed, seeds_of
from .track import DISPUTE_MARGIN, Track, support_at
from .track_filter import TrackFilter, live_samples

DOUBT = 0.6  # opposition, as a share of the support, that starts a search for a better track
MIN_VIEWS, MIN_RAYS = 3, 6  # that a new track must explain: any two images fit some position and velocity
VOUCHING_SHARE = 0.7  # of a camera's keypoints: three of four will do
PAUSE_NS, LONGEST_PAUSE_NS = 200_000_000, 1_600_000_000  # after a search in vain, which bounds their cost
# A guess's sigmas, as wide as the linearisation allows: shares of the distance and of it per second, m/s, and rad.
SEED_POSITION_SIGMA, SEED_SPEED_SIGMA = 0.05, 0.2
SEED_MIN_SPEED_SIGMA, SEED_ATTITUDE_SIGMA = 3.0, 0.3


class Trial(NamedTuple):
    rays: int
    log_likelihood: float
    track: Track


class Initiator:
    def __init__(self, geometry: TargetGeometry, fusion: Fusion, track_filter: TrackFilter) -> None:
        self._geometry, self._fusion, self._track_filter = geometry, fusion, track_filter

    def improve(self, track: Track, now_ns: int, recent: Callable[[], list[Inputs]]) -> Track:
        """A new track, if there is none or many cameras oppose this one, and a better is found. Else the same."""
        support, tracking = support_at(track, now_ns), track.state is TrackState.TRACKING
        doubted = track.assessment.opposition > DOUBT * max(support, 1) and self._fusion.lost_after < math.inf
        if now_ns < track.next_search_ns or (tracking and not doubted):
            return track
        window = recent()
        views = [(source, own) for i in window for source, view in i.views if (own := self._geometry.part_of(view))]
        if len(views) < MIN_VIEWS or sum(len(view.rays) for _, view in views) < MIN_RAYS:
            return track
        images = Counter(source for source, _ in views)
        suspects = [source for source in images if track.trust.cameras[source].suspect]
        to_beat = support + DISPUTE_MARGIN
        # A suspect may have been mended meanwhile, so it is tried again where no track can do without it.
        needed = len(suspects) > 1 or (bool(suspects) and len(images) == 2 and not self._geometry.shows_orientation)
        if needed or (tracking and (suspects or support > DISPUTE_MARGIN)):
            to_beat = max(to_beat, 1 + DISPUTE_MARGIN)  # any one camera can be fitted, even a bumped one
        plausible, pardon = False, tracking or needed
        for posed in (True, False) if self._geometry.shows_orientation else (False,):
            seeds = seeds_of(self._geometry, views, posed)
            trials = [trial for seed in seeds if (trial := self._try(track, seed, window, to_beat, pardon))]
            if trials:
                return max(trials, key=lambda trial: trial[:2]).track
            plausible |= bool(seeds)
        regulars = [source for source, count in images.items() if count >= MIN_VIEWS]
        if len(regulars) >= min(len(images), 2) and len(views) > 2 * MIN_VIEWS and (plausible or tracking):
            self._give_up(track, now_ns, [source for source in regulars if plausible and source not in suspects])
        return track

    def _give_up(self, track: Track, now_ns: int, cameras: list[int]) -> None:
        """Pauses, for longer while a track stands. `cameras` are those that roughly agreed on a place."""
        tracking = track.state is TrackState.TRACKING
        again = tracking and now_ns - track.next_search_ns < LONGEST_PAUSE_NS
        track.search_pause_ns = min(2 * track.search_pause_ns, LONGEST_PAUSE_NS) if again else PAUSE_NS
        track.next_search_ns = now_ns + track.search_pause_ns
        opposed = [source for source in cameras if not tracking or track.trust.cameras[source].agreement < 0.5]
        if self._fusion.adaptive and len(opposed) >= 2:
            track.trust = track.trust.more_tolerant(cameras)

    def _try(self, incumbent: Track, seed: Seed, window: list[Inputs], to_beat: float, pardon: bool) -> Trial | None:
        window = [inputs for inputs in window if inputs.end_ns > seed.stamp_ns]
        track = self._track_from(incumbent, seed, live_samples(window[0]))
        track.trust = track.trust.for_new_track(pardon)
        try:
            outcomes = [
                self._track_filter.follow(track, max(seed.stamp_ns, i.start_ns), i, on_trial=True) for i in window
            ]
        except np.linalg.LinAlgError:
            return None
        # Any two images fit some velocity, so a camera vouches only with several, nearly all explained.
        associations = [association for outcome in outcomes for association in outcome.associations]
        sources = np.array([association.source for association in associations], dtype=int)
        images, used = np.bincount(sources), np.bincount(sources, [len(each.chosen) for each in associations])
        given = np.bincount(sources, [each.keypoints for each in associations])
        vouching = (images >= 2) & (used >= VOUCHING_SHARE * given)
        alone = seed.orientation_xyzw is not None and images[vouching].sum() >= MIN_VIEWS
        enough = (vouching.sum() >= 2 or alone) and used[vouching].sum() >= MIN_RAYS
        if not enough or min(vouching.sum(), track.assessment.support) <= to_beat:
            return None
        assert track.belief is not None
        broken = check_belief(*track.belief, self._geometry.length, self._geometry.size)
        if broken or self._track_filter.is_too_vague(track, window[-1].end_ns):
            return None
        track.trust = track.trust.with_totals_of(incumbent.trust)  # which has met these rays already
        return Trial(int(used[vouching].sum()), sum(outcome.log_likelihood for outcome in outcomes), track)

    def _track_from(self, incumbent: Track, seed: Seed, samples: Sequence[Sample]) -> Track:
        """A belief so wide that it hardly counts the rays that the guess came from."""
        geometry, track = self._geometry, incumbent.copy()
        speed_sigma = max(SEED_SPEED_SIGMA * seed.distance, SEED_MIN_SPEED_SIGMA)
        variances = [(SEED_POSITION_SIGMA * seed.distance) ** 2 + geometry.scatter] * 3 + [speed_sigma**2] * 3
        pivot, extras = Belief(np.r_[seed.pivot, 0, 0, 0], np.diag(variances)), geometry.fresh_extras
        if geometry.inertial and incumbent.belief is not None and incumbent.state is TrackState.LOST:
            # Biases outlast a track, but may have been spoilt by whatever ended it.
            known = geometry.extras_of(incumbent.belief)
            extras = Belief(known.mean, 0.75 * known.covariance + 0.25 * extras.covariance)
        track.state, track.bank, track.support, track.relayed_calibration_variance = TrackState.TRACKING, None, 0.0, 0.0
        if seed.orientation_xyzw is not None:
            track.belief = geometry.belief(
                pivot, Belief(seed.orientation_xyzw, SEED_ATTITUDE_SIGMA**2 * np.eye(3)), extras
            )
        elif geometry.inertial:
            track.bank = headings.spread(geometry, pivot, headings.level(samples), extras, seed.stamp_ns)
            track.belief = track.bank.best
        else:
            track.belief = geometry.belief(pivot, Belief(np.array(IDENTITY), np.eye(3)), extras)
        return track
