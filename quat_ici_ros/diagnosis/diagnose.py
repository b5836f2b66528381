"""Names what is wrong in a window of data: the cameras are judged by each other, and then the IMU by them."""

from dataclasses import replace
from itertools import compress
from statistics import median_low
from typing import NamedTuple

import numpy as np

from ..core.findings import Finding, distinct
from ..core.network import Camera, Network
from .fits import camera_findings as told
from .fits.agreement import ORDINARY_SIZE, Agreement, Hypothesis
from .fits.camera_causes import explain_cameras, is_lasting
from .fits.evidence import WORST_MISFIT, either
from .fits.imu_causes import explain_imu
from .fits.imu_findings import imu_findings
from .fits.inertial import Readings
from .fits.poses import Path, Poses, path_of
from .fits.strapdown import explain_imu_by_point, sharpened
from .fits.tracks import common_instants, read_tracks
from .timing import delay_finding
from .window import Diagnosis, Window

MOST_CAMERAS = 12  # those with the most rays: the cost grows with the cube of this
CAMERA_INSTANTS, PATH_INSTANTS, SHORTEST_STEP_S = 32, 90, 0.03  # bound the cost; a step is about one image
LEAST_FREEDOM = 4.0  # of the rays' misses, to judge the cameras
VAGUEST_SCALE = 0.03  # relative sigma, beyond which a scale is not given
WORST_MISS = 8.0  # sigmas by which one camera's keypoints may miss the target's shape
PATH_LIKE = ("imu_disagrees", "imu_position", "world_tilted", "accelerometer_bias", "accelerometer_turned")
STIR_S, STIR_SIGMAS = 0.25, 3.0  # an IMU moves if its means over this time vary by this many times their noise
LEAST_STIR = (0.03, 0.15)  # rad/s and m/s²: more than a table's sway, or a bias's drift


class CameraVerdict(NamedTuple):
    diagnosis: Diagnosis
    hypothesis: Hypothesis | None  # under which the rays give the true path; None if there is none


class Cameras:
    """A window's cameras, judged by each other."""

    def __init__(self, network: Network, window: Window, origin_ns: int) -> None:
        ids = np.array(sorted(network.target.keypoints))
        found = read_tracks({name: window.views.get(name, ()) for name in network.cameras}, ids, origin_ns)
        kept = sorted(found, key=lambda name: -len(found[name].times))[:MOST_CAMERAS]
        self.tracks = [track for name, track in found.items() if name in kept]
        self._cameras = [_with_lens(network.cameras[name], window) for name in found if name in kept]
        self._body = np.array([network.target.keypoints[key] for key in ids.tolist()], dtype=float)
        self.diagnosis, self.hypothesis = (
            _judge_cameras(network, self._agreement(CAMERA_INSTANTS)) if kept else CameraVerdict(Diagnosis(), None)
        )

    def path(self, instants: int) -> Path:
        """From the rays that are sound or have been mended."""
        if self.hypothesis is None:
            return Path(None, 0.0)
        agreement, scale = self._agreement(instants), self.diagnosis.scale[0] if self.diagnosis.scale else 1.0
        # Odometry that drifts bends the path, which would pass for a fault of the IMU.
        steady = self.hypothesis.used & [not (each.robot and each.robot.drifts) for each in self._cameras]
        hypothesis = replace(self.hypothesis, used=steady) if steady.sum() > 1 else self.hypothesis
        return path_of(agreement.times, agreement.keypoints, agreement.rays(hypothesis), scale * self._body)

    def are_still(self, since: float) -> bool:
        return self.hypothesis is not None and all(
            t.is_still(since) for t in compress(self.tracks, self.hypothesis.used) if t.times[-1] > since
        )

    def _agreement(self, instants: int) -> Agreement:
        times, keypoints = common_instants(self.tracks, len(self._body), instants, SHORTEST_STEP_S)
        return Agreement(self._cameras, self.tracks, self._body, times, keypoints)


