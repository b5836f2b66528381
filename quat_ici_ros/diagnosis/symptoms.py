"""What an estimator's counts show to be wrong, live or after a flight."""

import math
from collections.abc import Iterator

from ..core.findings import Finding, Part
from ..core.network import Network
from ..core.values import Rejection, Status

STRAY_SHARE = 0.05  # of a sound source's input may be bad: detectors give a few per cent of false detections
PASSING_S = 3.0  # a camera that was suspect for less may only have been measured against a track that was wrong
FALSE_ALARM = 1e-3  # the chance that a sound source is named, per test

_STAMP_CURE = (
    "Synchronise the clocks if they differ. If a detector, a link or this computer is slow, mend that, "
    "or raise fusion.history."
)
_CURES_BY_REASON = {
    Rejection.OTHER_NETWORK.value: "Copy one network file to every computer, and restart the estimators.",
    Rejection.UNKNOWN_KEYPOINT.value: "Give the target's keypoints, tags or class the ids that the detector sends.",
    Rejection.BUSY.value: "Take load off this computer, or lower fusion.rate_hz or the number of neighbours.",
    Rejection.NO_LENS.value: "Check camera_info_topic, or give the camera a calibration file.",
    Rejection.NO_CAMERA_POSE.value: "Check robot.topic, and that its poses are stamped on the shared clock.",
}
_CURES_BY_PART: dict[Part, str] = {
    "imu": "Mend the IMU's driver.",
    "robot": "Mend the driver that publishes the robot's pose.",
    "link": "Check what publishes on that neighbour's prior and adaptation topics.",
    "lens": "Calibrate the lens, into its corners and at the resolution in use.",
    "detector": "Mend the detector.",
}
# A rejection's words name the input. They are all that an older node's report holds of it.
_PARTS_BY_WORD: dict[str, Part] = {
    "this computer": "computer",
    "IMU": "imu",
    "its robot": "robot",
    " prior": "link",
    "differs from ours": "link",
    "CameraInfo": "lens",
    "its lens": "lens",
}


def is_common(share: float, trials: int) -> bool:
    """Whether a share of bad input is significantly above `STRAY_SHARE`.

    By Chernoff's bound on the binomial's tail, a sound source shows that share with a chance of at most
    exp(−trials · KL(share ‖ STRAY_SHARE)).
    """
    pairs = (share, STRAY_SHARE), (1 - share, 1 - STRAY_SHARE)
    divergence = sum(seen * math.log(seen / usual) for seen, usual in pairs if seen > 0)
    return share > STRAY_SHARE and trials * divergence > -math.log(FALSE_ALARM)


def camera_disagrees(camera: str, bias_deg: float | None, duration_s: float) -> Finding:
    """`bias_deg` is None if it agrees again."""
    message = f"{camera} disagreed with the other cameras for {duration_s:.1f} s, and was given less weight."
    if bias_deg is not None:
        message = (
            f"{camera} is suspect: it has disagreed with the other cameras for {duration_s:.1f} s, and its rays are "
            f"{bias_deg:.2g}° off theirs, so they count for less."
        )
    cure = "Check whether it was bumped, and its clock. `quat-ici calibrate` solves for both."
    return Finding("camera", camera, "camera_disagrees", message, cure)


def present_findings(status: Status) -> list[Finding]:
    """The estimator's own, and each suspect camera that they do not name."""
    named = {finding.name for finding in status.findings}
    suspects = {name: seen for name, seen in status.sources.items() if seen.suspect and name not in named}
    return [*status.findings, *(camera_disagrees(name, s.bias_deg, s.suspect_s) for name, s in suspects.items())]


def pose_withheld(message: str) -> Finding:
    cure = "If this lasts, check the cameras' poses, lenses and clocks, and the target's keypoints."
    return Finding("camera", None, "pose_withheld", message, cure)


def often_withheld(status: Status, before: Status) -> Iterator[Finding]:
    """A pose that comes and goes is not to be trusted, though it is there at this moment."""
    withheld, epochs = status.withheld - before.withheld, status.epochs - before.epochs
    if epochs > 0 and is_common(withheld / epochs, epochs):
        message = f"The pose was withheld in {withheld} of the last {epochs} epochs: the detections contradicted it."
        yield pose_withheld(message)


def cleared_findings(status: Status) -> list[Finding]:
    named = {finding.name for finding in (*present_findings(status), *status.past_findings)}
    suspects = {name: seen for name, seen in status.sources.items() if seen.suspect_s > PASSING_S and name not in named}
    return [*status.past_findings, *(camera_disagrees(name, None, seen.suspect_s) for name, seen in suspects.items())]


def rejections(network: Network, camera: str | None, status: Status, before: Status | None = None) -> Iterator[Finding]:
    """The reasons for which more than stray input was refused: since `before`, or in all. Repeats do no harm."""
    for reason, total in sorted(status.rejections.items()):
        count = total - (before.rejections.get(reason, 0) if before else 0)
        if count <= 0 or reason == Rejection.DUPLICATE.value:
            continue
        detail = status.last_rejections.get(reason, "")
        part: Part = next((part for word, part in _PARTS_BY_WORD.items() if word in detail), "detector")
        mistimed = reason in (Rejection.TOO_OLD.value, Rejection.FUTURE.value)
        # The words of a wrong stamp do not tell an image from a prior, of which there is one an epoch.
        kinds = {"imu": ["imu_samples"], "link": ["epochs"], "computer": ["epochs"]}.get(
            part, ["images", "epochs"] if mistimed else ["images"]
        )
        trials = count + sum(max(getattr(status, kind) - getattr(before, kind, 0), 0) for kind in kinds)
        if part == "computer":  # each neighbour sends a prior an epoch for every target, so only a flood counts
            trials = count + (trials - count) * len(status.sources)
        if not is_common(count / trials, trials):
            continue
        cure = _STAMP_CURE if mistimed else _CURES_BY_REASON.get(reason) or _CURES_BY_PART[part]
        name = {"imu": network.target.name, "link": None}.get(part, camera)
        if mistimed:
            part, name = "clock", None
        whose = f" of {name}" if part == "computer" and name else ""
        message = f"{count:,} inputs{whose} were rejected as {reason}" + (f", such as {detail}." if detail else ".")
        yield Finding(part, name, f"rejected_{reason}", message, cure)


def imu_silent(network: Network) -> Finding:
    cure = "Check its driver and the link from it, or set target.motion: constant_velocity to track without it."
    return Finding("imu", network.target.name, "imu_silent", "There is no IMU: no usable sample arrives.", cure)
