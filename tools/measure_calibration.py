"""Measures `quat-ici calibrate`: spoils each recording's true poses, solves them again, and tracks with the result.

RECORDINGS is a folder that holds euroc_four_points, euroc_one_point and outdoor_drone. Each seed draws new errors and
new surveyed cameras. The command is given a copy of the recording with no ground truth in it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from quat_ici_ros.batch.unknowns import CLOCK, POSE, UNMOVED, Similarity
from quat_ici_ros.calibration.stages import rig_of
from quat_ici_ros.core import rotations
from quat_ici_ros.core.arrays import Floats
from quat_ici_ros.core.network import Network
from quat_ici_ros.core.state import POSITION_ERROR
from quat_ici_ros.core.tables import PoseTable, Recording
from quat_ici_ros.evaluation.errors import in_view, nees, pose_errors
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.files.recording import read_ground_truth, read_recording, write_recording
from quat_ici_ros.simulation.links import Links
from quat_ici_ros.simulation.runner import run_network

LINK_RATE = 0.3
SETTLING_S = {"euroc_one_point": 15.0}  # others: 5 s


@dataclass(frozen=True)
class Case:
    recording: str
    metres: float  # NaN for no poses at all
    degrees: float
    seconds: float
    surveyed: int
    halves: bool = False  # solve on the first half, and track the second
    chosen: tuple[str, ...] = ()  # the surveyed cameras, in place of a random choice
    survey_sigma: float = 0.0  # of their true errors, which the file does not state


CASES = {
    "rough": Case("euroc_four_points", 0.5, 15, 0.04, 3),
    "no_poses": Case("euroc_four_points", np.nan, np.nan, 0.04, 0),
    "one_point": Case("euroc_one_point", 0.5, 15, 0.04, 3),
    "outdoor": Case("outdoor_drone", 2.0, 3, 0.0, 3, halves=True),
}


def spoiled(network: Network, case: Case, seed: int) -> Network:
    """Poses are off by the full amounts, in random directions."""
    rng, cameras = np.random.default_rng(seed), {}
    surveyed = case.chosen or rng.choice(list(network.cameras), case.surveyed, replace=False).tolist()
    for name, camera in network.cameras.items():
        shift, axis = rotations.normalised(rng.normal(size=(2, 3)))
        turned = rotations.multiply(rotations.exp(np.radians(case.degrees) * axis), np.array(camera.orientation_xyzw))
        metres = np.sqrt(3) * case.survey_sigma if name in surveyed else case.metres
        cameras[name] = replace(
            camera,
            position=tuple((camera.position + metres * shift).tolist()),
            orientation_xyzw=tuple(turned.tolist()),
            time_offset=camera.time_offset + rng.uniform(-case.seconds, case.seconds),
            surveyed=name in surveyed,
        )
    return replace(network, cameras=cameras)


def half(recording: Recording, second: bool) -> Recording:
    stamps_ns = np.concatenate([table.stamps_ns for table in recording.detections.values()])
    middle_ns = stamps_ns.min() + np.ptp(stamps_ns) // 2
    tables = {name: each.take((each.stamps_ns >= middle_ns) == second) for name, each in recording.detections.items()}
    return replace(recording, detections=tables)


def solve(recording: Recording) -> tuple[Network, float, float]:
    """The network that the command writes, its CPU seconds, and its peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        write_recording(folder, recording)
        out = Path(folder, "solved", "network.yaml")
        command = [sys.executable, "-m", "quat_ici_ros", "calibrate", folder, "--out", str(out)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit("quat-ici calibrate failed")
        return read_network(out), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def track(recording: Recording, truth: PoseTable, move: Similarity, skip_s: float) -> tuple[float, float, float]:
    """The RMSE, median error and position NEES of all cameras' estimates, while two or more see the target."""
    back = Similarity.fit(move(np.eye(3)), np.eye(3))
    truth = PoseTable(truth.stamps_ns, back(truth.positions), truth.orientations_xyzw)
    distances, squares = [], []
    for table in run_network(recording, Links(LINK_RATE, 0)).estimates.values():
        errors = pose_errors(table, truth)
        assert errors.covariances is not None
        seen = in_view((own.stamps_ns for own in recording.detections.values()), errors.stamps_ns)
        rows = seen & (errors.stamps_ns > truth.stamps_ns[0] + round(skip_s * 1e9))
        distances += np.linalg.norm(errors.position[rows], axis=1).tolist()
        squares += nees(errors.position[rows], errors.covariances[rows, POSITION_ERROR, POSITION_ERROR]).tolist()
    return float(np.sqrt(np.mean(np.square(distances)))), float(np.median(distances)), float(np.mean(squares))


def lengths(errors: Floats) -> Floats:
    """Each camera's error in metres, degrees and seconds."""
    metres, radians = np.linalg.norm(errors[:, POSE].reshape(-1, 2, 3), axis=2).T
    return np.asarray(np.c_[metres, np.degrees(radians), np.abs(errors[:, CLOCK])])


def measure(name: str, case: Case, folder: Path, seeds: range) -> None:
    recording, truth = read_recording(folder / case.recording), read_ground_truth(folder / case.recording)
    assert truth is not None
    flown, tracked = (half(recording, False), half(recording, True)) if case.halves else (recording, recording)
    true, skip_s = rig_of(list(recording.network.cameras.values())), SETTLING_S.get(case.recording, 5.0)
    rmse, median, honesty = track(tracked, truth, UNMOVED, skip_s)
    print(f"| {name} | true poses | | | | | {1e3 * rmse:.1f} | {1e3 * median:.1f} | {honesty:.2f} | | |", flush=True)
    for seed in seeds:
        network, cpu_s, megabytes = solve(replace(flown, network=spoiled(recording.network, case, seed)))
        cameras = list(network.cameras.values())
        solved = rig_of(cameras)
        move = UNMOVED if case.surveyed else Similarity.fit(solved.positions, true.positions)
        metres, degrees, seconds = lengths(solved.moved(move).minus(true)).max(axis=0)
        # The written sigmas are against the other cameras, so the error that all share is taken out for them.
        relative = lengths(solved.moved(Similarity.fit(solved.positions, true.positions, scaled=True)).minus(true))
        sigmas = [(each.position_sigma, each.orientation_sigma_deg, each.time_offset_sigma) for each in cameras]
        ratio = np.max(relative / np.maximum(sigmas, 1e-6))
        rmse, median, honesty = track(replace(tracked, network=network), truth, move, skip_s)
        surveyed = " ".join(camera.name for camera in cameras if camera.surveyed) or "none"
        print(
            f"| {name} | {surveyed} | {1e3 * metres:.1f} | {degrees:.3f} | {1e3 * seconds:.2f} | {ratio:.1f} "
            f"| {1e3 * rmse:.1f} | {1e3 * median:.1f} | {honesty:.2f} | {cpu_s:.0f} | {megabytes:.0f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, metavar="RECORDINGS")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3, metavar="N", help="how many (default: 3)")
    parser.add_argument("--surveyed", nargs="+", default=[], metavar="CAMERA", help="these, not a random three")
    parser.add_argument("--survey-sigma", type=float, default=0.0, metavar="M", help="their unstated error per axis")
    parser.add_argument("--others", type=float, metavar="M", help="how far off the other cameras' positions are")
    args = parser.parse_args()
    print("| Case | Surveyed | Worst mm | ° | ms | Error / σ | Tracking RMSE mm | Median mm | NEES | CPU s | MB |")
    print("|---" * 11 + "|")
    for name in args.cases:
        case = replace(CASES[name], chosen=tuple(args.surveyed), survey_sigma=args.survey_sigma)
        case = case if args.others is None else replace(case, metres=args.others)
        measure(name, case, args.recordings, range(args.seeds))


if __name__ == "__main__":
    main()
