"""Applies a finding's settings to a network in memory, as writing them into its file would."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import rotations
from ..core.findings import Finding
from ..core.network import Camera, ImuNoise, Network, Target


@dataclass(frozen=True)
class Swap(Finding):
    """No setting cures it, so it says which cameras to exchange."""

    cameras: tuple[str, ...] = ()


def cured_cameras(network: Network, findings: Iterable[Finding]) -> dict[str, Camera]:
    """By the name that its detections come under, each camera as these findings say that it truly is."""
    cameras = dict(network.cameras)
    for finding in findings:
        cameras = dict(with_settings(replace(network, cameras=cameras), finding.settings).cameras)
        if isinstance(finding, Swap):
            first, second = finding.cameras
            cameras[first], cameras[second] = cameras[second], cameras[first]
    return cameras


def with_settings(network: Network, settings: Mapping[str, Any]) -> Network:
    """For the dotted keys that a diagnosis gives."""
    target, cameras = network.target, dict(network.cameras)
    for path, written in settings.items():
        value = tuple(map(float, written)) if isinstance(written, list) else written
        section, *middle, key = path.split(".")
        if section == "cameras":
            cameras[middle[0]] = _camera(cameras[middle[0]], key, value)
        elif path == "target.scale":
            target = resized(target, written)
        else:
            assert target.imu is not None
            target = replace(target, imu=_imu(target.imu, key, value))
    return replace(network, target=target, cameras=cameras)


def _camera(camera: Camera, key: str, value: Any) -> Camera:
    if key == "pixels":
        return replace(camera, detections=replace(camera.detections, rectified=value == "rectified"))
    return replace(camera, **{key: value})


def _imu(imu: ImuNoise, key: str, value: Any) -> ImuNoise:
    if key == "orientation_rpy_deg":
        roll, pitch, yaw = rotations.exp(np.diag(np.radians(value)))
        key, value = "orientation_xyzw", tuple(rotations.multiply(yaw, rotations.multiply(pitch, roll)).tolist())
    elif key.endswith("_scale") and not isinstance(value, tuple):
        value = (value,) * 3
    return replace(imu, **{key: value})


def resized(target: Target, scale: float) -> Target:
    factor = scale / target.scale
    keypoints = {key: (factor * x, factor * y, factor * z) for key, (x, y, z) in target.keypoints.items()}
    tags = {}
    for key, tag in target.tags.items():
        x, y, z = tag.position
        tags[key] = replace(tag, size=factor * tag.size, position=(factor * x, factor * y, factor * z))
    return replace(target, scale=scale, keypoints=keypoints, tags=tags)
