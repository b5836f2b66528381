"""What the launch files share: reading their arguments, and turning a `Process` into a launch action."""

import os
from collections.abc import Mapping
from typing import Any, TypeVar

from ament_index_python.packages import PackageNotFoundError
from launch import LaunchContext
from launch.actions import DeclareLaunchArgument, Shutdown
from launch.substitutions import SubstitutionFailure
from launch_ros.actions import Node
from launch_ros.substitutions import ExecutableInPackage

from ..core.errors import InputError
from .processes import Process

Number = TypeVar("Number", int, float)


def declare_flag(name: str, description: str) -> DeclareLaunchArgument:
    choices = ["true", "false", "True", "False"]
    return DeclareLaunchArgument(name, default_value="false", choices=choices, description=description)


def flag(context: LaunchContext, name: str) -> bool:
    return bool(context.launch_configurations[name].lower() == "true")


def path(context: LaunchContext, name: str) -> str:
    """No shell expands the `~` of `name:=~/file`."""
    return str(os.path.expanduser(context.launch_configurations[name]))  # noqa: PTH111 (`Path`'s raises on a stranger)


def require_executable(package: str, executable: str) -> None:
    """Call it before any process starts: launch leaves those running if a later one is not found."""
    try:
        ExecutableInPackage(executable, package).perform(LaunchContext())
    except (PackageNotFoundError, SubstitutionFailure):
        raise InputError(f"{executable} is not installed: run `apt install ros-$ROS_DISTRO-{package}`") from None


def end_all(event: Any, context: LaunchContext) -> list[Any] | None:
    """An `on_exit` for a process that nothing goes on without. Launch's status is 0, unless a handler raises."""
    if event.returncode and not context.is_shutdown:
        raise InputError(f"{event.process_name} failed with status {event.returncode}: see its output above")
    return None if context.is_shutdown else [Shutdown(reason=f"{event.process_name} ended")]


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
