"""Learns a camera's correction and its neighbours' from their rays as the network file makes them.

It never reads a corrected ray, and only linearises about the track, so no correction can confirm itself.
"""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...core.network import Network
from ...core.state import ATTITUDE_ERROR, POSE_ERROR, POSITION, POSITION_ERROR, total_variance
from ...core.values import RAY_DIRECTION, RAY_KEYPOINT, Belief, Dynamics, View
from ...filtering.geometry import TargetGeometry
from ...filtering.motion import MotionModel
from ...filtering.propagation import Inputs, Propagator
from ...sensors.imu import MAX_GAP_NS, Sample
from . import unknowns as u
from .frame import Places
from .joint_filter import JointFilter
from .knocks import KnockDetector
from .selection import Evidence, Hypothesis, Part

MOST_CAMERAS = 32  # the first that are heard: the cost grows with the square of this
MOST_RAYS = 16  # of one image, which bounds the cost: four tags
COAST_NS, IMU_COAST_NS = 150_000_000, 1_500_000_000  # over a longer gap the prediction is no place to linearise at
SAFE_COAST_NS = 600_000_000  # with an IMU, however little the filter has settled: cameras of 2 Hz must pass
LINEAR_ANGLE = 0.02  # rad, the sigma of a prediction as a camera sees it: its square is a fraction of a pixel
WITNESS_NS = 1_000_000_000  # for how long an IMU carries the word of a camera
SAVE_NS = 3_000_000_000  # between copies of the filter: longer than a knock takes to be found
MOVED_SIGMAS = 8.0  # of pixel noise, which a still target's ray never leaves
SEED_WIDENING = 4.0  # of the track's covariance, so that what both filters have seen hardly counts twice
SEED_ATTITUDE_SIGMA, SEED_TILT_SIGMA = 0.2, 0.02  # rad more, where keypoints show the attitude and where they do not
IMU_PARTS = (
    Part("imu_shift", -1, range(u.SHARED)[u.IMU_SHIFT]),
    Part("imu_turn", -1, range(u.SHARED)[u.IMU_TURN]),
    Part("imu_clock", -1, range(u.IMU_CLOCK, u.IMU_DRIFT + 1)),
)


class Batch(NamedTuple):
    """One image of each camera, from about the same time."""

    views: Sequence[tuple[int, View]]
    seed: tuple[int, Belief]  # the track, shortly before them
    dynamics: Dynamics
    samples: Callable[[int, int], list[Sample]]  # the IMU's, of a span that ends at a stamp
    scatter: float  # the usual camera's squared residual over its pixel noise
    accused: Collection[int]  # the cameras that the track has found to disagree, by now


