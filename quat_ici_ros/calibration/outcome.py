"""What a calibration found, camera by camera."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..batch.adjustment import noise_of
from ..batch.residuals import PIXEL_LOSS_SCALE
from ..batch.unknowns import Rig
from ..core import rotations
from ..core.arrays import Floats
from ..core.findings import Finding
from ..core.network import Camera, Network
from . import doubts
from .stages import angular_noise

MAX_SIGMAS = np.array([1000.0, 180.0, 10.0])  # metres, degrees and seconds: the most that a network file may hold


@dataclass(frozen=True)
class Reprojections:
    """One camera's detections against the solved path."""

    times: Floats  # seconds from the start of that path
    pixels: Floats
    errors: Floats  # (n, 2): predicted less observed


@dataclass(frozen=True)
class CameraFit:
    given: Camera
    solved: Camera
    reprojections: Reprojections
    inlier_share: float
    error_before: float | None  # the median in pixels, with the pose and clock that were given
    doubts: list[doubts.Doubt]

    @property
    def error_after(self) -> float:
        return _median_length(self.reprojections.errors)

    @property
    def moved(self) -> float:
        """NaN if no position was given."""
        return float(np.linalg.norm(np.subtract(self.solved.position, self.given.position)))

    @property
    def turned_deg(self) -> float:
        turn = rotations.difference(np.array(self.solved.orientation_xyzw), np.array(self.given.orientation_xyzw))
        return float(np.degrees(np.linalg.norm(turn)))

    @property
    def is_held(self) -> bool:
        """Whether its surveyed position stays, as that of a lone surveyed camera does."""
        return self.given.surveyed and self.solved.position == self.given.position

    @property
    def updates(self) -> dict[str, Any]:
        """The keys to change in the network file."""
        keys = ["orientation_xyzw", "time_offset", "position_sigma", "orientation_sigma_deg", "time_offset_sigma"]
        return {key: getattr(self.solved, key) for key in (keys if self.is_held else ["position", *keys])}


@dataclass(frozen=True)
class Calibration:
    given: Network
    fits: dict[str, CameraFit]
    undetermined: dict[str, doubts.Doubt]
    sources: dict[str, str] = field(default_factory=dict)  # what each part of the frame, and the clock, came from
    warnings: list[str] = field(default_factory=list)
    path: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # with a row of NaN at each gap
    duration: float = 0.0  # seconds of flight used
    # The worst camera's, with the error of the frame, which the cameras' own sigmas leave out.
    position_sigma_in_frame: float = 0.0
    orientation_sigma_in_frame_deg: float = 0.0
    findings: list[Finding] = field(default_factory=list)  # mistakes, whose settings are in `given` already
    track_moved: float | None = None  # the RMS in metres from where the given poses put it, if they gave a track
    assumed_survey_sigma: float | None = None  # in metres, of the surveyed positions that state none

    @property
    def network(self) -> Network:
        """The given network, with the solved cameras in their places."""
        solved = {name: fit.solved for name, fit in self.fits.items()}
        return replace(self.given, cameras={**self.given.cameras, **solved})


def fit_of(
    given: Camera, pose: Rig, sigmas: Floats, reprojections: Reprojections, before: Floats | None, weak: bool
) -> CameraFit:
    """`pose` holds this camera alone, and `before` the errors of its given pose."""
    noise = max(noise_of(reprojections.errors), given.pixel_sigma)
    missed = np.linalg.norm(reprojections.errors, axis=1) > PIXEL_LOSS_SCALE * noise
    found = [doubts.WEAKLY_DETERMINED] if weak else []
    if (start := doubts.last_misses(reprojections.times, missed)) is not None:
        pixels = _median_length(reprojections.errors[start:])
        sigmas = np.maximum(sigmas, [0, angular_noise(given) * pixels / given.pixel_sigma, 0])
        reason = (
            f"it misses by {pixels:.0f} px from {reprojections.times[start]:.0f} s on, so it may have been moved then"
        )
        found.append(doubts.Doubt(reason, "Fasten it and fly again."))
    if doubt := doubts.excess_scatter(noise, given.pixel_sigma):
        found.append(doubt)
    error_before = None if before is None else _median_length(before)
    return CameraFit(given, _solved(given, pose, sigmas), reprojections, float(1 - missed.mean()), error_before, found)


def _solved(given: Camera, pose: Rig, sigmas: Floats) -> Camera:
    """Rounded far below the uncertainty, to keep the file readable."""
    x, y, z = (round(value, 6) + 0.0 for value in pose.positions[0].tolist())
    is_unmoved = np.allclose(pose.positions[0], given.position, rtol=0, atol=1e-6)
    q = pose.orientations[0] * (-1 if pose.orientations[0] @ given.orientation_xyzw < 0 else 1)
    qx, qy, qz, qw = (round(value, 9) + 0.0 for value in q.tolist())
    sigmas = np.minimum(sigmas * [1, 180 / np.pi, 1], MAX_SIGMAS)
    position, orientation, clock = (round(float(f"{sigma:.2g}"), 6) for sigma in sigmas)
    return replace(
        given,
        position=given.position if given.surveyed and (given.robot or is_unmoved) else (x, y, z),
        orientation_xyzw=(qx, qy, qz, qw),
        time_offset=round(float(pose.offsets[0]), 6) + 0.0,
        position_sigma=max(position, given.position_sigma) if given.surveyed else position,
        orientation_sigma_deg=orientation,
        time_offset_sigma=clock,
    )


def _median_length(errors: Floats) -> float:
    return float(np.median(np.linalg.norm(errors, axis=1)))
