"""What the simulator publishes and when: a recording, or a simulated flight without end. Nothing here imports ROS."""

from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from ...core.arrays import Ints
from ...core.errors import InputError
from ...core.tables import DetectionTable, ImuTable, PoseTable, Recording
from ...files.network.reader import read_network
from ..transport.cdr import NS_PER_S, STAMP_RANGE_NS

CHUNK_NS = NS_PER_S  # of flight made at a time: short, so that making it does not hold up the messages
LONGEST_GAP_NS = 60 * NS_PER_S  # a longer silence in a recording is skipped, so one wild stamp cannot stall it
MARGIN_NS = 3600 * NS_PER_S  # estimators run on after a flight, and their stamps must fit too

Table = TypeVar("Table", DetectionTable, ImuTable, PoseTable)


class Chunk(NamedTuple):
    """All that happens in a span of the flight's own clock."""

    start_ns: int
    end_ns: int
    recording: Recording
    truth: PoseTable | None


class SimulatedFlight:
    """Its own clock starts at 0. The same network and seed give the same flight in any process."""

    def __init__(self, network_path: Path | str, seed: int, duration_s: float) -> None:
        from ...simulation.scene import Scene

        self._seed, self._scene = seed, Scene(read_network(network_path), seed)
        self.network = self._scene.network
        self.spans = [(0, round(duration_s * 1e9) if duration_s else STAMP_RANGE_NS.stop)]
        self.endless, self.has_truth = not duration_s, True

    def shift_ns(self, wall_ns: int) -> int:
        """It takes place now, so that tools on the wall clock can follow it."""
        return wall_ns - wall_ns % self.network.fusion.period_ns

    def chunks(self) -> Iterator[Chunk]:
        scene = type(self._scene)(self.network, self._seed, path=self._scene.path)
        for start_ns, end_ns in _pieces(self.spans):
            yield Chunk(start_ns, end_ns, *scene.next((end_ns - start_ns) / 1e9))

    def truth(self, start_ns: int, end_ns: int) -> PoseTable | None:
        """Enough of it to score the epochs between two stamps."""
        period_ns = self.network.fusion.period_ns
        stamps = period_ns * np.arange(start_ns // period_ns, end_ns // period_ns + 1)
        motion = self._scene.motion(stamps)
        return PoseTable(stamps, motion.positions, motion.orientations_xyzw, velocities=motion.velocities)

    def recording(self, end_ns: int) -> Recording:
        return type(self._scene)(self.network, self._seed, path=self._scene.path).next(end_ns / 1e9)[0]

    def robot_truths(self, recording: Recording) -> dict[str, PoseTable]:
        return self._scene.robot_truths(recording.robot_poses)


class RecordedFlight:
    endless = False

    def __init__(self, path: Path | str, network_path: Path | str | None, duration_s: float) -> None:
        from ...files.recording import read_ground_truth, read_recording

        self._recording = read_recording(path, network_path)
        self._truth = read_ground_truth(path, self._recording.network)
        self.network, self.has_truth = self._recording.network, self._truth is not None
        stamps = [table.stamps_ns + self._offset_ns(name) for name, table in self._recording.detections.items()]
        if self._recording.imu:
            stamps.append(self._recording.imu.stamps_ns + self.network.target.imu_offset_ns)
        if not sum(map(len, stamps)):
            raise InputError(f"{path} holds no detections and no IMU samples: there is nothing to publish")
        self.spans = _spans(np.sort(np.concatenate(stamps)), round(duration_s * 1e9))

    def shift_ns(self, wall_ns: int) -> int:
        """Stamps stay as they were recorded, unless a ROS message cannot hold them."""
        start_ns, end_ns = max(self.spans, key=lambda span: span[1] - span[0])
        if start_ns >= 0 and end_ns + MARGIN_NS in STAMP_RANGE_NS:
            return 0
        return wall_ns - start_ns - (wall_ns - start_ns) % self.network.fusion.period_ns

    def chunks(self) -> Iterator[Chunk]:
        for start_ns, end_ns in _pieces(self.spans):
            truth = self._truth and _between(self._truth, start_ns, end_ns)
            yield Chunk(start_ns, end_ns, self._part(start_ns, end_ns), truth)

    def truth(self, start_ns: int, end_ns: int) -> PoseTable | None:
        return self._truth and _between(self._truth, start_ns - CHUNK_NS, end_ns + CHUNK_NS)

    def recording(self, end_ns: int) -> Recording:
        return self._part(self.spans[0][0], end_ns)

    def robot_truths(self, recording: Recording) -> dict[str, PoseTable]:
        return {}

    def _offset_ns(self, camera: str) -> int:
        return self.network.cameras[camera].time_offset_ns

    def _part(self, start_ns: int, end_ns: int) -> Recording:
        whole = self._recording
        detections = {
            name: _between(table, start_ns - self._offset_ns(name), end_ns - self._offset_ns(name))
            for name, table in whole.detections.items()
        }
        robots = {name: _between(table, start_ns, end_ns) for name, table in whole.robot_poses.items()}
        offset_ns = self.network.target.imu_offset_ns
        imu = whole.imu and _between(whole.imu, start_ns - offset_ns, end_ns - offset_ns)
        return Recording(self.network, detections, imu, robots)


Flight = SimulatedFlight | RecordedFlight


def open_flight(network: Path | str | None, recording: Path | str | None, seed: int, duration_s: float) -> Flight:
    """A duration of 0 is the whole recording, or no end."""
    if recording:
        return RecordedFlight(recording, network or None, duration_s)
    return SimulatedFlight(network or default_network(), seed, duration_s)


def default_network() -> Path:
    from ...files.locations import config_dir

    return config_dir() / "network.yaml"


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
