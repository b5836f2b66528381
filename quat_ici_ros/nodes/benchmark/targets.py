"""What a node and a link cost as the targets grow in number, on real DDS."""

import statistics
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...core.swarm import Swarm, SwarmRecording
from ...evaluation.benchmark.figures import Figure
from ...files.recording import write_swarm_recording
from ...simulation.layouts import DRONE, ring
from ..processes import simulation_processes
from ..transport import topics
from .probe import trace

COUNTS = (1, 4, 16)
CAMERAS = 2  # each in a process of its own: as many as two cores hold with the most targets


class Cost(NamedTuple):
    percent: float  # of a core, by one node
    kilobytes_per_s: float  # on one link
    largest_bytes: int
    slowest_hz: float  # of any camera's poses of any target


def growth_with_targets(seconds: float, counts: Sequence[int] = COUNTS) -> list[Figure]:
    """Drones with an IMU and four labelled keypoints each. One alone is a file with `target`."""
    costs = {count: _cost(count, seconds) for count in counts}
    first, beside, figures = costs[counts[0]], f"with {counts[0]}", []
    for count, cost in list(costs.items())[1:]:
        figures += [
            Figure(f"{count} targets, a node's CPU", cost.percent, "% of a core", beside, first.percent),
            Figure("  priors on one link, payload", cost.kilobytes_per_s, "kB/s", beside, first.kilobytes_per_s),
            Figure("  the largest message", cost.largest_bytes, "bytes", beside, first.largest_bytes),
            Figure("  the slowest poses", cost.slowest_hz, "Hz", beside, first.slowest_hz),
        ]
    return figures


def _drones(count: int) -> Swarm:
    if count == 1:
        return Swarm.of(ring(CAMERAS))
    places = list(DRONE.keypoints.values())
    drones = [
        replace(DRONE, name=f"drone{i}", keypoints=dict(enumerate(places, i * len(places)))) for i in range(count)
    ]
    return Swarm.among(ring(CAMERAS), drones)


def _cost(count: int, seconds: float) -> Cost:
    swarm = _drones(count)
    with tempfile.TemporaryDirectory() as folder:
        write_swarm_recording(Path(folder), SwarmRecording(swarm, {}))
        run = trace(swarm, simulation_processes(Path(folder, "network.yaml"), per_process=1), seconds, priors=True)
    sizes = [len(sample.data) for camera in swarm.cameras for sample in run.samples[topics.prior(camera)]]
    fewest = min(len(run.samples[topics.pose(scope)]) for scope in swarm.scopes)
    percent = 100 * statistics.mean(run.core_shares[1:])
    return Cost(percent, sum(sizes) / CAMERAS / run.seconds / 1e3, max(sizes), fewest / run.seconds)
