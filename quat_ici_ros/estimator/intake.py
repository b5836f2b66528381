"""The estimator's boundary: checks each input once, files it under its epoch, and counts what it refuses."""

import math
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from ..core import checks, rotations
from ..core.arrays import Floats
from ..core.findings import Finding
from ..core.network import UNLABELLED, Network
from ..core.values import MAX_RAYS_PER_VIEW, MAX_VIEWS_PER_PRIOR, Observation, Prior, Rejection, View
from ..diagnosis.plausibility import robot_pose_vague
from ..filtering.geometry import TargetGeometry
from ..sensors.camera_model import MAX_WAITING_IMAGES, CameraModel, Image, RobotPose
from ..sensors.correction import ViewCorrector
from ..sensors.imu import Sample
from ..sensors.imu_mount import ImuMount
from .frozen_pictures import FrozenPictures
from .history import History
from .observations import CheckedObservation
from .prior_checks import fault_of

Numbers = Sequence[float] | Floats

MAX_SAMPLE_RATE_HZ, MAX_IMAGE_RATE_HZ = 8000, 1000  # the fastest IMUs and cameras: these bound memory
MAX_ANGULAR_RATE, MAX_SPECIFIC_FORCE = 200.0, 4000.0  # rad/s and m/s², beyond any IMU's range

_SOURCE = itemgetter(1)  # of a view's key


