"""Reads a network file into checked, frozen values."""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, listed, notice, quoted, suggestion
from ...core.lens import Lens
from ...core.network import (
    DETECTION_TYPES,
    POSE_TYPES,
    RULES,
    TAG_LIBRARIES,
    UNLABELLED,
    Camera,
    DetectionSource,
    Fusion,
    Network,
    PoseSource,
    Target,
)
from ...core.swarm import Swarm, pooled
from ...detection.families import FAMILIES
from ..document import Section, Value
from ..lenses import LensFile, is_rotation
from ..syntax import MAX_DOCUMENT_BYTES, parse_yaml
from ..text import read_text
from .target import MAX_ID, read_target, read_targets
from .values import (
    MAX_TIME_OFFSET,
    ORIENTATION_KEYS,
    check_name,
    named_file,
    read_orientation,
    read_position,
    read_topic,
)

VERSION = 1
MAX_CAMERAS = 2048  # far above real use: bounds what a file can cost
RESERVED_NAMES = ("central", "detections", "groundtruth", "imu")  # a camera's results would take these files' names

_FUSION_NUMBERS = {
    "rate_hz": (0.1, 1000.0, "Hz"),
    "history": (0.001, 60.0, "s"),
    "lost_after": (0.01, 3600.0, "s"),
    "gate_sigmas": (1.0, 1e6, ""),
}
_CAMERA_NUMBERS = {
    "pixel_sigma": (0.001, 1000.0, "px"),
    "time_offset": (-MAX_TIME_OFFSET, MAX_TIME_OFFSET, "s"),
    "position_sigma": (0.0, 1000.0, "m"),
    "orientation_sigma_deg": (0.0, 180.0, "degrees"),
    "time_offset_sigma": (0.0, 10.0, "s"),
    "range": (0.01, 1e6, "m"),
    "image_scale": (0.01, 100.0, ""),
}
_ROBOT_NUMBERS = {"position_drift": (0.0, 1.0, "m/√s"), "heading_drift_deg": (0.0, 10.0, "degrees/√s")}
_FUSION_FLAGS, _CAMERA_FLAGS = ("adaptive", "self_calibrate"), ("surveyed", "self_calibrate")
_CAMERA_KEYS = (
    *("calibration", "calibration_camera", "camera_info_topic", "position", *ORIENTATION_KEYS),
    *("neighbours", *_CAMERA_FLAGS, "detections", "robot", *_CAMERA_NUMBERS),
)


def read_network(path: Path | str, poses_required: bool = True) -> Network:
    """Raises `InputError` at the first fault. Without `poses_required`, what a pose lacks is NaN."""
    return only_network(read_swarm(path, poses_required), path)


def only_network(swarm: Swarm, path: Path | str) -> Network:
    """So that what knows one target never takes the first of several."""
    if swarm.is_named:
        raise InputError(
            f"{path}: it has `targets` ({listed(swarm.networks)}), but this takes a file with one `target`. "
            "See docs/targets.md."
        )
    return swarm.pooled


def read_swarm(path: Path | str, poses_required: bool = True) -> Swarm:
    """A file with `targets`, or one with `target` as a swarm of one. Otherwise as `read_network`."""
    path = Path(path)
    root = parse_yaml(path, read_text(path, MAX_DOCUMENT_BYTES))
    _check_version(root)
    # Keys that start with `x-` are the user's own, as a home for YAML anchors.
    root.data = {key: entry for key, entry in root.entries().items() if not key.startswith("x-")}
    section = root.section(["version", "world_frame", "fusion", "target", "targets", "neighbours", "cameras"])
    fusion, frame = section.get("fusion"), section.get("world_frame")
    settings = _fusion(fusion) if fusion else Fusion()
    is_named = section.either("target", "targets") == "targets"
    targets = [] if is_named else [read_target(section.require("target"))]
    entries = _camera_entries(section.require("cameras"))
    if is_named:
        targets = read_targets(section.require("targets"), entries)
    target = pooled(targets) if is_named else targets[0]
    lens_files: dict[Path, LensFile] = {}
    cameras = {name: _camera(name, entry, target, lens_files, poses_required) for name, entry in entries.items()}
    neighbours = _Neighbours(cameras)
    default = section.get("neighbours")
    for name, entry in entries.items():
        cameras[name] = replace(cameras[name], neighbours=neighbours.of(name, entry.get("neighbours") or default))
    network = Network(target, cameras, settings, _frame(frame) if frame else "map")
    _check_odom_frames(network, entries)
    return Swarm.among(network, targets) if is_named else Swarm.of(network)


def _check_version(root: Value) -> None:
    """First of all, since a newer file's other keys would only give misleading errors."""
    section = root.section() if isinstance(root.data, dict) else None
    if section and (version := section.get("version")) and version.number(1) != VERSION:
        raise version.error(
            f"version {version.text()} is newer than this release reads ({VERSION}). Upgrade quat_ici_ros."
        )
    if section is None or (section.get("camera_matrix", "cam0") and not section.get("cameras", "target", "targets")):
        raise root.error("not a network file: it has no 'target' and no 'cameras'. `quat-ici init` writes one.")


