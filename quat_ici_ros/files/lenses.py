"""Lens calibrations as ROS, Kalibr, OpenCV, Anipose and Pose2Sim write them."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..core import rotations
from ..core.arrays import Floats
from ..core.errors import InputError, listed, quoted, suggestion
from ..core.lens import Lens
from .document import Section, Value
from .syntax import read_document
from .text import simplified

MAX_IMAGE_SIDE = 100_000  # px, beyond any sensor
MAX_SKEW_PX = 0.1  # what ignoring the skew may cost at the image's edge

_MATRIX_KEYS = ("camera_matrix", "intrinsic_matrix", "K", "mtx")
_DISTORTION_KEYS = (
    "distortion_coefficients",
    "distortion_coeffs",
    "dist_coeffs",
    "dist_coeff",
    "distortion",
    "D",
    "dist",
)
_PINHOLES = {"plumbbob", "rationalpolynomial", "radtan", "radialtangential", "brownconrady", "pinhole", "none"}
_FISHEYES = {"equidistant", "equi", "fisheye", "kannalabrandt", "kannalabrandt4"}
_RECALIBRATE = "Calibrate again as plumb_bob (radtan), rational_polynomial or equidistant (fisheye)."


@dataclass(frozen=True)
class LensFile:
    """A file's cameras. Each is checked only when asked for, so one unsupported lens does not spoil the others."""

    path: Path
    tool: str  # "kalibr", "anipose", or "single" for the one camera of a ROS or OpenCV file
    cameras: dict[str, Section]

    @staticmethod
    def read(path: Path) -> "LensFile":
        root = read_document(path)
        entries = root.data if isinstance(root.data, dict) else {}
        nested = {name: entry.section() for name, entry in entries.items() if isinstance(entry.data, dict)}
        if entries and root.section().get(*_MATRIX_KEYS):
            return LensFile(path, "single", {_own_name(root.section(), "camera_name") or path.stem: root.section()})
        for tool, keys in (("kalibr", ("intrinsics", "camera_model")), ("anipose", ("matrix", "distortions"))):
            if cameras := {name: section for name, section in nested.items() if section.get(*keys)}:
                return LensFile(path, tool, cameras)
        model = root.section().get("model_type", "camera_model") if entries else None
        raise InputError(
            f"{path}: not a lens file that can be read{f' (its model is {quoted(model.text())})' if model else ''}: "
            "it has no 'camera_matrix' (ROS, OpenCV), and no camera with 'intrinsics' (Kalibr) or 'matrix' (Anipose, "
            "Pose2Sim). Give the file that one of these tools wrote."
        )

    def pick(self, wanted: Value | None, asker: Value) -> str:
        """The camera that `calibration_camera` names: by its key in the file, or by Anipose's `name`."""
        if wanted is None:
            if len(self.cameras) > 1:
                names = listed(self.cameras)
                raise asker.error(f"{self.path} holds several cameras. Add `calibration_camera:` with one of: {names}.")
            return next(iter(self.cameras))
        keys = {self.label(key): key for key in self.cameras} | {key: key for key in self.cameras}
        if wanted.text() not in keys:
            raise wanted.error(f"{self.path} has no camera {quoted(wanted.text())}. {suggestion(wanted.text(), keys)}")
        return keys[wanted.text()]

    def label(self, camera: str) -> str:
        return (self.tool == "anipose" and _own_name(self.cameras[camera], "name")) or camera

    def lens(self, camera: str) -> Lens:
        return {"single": _single, "kalibr": _kalibr, "anipose": _anipose}[self.tool](self.cameras[camera])

    def poses(self) -> dict[str, Floats]:
        """`T_frame_optical` (4, 4) of each camera that has one, in the file's own frame and unit of length."""
        if self.tool == "single":
            return {}
        poses = (_kalibr_poses if self.tool == "kalibr" else _anipose_poses)(self.cameras)
        # Before its extrinsic step, a tool writes the identity for every camera.
        return {} if all(np.allclose(pose, np.eye(4)) for pose in poses.values()) else poses


def _own_name(section: Section, key: str) -> str:
    name = section.get(key)
    return name.data.strip() if name and isinstance(name.data, str) else ""


