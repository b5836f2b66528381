"""Described ROS parameters that take what a user would type: `1` for 1.0, and `7` for a name."""

import math
import os
from typing import Any, TypeVar

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from ..core.errors import InputError

T = TypeVar("T", str, bool, int, float, list[str])
Limits = tuple[float, float]
NO_LIMITS = (-math.inf, math.inf)

_KINDS = {str: "text", bool: "true or false", int: "a whole number", float: "a number", list: "a list of names"}


def declare(node: Node, name: str, default: T, description: str, limits: Limits = NO_LIMITS, live: bool = False) -> T:
    """Declares a parameter and returns its value. Only a `live` one may be set while the node runs."""
    # ROS's own typing would refuse an integer for a double, with a traceback.
    descriptor = ParameterDescriptor(
        description=description,
        additional_constraints=_expectation(default, limits),
        dynamic_typing=True,
        read_only=not live,
    )
    # An empty list has no type that ROS could infer, so it is left unset.
    value = node.declare_parameter(name, None if default == [] else default, descriptor).value
    return checked(name, default if value is None else value, default, limits)


def declare_path(node: Node, name: str, default: str, description: str) -> str:
    """No shell expands the `~` of `name:=~/file`."""
    return os.path.expanduser(declare(node, name, default, description))  # noqa: PTH111 (`Path`'s raises on a stranger)


def checked(name: str, value: Any, like: T, limits: Limits = NO_LIMITS) -> T:
    """The value as the type of `like`, or an error that says what is expected."""
    kind = type(like)
    if (kind, type(value)) in ((float, int), (str, int)):
        value = kind(value)
    fits = type(value) is kind
    if fits and kind in (int, float):
        fits = math.isfinite(value) and limits[0] <= value <= limits[1]
    if fits and kind is list:
        fits = all(isinstance(item, str) for item in value)
    if not fits:
        raise InputError(f"the parameter {name} is {value!r}: give {_expectation(like, limits)}")
    return value  # type: ignore[no-any-return]


def _expectation(like: object, limits: Limits) -> str:
    kind, (low, high) = _KINDS[type(like)], limits
    if limits == NO_LIMITS:
        return kind
    return f"{kind} from {low:g} up" if high == math.inf else f"{kind} from {low:g} to {high:g}"
