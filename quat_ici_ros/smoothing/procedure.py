"""Smooths a recording: names its mistakes, tracks it, and adjusts the track in windows that overlap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..batch.first_imu import SPACING_S, read_samples
from ..batch.sightings import Sightings
from ..core import rotations
from ..core.arrays import Floats, Ints
from ..core.findings import Finding, distinct
from ..core.tables import PoseTable, Recording
from ..diagnosis.calibration import mended
from ..diagnosis.cures import Swap
from ..diagnosis.flight import flight_findings
from ..diagnosis.ranking import ranked
from ..diagnosis.recording import diagnose_recording
from ..filtering.motion import spans_a_plane
from ..sensors.imu_mount import converted_imu
from ..simulation.feeds import CENTRAL
from ..simulation.runner import run_network
from .detections import Detections
from .outcome import WindowSummary, findings_of, summary_of
from .poses import is_borne_out, poses_of
from .start import is_followed
from .window import Smoother

MIN_SPACING_S = 0.025  # of the knots: follows a tumbling target at any camera's rate
# A window bounds the memory. It is long enough to calibrate the cameras about as well as the whole flight would.
WINDOW_S, WINDOW_WITH_IMU_S, WINDOW_DETECTIONS = 600.0, 150.0, 100_000
OVERLAP_S = 4.0  # to each side of a seam: a path forgets its end within a second or two
TRACKING_SHARE = 0.3  # of the progress bar
TYPICAL_STEPS = 12  # of a window, at which its share of the bar is half full
PROGRESS_TOTAL = 400


@dataclass(frozen=True)
class Smoothing:
    recording: Recording  # with the findings' cures made
    poses: PoseTable
    findings: list[Finding]
    cured: list[Finding]  # those of them whose cures were made
    windows: list[WindowSummary]


def smooth(recording: Recording, progress: Callable[[int, int], None] = lambda done, total: None) -> Smoothing:
    """The target's poses at the epochs' ends. `progress` is told the work done and in all."""

    def report(share: float) -> None:
        progress(int(share * PROGRESS_TOTAL), PROGRESS_TOTAL)

    mistakes = diagnose_recording(recording)
    # A pose is left to the adjustment, which can tell whether it was off all along.
    cured = [each for each in mistakes if (each.settings and each.code != "camera_pose") or isinstance(each, Swap)]
    recording = mended(recording, cured)
    network = replace(recording.network, fusion=replace(recording.network.fusion, rule="central"))
    run = run_network(replace(recording, network=network), progress=lambda n, of: report(TRACKING_SHARE * n / of))
    track = run.estimates[CENTRAL]
    findings = distinct([*mistakes, *flight_findings(network, recording, run.statuses, len(track.stamps_ns) > 0)])
    parts = list(_windows(recording, track, lambda share: report(TRACKING_SHARE + (1 - TRACKING_SHARE) * share)))
    poses, windows = PoseTable.of([]), [summary for _, summary in parts]
    for table, _ in parts:
        poses = _blended(poses, table)
    findings += findings_of(network, windows, findings, len(track.stamps_ns) > 0)
    # No one pose cures a camera that moved in the flight.
    moved = {finding.name for finding in findings if finding.code == "camera_moved"}
    findings = [finding for finding in findings if finding.code != "camera_pose" or finding.name not in moved]
    return Smoothing(recording, poses, ranked(findings, network.cameras), cured, windows)


def _windows(
    recording: Recording, track: PoseTable, report: Callable[[float], None]
) -> Iterator[tuple[PoseTable, WindowSummary]]:
    network, target = recording.network, recording.network.target
    cameras = [camera for name, camera in network.cameras.items() if camera.lens and name in recording.detections]
    if not len(track.stamps_ns) or not cameras:
        return
    origin_ns, period_ns = int(track.stamps_ns[0]), network.fusion.period_ns
    track_times, detections = (track.stamps_ns - origin_ns) * 1e-9, Detections.of(recording, cameras, origin_ns)
    imu = converted_imu(recording) if target.motion == "imu" else None
    samples = read_samples(imu, origin_ns) if imu else None
    has_shape = spans_a_plane(np.array(list(target.keypoints.values()), dtype=float))
    detections = detections.take(is_followed(detections.sightings, track_times, has_shape, samples is not None))
    seams = _seams(detections.times, WINDOW_WITH_IMU_S if samples else WINDOW_S)
    spacing = _spacing(detections.sightings)
    for index, (start, end) in enumerate(pairwise(seams)):
        on_step = _stepper(report, index, len(seams) - 1)
        smoother = Smoother(target, track, track_times, samples, spacing, on_step)
        within = (detections.times > start - OVERLAP_S) & (detections.times < end + OVERLAP_S)
        if (fit := smoother.fit(detections.take(within))) is None:
            continue
        timeline = fit.unknowns.path.timeline
        spans = np.clip(np.c_[timeline.starts, timeline.ends], start - OVERLAP_S / 2, end + OVERLAP_S / 2)
        epochs = np.concatenate([np.arange(*span) for span in np.ceil(spans * 1e9 / period_ns).astype(np.int64)])
        times = epochs * period_ns * 1e-9
        kept = is_borne_out(fit, times)
        poses, covariance = poses_of(fit, origin_ns + epochs[kept] * period_ns, times[kept], smoother.lever(fit))
        poses = smoother.with_rivals(fit, poses, times[kept])
        yield poses, summary_of(fit, covariance, origin_ns, (start, end), float(np.sum(~kept)) * period_ns * 1e-9)


def _seams(times: Floats, longest_s: float) -> list[float]:
    """The ends of windows that share the time in view evenly."""
    seconds = np.unique(np.floor(times))
    if not len(seconds):
        return []
    for_memory = min(len(times) / WINDOW_DETECTIONS, len(seconds) / OVERLAP_S / 4)  # but none mostly overlap
    count = int(np.ceil(max(len(seconds) / longest_s, for_memory)))
    return [*(float(part[0]) for part in np.array_split(seconds, count)), float(seconds[-1]) + 1]


def _spacing(sightings: Sightings) -> float:
    """Of the knots with no IMU: the quickest camera's period, within bounds."""
    times = (np.unique(sightings.times[sightings.cameras == camera]) for camera in np.unique(sightings.cameras))
    periods = [float(np.median(np.diff(own))) for own in times if len(own) > 1]
    return max(min([SPACING_S, *periods]), MIN_SPACING_S)


