"""What the bridges to all flight controllers share. Nothing here imports ROS."""

import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.findings import Finding
from ...core.network import Target
from ...core.state import POSITION_ERROR
from ...core.values import Rejection
from ..transport.wire import Odometry, WireError


class Fix(NamedTuple):
    """One pose of one vehicle, in ROS's frames."""

    odometry: Odometry
    velocity_covariance: Floats  # (3, 3) in the world
    heading_known: bool
    jumps: int  # so far


class ImuSink(NamedTuple):
    """Where a flight controller's IMU goes, in ROS's axes."""

    add: Callable[[int, Sequence[float], Sequence[float]], None]
    reject: Callable[[Rejection, str], object]

    def take(self, read: Callable[[Any], tuple[int, Sequence[float], Sequence[float]]], message: Any) -> None:
        try:
            self.add(*read(message))
        except WireError as error:
            self.reject(error.reason, f"IMU: {error}")


class Autopilot:
    """A bridge. It withholds what its flight controller would take for better than it is."""

    RATE_HZ: ClassVar[float] = 50.0
    MAX_SIGMA_M: ClassVar[float] = 0.0  # no limit: it takes the covariance
    NEEDS_HEADING: ClassVar[bool] = False
    TAKES_SEVERAL: ClassVar[bool] = False

    publisher: Any
    imu: Any = None  # the subscription to its own, if it has one

    def __init__(self, max_sigma_m: float) -> None:
        self.withheld: dict[str, Finding] = {}  # by target: why its newest pose was
        self._max_sigma_m = max_sigma_m or math.inf

    def relay_imu(self, target: Target, sink: ImuSink) -> None:
        """Subscribes to the flight controller's IMU, if it sends one."""

    def offer(self, fixes: Mapping[str, Fix]) -> None:
        refusals = {name: self._refusal(name, fix) for name, fix in fixes.items()}
        self.withheld = {name: finding for name, finding in refusals.items() if finding}
        if kept := {name: fix for name, fix in fixes.items() if name not in self.withheld}:
            self._send(kept)

    def _send(self, fixes: Mapping[str, Fix]) -> None:
        raise NotImplementedError

    def _refusal(self, name: str, fix: Fix) -> Finding | None:
        sigma_m = math.sqrt(fix.odometry.pose_covariance[POSITION_ERROR, POSITION_ERROR].trace())
        if sigma_m > self._max_sigma_m:
            message = f"The autopilot gets no pose: its σ is {sigma_m:.3f} m, and max_sigma is {self._max_sigma_m:g} m."
            cure = "Bring it into view of more cameras, calibrate them, or raise max_sigma."
            return Finding("target", name, "pose_too_vague", message, cure)
        if self.NEEDS_HEADING and not fix.heading_known:
            message = "The autopilot gets no pose: the heading is unknown, and its message cannot say so."
            cure = "Give it three keypoints or a tag. With fewer and an IMU, move it sideways by hand before take-off."
            return Finding("target", name, "heading_unknown", message, cure)
        return None


def messages_of(package: str, cure: str) -> Any:
    try:
        return importlib.import_module(f"{package}.msg")
    except ImportError as error:
        raise InputError(
            f"this autopilot needs the ROS package {package}, which cannot be imported ({error}). {cure}, and source "
            "that workspace."
        ) from None