def _frame(value: Value) -> str:
    if not re.fullmatch(r"\w[\w./-]{0,199}", value.text(), re.ASCII):
        raise value.error(
            f"{quoted(value.text())} is no TF frame. Use a name like 'map', with no space or leading slash."
        )
    return value.text()


def _fusion(value: Value) -> Fusion:
    section = value.section([*_FUSION_NUMBERS, "rule", *_FUSION_FLAGS])
    settings = section.numbers(_FUSION_NUMBERS)
    if rule := section.get("rule"):
        settings["rule"] = rule.choice(RULES)
    return Fusion(**settings, **_flags(section, _FUSION_FLAGS))


def _flags(section: Section, keys: Iterable[str]) -> dict[str, Any]:
    return {key: value.flag() for key in keys if (value := section.get(key))}


def _camera_entries(value: Value) -> dict[str, Section]:
    entries = value.entries()
    if not 1 <= len(entries) <= MAX_CAMERAS:
        raise value.error(f"found {len(entries)} cameras. List at least one, and at most the limit of {MAX_CAMERAS}.")
    by_lower: dict[str, str] = {}
    for name, entry in entries.items():
        if check_name(name, entry).lower() in RESERVED_NAMES:
            raise entry.error(f"the name '{name}' is kept for a file of results or recordings. Choose another.")
        if name in _CAMERA_KEYS and not isinstance(entry.data, dict):
            raise entry.error("this is a camera's key, where a camera's name should be. Indent it under its camera.")
        if by_lower.setdefault(name.lower(), name) != name:
            raise entry.error(
                f"duplicate camera: only letter case tells it from '{by_lower[name.lower()]}'. Rename it."
            )
    return {name: entry.section(_CAMERA_KEYS) for name, entry in entries.items()}


def _camera(name: str, section: Section, target: Target, files: dict[Path, LensFile], posed: bool) -> Camera:
    settings: dict[str, Any] = section.numbers(_CAMERA_NUMBERS) | _flags(section, _CAMERA_FLAGS)
    if robot := section.get("robot"):
        settings["robot"] = _robot(robot)
    source = section.get("detections")
    detections = _detections(source, target) if source else DetectionSource()
    lens = None
    if section.either("calibration", "camera_info_topic") == "camera_info_topic":
        settings["camera_info_topic"] = read_topic(section.require("camera_info_topic"))
    else:
        lens = _lens(section, files, detections.rectified)

    position, orientation = section.get("position"), read_orientation(section, zero_is_missing=not posed)
    unknown = "or let `quat-ici calibrate` solve it from a flight."
    if settings.get("surveyed"):
        section.require("position", "A surveyed camera needs one: measure it, or remove `surveyed`.")
    if posed:
        section.require("position", f"Add [x, y, z] in metres, {unknown}")
        if orientation is None:
            section.require("orientation_xyzw", f"Add it or 'orientation_rpy_deg', {unknown}")
    nan = math.nan
    place = read_position(position) if position else (nan, nan, nan)
    return Camera(name, lens, place, orientation or (nan, nan, nan, nan), detections=detections, **settings)


def _lens(camera: Section, files: dict[Path, LensFile], rectified: bool) -> Lens:
    calibration = camera.require("calibration", "Add the path of its lens file, or 'camera_info_topic'.")
    path = named_file(calibration)
    if not os.path.exists(path):  # noqa: PTH110 (`Path.exists` raises on a name that is too long)
        raise calibration.error(f"the lens file {path} does not exist. Give its path relative to the network file.")
    try:
        file = files[path] if path in files else files.setdefault(path, LensFile.read(path))
    except InputError as error:
        raise InputError(f"{error} (Named at {calibration.place}.)") from None
    lens = file.lens(file.pick(camera.get("calibration_camera"), calibration))
    if not rectified:
        return lens
    seen = lens.rectified()
    if not is_rotation(seen.image_rotation) or min(seen.fx, seen.fy) < 1:
        raise calibration.error(
            f"rectified pixels need a valid rectification and projection matrix in {path}. Mend them."
        )
    if not any(lens.distortion) and _has_own_rectification(lens):
        notice(
            f"{path}: its distortion is zero, so image_proc passes the raw image on, and its rectification and "
            "projection matrices are not applied. If the driver does apply them, write the projection as camera_matrix."
        )
    return lens


def _has_own_rectification(lens: Lens) -> bool:
    own = lens.fx, lens.cx, lens.fy, lens.cy
    is_moved = lens.projection is not None and not np.allclose(np.take(lens.projection, [0, 2, 5, 6]), own, atol=0.01)
    return is_moved or (lens.rectification is not None and not np.allclose(lens.rectification, np.eye(3).ravel()))


