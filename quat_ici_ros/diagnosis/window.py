"""What a diagnosis is given, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..core.findings import Finding
from ..core.lens import Lens
from ..core.values import View
from ..sensors.imu import Sample

WINDOW_NS = 8_000_000_000  # enough for a drone to turn about every axis


@dataclass(frozen=True)
class Window:
    """A few seconds of what one node has heard."""

    views: Mapping[str, Sequence[View]]  # by camera, in stamp order, as the network file makes them: uncorrected
    samples: Sequence[Sample] = ()  # after the file's IMU settings
    lenses: Mapping[str, Lens] = field(default_factory=dict)  # raw lenses that are known only from CameraInfo


@dataclass(frozen=True)
class Diagnosis:
    """None always means that the window cannot tell."""

    findings: tuple[Finding, ...] = ()  # the likeliest first
    cameras_sound: bool | None = None  # whether the rays, as the file makes them, agree
    faulty_cameras: frozenset[str] = frozenset()  # whose rays are surely wrong; empty if the culprit is not known
    imu_sound: bool | None = None  # whether the IMU, after `delay`, explains the motion
    delay: tuple[float, float] | None = None  # seconds by which the cameras' stamps are later than the IMU's, and sigma
    scale: tuple[float, float] | None = None  # the target's true size over the file's, and sigma
    still_copy: bool = False  # the IMU moves while what the cameras see stands still
