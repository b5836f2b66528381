"""The pyramid that stands for a camera, on a page and in rviz."""

import numpy as np

from ..core.arrays import Floats
from ..core.lens import Lens
from ..core.rotations import normalised

WIDEST_HALF_ANGLE = np.radians(65)  # a fisheye's true pyramid would be flat, or inside out
ROOF_HEIGHT = 0.14  # of twice the image's height
UNKNOWN_HALF_WIDTHS = (0.6, 0.45)  # tangents: an ordinary 4:3 lens, drawn while the real one is unknown


def frustum_corners(lens: Lens | None) -> Floats:
    """Unit directions (4, 3) in the optical frame, clockwise from the image's top left. Distortion is left out."""
    if lens is None:
        x, y = UNKNOWN_HALF_WIDTHS
        edges = np.array([-x, -y, x, y])
    else:
        edges = np.array([-0.5 - lens.cx, -0.5 - lens.cy, lens.width - 0.5 - lens.cx, lens.height - 0.5 - lens.cy])
        edges = edges / (lens.fx, lens.fy, lens.fx, lens.fy)
        edges = np.tan(np.clip(edges if lens.is_fisheye else np.arctan(edges), -WIDEST_HALF_ANGLE, WIDEST_HALF_ANGLE))
    left, top, right, bottom = edges
    return normalised(np.array([[left, top, 1], [right, top, 1], [right, bottom, 1], [left, bottom, 1]]))


def roof_of(corners: Floats) -> Floats:
    """The peak of a triangle over the image's top edge, which shows which way is up."""
    a, b, c, d = corners
    return np.asarray((a + b) / 2 + ROOF_HEIGHT * (a + b - c - d))
