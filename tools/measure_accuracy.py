"""Measures the figures of docs/accuracy.md: real flights, as they are and with faults put in.

Usage: python tools/measure_accuracy.py RECORDINGS [--seed N]
RECORDINGS holds the folders that docs/accuracy.md lists.
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.spatial.transform import Rotation

from quat_ici_ros import Links, read_recording, run_network
from quat_ici_ros.core.arrays import Ints
from quat_ici_ros.core.tables import PoseTable, Recording
from quat_ici_ros.evaluation.errors import in_view, interpolate, score
from quat_ici_ros.files.recording import read_ground_truth
from quat_ici_ros.simulation import faults

HEADER = "| Flight and fault | Link rate | Coverage | RMSE | Aligned | Median | 99 % | NEES | Orientation | Its NEES |"


class Case(NamedTuple):
    label: str
    recording: Recording
    truth: PoseTable
    rate: float | None  # None for the central filter
    delay_s: float = 0.0
    skip_s: float = 5.0
    onboard: bool = False  # the vehicle's estimator is scored, and not the cameras'


def load(folder: Path) -> tuple[Recording, PoseTable]:
    truth = read_ground_truth(folder)
    if truth is None:
        raise SystemExit(f"{folder} has no groundtruth.tum")
    return read_recording(folder), truth


def miscalibrations(sound: Recording) -> Iterator[tuple[str, Recording, float]]:
    all_off = faults.free_running(faults.miscalibrated(sound, 0, 0.02, 0.4, declared=False), 0, 0.05, 2e-4)
    yield "all off, after 30 s", all_off, 30.0
    knocked = sound
    for index, turn_deg in enumerate([(3.0, 0.0, 0.0), (0.0, 3.0, 0.0), (-1.8, 2.4, 0.0), (-2.4, -1.8, 0.0)]):
        knocked = faults.knocked(knocked, f"cam{2 * index}", 15 + 10 * index, turn_deg)
    yield "four knocks", knocked, 5.0
    robots = [name for name in sound.network.cameras if name not in ("cam0", "cam4")]
    yield "six on odometry, after 30 s", faults.on_odometry(sound, robots, 0, 0.005, 0.1), 30.0


def cases(folder: Path) -> Iterator[Case]:
    four, truth = load(folder / "euroc_four_points")
    yield Case("`euroc_four_points`", four, truth, None)
    yield Case("`euroc_four_points`", four, truth, 0.3)
    yield Case("the vehicle's estimator", four, truth, 0.5, onboard=True)
    yield Case("links delayed by 0.15 s", four, truth, 0.5, delay_s=0.15)
    yield Case("`cam2` turned by 3°", faults.turned(four, "cam2", (0, 0, 3)), truth, 0.5)
    yield Case("`cam3`'s clock off by 80 ms", faults.with_camera(four, "cam3", time_offset=0.08), truth, 0.5)
    yield Case("no detection for 30 s", faults.blinded(four, 25, 55), truth, 0.5)
    yield Case("no IMU for 2 s", faults.with_silent_imu(four, 30, 32), truth, 0.5)
    for label, fault, skip_s in miscalibrations(four):
        yield Case(label, fault, truth, 0.5, skip_s=skip_s)
        as_filed = faults.with_fusion(fault, self_calibrate=False)
        yield Case(f"{label}, no self-calibration", as_filed, truth, 0.5, skip_s=skip_s)
    for name, skip_s in (("euroc_one_point", 15.0), ("outdoor_drone", 5.0)):
        for rate in (None, 0.3):
            yield Case(f"`{name}`", *load(folder / name), rate, skip_s=skip_s)
    for name in ("lighthouse_flight", "lighthouse_v2_flight"):
        for rate in (1.0, 0.5, 0.3):
            yield Case(f"`{name}`", *load(folder / name), rate)
        yield Case(f"`{name}`, after 30 s", *load(folder / name), 0.5, skip_s=30.0)
    yield Case("`tagslam_block`", *load(folder / "tagslam_block"), 1.0, skip_s=1.0)
    yield Case("`tagslam_wand`", *load(folder / "tagslam_wand"), 0.5, skip_s=1.0)


def scored_epochs(case: Case) -> Ints:
    """Those with truth, at which two or more cameras had seen the target in the last 0.2 s."""
    period_ns, (first_ns, last_ns) = case.recording.network.fusion.period_ns, case.truth.stamps_ns[[0, -1]]
    epochs = np.arange((first_ns + round(case.skip_s * 1e9)) // period_ns + 1, last_ns // period_ns) * period_ns
    stamps = [table.stamps_ns for table in case.recording.detections.values()]
    return np.asarray(epochs[in_view(stamps, epochs) & interpolate(case.truth, epochs)[0]])


def track(case: Case, seed: int) -> tuple[float, PoseTable]:
    """The coverage, and all cameras' estimates at the scored epochs."""
    recording = faults.with_fusion(case.recording, rule="central") if case.rate is None else case.recording
    run = run_network(recording, Links(case.rate or 1, seed, case.delay_s), onboard=case.onboard)
    tables = [run.onboard[0]] if run.onboard else list(run.estimates.values())
    pooled, epochs = PoseTable.joined(tables), scored_epochs(case)
    pooled = faults.rows_of(pooled, np.isin(pooled.stamps_ns, epochs))
    return len(pooled.stamps_ns) / len(epochs) / len(tables), pooled


def aligned_rmse(estimates: PoseTable, truth: PoseTable) -> float:
    """After the one rigid motion that lays the estimates best on the truth."""
    true = interpolate(truth, estimates.stamps_ns)[1]
    _, root_sum = Rotation.align_vectors(true - true.mean(0), estimates.positions - estimates.positions.mean(0))
    return float(root_sum / np.sqrt(len(true)))


def row(case: Case, seed: int) -> str:
    coverage, pooled = track(case, seed)
    figures = score(pooled, case.truth, oriented=bool(np.ptp(case.truth.orientations_xyzw, axis=0).any()))
    if figures is None:
        return f"| {case.label} | {case.rate or 'central'} | 0 |"
    cells = [case.label, str(case.rate or "central"), f"{coverage:.3f}"]
    distances = figures.rmse_m, aligned_rmse(pooled, case.truth), figures.median_m, figures.p99_m
    cells += [f"{1000 * metres:.{int(metres < 0.1)}f} mm" for metres in distances] + [f"{figures.nees_position:.2f}"]
    cells += ["", ""] if figures.rmse_deg is None else [f"{figures.rmse_deg:.2f}°", f"{figures.nees_orientation:.2f}"]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="of the links")
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="the rows whose label holds one")
    args = parser.parse_args()
    print(HEADER, "|---" * 10 + "|", sep="\n")
    for case in cases(args.recordings):
        if any(word in case.label for word in args.only):
            print(row(case, args.seed), flush=True)


if __name__ == "__main__":
    main()
