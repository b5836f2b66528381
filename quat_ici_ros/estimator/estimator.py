"""One camera's estimator. The node, the replay and the study all drive this class."""

import math
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TypeVar

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Ints
from ..core.checks import check_belief, explained
from ..core.corrections import Corrections
from ..core.findings import distinct
from ..core.lens import Lens
from ..core.network import MOTIONS, ONBOARD, RULES, Network
from ..core.tables import DetectionTable
from ..core.values import Belief, Estimate, Observation, Prior, Rejection, Status, TrackState, View
from ..diagnosis.corrections import with_corrections
from ..diagnosis.cures import resized
from ..diagnosis.track import track_findings
from ..diagnosis.window import WINDOW_NS, Window
from ..filtering.fusion import RULE_BY_NAME, FusionRule, ici
from ..filtering.motion import MotionModel, motion_of
from ..filtering.propagation import Inputs
from ..sensors.imu import MAX_GAP_NS, Sample
from ..tracking.background import without_background
from ..tracking.search.initiator import Recent
from ..tracking.track import Track, support_at
from ..tracking.tracker import Tracker
from ..tracking.trust import Trust
from .diagnosing.compensation import SIGNIFICANT_SIGMAS
from .diagnosing.diagnostician import Diagnostician
from .history import History
from .intake import Intake, Numbers
from .reporter import Reporter
from .screening import sound_views
from .self_calibration import SelfCalibration

# A step of the time beyond these is a new clock, such as a bag that loops, and no mere jitter or stall.
JUMP_BACK_NS, JUMP_AHEAD_NS = 1_000_000_000, 10_000_000_000
MAX_UNCOLLECTED = 100_000  # estimates, over an hour of them: bounds memory

Stamped = TypeVar("Stamped", View, Observation)


