"""Turns a track into what users see: the filter's covariance plus all that the filter does not hold."""

import math
from typing import Any

import numpy as np

from ..calibration.online.frame import FrameError, frame_covariance
from ..core.network import Network
from ..core.records import new_tuple
from ..core.state import (
    ACCELEROMETER_BIAS_ERROR,
    ATTITUDE_ERROR,
    GYROSCOPE_BIAS,
    POSE_ERROR,
    POSITION_ERROR,
    VELOCITY,
    inflated,
    total_variance,
)
from ..core.values import UNKNOWN_ANGLE_VARIANCE, Belief, Estimate, SourceStatus
from ..filtering.geometry import TargetGeometry
from ..filtering.motion import START_TURN_RATE_SIGMA
from ..sensors.imu import HOLD_NS, Sample, newest_rate
from ..sensors.imu_mount import moved
from ..tracking.track import Track
from .history import History
from .intake import Intake

USUAL_TURN_RATE = 0.5  # rad/s about each axis, of a drone in flight
IMU_TRIAL_NS = 1_000_000_000  # from the first pose: by then the cameras have seen through an IMU that is far off
WRONG_IMU_FORCE = 20.0  # m/s², by which one that is upside down is off


class Reporter:
    def __init__(self, network: Network, geometry: TargetGeometry) -> None:
        self._network, self._geometry = network, geometry
        imu, unseen = network.target.imu, geometry.inertial and not geometry.shows_orientation
        counted = unseen and network.fusion.adaptive
        self._misalignment = math.radians(imu.alignment_sigma_deg) ** 2 if imu and counted else 0.0
        self._unoriented = np.diag([geometry.origin_variance] * 3 + [UNKNOWN_ANGLE_VARIANCE] * 3)
        self._squared_lever = float(np.sum((geometry.pivot - geometry.target_origin) ** 2))
        self._is_off_origin = bool(geometry.target_origin.any())
        self.frame_error: FrameError | None = None  # once cameras are corrected, their residuals no longer show it
        self._tries_imu = geometry.inertial and network.fusion.adaptive

    def estimate(
        self, stamp_ns: int, belief: Belief, track: Track, history: History[Any], delay_sigma_s: float, age_ns: int
    ) -> Estimate:
        """`age_ns` is the time since the first pose."""
        belief = track.mirror.spread_into(belief) if track.mirror else belief
        if self._is_off_origin:
            belief = self._at_target_origin(belief, history.samples_before(stamp_ns, HOLD_NS))
        mean, covariance = belief.mean.copy(), belief.covariance
        (share, told), calibration = track.calibration_parts(stamp_ns), track.assessment.calibration_covariance
        if self.frame_error:
            posed, covariance = POSE_ERROR if self._geometry.oriented else POSITION_ERROR, covariance.copy()
            added = frame_covariance(self.frame_error, mean, share)  # the rest of the position's is in what it was told
            covariance[posed, posed] += added[posed, posed]
        if delay_sigma_s:
            share, calibration = 1.0, share * calibration + delay_sigma_s**2 * np.outer(mean[VELOCITY], mean[VELOCITY])
        is_unproven = age_ns < IMU_TRIAL_NS and self._tries_imu and track.dynamics.imu_used
        unchecked_s = max(stamp_ns - track.last_seen_ns, 0) * 1e-9 if is_unproven else 0.0
        told += (WRONG_IMU_FORCE / 2 * unchecked_s**2) ** 2
        if not self._geometry.oriented:
            covariance = inflated(covariance, calibration, share, told, 0.0)
            of_pose = inflated(self._unoriented, covariance, 1.0, 0.0, 0.0)
            return new_tuple(Estimate, (stamp_ns, mean, covariance, of_pose, False))
        # A turn by θ about the keypoints also moves the origin along the lever, by θ²/2 of it: no Jacobian says so.
        turn = total_variance(covariance, ATTITUDE_ERROR) / 2
        shift = told + self._squared_lever * (1.0 if turn > 1 else turn * turn)
        tilt = track.assessment.calibration_attitude_variance + self._misalignment
        tilt += (delay_sigma_s**2 + (2 * unchecked_s) ** 2) * USUAL_TURN_RATE**2  # upside down, it turns the other way
        covariance = inflated(covariance, calibration, share, shift, tilt)
        return new_tuple(Estimate, (stamp_ns, mean, covariance, covariance[POSE_ERROR, POSE_ERROR], track.bank is None))

    def calibration_variance(self, track: Track, stamp_ns: int) -> float:
        """Of each axis of the position, for neighbours that follow this track and cannot judge that themselves."""
        share, told = track.calibration_parts(stamp_ns)
        own = total_variance(track.assessment.calibration_covariance, POSITION_ERROR)
        if self.frame_error and track.belief:
            own += total_variance(frame_covariance(self.frame_error, track.belief.mean, 1.0), POSITION_ERROR)
        return share * own / 3 + told

    def _at_target_origin(self, belief: Belief, samples: list[Sample]) -> Belief:
        """The velocity there takes the newest rate, and so its noise. While the IMU is silent the rate is unknown."""
        imu, lever = self._network.target.imu, self._geometry.target_origin
        if imu is None or not samples:
            return moved(belief, lever, np.zeros(3), START_TURN_RATE_SIGMA**2)
        rate, variance = newest_rate(samples, imu.gyroscope_noise_density)
        if self._geometry.size != ACCELEROMETER_BIAS_ERROR.stop:
            return moved(belief, lever, rate, variance)
        return moved(belief, lever, rate - belief.mean[GYROSCOPE_BIAS], variance, -np.eye(3))

    def sources(self, track: Track, intake: Intake) -> dict[str, SourceStatus]:
        return {
            name: SourceStatus(
                rays_used=camera.rays_used,
                rays_gated=camera.rays_gated,
                reprojection_px=math.sqrt(camera.scatter) * self._network.cameras[name].pixel_sigma,
                bias_deg=math.degrees(math.sqrt(2 * max(camera.bias_variance, 0))),
                suspect=camera.suspect,
                suspect_s=camera.suspect_s,
                priors=intake.priors_heard.get(name, 0),
                last_heard_ns=intake.last_heard_ns.get(name),
            )
            for name, camera in zip(intake.sources, track.trust.cameras, strict=True)
        }
