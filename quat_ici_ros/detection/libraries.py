"""The two libraries that find tags, behind one interface. Both are optional, and imported only when needed.

Corners are bottom left, bottom right, top right and top left, with (0, 0) at the centre of the first pixel.
"""

import ctypes
import importlib
from collections.abc import Collection
from typing import Any, Protocol

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..core.errors import InputError
from ..core.network import TAG_LIBRARIES
from .families import APRILTAG_PIXEL_OFFSET, FAMILIES

SMALLEST_IMAGE = 12  # pixels a side. No tag fits in less, and the AprilTag library crashes on a sliver
ARUCO_SIZES = (50, 100, 250, 1000)
_VENV = "`pip install {}` in a venv, as docs/installing.md shows under Optional libraries"
_GET_OPENCV = f"`sudo apt install python3-opencv`, or {_VENV.format('opencv-python-headless')}"


class TagLibrary(Protocol):
    name: str

    def find(self, grey: Ints) -> list[tuple[int, Floats]]:
        """Each tag's id and corners (4, 2), in an image of 8 bits. The interpreter's lock is free meanwhile."""
        ...

    def pattern(self, tag_id: int) -> Flags:
        """Which cells of the upright tag are white, top row first, with its margin."""
        ...


def opencv(purpose: str) -> Any:
    try:
        return _import_opencv()
    except ImportError as error:
        raise InputError(f"{purpose} needs OpenCV ({error}). Install it with {_GET_OPENCV}.") from None


def _import_opencv() -> Any:
    module = importlib.import_module("cv2")
    module.setNumThreads(1)  # its threads would spin on the cores that the estimators need
    return module


def open_library(family: str, ids: Collection[int], wanted: str | None = None) -> TagLibrary:
    """The `wanted` one of `apriltag` and `opencv`, or else the first that is installed and knows the family."""
    able = [name for name in TAG_LIBRARIES if getattr(FAMILIES[family], name)]
    if wanted and wanted not in able:
        raise InputError(f"the library {wanted} does not know the family {family}. Leave detections.library out.")
    problems, cures = [], {"apriltag": _VENV.format("pyapriltags"), "opencv": _GET_OPENCV}
    for name in [wanted] if wanted else able:
        try:
            return _AprilTag(family) if name == "apriltag" else _OpenCv(family, max(ids))
        except (ImportError, OSError) as error:
            problems.append((str(error), cures[name]))
    reasons, routes = zip(*reversed(problems), strict=True)
    raise InputError(
        f"tags of the family {family} need a library that is missing ({'; '.join(reasons)}). "
        f"To get one: {'; or '.join(routes)}."
    )


class _LibraryImage(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int32) for name in ("width", "height", "stride")),
        ("buffer", ctypes.POINTER(ctypes.c_uint8)),
    )


class _AprilTag:
    name = "apriltag"

    def __init__(self, family: str) -> None:
        self._family = FAMILIES[family]
        self._detector = importlib.import_module("pyapriltags").Detector(self._family.apriltag, quad_decimate=1.0)

    def find(self, grey: Ints) -> list[tuple[int, Floats]]:
        found = self._detector.detect(grey) if min(grey.shape) >= SMALLEST_IMAGE else []
        sound = [tag for tag in found if tag.hamming <= self._family.corrected_bits]
        return [(int(tag.tag_id), tag.corners - APRILTAG_PIXEL_OFFSET) for tag in sound]

    def pattern(self, tag_id: int) -> Flags:
        library = self._detector.libc
        draw = library["apriltag_to_image"]
        draw.restype = ctypes.POINTER(_LibraryImage)
        drawn = draw(self._detector.tag_families[self._family.apriltag], tag_id)
        image = drawn.contents
        cells = np.ctypeslib.as_array(image.buffer, (image.height, image.stride))[:, : image.width] > 0
        library.image_u8_destroy(drawn)
        return np.asarray(cells)


class _OpenCv:
    """OpenCV before 4.7 has functions where later ones have classes."""

    name = "opencv"

    def __init__(self, family: str, highest_id: int) -> None:
        module = _import_opencv()
        if not hasattr(module, "aruco"):
            raise ImportError(f"this OpenCV {module.__version__} was built without its aruco module")
        self._aruco = aruco = module.aruco
        self._family = FAMILIES[family]
        # The smallest dictionary that holds the ids corrects the most bits.
        size = next((size for size in ARUCO_SIZES if highest_id < size), ARUCO_SIZES[-1])
        name = str(self._family.opencv).replace("_1000", f"_{size}")
        self._dictionary = aruco.getPredefinedDictionary(getattr(aruco, name))
        is_new = hasattr(aruco, "ArucoDetector")
        self._settings = aruco.DetectorParameters() if is_new else aruco.DetectorParameters_create()
        if not is_new:  # it would keep the outline of a narrow white margin, and drop the tag's as too near to that
            self._settings.minMarkerDistanceRate = 0.015
        self._detector = aruco.ArucoDetector(self._dictionary, self._settings) if is_new else None
        # Its corners run clockwise from the top left, and it holds AprilTags upside down.
        self._order = [1, 0, 3, 2] if self._family.apriltag else [3, 2, 1, 0]

    def find(self, grey: Ints) -> list[tuple[int, Floats]]:
        if min(grey.shape) < SMALLEST_IMAGE:
            return []
        grey = np.ascontiguousarray(grey)
        if self._detector:
            corners, ids, _ = self._detector.detectMarkers(grey)
        else:
            corners, ids, _ = self._aruco.detectMarkers(grey, self._dictionary, parameters=self._settings)
        found = zip([] if ids is None else ids.ravel().tolist(), corners, strict=True)
        return [(tag_id, quad.reshape(4, 2)[self._order].astype(float)) for tag_id, quad in found]

    def pattern(self, tag_id: int) -> Flags:
        draw = self._aruco.generateImageMarker if self._detector else self._aruco.drawMarker
        cells = np.pad(draw(self._dictionary, tag_id, self._family.cells) > 0, 1, constant_values=True)
        return np.asarray(cells[::-1, ::-1] if self._family.apriltag else cells)
