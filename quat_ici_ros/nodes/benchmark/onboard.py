"""The vehicle's node on real DDS: how soon a sample's pose is out, and how steady they stay while cameras die."""

from pathlib import Path

import numpy as np

from ...core.swarm import Swarm
from ...evaluation.benchmark.figures import Figure
from ...files.network.reader import read_network
from ..processes import simulation_processes
from ..simulator.flight import default_network
from ..transport import topics
from . import delays_ms
from .probe import trace


def vehicle_timing(seconds: float, path: Path | None = None) -> list[Figure]:
    """The simulation at link rate 0.5. Halfway through, every second camera's process is killed."""
    path = path or default_network()
    network = read_network(path)
    processes = simulation_processes(path, link_rate=0.5, per_process=1, onboard=True)
    victims = [process for process in processes if process.executable == "estimator"][::2]
    run = trace(Swarm.of(network), processes, seconds, victims=victims)
    poses, delays = run.samples[topics.pose(network.target.name)], delays_ms(network, run, [network.target.name])
    gaps_ms = np.diff([*(pose.received_ns for pose in poses), run.end_ns]) / 1e6
    return [
        Figure("the vehicle's node, CPU", 100 * run.core_shares[-1], "% of a core"),
        Figure("its poses", len(poses) / run.seconds, "Hz"),
        Figure("IMU sample to its pose, median", float(np.median(delays)), "ms"),
        Figure("IMU sample to its pose, 99th percentile", float(np.percentile(delays, 99)), "ms"),
        Figure(
            f"longest gap, with {len(victims)} of {len(network.cameras)} cameras killed", float(gaps_ms.max()), "ms"
        ),
    ]
