"""Reads and writes a recording: a folder with a network file, detections, and an IMU's or robots' data."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from ..core.arrays import Flags
from ..core.errors import InputError, listed, notice, quoted, suggestion
from ..core.network import UNLABELLED, Network
from ..core.swarm import Swarm, SwarmRecording
from ..core.tables import DetectionTable, ImuTable, PoseTable, Recording
from . import bags
from .bags.parts import only_images
from .network.reader import only_network, read_swarm
from .network.writer import write_network
from .output import file_name, staged_folder
from .tables.layout import Column
from .tables.ordering import detection_table, imu_table, restart_in
from .tables.poses import STAMP, exact_csv_lines, exact_lines, exact_tum_lines, read_pose_csv, read_tum
from .tables.reader import Table, read_table

IMU_HEADER = "#timestamp [ns]," + ",".join(
    f"{quantity}_RS_S_{axis} [{unit}]" for quantity, unit in (("w", "rad s^-1"), ("a", "m s^-2")) for axis in "xyz"
)
_DETECTIONS = (
    STAMP,
    Column("camera", "text", ("camera_name", "cam")),
    Column("keypoint", "id", ("keypoint_id",)),
    Column("u", aliases=("u_px", "x"), may_be_missing=True),
    Column("v", aliases=("v_px", "y"), may_be_missing=True),
)
_RATES = ("w_RS_S", "g", "gyro", "gyr", "gyroscope", "omega", "angular_velocity", "angular_rate")
_FORCES = ("a_RS_S", "f", "acc", "accel", "accelerometer", "alpha", "linear_acceleration", "specific_force")
_IMU = (
    STAMP,
    *(Column(f"w{axis}", aliases=tuple(name + axis for name in _RATES)) for axis in "xyz"),
    *(Column(f"a{axis}", aliases=tuple(name + axis for name in _FORCES)) for axis in "xyz"),
)


def read_recording(path: Path | str, network_path: Path | str | None = None, poses_required: bool = True) -> Recording:
    """A folder or a ROS 2 bag. Row order and doubled rows make no difference. Ground truth is not opened."""
    network_path = _checked_network_path(Path(path), network_path)
    swarm = read_swarm(network_path, poses_required)
    only_network(swarm, network_path)
    return _read(Path(path), swarm, network_path).pooled


def read_swarm_recording(
    path: Path | str, network_path: Path | str | None = None, poses_required: bool = True
) -> SwarmRecording:
    """As `read_recording`, but the network file may have `targets`."""
    network_path = _checked_network_path(Path(path), network_path)
    return _read(Path(path), read_swarm(network_path, poses_required), network_path)


def _checked_network_path(path: Path, network_path: Path | str | None) -> Path:
    if not os.path.lexists(path):
        raise InputError(f"{path}: no such recording. Give a folder with detections.csv, or a ROS 2 bag.")
    if not os.path.lexists(path / "detections.csv") and not bags.is_bag(path):
        if os.path.lexists(path / "images"):
            raise only_images(path)
        raise InputError(f"{path}: not a recording. Give a folder that holds detections.csv, or a ROS 2 bag.")
    return network_path_of(path, network_path)


def read_beside_images(path: Path, swarm: Swarm, network_path: Path) -> SwarmRecording:
    """All of a recording but what the cameras of the type `image` saw."""
    from .images.folders import FOLDER, sources_in  # with the detectors, which a replay never loads

    if not os.path.isdir(path / FOLDER):  # noqa: PTH112
        return bags.read_swarm_bag(path, swarm, beside_images=True)
    has_others = len(swarm.filming) < len(swarm.cameras) and os.path.lexists(path / "detections.csv")
    tables = _read_detections(path, swarm.pooled, network_path) if has_others else {}
    others = {name: table for name, table in tables.items() if name not in swarm.filming}
    _require_lenses(swarm, swarm.filming, network_path)
    return _with_sensors(path, swarm, network_path, others, sources_in(path, swarm.filming))


def _read(path: Path, swarm: Swarm, network_path: Path) -> SwarmRecording:
    if not os.path.lexists(path / "detections.csv"):
        return bags.read_swarm_bag(path, swarm)
    return _with_sensors(path, swarm, network_path, _read_detections(path, swarm.pooled, network_path))


def _with_sensors(
    path: Path, swarm: Swarm, network_path: Path, detections: dict[str, DetectionTable], filmed: Iterable[str] = ()
) -> SwarmRecording:
    _require_lenses(swarm, detections, network_path)
    imus, seen = {}, SwarmRecording(swarm, detections)
    for name, network in swarm.networks.items():
        file = path / _imu_file(network)
        if (network.target.motion == "imu" and os.path.lexists(file)) or seen.needs_imu(name):
            imus[name] = _read_imu(file)
    robots = {name: _read_robot(path, name) for name in (*detections, *filmed) if swarm.cameras[name].robot}
    return SwarmRecording(swarm, detections, imus, robots)


def _require_lenses(swarm: Swarm, cameras: Iterable[str], network_path: Path) -> None:
    for name in cameras:
        if swarm.cameras[name].lens is None:
            raise InputError(
                f"{network_path}: cameras.{name}: a folder holds no CameraInfo. Give this camera a 'calibration' file."
            )


def _imu_file(network: Network) -> str:
    return f"imu/{file_name(network.target.name, '.csv')}" if network.in_swarm else "imu.csv"


def _truth_file(network: Network | None) -> str:
    if network and network.in_swarm:
        return f"groundtruth/{file_name(network.target.name, '.tum')}"
    return "groundtruth.tum"


def network_path_of(path: Path | str, network_path: Path | str | None = None) -> Path:
    """The network file that goes with a recording."""
    if network_path is None and not os.path.lexists(Path(path, "network.yaml")):
        raise InputError(f"{path}: no network.yaml comes with it. Name a network file with --network.")
    return Path(path, "network.yaml") if network_path is None else Path(network_path)


def read_ground_truth(path: Path | str, network: Network | None = None) -> PoseTable | None:
    """A folder's file of the target's true poses or, given the network, a bag's topic. None if it has no pose."""
    file = Path(path, _truth_file(network))
    if network is not None and bags.is_bag(path) and not os.path.lexists(file):
        return bags.read_bag_truth(path, network)
    if not os.path.lexists(file):
        return None
    if (file.is_file() and not file.stat().st_size) or not len((truth := read_tum(file)).stamps_ns):
        notice(f"{file}: it holds no pose, so nothing is scored.")
        return None
    return truth