class Calibrator:
    def __init__(self, network: Network, sources: Sequence[str], geometry: TargetGeometry, motion: MotionModel) -> None:
        self.cameras, self._geometry = [network.cameras[name] for name in sources], geometry
        self._gate = network.fusion.gate_sigmas**2
        self._propagator = lru_cache(maxsize=2)(partial(Propagator, motion))
        self.filter = JointFilter(geometry, u.shared_prior(network.target))
        self.knocks: dict[int, KnockDetector] = {}
        is_drifting = any(each.robot and each.robot.drifts and each.self_calibrate for each in self.cameras)
        self.hypothesis = Hypothesis({"robot": 1.0} if is_drifting else {})
        self._used_ns: dict[int, int] = {}  # the stamp of each camera's last image that was taken
        self.uses_imu = False
        self._rays: dict[int, dict[float, list[float]]] = {}  # of those images, or else of its first, by keypoint
        self._passed_ns: dict[int, int] = {}  # when each camera's image last fitted
        self.longest_pause_ns = math.inf  # before the next batch. Without an IMU each batch stands alone
        self._is_astray = True
        self._saved: deque[JointFilter] = deque(maxlen=2)
        self._save_ns = -math.inf
        self.places = Places()

    @property
    def follows_robots(self) -> bool:
        return "robot" in self.hypothesis.levels

    @property
    def on_trial(self) -> set[int]:
        return {source for source, knock in self.knocks.items() if knock.is_on_trial}

    def takes(self, source: int, view: View, beside: Collection[int]) -> bool:
        """`beside` are the cameras that the batch has already."""
        if source not in self.knocks:
            return len({*self.knocks, *beside}) < MOST_CAMERAS
        return view.stamp_ns > max(self._used_ns.get(source, 0), self.knocks[source].rests_until_ns)

    def learn(self, batch: Batch) -> bool:
        """False if the batch teaches nothing: a lone camera has nothing to go by, and a still target repeats itself."""
        least = min(len(self.cameras), 2)
        batch = batch._replace(views=[(source, _bounded(view)) for source, view in self._checkable(batch)])
        rays = {source: _directions(view) for source, view in batch.views}
        self._rays = rays | self._rays
        if len(batch.views) < least or _is_vague(batch):
            return False
        moving = (source for source, view in batch.views if self._has_moved(source, rays[source], view.noise))
        if not self.follows_robots and len(list(islice(moving, least))) < least:
            return False
        self._rays |= rays
        self.places.add(batch.seed[1].mean[POSITION])
        self._used_ns |= {source: view.stamp_ns for source, view in batch.views}
        try:
            self._update(batch)
        except np.linalg.LinAlgError:
            self._is_astray = True
        return True

    def note_misplaced(self, source: int) -> None:
        """A diagnosis has singled out this camera. If the filter has not, the error may be too large for its prior."""
        knock, camera = self.knocks.get(source), self.cameras[source]
        is_explained = ("pose", source) in self.hypothesis.outliers
        if knock and self._saved and camera.self_calibrate and not (knock.jumped_ns or is_explained):
            self._jump(source, self.filter.stamp_ns)

    def note_no_delay(self) -> None:
        """A diagnosis finds none of the delay that the filter has. A jolt can pass for one."""
        self.filter.restart_imu_clock()
        levels = dict(self.hypothesis.levels)
        levels.pop("imu_clock", None)
        self.hypothesis = self.hypothesis._replace(levels=levels)

    def remounted(self) -> set[int]:
        """The cameras whose pose in the file is known to be out of date: those on robots, and knocked ones."""
        return {source for source, knock in self.knocks.items() if knock.jumped_ns or self.cameras[source].robot}

    def fitted_ns(self, sources: Iterable[int]) -> dict[int, int]:
        """When each camera's image last fitted its correction. A pose that is on trial does not count."""
        return {s: self._passed_ns[s] for s in sources if s in self._passed_ns and not self.knocks[s].is_on_trial}

    def inherit(self, old: "Calibrator", sources: Collection[int]) -> None:
        """Takes these cameras' corrections as a start. A robot's odometry may be metres off by now."""
        for source in sorted(sources):
            joint, own, self.knocks[source] = old.filter, old.filter.part_of(source), old.knocks[source]
            self.filter.add_camera(source, joint.origins[source], joint.prior[own], joint.walk[own])
            values = joint.values[own] * (np.arange(u.PER_CAMERA) < u.POSE.stop)
            self.filter.restart_camera(source, values, joint.prior[own])
        levels, outliers, _ = old.hypothesis
        kept = frozenset(key for key in outliers if key[0] == "pose" and key[1] in sources)
        self.hypothesis = Hypothesis({kind: level for kind, level in levels.items() if kind == "robot"}, kept)

    def evidence(self, left_out: Collection[int]) -> Evidence:
        """Of all cameras but these, and those on trial."""
        parts = list(IMU_PARTS)
        usual_place = self.places.moments()[0]
        for source, first in self.filter.firsts.items():
            camera, knock = self.cameras[source], self.knocks[source]
            if camera.self_calibrate and source not in left_out and not knock.is_on_trial:
                jumped = knock.jumped_ns is not None
                reach = None if camera.robot or camera.surveyed or jumped else usual_place - self.filter.origins[source]
                parts += [
                    Part("robot" if camera.robot else "pose", source, range(first, first + u.POSE.stop), jumped, reach),
                    Part("clock", source, range(first + u.CLOCK, first + u.CLOCK + 1), jumped),
                    Part("drift", source, range(first + u.DRIFT, first + u.DRIFT + 1)),
                ]
        return Evidence(parts, self.filter.values, self.filter.covariance, self.filter.prior)

    def _checkable(self, batch: Batch) -> Sequence[tuple[int, View]]:
        """An accused camera may have been knocked, and would bend the others unless two check it or it is on trial."""
        if sum(source not in batch.accused for source, _ in batch.views) >= 2:
            return batch.views
        unchecked = set(batch.accused) - self.on_trial
        return [pair for pair in batch.views if pair[0] not in unchecked]

    def _has_moved(self, source: int, rays: dict[float, list[float]], noise: float) -> bool:
        """Every keypoint must have, since one may be false."""
        before, limit = self._rays[source], MOVED_SIGMAS * math.sqrt(noise)
        return all(math.dist(ray, before[key]) > limit for key, ray in rays.items() if key in before)

    def _update(self, batch: Batch) -> None:
        joint, dynamics = self.filter, batch.dynamics
        self._note_cameras(batch.views)
        if not len(joint.mean):
            joint.restart_target(*self._widened(batch))
        if batch.seed[0] >= self._save_ns:
            self._saved.append(joint.copy())
            self._save_ns = batch.seed[0] + SAVE_NS
        offsets = joint.offsets_ns(batch.seed[0])
        views = sorted([(view.stamp_ns + offsets[source], source, view) for source, view in batch.views])
        end_ns, uses_imu = views[-1][0], self._geometry.inertial and dynamics.imu_used
        gap_ns = views[0][0] - joint.stamp_ns
        coast_ns = min(max(1.5 * self.longest_pause_ns, SAFE_COAST_NS), IMU_COAST_NS) if uses_imu else COAST_NS
        if self._is_astray or uses_imu != self.uses_imu or gap_ns > coast_ns:
            joint.restart_target(*self._widened(batch))
        start_ns, self.uses_imu = joint.stamp_ns, uses_imu
        samples = batch.samples(end_ns + MAX_GAP_NS // 8, end_ns - start_ns + MAX_GAP_NS // 2) if uses_imu else []
        inputs = Inputs(start_ns, max(end_ns, samples[-1][0]) if samples else end_ns, _led(samples, start_ns), ())
        propagator = self._propagator(dynamics.translation_noise, dynamics.rotation_noise)
        passed = joint.update(views, propagator, inputs, max(batch.scatter, 1.0), self._gate)
        self.longest_pause_ns = self._linear_span_ns(batch, end_ns - start_ns) if uses_imu else math.inf
        results = [(source, view, count) for (_, source, view), count in zip(views, passed, strict=True)]
        self._judge(results, batch, end_ns)

    def _note_cameras(self, views: Sequence[tuple[int, View]]) -> None:
        joint = self.filter
        for source, view in views:
            if source not in self.knocks:
                camera, self.knocks[source] = self.cameras[source], KnockDetector()
                joint.add_camera(source, view.origin, u.camera_prior(camera, view), u.walk_of(camera))
            # The least that a robot declares is taken for noise. What it adds to that is drift, which is being learnt.
            if self.cameras[source].robot and (declared := view.pose_covariance) is not None:
                least = joint.jitters.setdefault(source, declared)
                if total_variance(declared, POSE_ERROR) < total_variance(least, POSE_ERROR):
                    joint.jitters[source] = declared

    def _linear_span_ns(self, batch: Batch, coasted_ns: int) -> float:
        """A prediction's error grows with about the square of the time, and faster before tilt and biases settle."""
        distance = _nearest(self.filter.mean, batch)
        return coasted_ns * min(math.sqrt(LINEAR_ANGLE * distance / max(self.filter.stray_sigma, 1e-9)), 2.0)

    def _judge(self, results: Sequence[tuple[int, View, int]], batch: Batch, now_ns: int) -> None:
        """A camera has jumped if both filters find it to disagree with two others. If none agrees, it is the target."""
        fitting = [source for source, _, passed in results if 2 * passed > len(self._rays[source])]
        self._is_astray = not any(not self.knocks[source].is_on_trial for source in fitting)
        self._passed_ns |= dict.fromkeys(fitting, now_ns)
        since_ns = now_ns - WITNESS_NS * self.uses_imu
        witnesses = {s for s, at_ns in self._passed_ns.items() if at_ns >= since_ns and not self.knocks[s].is_on_trial}
        for source, view, passed in results:
            knock, camera = self.knocks[source], self.cameras[source]
            if self._is_astray or len(witnesses - {source}) < 2 or not camera.self_calibrate:
                continue
            is_contradicted = knock.is_contradicted(passed, len(self._rays[source]))
            if is_contradicted and (knock.is_on_trial or source in batch.accused):
                self._jump(source, view.stamp_ns)
            elif knock.is_on_trial and source in fitting:
                knock.note_fit(view.stamp_ns, np.median(list(self._rays[source].values()), axis=0).tolist())

    def _jump(self, source: int, stamp_ns: int) -> None:
        if not self.knocks[source].is_on_trial:
            self._go_back(stamp_ns)
        values = self.knocks[source].jump(stamp_ns, self.filter.values[self.filter.part_of(source)])
        self.filter.restart_camera(source, values, u.KNOCK)

    def _go_back(self, now_ns: int) -> None:
        """To before a knock: until it was found, that camera's rays may have bent the others."""
        old, joint = self.filter, self._saved[0].copy()
        self.filter, self._saved, self._save_ns = joint, deque([self._saved[0]], maxlen=2), now_ns + SAVE_NS
        for source, knock in self.knocks.items():
            own = old.part_of(source)
            if source not in joint.firsts:
                joint.add_camera(source, old.origins[source], old.prior[own], old.walk[own])
            if knock.is_on_trial or (knock.jumped_ns and knock.tried_ns >= joint.stamp_ns):
                joint.restart_camera(source, knock.try_again(now_ns, joint.values[own]), u.KNOCK)
        self._is_astray = True

    def _widened(self, batch: Batch) -> tuple[int, Belief]:
        """The position is left wholly open: thousands of starts would otherwise pull the cameras towards the track."""
        stamp_ns, (mean, covariance) = batch.seed
        covariance = SEED_WIDENING * covariance
        diagonal = covariance.ravel()[:: len(covariance) + 1]
        diagonal[POSITION_ERROR] += math.dist(mean[POSITION], batch.views[0][1].origin) ** 2
        if self._geometry.oriented:
            sigma = SEED_ATTITUDE_SIGMA if self._geometry.shows_orientation else SEED_TILT_SIGMA
            diagonal[ATTITUDE_ERROR] += sigma**2
        return stamp_ns, Belief(mean, covariance)


def _is_vague(batch: Batch) -> bool:
    """Too much so to linearise at, as between seldom images without an IMU."""
    mean, covariance = batch.seed[1]
    return total_variance(covariance, POSITION_ERROR) > (LINEAR_ANGLE * _nearest(mean, batch)) ** 2


def _nearest(mean: Floats, batch: Batch) -> float:
    """The distance to the nearest camera."""
    place = mean[POSITION].tolist()
    return min(math.dist(place, view.origin.tolist()) for _, view in batch.views)


def _bounded(view: View) -> View:
    return view._replace(rays=view.rays[:MOST_RAYS]) if len(view.rays) > MOST_RAYS else view


def _directions(view: View) -> dict[float, list[float]]:
    return {ray[RAY_KEYPOINT]: ray[RAY_DIRECTION] for ray in view.rays.tolist()}


def _led(samples: list[Sample], start_ns: int) -> list[Sample]:
    """From the last one by that stamp."""
    return samples[max(bisect_left(samples, (start_ns + 1,), hi=min(len(samples), 256)) - 1, 0) :]
