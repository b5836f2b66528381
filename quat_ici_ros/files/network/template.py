"""A commented network file for the cameras of some lens files, with the poses that those hold."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.errors import notice, printable
from ..lenses import LensFile
from .reader import RESERVED_NAMES, VERSION
from .update import flow_text, relative_path
from .values import valid_name

METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001}
MILLIMETRES_BEYOND = 100.0  # no rig that one checkerboard calibrated is this many metres across

_TOP = f"""\
# A camera network for quat_ici_ros. Edit the lines marked EDIT, then run `quat-ici check` on this file.
# Units are metres, seconds and radians. Paths are relative to this file.
version: {VERSION}
world_frame: map  # z points up
fusion:
  rate_hz: 20  # how often cameras exchange and fuse their estimates
target:
  name: drone  # its IMU is read from <name>/imu
  motion: imu  # EDIT: or constant_velocity, for a target with no IMU
  imu:  # EDIT: Kalibr's names and units. Under vibration, use several times the data sheet's values
    gyroscope_noise_density: 0.001
    accelerometer_noise_density: 0.02
    gyroscope_random_walk: 0.0001
    accelerometer_random_walk: 0.01
    # orientation_rpy_deg: [0, 0, 0]  # of the IMU in the target's frame: [180, 0, 0] for forward, right, down
    # position: [0.0, 0.0, 0.0]  # of the IMU in the target's frame
    # gyroscope_scale: 1.0  # to rad/s: 0.0174533 for degrees, or [-1, 1, 1] for one wrong sign
    # accelerometer_scale: 1.0  # to m/s^2: 9.81 for g
    # gravity_removed: false  # true if it reads zero at rest
    # time_offset: 0.0  # added to its stamps
  keypoints:  # EDIT: each point that the cameras detect, as id: position in the target's frame
    0: [0.0, 0.0, 0.0]
  # tags:  # AprilTags by id, beside or in place of keypoints
  #   0: {{size: 0.16, position: [0.0, 0.0, 0.05], orientation_rpy_deg: [0, 0, 0]}}
  # scale: 1.0  # multiplies all keypoints and tags
neighbours: all  # whom each camera listens to; in a large network, {{nearest: 4}}
cameras:
  # A pose is that of the optical frame (z forward, x right, y down) in the world. A camera may also have:
  #   detections: {{type: apriltag, topic: cam0/tags, pixels: rectified}}  (default: <camera>/detections, raw)
  #   detections: {{type: image, topic: cam0/image_raw}}  (it finds the tags, or bright spots, itself)
  #   time_offset: 0.0  (added to its stamps)
  #   image_scale: 0.5  (its images are half the size that its lens file says)
  #   surveyed: true  (its position is measured, and fixes the frame for `quat-ici calibrate`)
  #   self_calibrate: false  (its pose and clock are never corrected while tracking)
"""
NO_POSE = """\
    # EDIT: give its pose, or let `quat-ici calibrate` solve it from a flight.
    # position: [0.0, 0.0, 2.0]
    # orientation_rpy_deg: [-90, 0, -90]  # level, looking along the world's x axis
"""
_TAG_TOP = f"""\
# A camera network for quat_ici_ros that tracks one printed tag: see docs/first-lab.md.
# Units are metres and seconds. Paths are relative to this file.
version: {VERSION}
world_frame: map
target:
  name: board
  motion: constant_velocity  # it has no IMU
  tags:
    %s  # measure the print, and correct its size here
cameras:
"""
NO_POSE_YET = """\
    # `quat-ici calibrate` solves the poses. The first camera fixes the world: by default it is the origin, looking
    # along x with z up its image. For a level world with z = 0 on the floor, give its height and its tilt:
    # position: [0.0, 0.0, 2.0]
    # orientation_rpy_deg: [-120, 0, -90]  # the first number is -90 less the degrees by which it looks down
"""


def tag_line(tag_id: int, size: float, family: str) -> str:
    return f"{tag_id}: {{size: {size:g}, family: {family}}}"


def network_template(
    paths: Sequence[Path], destination: Path, unit: str | None = None, tag: tuple[int, float, str] | None = None
) -> str:
    """`unit` is that of Anipose's translations, which its files do not state. Kalibr's are always metres.

    With a `tag`'s id, size and family, that is the target, and the cameras read images.
    """
    text, frames = _TAG_TOP % tag_line(*tag) if tag else _TOP, 0
    taken = set(RESERVED_NAMES)
    for path in dict.fromkeys(paths):
        file = LensFile.read(path)
        poses = file.poses()
        scale = _scale(file, poses, unit)
        frames += bool(poses)
        if poses:
            text += f"  # EDIT: these poses are in {_frame(file)}. With an IMU, the world's z must point up.\n"
        for key in file.cameras:
            lens = file.lens(key)
            name = _free_name(file.label(key), taken)
            text += f"  {flow_text(name)}:\n"
            text += f"    calibration: {flow_text(relative_path(path, destination.parent))}"
            text += f"  # {lens.model}, {lens.width} x {lens.height}\n"
            if len(file.cameras) > 1:
                text += f"    calibration_camera: {flow_text(key)}\n"
            if tag:
                text += f"    detections: {{type: image, topic: {flow_text(f'{name}/image_raw')}}}\n"
            no_pose = NO_POSE_YET * (len(taken) == len(RESERVED_NAMES) + 1) if tag else NO_POSE
            text += _pose(poses[key], scale) if key in poses else no_pose
            text += f"    pixel_sigma: {0.5 if tag else 1.0}  # the detector's noise, in pixels\n"
            if shift := file.cameras[key].get("timeshift_cam_imu"):
                text += f"    # time_offset: {flow_text(shift.number())}  # only if Kalibr's IMU is the target's\n"
    if frames > 1:
        notice("Each file's poses are in a frame of its own. Bring them into one, or run `quat-ici calibrate`.")
    return text


def _scale(file: LensFile, poses: dict[str, Floats], unit: str | None) -> float:
    if file.tool != "anipose" or not poses:
        return 1.0
    reach = max(np.linalg.norm(pose[:3, 3]) for pose in poses.values())
    if unit is None and reach > MILLIMETRES_BEYOND:
        notice(f"{file.path}: lengths of up to {reach:.0f} were taken as millimetres. If they are not, use --unit.")
        unit = "mm"
    return METRES_PER_UNIT[unit or "m"]


def _frame(file: LensFile) -> str:
    name = printable(file.path.name).replace("\n", " ")
    if file.tool == "anipose":
        return f"the world of {name}"
    has_imu = any(camera.get("T_cam_imu", "T_imu_cam") for camera in file.cameras.values())
    return f"the frame of the {'IMU' if has_imu else 'first camera (y down)'} in {name}"


def _free_name(label: str, taken: set[str]) -> str:
    name = stem = valid_name(label)[:56].rstrip("_")
    number = 1
    while name.lower() in taken:
        number += 1
        name = f"{stem}_{number}"
    taken.add(name.lower())
    return name


def _pose(T_world_optical: Floats, scale: float) -> str:
    position = (T_world_optical[:3, 3] * scale).round(9) + 0.0
    orientation = rotations.from_matrix(T_world_optical[:3, :3]).round(9) + 0.0
    return f"    position: {flow_text(position)}\n    orientation_xyzw: {flow_text(orientation)}\n"
