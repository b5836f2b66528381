"""A correction that is larger than any fair set-up needs is a finding, though the pose no longer suffers from it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median

from ..calibration.online import unknowns
from ..calibration.online.gathering import camera_settings, fits_file, imu_settings
from ..core.corrections import CameraCorrection, Corrections
from ..core.errors import listed
from ..core.findings import Finding, cure_by
from ..core.network import Camera, Network
from .timing import clock_finding, delay_finding

LARGE_SIGMAS = 3.0  # of what a careful set-up errs by, or the file declares
LARGE_CLOCK_S = 0.02  # beyond a short exposure and a synchronised clock
KEEP = "Keep the correction with `quat-ici gather`, or from a replay's learnt_network.yaml."


def with_corrections(diagnosed: Sequence[Finding], network: Network, corrections: Corrections) -> list[Finding]:
    """Where both name a camera's pose, the correction is the sharper: it comes from more than one window."""
    large = {finding.key: finding for finding in _large(network, corrections)}
    merged = [large.pop(each.key, each) if each.part in ("camera", "robot") else each for each in diagnosed]
    return [*merged, *large.values()]


def _large(network: Network, corrections: Corrections) -> Iterator[Finding]:
    pairs = [(network.cameras[name], correction) for name, correction in corrections.cameras.items()]
    misplaced = [(camera, correction) for camera, correction in pairs if _is_misplaced(camera, correction)]
    if misplaced and len(pairs) == 2 and not any(camera.robot for camera, _ in pairs):
        yield _pose_of_either(pairs[0][1], pairs[1][1], listed(corrections.cameras))
    else:
        yield from (_pose(camera, correction) for camera, correction in misplaced)
    common_s = median([correction.clock_s for _, correction in pairs] or [0.0])
    clocks = [_clock(camera, each.clock_s - common_s) for camera, each in pairs if _is_mistimed(camera, each, common_s)]
    yield from clocks
    imu, turned = network.target.imu, corrections.imu
    if turned and all(_is_mistimed(camera, each._replace(clock_s=common_s), 0.0) for camera, each in pairs) and pairs:
        yield delay_finding(network, -common_s, clocks)
    if imu and turned and math.hypot(*turned.turn) > LARGE_SIGMAS * unknowns.IMU_TURN_SIGMA:
        settings = {"target.imu.orientation_xyzw": imu_settings(imu, turned)["orientation_xyzw"]}
        message = f"The IMU is turned by {turned.turn_deg:.1f}° from its mount in the network file. That is corrected."
        yield Finding("imu", network.target.name, "imu_turned", message, cure_by(settings), settings)


def _is_misplaced(camera: Camera, correction: CameraCorrection) -> bool:
    if not correction.moves or not fits_file(camera, correction) or (camera.robot and camera.robot.drifts):
        return False
    shift_sigma = max(unknowns.SHIFT_SIGMA, camera.position_sigma, correction.shift_sigma)
    turn_sigma = max(unknowns.TURN_SIGMA, math.radians(camera.orientation_sigma_deg), correction.turn_sigma)
    return max(math.hypot(*correction.shift) / shift_sigma, math.hypot(*correction.turn) / turn_sigma) > LARGE_SIGMAS


def _is_mistimed(camera: Camera, correction: CameraCorrection, common_s: float) -> bool:
    sigma_s = max(camera.time_offset_sigma, correction.clock_sigma_s)
    return abs(correction.clock_s - common_s) > max(LARGE_CLOCK_S, LARGE_SIGMAS * sigma_s)


def _pose(camera: Camera, correction: CameraCorrection) -> Finding:
    amount = f"{camera.name} is turned by {correction.turn_deg:.1f}° and moved by {math.hypot(*correction.shift):.2f} m"
    if camera.robot:
        message = f"{amount} from where its robot's pose and its mount put it. That is corrected."
        cure = "Check the mount. If the robot's pose is odometry, set robot.position_drift and heading_drift_deg."
        return Finding("robot", camera.name, "robot_pose", message, cure)
    message = f"{amount} from its pose in the network file. That is corrected."
    keys = camera_settings(camera, correction._replace(clock_s=0.0))
    settings = {f"cameras.{camera.name}.{key}": value for key, value in keys.items() if "sigma" not in key}
    return Finding("camera", camera.name, "camera_pose", message, f"Fasten it if it is loose. {KEEP}", settings)


def _pose_of_either(one: CameraCorrection, other: CameraCorrection, names: str) -> Finding:
    """Whatever one camera of two has moved by, the other may have moved by the opposite."""
    amount = f"{math.degrees(math.dist(one.turn, other.turn)):.1f}° and {math.dist(one.shift, other.shift):.2f} m"
    message = f"{names} disagree by {amount}. No third camera can say which is off, so they share the correction."
    return Finding("camera", None, "camera_pose", message, "Check both, or calibrate them.")


def _clock(camera: Camera, offset_s: float) -> Finding:
    finding = clock_finding(camera, offset_s)
    return replace(finding, message=f"{finding.message} That is corrected.")
