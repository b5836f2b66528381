"""A live estimator's input, from bytes to the filter. Nothing here imports ROS."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from ...core.arrays import Floats
from ...core.swarm import Swarm
from ...core.values import Prior, Rejection
from ...estimator.prior_checks import is_plausible
from ...files.messages import DetectionReader, Image, UnusableMessage
from ..transport import wire
from .adaptations import HeardAdaptations
from .scheduler import EpochScheduler

MAX_WAITING = 64  # messages: bounds the memory that a flood takes, and is more than a usual epoch holds

# A poller hands the same bytes to each node of its process in turn.
_decode_imu_once, _decode_prior_once = lru_cache(1)(wire.decode_imu), lru_cache(1)(wire.decode_prior)


class Inbox:
    """Notes when each message arrived, and leaves it until the next step needs it.

    A node sleeps between messages, and wakes with cold caches. Decoding an epoch's messages in one go costs a
    fraction of decoding each as it comes.
    """

    def __init__(self, swarm: Swarm, camera: str, scheduler: EpochScheduler) -> None:
        self.received = 0
        self.read_clock: Callable[[], int] = time.monotonic_ns
        self.link_is_up: Callable[[str, int], bool] | None = None  # by sender and stamp, in a simulation
        self._estimator = estimator = scheduler.estimator
        self.set_lens, self.reject = estimator.set_lens, estimator.reject
        self._scheduler = scheduler
        self._read_image: Callable[[Any], Image] = wire.decode_detections
        if swarm.pooled.listener(camera).detections.type not in ("detections", "image"):
            self._read_image = DetectionReader(swarm.pooled, camera).read
        self._adaptations = defaultdict[tuple[str, int], HeardAdaptations](HeardAdaptations)  # and fingerprint
        self._decode_imu = _decode_imu_once if swarm.is_named else wire.decode_imu
        self._decode_prior = _decode_prior_once if swarm.is_named else wire.decode_prior
        self._period_ns = swarm.fusion.period_ns
        self._waiting: list[tuple[Callable[..., object], tuple[Any, ...]]] = []

    def on_imu(self, target: str, data: bytes) -> None:
        self._put(self.take_imu, target, self.read_clock(), data)
        if self._scheduler.awaits_imu(target):
            self.flush()

    def on_detections(self, message: Any) -> None:
        self._put(self.take_image, self.read_clock(), message)

    def on_found(self, arrival_ns: int, image: Image) -> None:
        """What this node's own detector found."""
        self._put(self._add_image, arrival_ns, *image)

    def add_robot_pose(
        self, stamp_ns: int, position: Sequence[float], orientation_xyzw: Sequence[float], covariance: Floats | None
    ) -> None:
        self._put(self._estimator.add_robot_pose, stamp_ns, position, orientation_xyzw, covariance)

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        for take, values in waiting:
            take(*values)

    def _put(self, take: Callable[..., object], *values: Any) -> None:
        self.received += 1
        self._waiting.append((take, values))
        if len(self._waiting) >= MAX_WAITING:
            self.flush()

    def take_imu(self, target: str, arrival_ns: int, data: bytes) -> None:
        try:
            stamp_ns, angular_rate, specific_force = self._decode_imu(data)
        except wire.WireError as error:
            self.reject(error.reason, f"IMU: {error}", target)
        else:
            self._scheduler.add_imu(arrival_ns, target, stamp_ns, angular_rate, specific_force)

    def take_image(self, arrival_ns: int, message: Any) -> None:
        try:
            stamp_ns, keypoints, pixels = self._read_image(message)
        except (wire.WireError, UnusableMessage) as error:
            self.reject(error.reason, str(error))
        else:
            self._add_image(arrival_ns, stamp_ns, keypoints, pixels)

    def _add_image(self, arrival_ns: int, stamp_ns: int, keypoints: Sequence[int], pixels: Floats) -> None:
        self._scheduler.note_image(arrival_ns, stamp_ns)
        self._estimator.add_detections(stamp_ns, keypoints, pixels)

    def take_prior(self, neighbour: str, arrival_ns: int, data: bytes) -> None:
        try:
            prior = self._decode_prior(data)
            if self._is_carried(neighbour, prior):
                self._scheduler.add_prior(arrival_ns, self._adaptations[neighbour, prior.fingerprint].attach(prior))
        except wire.WireError as error:
            self.reject(error.reason, f"a prior of {neighbour}: {error}")

    def take_adaptation(self, neighbour: str, _: int, data: bytes) -> None:
        try:
            heard = wire.decode_adaptation(data)
            if not self._is_carried(neighbour, heard):
                return
            if not is_plausible(heard.dynamics, heard.compensation, heard.stamp_ns + self._period_ns):
                raise wire.WireError(Rejection.OUT_OF_RANGE, "it has an impossible noise, delay, scale or time")
            self._adaptations[neighbour, heard.fingerprint].add(heard)
        except wire.WireError as error:
            self.reject(error.reason, f"an adaptation for the priors of {neighbour}: {error}")

    def take_look_alike(self, neighbour: str, _: int, data: bytes) -> None:
        try:
            message = wire.decode_look_alike(data)
            prior = message.prior
            if self._is_carried(neighbour, prior) and not self._scheduler.sheds(neighbour, prior.stamp_ns):
                self._estimator.add_prior(message)
        except wire.WireError as error:
            self.reject(error.reason, f"a prior of {neighbour}'s look-alike: {error}")

    def _is_carried(self, neighbour: str, message: Prior | wire.Adaptation) -> bool:
        """False if a simulated link drops it. Raises if it is not that neighbour's, or not of this network."""
        if self.link_is_up and not self.link_is_up(neighbour, message.stamp_ns):
            return False
        if message.camera != neighbour:
            raise wire.WireError(Rejection.UNKNOWN_CAMERA, f"it says that it is from {message.camera[:80]!r}")
        if not self._estimator.knows(message.fingerprint):
            raise wire.WireError(Rejection.OTHER_NETWORK, "its network file has another rate, frame or target")
        return True
