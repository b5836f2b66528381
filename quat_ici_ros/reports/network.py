"""What was understood of a network file and of a recording, as JSON and in words, for `quat-ici check`."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ..core import rotations
from ..core.arrays import Ints, distinct_stamps
from ..core.errors import listed
from ..core.network import Camera, ImuNoise, Network, Tag
from ..core.swarm import Swarm, SwarmRecording
from ..core.tables import DetectionTable, ImuTable, PoseTable
from ..files.messages import detections_topic
from ..files.network.reader import VERSION

Streams = dict[str, dict[str, Any]]  # each one's rows, first and last stamps, and rate


def as_json(swarm: Swarm) -> dict[str, Any]:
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


def streams_of(recording: SwarmRecording, truths: Mapping[str, PoseTable]) -> Streams:
    def described(stamps_ns: Ints) -> dict[str, Any]:
        stamps = distinct_stamps(stamps_ns)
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


def target_lines(network: Network) -> Iterator[str]:
    target = network.target
    motion = f"IMU on {_imu_topic(network)}" if target.motion == "imu" else "no IMU (constant velocity)"
    names = (f"{key}" + f" ({tag.family})" * (tag.family != Tag.family) for key, tag in target.tags.items())
    tags = f"; tags {listed(names)}" if target.tags else ""
    scale = f"; scale {target.scale:g}" if target.scale != 1 else ""
    count = f"up to {target.count} alike; " * bool(target.count)
    yield f"Target   {target.name}: {count}{motion}; keypoints {listed(target.keypoints)}{tags}{scale}"
    if mount := target.imu and _imu_settings(target.imu):
        yield f"IMU      {mount}"


def camera_rows(swarm: Swarm) -> list[list[str]]:
    """Each one's name, lens model, image size, focal length, position, heading, pitch and neighbours."""
    width = max(len(f"{axis:.2f}") for camera in swarm.cameras.values() for axis in camera.position)
    return [_camera_row(camera, len(swarm.cameras), width) for camera in swarm.cameras.values()]


def settings_rows(swarm: Swarm) -> list[list[str]]:
    """Cameras, and the settings in which they alike differ from the defaults."""
    alike: dict[str, list[str]] = {}
    for name, camera in swarm.cameras.items():
        alike.setdefault(_settings(camera), []).append(name)
    return [
        ["all" if len(names) == len(swarm.cameras) else listed(names), text] for text, names in alike.items() if text
    ]


def stream_rows(streams: Streams) -> list[list[str]]:
    """Each one's name, rows, start and end in seconds from the first of all, and rate."""
    start_ns = min(stream["first_ns"] for stream in streams.values())
    rows = []
    for name, stream in streams.items():
        seconds = [f"{(stream[end] - start_ns) / 1e9:.1f}" for end in ("first_ns", "last_ns")]
        rows.append([name, str(stream["rows"]), *seconds, f"{stream['rate_hz'] or 0:.1f}"])
    return rows


def _imu_topic(network: Network) -> str | None:
    target = network.target
    return target.imu_topic_in_use if target.motion == "imu" else None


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
