"""One target's estimator in a swarm: it also says where its keypoints should be, and can be made to start again."""

from collections import Counter
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..core import rotations
from ..core.arrays import Floats
from ..core.network import Target
from ..core.state import ATTITUDE_ERROR, ORIENTATION, POSITION, POSITION_ERROR, VELOCITY, total_variance
from ..core.values import KEYPOINT_PLACE, RAY_KEYPOINT, Belief, Dynamics, Prior, Rejection, View
from ..estimator.estimator import Estimator
from ..filtering.geometry import TargetGeometry
from ..filtering.propagation import Inputs
from ..sensors.imu import Sample
from ..sensors.rays import declared_shift
from ..tracking.search.initiator import Recent
from ..tracking.track import LONG_AGO_NS, SEVERAL, TRACKING, Track, support_at
from ..tracking.tracker import Tracker
from .motions import BOTH, coasted

TRACKED_LATELY_NS = 500_000_000  # a neighbour that shared a belief this recently is taken to label its own images


class Expectation(NamedTuple):
    """Where a track puts its keypoints in one image."""

    view: View  # with this estimator's correction of the camera
    points: Floats  # (n, 3) in the world, in the order of their ids
    covariance: Floats  # (3, 3) of a shift of them all
    variances: list[float]  # m² per axis, of each beside that
    camera_variance: float  # rad² per axis, of the shift that the camera's errors feign