def _single(file: Section) -> Lens:
    """ROS's `camera_info` file, a printed `CameraInfo` message, or OpenCV's `FileStorage`."""
    if mirror := file.get("xi"):
        raise mirror.error(f"the omnidirectional (omni, Mei) lens model is not supported. {_RECALIBRATE}")
    width, height = _image_size(file)
    _refuse_cropping(file, width, height)
    coefficients = file.get(*_DISTORTION_KEYS) or file.require(_DISTORTION_KEYS[0], "Add it, with zeros for none.")
    keys = ("distortion_model", "calibration_model", "camera_model", "model_type")
    says_fisheye = [_is_fisheye(model) for key in keys if (model := file.get(key)) and model.data]
    says_fisheye += [flag.flag() for key in ("fisheye_model", "fisheye", "is_fisheye") if (flag := file.get(key))]
    fisheye = any(says_fisheye)
    # ROS and OpenCV's samples mean a pinhole when they name no model. Other programs save either kind this way.
    if not says_fisheye and len(_flat(coefficients)) == 4 and not file.get("projection_matrix", "flags", "flag_value"):
        raise coefficients.error(
            "four coefficients may be a fisheye's or a pinhole's, and the file does not say. "
            "Add the key 'fisheye_model' to it, as 1 or 0."
        )
    lens = _lens(width, height, file.get(*_MATRIX_KEYS) or file.value, coefficients, fisheye)
    rectification = _unless_zero(file.get("rectification_matrix") or (file.get("P") and file.get("R")), 9)
    return replace(lens, rectification=rectification, projection=_unless_zero(file.get("projection_matrix", "P"), 12))


def _kalibr(camera: Section) -> Lens:
    model = camera.require("camera_model")
    if simplified(model.text()) != "pinhole":
        raise model.error(f"the camera model {quoted(model.text())} is not supported. {_RECALIBRATE}")
    fisheye = _is_fisheye(camera.require("distortion_model"))
    intrinsics = camera.require("intrinsics")
    fx, fy, cx, cy = _flat(intrinsics, 4)
    coefficients = camera.get("distortion_coeffs", "distortion_coefficients")
    if coefficients is None and simplified(camera.require("distortion_model").text()) != "none":
        coefficients = camera.require("distortion_coeffs")
    _check_focal_lengths(intrinsics, fx, fy)
    name, distortion = _distortion(coefficients, fisheye) if coefficients else ("plumb_bob", ())
    return Lens(name, *_size(camera.require("resolution")), fx, fy, cx, cy, distortion)


def _anipose(camera: Section) -> Lens:
    flag = camera.get("fisheye")
    width, height = _size(camera.require("size"))
    return _lens(width, height, camera.require("matrix"), camera.require("distortions"), bool(flag and flag.flag()))


def _lens(width: int, height: int, matrix: Value, coefficients: Value, fisheye: bool) -> Lens:
    fx, skew, cx, below, fy, cy, *last_row = _flat(matrix, 9)
    _check_focal_lengths(matrix, fx, fy)
    if not np.allclose([below, *last_row], [0, 0, 0, 1], atol=1e-6):
        raise matrix.error("expected the rows [fx, 0, cx], [0, fy, cy], [0, 0, 1]. If it is MATLAB's, transpose it.")
    if abs(skew) * max(cy, height - cy) / fy > MAX_SKEW_PX:
        raise matrix.error(f"a skew of {skew:g} is not supported. Calibrate again with the skew fixed at zero.")
    model, distortion = _distortion(coefficients, fisheye)
    return Lens(model, width, height, fx, fy, cx, cy, distortion)


def _check_focal_lengths(where: Value, fx: float, fy: float) -> None:
    if min(fx, fy) < 1:
        raise where.error(f"a focal length of {min(fx, fy):g} pixels means an uncalibrated camera. Calibrate it.")


def _is_fisheye(model: Value) -> bool:
    name = simplified(model.text())
    if name not in _PINHOLES | _FISHEYES:
        raise model.error(f"the distortion model {quoted(model.text())} is not supported. {_RECALIBRATE}")
    return name in _FISHEYES


def _distortion(value: Value, fisheye: bool) -> tuple[str, tuple[float, ...]]:
    """As in OpenCV, the number of a pinhole's coefficients decides its model, whatever the file calls it."""
    k = _flat(value)
    # A decimal comma splits one coefficient into two whole numbers. `cols` is no guard: files often have it wrong.
    split = any(whole == 0 and part > 0 and part.is_integer() for whole, part in pairwise(k))
    if split and not _is_declared_size(value, len(k)):
        raise value.error(f"found {len(k)} coefficients, some of them whole numbers. Use points before decimals.")
    if fisheye:
        if len(k) < 4 or any(k[4:]):
            raise value.error(f"an equidistant lens has 4 coefficients, not {len(k)}. Check the model's name.")
        return "equidistant", k[:4]
    if len(k) not in (0, 4, 5, 8, 12, 14) and any(k):
        raise value.error(f"found {len(k)} coefficients. Give 4, 5, 8, 12 or 14, in the order k1, k2, p1, p2, k3.")
    if any(k[8:]):
        kinds = [name for name, terms in (("thin prism", k[8:12]), ("tilted sensor", k[12:])) if any(terms)]
        raise value.error(f"the {' and '.join(kinds)} model is not supported. {_RECALIBRATE}")
    return ("rational_polynomial", k[:8]) if any(k[5:]) else ("plumb_bob", k[:5])


