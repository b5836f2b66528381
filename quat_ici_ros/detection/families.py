"""The families of tags that can be found and printed."""

import re
from typing import NamedTuple

APRILTAG_PIXEL_OFFSET = 0.5  # the library measures from the first pixel's corner, and lenses from its centre


class Family(NamedTuple):
    cells: int  # along the edge between two detected corners
    total_cells: int  # along the whole printed tag, with its margin
    id_count: int
    apriltag: str | None  # its name in the AprilTag library
    opencv: str | None  # its dictionary in OpenCV
    corrected_bits: int = 2  # more would take clutter for a tag
    is_white_inside: bool = False  # of the detected edge


FAMILIES = {
    "36h11": Family(8, 10, 587, "tag36h11", "DICT_APRILTAG_36h11"),
    "25h9": Family(7, 9, 35, "tag25h9", "DICT_APRILTAG_25h9", corrected_bits=1),
    "16h5": Family(6, 8, 30, "tag16h5", "DICT_APRILTAG_16h5", corrected_bits=0),
    "standard41h12": Family(5, 9, 2115, "tagStandard41h12", None, is_white_inside=True),
    # A smaller ArUco dictionary is the start of the largest, so one name serves all sizes.
    **{f"aruco_{n}x{n}": Family(n + 2, n + 4, 1000, None, f"DICT_{n}X{n}_1000") for n in (4, 5, 6, 7)},
    "aruco_original": Family(7, 9, 1024, None, "DICT_ARUCO_ORIGINAL"),
}


def family_name(text: str) -> str:
    """Ours, from a library's spelling such as `tag36h11` or `DICT_4X4_50`. Anything else comes back in lower case."""
    name = re.sub(r"^(dict_)?(apriltag_?|tag)?", "", text.strip().lower())
    aruco = re.fullmatch(r"(?:aruco_?)?(\dx\d)(?:_(?:50|100|250|1000))?", name)
    return f"aruco_{aruco[1]}" if aruco else name