def _stepper(report: Callable[[float], None], window: int, windows: int) -> Callable[[], None]:
    """How many steps a window takes is not known beforehand, so its share fills ever more slowly."""
    steps = 0

    def on_step() -> None:
        nonlocal steps
        steps += 1
        report((window + steps / (steps + TYPICAL_STEPS)) / windows)

    return on_step


def _blended(earlier: PoseTable, later: PoseTable) -> PoseTable:
    """Fades from one to the other over the stamps that both have, so that the path has no step."""
    both = PoseTable.joined([earlier, later])
    assert both.covariances is not None
    assert both.velocities is not None
    _, old, new = np.intersect1d(earlier.stamps_ns, later.stamps_ns, return_indices=True)
    new, shares = new + len(earlier.stamps_ns), (np.arange(len(old)) + 0.5) / max(len(old), 1)
    for column in (both.positions, both.covariances, both.velocities):
        column[old] += (shares * (column[new] - column[old]).T).T
    turns = both.orientations_xyzw
    turns[old] = rotations.slerp(turns[old], turns[new], shares)
    rows: Ints = np.unique(both.stamps_ns, return_index=True)[1]
    return PoseTable(
        both.stamps_ns[rows], both.positions[rows], turns[rows], both.covariances[rows], both.velocities[rows]
    )
