"""What each window made of the cameras and the IMU, and what of that is a finding."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..batch.adjustment import noise_of
from ..batch.uncertainty import worst_axes
from ..batch.unknowns import CAMERA_SIZE, CLOCK, SHIFT, TURN
from ..calibration.doubts import excess_scatter
from ..calibration.imu_stage import fits_only_with
from ..core.arrays import Floats, Ints
from ..core.findings import Finding
from ..core.network import Network, Target
from .fit import Fit
from .mounts import KNOCK

LARGE_CORRECTION = np.array([0.1, np.radians(1.0), 0.03])  # m, rad and s: beyond a calibration's usual errors
CLEAR_SIGMAS = 4.0  # by which a correction must exceed its own sigma to be told
LONGEST_WITHHELD_S = 1.0  # less is a stretch's ragged end


@dataclass(frozen=True)
class CameraSummary:
    correction: Floats  # the largest in the window: metres, radians and seconds
    sigmas: Floats  # of that
    knocks_ns: list[int]
    scatter_px: float  # what its `pixel_sigma` should be
    stamps_ns: Ints  # of its detections
    errors: Floats  # of those: detected less predicted, in pixels

    @property
    def severity(self) -> float:
        return float(np.max(np.abs(self.correction) / LARGE_CORRECTION))


@dataclass(frozen=True)
class WindowSummary:
    span_ns: tuple[int, int]
    cameras: dict[str, CameraSummary]
    target: Target  # with the noise densities that were used
    imu_used: bool
    converged: bool
    withheld_s: float


def summary_of(
    fit: Fit, covariance: Floats, origin_ns: int, span: tuple[float, float], withheld_s: float
) -> WindowSummary:
    """`covariance` is the rig's. The detections counted are those within `span`, which no other window counts."""
    mounts, sightings, cameras = fit.mounts, fit.detections.sightings, {}
    change, rows = fit.unknowns.rig.minus(mounts.given), np.arange(len(mounts.owners))
    lengths = np.c_[np.linalg.norm(change[:, SHIFT], axis=1), np.linalg.norm(change[:, TURN], axis=1), change[:, CLOCK]]
    sigmas = worst_axes(covariance.reshape(len(rows), CAMERA_SIZE, len(rows), CAMERA_SIZE)[rows, :, rows])
    stamps_ns = origin_ns + np.round(sightings.times * 1e9).astype(np.int64)
    is_inside = (sightings.times >= span[0]) & (sightings.times < span[1])
    for index, camera in enumerate(mounts.cameras):
        own, its_mounts = np.flatnonzero(is_inside & (sightings.cameras == index)), rows[mounts.owners == index]
        if not len(own):
            continue
        largest = its_mounts[np.argmax(np.max(np.abs(lengths[its_mounts]) / LARGE_CORRECTION, axis=1))]
        knocks = mounts.starts[(mounts.owners == index) & (mounts.causes == KNOCK)]
        knocks_ns = [origin_ns + round(time * 1e9) for time in knocks.tolist() if span[0] <= time < span[1]]
        errors = -fit.errors[own]
        scatter_px = camera.pixel_sigma * noise_of(errors / fit.noise.stated[own, None])
        cameras[camera.name] = CameraSummary(
            lengths[largest], sigmas[largest], knocks_ns, scatter_px, stamps_ns[own], errors
        )
    span_ns = origin_ns + round(span[0] * 1e9), origin_ns + round(span[1] * 1e9)
    return WindowSummary(span_ns, cameras, fit.target, fit.samples is not None, fit.converged, withheld_s)


def findings_of(
    network: Network, windows: Sequence[WindowSummary], known: Sequence[Finding], was_tracked: bool
) -> list[Finding]:
    """What the adjustment absorbed or left out, unless a known finding names that camera or the IMU already."""
    found, name = list(_of_cameras(network, windows)), network.target.name
    if network.target.motion == "imu" and any(not window.imu_used for window in windows):
        message = "The IMU is silent or contradicts the pixels, so the cameras alone gave the path, or a part of it."
        found.append(Finding("imu", name, "imu_left_out", message, "Check its units, axes and stamps."))
    elif noisy := [window.target.imu for window in windows if window.target.imu != network.target.imu]:
        assert noisy[0] is not None
        message = f"{fits_only_with(noisy[0])}, which were used."
        found.append(Finding("imu", name, "imu_noisier", message, "Raise those in the network file."))
    told = {"imu" if finding.part == "imu" else finding.name for finding in known}
    found = [
        finding
        for finding in found
        if ("imu" if finding.part == "imu" else finding.name) not in told or finding.code == "camera_moved"
    ]
    check = "Check the cameras' poses, lenses and clocks with `quat-ici calibrate`."
    if (withheld_s := sum(window.withheld_s for window in windows)) > LONGEST_WITHHELD_S:
        message = f"For {withheld_s:.1f} s the path does not explain the detections, and is left out."
        found.append(Finding("target", name, "pose_withheld", message, check))
    if not all(window.converged for window in windows):
        message = "The adjustment did not converge, so the path may be further off than its covariance says."
        found.append(Finding("target", name, "not_converged", message, check))
    if was_tracked and not windows:
        message = "The target was never in view for long enough to smooth its path."
        found.append(Finding("target", name, "target_never_found", message, "Record a second or more of it."))
    return found


def _of_cameras(network: Network, windows: Sequence[WindowSummary]) -> Iterator[Finding]:
    for name, camera in network.cameras.items():
        if not (own := [window.cameras[name] for window in windows if name in window.cameras]):
            continue
        worst = max(own, key=lambda each: each.severity)
        metres, radians, seconds = worst.correction
        size = f"{metres:.3f} m, {np.degrees(radians):.2f}° and {round(1e3 * seconds):+d} ms"
        if knocks := [stamp for each in own for stamp in each.knocks_ns]:
            when = ", ".join(f"{(stamp - windows[0].span_ns[0]) / 1e9:.0f} s" for stamp in knocks)
            message = f"{name}: it was first seen to have moved at {when}, and was corrected by up to {size}."
            yield Finding("camera", name, "camera_moved", message, "Fasten it, and run `quat-ici calibrate`.")
        elif np.any(np.abs(worst.correction) > np.maximum(LARGE_CORRECTION, CLEAR_SIGMAS * worst.sigmas)):
            cure = "Check its robot's localisation." if camera.robot else "Run `quat-ici calibrate`."
            message = f"{name}: it had to be corrected by {size}."
            yield Finding("robot" if camera.robot else "camera", name, "camera_corrected", message, cure)
        scatter = float(np.median([each.scatter_px for each in own]))
        if not camera.robot and (doubt := excess_scatter(scatter, camera.pixel_sigma)):
            yield Finding("lens", name, "pixel_noise", f"{name}: {doubt.reason}.", doubt.advice)
