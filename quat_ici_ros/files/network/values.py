"""Names, topics and poses, as several parts of a network file give them."""

import math
import os
import re
from pathlib import Path

from ...core.arrays import Quaternion, Vector3
from ...core.errors import notice, quoted
from ..document import Section, Value

MAX_NAME_LENGTH = 64
MAX_COORDINATE = 1e8  # metres: room for UTM and Earth-centred frames
MAX_TIME_OFFSET = 4e9  # seconds: room for a clock that counts from boot, beside Unix time
ORIENTATION_KEYS = ("orientation_xyzw", "orientation_rpy_deg")

_TOKEN = r"[A-Za-z_][A-Za-z0-9_]*"


def check_name(name: str, where: Value) -> str:
    """A name becomes part of topics, frames and file names, so it can hold no slash or dot."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name) or "__" in name or len(name) > MAX_NAME_LENGTH:
        raise where.error(
            f"{quoted(name)} is not a valid ROS name. Use up to {MAX_NAME_LENGTH} ASCII letters, digits and single "
            f"underscores, starting with a letter, as in '{valid_name(name)}'."
        )
    return name


def valid_name(text: str) -> str:
    name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")
    return (name if name[:1].isalpha() else f"cam{name}")[:MAX_NAME_LENGTH]


def read_topic(value: Value) -> str:
    topic = value.text()
    if len(topic) > 200 or not re.fullmatch(rf"/?{_TOKEN}(/{_TOKEN})*", topic):
        raise value.error(
            f"{quoted(topic)} is not a valid ROS topic. Use words of ASCII letters, digits and underscores that start "
            "with no digit, with single slashes between them."
        )
    return topic


def named_file(value: Value) -> Path:
    """The file that a path in a network file stands for. It may be typed as on Windows, or as ROS's `file://` URL."""
    text = value.text().removeprefix("file://").replace("\\", "/")
    if "://" in text:
        raise value.error(f"{quoted(text)} is a URL. Give a path, relative to the network file or absolute.")
    path = value.path.parent / os.path.expanduser(text)  # noqa: PTH111 (`Path`'s raises on an unknown user)
    # A network file that is a link, as `colcon --symlink-install` makes them, may have left its lenses behind.
    if not os.path.lexists(path) and value.path.is_symlink():
        return value.path.resolve().parent / text
    return path


def read_position(value: Value) -> Vector3:
    x, y, z = value.numbers(3, MAX_COORDINATE, "m")
    return x, y, z


def read_orientation(section: Section, zero_is_missing: bool = False) -> Quaternion | None:
    key = section.either(*ORIENTATION_KEYS)
    if key is None:
        return None
    value = section.require(key)
    if key == "orientation_rpy_deg":
        from transforms3d.euler import euler2quat

        w, x, y, z = map(float, euler2quat(*map(math.radians, value.numbers(3, 720, "degrees")), axes="sxyz"))
        return x, y, z, w
    x, y, z, w = value.numbers(4)
    length = math.hypot(x, y, z, w)
    if length < 1e-6:
        if zero_is_missing:
            return None
        raise value.error("a zero quaternion is no rotation. Give a unit one: [0, 0, 0, 1] turns nothing.")
    if abs(length - 1) > 0.02:
        notice(f"{value.place}: this quaternion's length is {length:.3g}, not 1. It was normalised: check for a typo.")
    # One that is a unit already stays bit for bit, so a written network reads back equal.
    return (x, y, z, w) if abs(length - 1) < 1e-14 else (x / length, y / length, z / length, w / length)
