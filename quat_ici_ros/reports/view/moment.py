"""All that the page shows of a network at one moment. What is stale never gets into it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.corrections import CameraCorrection
from ...core.findings import Finding
from ...core.swarm import Swarm
from ...core.tables import PoseTable
from ...core.values import TrackState, View
from .rig import Rig

TRAIL_NS = 10_000_000_000
SILENT, WAITING, UNKNOWN = "silent", "waiting", "unknown"  # states, beside those of `TrackState`


def best_state(states: Iterable[TrackState]) -> str | None:
    """A camera's, from those of its targets."""
    order = [TrackState.TRACKING, TrackState.LOST, TrackState.SEARCHING]
    best = min(states, key=order.index, default=None)
    return best.value if best else None


class Track(NamedTuple):
    """A target that has a pose now."""

    poses: PoseTable  # of the last seconds: the last row is the present one
    estimator: str  # whose they are

    @property
    def pose(self) -> Floats:
        return np.concatenate([self.poses.positions[-1], self.poses.orientations_xyzw[-1]])

    @property
    def covariance(self) -> Floats:
        return np.zeros((6, 6)) if self.poses.covariances is None else np.asarray(self.poses.covariances[-1])


class Image(NamedTuple):
    stamp_ns: int  # on the shared clock, before the camera's correction
    keypoints: Ints
    pixels: Floats  # (n, 2)
    is_whole: bool = True  # else it was made from the rays that the camera sent, which leave out lamps


@dataclass(frozen=True)
class Member:
    """A camera, or another estimator such as the vehicle's."""

    state: str
    rig: Rig | None = None  # None unless the network file has it as a camera
    pose: Floats | None = None  # of the optical frame, corrected
    view: View | None = None  # its newest rays, corrected
    correction: CameraCorrection | None = None
    suspect: bool = False
    hears: Mapping[str, float] | None = None  # each neighbour's link rate
    used: float | None = None  # the share of its rays that the estimators applied
    residual_px: float | None = None


@dataclass(frozen=True)
class Moment:
    members: Mapping[str, Member]
    tracks: Mapping[str, Track]
    missing: Sequence[str] = ()  # the targets without a pose
    findings: Sequence[Finding] | None = None  # None if unknown
    notes: Sequence[str] = ()  # what the page cannot show, and why
    image: Image | str = ""  # the chosen camera's, or why there is none
    imu_notes: Sequence[tuple[str, str]] = ()  # each IMU's correction in words


class Source(Protocol):
    @property
    def title(self) -> str: ...

    @property
    def swarm(self) -> Swarm | None: ...

    @property
    def landmarks(self) -> Floats:
        """Places (n, 3) that the first view should hold. There may be none."""
        ...

    @property
    def duration_s(self) -> float | None:
        """None if it is live."""
        ...

    def moment(self, camera: str, time_s: float) -> Moment:
        """With that camera's image. A live source has no use for the time."""
        ...

    def rest(self) -> None:
        """Nobody is looking."""
        ...