def _is_declared_size(matrix: Value, count: int) -> bool:
    sides = [matrix.section().get(key) for key in ("rows", "cols")] if isinstance(matrix.data, dict) else []
    return math.prod(side.number() for side in sides if side) == count


def _image_size(file: Section) -> tuple[int, int]:
    width, height = file.get("image_width", "width"), file.get("image_height", "height")
    if width and height:
        return width.integer(1, MAX_IMAGE_SIDE), height.integer(1, MAX_IMAGE_SIDE)
    if size := file.get("camera_resolution", "image_size", "resolution"):
        return _size(size)
    raise file.value.error("the image's size is missing. Add the keys 'image_width' and 'image_height'.")


def _size(value: Value) -> tuple[int, int]:
    if isinstance(value.data, dict) and value.section().get("width"):
        return _image_size(value.section())
    width, height = (replace(value, data=repr(side)).integer(1, MAX_IMAGE_SIDE) for side in _flat(value, 2))
    return width, height


def _refuse_cropping(file: Section, width: int, height: int) -> None:
    """With these set, a camera's pixels are not those that its matrix describes."""
    cure = "Calibrate at the resolution in use, or remove the key if the camera sends whole images."
    for key in ("binning_x", "binning_y"):
        if (binning := file.get(key)) and binning.number() > 1:
            raise binning.error(f"binning is not supported in a lens file. {cure}")
    if region := file.get("roi"):
        whole = {"x_offset": 0, "y_offset": 0, "width": width, "height": height}
        if any((side := region.section().get(key)) and side.number() not in (0, whole[key]) for key in whole):
            raise region.error(f"a region of interest is not supported in a lens file. {cure}")


def _flat(value: Value, count: int | None = None) -> tuple[float, ...]:
    """A matrix's numbers, row by row, from a list, a list of rows, or `rows`, `cols` and `data`."""
    if isinstance(value.data, dict):
        numbers = _flat(value.section().require("data"))
    elif isinstance(value.data, list):
        numbers = tuple(x for item in value.data for x in (_flat(item) if item.data else [item.number()]))
    else:
        numbers = (value.number(),) if value.data else ()
    if count is not None and len(numbers) != count:
        raise value.error(f"expected {count} numbers, found {len(numbers)}. Use points before decimals.")
    return numbers


def _unless_zero(value: Value | None, count: int) -> tuple[float, ...] | None:
    return _flat(value, count) if value and any(_flat(value)) else None


def _kalibr_poses(cameras: dict[str, Section]) -> dict[str, Floats]:
    """In the rig's IMU frame if the file has one, else in the first camera's optical frame."""
    poses: dict[str, Floats] = {}
    previous = None
    for name in sorted(cameras, key=lambda name: (len(name), name)):
        camera = cameras[name]
        if T_optical_imu := camera.get("T_cam_imu"):
            poses[name] = np.linalg.inv(_transform(T_optical_imu))
        elif T_imu_optical := camera.get("T_imu_cam"):
            poses[name] = _transform(T_imu_optical)
        elif previous is None:
            poses[name] = np.eye(4)
        elif previous in poses and (T_optical_previous := camera.get("T_cn_cnm1")):
            poses[name] = poses[previous] @ np.linalg.inv(_transform(T_optical_previous))
        previous = name
    return poses


def _anipose_poses(cameras: dict[str, Section]) -> dict[str, Floats]:
    poses = {}
    for name, camera in cameras.items():
        if (rotation := camera.get("rotation")) and (translation := camera.get("translation")):
            T_optical_world = np.eye(4)
            T_optical_world[:3, :3] = rotations.to_matrix(rotations.exp(np.array(_flat(rotation, 3))))
            T_optical_world[:3, 3] = _flat(translation, 3)
            poses[name] = np.linalg.inv(T_optical_world)
    return poses


def _transform(value: Value) -> Floats:
    matrix = np.reshape(_flat(value, 16), (4, 4))
    if not is_rotation(matrix[:3, :3]) or not np.allclose(matrix[3], [0, 0, 0, 1]):
        raise value.error("this is not a rigid transform. Copy the matrix again from the calibration's result.")
    return matrix


def is_rotation(matrix: Floats, tolerance: float = 0.01) -> bool:
    if np.abs(matrix).max() > 2:  # whose products might overflow
        return False
    return bool(np.abs(matrix @ matrix.T - np.eye(3)).max() < tolerance and np.linalg.det(matrix) > 0)
