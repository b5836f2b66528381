"""`quat-ici check`: validates a network file or a recording, says what it understood, and warns of the unlikely."""

import argparse
import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core import rotations
from ..core.arrays import Ints
from ..core.errors import InputError, collected_notices, listed, printable
from ..core.network import Camera, ImuNoise, Network, Tag
from ..core.swarm import Swarm, SwarmRecording
from ..core.tables import DetectionTable, ImuTable, PoseTable
from ..files import bags
from ..files.messages import detections_topic
from ..files.network.reader import VERSION, read_swarm
from ..files.recording import read_swarm_recording, read_truths
from ..swarm.findings import swarm_warnings

if TYPE_CHECKING:
    from rich.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="NETWORK", help="a network file, or a recording's folder or bag")
    parser.add_argument("--network", type=Path, metavar="FILE", help="for a recording: use this network file")
    parser.add_argument("--before-calibration", action="store_true", help="allow cameras with no pose")
    parser.add_argument("--json", action="store_true", help="print JSON, for other programs")


def run(args: argparse.Namespace) -> int:
    recording = streams = None
    with collected_notices() as warnings:
        if os.path.isdir(args.path) or (os.path.lexists(args.path) and bags.is_bag(args.path)):  # noqa: PTH112
            recording = read_swarm_recording(args.path, args.network, poses_required=not args.before_calibration)
            swarm, streams = recording.swarm, _streams(recording, read_truths(args.path, recording.swarm))
        elif args.network:
            raise InputError(f"{args.path}: --network goes with a recording's folder or bag. Give one, or drop it.")
        else:
            swarm = read_swarm(args.path, poses_required=not args.before_calibration)
    warnings += swarm_warnings(swarm, recording)
    if args.json:
        print(
            json.dumps(_summary(swarm) | ({"recording": streams} if streams else {}) | {"warnings": warnings}, indent=2)
        )
    else:
        _show(args.path, swarm, streams, warnings)
    return 0


def _summary(swarm: Swarm) -> dict[str, Any]:
    """Under the network file's own key names, with every default filled in. Keypoints and tags are after `scale`."""
    network = swarm.pooled
    targets = {name: asdict(each.target) | {"imu_topic": _imu_topic(each)} for name, each in swarm.networks.items()}
    cameras = {}
    for name, camera in network.cameras.items():
        lens = asdict(camera.lens) if camera.lens else {}
        keys = ("model", "width", "height", "fx", "fy", "cx", "cy", "distortion", "rectification", "projection")
        entry: dict[str, Any] = {key: lens.get(key) for key in keys} | asdict(camera)
        entry |= {key: None for key in ("position", "orientation_xyzw") if math.isnan(entry[key][0])}
        entry["detections"] |= {
            "topic": detections_topic(camera),
            "pixels": "rectified" if entry["detections"].pop("rectified") else "raw",
        }
        cameras[name] = {key: value for key, value in entry.items() if key not in ("name", "lens")}
    shared = {"version": VERSION, "world_frame": network.world_frame, "fusion": asdict(network.fusion)}
    section = {"targets": targets} if swarm.is_named else {"target": targets[network.target.name]}
    return shared | section | {"cameras": cameras}


def _imu_topic(network: Network) -> str | None:
    target = network.target
    return (target.imu_topic or f"{target.name}/imu") if target.motion == "imu" else None


def _streams(recording: SwarmRecording, truths: Mapping[str, PoseTable]) -> dict[str, dict[str, Any]]:
    def described(stamps_ns: Ints) -> dict[str, Any]:
        stamps = np.unique(stamps_ns)
        rate_hz = round(1e9 / float(np.median(np.diff(stamps))), 2) if len(stamps) > 1 else None
        return {"rows": len(stamps_ns), "first_ns": int(stamps[0]), "last_ns": int(stamps[-1]), "rate_hz": rate_hz}

    def of_target(name: str, stream: str) -> str:
        return f"{name}/{stream}" if recording.swarm.is_named else stream

    tables: dict[str, ImuTable | DetectionTable | PoseTable] = {
        **{of_target(name, "imu"): table for name, table in recording.imus.items()},
        **{f"{name}/detections": table for name, table in recording.detections.items()},
        **{f"{name}/robot": table for name, table in recording.robot_poses.items()},
        **{of_target(name, "ground_truth"): truth for name, truth in truths.items()},
    }
    return {name: described(table.stamps_ns) for name, table in tables.items() if table and len(table.stamps_ns)}


def _show(path: Path, swarm: Swarm, streams: dict[str, dict[str, Any]] | None, warnings: list[str]) -> None:
    from rich.console import Console
    from rich.text import Text

    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = max(console.width, 160)
    network, fusion, count = swarm.pooled, swarm.fusion, len(swarm.cameras)
    for each in swarm.networks.values():
        _show_target(console, each)
    console.print(f"Fusion   {fusion.rule} at {fusion.rate_hz:g} Hz in the frame {network.world_frame}")
    width = max(len(f"{axis:.2f}") for camera in network.cameras.values() for axis in camera.position)
    headings = ["Camera", "Lens", ">Image", ">fx", "Position m", ">Heading", ">Pitch", "Hears"]
    _table(console, headings, [_camera_row(camera, count, width) for camera in network.cameras.values()])
    console.print("Heading is from x towards y; pitch is above the horizon.", style="dim")
    alike: dict[str, list[str]] = {}
    for name, camera in network.cameras.items():
        alike.setdefault(_settings(camera), []).append(name)
    if settings := [["all" if len(names) == count else listed(names), text] for text, names in alike.items() if text]:
        _table(console, ["Cameras", "Settings"], settings)
    if streams:
        start_ns = min(stream["first_ns"] for stream in streams.values())
        rows = [
            [
                name,
                str(stream["rows"]),
                *(f"{(stream[end] - start_ns) / 1e9:.1f}" for end in ("first_ns", "last_ns")),
                f"{stream['rate_hz'] or 0:.1f}",
            ]
            for name, stream in streams.items()
        ]
        _table(console, ["Recorded", ">Rows", ">From s", ">To s", ">Rate Hz"], rows)
    console.print()
    for warning in warnings:
        console.print(Text.assemble(("warning: ", "bold yellow"), warning), soft_wrap=not console.is_terminal)
    verdict = f", with {len(warnings)} warning{'s' * (len(warnings) > 1)}" if warnings else ""
    console.print(printable(f"{path} is valid{verdict}."), style="yellow" if warnings else "green", soft_wrap=True)


