"""Runs a candidate track over the recent epochs, and counts the cameras that vouch for it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...core.checks import check_belief
from ...core.rotations import IDENTITY
from ...core.values import Belief, Dynamics, TrackState
from ...filtering.geometry import TargetGeometry
from ...filtering.propagation import Inputs
from ..association import Association
from ..hypotheses import headings
from ..track import LONG_AGO_NS, Track
from ..track_filter import TrackFilter
from .seeds import Seed

MIN_VIEWS, MIN_RAYS = 3, 6  # that a new track must explain: any two images fit some position and velocity
VOUCHING_SHARE = 0.7  # of a camera's keypoints: three of four will do
# A guess's sigmas, as wide as the linearisation allows: shares of the distance and of it per second, m/s, and rad.
SEED_POSITION_SIGMA, SEED_SPEED_SIGMA = 0.05, 0.2
SEED_MIN_SPEED_SIGMA, SEED_ATTITUDE_SIGMA = 3.0, 0.3


class Trial(NamedTuple):
    rays: int  # that it explains, of the cameras that vouch for it
    log_likelihood: float
    vouchers: frozenset[int]
    associations: list[Association]
    track: Track
    is_vague: bool = False  # too much so to start a track, but a rival to the others all the same

    def rank(self) -> tuple[int, float]:
        return self.rays, self.log_likelihood

    def support_among(self, voters: set[int]) -> float:
        return min(len(self.vouchers & voters), self.track.assessment.support)


class Trials:
    """Each gives None for a track that too few rays confirm."""

    def __init__(self, geometry: TargetGeometry, track_filter: TrackFilter) -> None:
        self._geometry, self._track_filter = geometry, track_filter

    def from_seed(self, incumbent: Track, seed: Seed, dynamics: Dynamics, window: Sequence[Inputs]) -> Trial | None:
        """From a belief so wide that it hardly counts the rays that the guess came from."""
        geometry, track = self._geometry, incumbent.copy()
        window = [inputs for inputs in window if inputs.end_ns > seed.stamp_ns]
        speed_sigma = max(SEED_SPEED_SIGMA * seed.distance, SEED_MIN_SPEED_SIGMA)
        variances = [(SEED_POSITION_SIGMA * seed.distance) ** 2 + geometry.scatter] * 3 + [speed_sigma**2] * 3
        pivot, extras = Belief(np.r_[seed.pivot, 0, 0, 0], np.diag(variances)), geometry.fresh_extras
        if geometry.inertial and incumbent.belief is not None and incumbent.state is TrackState.LOST:
            # Biases outlast a track, but may have been spoilt by whatever ended it.
            known = geometry.extras_of(incumbent.belief)
            extras = Belief(known.mean, 0.75 * known.covariance + 0.25 * extras.covariance)
        track.state, track.bank, track.mirror = TrackState.TRACKING, None, None
        track.mirrored_ns, track.resting, track.crowded_ns, track.unproven = LONG_AGO_NS, {}, LONG_AGO_NS, False
        track.upset_ns = seed.stamp_ns if incumbent.belief is not None else incumbent.upset_ns
        if seed.orientation_xyzw is not None:
            attitude = Belief(seed.orientation_xyzw, SEED_ATTITUDE_SIGMA**2 * np.eye(3))
            track.belief = geometry.belief(pivot, attitude, extras)
        elif geometry.inertial:
            tilt = headings.level(headings.live_samples(geometry, window[0]) if dynamics.imu_used else ())
            track.bank = headings.spread(geometry, pivot, tilt, extras, seed.stamp_ns)
            track.belief = track.bank.best
        else:
            track.belief = geometry.belief(pivot, Belief(np.array(IDENTITY), np.eye(3)), extras)
        return self._run(track, dynamics, seed.stamp_ns, window, may_be_alone=seed.orientation_xyzw is not None)

    def from_past(self, incumbent: Track, past: Track, dynamics: Dynamics, window: Sequence[Inputs]) -> Trial | None:
        """The track as it was at the window's start, under other dynamics."""
        track = incumbent.copy()
        track.belief, track.bank, track.mirror, track.dynamics = past.belief, past.bank, None, past.dynamics
        track.upset_ns = window[-1].end_ns
        return self._run(track, dynamics, window[0].start_ns, window, may_be_alone=True)

    def _run(
        self, track: Track, dynamics: Dynamics, from_ns: int, window: Sequence[Inputs], may_be_alone: bool
    ) -> Trial | None:
        track.support = track.relayed_calibration_variance = 0.0
        self._track_filter.change_dynamics(track, dynamics)
        try:
            records = [self._track_filter.follow(track, max(from_ns, i.start_ns), i, on_trial=True) for i in window]
        except np.linalg.LinAlgError:
            return None
        # Any two images fit some velocity, so a camera vouches only with several, nearly all explained.
        associations = [association for record in records for association in record.associations]
        images, used, given = Counter[int](), Counter[int](), Counter[int]()
        for association in associations:
            images[association.source] += 1
            used[association.source] += len(association.chosen)
            given[association.source] += association.keypoints
        vouchers = frozenset(s for s, count in images.items() if count >= 2 and used[s] >= VOUCHING_SHARE * given[s])
        alone = may_be_alone and sum(images[source] for source in vouchers) >= MIN_VIEWS
        rays = sum(used[source] for source in vouchers)
        if not (len(vouchers) >= 2 or alone) or rays < MIN_RAYS:
            return None
        assert track.belief is not None
        if check_belief(*track.belief, self._geometry.length, self._geometry.size):
            return None
        is_vague = self._track_filter.is_too_vague(track, window[-1].end_ns)
        if self._geometry.shows_orientation and not is_vague:
            self._track_filter.reviewer.review_tilt(track, associations, window[-1].end_ns)
        return Trial(rays, sum(record.log_likelihood for record in records), vouchers, associations, track, is_vague)


def startable(trials: Iterable[Trial | None]) -> list[Trial]:
    """None if the likeliest is too vague: a sharper one that fits worse is sure of itself only because it is wrong."""
    ranked = sorted(filter(None, trials), key=Trial.rank, reverse=True)
    return [] if ranked and ranked[0].is_vague else [trial for trial in ranked if not trial.is_vague]
