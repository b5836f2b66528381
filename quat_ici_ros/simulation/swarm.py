"""A simulated flight of several targets, which hide each other from the cameras."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import rotations
from ..core.arrays import Vector3
from ..core.network import UNLABELLED, Network, Target
from ..core.swarm import Swarm, SwarmRecording
from ..core.tables import DetectionTable, PoseTable, Recording
from .paths import FlightPath
from .scene import Scene, as_reported, gives_no_labels, with_lenses
from .sensors import camera_poses

LEAD_S = 17.0  # of each target over the one before it: no small multiple of any path's period
HULL_RADIUS = 0.05  # m: about a target's origin, it hides the others' keypoints


class SwarmScene:
    """As `Scene`, whose options it takes. All are by the names that poses are published under.

    Targets with none of `paths` follow one another along one. Cameras with unlabelled detections also see `lamps`.
    """

    def __init__(
        self,
        swarm: Swarm,
        seed: int = 0,
        *,
        paths: Mapping[str, FlightPath] | None = None,
        lamps: Sequence[Vector3] = (),
        **options: Any,
    ) -> None:
        self.swarm = swarm = swarm.changed(cameras=with_lenses(swarm.pooled).cameras)
        self.scenes: dict[str, Scene] = {}
        lead = Scene(next(iter(swarm.tracked.values())), seed, **options).path
        for index, (name, network) in enumerate(swarm.tracked.items()):
            path = (paths or {}).get(name) or (_ahead(lead, index * LEAD_S) if index else lead)
            own: dict[str, Any] = {"path": path}
            self.scenes[name] = Scene(network, seed, robots_about=lead, **options | own)
        self._lamps = None
        if lamps:
            network = _lamps_in(swarm.pooled, lamps)
            still: dict[str, Any] = {"path": FlightPath((0.0, 0.0, 0.0)), "false_rate": 0.0, "clutter_rate": 0.0}
            self._lamps = Scene(network, seed, robots_about=lead, **options | still)

    def next(self, duration_s: float) -> tuple[SwarmRecording, dict[str, PoseTable]]:
        """All that happens in the next `duration_s`, and the truths."""
        parts, truths = self.next_apart(duration_s)
        return self.joined(parts, duration_s), truths

    def next_apart(self, duration_s: float) -> tuple[dict[str, Recording], dict[str, PoseTable]]:
        """Each target's own recording, with true ids, for `joined` to finish."""
        flights = {name: scene.next_labelled(duration_s) for name, scene in self.scenes.items()}
        parts = {name: replace(own, detections=self._unhidden(name, own)) for name, (own, _) in flights.items()}
        return parts, {name: truth for name, (_, truth) in flights.items()}

    def joined(self, parts: Mapping[str, Recording], duration_s: float) -> SwarmRecording:
        swarm, seen = self.swarm, [part.detections for part in parts.values()]
        if self._lamps:
            lit = self._lamps.next_labelled(duration_s)[0].detections
            seen.append({name: _without_ids(lit[name]) for name in lit if gives_no_labels(swarm, name)})
        merged = {name: DetectionTable.merged([own[name] for own in seen if name in own]) for name in swarm.cameras}
        imus = {name: part.imu for name, part in parts.items() if part.imu}
        return SwarmRecording(swarm, as_reported(swarm, merged), imus, next(iter(parts.values())).robot_poses)

    def _unhidden(self, name: str, recording: Recording) -> Mapping[str, DetectionTable]:
        """Without the detections whose keypoints lie behind another target's hull."""
        scene, tables, cameras = self.scenes[name], recording.detections, self.swarm.cameras
        stamps = {camera: table.stamps_ns + cameras[camera].time_offset_ns for camera, table in tables.items()}
        stamps_ns = np.concatenate(list(stamps.values()))
        if len(self.scenes) == 1 or not len(stamps_ns):
            return tables
        motion, keypoints = scene.motion(stamps_ns), scene.network.target.keypoints
        levers = np.array(
            [keypoints[key] for table in tables.values() for key in table.keypoints.tolist()], dtype=float
        )
        places = [camera_poses(cameras[each], scene.robot_motion(each, own))[0] for each, own in stamps.items()]
        origins = np.concatenate(
            [np.broadcast_to(p, (len(s), 3)) for p, s in zip(places, stamps.values(), strict=True)]
        )
        sights = motion.positions + rotations.rotate(motion.orientations_xyzw, levers) - origins
        is_clear = np.ones(len(stamps_ns), dtype=bool)
        for other in self.scenes.values():
            if other is not scene:
                hulls = other.path.positions((stamps_ns - other.start_ns) / 1e9) - origins
                shares = np.sum(hulls * sights, axis=1) / np.sum(sights**2, axis=1)
                misses = np.linalg.norm(hulls - shares[:, None] * sights, axis=1)
                is_clear &= ~((shares > 0) & (shares < 1) & (misses < HULL_RADIUS))
        flags = np.split(is_clear, np.cumsum([len(each) for each in stamps.values()]))
        return {camera: table.take(own) for (camera, table), own in zip(tables.items(), flags, strict=False)}


def simulate_swarm(
    swarm: Swarm, duration_s: float, seed: int = 0, **options: Any
) -> tuple[SwarmRecording, dict[str, PoseTable]]:
    """The recording of one flight, and its truths by name. The options are those of `SwarmScene`."""
    return SwarmScene(swarm, seed, **options).next(duration_s)


def _ahead(path: FlightPath, seconds: float) -> FlightPath:
    waves = tuple(wave._replace(phase=wave.phase + wave.frequency * seconds) for wave in path.waves)
    return replace(path, waves=waves, heading=path.heading + path.heading_rate * seconds)


def _without_ids(table: DetectionTable) -> DetectionTable:
    return replace(table, keypoints=np.full_like(table.keypoints, UNLABELLED))


def _lamps_in(network: Network, places: Sequence[Vector3]) -> Network:
    return replace(network, target=Target("lamps", "constant_velocity", dict(enumerate(places))), in_swarm=True)