def read_truths(path: Path | str, swarm: Swarm) -> dict[str, PoseTable]:
    """Those that there are, by the names that poses are published under."""
    return {name: truth for name, network in swarm.tracked.items() if (truth := read_ground_truth(path, network))}


def write_recording(folder: Path | str, recording: Recording, truth: PoseTable | None = None) -> None:
    """With its network file and lenses, and with every digit, so that it reads back equal."""
    write_swarm_recording(folder, SwarmRecording.of(recording), {recording.network.target.name: truth})


def write_swarm_recording(
    folder: Path | str, recording: SwarmRecording, truths: Mapping[str, PoseTable | None] | None = None
) -> None:
    """`truths` are by the names that poses are published under."""
    with staged_folder(folder) as stage:
        write_recording_files(stage, recording, truths)


def write_recording_files(
    stage: Path, recording: SwarmRecording, truths: Mapping[str, PoseTable | None] | None = None
) -> None:
    """Straight into a folder: stage it with `output.staged_folder`."""
    swarm, files = recording.swarm, {"detections.csv": _detection_lines(recording.detections)}
    files |= {_imu_file(swarm.networks[name]): _imu_lines(imu) for name, imu in recording.imus.items()}
    for name, truth in (truths or {}).items():
        if truth is not None:
            files[_truth_file(swarm.tracked[name])] = exact_tum_lines(truth)
    for name, poses in recording.robot_poses.items():
        files[f"robots/{file_name(name, '.csv')}"] = exact_csv_lines(poses)
    write_network(stage, swarm)
    for name, lines in files.items():
        (stage / name).parent.mkdir(exist_ok=True)
        with (stage / name).open("w", encoding="utf-8") as file:
            file.writelines(lines)


def _read_detections(folder: Path, network: Network, network_path: Path) -> dict[str, DetectionTable]:
    table = read_table(folder / "detections.csv", _DETECTIONS)
    if not len(table.lines):
        raise InputError(f"{table.path}: it has no rows, so there is nothing to track. Record again.")
    index = {name.lower(): number for number, name in enumerate(network.cameras)}
    cameras = np.array([index.get(word.lower(), -1) for word in table.words])[table.columns["camera"]]
    stamps_ns, keypoints, pixels = table.columns["stamp_ns"], table.columns["keypoint"], table.numbers("uv")
    used = (cameras >= 0) & np.isin(keypoints, [UNLABELLED, *network.target.keypoints])
    if not used.all():
        _account_for_unused(table, used, cameras >= 0, network, network_path)
    order = np.flatnonzero(used)[np.argsort(cameras[used], kind="stable")]
    by_camera = np.split(order, np.searchsorted(cameras[order], np.arange(1, len(index))))
    for rows in by_camera:
        table.check_stamps("stamp_ns", rows[keypoints[rows] == keypoints[rows[:1]]])
    return {
        name: detection_table(stamps_ns[rows], keypoints[rows], pixels[rows])
        for name, rows in zip(network.cameras, by_camera, strict=True)
        if len(rows)
    }


