"""Starts a track where there is none, and replaces one that the cameras contradict."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from ...core.network import Fusion
from ...core.values import Dynamics, View
from ...filtering.geometry import TargetGeometry
from ...filtering.propagation import Inputs
from ..track import DISPUTE_MARGIN, LONG_AGO_NS, SEVERAL, TRACKING, Track, most_opposition, support_at
from ..track_filter import TrackFilter
from .look_alikes import copies_of, sole_mover, still_seen_by, take_for_background
from .seeds import Seed, seeds_of
from .trials import MIN_RAYS, MIN_VIEWS, Trial, Trials, startable

PAUSE_NS, LONGEST_PAUSE_NS = 200_000_000, 1_600_000_000  # after a search in vain, which bounds their cost

Recent = Callable[[], list[tuple[Track, Inputs]]]  # the last few epochs, each with the track that it began with


class Initiator:
    def __init__(self, geometry: TargetGeometry, fusion: Fusion, track_filter: TrackFilter) -> None:
        self._geometry, self._fusion, self._track_filter = geometry, fusion, track_filter
        self._trials = Trials(geometry, track_filter)

    def improve(self, track: Track, now_ns: int, recent: Recent) -> Track:
        """A new track, if there is none or many cameras oppose this one, and a better is found. Else the same."""
        tracking, assessment = track.state is TRACKING, track.assessment
        limit = most_opposition(support_at(track, now_ns))
        opposed = (assessment.opposition > limit or assessment.dissent > limit) and self._fusion.lost_after < math.inf
        is_crowded = track.resting is not None and (track.unproven or track.crowded_ns == now_ns)
        if now_ns < track.next_search_ns or (tracking and not opposed and not is_crowded):
            return track
        epochs = recent()
        window = [self._track_filter.usable(track, inputs) for _, inputs in epochs]
        if not (tracking or self._geometry.shows_orientation) and len({s for i in window for s, _ in i.views}) < 2:
            return track  # one camera cannot place it
        views = [(source, own) for i in window for source, view in i.views if (own := self._geometry.part_of(view))]
        if len(views) < MIN_VIEWS or sum(len(view.rays) for _, view in views) < MIN_RAYS:
            return track
        if tracking and not opposed:
            return self._compare_copies(track, window, views)
        return self._search(track, epochs[0][0], window, views)

    def _search(self, track: Track, past: Track, window: list[Inputs], views: list[tuple[int, View]]) -> Track:
        """`past` is the track at the window's start."""
        now_ns, tracking, images = window[-1].end_ns, track.state is TRACKING, Counter(source for source, _ in views)
        suspects = [source for source in images if track.trust.cameras[source].suspect]
        support = support_at(track, now_ns)
        to_beat = support + DISPUTE_MARGIN
        # A suspect may have been mended meanwhile, so it is tried again where no track can do without it.
        needed = len(suspects) > 1 or (bool(suspects) and len(images) == 2 and not self._geometry.shows_orientation)
        if needed or (tracking and (suspects or support > DISPUTE_MARGIN)):
            to_beat = max(to_beat, SEVERAL)  # any one camera can be fitted, even a bumped one
        blank = track.copy()
        blank.trust = track.trust.for_new_track(refuted=tracking or needed)

        # Two wrong cameras can agree by chance, so those already outvoted cannot overthrow a track that is still seen.
        is_seen = tracking and track.assessment.support >= DISPUTE_MARGIN
        voters = {source for source in images if not (is_seen and track.trust.cameras[source].outvoted)}

        plausible = False
        for trials in self._attempts(blank, past, window, views):
            plausible = True
            if better := [trial for trial in startable(trials) if trial.support_among(voters) > to_beat]:
                if (winner := self._choose(track, better, window)) is None:
                    break
                winner.trust = winner.trust.with_totals_of(track.trust)  # which has met these rays already
                winner.search_pause_ns = 0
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
        # While some cameras agree with the track, loose dynamics would only let it zigzag to the others.
        # And a jolt shows in all that see it: one camera by itself may as well have been knocked.
        if track.state is TRACKING and track.assessment.support >= DISPUTE_MARGIN:
            doubters = sum(camera.doubt > 0 and not camera.outvoted for camera in track.trust.cameras)
            ladder = _gently(track.dynamics, ladder) if doubters > 1 else []
        if track.state is past.state is TRACKING and track.assessment.dissent:
            for dynamics in ladder:
                if (trial := _if_cured(self._trials.from_past(track, past, dynamics, window))) and not trial.is_vague:
                    yield [trial]
        guesses: list[list[Seed]] = []
        for posed in (True, False) if geometry.shows_orientation else (False,):
            if not guesses and (seeds := seeds_of(geometry, views, posed)):
                guesses.append(seeds)
                yield [self._trials.from_seed(track, seed, track.dynamics, window) for seed in seeds]
        # Between cameras the likelier fault is their calibration, which the first search in vain allows for.
        if guesses and (alone or track.search_pause_ns):
            for dynamics in [rung for rung in ladder if not (geometry.inertial and rung.imu_used)][:2]:
                yield [_if_cured(self._trials.from_seed(track, seed, dynamics, window)) for seed in guesses[0]]

    def _choose(self, incumbent: Track, trials: list[Trial], window: list[Inputs]) -> Track | None:
        """The likeliest, unless that is a second of the target, beside the one that is followed."""
        best, now_ns = max(trials, key=Trial.rank), window[-1].end_ns
        is_followed, seen_by = incumbent.state is TRACKING, _vouchers(incumbent, now_ns)
        if is_followed and incumbent.resting is not None:
            # A copy's keypoints cost it votes wherever its own were missed, so ask the images if it is still there.
            followed = self._track_filter.associate(incumbent, window)
            if not sole_mover(self._geometry, [best], followed):
                seen_by |= still_seen_by(followed)
        if is_followed and copies_of(self._geometry, incumbent, seen_by, [best]):
            if best.track.resting is not None:
                take_for_background(incumbent, best.associations)
            return None
        if best.track.resting is not None and best.track.crowded_ns > LONG_AGO_NS:
            best.track.unproven, best.track.next_search_ns = True, now_ns + 2 * PAUSE_NS
        return best.track

    def _compare_copies(self, track: Track, window: list[Inputs], views: list[tuple[int, View]]) -> Track:
        """For a track that has never moved, among other candidates: it gives way to a second target that does move."""
        geometry, now_ns, blank = self._geometry, window[-1].end_ns, track.copy()
        blank.trust, vouchers = track.trust.for_new_track(refuted=True), _vouchers(track, now_ns)
        seeds = seeds_of(geometry, views, geometry.shows_orientation)
        # An IMU that was given up for not matching a copy may well match the target.
        retries_imu = geometry.inertial and not track.dynamics.imu_used
        dynamics = Dynamics(decided_ns=now_ns if retries_imu else track.dynamics.decided_ns)
        trials = startable(self._trials.from_seed(blank, seed, dynamics, window) for seed in seeds)
        copies = [
            each for each in copies_of(geometry, track, vouchers, trials) if len(each.vouchers) >= min(len(vouchers), 2)
        ]
        followed = self._track_filter.associate(track, window) if copies else []
        if mover := sole_mover(geometry, copies, followed):
            take_for_background(mover.track, followed)
            mover.track.trust = mover.track.trust.with_totals_of(track.trust)
            return mover.track
        track.look_alikes = track.unproven = track.unproven and (
            bool(copies) or (track.look_alikes and track.crowded_ns == now_ns)
        )
        if copies and not track.unproven:
            take_for_background(track, copies[0].associations)
        self._pause(track, now_ns, 2 * PAUSE_NS if track.unproven else LONGEST_PAUSE_NS)
        return track

    @staticmethod
    def _pause(track: Track, now_ns: int, longest_ns: int) -> None:
        again = now_ns - track.next_search_ns < LONGEST_PAUSE_NS
        track.search_pause_ns = min(max(2 * track.search_pause_ns * again, PAUSE_NS), longest_ns)
        track.next_search_ns = now_ns + track.search_pause_ns

    def _give_up(self, track: Track, now_ns: int, cameras: list[int]) -> None:
        """Pauses, for longer while a track stands. `cameras` are those that roughly agreed on a place."""
        tracking = track.state is TRACKING
        self._pause(track, now_ns, LONGEST_PAUSE_NS if tracking else PAUSE_NS)
        opposed = [source for source in cameras if not tracking or track.trust.cameras[source].agreement < 0.5]
        if self._fusion.adaptive and len(opposed) >= 2:
            track.trust = track.trust.more_tolerant(cameras)


def _vouchers(track: Track, now_ns: int) -> set[int]:
    return {source for source, camera in enumerate(track.trust.cameras) if camera.vote * camera.freshness(now_ns) > 0.5}


def _if_cured(trial: Trial | None) -> Trial | None:
    """Looser dynamics fit more of any rays, also of wrong ones. They are taken only if they end the contradiction."""
    return None if trial is None or trial.track.withheld else trial


def _gently(dynamics: Dynamics, ladder: Sequence[Dynamics]) -> list[Dynamics]:
    return [rung for rung in ladder[:1] if rung.imu_used == dynamics.imu_used]
