"""What the simulator publishes and when: a recording, or a simulated flight without end. Nothing here imports ROS."""

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from ...core.arrays import Ints
from ...core.errors import InputError
from ...core.swarm import SwarmRecording
from ...core.tables import DetectionTable, ImuTable, PoseTable
from ...files.network.reader import read_swarm
from ..processes import require_filming
from ..transport.cdr import NS_PER_S, STAMP_RANGE_NS

if TYPE_CHECKING:
    from ...simulation.images.film import Film

CHUNK_NS = NS_PER_S  # of flight made at a time: short, so that making it does not hold up the messages
LONGEST_GAP_NS = 60 * NS_PER_S  # a longer silence in a recording is skipped, so one wild stamp cannot stall it
MARGIN_NS = 3600 * NS_PER_S  # estimators run on after a flight, and their stamps must fit too

Table = TypeVar("Table", DetectionTable, ImuTable, PoseTable)
Truths = dict[str, PoseTable]  # by the names that poses are published under


class Chunk(NamedTuple):
    """All that happens in a span of the flight's own clock."""

    start_ns: int
    end_ns: int
    recording: SwarmRecording
    truths: Truths


class SimulatedFlight:
    """Its own clock starts at 0. The same network and seed give the same flight in any process."""

    def __init__(self, network_path: Path | str, seed: int, duration_s: float, images: bool = False) -> None:
        from ...simulation.swarm import SwarmScene

        self._seed, self._has_images = seed, images
        self._scene = scene = SwarmScene(read_swarm(network_path), seed)
        self._again = partial(SwarmScene, scene.swarm, seed, path=next(iter(scene.scenes.values())).path)
        self.swarm = scene.swarm
        self.spans = [(0, round(duration_s * 1e9) if duration_s else STAMP_RANGE_NS.stop)]
        self.endless, self.has_truth = not duration_s, True

    def film(self) -> "Film | None":
        """From the start. None unless it has images."""
        if not self._has_images:
            return None
        from ...simulation.images.film import Film

        return Film(self._scene, self._seed)

    def shift_ns(self, wall_ns: int) -> int:
        """It takes place now, so that tools on the wall clock can follow it."""
        return wall_ns - wall_ns % self.swarm.fusion.period_ns

    def chunks(self) -> Iterator[Chunk]:
        scene = self._again()
        for start_ns, end_ns in _pieces(self.spans):
            yield Chunk(start_ns, end_ns, *scene.next((end_ns - start_ns) / 1e9))

    def truths(self, start_ns: int, end_ns: int) -> Truths:
        """Enough of them to score the epochs between two stamps."""
        period_ns = self.swarm.fusion.period_ns
        stamps = period_ns * np.arange(start_ns // period_ns, end_ns // period_ns + 1)
        motions = {name: scene.motion(stamps) for name, scene in self._scene.scenes.items()}
        return {
            name: PoseTable(stamps, motion.positions, motion.orientations_xyzw, velocities=motion.velocities)
            for name, motion in motions.items()
        }

    def recording(self, end_ns: int) -> SwarmRecording:
        """With images, those are drawn and searched again: the nodes keep what they found to themselves."""
        recording, film = self.sensed(end_ns)[0], self.film()
        return film.with_detections(recording, end_ns) if film else recording

    def sensed(self, end_ns: int) -> tuple[SwarmRecording, Truths]:
        """With simulated detections for every camera."""
        return self._again().next(end_ns / 1e9)

    def robot_truths(self, recording: SwarmRecording) -> dict[str, PoseTable]:
        return next(iter(self._scene.scenes.values())).robot_truths(recording.robot_poses)


class RecordedFlight:
    endless = False

    def __init__(self, path: Path | str, network_path: Path | str | None, duration_s: float) -> None:
        from ...files.recording import read_swarm_recording, read_truths

        self._recording = whole = read_swarm_recording(path, network_path)
        self.swarm, self._truths = whole.swarm, read_truths(path, whole.swarm)
        self.has_truth = bool(self._truths)
        stamps = [table.stamps_ns + self.swarm.cameras[name].time_offset_ns for name, table in whole.detections.items()]
        stamps += [table.stamps_ns + self._imu_offset_ns(name) for name, table in whole.imus.items()]
        if not sum(map(len, stamps)):
            raise InputError(f"{path} holds no detections and no IMU samples: there is nothing to publish")
        self.spans = _spans(np.sort(np.concatenate(stamps)), round(duration_s * 1e9))

    def film(self) -> None:
        """A recording is published as detections."""

    def shift_ns(self, wall_ns: int) -> int:
        """Stamps stay as they were recorded, unless a ROS message cannot hold them."""
        start_ns, end_ns = max(self.spans, key=lambda span: span[1] - span[0])
        if start_ns >= 0 and end_ns + MARGIN_NS in STAMP_RANGE_NS:
            return 0
        return wall_ns - start_ns - (wall_ns - start_ns) % self.swarm.fusion.period_ns

    def chunks(self) -> Iterator[Chunk]:
        for start_ns, end_ns in _pieces(self.spans):
            truths = {name: _between(truth, start_ns, end_ns) for name, truth in self._truths.items()}
            yield Chunk(start_ns, end_ns, self._part(start_ns, end_ns), truths)

    def truths(self, start_ns: int, end_ns: int) -> Truths:
        return {name: _between(truth, start_ns - CHUNK_NS, end_ns + CHUNK_NS) for name, truth in self._truths.items()}

    def recording(self, end_ns: int) -> SwarmRecording:
        return self._part(self.spans[0][0], end_ns)

    def robot_truths(self, recording: SwarmRecording) -> dict[str, PoseTable]:
        return {}

    def _imu_offset_ns(self, target: str) -> int:
        return self.swarm.networks[target].target.imu_offset_ns

    def _part(self, start_ns: int, end_ns: int) -> SwarmRecording:
        def within(table: Table, offset_ns: int = 0) -> Table:
            return _between(table, start_ns - offset_ns, end_ns - offset_ns)

        whole, cameras = self._recording, self.swarm.cameras
        detections = {name: within(table, cameras[name].time_offset_ns) for name, table in whole.detections.items()}
        imus = {name: within(table, self._imu_offset_ns(name)) for name, table in whole.imus.items()}
        return SwarmRecording(self.swarm, detections, imus, {n: within(t) for n, t in whole.robot_poses.items()})


Flight = SimulatedFlight | RecordedFlight


def open_flight(
    network: Path | str | None, recording: Path | str | None, seed: int, duration_s: float, images: bool = False
) -> Flight:
    """A duration of 0 is the whole recording, or no end."""
    if images:
        network = network or default_network(has_images=True)
        require_filming(read_swarm(network), network, recording)
    if recording:
        return RecordedFlight(recording, network or None, duration_s)
    return SimulatedFlight(network or default_network(), seed, duration_s, images)


def default_network(is_swarm: bool = False, has_images: bool = False) -> Path:
    from ...files.locations import config_dir

    return config_dir() / ("swarm.yaml" if is_swarm else "tags.yaml" if has_images else "network.yaml")


def _spans(stamps_ns: Ints, duration_ns: int) -> list[tuple[int, int]]:
    """The stretches that have data, cut to a total duration."""
    breaks = np.flatnonzero(stamps_ns[1:] - LONGEST_GAP_NS > stamps_ns[:-1])
    starts, lasts = stamps_ns[np.r_[0, breaks + 1]].tolist(), stamps_ns[np.r_[breaks, -1]].tolist()
    spans, left_ns = [], duration_ns or 2**64
    for start_ns, last_ns in zip(starts, lasts, strict=True):
        length_ns = min(last_ns + 1 - start_ns, left_ns)
        if length_ns > 0:
            spans.append((start_ns, start_ns + length_ns))
        left_ns -= length_ns
    return spans


def _pieces(spans: list[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    for start_ns, end_ns in spans:
        for piece_ns in range(start_ns, end_ns, CHUNK_NS):
            yield piece_ns, min(piece_ns + CHUNK_NS, end_ns)


def _between(table: Table, start_ns: int, end_ns: int) -> Table:
    rows = slice(*np.searchsorted(table.stamps_ns, [start_ns, end_ns]))
    columns = {item.name: getattr(table, item.name) for item in fields(table)}
    return replace(table, **{name: column[rows] for name, column in columns.items() if column is not None})
