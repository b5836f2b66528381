"""Reads and writes recordings."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import yaml

from ..estimation.tables import DetectionTable, ImuTable, PoseTable, Recording
from .network_file import read_network
from .output import pose_csv, read_pose_csv, tum_text


def read_recording(path: Path | str, network_path: Path | str | None = None) -> Recording:
    path = Path(path)
    network = read_network(network_path or path / "network.yaml")
    rows = np.array([line.split(",") for line in (path / "detections.csv").read_text().splitlines()[1:]])
    detections = {}
    for name in network.cameras:
        own = rows[rows[:, 1] == name]
        own = own[np.argsort(own[:, 0].astype(np.int64), kind="stable")]
        detections[name] = DetectionTable(
            own[:, 0].astype(np.int64), own[:, 2].astype(np.int64), own[:, 3:].astype(float)
        )
    imu = None
    if network.target.motion == "imu":
        rows = np.loadtxt(path / "imu.csv", delimiter=",", dtype=str)
        imu = ImuTable(rows[:, 0].astype(np.int64), rows[:, 1:4].astype(float), rows[:, 4:].astype(float))
    robots = {n: read_pose_csv(path / "robots" / f"{n}.csv") for n, camera in network.cameras.items() if camera.robot}
    return Recording(network, detections, imu, robots)


def read_ground_truth(path: Path | str) -> PoseTable | None:
    path = Path(path) / "groundtruth.tum"
    if not path.exists():
        return None
    rows = np.loadtxt(path, dtype=str)
    stamps = np.array([int(text.replace(".", "")) for text in rows[:, 0]])
    q = rows[:, 4:].astype(float)
    return PoseTable(stamps, rows[:, 1:4].astype(float), q / np.linalg.norm(q, axis=1, keepdims=True))


def write_recording(folder: Path | str, recording: Recording, truth: PoseTable | None = None) -> None:
    folder, network = Path(folder), recording.network
    (folder / "lenses").mkdir(parents=True, exist_ok=True)
    cameras = {}
    for name, camera in network.cameras.items():
        entry = {k: v for k, v in asdict(camera).items() if v is not None and k not in ("name", "lens", "detections")}
        cameras[name] = {"calibration": f"lenses/{name}.yaml", **entry}
        if lens := camera.lens:
            data = {
                "image_width": lens.width,
                "image_height": lens.height,
                "camera_matrix": {"data": list(map(float, [lens.fx, 0, lens.cx, 0, lens.fy, lens.cy, 0, 0, 1]))},
                "distortion_model": lens.model,
                "distortion_coefficients": {"data": list(map(float, lens.distortion))},
            }
            (folder / "lenses" / f"{name}.yaml").write_text(yaml.safe_dump(data))
    target = {key: value for key, value in asdict(network.target).items() if value}
    document = {"version": 1, "world_frame": network.world_frame, "fusion": asdict(network.fusion), "target": target}
    (folder / "network.yaml").write_text(yaml.safe_dump({**document, "cameras": cameras}, sort_keys=False))
    lines = ["stamp_ns,camera,keypoint,u,v"]
    for name, table in recording.detections.items():
        lines += [
            f"{t},{name},{k},{u},{v}"
            for t, k, (u, v) in zip(table.stamps_ns, table.keypoints, table.pixels, strict=True)
        ]
    (folder / "detections.csv").write_text("\n".join(lines) + "\n")
    if imu := recording.imu:
        rows = zip(imu.stamps_ns, np.c_[imu.angular_rates, imu.specific_forces].tolist(), strict=True)
        (folder / "imu.csv").write_text(
            "#stamp_ns,wx,wy,wz,ax,ay,az\n" + "".join(f"{t},{','.join(map(repr, r))}\n" for t, r in rows)
        )
    for name, poses in recording.robot_poses.items():
        (folder / "robots").mkdir(exist_ok=True)
        (folder / "robots" / f"{name}.csv").write_text(pose_csv(poses))
    if truth is not None:
        (folder / "groundtruth.tum").write_text(tum_text(truth))