def _detections(value: Value, target: Target) -> DetectionSource:
    section = value.section(["type", "topic", "pixels", "keypoint", "class_id", "library", "threshold"])
    kind = given.choice(DETECTION_TYPES) if (given := section.get("type")) else "detections"
    topic, pixels, keypoint, class_id = (section.get(key) for key in ("topic", "pixels", "keypoint", "class_id"))
    if kind in ("apriltag", "isaac_apriltag"):
        if not target.tags:
            raise value.error("the target has no tags. Add `tags: {ID: {size: METRES}}` under 'target'.")
        section.require("pixels", "Add `pixels: rectified` if the detector is fed image_rect, else `pixels: raw`.")
    library, threshold = section.get("library"), section.get("threshold")
    if kind == "image":
        _check_tag_ids(value, target)
    elif misplaced := library or threshold:
        raise misplaced.error("only the type 'image' has this key. Remove it, or set `type: image`.")
    if keypoint and kind == "image" and keypoint.text() != "-1":
        raise keypoint.error("bright spots carry no labels. Remove this key, or write -1.")
    if keypoint and kind not in ("detection2d", "point", "image") and (kind, keypoint.text()) != ("detections", "-1"):
        raise keypoint.error(f"messages of the type '{kind}' name their own keypoints. Remove this key.")
    if keypoint and keypoint.integer(UNLABELLED, MAX_ID) not in (UNLABELLED, *target.keypoints):
        raise keypoint.error(f"the target has no keypoint {keypoint.text()}. Use one of: {listed(target.keypoints)}.")
    if class_id and kind != "detection2d":
        raise class_id.error("only the type 'detection2d' has classes. Remove this key.")
    return DetectionSource(
        type=kind,
        topic=read_topic(topic) if topic else None,
        rectified=bool(pixels and pixels.choice(("raw", "rectified")) == "rectified"),
        keypoint=keypoint.integer(UNLABELLED, MAX_ID) if keypoint else None,
        class_id=class_id.text() if class_id else None,
        library=library.choice(TAG_LIBRARIES) if library else None,
        threshold=threshold.number(1, 65535) if threshold else None,
    )


def _check_tag_ids(value: Value, target: Target) -> None:
    for number, tag in target.tags.items():
        if number >= (count := FAMILIES[tag.family].id_count):
            raise value.error(
                f"the tag {number} can never be found: the ids of {tag.family} end at {count - 1}. Give its `family`."
            )


def _robot(value: Value) -> PoseSource:
    section = value.section(["topic", "type", "odom_frame", *_ROBOT_NUMBERS])
    topic = read_topic(section.require("topic", "Add the topic of the robot's pose."))
    settings: dict[str, Any] = section.numbers(_ROBOT_NUMBERS)
    if kind := section.get("type"):
        settings["type"] = kind.choice(POSE_TYPES)
    if frame := section.get("odom_frame"):
        settings["odom_frame"] = _frame(frame)
    return PoseSource(topic, **settings)


def _check_odom_frames(network: Network, entries: dict[str, Section]) -> None:
    """A TF frame has one parent and one publisher."""
    owners = {network.world_frame: "it is the world_frame. Give the frame that the robot's odometry is in"}
    for name, camera in network.cameras.items():
        if camera.robot and (frame := camera.robot.odom_frame):
            if frame in owners:
                raise entries[name].require("robot").error(f"odom_frame cannot be {quoted(frame)}: {owners[frame]}.")
            owners[frame] = f"{name} publishes that already. Give each robot its own, on one of its cameras"


class _Neighbours:
    """Turns `all`, a list or `{nearest: N}` into names."""

    def __init__(self, cameras: dict[str, Camera]) -> None:
        self.names = list(cameras)
        self.index = {name.lower(): index for index, name in enumerate(cameras)}
        self.positions = np.array([(math.nan,) * 3 if camera.robot else camera.position for camera in cameras.values()])
        self.unplaced = np.isnan(self.positions[:, 0])

    def of(self, name: str, value: Value | None) -> tuple[str, ...]:
        if value and isinstance(value.data, list):
            heard = list(dict.fromkeys(map(self._known, value.data)))
        elif value and isinstance(value.data, dict):
            heard = self._nearest(name, value.section(["nearest"]).require("nearest").integer(1, MAX_CAMERAS))
        elif value is None or str(value.data).strip().lower() == "all":
            heard = self.names
        else:
            raise value.error("write `all`, a list such as [cam1, cam2], [] for none, or {nearest: 4}.")
        return tuple(other for other in heard if other != name)

    def _known(self, value: Value) -> str:
        name = value.text()
        if name.lower() not in self.index:
            raise value.error(f"unknown neighbour {quoted(name)}: no such camera. {suggestion(name, self.names)}")
        return self.names[self.index[name.lower()]]

    def _nearest(self, name: str, count: int) -> list[str]:
        """A camera with no fixed place may be anywhere, so it hears all and is heard by all."""
        own = self.index[name.lower()]
        if self.unplaced[own]:
            return self.names
        # Rounding lets the file's order settle ties, the same way on every computer.
        distances = np.linalg.norm(self.positions - self.positions[own], axis=1).round(6)
        distances[own] = math.inf
        heard = self.unplaced.copy()
        heard[np.argsort(distances, kind="stable")[:count]] = True
        return [self.names[index] for index in np.flatnonzero(heard)]
