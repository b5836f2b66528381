"""Images of tags and lights whose true pixels are known, made with none of the package's geometry or patterns."""

import numpy as np
import pytest

from quat_ici_ros.core.lens import Lens
from quat_ici_ros.core.network import Camera, DetectionSource, Network, Tag, Target
from quat_ici_ros.core.swarm import Swarm

cv2 = pytest.importorskip("cv2", reason="needs OpenCV")

FLAT = Lens("plumb_bob", 320, 240, 300.0, 300.0, 159.5, 119.5)
CORNERS = np.array([(-0.5, -0.5, 0), (0.5, -0.5, 0), (0.5, 0.5, 0), (-0.5, 0.5, 0)])
# AprilTag 36h11 number 0 as the AprilTag project publishes it, inside its black frame.
TAG_0 = ["##.#.#", ".###.#", ".##...", "#.#...", ".#.##.", "...#.."]
UPRIGHT = np.pad(np.pad([[cell == "#" for cell in row] for row in TAG_0], 1), 1, constant_values=True)


def swarm_of(lens=FLAT, tags=None, **source):
    """One camera `cam0` that reads images. `tags` are families by id; with none, the target is one light."""
    tags = {key: Tag(0.1, tuple(range(4 * key, 4 * key + 4)), family=name) for key, name in (tags or {}).items()}
    keypoints = {key: tuple(0.1 * CORNERS[key % 4]) for tag in tags.values() for key in tag.keypoints}
    target = Target("board", "constant_velocity", keypoints or {0: (0.0, 0.0, 0.0)}, tags=tags)
    camera = Camera("cam0", lens, (0, 0, 0), (0, 0, 0, 1), detections=DetectionSource("image", **source))
    return Swarm.of(Network(target, {"cam0": camera}))


def pasted(white=UPRIGHT, left=100, top=60, cell=6, image=None, margin=1):
    """An image with the upright pattern on whole pixels, and its corners: they lie between pixels."""
    image = np.full((FLAT.height, FLAT.width), 120, np.uint8) if image is None else image
    side = len(white) * cell
    image[top : top + side, left : left + side] = np.kron(np.where(white, 220, 30), np.ones((cell, cell)))
    near, far = margin * cell - 0.5, side - margin * cell - 0.5
    return image, np.array([(near, far), (far, far), (far, near), (near, near)]) + (left, top)


def lights(places, peak=230.0, sigma=1.3, background=10.0, seed=0):
    v, u = np.indices((FLAT.height, FLAT.width))
    image = background + np.random.default_rng(seed).normal(0, 2, u.shape)
    for x, y in places:
        image += peak * np.exp(-((u - x) ** 2 + (v - y) ** 2) / 2 / sigma**2)
    return image.round().clip(0, 255).astype(np.uint8)


def encoded(image, suffix=".png"):
    return cv2.imencode(suffix, image)[1].tobytes()