class Member(Estimator):
    forgotten_ns = LONG_AGO_NS  # no detection from before this counts
    _withheld_ns = range(0)

    @property
    def target(self) -> Target:
        return self.network.target

    @property
    def geometry(self) -> TargetGeometry:
        return self._tracker.geometry

    @cached_property
    def ids(self) -> list[int]:
        return sorted(self.network.target.keypoints)

    @property
    def now_ns(self) -> int:
        """The end of the last closed epoch."""
        return self._history.open * self._period_ns

    @property
    def track(self) -> Track:
        return self._history.state

    @property
    def is_followed(self) -> bool:
        """It has a track, published or not."""
        return self._history.state.state is TRACKING

    @property
    def uses_imu(self) -> bool:
        return self._history.state.dynamics.imu_used

    @property
    def is_triangulated(self) -> bool:
        return support_at(self._history.state, self.now_ns) >= SEVERAL

    @property
    def may_be_a_lamp(self) -> bool:
        """No shape and no IMU vouches for it, and it has never moved."""
        return len(self.ids) == 1 and not self.geometry.inertial and self._history.state.resting is not None

    def expect(self, camera: str, view: View, most_error: float) -> Expectation | None:
        """`most_error` bounds the variance that is allowed for the camera beyond what it declares, in rad²."""
        source = self._intake.sources[camera]
        if corrector := self._intake.correctors.get(source):
            view = corrector.applied_to(view)
        track, epochs = self._history.towards(view.stamp_ns)
        if track.state is not TRACKING or track.belief is None or view.stamp_ns < self.forgotten_ns:
            return None
        belief, geometry = track.bank.best if track.bank else track.belief, self._tracker.geometry
        for inputs in epochs:
            belief = self._tracker.track_filter.coast(track, belief, inputs)
        (mean, covariance), places, variances = belief, geometry.keypoints[:, KEYPOINT_PLACE], geometry.spreads
        shared = covariance[POSITION_ERROR, POSITION_ERROR]
        if geometry.oriented:
            turn_variance = total_variance(covariance, ATTITUDE_ERROR) / 2
            shared, variances = geometry.pivot_covariance(belief), [turn_variance * each for each in variances]
            places = rotations.rotate(mean[ORIENTATION], places)
        error = track.trust.errors()[source]
        camera_variance = min(error.image_variance + error.ray_variance, most_error)
        if view.pose_covariance is not None or view.clock_variance:
            camera_variance += declared_shift(mean, view).trace() / 3 / np.sum((mean[POSITION] - view.origin) ** 2)
        return Expectation(view, mean[POSITION] + places, shared, variances, float(camera_variance))

    def add_view(self, camera: str, view: View, send: bool) -> Rejection | None:
        """Rays that were checked and labelled elsewhere. Those that have been sent already are not sent again."""
        return self._intake_at(view.stamp_ns).add_view(camera, view, send)

    def check_prior(self, prior: Prior) -> Rejection | None:
        """Of a look-alike, before it is known which."""
        intake = self._intake_at(prior.stamp_ns)
        return intake.screen_prior(prior.camera, prior.stamp_ns, may_repeat=True) or intake.check_prior(prior)

    def follow_clock(self, now_ns: int) -> None:
        self._keep_time(now_ns)

    def has_view(self, camera: str, stamp_ns: int) -> bool:
        epoch = self._history.peek(stamp_ns // self._period_ns)
        return epoch is not None and (stamp_ns, self._intake.sources[camera]) in epoch.raw_views

    def sighting_counts(self, span_ns: int) -> Counter[int]:
        """By keypoint: in how many of all cameras' images it was found lately."""
        indices = range((self.now_ns - span_ns) // self._period_ns, self._history.open + 1)
        views = (view for epoch in filter(None, map(self._history.peek, indices)) for _, view in epoch.views.values())
        return Counter(int(keypoint) for view in views for keypoint in view.rays[:, RAY_KEYPOINT].tolist())

    def is_tracked_by(self, camera: str) -> bool:
        newest_ns = self._intake.last_heard_ns.get(camera, LONG_AGO_NS)
        epoch = self._history.peek(newest_ns // self._period_ns)
        prior = epoch and epoch.priors.get(self._intake.sources[camera])
        return bool(prior and prior.belief is not None and self.now_ns - newest_ns < TRACKED_LATELY_NS)

    def samples_since(self, stamp_ns: int) -> list[Sample]:
        """The IMU's, on the cameras' clock."""
        history, until_ns = self._history, self.now_ns + self._period_ns
        return history.delayed_samples(history.imu_delay_ns, until_ns, until_ns - stamp_ns)

    def motion(self, belief: Belief) -> Belief:
        """The pivot's position and velocity."""
        if self.geometry.oriented:
            return self.geometry.pivot_of(belief)
        return Belief(np.concatenate([belief.mean[POSITION], belief.mean[VELOCITY]]), belief.covariance[BOTH, BOTH])

    def motion_at(self, stamp_ns: int) -> Belief | None:
        """From the last closed epoch, with no input. None unless it is followed."""
        track = self._history.state
        if track.state is not TRACKING or track.belief is None:
            return None
        motion, seconds = self.motion(track.bank.best if track.bank else track.belief), (stamp_ns - self.now_ns) * 1e-9
        return coasted(*motion, seconds, self.target.acceleration_noise_density) if seconds else motion

    def withhold(self, for_ns: int) -> None:
        """Neither publishes nor shares the track for a while."""
        start_ns = self._withheld_ns.start if self.now_ns in self._withheld_ns else self.now_ns
        self._withheld_ns = range(start_ns, self.now_ns + for_ns + 1)

    def forget(self) -> None:
        """Ends the track, and drops all that could bring it back. What was learnt of the cameras stays."""
        history, self.forgotten_ns = self._history, self.now_ns
        history.settle()
        history.drop_measurements()
        self._intake.unsent_views.clear()
        self._diagnostician.note_mislabelled()
        history.amend(end := partial(_ended, self.now_ns))
        history.epoch(history.open).start = end(history.state)

    def _step(self, track: Track, inputs: Inputs, priors: list[Prior], recent: Recent) -> Track:
        track = self._tracker.step(track, inputs, priors, recent)
        if inputs.end_ns in self._withheld_ns and track.state is TRACKING:
            track.withheld = True
        return track

    def _begin(self, now_ns: int, track: Track, fixed: bool = False) -> None:
        self.forgotten_ns, self._withheld_ns = LONG_AGO_NS, range(0)
        super()._begin(now_ns, track, fixed)


def _ended(now_ns: int, before: Track) -> Track:
    if before.belief is None and before.dynamics.imu_used:
        return before
    track = Tracker.start_afresh(before)
    decided_ns = before.dynamics.decided_ns if before.dynamics.imu_used else now_ns
    trust = before.trust.for_new_track(refuted=False)
    return replace(track, belief=None, trust=trust, dynamics=Dynamics(decided_ns=decided_ns))