class Estimator:
    """Tracks the target for `camera` or, with `camera=None`, as one central filter over all of them.

    Feed it input in any order. At each epoch's end, send what `share` returns to the neighbours, give theirs to
    `add_prior`, and `close`. It reads no clock: time is the `now_ns` of those calls, on the clock of the stamps.
    Every `add_` method returns why it refused its input, or None.
    """

    _intake_type = Intake

    def __init__(
        self,
        network: Network,
        camera: str | None,
        *,
        motion: MotionModel | None = None,
        rule: FusionRule | None = None,
        executor: Executor | None = None,
    ) -> None:
        """With an `executor`, diagnoses and the slow part of self-calibration run there, and hold up no epoch."""
        if camera not in (None, ONBOARD) and camera not in network.cameras:
            raise ValueError(f"the network has no camera {camera!r}; it has {', '.join(network.cameras)}")
        if rule is None and network.fusion.rule not in RULES:
            raise ValueError(f"fusion.rule is {network.fusion.rule!r}; it must be one of {', '.join(RULES)}")
        if motion is None and network.target.motion not in MOTIONS:
            raise ValueError(f"target.motion is {network.target.motion!r}; it must be one of {', '.join(MOTIONS)}")
        self.network, self.camera = network, camera
        self._rule = rule or RULE_BY_NAME.get(network.fusion.rule, ici)  # the central filter has nothing to fuse
        self._motion = motion
        self._size_target(1.0)
        self._period_ns = network.fusion.period_ns
        self._depth = max(math.ceil(network.fusion.history * network.fusion.rate_hz), 2)
        self._history = History(self._step, self._period_ns, self._depth, 0, Track(Trust.of(0, False)))
        self._intake = self._intake_type(network, camera, self._tracker.geometry, self._history)
        self._diagnostician = Diagnostician(network, camera, list(self._intake.sources), executor)
        self._calibration = SelfCalibration(network, list(self._intake.sources), self._tracker, executor)
        self._closed: deque[Estimate] = deque(maxlen=MAX_UNCOLLECTED)
        self._now_ns: int | None = None
        self._anchored = False
        self._shared = self._epochs = self._resets = self._rewinds = self._withheld = 0
        self._begin(0, Track(self._blank_trust()))

    def add_imu(self, stamp_ns: int, angular_rate: Numbers, specific_force: Numbers) -> Rejection | None:
        """One sample of the target's IMU, as its driver reports it: in its own frame, units and clock."""
        stamp_ns = int(stamp_ns) + self._intake.imu_mount.offset_ns
        intake = self._intake if self._anchored else self._intake_at(stamp_ns)
        return intake.add_imu(stamp_ns, angular_rate, specific_force)

    def add_detections(
        self,
        stamp_ns: int,
        keypoints: Sequence[int] | Ints,
        pixels: Sequence[Sequence[float]] | Floats,
        camera: str | None = None,
    ) -> Rejection | None:
        """One image, stamped by the camera's own clock. Only the central filter needs `camera`."""
        if not self._anchored and (model := self._intake.cameras.get(camera or self.camera or "")):
            self._intake_at(int(stamp_ns) + model.offset_ns)
        return self._intake.add_image(int(stamp_ns), keypoints, pixels, camera)

    def sound_views(self, camera: str, table: DetectionTable, bounds: Ints) -> list[View | None]:
        """For a replay, which checks many images at once: see `screening`."""
        if (model := self._intake.cameras.get(camera)) is None:
            return [None] * (len(bounds) - 1)
        return sound_views(model, self._tracker.geometry.ids, table, bounds)

    def add_sound_views(self, camera: str, views: Sequence[View]) -> None:
        self._intake_at(views[0].stamp_ns).add_sound_views(camera, views)

    def add_sound_samples(self, samples: tuple[Sample, ...]) -> None:
        self._intake_at(samples[0][0]).add_sound_samples(samples)

    def add_robot_pose(
        self,
        stamp_ns: int,
        position: Numbers,
        orientation_xyzw: Numbers,
        covariance: Floats | None = None,
        camera: str | None = None,
    ) -> Rejection | None:
        """The pose of the robot that the camera rides on. Images wait for the poses on both sides of their stamp."""
        return self._intake_at(stamp_ns).add_robot_pose(int(stamp_ns), position, orientation_xyzw, covariance, camera)

    def add_observation(self, observation: Observation) -> Rejection | None:
        """A measurement of your own. Give it to one camera only, which tells repeats by type and stamp."""
        intake, belief = self._intake_at(observation.stamp_ns), self._history.state.belief
        return intake.add_observation(observation, mean=None if belief is None else belief.mean)

    def add_prior(self, prior: Prior) -> Rejection | None:
        refused = self._intake_at(prior.stamp_ns).add_prior(prior)
        if prior.compensation.fitted_ns and not refused and self.network.fusion.adaptive:
            self._diagnostician.hear(prior.compensation)
        return refused

    def wants(self, camera: str, stamp_ns: int) -> bool:
        """Whether a prior with this header is worth decoding. If not, it is counted as refused."""
        return self._intake_at(stamp_ns).screen_prior(camera, stamp_ns) is None

    def set_lens(self, lens: Lens, camera: str | None = None) -> None:
        """The lens of the raw image, where the network file leaves it to a CameraInfo topic."""
        self._intake.cameras[camera or self.camera or ""].set_lens(lens)

    def reject(self, reason: Rejection, detail: str) -> Rejection:
        """Counts input that was refused before it got here."""
        return self._intake.reject(reason, detail)

    def start(self, stamp_ns: int, belief: Belief) -> None:
        """Starts from a known state at an epoch's boundary, before any input. Without this it finds the target."""
        geometry = self._tracker.geometry
        belief = Belief(np.array(belief[0], dtype=float), np.array(belief[1], dtype=float))
        if stamp_ns % self._period_ns:
            raise ValueError(f"a start must be on an epoch's boundary, a multiple of {self._period_ns} ns")
        if verdict := check_belief(*belief, geometry.length, geometry.size):
            raise ValueError(explained(verdict, "the start")[1])
        trust = self._history.state.trust
        self._begin(
            stamp_ns, Track(trust, TrackState.TRACKING, belief, support_ns=stamp_ns, last_seen_ns=stamp_ns), fixed=True
        )
        self._anchored = True

    def share(self, now_ns: int) -> Prior | None:
        """The message of the newest epoch that has ended, or None if it was given already."""
        index = self._keep_time(int(now_ns)) - 1
        self._close_before(index)
        epoch, start_ns = self._history.peek(index), index * self._period_ns
        if index <= self._shared or self.camera is None or self.camera not in self.network.cameras:
            return None
        self._shared = index
        self._history.settle()
        views = _take_before(self._intake.unsent_views, start_ns + self._period_ns)
        observations = _take_before(self._intake.unsent_observations, start_ns + self._period_ns)
        track, fingerprint = epoch.start if epoch else None, self.network.fingerprint
        if track is None or not track.is_published:
            return Prior(self.camera, fingerprint, start_ns, None, views, observations=observations)
        variance = self._reporter.calibration_variance(track, start_ns)
        belief = track.mirror.spread_into(track.belief) if track.mirror and track.belief else track.belief
        standing = (track.bank is None, track.support, track.last_seen_ns, track.support_ns, variance)
        # A camera that lags may have heard a fit from a later epoch, which no prior may hold.
        compensation, end_ns = self._diagnostician.compensation, start_ns + self._period_ns
        return Prior(
            self.camera,
            fingerprint,
            start_ns,
            belief,
            views,
            *standing,
            observations,
            track.dynamics,
            compensation._replace(fitted_ns=end_ns) if compensation.fitted_ns > end_ns else compensation,
        )

    def calibrate(self) -> None:
        """Takes the self-calibration's next step. `close` does that too, but after `share` there is time to spare."""
        if self._calibration.advance(self._history, self._diagnostician):
            self._apply_corrections()
            self._compensate()

    def close(self, now_ns: int) -> list[Estimate]:
        """Closes every epoch that has ended. Returns the estimate at the end of each, where it was tracking."""
        self._close_before(self._keep_time(int(now_ns)))
        closed = list(self._closed)
        self._closed.clear()
        return closed

    def predict(self, stamp_ns: int | None = None) -> Estimate | None:
        """The last closed epoch, carried on with the input at hand: by default to the newest. None unless tracking."""
        history = self._history
        track, start_ns = history.settle(), history.open * self._period_ns
        if not track.is_published or track.belief is None:
            return None
        if stamp_ns is None:
            stamp_ns = history.newest_stamp_ns((self._now_ns or start_ns) + self._period_ns)
        return self._estimate(min(max(int(stamp_ns), start_ns), start_ns + JUMP_AHEAD_NS))

    @property
    def state(self) -> TrackState:
        track = self._history.state
        if track.withheld:
            return TrackState.LOST
        return TrackState.SEARCHING if track.unproven or track.on_copy else track.state

    @property
    def belief(self) -> Belief | None:
        """At the end of the last closed epoch, with any late input, and without calibration error."""
        track = self._history.settle()
        return track.belief if track.is_published else None

    @property
    def corrections(self) -> Corrections:
        """To the network file, as learnt while tracking and now in use."""
        return self._calibration.corrections

    def status(self) -> Status:
        intake, track = self._intake, self._history.state
        now_ns = self._history.open * self._period_ns
        last_sample = self._history.last_sample
        silent = last_sample is None or now_ns - last_sample[0] > MAX_GAP_NS
        findings = list(intake.vague_robots.values())
        findings += with_corrections(self._diagnostician.findings, self.network, self.corrections)
        findings += track_findings(self.network, track, list(intake.sources), now_ns)
        return Status(
            state=self.state,
            heading_known=track.bank is None,
            imu_silent=self._tracker.geometry.inertial and silent,
            support=support_at(track, now_ns),
            epochs=self._epochs,
            imu_samples=intake.imu_samples,
            images=intake.images,
            late=intake.late,
            rewinds=self._rewinds + self._history.rewinds,
            resets=self._resets,
            losses=track.losses,
            priors_disputed=track.disputes,
            rejections=dict(intake.rejections),
            last_rejections=dict(intake.last_rejections),
            sources=self._reporter.sources(track, intake),
            findings=tuple(distinct(findings)),
            past_findings=tuple(self._diagnostician.verdicts.past_findings),
            withheld=self._withheld,
            diagnoses_failed=self._diagnostician.failures,
            last_diagnosis_error=self._diagnostician.last_error,
            corrections=self.corrections,
        )

    def _blank_trust(self) -> Trust:
        return Trust.of(len(self._intake.sources), self.network.fusion.adaptive)

    def _intake_at(self, stamp_ns: int) -> Intake:
        """Until it is told the time, the first stamp stands in for it."""
        if not self._anchored:
            self._anchored = True
            self._begin(int(stamp_ns), self._history.state)
        return self._intake

    def _keep_time(self, now_ns: int) -> int:
        """Starts afresh if the clock has jumped. Returns the epoch that `now_ns` is in."""
        if not self._anchored:
            self._intake_at(now_ns)
        if not -JUMP_BACK_NS <= now_ns - self._history.open * self._period_ns <= JUMP_AHEAD_NS + self._period_ns:
            self._resets += self._now_ns is not None
            old = self._history.state
            trust = self._blank_trust().with_totals_of(old.trust)
            self._begin(now_ns, Track(trust, losses=old.losses, disputes=old.disputes))
        self._now_ns = now_ns
        return now_ns // self._period_ns

    def _begin(self, now_ns: int, track: Track, fixed: bool = False) -> None:
        index = now_ns // self._period_ns
        self._rewinds += self._history.rewinds
        cures = self._history.cures
        self._history = History(self._step, self._period_ns, self._depth, index, track, fixed, WINDOW_NS)
        self._history.cures = cures
        self._diagnostician.restart()
        self._calibration.restart()
        self._compensate()
        self._intake.restart(self._history)
        self._apply_corrections()
        self._shared = index - 1
        self._first_pose_ns: int | None = None

    def _close_before(self, index: int) -> None:
        history = self._history
        while history.open < index:
            self.calibrate()
            track = history.close()
            self._epochs += 1
            self._withheld += track.withheld
            if track.is_published and (estimate := self._estimate(history.open * self._period_ns)):
                self._closed.append(estimate)
                self._first_pose_ns = self._first_pose_ns or estimate.stamp_ns
            if self.network.fusion.adaptive:
                self._consult(track)

    def _step(self, track: Track, inputs: Inputs, priors: list[Prior], recent: Recent) -> Track:
        return self._tracker.step(track, inputs, priors, recent)

    def _estimate(self, stamp_ns: int) -> Estimate | None:
        """The filter runs on the cameras' clock, so a delay of theirs is taken out by looking that much ahead."""
        history = self._history
        track, epochs = history.towards(stamp_ns + self._delay_ns)
        if not track.is_published or (belief := self._tracker.predict(track, epochs)) is None:
            return None
        age_ns = 0 if self._first_pose_ns is None else stamp_ns - self._first_pose_ns
        delay_sigma_s = self._diagnostician.delay_sigma_s(track)
        return self._reporter.estimate(stamp_ns, belief, track, history, delay_sigma_s, age_ns)

    def _consult(self, track: Track) -> None:
        history, diagnostician = self._history, self._diagnostician
        now_ns, last = history.open * self._period_ns, history.peek(history.open - 1)
        if verdict := diagnostician.consult(track, now_ns, bool(last and last.views), self._window):
            history.amend(partial(self._tracker.heed, verdict=verdict))
            if (cures := diagnostician.verdicts.cures(self._lenses())) != history.cures:
                history.cures = cures
                history.amend(self._tracker.start_afresh)
        if diagnostician.compensation is not self._compensation:
            self._compensate()

    def _lenses(self) -> dict[str, Lens]:
        return {name: model.raw_lens for name, model in self._intake.cameras.items() if model.raw_lens}

    def _compensate(self) -> None:
        compensation = self._compensation = self._diagnostician.compensation
        self._delay_ns = round(compensation.delay_s * 1e9)
        self._history.imu_delay_ns = self._delay_ns or self._calibration.adoption.imu_shift_ns
        if compensation.scale != self._scale:
            is_far = abs(compensation.scale - self._scale) > SIGNIFICANT_SIGMAS * compensation.scale_sigma
            self._size_target(compensation.scale)
            self._reporter.frame_error = self._calibration.adoption.frame_error
            if is_far:
                self._history.amend(self._tracker.start_afresh)

    def _apply_corrections(self) -> None:
        adoption, imu = self._calibration.adoption, self.corrections.imu
        self._intake.correct_by(adoption.correctors)
        self._reporter.frame_error = adoption.frame_error
        self._history.imu_turn = (
            rotations.to_matrix(rotations.exp(np.array(imu.turn))) if imu and any(imu.turn) else None
        )

    def _size_target(self, scale: float) -> None:
        network, self._scale = self.network, scale
        target = network.target if scale == 1 else resized(network.target, scale * network.target.scale)
        motion = self._motion or motion_of(target, network.fusion.adaptive)
        self._tracker = Tracker(target, network.fusion, motion, self._rule, self.camera in network.cameras)
        self._reporter = Reporter(network, self._tracker.geometry)

    def _window(self) -> Window:
        history, now_ns = self._history, self._history.open * self._period_ns
        views = self._calibration.to_diagnose(history.raw_views(now_ns - WINDOW_NS, now_ns))
        samples = history.samples_before(now_ns, WINDOW_NS)
        spots, names = history.state.spots, list(self._intake.sources)
        by_camera: dict[str, list[View]] = {}
        for source, view in without_background(spots, views, self.network.fusion.gate_sigmas**2)[1]:
            by_camera.setdefault(names[source], []).append(view)
        # One jolt would spoil a fit of the IMU for as long as it is in the window.
        samples = [sample for sample in samples if sample[0] > self._history.state.upset_ns]
        return Window(by_camera, samples, self._lenses())


def _take_before(unsent: deque[Stamped], end_ns: int) -> tuple[Stamped, ...]:
    if not unsent:
        return ()
    due = tuple([item for item in unsent if item.stamp_ns < end_ns])
    later = [item for item in unsent if item.stamp_ns >= end_ns]
    unsent.clear()
    unsent.extend(later)
    return due
