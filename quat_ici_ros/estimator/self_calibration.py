"""Feeds the calibrator from the history, and decides when its corrections come into use."""

import math
from collections.abc import Collection, Iterable, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from statistics import median_high

import numpy as np

from ..calibration.online.adoption import NOTHING, Adoption, adopt
from ..calibration.online.calibrator import Batch, Calibrator
from ..calibration.online.pace import (
    BATCH_NS,
    BUSY_NS,
    CHOICE_NS,
    CORRECTING_BATCHES,
    FOLLOW_NS,
    QUIET_BATCHES,
    Pace,
)
from ..calibration.online.selection import Choice, Evidence
from ..core.arrays import Vector3
from ..core.corrections import CameraCorrection, Corrections
from ..core.network import Network
from ..core.state import POSITION, VELOCITY
from ..core.values import Dynamics, View
from ..tracking import background
from ..tracking.track import Track
from ..tracking.tracker import Tracker, recalibrated
from .diagnosing.diagnostician import Diagnostician
from .diagnosing.schedule import SECOND_NS
from .diagnosing.verdicts import Verdicts
from .history import History
from .jobs import AtOnce

LAG_NS = SECOND_NS // 2  # by then late images are in, and the track has seen through a knock or a wrong IMU
FEW_CAMERAS = 3  # whose batches teach less and cost less, and so are always taken at the faster pace
SCATTERED = 2.0  # the usual camera's squared residual over its pixel noise, from which on the start is busy
LATELY_S = 2.0  # within which a camera must have been heard, for its record to end a rest
LONGEST_OFFSET_NS = 200_000_000  # of a clock. A larger one is a mistake, and is diagnosed
VAGUEST_TURN = math.radians(3)  # the sigma beyond which a correction may be worse than the error that it mends
MOST_USUAL_TURN_DEG = 4.0  # cameras that are mostly further off agree on no track: the filter has yet to settle
JOLT_SIGMAS = 2.0  # of pixel noise: a change of a correction that the track would not take in its stride


