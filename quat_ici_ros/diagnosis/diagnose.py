"""Names what is wrong in a window of data: the cameras are judged by each other, and then the IMU by them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..core.findings import Finding, distinct
from ..core.network import Camera, Network
from .fits import camera_findings as told
from .fits.agreement import ORDINARY_SIZE, Agreement, Hypothesis
from .fits.camera_causes import explain_cameras
from .fits.evidence import WORST_MISFIT
from .fits.imu_causes import explain_imu
from .fits.imu_findings import delay_finding, imu_findings
from .fits.inertial import Readings
from .fits.poses import Path, path_of
from .fits.strapdown import explain_imu_by_point, sharpened
from .fits.tracks import Track, common_instants, length, read_tracks
from .window import Diagnosis, Window

MOST_CAMERAS = 12  # those with the most rays: the cost grows with the cube of this
CAMERA_INSTANTS, PATH_INSTANTS, SHORTEST_STEP_S = 32, 90, 0.03
LEAST_FREEDOM = 4.0  # of the rays' misses, to judge the cameras
VAGUEST_SCALE = 0.03  # relative sigma, beyond which a scale is not given
WORST_MISS = 8.0  # sigmas by which one camera's keypoints may miss the target's shape
STIR_S, STIR = 0.25, 0.015  # an accelerometer moves if its means over this time vary by this share of their length


class CameraVerdict(NamedTuple):
    diagnosis: Diagnosis
    hypothesis: Hypothesis | None  # under which the rays give the true path; None if there is none


def diagnose(network: Network, window: Window) -> Diagnosis:
    """Pure and deterministic. It reads no track, so a filter that has gone astray cannot mislead it."""
    stamps_ns = [views[-1].stamp_ns for views in window.views.values() if views]
    if not stamps_ns:
        return Diagnosis()
    origin_ns, target = max(stamps_ns), network.target
    ids = np.array(sorted(target.keypoints))
    body = np.array([target.keypoints[key] for key in ids.tolist()], dtype=float)
    found = read_tracks({name: window.views.get(name, ()) for name in network.cameras}, ids, origin_ns)
    kept = sorted(found, key=lambda name: -len(found[name].times))[:MOST_CAMERAS]
    tracks = [track for name, track in found.items() if name in kept]
    if not tracks:
        return Diagnosis()
    cameras = [_with_lens(network.cameras[name], window) for name in found if name in kept]

    def agreement(instants: int) -> Agreement:
        return Agreement(cameras, tracks, body, *common_instants(tracks, len(ids), instants, SHORTEST_STEP_S))

    diagnosis, hypothesis = _judge_cameras(network, agreement(CAMERA_INSTANTS))
    readings = _readings(window, origin_ns) if target.motion == "imu" and target.imu else None
    if hypothesis is None or (readings is None and diagnosis.cameras_sound is not None):
        return diagnosis
    dense = agreement(PATH_INSTANTS if readings else CAMERA_INSTANTS)
    scale = diagnosis.scale[0] if diagnosis.scale else 1.0
    path = path_of(dense.times, dense.keypoints, dense.rays(hypothesis), scale * body)
    if diagnosis.cameras_sound is None and path.miss > WORST_MISS:
        return replace(diagnosis, findings=(*diagnosis.findings, told.misshapen(dense, path.miss)), cameras_sound=False)
    if readings is None:
        return diagnosis
    used = [track for track, is_used in zip(tracks, hypothesis.used, strict=True) if is_used]
    return _judge_imu(network, diagnosis, path, readings, used)


def _with_lens(camera: Camera, window: Window) -> Camera:
    return replace(camera, lens=window.lenses[camera.name]) if camera.name in window.lenses else camera


def _readings(window: Window, origin_ns: int) -> Readings | None:
    times = np.array([(sample[0] - origin_ns) * 1e-9 for sample in window.samples])
    values = np.array([sample[1:] for sample in window.samples], dtype=float).reshape(-1, 6)
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    rows = rows[np.argsort(times[rows], kind="stable")]
    return Readings.of(times[rows], values[rows]) if len(np.unique(times[rows])) > 2 else None


def _judge_cameras(network: Network, agreement: Agreement) -> CameraVerdict:
    noisy = tuple(told.noise_findings(agreement))
    if agreement.freedom < LEAST_FREEDOM:
        return CameraVerdict(Diagnosis(noisy), agreement.as_filed)
    fit, explanations = explain_cameras(agreement)
    hypothesis = fit.hypothesis
    if fit.misfit > WORST_MISFIT or 2 * hypothesis.used.sum() < len(hypothesis.used):
        return CameraVerdict(Diagnosis((told.disagreement(agreement), *noisy), cameras_sound=False), None)
    findings = [finding for each in explanations for finding in told.camera_findings(agreement, network.target, each)]
    faulty = frozenset(name for each in explanations for name in told.faulty_cameras(agreement, each))
    suspects = [{index for cause in each.causes for index in cause.cameras} for each in explanations]
    is_sound = None if any(suspects) else True
    if any(all(cause.cameras for cause in each.causes) for each in explanations):
        is_sound = False
    # Where the cause is in doubt, so is the correction: the path is left to the other cameras.
    doubtful = [index for own, each in zip(suspects, explanations, strict=True) if len(each.causes) > 1 for index in own]
    used = hypothesis.used & ~np.isin(np.arange(len(hypothesis.used)), doubtful)
    scale = None
    if hypothesis.shaped and np.isfinite(fit.distances).any() and used.sum() > 1:
        freed = replace(hypothesis, used=used).freed(np.eye(len(hypothesis.centre))[:, -1:] * 100 * ORDINARY_SIZE)
        sized = agreement.fit(freed)
        size, sigma = float(np.exp(sized.hypothesis.values[-1])), float(sized.sigmas()[-1])
        if sigma < VAGUEST_SCALE and sized.shape_misfit < WORST_MISFIT:
            scale = size, size * sigma * max(sized.shape_misfit, 0.25) ** 0.5
    diagnosis = Diagnosis(tuple(distinct([*findings, *noisy])), is_sound, faulty, scale=scale)
    return CameraVerdict(diagnosis, replace(hypothesis, used=used) if hypothesis.shaped and used.any() else None)


def _judge_imu(
    network: Network, diagnosis: Diagnosis, path: Path, readings: Readings, tracks: Sequence[Track]
) -> Diagnosis:
    target, poses = network.target, path.poses
    if poses is None:
        return diagnosis
    if poses.attitudes is None:
        fit = explain_imu_by_point(poses, readings, target)
    else:
        fit = explain_imu(poses, readings, target, is_sized=diagnosis.scale is None)
        fit = fit and sharpened(fit, poses, readings, target)
    if fit is None:
        return diagnosis
    findings = imu_findings(fit, readings, target)
    if findings and all(track.is_still() for track in tracks) and _stirs(readings, poses.times):
        message = "The IMU moves, while what the cameras see stands still."
        cure = "Remove any copy of the target from view, check that the pictures are live, and that the IMU is its own."
        still = Finding("detector", None, "still_copy", message, cure)
        return replace(diagnosis, findings=(still, *diagnosis.findings), still_copy=True)
    is_wrong = any(finding.code != "target_scale" for finding in findings)
    if not findings or all(finding.settings for finding in findings):
        diagnosis = replace(diagnosis, delay=fit.delay)
        if fit.delay and fit.is_late:
            findings.append(delay_finding(network, fit.delay[0]))
    if (forces := fit.rivals[0][1]).loosened == "size" and not is_wrong:
        diagnosis = replace(diagnosis, scale=(float(forces.amount[0]), 2 * ORDINARY_SIZE * float(forces.amount[0])))
    is_tested = fit.is_tested and np.ptp(readings.values[:, :3], axis=0).any() and (fit.delay or not fit.is_late)
    is_sound = False if is_wrong else True if is_tested else None
    return replace(diagnosis, findings=(*diagnosis.findings, *findings), imu_sound=is_sound)


def _stirs(readings: Readings, times: Floats) -> bool:
    """By a measure that no turn, unit or bias of the IMU changes."""
    forces = readings.means(np.linspace(times[0], times[-1], max(round(np.ptp(times) / STIR_S), 2) + 1))[:, 3:]
    spread = float(np.sqrt(np.sum(np.var(forces, axis=0))))
    return spread > STIR * max(float(length(forces).mean()), 9.81)
