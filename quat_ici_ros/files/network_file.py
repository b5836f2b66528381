"""Reads and updates network files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ..estimation.lens import Lens
from ..estimation.network import Camera, DetectionSource, Fusion, ImuNoise, Network, PoseSource, Tag, Target
from .output import write_atomically


def read_network(path: Path | str) -> Network:
    path = Path(path)
    data = yaml.safe_load(path.read_text())
    target = dict(data["target"])
    keypoints = {key: tuple(point) for key, point in target.pop("keypoints").items()}
    imu = ImuNoise(**target.pop("imu")) if "imu" in target else None
    tags = {key: Tag(**tag) for key, tag in target.pop("tags", {}).items()}
    cameras = {}
    for name, entry in data["cameras"].items():
        lens = _lens(path.parent / entry.pop("calibration")) if "calibration" in entry else None
        q = np.array(entry.pop("orientation_xyzw"), float)
        entry["orientation_xyzw"] = tuple((q / np.linalg.norm(q)).tolist())
        entry["position"] = tuple(map(float, entry["position"]))
        entry["neighbours"] = tuple(entry.get("neighbours", [other for other in data["cameras"] if other != name]))
        source = entry.get("detections", {})
        entry["detections"] = DetectionSource(rectified=source.pop("pixels", "raw") == "rectified", **source)
        entry["robot"] = PoseSource(**entry["robot"]) if "robot" in entry else None
        cameras[name] = Camera(name, lens, **entry)
    fusion = Fusion(**data.get("fusion", {}))
    return Network(
        Target(keypoints=keypoints, imu=imu, tags=tags, **target), cameras, fusion, data.get("world_frame", "map")
    )


def write_updated_network(
    source: Path | str, destination: Path | str, updates: Mapping[str, Mapping[str, Any]], header_comment: str = ""
) -> None:
    source, destination = Path(source), Path(destination)
    data = yaml.safe_load(source.read_text())
    for name, entry in data["cameras"].items():
        entry.update({key: np.asarray(value).tolist() for key, value in updates.get(name, {}).items()})
        if "calibration" in entry:
            entry["calibration"] = os.path.relpath(source.parent / entry["calibration"], destination.parent)
    header = "".join(f"# {line}\n" for line in header_comment.splitlines())
    write_atomically(destination, header + yaml.safe_dump(data, sort_keys=False, default_flow_style=None))


def _lens(path: Path) -> Lens:
    data = yaml.safe_load(path.read_text())
    k, distortion = data["camera_matrix"]["data"], tuple(map(float, data["distortion_coefficients"]["data"]))
    return Lens(data["distortion_model"], data["image_width"], data["image_height"], k[0], k[4], k[2], k[5], distortion)
