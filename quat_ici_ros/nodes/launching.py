"""What the launch files share: reading their arguments, and turning a `Process` into a launch action."""

from collections.abc import Mapping
from typing import Any, TypeVar

from launch import LaunchContext
from launch.actions import DeclareLaunchArgument
from launch_ros.actions import Node

from ..core.errors import InputError
from .processes import Process

Number = TypeVar("Number", int, float)


def declare_flag(name: str, description: str) -> DeclareLaunchArgument:
    choices = ["true", "false", "True", "False"]
    return DeclareLaunchArgument(name, default_value="false", choices=choices, description=description)


def flag(context: LaunchContext, name: str) -> bool:
    return bool(context.launch_configurations[name].lower() == "true")


def number(context: LaunchContext, name: str, low: Number, high: Number) -> Number:
    """The argument as a number of the type of its limits."""
    text, kind = context.launch_configurations[name], type(low)
    try:
        if low <= (value := kind(text)) <= high:
            return value
    except ValueError:
        pass
    raise InputError(f"{name}:={text}: give a {'whole ' if kind is int else ''}number from {low} to {high}")


def as_action(process: Process, environment: Mapping[str, str], **options: Any) -> Node:
    # On the command line, as `quat-ici sim` gives them: launch's parameter files would read a camera `y` as true.
    return Node(
        package="quat_ici_ros",
        executable=process.executable,
        name=process.name,
        exec_name=process.name,
        arguments=process.ros_arguments(),
        additional_env=dict(environment),
        output="screen",
        **options,
    )
