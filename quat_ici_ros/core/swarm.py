"""Targets that share one set of cameras, as a one-target network for each, and their recordings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .network import UNLABELLED, Camera, Fusion, Network, Target
from .tables import DetectionTable, ImuTable, PoseTable, Recording


@dataclass(frozen=True)
class Swarm:
    """A file with `target` is a swarm of one, which keeps the topics and files that name no target."""

    networks: Mapping[str, Network]  # by the file's name for each target. They differ in nothing else

    @staticmethod
    def of(network: Network) -> "Swarm":
        return Swarm({network.target.name: network})

    @staticmethod
    def among(network: Network, targets: Iterable[Target]) -> "Swarm":
        """These targets, in place of the network's own."""
        targets = list(targets)
        ids = [keypoint for target in targets for keypoint in target.keypoints]
        names = [name for target in targets for name in {target.name, *target.names}]
        if not targets or len(set(ids)) < len(ids) or len(set(names)) < len(names):
            raise ValueError("a swarm needs a target, and no two may share a name or a keypoint's id")
        if any(target.count and target.motion == "imu" for target in targets):
            raise ValueError("look-alikes have no IMU: give each target that has one a name of its own")
        return Swarm({target.name: replace(network, target=target, in_swarm=True) for target in targets})

    @property
    def is_named(self) -> bool:
        """Whether its topics and files carry the targets' names."""
        return self._any.in_swarm

    @property
    def has_look_alikes(self) -> bool:
        return any(network.target.count for network in self.networks.values())

    @property
    def cameras(self) -> Mapping[str, Camera]:
        return self._any.cameras

    @property
    def filming(self) -> list[str]:
        """The cameras that find the targets in their own images."""
        return [name for name, camera in self.cameras.items() if camera.detections.type == "image"]

    @property
    def fusion(self) -> Fusion:
        return self._any.fusion

    @property
    def world_frame(self) -> str:
        return self._any.world_frame

    @cached_property
    def tracked(self) -> Mapping[str, Network]:
        """By the name that poses are published under: a kind of look-alikes has one for each number."""
        return {
            name: replace(network, target=replace(network.target, name=name))
            for network in self.networks.values()
            for name in network.target.names
        }

    @property
    def scopes(self) -> list[str]:
        """The names that the cameras report their health under."""
        return [network.scope(camera) for network in self.networks.values() for camera in self.cameras]

    @cached_property
    def pooled(self) -> Network:
        """For reading a detector's output: all keypoints and tags as if of one target, which is never tracked."""
        target = pooled([network.target for network in self.networks.values()])
        return replace(self._any, target=target) if self.is_named else self._any

    @cached_property
    def anonymous_ids(self) -> frozenset[int]:
        """The keypoint ids that do not say which target a detection shows."""
        alike = (network.target for network in self.networks.values() if network.target.count)
        return frozenset([UNLABELLED, *(key for target in alike for key in target.keypoints)])

    def changed(self, **shared: Any) -> "Swarm":
        """With other `cameras` or another `fusion`."""
        return Swarm({name: replace(network, **shared) for name, network in self.networks.items()})

    @property
    def _any(self) -> Network:
        return next(iter(self.networks.values()))


def pooled(targets: list[Target]) -> Target:
    keypoints = {key: point for target in targets for key, point in target.keypoints.items()}
    tags = {key: tag for target in targets for key, tag in target.tags.items()}
    return Target("targets", "constant_velocity", keypoints, tags=tags)


@dataclass(frozen=True)
class SwarmRecording:
    """All that estimators may see of a swarm's flight."""

    swarm: Swarm
    detections: Mapping[str, DetectionTable]  # by camera, of all targets
    imus: Mapping[str, ImuTable] = field(default_factory=dict)  # by target
    robot_poses: Mapping[str, PoseTable] = field(default_factory=dict)  # by camera

    @staticmethod
    def of(recording: Recording) -> "SwarmRecording":
        imus = {} if recording.imu is None else {recording.network.target.name: recording.imu}
        return SwarmRecording(Swarm.of(recording.network), recording.detections, imus, recording.robot_poses)

    @cached_property
    def needs_labels(self) -> bool:
        anonymous = list(self.swarm.anonymous_ids)
        return any(np.isin(table.keypoints, anonymous).any() for table in self.detections.values())

    @property
    def pooled(self) -> Recording:
        """Every detection. The IMU is there only for a file with `target`."""
        network = self.swarm.pooled
        return Recording(network, self.detections, self.imus.get(network.target.name), self.robot_poses)

    def needs_imu(self, name: str) -> bool:
        """Of several targets, one whose keypoints are never named may have stayed on the shelf."""
        network = self.swarm.networks[name]
        return network.target.motion == "imu" and (not network.in_swarm or bool(self.part(name).detections))

    def part(self, name: str, labelled: Mapping[str, DetectionTable] | None = None) -> Recording:
        """One target's flight: the detections that carry its ids, and those that were `labelled` as its own."""
        network = self.swarm.tracked.get(name) or self.swarm.networks[name]
        ids, own = list(network.target.keypoints.keys() - self.swarm.anonymous_ids), {}
        for camera, table in self.detections.items():
            rows = np.isin(table.keypoints, ids)
            parts = [table if rows.all() else table.take(rows), *filter(None, [(labelled or {}).get(camera)])]
            if len((merged := DetectionTable.merged(parts)).stamps_ns):
                own[camera] = merged
        return Recording(network, own, self.imus.get(name), self.robot_poses)
