"""Pictures of an AprilTag, and what the real AprilTag library finds in them.

None of the package's geometry is used here: the pattern comes from the library, and lenses and poses from OpenCV.
"""

import ctypes
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

cv2 = pytest.importorskip("cv2", reason="needs OpenCV to render tags")
pyapriltags = pytest.importorskip("pyapriltags", reason="needs the AprilTag library: pip install pyapriltags")

BLACK_CELLS = 8  # across a 36h11 tag's black square, whose edge is the tag's size
SAMPLES = 4  # per pixel, each way
GREY = 140


class _LibraryImage(ctypes.Structure):
    _fields_ = (
        ("width", ctypes.c_int32),
        ("height", ctypes.c_int32),
        ("stride", ctypes.c_int32),
        ("buffer", ctypes.POINTER(ctypes.c_uint8)),
    )


@cache
def _detector():
    return pyapriltags.Detector(families="tag36h11")


@cache
def pattern(tag_id):
    """The tag upright, as it is printed: one value per cell, top row first, with its white margin."""
    detector = _detector()
    draw = detector.libc["apriltag_to_image"]
    draw.restype = ctypes.POINTER(_LibraryImage)
    image = draw(detector.tag_families["tag36h11"], tag_id).contents
    return np.ctypeslib.as_array(image.buffer, (image.height, image.stride))[:, : image.width].copy()


def pose_matrix(position, orientation_xyzw):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_quat(orientation_xyzw).as_matrix(), position
    return matrix


def render(lens, tags):
    """The raw image of tags, each `(id, size, T_camera_tag)` with x right, y up and z out of the printed face."""
    image = np.full((lens.height, lens.width), GREY, np.uint8)
    for tag_id, size, T_camera_tag in tags:
        R_camera_tag, centre = T_camera_tag[:3, :3], T_camera_tag[:3, 3]
        if R_camera_tag[:, 2] @ centre >= 0:
            continue  # seen from behind
        outline = np.array([[x, y, 0] for x in (-0.7, 0, 0.7) for y in (-0.7, 0, 0.7)]) * size @ R_camera_tag.T + centre
        bounds = _project(lens, outline)
        left, top = np.maximum(np.floor(bounds.min(axis=0)), 0).astype(int)
        right, bottom = np.minimum(np.ceil(bounds.max(axis=0)), (lens.width, lens.height)).astype(int)
        if right > left and bottom > top:
            rays = _sample_rays(lens, left, top, right, bottom) @ R_camera_tag
            eye = -centre @ R_camera_tag
            on_tag = eye[:2] - eye[2] * rays[..., :2] / rays[..., 2:]
            cells = np.pad(20.0 + pattern(tag_id) * (215 / 255), 1, constant_values=np.nan)
            column, row = np.moveaxis(on_tag * (1, -1) * BLACK_CELLS / size + len(cells) / 2, -1, 0)
            shade = cells[np.clip(row, 0, len(cells) - 1).astype(int), np.clip(column, 0, len(cells) - 1).astype(int)]
            behind = image[top:bottom, left:right].repeat(SAMPLES, 0).repeat(SAMPLES, 1)
            shade = np.where(np.isnan(shade), behind, shade).reshape(bottom - top, SAMPLES, right - left, SAMPLES)
            image[top:bottom, left:right] = shade.mean(axis=(1, 3)).round()
    return image


def rectify(lens, image):
    """As image_proc does it."""
    return cv2.remap(image, *_rectification_maps(lens), cv2.INTER_LINEAR, borderValue=GREY)


def detect(image):
    """Each tag's id and corners (4, 2)."""
    return [(found.tag_id, found.corners) for found in _detector().detect(image)]


def _matrices(lens):
    return np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]]), np.array(lens.distortion or [0.0] * 4)


def _project(lens, points):
    module = cv2.fisheye if lens.model == "equidistant" else cv2
    return module.projectPoints(points[:, None], np.zeros(3), np.zeros(3), *_matrices(lens))[0].reshape(-1, 2)


def _sample_rays(lens, left, top, right, bottom):
    """The lens is undone at each pixel's centre; rays between those are interpolated."""
    u, v = np.meshgrid(np.arange(left - 1.0, right + 1), np.arange(top - 1.0, bottom + 1))
    module = cv2.fisheye if lens.model == "equidistant" else cv2
    plane = module.undistortPoints(np.stack([u, v], axis=-1).reshape(-1, 1, 2), *_matrices(lens)).reshape(*u.shape, 2)
    fine = cv2.resize(plane, None, fx=SAMPLES, fy=SAMPLES)[SAMPLES:-SAMPLES, SAMPLES:-SAMPLES]
    return np.dstack([fine, np.ones(fine.shape[:2])])


@cache
def _rectification_maps(lens):
    module = cv2.fisheye if lens.model == "equidistant" else cv2
    R, P = np.reshape(lens.rectification, (3, 3)), np.reshape(lens.projection, (3, 4))
    return module.initUndistortRectifyMap(*_matrices(lens), R, P, (lens.width, lens.height), cv2.CV_16SC2)