def _show_target(console: "Console", network: Network) -> None:
    target = network.target
    motion = f"IMU on {_imu_topic(network)}" if target.motion == "imu" else "no IMU (constant velocity)"
    names = (f"{key}" + f" ({tag.family})" * (tag.family != Tag.family) for key, tag in target.tags.items())
    tags = f"; tags {listed(names)}" if target.tags else ""
    scale = f"; scale {target.scale:g}" if target.scale != 1 else ""
    count = f"up to {target.count} alike; " * bool(target.count)
    console.print(f"Target   {target.name}: {count}{motion}; keypoints {listed(target.keypoints)}{tags}{scale}")
    if mount := target.imu and _imu_settings(target.imu):
        console.print(f"IMU      {mount}")


def _table(console: "Console", headings: list[str], rows: list[list[str]]) -> None:
    """A heading that starts with `>` is aligned to the right."""
    from rich.table import Table

    table = Table(box=None, pad_edge=False, padding=(0, 1), collapse_padding=console.width < 100)
    for heading in headings:
        table.add_column(heading.lstrip(">"), justify="right" if heading[0] == ">" else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console.print()
    console.print(table)


def _imu_settings(imu: ImuNoise) -> str:
    """What differs from the defaults. A turn is shown by where it puts the axes, which is easy to check by eye."""

    def numbers(values: Iterable[float]) -> str:
        return f"[{', '.join(f'{value:g}' for value in values)}]"

    axes = rotations.to_matrix(np.array(imu.orientation_xyzw)).T.round(3) + 0.0
    scales = {"gyroscope_scale": imu.gyroscope_scale, "accelerometer_scale": imu.accelerometer_scale}
    words = [
        np.any(axes != np.eye(3)) and f"x, y and z along the target's {', '.join(map(numbers, axes))}",
        any(imu.position) and f"at {numbers(imu.position)} m",
        *(
            f"{key} {numbers(scale) if len(set(scale)) > 1 else f'{scale[0]:g}'}"
            for key, scale in scales.items()
            if set(scale) != {1}
        ),
        imu.gravity_removed and "gravity removed",
        imu.time_offset and f"time_offset {imu.time_offset:.15g}",
    ]
    return "; ".join(str(word) for word in words if word)


def _camera_row(camera: Camera, count: int, width: int) -> list[str]:
    lens = camera.lens and camera.lens.scaled(camera.image_scale)
    optics = [lens.model, f"{lens.width}x{lens.height}", f"{lens.fx:.1f}"] if lens else ["CameraInfo", "", ""]
    x, y, z = rotations.to_matrix(np.array(camera.orientation_xyzw))[:, 2]
    aim = [
        "?" if math.isnan(z) else f"{round(math.degrees(angle))}°"
        for angle in (math.atan2(y, x), math.atan2(z, math.hypot(x, y)))
    ]
    position = "?" if math.isnan(camera.position[0]) else " ".join(f"{axis:{width}.2f}" for axis in camera.position)
    hears = "all" if 0 < len(camera.neighbours) == count - 1 else listed(camera.neighbours, 8) or "none"
    return [camera.name, *optics, position, *aim, hears]


def _settings(camera: Camera) -> str:
    """What differs from the defaults."""
    source, robot = camera.detections, camera.robot
    numbers = ("time_offset", "position_sigma", "orientation_sigma_deg", "time_offset_sigma", "range")
    words = [
        robot and f"on a robot: {robot.type} from {robot.topic}",
        robot and robot.drifts and f"drifting by {robot.position_drift:g} m and {robot.heading_drift_deg:g}° per √s",
        robot and robot.odom_frame and f"publishes the transform to {robot.odom_frame}",
        not camera.self_calibrate and "not self-calibrated",
        (source.type != "detections" or source.topic) and f"{source.type} from {detections_topic(camera)}",
        source.library and f"library {source.library}",
        source.threshold and f"threshold {source.threshold:g}",
        source.rectified and "rectified pixels",
        source.keypoint is not None and f"as keypoint {source.keypoint}",
        source.class_id and f"class {source.class_id!r}",
        camera.camera_info_topic and f"lens from {camera.camera_info_topic}",
        camera.surveyed and "surveyed",
        camera.pixel_sigma != 1 and f"pixel_sigma {camera.pixel_sigma:g}",
        camera.image_scale != 1 and f"image_scale {camera.image_scale:g}",
        *(f"{key} {value:g}" for key in numbers if (value := getattr(camera, key))),
    ]
    return ", ".join(str(word) for word in words if word)
