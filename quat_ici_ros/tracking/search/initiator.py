"""Starts a track where there is none, and replaces one that the cameras contradict."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...core.network import Fusion
from ...core.state import POSITION, VELOCITY
from ...core.values import Dynamics, TrackState, View
from ...filtering.geometry import TargetGeometry
from ...filtering.propagation import Inputs
from .. import background
from ..hypotheses.headings import MANOEUVRE_SIGMAS
from ..track import DISPUTE_MARGIN, OPPOSED, SEVERAL, Track, support_at
from ..track_filter import TrackFilter
from .seeds import MAX_MISS, seeds_of
from .trials import MIN_RAYS, MIN_VIEWS, Trial, Trials

PAUSE_NS, LONGEST_PAUSE_NS = 200_000_000, 1_600_000_000  # after a search in vain, which bounds their cost

Recent = Callable[[], list[tuple[Track, Inputs]]]  # the last few epochs, each with the track that it began with


class Initiator:
    def __init__(self, geometry: TargetGeometry, fusion: Fusion, track_filter: TrackFilter) -> None:
        self._geometry, self._fusion, self._track_filter = geometry, fusion, track_filter
        self._trials = Trials(geometry, track_filter)

    def improve(self, track: Track, now_ns: int, recent: Recent) -> Track:
        """A new track, if there is none or many cameras oppose this one, and a better is found. Else the same."""
        support, tracking = support_at(track, now_ns), track.state is TrackState.TRACKING
        opposition = max(track.assessment.opposition, track.assessment.dissent)
        opposed = opposition > OPPOSED * max(support, 1) and self._fusion.lost_after < math.inf
        if now_ns < track.next_search_ns or (tracking and not opposed):
            return track
        epochs = recent()
        window = [self._track_filter.usable(track, inputs) for _, inputs in epochs]
        views = [(source, own) for i in window for source, view in i.views if (own := self._geometry.part_of(view))]
        if len(views) < MIN_VIEWS or sum(len(view.rays) for _, view in views) < MIN_RAYS:
            return track
        images = Counter(source for source, _ in views)
        suspects = [source for source in images if track.trust.cameras[source].suspect]
        to_beat = support + DISPUTE_MARGIN
        # A suspect may have been mended meanwhile, so it is tried again where no track can do without it.
        needed = len(suspects) > 1 or (bool(suspects) and len(images) == 2 and not self._geometry.shows_orientation)
        if needed or (tracking and (suspects or support > DISPUTE_MARGIN)):
            to_beat = max(to_beat, SEVERAL)  # any one camera can be fitted, even a bumped one
        blank = track.copy()
        blank.trust = track.trust.for_new_track(refuted=tracking or needed)

        plausible = False
        for trials in self._attempts(blank, epochs[0][0], window, views):
            plausible = True
            if better := [trial for trial in trials if trial and trial.support > to_beat]:
                if (winner := self._choose(track, better, window)) is None:
                    break
                winner.trust = winner.trust.with_totals_of(track.trust)  # which has met these rays already
                winner.search_pause_ns, winner.look_alikes = 0, False
                return winner
        regulars = [source for source, count in images.items() if count >= MIN_VIEWS]
        if len(regulars) >= min(len(images), 2) and len(views) > 2 * MIN_VIEWS and (plausible or tracking):
            self._give_up(track, now_ns, [source for source in regulars if plausible and source not in suspects])
        return track

    def _attempts(
        self, track: Track, past: Track, window: list[Inputs], views: list[tuple[int, View]]
    ) -> Iterator[list[Trial | None]]:
        """Rounds of trials, from the least change to the most: looser dynamics, then new places, then both."""
        geometry, now_ns = self._geometry, window[-1].end_ns
        ladder = self._track_filter.noise.ladder(track.dynamics, now_ns) if self._fusion.adaptive else []
        alone = len({source for source, _ in views}) == 1
        if track.state is past.state is TrackState.TRACKING and track.assessment.dissent:
            # While some cameras agree with the track, loose dynamics would only let it zigzag to the others.
            for dynamics in ladder if track.assessment.support < DISPUTE_MARGIN else _gently(track.dynamics, ladder):
                if trial := self._trials.from_past(track, past, dynamics, window):
                    yield [trial]
        guesses = []
        for posed in (True, False) if geometry.shows_orientation else (False,):
            if seeds := seeds_of(geometry, views, posed):
                guesses.append(seeds)
                yield [self._trials.from_seed(track, seed, track.dynamics, window) for seed in seeds]
        # Between cameras the likelier fault is their calibration, which the first search in vain allows for.
        if guesses and (alone or track.search_pause_ns):
            for dynamics in [rung for rung in ladder if not (geometry.inertial and rung.imu_used)][:2]:
                yield [self._trials.from_seed(track, seed, dynamics, window) for seed in guesses[0]]

    def _choose(self, incumbent: Track, trials: list[Trial], window: list[Inputs]) -> Track | None:
        """The likeliest, unless there are two of the target. Then the one followed so far, or the one that moves."""
        best = max(trials, key=lambda trial: trial[:2])
        if incumbent.state is TrackState.TRACKING and not incumbent.is_doubted:
            cameras = incumbent.trust.cameras
            both = {
                source
                for source in best.vouchers
                if cameras[source].vote * cameras[source].freshness(window[-1].end_ns) > 0.5
            }
            if both and self._are_apart(incumbent, best.track):
                if not self._moves(best.track):
                    self._take_for_background(incumbent, best)
                return None
        rivals = [
            trial
            for trial in trials
            if trial.vouchers & best.vouchers
            and self._are_apart(trial.track, best.track)
            and len(trial.vouchers) >= min(len(best.vouchers), 2)
        ]
        if not rivals:
            return best.track
        moving = [trial for trial in [best, *rivals] if self._moves(trial.track)]
        if not moving or any(self._are_apart(trial.track, moving[0].track) for trial in moving):
            incumbent.look_alikes = True
            return None
        return max(moving, key=lambda trial: trial[:2]).track

    def _are_apart(self, first: Track, second: Track) -> bool:
        """Whether they are two things, and not two fits of one."""
        assert first.belief is not None
        assert second.belief is not None
        apart = first.belief.mean[POSITION] - second.belief.mean[POSITION]
        # Fits from one camera differ in their depth, so only what lies across its line of sight counts.
        _, ray = max((camera.image_ns, camera.seen.direction) for camera in second.trust.cameras if camera.seen)
        return bool(
            np.linalg.norm(np.cross(apart, ray)) > 2 * self._geometry.radius + MAX_MISS * second.assessment.distance
        )

    def _moves(self, track: Track) -> bool:
        assert track.belief is not None
        velocity, part = track.belief.mean[VELOCITY], self._geometry.velocity_error
        return bool(velocity @ np.linalg.solve(track.belief.covariance[part, part], velocity) > MANOEUVRE_SIGMAS**2)

    @staticmethod
    def _take_for_background(track: Track, copy: Trial) -> None:
        for source, association in {each.source: each for each in copy.associations if each.chosen}.items():
            track.spots = background.with_copy(track.spots, source, association.view, association.chosen)

    def _give_up(self, track: Track, now_ns: int, cameras: list[int]) -> None:
        """Pauses, for longer while a track stands. `cameras` are those that roughly agreed on a place."""
        tracking = track.state is TrackState.TRACKING
        again = tracking and now_ns - track.next_search_ns < LONGEST_PAUSE_NS
        track.search_pause_ns = min(2 * track.search_pause_ns, LONGEST_PAUSE_NS) if again else 0
        track.search_pause_ns = max(track.search_pause_ns, PAUSE_NS)
        track.next_search_ns = now_ns + track.search_pause_ns
        opposed = [source for source in cameras if not tracking or track.trust.cameras[source].agreement < 0.5]
        if self._fusion.adaptive and len(opposed) >= 2 and not track.look_alikes:
            track.trust = track.trust.more_tolerant(cameras)


def _gently(dynamics: Dynamics, ladder: Sequence[Dynamics]) -> list[Dynamics]:
    return [rung for rung in ladder[:1] if rung.imu_used == dynamics.imu_used]