def diagnose(network: Network, window: Window) -> Diagnosis:
    """Pure and deterministic. It reads no track, so a filter that has gone astray cannot mislead it."""
    origin_ns = median_low([views[len(views) // 2].stamp_ns for views in window.views.values() if views] or [0])
    cameras, target = Cameras(network, window, origin_ns), network.target
    diagnosis = cameras.diagnosis
    readings = _readings(window, origin_ns) if target.motion == "imu" and target.imu else None
    if readings is None and diagnosis.cameras_sound is not None:
        return diagnosis
    poses, miss = cameras.path(PATH_INSTANTS if readings else CAMERA_INSTANTS)
    if diagnosis.cameras_sound is None and not diagnosis.findings and miss > WORST_MISS:
        return replace(diagnosis, findings=(told.misshapen(miss),), cameras_sound=False)
    if readings is None or poses is None:
        return diagnosis
    return _judge_imu(network, cameras, poses, readings)


def camera_path(network: Network, window: Window, origin_ns: int) -> Poses | None:
    """The target's path by the cameras alone, in seconds from `origin_ns`."""
    return Cameras(network, window, origin_ns).path(PATH_INSTANTS).poses


def _with_lens(camera: Camera, window: Window) -> Camera:
    return replace(camera, lens=window.lenses[camera.name]) if camera.name in window.lenses else camera


def _readings(window: Window, origin_ns: int) -> Readings | None:
    if not window.samples:
        return None
    stamps_ns, *columns = zip(*window.samples, strict=True)
    times, values = (np.array(stamps_ns) - origin_ns) * 1e-9, np.array(columns, dtype=float).T
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    rows = rows[np.argsort(times[rows], kind="stable")]
    return Readings.of(times[rows], values[rows]) if np.count_nonzero(np.diff(times[rows])) > 1 else None


def _judge_cameras(network: Network, agreement: Agreement) -> CameraVerdict:
    noisy = tuple(told.noise_findings(agreement))
    if agreement.freedom < LEAST_FREEDOM:
        return CameraVerdict(Diagnosis(noisy), agreement.as_filed)
    fit, explanations, is_doubtful = explain_cameras(agreement)
    hypothesis = fit.hypothesis
    # Any cameras can be mended to suit one of them, so several are blamed only against two that agree as they are.
    alone = {each.causes[0].cameras for each in explanations if len(each.causes[0].cameras) == 1}
    if fit.misfit > WORST_MISFIT or len(alone) > max(agreement.is_judged.sum() - 2, 1):
        angle, seconds = agreement.miss(agreement.as_filed, range(len(hypothesis.used)))
        if is_lasting(angle, seconds):
            return CameraVerdict(Diagnosis((told.disagreement(agreement, angle), *noisy), cameras_sound=False), None)
        return CameraVerdict(Diagnosis(noisy), None)
    findings = [finding for each in explanations for finding in told.camera_findings(agreement, network, each)]
    faulty = frozenset(name for each in explanations for name in told.faulty_cameras(agreement, network, each))
    suspects = [{index for cause in each.causes for index in cause.cameras} for each in explanations]
    is_sound = None if any(suspects) or is_doubtful else True
    if any(all(cause.cameras for cause in each.causes) for each in explanations):
        is_sound = False
    # Where the cause is in doubt, so is the correction: the path is left to the other cameras.
    doubtful = [
        index for own, each in zip(suspects, explanations, strict=True) if len(each.causes) > 1 for index in own
    ]
    used = hypothesis.used & ~np.isin(np.arange(len(hypothesis.used)), doubtful)
    hypothesis = replace(hypothesis, used=used)
    is_sized = hypothesis.shaped and np.isfinite(fit.distances).any() and used.sum() > 1
    scale = _measured_scale(agreement, hypothesis) if is_sized else None
    diagnosis = Diagnosis(tuple(distinct([*findings, *noisy])), is_sound, faulty, scale=scale)
    return CameraVerdict(diagnosis, hypothesis if hypothesis.shaped and used.any() else None)


def _measured_scale(agreement: Agreement, hypothesis: Hypothesis) -> tuple[float, float] | None:
    """The target's size over the file's, and its sigma."""
    sized = agreement.fit(hypothesis.freed(np.eye(len(hypothesis.centre))[:, -1:] * 100 * ORDINARY_SIZE))
    size, sigma = float(np.exp(sized.hypothesis.values[-1])), float(sized.sigmas()[-1])
    if sigma < VAGUEST_SCALE and sized.shape_misfit < WORST_MISFIT:
        return size, size * sigma * max(sized.shape_misfit, 0.25) ** 0.5
    return None


def _judge_imu(network: Network, cameras: Cameras, poses: Poses, readings: Readings) -> Diagnosis:
    target, diagnosis = network.target, cameras.diagnosis
    if poses.attitudes is None:
        fit = explain_imu_by_point(poses, readings, target)
    else:
        fit = explain_imu(poses, readings, target)
        fit = fit and sharpened(fit, poses, readings, target)
    if fit is None:
        return diagnosis
    findings = imu_findings(fit, readings, target)
    if findings and cameras.are_still(float(readings.times[0])) and _stirs(readings):
        message = "The IMU moves, while what the cameras see stands still."
        cure = "Remove any copy of the target from view, check that the pictures are live, and that the IMU is its own."
        still = Finding("detector", None, "still_copy", message, cure)
        return replace(diagnosis, findings=(still, *diagnosis.findings), still_copy=True)
    # Where nothing vouches for the path, a distorted one would look like these, and like anything besides.
    if diagnosis.cameras_sound is None and (alike := [each for each in findings if each.code in PATH_LIKE]):
        message = "The lens file or the target's size is wrong, which the cameras cannot check here."
        unchecked = Finding("lens", None, "shape_or_lens", message, "Check both.")
        findings = [either([alike[-1], unchecked])]
    if diagnosis.scale:
        findings = [_world_scale(each) if each.code == "target_scale" else each for each in findings]
    is_wrong = any(finding.code != "target_scale" for finding in findings)
    if not findings or all(finding.settings for finding in findings):
        diagnosis = replace(diagnosis, delay=fit.delay)
        if fit.delay and fit.is_late:
            findings.append(delay_finding(network, fit.delay[0], diagnosis.findings))
    if (forces := fit.rivals[0][1]).loosened == "size" and not is_wrong:
        diagnosis = replace(diagnosis, scale=(float(forces.amount[0]), 2 * ORDINARY_SIZE * float(forces.amount[0])))
    is_tested = fit.is_tested and np.ptp(readings.values[:, :3], axis=0).any() and (fit.delay or not fit.is_late)
    is_sound = False if is_wrong else True if is_tested else None
    return replace(diagnosis, findings=(*diagnosis.findings, *findings), imu_sound=is_sound)


def _world_scale(finding: Finding) -> Finding:
    """The cameras agree with the wrong size, as they do when they were calibrated with it."""
    message = f"{finding.message} So are the distances between the cameras."
    cure = f"{finding.cure}, and run `quat-ici calibrate` again." if finding.settings else finding.cure
    return replace(finding, code="world_scale", message=message, cure=cure)


def _stirs(readings: Readings) -> bool:
    """Whether either sensor's slow changes stand out from its noise, which no turn, unit or bias of it changes."""
    edges = np.linspace(readings.times[0], readings.times[-1], max(round(np.ptp(readings.times) / STIR_S), 2) + 1)
    slow, quick = np.var(readings.means(edges), axis=0), np.var(np.diff(readings.values, axis=0), axis=0) / 2
    by_chance = quick * len(edges) / len(readings.times)
    spreads, noises = (np.sqrt(each.reshape(2, 3).sum(axis=1)) for each in (slow, by_chance))
    return bool(np.any(spreads > np.maximum(STIR_SIGMAS * noises, LEAST_STIR)))
