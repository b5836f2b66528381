"""Writes a `Network` as a network file with ROS lens files, which read back equal."""

import math
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from ...core.arrays import Vector3
from ...core.lens import Lens
from ...core.network import Camera, Network, Target
from ...core.swarm import Swarm
from ..output import file_name
from .reader import VERSION
from .update import flow_text


def write_network(folder: Path, described: Network | Swarm) -> None:
    """Writes `network.yaml` and `lenses/<camera>.yaml` straight into a folder: stage it with `output.staged_folder`."""
    swarm = described if isinstance(described, Swarm) else Swarm.of(described)
    network = swarm.pooled
    lines = [f"version: {VERSION}", f"world_frame: {flow_text(network.world_frame)}"]
    lines += ["fusion:", *_block({"rate_hz": network.fusion.rate_hz, **_changed(network.fusion)}, 1)]
    if swarm.is_named:
        lines += _block({"targets": {name: _target(each.target, "name") for name, each in swarm.networks.items()}}, 0)
    else:
        lines += _block({"target": _target(network.target)}, 0)
    lines.append("cameras:")
    for name, camera in network.cameras.items():
        lines += [f"  {flow_text(name)}:", *_block(_camera(camera, network), 2)]
        if camera.lens:
            (folder / "lenses").mkdir(exist_ok=True)
            (folder / "lenses" / file_name(name, ".yaml")).write_text(_lens_text(name, camera.lens), encoding="utf-8")
    (folder / "network.yaml").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _changed(values: Any, *but: str) -> dict[str, Any]:
    """A dataclass's fields that differ from their defaults."""
    given = ((field, getattr(values, field.name)) for field in fields(values) if field.name not in but)
    return {field.name: value for field, value in given if not np.array_equal(value, cast(Any, field.default))}


def _block(entries: dict[Any, Any], depth: int) -> list[str]:
    lines = []
    for key, value in entries.items():
        start = f"{'  ' * depth}{flow_text(key)}:"
        lines += [start, *_block(value, depth + 1)] if isinstance(value, dict) else [f"{start} {flow_text(value)}"]
    return lines


def _target(target: Target, *but: str) -> dict[str, Any]:
    """Lengths are written as they were before `scale`, which the reader applies again."""

    def unscaled(point: Vector3) -> Vector3:
        x, y, z = point
        return x / target.scale, y / target.scale, z / target.scale

    corners = target.tag_corners
    parts = {
        "imu": target.imu and _changed(target.imu),
        "base_link": _changed(target.base_link),
        "keypoints": {key: unscaled(point) for key, point in target.keypoints.items() if key not in corners},
        "tags": {
            number: _changed(replace(tag, size=tag.size / target.scale, position=unscaled(tag.position)))
            for number, tag in target.tags.items()
        },
    }
    return _changed(target, *parts, *but) | {key: part for key, part in parts.items() if part}


def _camera(camera: Camera, network: Network) -> dict[str, Any]:
    entry: dict[str, Any] = {"calibration": f"lenses/{camera.name}.yaml"} if camera.lens else {}
    pose = {"position": camera.position, "orientation_xyzw": camera.orientation_xyzw}
    entry |= {key: value for key, value in pose.items() if not math.isnan(value[0])}
    entry |= _changed(camera, "name", "lens", "neighbours", "detections", "robot", *pose)
    if camera.lens:
        entry.pop("camera_info_topic", None)
    if list(camera.neighbours) != [name for name in network.cameras if name != camera.name]:
        entry["neighbours"] = camera.neighbours
    if _changed(camera.detections):
        pixels = "rectified" if camera.detections.rectified else "raw"
        entry["detections"] = {**_changed(camera.detections, "rectified"), "pixels": pixels}
    if camera.robot:
        entry["robot"] = _changed(camera.robot)
    return entry


def _lens_text(name: str, lens: Lens) -> str:
    def matrix(rows: int, numbers: tuple[float, ...]) -> dict[str, Any]:
        return {"rows": rows, "cols": len(numbers) // rows, "data": [float(x) for x in numbers]}

    entries = {
        "image_width": lens.width,
        "image_height": lens.height,
        "camera_name": name,
        "camera_matrix": matrix(3, (lens.fx, 0, lens.cx, 0, lens.fy, lens.cy, 0, 0, 1)),
        "distortion_model": lens.model,
        "distortion_coefficients": matrix(1, _padded(lens)),
    }
    for key, numbers in (("rectification_matrix", lens.rectification), ("projection_matrix", lens.projection)):
        if numbers is not None:
            entries[key] = matrix(3, numbers)
    return "\n".join(_block(entries, 0)) + "\n"


def _padded(lens: Lens) -> tuple[float, ...]:
    """A `Lens` may leave out trailing zeros, which a file may not."""
    count = next(count for count in ((4,) if lens.is_fisheye else (0, 4, 5, 8, 14)) if count >= len(lens.distortion))
    return (*lens.distortion, *[0.0] * (count - len(lens.distortion)))
