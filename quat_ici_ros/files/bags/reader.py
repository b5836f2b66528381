"""Gathers a bag's messages into a recording. Stamps come from headers: when a message was recorded does not matter."""

import math
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.errors import InputError, listed, notice
from ...core.lens import Lens
from ...core.network import UNLABELLED, Camera, Network
from ...core.state import ORIENTATION, POSE, POSITION
from ...core.swarm import Swarm, SwarmRecording
from ...core.tables import DetectionTable, ImuTable, PoseTable
from ...core.values import Rejection
from .. import messages
from ..messages import UnusableMessage
from ..tables.ordering import detection_table, imu_table, pose_table, restart_in
from ..tables.poses import UNIT_WITHIN, are_covariances
from .parts import only_images
from .topics import Input, find_inputs, find_truth, no_imu, with_found_detections

if TYPE_CHECKING:
    from .storage import Bag

ZERO_STAMPS = "every header.stamp is zero. Its publisher must stamp each message."


def recording_in(bag: "Bag", swarm: Swarm, beside_images: bool = False) -> SwarmRecording:
    """Images are not read. With `beside_images`, the caller sees to them."""
    network = swarm.pooled
    images: dict[str, _Images] = {}
    lenses: dict[str, _Lenses] = {}
    robots: dict[str, _Poses] = {}
    imus: dict[str, _Imu] = {}
    collectors: dict[Input, _Collector] = {}
    recorded = swarm if beside_images else with_found_detections(bag, swarm)
    inputs = find_inputs(bag, recorded)
    if (filmed := [each.camera for each in inputs if each.role == "images"]) and not beside_images:
        if not any(each.role == "detections" for each in inputs):
            raise only_images(bag.path)
        notice(f"{bag.path}: the images of {listed(filmed)} are left out. To use them, run `quat-ici detect` first.")
    for each in inputs:
        if each.role == "imu":
            collectors[each] = imus[each.target] = _Imu()
        elif each.role == "detections":
            collectors[each] = images[each.camera] = _Images(recorded, each.camera)
        elif each.role == "lens":
            collectors[each] = lenses[each.camera] = _Lenses(needed=network.cameras[each.camera].lens is None)
        elif each.role == "robot":
            collectors[each] = robots[each.camera] = _Poses()
    _collect(bag, collectors)
    detections = {name: collector.table() for name, collector in images.items() if collector.stamps_ns}
    if not detections and not beside_images:
        refusals = [collector.first_refusal for collector in images.values() if collector.first_refusal]
        raise InputError(
            f"{bag.path}: no camera ever detects the target: {next(iter(refusals), 'every image is empty')}."
        )
    cameras = {
        name: _with_lens(bag, camera, lenses[name].lenses) if name in lenses else camera
        for name, camera in network.cameras.items()
    }
    robot_poses = {name: collector.table() for name, collector in robots.items()}
    samples = {name: collector.table() for name, collector in imus.items()}
    recording = SwarmRecording(swarm.changed(cameras=cameras), detections, samples, robot_poses)
    for name in swarm.networks:
        if name not in samples and recording.needs_imu(name):
            raise no_imu(bag, swarm, swarm.networks[name])
    return recording


def _with_lens(bag: "Bag", camera: Camera, lenses: set[Lens]) -> Camera:
    if len(lenses) > 1:
        raise InputError(
            f"{bag.path}: {camera.name}'s CameraInfo changes during the bag, but a recording has one lens per camera. "
            "Split the bag there, or give a calibration file in place of camera_info_topic."
        )
    return replace(camera, lens=next(iter(lenses), camera.lens))


def truth_in(bag: "Bag", network: Network) -> PoseTable | None:
    source, poses = find_truth(bag, network), _Poses(needed=False)
    if source is None:
        return None
    _collect(bag, {source: poses})
    return poses.table() if poses.stamps_ns else None


