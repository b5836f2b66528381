"""Networks made in code, for tests, benchmarks and the study."""

from typing import Any

import numpy as np

from ..core import rotations
from ..core.arrays import Quaternion, Vector3
from ..core.lens import Lens
from ..core.network import Camera, Fusion, ImuNoise, Network, Target

PLAIN_LENS = Lens("plumb_bob", 1280, 960, 640.0, 640.0, 639.5, 479.5)
DRONE = Target(
    name="drone",
    motion="imu",
    keypoints={0: (0.16, 0.16, 0.0), 1: (0.16, -0.16, 0.03), 2: (-0.2, 0.0, 0.0), 3: (0.0, 0.0, 0.14)},
    imu=ImuNoise(0.001, 0.02, 0.0001, 0.005),
)


def looking_at(position: Vector3, point: Vector3) -> Quaternion:
    """The orientation of an upright optical frame at `position` whose axis passes through `point`."""
    forward = rotations.normalised(np.subtract(point, position, dtype=float))
    right = np.cross(forward, (0.0, 0.0, 1.0))
    right = rotations.normalised(right) if right.any() else np.array([1.0, 0.0, 0.0])
    x, y, z, w = rotations.from_matrix(np.c_[right, np.cross(forward, right), forward]).tolist()
    return x, y, z, w


def ring(
    count: int,
    neighbours: int | None = None,
    *,
    radius: float = 4.0,
    target: Target = DRONE,
    fusion: Fusion | None = None,
    lens: Lens = PLAIN_LENS,
    **camera_fields: Any,
) -> Network:
    """Cameras `cam0`, `cam1`, ... evenly on a circle, 3 m and 2 m high in turn, looking at (0, 0, 1.5).

    Each listens to the `neighbours` nearest along the circle, or to all. Other keywords are fields of every `Camera`.
    """
    names = [f"cam{index}" for index in range(count)]
    steps = sorted(range(1, count), key=lambda step: min(step, count - step))[:neighbours]
    cameras = {}
    for index, name in enumerate(names):
        bearing = 2 * np.pi * index / count
        position = (radius * float(np.cos(bearing)), radius * float(np.sin(bearing)), 3.0 - index % 2)
        heard = tuple(names[other] for other in sorted((index + step) % count for step in steps))
        orientation = looking_at(position, (0.0, 0.0, 1.5))
        cameras[name] = Camera(name, lens, position, orientation, neighbours=heard, **camera_fields)
    return Network(target, cameras, fusion or Fusion())