class Intake:
    def __init__(self, network: Network, camera: str | None, geometry: TargetGeometry, history: History[Any]) -> None:
        owned = list(network.cameras) if camera is None else [camera] * (camera in network.cameras)
        heard = [] if camera is None else [name for name in network.listener(camera).neighbours if name != camera]
        self.sources = {name: index for index, name in enumerate(dict.fromkeys([*owned, *heard]))}
        self.cameras = {name: CameraModel(network.cameras[name]) for name in owned}
        self.imu_mount = ImuMount(network.target.imu)
        self.history = history
        self.correctors: Mapping[int, ViewCorrector] = {}  # by source. What is sent on stays as the file makes it
        self.unsent_views: deque[View] = deque(maxlen=MAX_VIEWS_PER_PRIOR)
        self.unsent_observations: deque[Observation] = deque(maxlen=MAX_VIEWS_PER_PRIOR)
        self.rejections: Counter[str] = Counter()
        self.last_rejections: dict[str, str] = {}
        self.vague_robots: dict[str, Finding] = {}  # of the cameras whose newest pose was too vague
        self.priors_heard = dict.fromkeys(heard, 0)
        self.last_heard_ns: dict[str, int] = {}
        self.imu_samples = self.images = self.late = 0
        self._pictures = FrozenPictures()
        self._camera, self._geometry, self._fingerprint = camera, geometry, network.fingerprint
        self._keypoint_ids = frozenset(network.target.keypoints)
        self._period_ns = network.fusion.period_ns
        self._max_samples = math.ceil(MAX_SAMPLE_RATE_HZ / network.fusion.rate_hz)
        self._max_views = math.ceil(MAX_IMAGE_RATE_HZ / network.fusion.rate_hz) + 1

    def restart(self, history: History[Any]) -> None:
        self.history, self._pictures = history, FrozenPictures()
        self.unsent_views.clear()
        self.unsent_observations.clear()
        self.last_heard_ns.clear()
        for model in self.cameras.values():
            model.forget()

    def reject(self, reason: Rejection, detail: str) -> Rejection:
        self.rejections[reason.value] += 1
        self.last_rejections[reason.value] = detail
        return reason

    def add_imu(self, stamp_ns: int, angular_rate: Numbers, specific_force: Numbers) -> Rejection | None:
        """The stamp is on the shared clock already. The readings are raw."""
        try:
            (wx, wy, wz), (fx, fy, fz) = angular_rate, specific_force
            if self.imu_mount.changes_readings:
                wx, wy, wz, fx, fy, fz = self.imu_mount.readings(wx, wy, wz, fx, fy, fz)
            turn, force = math.hypot(wx, wy, wz), math.hypot(fx, fy, fz)
        except (TypeError, ValueError):
            return self.reject(Rejection.MALFORMED, "IMU: a reading is not three numbers")
        if not (turn < MAX_ANGULAR_RATE and force < MAX_SPECIFIC_FORCE):
            reason = Rejection.OUT_OF_RANGE if math.isfinite(turn + force) else Rejection.NOT_FINITE
            return self.reject(reason, f"IMU: {turn:.4g} rad/s and {force:.4g} m/s²")
        return self._file_sample((stamp_ns, wx, wy, wz, fx, fy, fz))

    def add_sound_samples(self, samples: tuple[Sample, ...]) -> None:
        """Their stamps rise. As a rule they are one open epoch's, and all that it gets."""
        history, index = self.history, (samples[0][0] - 1) // self._period_ns
        is_whole = samples[-1][0] <= (index + 1) * self._period_ns and len(samples) <= self._max_samples
        epoch = history.taking(index) if is_whole and index >= history.open and history.imu_delay_ns >= 0 else None
        if epoch is None or epoch.samples:
            for sample in samples:
                self._file_sample(sample)
        else:
            epoch.samples = samples
            self.imu_samples += len(samples)

    def _file_sample(self, sample: Sample) -> Rejection | None:
        history, stamp_ns = self.history, sample[0]
        index = (stamp_ns - 1) // self._period_ns  # a sample on a boundary completes the epoch before it
        if (epoch := history.taking(index)) is None:
            return self._reject_stamp(index, "IMU")
        samples = epoch.samples
        if len(samples) + len(epoch.batched) >= self._max_samples:
            return self.reject(Rejection.OVERSIZED, f"IMU: more than {MAX_SAMPLE_RATE_HZ} samples a second")
        if not samples or samples[-1][0] < stamp_ns:
            epoch.samples = (*samples, sample)
        elif samples[at := bisect_left(samples, (stamp_ns,))][0] > stamp_ns:
            epoch.samples = (*samples[:at], sample, *samples[at:])
        else:
            # Some drivers read several samples at a time, and give them one stamp. Their mean loses nothing.
            batch = {other for other in epoch.batched if other[0] == stamp_ns} or {samples[at]}
            if sample in batch:
                return self.reject(Rejection.DUPLICATE, "IMU: a sample came twice")
            epoch.batched |= (batch := batch | {sample})
            wx, wy, wz, fx, fy, fz = (math.fsum(other[axis] for other in batch) / len(batch) for axis in range(1, 7))
            epoch.samples = (*samples[:at], (stamp_ns, wx, wy, wz, fx, fy, fz), *samples[at + 1 :])
        self.imu_samples += 1
        if index < history.open or history.imu_delay_ns:
            self.late += history.touch((stamp_ns + history.imu_delay_ns - 1) // self._period_ns)
        return None

    def add_image(self, stamp_ns: int, keypoints: Any, pixels: Any, camera: str | None) -> Rejection | None:
        """The one place where detections are checked. The sound ones are used even if others are refused."""
        name = camera or self._camera or ""
        model = self.cameras.get(name)
        if model is None:
            return self.reject(
                Rejection.UNKNOWN_CAMERA, f"detections of {name!r}, which is not this estimator's camera"
            )
        if model.lens is None:
            return self.reject(Rejection.NO_LENS, f"{name}: detections came before any CameraInfo")
        try:
            if len(keypoints) > MAX_RAYS_PER_VIEW:
                return self.reject(Rejection.OVERSIZED, f"{name}: {len(keypoints)} detections in one image")
            if isinstance(pixels, np.ndarray):
                keypoints, pixels = np.asarray(keypoints).tolist(), pixels.tolist()
            sound, unsound = checks.split_detections(keypoints, pixels, self._keypoint_ids)
        except (TypeError, ValueError):
            return self.reject(Rejection.MALFORMED, f"{name}: there must be one pixel (u, v) for each keypoint")
        stamp_ns += model.offset_ns
        if not self.history.takes(stamp_ns // self._period_ns):
            return self._reject_stamp(stamp_ns // self._period_ns, name)
        refused = None
        for row in unsound:
            if row[0] not in self._keypoint_ids:
                why = "unlabelled detections need a SwarmEstimator"
                why = why if row[0] == UNLABELLED else f"the target has no keypoint {row[0]}"
                refused = self.reject(Rejection.UNKNOWN_KEYPOINT, f"{name}: {why}")
            else:
                reason = Rejection.OUT_OF_RANGE if math.isfinite(row[1] + row[2]) else Rejection.NOT_FINITE
                refused = self.reject(reason, f"{name}: the pixel ({row[1]:.6g}, {row[2]:.6g})")
        self.images += 1
        return (self._make_view(model, (stamp_ns, sound)) if sound else None) or refused

    def add_sound_views(self, name: str, views: Sequence[View]) -> None:
        """Of a camera of its own, whose stamps rise. As a rule they are one open epoch's, and all that it gets."""
        history, source, index = self.history, self.sources[name], views[0].stamp_ns // self._period_ns
        is_plain = views[-1].stamp_ns // self._period_ns == index >= history.open and source not in self.correctors
        epoch = history.taking(index) if is_plain and len(views) <= self._max_views else None
        if epoch is None or source in map(_SOURCE, epoch.raw_views):
            for view in views:
                self.images += history.takes(view.stamp_ns // self._period_ns)
                self.add_view(name, view, send=True)
            return
        for view in views:
            if self._pictures.is_frozen(source, view):
                self._reject_frozen(name)
            else:
                key = view.stamp_ns, source
                epoch.raw_views[key], epoch.views[key] = (view, view), (source, view)
        self.unsent_views += views
        self.images += len(views)

    def add_robot_pose(
        self, stamp_ns: int, position: Numbers, orientation: Numbers, covariance: Floats | None, camera: str | None
    ) -> Rejection | None:
        name = camera or self._camera or ""
        model = self.cameras.get(name)
        if model is None or model.camera.robot is None:
            return self.reject(Rejection.UNKNOWN_CAMERA, f"a robot's pose for {name!r}, which rides on none here")
        try:
            point, quaternion = np.array(position, dtype=float).ravel(), np.array(orientation, dtype=float).ravel()
            spread = np.zeros(36) if covariance is None else np.array(covariance, dtype=float).ravel()
        except (TypeError, ValueError):
            return self._reject_pose(name, checks.MALFORMED)
        if covariance is not None and len(spread) == 36 and (vague := robot_pose_vague(name, spread[::7])):
            self.vague_robots[name] = vague
            return self.reject(Rejection.BAD_COVARIANCE, f"{name}: its robot's pose has huge variances")
        self.vague_robots.pop(name, None)
        if verdict := checks.check_pose(point, quaternion, spread):
            return self._reject_pose(name, verdict)
        if not self.history.takes(stamp_ns // self._period_ns):
            return self._reject_stamp(stamp_ns // self._period_ns, f"{name}'s robot")
        oldest_ns = (self.history.open - self.history.depth) * self._period_ns
        if not model.add_pose(
            stamp_ns, RobotPose(point, rotations.normalised(quaternion), spread.reshape(6, 6)), oldest_ns
        ):
            return self.reject(Rejection.DUPLICATE, f"{name}: a stamp of its robot's pose came twice")
        for image in model.images_beside(stamp_ns):
            self._remake_view(model, image)
        if model.waiting:
            waiting, model.waiting = model.waiting, deque()
            for image in waiting:
                self._make_view(model, image)
        return None

    def add_observation(
        self, observation: Observation, source: int = 0, mean: Floats | None = None
    ) -> Rejection | None:
        """With a `mean` to try it at, a bad one is refused at once. Otherwise it is when it comes to be applied."""
        index, kind = observation.stamp_ns // self._period_ns, type(observation).__name__
        if (epoch := self.history.taking(index)) is None:
            return self._reject_stamp(index, kind)
        observations, key = epoch.observations, (observation.stamp_ns, source, kind)
        if key in observations:
            return self.reject(Rejection.DUPLICATE, f"{kind}: a stamp came twice")
        if len(observations) >= self._max_views * len(self.sources):
            return self.reject(Rejection.OVERSIZED, f"{kind}: more than {MAX_IMAGE_RATE_HZ} a second")
        checked = CheckedObservation(observation, self._geometry.size, self.reject)
        if mean is not None:
            checked.linearise(mean)
        if checked.rejection:
            return checked.rejection
        observations[key] = checked
        self.late += self.history.touch(index)
        if source == 0:
            self.unsent_observations.append(observation)
        return None

    def screen_prior(self, name: str, stamp_ns: int, may_repeat: bool = False) -> Rejection | None:
        """Refuses a prior by its header alone."""
        if name not in self.priors_heard:
            return self.reject(Rejection.UNKNOWN_CAMERA, f"a prior from {name[:64]!r}, which is not a neighbour")
        index = stamp_ns // self._period_ns
        if (epoch := self.history.taking(index)) is None:
            return self._reject_stamp(index, name)
        held = epoch.priors.get(self.sources[name])
        if held is not None and held.stamp_ns == stamp_ns and not may_repeat:
            return self.reject(Rejection.DUPLICATE, f"{name}: a prior came twice")
        return None

    def add_prior(self, prior: Prior) -> Rejection | None:
        name, index = prior.camera, prior.stamp_ns // self._period_ns
        if refused := self.screen_prior(name, prior.stamp_ns) or self.check_prior(prior):
            return refused
        source, epoch = self.sources[name], self.history.epoch(index)
        epoch.priors[source] = prior
        self.priors_heard[name] += 1
        if prior.stamp_ns >= self.last_heard_ns.get(name, prior.stamp_ns):
            self.last_heard_ns[name] = prior.stamp_ns
        if index < self.history.open:
            self.late += self.history.touch(index)
        for view in prior.views:
            self.add_view(name, view)
        for observation in prior.observations:
            self.add_observation(observation, source)
        return None

    def check_prior(self, prior: Prior) -> Rejection | None:
        fault = fault_of(prior, self._fingerprint, self._geometry, self._period_ns)
        return fault and self.reject(fault[0], f"{prior.camera}: {fault[1]}")

    def _make_view(self, model: CameraModel, image: Image) -> Rejection | None:
        name, view = model.camera.name, model.view(image)
        if view is None:
            model.waiting.append(image)
            if len(model.waiting) <= MAX_WAITING_IMAGES and self.history.takes(model.waiting[0][0] // self._period_ns):
                return None
            model.waiting.popleft()
            return self.reject(Rejection.NO_CAMERA_POSE, f"{name}: its robot gave no pose around an image's stamp")
        refused = None
        if len(view.rays) < len(image[1]):
            refused = self.reject(Rejection.OUT_OF_RANGE, f"{name}: a pixel lies beyond what its lens model covers")
        if len(view.rays):
            if model.camera.robot is not None and (verdict := checks.check_view(view, self._geometry.keypoints)):
                return self._reject_pose(name, verdict)  # or neighbours would refuse the prior
            return self._add_own_view(name, view, image) or refused
        return refused

    def _add_own_view(self, name: str, view: View, image: Image) -> Rejection | None:
        return self.add_view(name, view, send=True)

    def add_view(self, name: str, view: View, send: bool = False) -> Rejection | None:
        """One that is sound. With `send`, it goes to the neighbours with the next prior."""
        is_frozen = self._pictures.is_frozen(self.sources[name], view)
        rejection = self._reject_frozen(name) if is_frozen else self._file_view(name, view)
        if send and (is_frozen or not rejection):  # if the neighbours' pictures stand still too, the target has stopped
            self.unsent_views.append(view)
        return rejection

    def _remake_view(self, model: CameraModel, image: Image) -> None:
        """What has been sent already stays as it was."""
        name, view = model.camera.name, model.view(image)
        if view is None or checks.check_view(view, self._geometry.keypoints):
            return
        if old := self.history.withdraw_view(self.sources[name], view.stamp_ns):
            self._file_view(name, view)
            self.unsent_views = deque(
                (view if each is old else each for each in self.unsent_views), MAX_VIEWS_PER_PRIOR
            )

    def _file_view(self, name: str, view: View) -> Rejection | None:
        index, source = view.stamp_ns // self._period_ns, self.sources[name]
        if (epoch := self.history.taking(index)) is None:
            return self._reject_stamp(index, name)
        views, key = epoch.raw_views, (view.stamp_ns, source)
        if key in views:
            return self.reject(Rejection.DUPLICATE, f"{name}: an image came twice")
        if len(views) >= self._max_views and sum(held == source for _, held in views) >= self._max_views:
            return self.reject(Rejection.OVERSIZED, f"{name}: more than {MAX_IMAGE_RATE_HZ} images a second")
        corrected, corrected_key = view, key
        if source in self.correctors:
            corrected = self.correctors[source].applied_to(view)
            index, corrected_key = corrected.stamp_ns // self._period_ns, (corrected.stamp_ns, source)
            if (epoch := self.history.taking(index)) is None:
                return self._reject_stamp(index, name)
        views[key], epoch.views[corrected_key] = (view, corrected), (source, corrected)
        if index < self.history.open:
            self.late += self.history.touch(index)
        return None

    def correct_by(self, correctors: Mapping[int, ViewCorrector]) -> None:
        """Also the views that wait in open epochs: the track will take them for corrected."""
        changed, self.correctors, history = self.correctors.keys() ^ correctors.keys(), correctors, self.history
        span = history.open * self._period_ns, (history.open + history.depth + 1) * self._period_ns
        for source, view, _ in history.raw_views(*span) if changed else ():
            if source in changed:
                history.withdraw_view(source, view.stamp_ns)
                self._file_view(list(self.sources)[source], view)

    def _reject_stamp(self, index: int, source: str) -> Rejection:
        seconds = (index - self.history.open) * self._period_ns * 1e-9
        if seconds < 0:
            return self.reject(Rejection.TOO_OLD, f"{source}: a stamp {-seconds:.4g} s in the past")
        return self.reject(Rejection.FUTURE, f"{source}: a stamp {seconds:.4g} s in the future")

    def _reject_frozen(self, camera: str) -> Rejection:
        return self.reject(Rejection.DUPLICATE, f"{camera}: a picture came again with a new stamp")

    def _reject_pose(self, camera: str, verdict: int) -> Rejection:
        return self.reject(*checks.explained(verdict, f"{camera}: its robot's pose"))
