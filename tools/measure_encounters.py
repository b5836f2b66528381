"""Counts swaps, and times how soon a target is found, in flights where unlabelled targets meet: docs/targets.md."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from itertools import product

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from quat_ici_ros import Links, run_swarm
from quat_ici_ros.core.state import POSITION_ERROR
from quat_ici_ros.core.tables import PoseTable
from quat_ici_ros.evaluation.errors import nees, pose_errors
from quat_ici_ros.evaluation.identity import followed, nearest_truth, swaps
from quat_ici_ros.simulation.encounters import ENCOUNTERS, PAIRS, fly, unlabelled_swarm

DURATION_S = 25.0


def measure(pair: str, scene: str, seed: int, link_rate: float) -> dict[str, list[float]]:
    swarm, encounter = unlabelled_swarm(PAIRS[pair]), ENCOUNTERS[scene]
    recording, by_name = fly(swarm, encounter, DURATION_S, seed)
    runs, truths = run_swarm(recording, Links(link_rate, seed)).runs, list(by_name.values())
    found: dict[str, list[float]] = {key: [] for key in ("swaps", "first", "again", "nees", "share")}
    for camera in swarm.cameras:
        seen: list[list[float]] = [[] for _ in truths]
        for index, (name, run) in enumerate(runs.items()):
            table, is_alike = run.estimates[camera], bool(swarm.tracked[name].target.count)
            found["swaps"].append(swaps(table, truths, None if is_alike else index, swarm.fusion.period_ns))
            for second, nearest in zip(table.stamps_ns / 1e9, followed(table, truths), strict=True):
                seen[nearest if is_alike else index].append(second)
            found["nees"] += _nees(table, nearest_truth(table, truths) if is_alike else truths[index])
        for index, seconds in enumerate(seen):
            absences = encounter.absences.get(index, ())
            for key, since in [("first", 0.0), *(("again", end) for _, end in absences)]:
                found[key].append(min((each for each in seconds if each > since), default=np.inf) - since)
            present = [each for each in set(seconds) if not any(start < each <= end for start, end in absences)]
            present_s = DURATION_S - sum(end - start for start, end in absences)
            found["share"].append(len(present) / swarm.fusion.rate_hz / present_s)
    return found


def _nees(table: PoseTable, truth: PoseTable | None) -> list[float]:
    if truth is None or (errors := pose_errors(table, truth)).covariances is None:
        return []
    return list(nees(errors.position, errors.covariances[:, POSITION_ERROR, POSITION_ERROR]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--link-rates", type=float, nargs="+", default=[0.3, 0.8])
    parser.add_argument("--pairs", nargs="+", choices=PAIRS, default=list(PAIRS))
    args = parser.parse_args()
    print("| Targets | Flight | Swaps | Published | NEES | First found | Found again |\n" + "|---" * 7 + "|")
    with ProcessPoolExecutor() as pool:
        cases = {
            case: [pool.submit(measure, *case, *run) for run in product(args.seeds, args.link_rates)]
            for case in product(args.pairs, ENCOUNTERS)
        }
        for case, futures in cases.items():
            results = [future.result() for future in futures]
            pooled = {key: np.concatenate([each[key] for each in results]) for key in results[0]}
            times = (pooled["first"], pooled["again"])
            cells = [f"{pooled['swaps'].sum():.0f}", f"{pooled['share'].mean():.0%}", f"{pooled['nees'].mean():.2f}"]
            cells += [f"{np.median(each):.2f} s ({each.max():.2f})" if len(each) else "" for each in times]
            print("| " + " | ".join([*case, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
