"""Writes results whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..estimation.tables import PoseTable

HEADER = "stamp_ns,px,py,pz,qx,qy,qz,qw,vx,vy,vz," + ",".join(f"cov_{index}" for index in range(36))


@contextmanager
def staged_folder(out: Path | str) -> Iterator[Path]:
    out = Path(out)
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out, prefix=".staged-") as stage:
        yield Path(stage)
        for path in Path(stage).iterdir():
            if (out / path.name).is_dir():
                shutil.rmtree(out / path.name)
            os.replace(path, out / path.name)


def write_atomically(path: Path | str, text: str) -> None:
    with staged_folder(Path(path).parent) as stage:
        (stage / Path(path).name).write_text(text, encoding="utf-8")


def write_estimates(folder: Path | str, estimates: Mapping[str, PoseTable]) -> None:
    for name, table in estimates.items():
        Path(folder, f"{name}.csv").write_text(pose_csv(table))
        Path(folder, f"{name}.tum").write_text(tum_text(table))


def read_estimates(folder: Path | str) -> dict[str, PoseTable]:
    return {path.stem: read_pose_csv(path.with_suffix(".csv")) for path in sorted(Path(folder).glob("*.tum"))}


def pose_csv(table: PoseTable) -> str:
    count = len(table.stamps_ns)
    velocities = np.zeros((count, 3)) if table.velocities is None else table.velocities
    covariances = np.zeros((count, 36)) if table.covariances is None else table.covariances.reshape(count, 36)
    rows = zip(
        table.stamps_ns, np.c_[table.positions, table.orientations_xyzw, velocities, covariances].tolist(), strict=True
    )
    return HEADER + "\n" + "".join(f"{stamp},{','.join(map(repr, row))}\n" for stamp, row in rows)


def tum_text(table: PoseTable) -> str:
    rows = zip(table.stamps_ns.tolist(), np.c_[table.positions, table.orientations_xyzw].tolist(), strict=True)
    return "".join(f"{t // 10**9}.{t % 10**9:09d} {' '.join(map(repr, row))}\n" for t, row in rows)


def read_pose_csv(path: Path) -> PoseTable:
    rows = np.array([line.split(",") for line in path.read_text().splitlines()[1:]]).reshape(-1, 47)
    v = rows[:, 1:].astype(float)
    return PoseTable(rows[:, 0].astype(np.int64), v[:, :3], v[:, 3:7], v[:, 10:].reshape(-1, 6, 6), v[:, 7:10])
