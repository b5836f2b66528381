"""Describes what other programs can be written against, in the form of test/release/interface.yaml.

It reaches everything by public names alone, so it describes any release, however that is laid out.
"""

import argparse
import enum
import inspect
import re
from dataclasses import fields, is_dataclass
from pathlib import Path
from unittest import mock

import yaml

import quat_ici_ros
from quat_ici_ros.cli.main import main
from support.sample_files import VERSION_1

ROOT = Path(__file__).parents[2]


def released():
    return yaml.safe_load((ROOT / "test" / "release" / "interface.yaml").read_text())


def public_objects():
    """By name: all of `__all__`, and the classes of the values that those hand out."""
    recording = quat_ici_ros.read_recording(VERSION_1)
    network, priors = recording.network, []
    west, rover = network.cameras["west"], network.cameras["rover"]
    run = quat_ici_ros.run_network(quat_ici_ros.simulate(network, 0.5)[0], on_prior=priors.append)
    values = {
        "Target": network.target,
        "ImuNoise": network.target.imu,
        "Tag": next(iter(network.target.tags.values())),
        "Fusion": network.fusion,
        "Camera": west,
        "Lens": west.lens,
        "DetectionSource": west.detections,
        "PoseSource": rover.robot,
        "Recording": recording,
        "DetectionTable": recording.detections["west"],
        "ImuTable": recording.imu,
        "PoseTable": run.estimates["west"],
        "Run": run,
        "SourceStatus": next(source for status in run.statuses.values() for source in status.sources.values()),
        "View": next(view for prior in priors for view in prior.views),
    }
    named = {name: getattr(quat_ici_ros, name) for name in quat_ici_ros.__all__}
    return {name: type(value) for name, value in values.items()} | named


def arguments(function):
    """Such as `["rate=1.0", "seed"]`. A default that is no plain value is shown as `...`."""

    def shown(parameter):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            return "*" * (1 + (parameter.kind is parameter.VAR_KEYWORD)) + parameter.name
        if parameter.default is parameter.empty:
            return parameter.name
        is_plain = isinstance(parameter.default, int | float | str | tuple | None)
        return f"{parameter.name}={repr(parameter.default) if is_plain else '...'}"

    return [shown(parameter) for parameter in inspect.signature(function).parameters.values()]


def attributes(kind):
    own = [field.name for field in fields(kind)] if is_dataclass(kind) else inspect.get_annotations(kind)
    return [name for name in dict.fromkeys([*own, *dir(kind)]) if not name.startswith("_")]


def members(kind):
    return {member.name: member.value for member in kind} if issubclass(kind, enum.Enum) else {}


def options(command):
    """By flag, or by name for a positional argument: what the command's parser takes."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=KeyboardInterrupt
    ) as parse:
        main([command])
    (commands,) = (action for action in parse.call_args.args[0]._actions if isinstance(action.choices, dict))
    described = {}
    for action in commands.choices[command]._actions:
        default = list(action.default) if isinstance(action.default, tuple) else action.default
        facts = {"values": action.nargs, "default": default, "choices": action.choices and list(action.choices)}
        facts = {key: value for key, value in facts.items() if value is not None} | {"required": action.required}
        described |= dict.fromkeys(action.option_strings or [action.dest], facts)
    return described


def message_fields(name):
    lines = (" ".join(line.partition("#")[0].split()) for line in (ROOT / "msg" / name).read_text().splitlines())
    return list(filter(None, lines))


def launch_arguments(name):
    """From the source, since the wheels have no `launch`."""
    return re.findall(r'(?:DeclareLaunchArgument|declare_flag)\(\s*"(\w+)"', (ROOT / "launch" / name).read_text())