class _Collector(ABC):
    """One topic's rows of numbers. What a node would reject is counted and left out."""

    def __init__(self, needed: bool = True) -> None:
        self.needed = needed  # whether it is an error if no message can be used
        self.stamps_ns, self.values = array("q"), array("d")
        self.taken = self.refused = 0
        self.first_refusal = ""

    @abstractmethod
    def add(self, message: Any) -> None: ...

    def take(self, message: Any) -> None:
        self.taken += 1
        if message is None:
            self._refuse("its bytes do not decode as this type")
            return
        try:
            self.add(message)
        except UnusableMessage as error:
            self._refuse(str(error))
        except AttributeError as error:
            self._refuse(f"this version of the type has no field {error.name!r}")

    def append(self, stamps_ns: Iterable[int], values: list[float]) -> None:
        if not all(map(math.isfinite, values)):
            raise UnusableMessage(Rejection.NOT_FINITE, "it holds NaN or infinity")
        self.stamps_ns.extend(stamps_ns)
        self.values.extend(values)

    def columns(self) -> tuple[Ints, Floats]:
        return np.array(self.stamps_ns, dtype=np.int64), np.array(self.values).reshape(len(self.stamps_ns), -1)

    def account(self, place: str) -> None:
        if self.needed and self.refused == self.taken and not self.stamps_ns:
            raise InputError(f"{place}: no message can be used: {self.first_refusal or 'it has none after all'}.")
        if self.taken > 1 and self.stamps_ns and not any(self.stamps_ns):
            raise InputError(f"{place}: {ZERO_STAMPS}")
        if self.stamps_ns and (row := restart_in(*self.columns())) is not None:
            before, after = (self.stamps_ns[each] / 1e9 for each in (row - 1, row))
            raise InputError(
                f"{place}: time starts again within the bag: the stamps go back from {before:.3f} s to {after:.3f} s, "
                "and pass through times that hold other data. A simulator or a device was restarted, or two flights "
                "were joined. Cut the bag there, as with `ros2 bag convert`, and give one part at a time."
            )
        if self.refused:
            share = f"{self.refused} of {self.taken} messages"
            notice(f"{place}: leaving out data of {share}. The first: {self.first_refusal}.")

    def _refuse(self, why: str) -> None:
        self.refused += 1
        self.first_refusal = self.first_refusal or why


class _Imu(_Collector):
    def add(self, message: Any) -> None:
        rate, force = message.angular_velocity, message.linear_acceleration
        self.append([messages.stamp_of(message)], [rate.x, rate.y, rate.z, force.x, force.y, force.z])

    def table(self) -> ImuTable:
        return imu_table(*self.columns())


class _Images(_Collector):
    def __init__(self, swarm: Swarm, camera: str) -> None:
        super().__init__(needed=False)
        network = swarm.pooled
        self._section = "any target's keypoints" if swarm.is_named else "target.keypoints"
        self._known = {UNLABELLED, *network.target.keypoints}
        self._reader = messages.DetectionReader(network, camera)

    def add(self, message: Any) -> None:
        stamp_ns, keypoints, pixels = self._reader.read(message)
        rows = [(keypoint, u, v) for keypoint, (u, v) in zip(keypoints, pixels.tolist(), strict=True)]
        sound = [row for row in rows if row[0] in self._known and math.isfinite(row[1]) and math.isfinite(row[2])]
        self.append([stamp_ns] * len(sound), [value for row in sound for value in row])
        if unknown := set(keypoints) - self._known:
            raise UnusableMessage(Rejection.UNKNOWN_KEYPOINT, f"keypoint {min(unknown)} is not in {self._section}")
        if len(sound) < len(rows):
            raise UnusableMessage(Rejection.NOT_FINITE, "it holds NaN or infinity")

    def table(self) -> DetectionTable:
        stamps_ns, values = self.columns()
        return detection_table(stamps_ns, values[:, 0].astype(np.int64), values[:, 1:])


class _Poses(_Collector):
    def add(self, message: Any) -> None:
        position, orientation, covariance = messages.pose_of(message)
        if not abs(math.hypot(*orientation) - 1) <= UNIT_WITHIN:
            raise UnusableMessage(Rejection.BAD_QUATERNION, "its orientation is not a unit quaternion")
        if covariance is not None and not (np.isfinite(covariance).all() and are_covariances(covariance)):
            raise UnusableMessage(Rejection.BAD_COVARIANCE, "its covariance is not symmetric and positive")
        entries = [0.0] * 36 if covariance is None else covariance.ravel().tolist()
        self.append([messages.stamp_of(message)], [*position, *orientation, *entries])

    def table(self) -> PoseTable:
        stamps_ns, values = self.columns()
        entries = values[:, POSE.stop :]
        covariances = entries.reshape(-1, 6, 6) if entries.any() else None
        return pose_table(stamps_ns, values[:, POSITION], values[:, ORIENTATION], covariances)


class _Lenses(_Collector):
    def __init__(self, needed: bool) -> None:
        super().__init__(needed)
        self.lenses: set[Lens] = set()

    def add(self, message: Any) -> None:
        self.lenses.add(messages.lens_of(message))


def _collect(bag: "Bag", collectors: Mapping[Input, _Collector]) -> None:
    listeners: dict[tuple[str, str], list[_Collector]] = {}  # cameras on one robot share its topic
    for source, collector in collectors.items():
        listeners.setdefault((source.topic, source.message), []).append(collector)
    for topic, kind, message in bag.messages(listeners):
        for collector in listeners[topic, kind]:
            collector.take(message)
    for source, collector in collectors.items():
        collector.account(f"{bag.path}: {source.topic}")
