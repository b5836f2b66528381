"""Checks that what came over the network can be drawn."""

import numpy as np

from ...core.arrays import Floats
from ...core.state import ORIENTATION, POSITION
from ...core.values import Rejection
from ..transport.cdr import STAMP_RANGE_NS, WireError

LARGEST = 1e12  # of any number to draw: rviz's and a browser's are single precision


def require_drawable(values: Floats, what: str) -> None:
    if not np.abs(values).max(initial=0) < LARGEST:
        raise WireError(Rejection.NOT_FINITE, f"{what} is not finite")


def checked_pose(stamp_ns: int, pose: Floats) -> Floats:
    require_drawable(pose, "a pose")
    if not 0 <= stamp_ns < STAMP_RANGE_NS.stop:
        raise WireError(Rejection.OUT_OF_RANGE, "a pose's stamp is not a ROS time")
    length = np.linalg.norm(pose[ORIENTATION])
    if not 0.5 < length < 2:
        raise WireError(Rejection.BAD_QUATERNION, f"a pose's quaternion has the length {length:.3g}")
    return np.concatenate([pose[POSITION], pose[ORIENTATION] / length])