class SelfCalibration:
    def __init__(self, network: Network, sources: Sequence[str], tracker: Tracker, executor: Executor | None) -> None:
        self._executor = executor or AtOnce()
        self._network, self._sources, self._geometry, self._motion = network, sources, tracker.geometry, tracker.motion
        self._is_on = network.fusion.calibrates
        self._robots = {source for source, name in enumerate(sources) if network.cameras[name].robot}
        self._period_ns, self._gate = network.fusion.period_ns, network.fusion.gate_sigmas**2
        self._batch_epochs = math.ceil(BATCH_NS / self._period_ns)
        self._lag_epochs = math.ceil(min(LAG_NS, network.fusion.history * 1e9) / self._period_ns)
        self.restart()

    def restart(self, delay_ns: int = 0) -> None:
        """`delay_ns` is added to the IMU's stamps."""
        self.adoption, self._delay_ns, self._next = NOTHING, delay_ns, -math.inf
        self._calibrator = Calibrator(self._network, self._sources, self._geometry, self._motion)
        self._held: frozenset[str] = frozenset()  # cameras that are left out
        self._holds_imu = False
        self._is_settled = False  # the last two choices took the same parts to be off
        self._vetted: dict[int, int] = {}  # by source: when a diagnosis found no other cause for its correction
        self._asked_ns: int | None = None  # since when one is awaited
        self._choice: Future[Choice] | None = None  # while it is being made
        self._pace = Pace()
        self._track_delay_s = 0.0  # that `adoption` allows for

    @property
    def corrections(self) -> Corrections:
        corrections = self.adoption.corrections
        return corrections if self._geometry.inertial else corrections._replace(imu=None)

    def to_diagnose(self, views: Iterable[tuple[int, View, View]]) -> list[tuple[int, View]]:
        """Of views as they came and as corrected, the former's rays: so no correction can hide a mistake.

        But the file's pose of a robot or a knocked camera is known to be out of date, and would hide the next mistake.
        """
        jumps = {source: knock.jumped_ns for source, knock in self._calibrator.knocks.items() if knock.jumped_ns}
        remounted = self._calibrator.remounted() & self._vetted.keys()
        firsts = jumps | {each: self._vetted[each] for each in remounted}
        correctors, common_ns, kept = self.adoption.correctors, self.adoption.undiagnosed_ns, []
        for source, raw, corrected in views:
            if raw.stamp_ns < firsts.get(source, raw.stamp_ns):
                continue
            if corrector := correctors.get(source):
                view = corrected if source in remounted else raw
                kept.append((source, view._replace(stamp_ns=corrector.true_stamp_ns(raw.stamp_ns) - common_ns)))
            else:
                kept.append((source, raw))
        return kept

    def advance(self, history: History[Track], diagnostician: Diagnostician) -> bool:
        """Takes the next batch, if it is due. Returns whether `adoption` has changed."""
        first = history.open - self._lag_epochs - self._batch_epochs
        is_stale = bool(self.adoption.correctors) and self._track_delay_s != diagnostician.compensation.delay_s
        if not self._is_on or (first < self._next and not is_stale):
            return False
        before, now_ns, calibrator = self.adoption, history.open * self._period_ns, self._calibrator
        self._heed(diagnostician.verdicts, round(diagnostician.compensation.delay_s * 1e9))
        self._next = first + self._batch_epochs
        if calibrator is self._calibrator:
            is_due = self._asked_ns is not None or is_stale or bool(self._choice and self._choice.done())
            if self._learn(history, first, now_ns) or is_due:
                self._review(diagnostician, now_ns)
        if self.adoption is before:
            return False
        self._prepare_track(history, before)
        corrected = self.adoption.correctors.keys()
        followed_ns = self._calibrator.fitted_ns(corrected & self._robots) if self._calibrator.follows_robots else {}
        diagnostician.note_corrected(frozenset(self._sources[source] for source in corrected), followed_ns)
        return True

    def _learn(self, history: History[Track], first: int, now_ns: int) -> bool:
        """From the batch that begins with this epoch. Returns whether a review is due."""
        calibrator, pace = self._calibrator, self._pace
        if pace.is_resting(now_ns):
            if self._is_calm(history.state, now_ns):
                self._next = first + QUIET_BATCHES * self._batch_epochs
                return False
            pace.wake(now_ns)
        batch = self._batch(history, first)
        if batch is None or not calibrator.learn(batch):
            return False
        self._next = first + self._batches_after(batch, now_ns) * self._batch_epochs
        if now_ns >= pace.choice_ns:
            return True
        return calibrator.follows_robots and (now_ns >= pace.follow_ns or not self._is_calm(history.state, now_ns))

    def _batches_after(self, batch: Batch, now_ns: int) -> int:
        """Until the next that is taken."""
        calibrator, pace, sources = self._calibrator, self._pace, {source for source, _ in batch.views}
        has_robot = not sources.isdisjoint(self._robots)
        is_scattered = batch.scatter > SCATTERED and (has_robot or pace.age_ns(now_ns) < BUSY_NS)
        is_doubted = is_scattered or not (sources.isdisjoint(batch.accused) and sources.isdisjoint(calibrator.on_trial))
        pace.note_batch(now_ns, is_doubted)
        if is_doubted or calibrator.follows_robots or pace.is_busy(now_ns):
            return 1
        usual = QUIET_BATCHES if self._is_quiet() and not has_robot else CORRECTING_BATCHES
        return max(round(min(usual, calibrator.longest_pause_ns / BATCH_NS)), 1)

    def _is_quiet(self) -> bool:
        return not self.adoption.correctors and len(self._sources) > FEW_CAMERAS

    def _is_calm(self, track: Track, now_ns: int) -> bool:
        """Whether each camera that sees the target has been calibrated, and its bias is within its pixels' noise."""
        knocks = self._calibrator.knocks
        return not self._calibrator.on_trial and all(
            source in knocks and not camera.outvoted and camera.bias_variance <= camera.noise + camera.declared
            for source, camera in enumerate(track.trust.cameras)
            if camera.age_s(now_ns) < LATELY_S
        )

    def _heed(self, verdicts: Verdicts, delay_ns: int) -> None:
        """A sensor with a fault that no correction explains is left out, and what it taught may have bent the rest."""
        names, holds_imu = verdicts.uncalibratable, verdicts.imu_is_uncalibratable
        is_spoilt = names - self._held or holds_imu > self._holds_imu or self._calibrator.hypothesis.is_wild
        if is_spoilt or abs(delay_ns - self._delay_ns) > LONGEST_OFFSET_NS // 4:
            old, vetted = self._calibrator, self._vetted
            kept = {source for source in old.remounted() & vetted.keys() if self._sources[source] not in names}
            adoption = self._with_old(NOTHING, kept)
            self.restart(delay_ns)
            self._calibrator.inherit(old, kept)
            self.adoption, self._vetted = adoption, {source: vetted[source] for source in kept}
        self._held, self._holds_imu = names, holds_imu
        for finding in verdicts.findings:
            if finding.code == "camera_pose" and finding.name in self._sources:
                source = self._sources.index(finding.name)
                if source not in self._vetted:
                    self._calibrator.note_misplaced(source)

    def _batch(self, history: History[Track], first: int) -> Batch | None:
        epoch, now, calibrator = history.peek(first), history.state, self._calibrator
        track = epoch.start if epoch else None
        if track is None or track.belief is None or not track.is_published or track.bank or track.mirror:
            return None
        start_ns, end_ns = first * self._period_ns, (first + self._batch_epochs) * self._period_ns
        offsets, views = calibrator.filter.offsets_ns(start_ns), dict[int, View]()
        earliest = start_ns - min(max(offsets.values(), default=0), LONGEST_OFFSET_NS)
        latest = end_ns - max(min(offsets.values(), default=0), -LONGEST_OFFSET_NS)
        for source, view, _ in history.raw_views(min(earliest, start_ns), max(latest, end_ns)):
            is_next = source not in views and start_ns <= view.stamp_ns + offsets.get(source, 0) < end_ns
            if is_next and self._sources[source] not in self._held and calibrator.takes(source, view, views):
                views[source] = view
        pairs = list(views.items())
        if now.spots:
            pairs = background.without_background(now.spots, pairs, self._gate)[1]
        if not pairs:
            return None
        records = now.trust.cameras
        scatters = sorted([camera.scatter for camera in records if camera.seen and not camera.suspect])
        accused = {source for source, camera in enumerate(records) if camera.suspect or camera.outvoted}
        dynamics = track.dynamics
        if dynamics.imu_used and (self._holds_imu or not now.dynamics.imu_used):
            dynamics = Dynamics(imu_used=False)
        samples = partial(history.delayed_samples, self._delay_ns)
        scatter = scatters[(len(scatters) - 1) // 2] if scatters else 1.0
        return Batch(pairs, (start_ns, track.belief), dynamics, samples, scatter, accused)

    def _review(self, diagnostician: Diagnostician, now_ns: int) -> None:
        calibrator, on_trial = self._calibrator, self._calibrator.on_trial
        self._pace.follow_ns = now_ns + FOLLOW_NS
        held = {source for source in calibrator.knocks if self._sources[source] in self._held}
        self._vetted = {source: at_ns for source, at_ns in self._vetted.items() if source not in on_trial}
        try:
            evidence = calibrator.evidence(held)
            if now_ns >= self._pace.choice_ns or self._choice:
                self._select(evidence, now_ns)
            if calibrator.hypothesis.is_wild:
                return
            delays = self._delay_ns * 1e-9, diagnostician.compensation.delay_s
            sources = [source for source in calibrator.knocks if source not in on_trial | held]
            new = adopt(calibrator, evidence.posterior(calibrator.hypothesis), sources, *delays)
        except np.linalg.LinAlgError:
            return
        if not self._is_vouched_for(new, diagnostician, now_ns):
            return
        self._asked_ns, self._track_delay_s = None, diagnostician.compensation.delay_s
        self.adoption = self._with_old(new, on_trial | held)

    def _is_vouched_for(self, new: Adoption, diagnostician: Diagnostician, now_ns: int) -> bool:
        """Whatever is corrected for the first time needs a second opinion, from a diagnosis that is made for it."""
        cameras = {source: new.corrections.cameras[self._sources[source]] for source in new.correctors}
        unvetted = [source for source, camera in cameras.items() if camera.moves and source not in self._vetted]
        is_delay_new = new.delays_all and not diagnostician.compensation.delay_s
        if not (unvetted or is_delay_new or cameras.keys() - self.adoption.correctors.keys()):
            return True
        self._asked_ns = self._asked_ns or now_ns
        is_sharp = not unvetted or self._is_sharp(new.corrections, unvetted)
        if not (is_sharp and diagnostician.vouches_since(self._asked_ns) and self._is_settled):
            return False
        if is_delay_new:
            self._calibrator.note_no_delay()
            return False
        self._vetted |= dict.fromkeys(unvetted, now_ns + self._period_ns)
        return True

    def _is_sharp(self, corrections: Corrections, unvetted: Iterable[int]) -> bool:
        remounted = {self._sources[source] for source in self._calibrator.remounted()}
        turns_deg = [each.turn_deg for name, each in corrections.cameras.items() if name not in remounted]
        sigma = max(corrections.cameras[self._sources[source]].turn_sigma for source in unvetted)
        return sigma < VAGUEST_TURN and median_high(turns_deg or [0.0]) < MOST_USUAL_TURN_DEG

    def _select(self, evidence: Evidence, now_ns: int) -> None:
        old = self._calibrator.hypothesis
        self._choice = self._choice or self._executor.submit(evidence.best_near, old)
        if not self._choice.done():
            self._pace.choice_ns = now_ns + CHOICE_NS
            return
        future, self._choice = self._choice, None
        choice = future.result()
        self._calibrator.hypothesis = choice.hypothesis
        self._is_settled = choice.hypothesis.claims <= old.claims  # early on, a late clock and a wrong place look alike
        may_rest = self._is_quiet() and not self._robots and self._asked_ns is None
        self._pace.note_choice(old, choice, may_rest, now_ns)

    def _with_old(self, new: Adoption, sources: Collection[int]) -> Adoption:
        """Cameras that are left out keep the corrections that they have."""
        old, names = self.adoption, {self._sources[source] for source in sources}
        cameras = {name: each for name, each in old.corrections.cameras.items() if name in names}
        correctors = {source: each for source, each in old.correctors.items() if source in sources}
        corrections = new.corrections._replace(cameras={**cameras, **new.corrections.cameras})
        frame = new.frame_error or (old.frame_error if correctors else None)
        return new._replace(corrections=corrections, correctors={**correctors, **new.correctors}, frame_error=frame)

    def _prepare_track(self, history: History[Track], before: Adoption) -> None:
        """Rays are about to jump, and what the track learnt of their cameras no longer holds."""
        track = history.state
        if track.belief is None:
            return
        old, new = before.corrections, self.adoption.corrections
        jolted, squares, mean = [], [], track.belief.mean.tolist()
        for source, (name, camera) in enumerate(zip(self._sources, track.trust.cameras, strict=True)):
            if source not in before.correctors and source not in self.adoption.correctors:
                if camera.seen:
                    squares.append(0.0)
                continue
            step = math.dist(_displacement(old, name, mean), _displacement(new, name, mean))
            distance = camera.seen.distance if camera.seen else track.assessment.distance
            is_new = source not in before.correctors and step > math.sqrt(camera.noise) * distance
            if is_new or step > JOLT_SIGMAS * math.sqrt(camera.noise + camera.declared) * distance:
                jolted.append(source)
            if camera.seen and not camera.suspect:
                squares.append(step**2)
        turn = math.dist(old.imu.turn if old.imu else (0, 0, 0), new.imu.turn if new.imu else (0, 0, 0))
        if jolted or turn:
            variance = sum(squares) / max(len(squares), 1) if jolted else 0.0
            history.amend(partial(recalibrated, sources=jolted, position_variance=variance, imu_turn=turn))


def _displacement(corrections: Corrections, name: str, mean: list[float]) -> Vector3:
    """How far a camera's correction moves the target as it sees it."""
    (ox, oy, oz), (sx, sy, sz), (a, b, c), clock_s, *_ = corrections.cameras.get(name) or CameraCorrection()
    clock_s -= corrections.imu.clock_s if corrections.imu else 0.0
    (px, py, pz), (vx, vy, vz) = mean[POSITION], mean[VELOCITY]
    x, y, z = px - ox, py - oy, pz - oz
    return b * z - c * y + sx - clock_s * vx, c * x - a * z + sy - clock_s * vy, a * y - b * x + sz - clock_s * vz
