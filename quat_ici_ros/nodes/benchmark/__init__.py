"""What `quat-ici benchmark` measures on real DDS: a node beside an empty one, and many nodes at once."""

import statistics
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.arrays import Floats
from ...core.network import Fusion, Network
from ...core.state import ORIENTATION, POSITION
from ...core.swarm import Swarm
from ...core.tables import PoseTable
from ...evaluation.benchmark.figures import Figure, NotMeasured
from ...evaluation.benchmark.scale import NEIGHBOURS
from ...evaluation.errors import pose_errors
from ...files.network.reader import read_network
from ...files.recording import write_recording
from ...simulation.layouts import ring
from ...simulation.scene import SceneSettings, simulate
from ..processes import Process, Value, simulation_processes
from ..simulator.flight import default_network
from ..transport import topics
from ..transport.cdr import Reader
from .probe import Sample, Trace, trace

FLEET, PER_PROCESS = 32, 8  # cameras: a large network, in few enough processes for DDS to discover
FLEET_RATE_HZ, FLEET_IMU_HZ = 10.0, 50.0  # what two cores can hold: rclpy's cost is per message and node
SPARE_FLIGHT_S = 40.0  # for the start and the settling
EMPTY_NODES = {"empty node": True, "empty node, bytes only": False}  # whether it decodes


def node_cost(seconds: float, path: Path | None = None) -> list[Figure]:
    """The simulation at link rate 1, and then again with an empty node of each kind in every estimator's place."""
    path = path or default_network()
    network = read_network(path)
    simulator, *estimators = simulation_processes(path, per_process=1)
    ours = trace(Swarm.of(network), [simulator, *estimators], seconds, priors=True)

    impatient = replace(simulator, parameters={**simulator.parameters, "discovery_timeout": 0.0})
    every = round(SceneSettings.imu_rate_hz / network.fusion.rate_hz)
    empty = {}
    for name, decode in EMPTY_NODES.items():
        shared: dict[str, Value] = {"network": str(path.absolute()), "decode": decode, "samples_per_epoch": every}
        nodes = [
            Process("benchmark.empty", f"{camera}_empty", {**shared, "camera": camera}) for camera in network.cameras
        ]
        empty[name] = trace(Swarm.of(network), [impatient, *nodes], seconds, priors=True)

    def percent(run: Trace) -> float:
        return 100 * statistics.mean(run.core_shares[1:])

    figures = [
        Figure("estimator node, CPU", percent(ours), "% of a core", name, percent(run)) for name, run in empty.items()
    ]
    for what, rank in (("median", 50), ("99th percentile", 99)):
        value, *others = (
            float(np.percentile(delays_ms(network, run, network.cameras), rank)) for run in (ours, *empty.values())
        )
        for name, other in zip(empty, others, strict=True):
            figures.append(Figure(f"IMU sample to its pose, {what}", value, "ms", name, other))
    sizes = [len(sample.data) for camera in network.cameras for sample in ours.samples[topics.prior(camera)]]
    return [
        *figures,
        Figure("priors on one link, payload", sum(sizes) / len(network.cameras) / ours.seconds / 1e3, "kB/s"),
        Figure("  the largest prior", max(sizes), "bytes"),
        *_totals(network, ours),
    ]


def fleet_cost(seconds: float, count: int = FLEET) -> list[Figure]:
    network = ring(count, NEIGHBOURS, fusion=Fusion(rate_hz=FLEET_RATE_HZ))
    with tempfile.TemporaryDirectory() as folder:
        flight = Path(folder, "flight")
        rates = SceneSettings(imu_rate_hz=FLEET_IMU_HZ, camera_rates_hz=(FLEET_RATE_HZ,))
        write_recording(flight, *simulate(network, seconds + SPARE_FLIGHT_S, settings=rates))
        processes = simulation_processes(flight / "network.yaml", recording=flight, per_process=PER_PROCESS)
        run = trace(Swarm.of(network), processes, seconds, truth=True)
    truth = _poses(run.history[topics.ground_truth(network.target)], strings=1)
    estimates = [_poses(run.samples[topics.pose(camera)]) for camera in network.cameras]
    errors = np.concatenate([pose_errors(table, truth).position for table in estimates])
    if not len(errors):
        raise NotMeasured("no pose came while there was ground truth: the machine is too busy")
    return [*_totals(network, run), Figure("  position RMSE", 1e3 * float(np.sqrt(3 * np.mean(errors**2))), "mm")]


def _totals(network: Network, run: Trace) -> list[Figure]:
    """Whether the whole simulation kept real time, and at what cost."""
    fewest = min(len(run.samples[topics.pose(camera)]) for camera in network.cameras)
    what = f"{len(network.cameras)} estimators in {len(run.core_shares) - 1} processes and the simulator, CPU"
    return [
        Figure(what, 100 * sum(run.core_shares), "% of a core"),
        Figure("  the largest process", max(run.megabytes), "MB"),
        Figure("  the slowest camera's poses", fewest / run.seconds, "Hz", "the epochs", network.fusion.rate_hz),
    ]


def delays_ms(network: Network, run: Trace, scopes: Iterable[str]) -> Floats:
    """From the publication of an IMU sample to the arrival, in another process, of the pose that has its stamp."""
    offset_ns = network.target.imu_offset_ns
    sent_ns = {sample.stamp_ns + offset_ns: sample.sent_ns for sample in run.history[network.target.imu_topic_in_use]}
    poses = [pose for scope in scopes for pose in run.samples[topics.pose(scope)]]
    if not all(pose.received_ns for pose in poses):
        raise NotMeasured("this DDS does not note when a message arrives: set RMW_IMPLEMENTATION=rmw_fastrtps_cpp")
    delays = [(pose.received_ns - sent_ns[pose.stamp_ns]) / 1e6 for pose in poses if pose.stamp_ns in sent_ns]
    if 2 * len(delays) <= len(poses):
        raise NotMeasured("most poses did not follow an IMU sample: the machine is too busy")
    return np.array(delays)


def _poses(samples: list[Sample], strings: int = 0) -> PoseTable:
    """Of messages that hold a header, some strings, and then a pose."""
    rows = []
    for sample in samples:
        reader = Reader(sample.data)
        reader.header()
        for _ in range(strings):
            reader.text()
        rows.append(reader.read("7d", 8))
    values = np.array(rows).reshape(-1, 7)
    stamps_ns = np.array([sample.stamp_ns for sample in samples], dtype=np.int64)
    return PoseTable(stamps_ns, values[:, POSITION], values[:, ORIENTATION])
