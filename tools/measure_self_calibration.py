"""Measures the simulated figures of docs/self-calibration.md.

Usage: python tools/measure_self_calibration.py [--seed N] [--parts PART ...]
"""

import argparse
import math
import os
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from quat_ici_ros import Estimator, Links, read_network, run_network
from quat_ici_ros.core.network import Network
from quat_ici_ros.core.tables import PoseTable, Recording
from quat_ici_ros.core.values import Estimate
from quat_ici_ros.evaluation.errors import score
from quat_ici_ros.evaluation.robots import robot_errors
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.reports.flight.corrections import correction_notes, robot_rows
from quat_ici_ros.simulation import faults
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.runner import CENTRAL, Runner
from quat_ici_ros.simulation.scene import Scene, simulate

CHUNK_S = 600


def in_words(estimates: PoseTable, truth: PoseTable) -> str:
    figures = score(estimates, truth, oriented=True, skip_s=5.0)
    return f"RMSE {1e3 * figures.rmse_m:.2f} mm, NEES {figures.nees_position:.2f}" if figures else "no pose"


def all_off(recording: Recording, seed: int) -> Recording:
    return faults.miscalibrated(recording, seed, 0.02, 0.4, declared=False)


def flown(scene: Scene, filed: Network, chunks: int) -> Iterator[str]:
    """By one central filter, which calibrates as each camera does, at a fraction of the cost."""
    runner = Runner(replace(filed, fusion=replace(filed.fusion, rule="central")))
    epochs = round(CHUNK_S * filed.fusion.rate_hz)
    for chunk in range(chunks):
        recording, truth = scene.next(CHUNK_S)
        spans = [range(chunk * epochs, (chunk + 1) * epochs)]
        table = PoseTable.of([estimate for each in runner.run(recording, spans) for _, estimate in each])
        corrections = runner.estimators[CENTRAL].corrections
        largest = max([math.hypot(*each.shift) for each in corrections.cameras.values()], default=0.0)
        names = [name for name, _ in correction_notes(corrections)]
        learnt = f"{len(names)} corrected, by up to {1e3 * largest:.1f} mm"
        yield f"to {(chunk + 1) * CHUNK_S} s: {in_words(table, truth)}; {learnt}"


def sound_and_all_off(seed: int, chunks: int, **settings: Any) -> Iterator[str]:
    network = ring(6)
    for label, filed in ("sound", network), ("all off", all_off(Recording(network, {}), seed).network):
        yield from (f"{label}, {line}" for line in flown(Scene(network, seed, **settings), filed, chunks))


def hour(seed: int) -> Iterator[str]:
    return sound_and_all_off(seed, 6, imu_rate_hz=100)


def still(seed: int) -> Iterator[str]:
    return sound_and_all_off(seed, 1, hover_s=CHUNK_S)


def rovers(seed: int) -> Iterator[str]:
    scene = Scene(read_network(config_dir() / "rovers.yaml"), seed)
    recording, truth = scene.next(120)
    for label, is_on in ("without", False), ("with", True):
        run = run_network(faults.with_fusion(recording, self_calibrate=is_on), Links(0.5, seed))
        table = PoseTable.joined(list(run.estimates.values()))
        coverage = len(table.stamps_ns) / len(run.estimates) / (120 * scene.network.fusion.rate_hz)
        yield f"the target {label} self-calibration: coverage {coverage:.3f}, {in_words(table, truth)}"
    errors = robot_errors(recording.robot_poses, scene.robot_truths(recording.robot_poses), run.corrections)
    yield from ("{}: {} and {} alone, {} and {} corrected".format(*row) for row in robot_rows(errors))


def steps(seed: int) -> Iterator[str]:
    """In a node, the choice of what is off runs on another thread. Here it is counted in."""
    seconds: list[float] = []

    class Timed(Estimator):
        def close(self, now_ns: int) -> list[Estimate]:
            start = time.thread_time()
            self.calibrate()
            seconds.append(time.thread_time() - start)
            return super().close(now_ns)

    recording = all_off(simulate(ring(8), 30, seed)[0], seed)
    run_network(recording, Links(0.5, seed), make_estimator=lambda name: Timed(recording.network, name))
    mean, high, longest = 1e3 * np.array([np.mean(seconds), np.percentile(seconds, 99), max(seconds)])
    yield f"CPU an epoch, with eight cameras all off: mean {mean:.2f} ms, 99 % {high:.1f} ms, longest {longest:.1f} ms"


PARTS = {part.__name__: part for part in (hour, still, rovers, steps)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args()
    for name in args.parts:
        for line in PARTS[name](args.seed):
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
