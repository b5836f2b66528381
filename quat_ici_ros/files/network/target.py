"""The `target` section, or the `targets` section, of a network file."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ...core import rotations
from ...core.arrays import Vector3, vector3
from ...core.network import MOTIONS, BaseLink, ImuNoise, Tag, Target
from ...detection.families import FAMILIES, family_name
from ..document import Value
from .values import MAX_TIME_OFFSET, ORIENTATION_KEYS, check_name, read_orientation, read_position, read_topic

MAX_TARGETS = 64  # of four keypoints each, they fill an image's 256 detections
# A recording's folders, beside which results may be written, and a camera's own frame.
RESERVED_NAMES = ("groundtruth", "images", "imu", "lenses", "robots", "optical")
MAX_KEYPOINTS = 4096  # a thousand tags
MAX_ID = 2**31 - 1
FIRST_TAG_KEYPOINT = 1000
TAG_CORNERS = np.array([(-0.5, -0.5, 0), (0.5, -0.5, 0), (0.5, 0.5, 0), (-0.5, 0.5, 0)])  # in the detector's order

_TARGET_NUMBERS = {
    "acceleration_noise_density": (1e-6, 1e4, "m/s²/√Hz"),
    "angular_acceleration_noise_density": (1e-6, 1e4, "rad/s²/√Hz"),
    "gravity": (0.01, 100.0, "m/s²"),
    "scale": (1e-4, 1e3, ""),
}
_IMU_NUMBERS = {
    "gyroscope_noise_density": (1e-9, 10.0, "rad/s/√Hz"),
    "accelerometer_noise_density": (1e-9, 100.0, "m/s²/√Hz"),
    "gyroscope_random_walk": (0.0, 10.0, "rad/s²/√Hz"),
    "accelerometer_random_walk": (0.0, 100.0, "m/s³/√Hz"),
    "gyroscope_bias_sigma": (1e-6, 10.0, "rad/s"),
    "accelerometer_bias_sigma": (1e-6, 100.0, "m/s²"),
    "alignment_sigma_deg": (0.0, 90.0, "degrees"),
    "time_offset": (-MAX_TIME_OFFSET, MAX_TIME_OFFSET, "s"),
}
_IMU_SCALES = ("gyroscope_scale", "accelerometer_scale")
_LEAST_IMU_SCALE, _MOST_IMU_SCALE = 1e-9, 1e6  # room for a converter's raw counts
_TARGET_KEYS = ("name", "motion", "imu", "imu_topic", "keypoints", "tags", "base_link", *_TARGET_NUMBERS)


def read_targets(value: Value, cameras: Collection[str]) -> list[Target]:
    entries = value.entries()
    if not 1 <= len(entries) <= MAX_TARGETS:
        raise value.error(f"found {len(entries)} targets. List at least one, and at most the limit of {MAX_TARGETS}.")
    names = dict.fromkeys(RESERVED_NAMES, "is kept for a recording's folder or a camera's frame")
    names |= {name.lower(): f"is that of the camera {name}" for name in cameras}
    owners: dict[str, str] = {}
    targets = []
    for name, entry in entries.items():
        if name in (*_TARGET_KEYS, "count") and (name in ("keypoints", "tags") or not isinstance(entry.data, dict)):
            raise entry.error("this is a target's key, where a target's name should be. Indent it under its target.")
        target = read_target(entry, check_name(name, entry))
        for each in dict.fromkeys([name, *target.names]):
            if each.lower() in names:
                raise entry.error(f"the name '{each}' {names[each.lower()]}, letter case aside. Choose another.")
            names[each.lower()] = f"is that of the target {name}"
        claims = [*(f"tag {key}" for key in target.tags), *(f"keypoint {key}" for key in target.keypoints)]
        if target.motion == "imu":
            claims.append(f"the IMU topic {target.imu_topic_in_use.lstrip('/')}")
        for claim in claims:
            if owners.setdefault(claim, name) != name:
                raise entry.error(f"{claim} is {owners[claim]}'s too. It must be unique across targets: change one.")
        targets.append(target)
    if (total := sum(len(target.names) for target in targets)) > MAX_TARGETS:
        raise value.error(f"with their counts these are {total} targets. Keep to the limit of {MAX_TARGETS}.")
    return targets


def read_target(value: Value, name: str | None = None) -> Target:
    """Under `targets`, its key is its `name`."""
    section = value.section([*_TARGET_KEYS, "count"])
    if (count := section.get("count")) and name is None:
        raise count.error("look-alikes go under `targets`, as in `targets: {fly: {count: 8, ...}}`.")
    if name is None:
        given = section.require("name", "Add it: the IMU's topic is <name>/imu.")
        name = check_name(given.text(), given)
    elif (stated := section.get("name")) and stated.text() != name:
        raise stated.error(f"under `targets` the key is the name, which is '{name}'. Remove this line.")
    motion = section.require("motion", "Add `motion: imu`, or `motion: constant_velocity` without one.").choice(MOTIONS)
    if count and motion == "imu":
        raise count.error("look-alikes have no IMU. Give each target that has one its own name under `targets`.")
    noise = section.get("imu")
    if motion == "imu":
        noise = section.require("imu", "Add the IMU's noise densities, or set `motion: constant_velocity`.")
    imu = _imu(noise) if noise else None
    numbers = section.numbers(_TARGET_NUMBERS)
    scale = numbers.get("scale", 1.0)
    keypoints = {number: _scaled(entry, scale) for number, entry in _numbered(section.get("keypoints"))}
    tags = {number: _tag(number, entry, scale, keypoints) for number, entry in _numbered(section.get("tags"))}
    if not keypoints:
        raise value.error("it has no keypoints. Add `keypoints: {0: [0, 0, 0]}`, or `tags`.")
    if len(keypoints) > MAX_KEYPOINTS:
        raise value.error(f"it has more than the limit of {MAX_KEYPOINTS} keypoints. Keep fewer.")
    topic = section.get("imu_topic")
    return Target(
        name=name,
        motion=motion,
        keypoints=dict(sorted(keypoints.items())),
        imu=imu if motion == "imu" else None,
        tags=tags,
        imu_topic=read_topic(topic) if topic else None,
        count=count.integer(1, MAX_TARGETS) if count else 0,
        base_link=_base_link(base) if (base := section.get("base_link")) else BaseLink(),
        **numbers,
    )


def _base_link(value: Value) -> BaseLink:
    section = value.section(["position", *ORIENTATION_KEYS])
    position = read_position(given) if (given := section.get("position")) else BaseLink.position
    return BaseLink(position, read_orientation(section) or rotations.IDENTITY)


def _imu(value: Value) -> ImuNoise:
    section = value.section([*_IMU_NUMBERS, *_IMU_SCALES, *ORIENTATION_KEYS, "position", "gravity_removed"])
    for key in ("gyroscope_noise_density", "accelerometer_noise_density"):
        section.require(key, f"Add it, in {_IMU_NUMBERS[key][2]}, from Kalibr's imu.yaml or the data sheet.")
    settings: dict[str, Any] = section.numbers(_IMU_NUMBERS) | {
        key: _factors(given) for key in _IMU_SCALES if (given := section.get(key))
    }
    if position := section.get("position"):
        settings["position"] = read_position(position)
    if gravity_removed := section.get("gravity_removed"):
        settings["gravity_removed"] = gravity_removed.flag()
    return ImuNoise(orientation_xyzw=read_orientation(section) or rotations.IDENTITY, **settings)


def _factors(value: Value) -> Vector3:
    """One number for all axes, or one for each."""
    if isinstance(value.data, list):
        x, y, z = value.numbers(3, _MOST_IMU_SCALE)
    else:
        x = y = z = value.number(-_MOST_IMU_SCALE, _MOST_IMU_SCALE)
    if min(abs(x), abs(y), abs(z)) < _LEAST_IMU_SCALE:
        raise value.error("a scale of zero would erase the readings. Give the factor to SI units: 1 changes nothing.")
    return x, y, z


def _scaled(position: Value, scale: float) -> Vector3:
    x, y, z = read_position(position)
    return scale * x, scale * y, scale * z


def _numbered(value: Value | None) -> Iterator[tuple[int, Value]]:
    seen = set()
    for key, entry in value.entries().items() if value else ():
        number = Value(entry.path, entry.key, entry.line, key).integer(0, MAX_ID)
        if number in seen:
            raise entry.error(f"duplicate id {number}. Give each its own.")
        seen.add(number)
        yield number, entry


def _tag(number: int, value: Value, scale: float, keypoints: dict[int, Vector3]) -> Tag:
    """Also adds its corners to `keypoints`. Their ids hang on the tag's alone, so recordings outlive edits."""
    section = value.section(["size", "family", "keypoints", "position", *ORIENTATION_KEYS])
    size = section.require("size", "Add the edge between two detected corners, in metres.").number(1e-4, 1e4, "m")
    size *= scale
    place, stated = section.get("position"), section.get("keypoints")
    position = _scaled(place, scale) if place else (0.0, 0.0, 0.0)
    orientation = read_orientation(section) or rotations.IDENTITY
    ids = [FIRST_TAG_KEYPOINT + 4 * number + corner for corner in range(4)]
    if stated:
        stated.numbers(4)
        ids = [item.integer(0, MAX_ID) for item in stated.items()]
    corners = rotations.rotate(np.array(orientation), size * TAG_CORNERS) + position
    for keypoint, corner in zip(ids, corners, strict=True):
        if keypoint in keypoints or keypoint > MAX_ID:
            raise (stated or value).error(
                f"keypoint id {keypoint} is taken or too large. Give this tag `keypoints:` with four free ids."
            )
        keypoints[keypoint] = vector3(corner)
    given = section.get("family")
    return Tag(size, (ids[0], ids[1], ids[2], ids[3]), position, orientation, _family(given) if given else Tag.family)


def _family(value: Value) -> str:
    name = family_name(value.text())
    return name if name in FAMILIES else value.choice(FAMILIES)