def _account_for_unused(table: Table, used: Flags, camera_known: Flags, network: Network, network_path: Path) -> None:
    """Another network file may pick some of a recording's cameras or keypoints. What neither knows is an error."""
    own_path = table.path.with_name("network.yaml")
    try:
        own = read_swarm(own_path, poses_required=False).pooled
    except InputError:
        own = None
    words, keypoints = table.columns["camera"], table.columns["keypoint"]
    own_names = {name.lower() for name in own.cameras} if own else set()
    recorded = np.array([word.lower() in own_names if own else word.isidentifier() for word in table.words])[words]
    if len(wrong := np.flatnonzero(~camera_known & ~(recorded & camera_known.any()))):
        name = table.words[words[wrong[0]]]
        cure = f"{suggestion(name, network.cameras)} Otherwise add it there."
        raise table.error(wrong[0], f"unknown camera {quoted(name)}: it is not in {network_path}. {cure}")
    recorded = np.isin(keypoints, list(own.target.keypoints) if own and used.any() else [])
    if len(wrong := np.flatnonzero(camera_known & ~used & ~recorded)):
        problem = f"unknown keypoint {keypoints[wrong[0]]}: {network_path} has {listed(network.target.keypoints)}"
        raise table.error(wrong[0], f"{problem}. Add it there, or mend the row.")
    left_out = sorted(table.words[word] for word in np.unique(words[~camera_known]))
    left_out += [f"keypoint {keypoint}" for keypoint in np.unique(keypoints[camera_known & ~used])]
    notice(f"{table.path}: leaving out {(~used).sum()} rows of {listed(left_out)}, which {network_path} does not list.")


def _read_imu(path: Path) -> ImuTable:
    cure = "Add the IMU's samples, or set `motion: constant_velocity` in the network file."
    if not os.path.lexists(path):
        raise InputError(f"{path}: no such file, but the target has `motion: imu`. {cure}")
    table = read_table(path, _IMU)
    if not len(table.lines):
        raise InputError(f"{path}: it has no rows. {cure}")
    table.check_stamps("stamp_ns")
    stamps_ns, values = table.columns["stamp_ns"], table.numbers(column.name for column in _IMU[1:])
    if (row := restart_in(stamps_ns, values)) is not None:
        notice(f"{path}:{table.lines[row]}: time starts again here. If these are two flights, part them.")
    return imu_table(stamps_ns, values)


def _read_robot(folder: Path, camera: str) -> PoseTable:
    csv, tum = (folder / "robots" / f"{camera}{suffix}" for suffix in (".csv", ".tum"))
    if not os.path.lexists(csv) and not os.path.lexists(tum):
        raise InputError(
            f"{csv}: no such file, but {camera} rides on a robot. Add the robot's poses, or remove 'robot'."
        )
    path, poses = (csv, read_pose_csv(csv)) if os.path.lexists(csv) else (tum, read_tum(tum))
    if not len(poses.stamps_ns):
        raise InputError(f"{path}: it has no rows. Add the poses of the robot that carries {camera}.")
    return poses


def _detection_lines(detections: Mapping[str, DetectionTable]) -> Iterator[str]:
    yield "stamp_ns,camera,keypoint,u,v\n"
    tables = detections.values()
    if not tables:
        return
    names = np.repeat(np.array(list(detections), object), [len(table.stamps_ns) for table in tables])
    stamps_ns = np.concatenate([table.stamps_ns for table in tables])
    keypoints = np.concatenate([table.keypoints for table in tables])
    pixels = np.concatenate([table.pixels for table in tables])
    for row in np.argsort(stamps_ns, kind="stable"):
        u, v = pixels[row].tolist()
        yield f"{stamps_ns[row]},{names[row]},{keypoints[row]},{u!r},{v!r}\n"


def _imu_lines(imu: ImuTable) -> Iterator[str]:
    yield IMU_HEADER + "\n"
    yield from exact_lines(imu.stamps_ns, np.c_[imu.angular_rates, imu.specific_forces])
