"""Diagnoses a whole recording, from a few of its windows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.signal import correlate

from ..core.arrays import Floats, Ints
from ..core.findings import Finding
from ..core.tables import DetectionTable, ImuTable, Recording
from ..core.values import View
from ..sensors.camera_model import CameraModel, RobotPose
from ..sensors.imu import Sample
from ..sensors.imu_mount import converted_imu
from .diagnose import camera_path, diagnose
from .fits.evidence import cured, is_undecided
from .fits.inertial import Readings, increments_of
from .fits.poses import Poses
from .fits.tracks import length
from .timing import delay_finding
from .window import WINDOW_NS, Diagnosis, Window

MOST_WINDOWS = 6  # enough for a vote, in a few seconds of CPU
MOST_CLOCK_WINDOWS = 10  # every one sharpens a clock's offset
MATCH_STEP_S, MATCH_SPAN_S = 0.05, 0.4  # at which motions are compared, and over which each is measured
MOST_MATCHES = 4  # that are tested, since a flight may repeat itself
LONGEST_MATCHED_S = 4 * 3600.0  # of the IMU's samples


def diagnose_recording(recording: Recording, most_windows: int = MOST_WINDOWS) -> list[Finding]:
    """The likeliest cause first. Empty if nothing is wrong, or if the flight cannot tell."""
    windows = [window_of(recording, start, start + WINDOW_NS) for start in _starts(recording, most_windows)]
    diagnoses = [diagnose(recording.network, window) for window in windows]
    findings = _agreed(diagnoses)
    if recording.imu is None or any(each.imu_sound for each in diagnoses):
        if any(finding.code == "cameras_delayed" for finding in findings):
            findings = [finding for finding in findings if finding.code != "cameras_delayed"]
            findings.append(delay_finding(recording.network, _mean_delay(diagnoses), findings))
        return findings
    is_explained = any(each.imu_sound is False for each in diagnoses)
    is_explained &= not any(finding.code == "imu_disagrees" or is_undecided(finding) for finding in findings)
    if is_explained or any(each.delay for each in diagnoses):
        return findings
    return _on_another_clock(recording) or findings


def _agreed(diagnoses: Sequence[Diagnosis]) -> list[Finding]:
    """Each problem once, in the words of a window that could tell it from its rivals, with the usual settings."""
    reports: dict[tuple[str, str | None], list[Finding]] = defaultdict(list)
    for diagnosis in diagnoses:
        for finding in diagnosis.findings:
            reports[finding.key].append(finding)
    best = [_typical(own) for own in sorted(reports.values(), key=len, reverse=True)]
    decided = {finding.name for finding in best if not is_undecided(finding)}
    curable = {finding.name for finding in best if finding.settings and finding.part in ("camera", "lens")}

    def is_superseded(finding: Finding) -> bool:
        """By what a better window made of the same part."""
        if is_undecided(finding):
            return finding.name in decided or bool(decided and finding.name is None)
        return not finding.settings and finding.part in ("camera", "lens") and finding.name in curable - {None}

    return [finding for finding in best if not is_superseded(finding)]


def _typical(reports: Sequence[Finding]) -> Finding:
    decided = [finding for finding in reports if finding.settings]
    decided = decided or [finding for finding in reports if not is_undecided(finding)] or list(reports)
    cures = [finding.cure for finding in decided]
    if not decided[0].settings or len(set(cures)) < len(cures):
        return max(decided, key=lambda finding: cures.count(finding.cure))
    values = [np.hstack(list(finding.settings.values())) for finding in decided]
    if len({(own.shape, own.dtype.kind in "if") for own in values}) > 1 or values[0].dtype.kind not in "if":
        return decided[0]
    return decided[int(np.argmin(np.abs(values - np.median(values, axis=0)).sum(axis=1)))]


def _mean_delay(diagnoses: Sequence[Diagnosis]) -> float:
    delays, sigmas = np.array([each.delay for each in diagnoses if each.delay]).T
    near = np.abs(delays - np.sort(delays)[len(delays) // 2]) < 5 * sigmas
    return float(np.average(delays[near], weights=sigmas[near] ** -2))


def _starts(recording: Recording, most: int) -> list[int]:
    """Of windows that share the time in view evenly. Each is the part of its share with the most detections."""
    cameras = recording.network.cameras
    own = [table.stamps_ns + cameras[name].time_offset_ns for name, table in recording.detections.items()]
    stamps_ns = np.sort(np.concatenate([np.zeros(0, dtype=np.int64), *own]))
    seconds = stamps_ns[np.unique(stamps_ns // 10**9, return_index=True)[1]]
    counts = np.searchsorted(stamps_ns, seconds + WINDOW_NS) - np.searchsorted(stamps_ns, seconds)
    shares = np.array_split(np.arange(len(seconds)), int(np.clip(np.ceil(len(seconds) * 1e9 / WINDOW_NS), 1, most)))
    firsts = [share[: max(len(share) - WINDOW_NS // 10**9 + 1, 1)] for share in shares if len(share)]
    return [int(seconds[rows[np.argmax(counts[rows])]]) for rows in firsts]


def _on_another_clock(recording: Recording) -> list[Finding]:
    """The findings, led by the IMU's clock, if the IMU fits the flight at a wholly different time."""
    network, target, imu = recording.network, recording.network.target, converted_imu(recording)
    starts = _starts(recording, MOST_CLOCK_WINDOWS)
    if imu is None or target.imu is None or not starts:
        return []
    windows = [window_of(recording, start, start + WINDOW_NS) for start in starts]
    paths = [camera_path(network, window, starts[0]) for window in windows]

    def shifted(offset_ns: int, some: slice) -> list[Diagnosis]:
        moved = replace(imu, stamps_ns=imu.stamps_ns + offset_ns)
        pairs = zip(windows[some], starts[some], strict=True)
        return [diagnose(network, replace(own, samples=_samples(moved, s, s + WINDOW_NS))) for own, s in pairs]

    for offset_ns in _matches([path for path in paths if path], imu, starts[0], target.sensed_gravity):
        if not any(each.delay for each in shifted(offset_ns, slice(len(starts) // 4, None, len(starts) // 2 + 1))):
            continue
        diagnoses = shifted(offset_ns, slice(None))
        others = [finding for finding in _agreed(diagnoses) if finding.code != "cameras_delayed"]
        offset_ns += round(_mean_delay(diagnoses) * 1e9)  # noqa: PLW2901
        if abs(offset_ns) > 10**9 and not any(finding.code in ("imu_disagrees", "still_copy") for finding in others):
            way = "behind" if offset_ns > 0 else "ahead of"
            message = f"The IMU is on another clock, {abs(offset_ns) * 1e-9:.3f} s {way} the cameras'."
            total = round((target.imu.time_offset_ns + offset_ns) * 1e-9, 4)
            finding = cured("clock", target.name, "imu_clock", message, {"target.imu.time_offset": total})
            cure = f"{finding.cure} for this recording. Live, make the driver stamp its samples with the shared clock."
            return [replace(finding, cure=cure), *others]
    return []


def _matches(paths: Sequence[Poses], imu: ImuTable, origin_ns: int, gravity: float) -> list[int]:
    """Offsets to the IMU's stamps at which its rate and force rise and fall with the cameras': the best first.

    Only their lengths are correlated, so that the IMU's axes and units do not matter.
    """
    middle_ns = int(imu.stamps_ns[len(imu.stamps_ns) // 2])
    times = (imu.stamps_ns - middle_ns) * 1e-9
    rows = np.abs(times) < LONGEST_MATCHED_S / 2
    if not paths or len(np.unique(times[rows])) < 3:
        return []
    readings = Readings.of(times[rows], np.c_[imu.angular_rates, imu.specific_forces][rows])
    grid = np.arange(readings.times[0], readings.times[-1], MATCH_STEP_S)
    half = MATCH_SPAN_S / 2
    means = (readings.integral(grid + half) - readings.integral(grid - half)) / MATCH_SPAN_S
    felt = length(means.reshape(-1, 2, 3))
    steps, seen = map(np.concatenate, zip(*(_motion(path, gravity) for path in paths), strict=True))
    near = np.abs(steps - np.median(steps)) < LONGEST_MATCHED_S / MATCH_STEP_S
    steps, seen = steps[near], seen[near]
    if len(steps) < 3:
        return []
    scores = np.zeros(np.ptp(steps) + len(grid))
    for own, other in zip(seen.T, felt.T, strict=True):
        known = np.isfinite(own)
        mask, values = np.zeros((2, np.ptp(steps) + 1))
        mask[steps[known] - steps.min()], values[steps[known] - steps.min()] = 1, own[known]
        scores += _correlations(values, mask, other)
    found = []
    for _ in range(MOST_MATCHES):
        best = int(np.argmax(scores))
        scores[max(best - 20, 0) : best + 20] = -np.inf
        found.append(origin_ns - middle_ns + round(((steps.max() - best) * MATCH_STEP_S - grid[0]) * 1e9))
    return found


def _motion(path: Poses, gravity: float) -> tuple[Ints, Floats]:
    """Steps of MATCH_STEP_S, and the lengths of rate and specific force there. The rate is NaN for a point."""
    steps = np.arange(*np.ceil((path.times[[0, -1]] + [MATCH_SPAN_S, -MATCH_SPAN_S]) / MATCH_STEP_S).astype(int))

    def at(values: Floats, later: float) -> Floats:
        return np.stack([np.interp(steps * MATCH_STEP_S + later, path.times, column) for column in values.T], axis=1)

    span = 0.75 * MATCH_SPAN_S  # a second difference blurs as a triangle, of about the same width then
    forces = (at(path.positions, span) - 2 * at(path.positions, 0) + at(path.positions, -span)) / span**2
    rates = np.full_like(forces, np.nan)
    if path.attitudes is not None:
        angles = np.cumsum(np.r_[np.zeros((1, 3)), increments_of(path)], axis=0)
        rates = (at(angles, MATCH_SPAN_S / 2) - at(angles, -MATCH_SPAN_S / 2)) / MATCH_SPAN_S
    gaps = at(np.gradient(path.times)[:, None], 0)[:, 0]
    return steps[gaps < span], np.c_[length(rates), length(forces + np.array([0, 0, gravity]))][gaps < span]


def _correlations(values: Floats, mask: Floats, other: Floats) -> Floats:
    """Pearson's, at every shift, over the part that overlaps, and weighted by the root of its size."""
    ones, other = np.ones_like(other), (other - other.mean()) / (other.std() + 1e-12)
    count = np.maximum(correlate(ones, mask), 1)
    own_sum, other_sum = correlate(ones, values), correlate(other, mask)
    covariance = correlate(other, values) - own_sum * other_sum / count
    spreads = (correlate(ones, values**2) - own_sum**2 / count) * (correlate(other**2, mask) - other_sum**2 / count)
    return np.asarray(covariance / np.sqrt(np.maximum(spreads, 1e-6)) * np.sqrt(count))


def window_of(recording: Recording, start_ns: int, end_ns: int) -> Window:
    """What a node that hears every camera would hold, between two stamps on the shared clock."""
    views = {name: _views(recording, name, start_ns, end_ns) for name in recording.detections}
    imu = converted_imu(recording)
    return Window(views, _samples(imu, start_ns, end_ns) if imu else ())


def _samples(imu: ImuTable, start_ns: int, end_ns: int) -> list[Sample]:
    rows = slice(*np.searchsorted(imu.stamps_ns, [start_ns, end_ns]))
    readings = np.c_[imu.angular_rates[rows], imu.specific_forces[rows]].tolist()
    return [(stamp, *row) for stamp, row in zip(imu.stamps_ns[rows].tolist(), readings, strict=True)]


def _views(recording: Recording, name: str, start_ns: int, end_ns: int) -> list[View]:
    model, table = CameraModel(recording.network.cameras[name]), recording.detections[name]
    if model.lens is None:
        return []
    if (robot := recording.robot_poses.get(name)) is not None:
        first, last = np.searchsorted(robot.stamps_ns, [start_ns, end_ns])
        for row in range(max(first - 1, 0), min(last + 1, len(robot.stamps_ns))):
            covariance = np.zeros((6, 6)) if robot.covariances is None else robot.covariances[row]
            pose = RobotPose(robot.positions[row], robot.orientations_xyzw[row], covariance)
            model.add_pose(int(robot.stamps_ns[row]), pose, start_ns)
    rows = slice(*np.searchsorted(table.stamps_ns, [start_ns - model.offset_ns, end_ns - model.offset_ns]))
    images = DetectionTable(table.stamps_ns[rows], table.keypoints[rows], table.pixels[rows]).images()
    views = (model.view((stamp + model.offset_ns, np.c_[ids, pixels].tolist())) for stamp, ids, pixels in images)
    return [view for view in views if view is not None]
