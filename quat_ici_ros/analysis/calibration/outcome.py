"""What a calibration found, camera by camera."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...estimation import rotations
from ...estimation.arrays import Floats
from ...estimation.network import Camera, Network
from .doubts import Doubt
from .unknowns import Rig


@dataclass(frozen=True)
class CameraFit:
    """One solved camera. Errors are in pixels, against the solved path."""

    given: Camera
    solved: Camera
    times: Floats  # of the detections used, in seconds since the recording's first
    pixels: Floats
    errors: Floats  # (n, 2)
    inlier_share: float
    error_before: float | None  # the median, with the pose and clock that were given
    doubt: Doubt | None = None

    @property
    def error_after(self) -> float:
        return float(np.median(np.linalg.norm(self.errors, axis=1)))

    @property
    def moved(self) -> float:
        """NaN if no position was given."""
        return float(np.linalg.norm(np.subtract(self.solved.position, self.given.position)))

    @property
    def turned_deg(self) -> float:
        turn = rotations.difference(np.array(self.solved.orientation_xyzw), np.array(self.given.orientation_xyzw))
        return float(np.degrees(np.linalg.norm(turn)))

    @property
    def updates(self) -> dict[str, Any]:
        """The keys to change in the network file."""
        keys = ["orientation_xyzw", "time_offset", "position_sigma", "orientation_sigma_deg", "time_offset_sigma"]
        keys = keys if self.solved.position == self.given.position else ["position", *keys]
        values = {key: getattr(self.solved, key) for key in keys}
        return {key: list(value) if isinstance(value, tuple) else value for key, value in values.items()}


@dataclass(frozen=True)
class Calibration:
    given: Network
    fits: dict[str, CameraFit]
    undetermined: dict[str, Doubt]
    sources: dict[str, str] = field(default_factory=dict)  # what each part of the frame, and the clock, came from
    warnings: list[str] = field(default_factory=list)
    path: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # with a row of NaN at each gap
    duration: float = 0.0  # seconds of flight used

    @property
    def network(self) -> Network:
        """The given network, with the solved cameras in their places."""
        solved = {name: fit.solved for name, fit in self.fits.items()}
        return replace(self.given, cameras={**self.given.cameras, **solved})


def solved_camera(given: Camera, rig: Rig, index: int, sigmas: Floats) -> Camera:
    """Rounded far below the uncertainty, to keep the file readable."""
    x, y, z = (round(value, 6) + 0.0 for value in rig.positions[index].tolist())
    q = rig.orientations[index] * np.copysign(1, rig.orientations[index, 3])
    qx, qy, qz, qw = (round(value, 9) + 0.0 for value in q.tolist())
    position, orientation, clock = (float(f"{sigma:.2g}") for sigma in sigmas * [1, 180 / np.pi, 1])
    return replace(
        given,
        position=given.position if given.surveyed else (x, y, z),
        orientation_xyzw=(qx, qy, qz, qw),
        time_offset=round(float(rig.offsets[index]), 6) + 0.0,
        position_sigma=round(position, 6),
        orientation_sigma_deg=round(orientation, 6),
        time_offset_sigma=round(clock, 6),
    )
