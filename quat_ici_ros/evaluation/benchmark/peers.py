"""This package and a peer, side by side on the same input."""

import statistics
import time
import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.arrays import Floats
from ...core.network import ImuNoise
from ...core.tables import ImuTable, PoseTable, Recording
from ...filtering import fusion
from ...sensors.imu_mount import converted_imu
from ...simulation.feeds import CENTRAL
from ...simulation.runner import run_network
from ...smoothing import smooth
from ..errors import SETTLING_S, Score, in_view, score
from .figures import Figure, NotMeasured, require_peer, timed

ESTIMATES, STATES = 8, 15  # a camera and seven neighbours, with an IMU's biases
ROUNDS, CALLS = 21, 50  # timed in turns, so that a busy moment slows all alike


def fusion_speed() -> list[Figure]:
    require_peer("stonesoup")
    from .stone_soup import intersection

    means, covariances = _estimates()
    calls: dict[str, Callable[[], tuple[Floats, Floats]]] = {
        "peer": intersection(means, covariances),
        "ci": partial(fusion.ci, means, covariances),
        "ici": partial(fusion.ici, means, covariances),
    }
    for ours, theirs in zip(calls["ci"](), calls["peer"](), strict=True):
        if not np.allclose(ours.ravel(), np.ravel(theirs), rtol=1e-6, atol=1e-12):
            raise NotMeasured("Stone Soup's covariance intersection gives another result than `ci`")
    timers = [timeit.Timer(call, timer=time.process_time) for call in calls.values()]
    rounds = [[1e6 * timer.timeit(CALLS) / CALLS for timer in timers] for _ in range(ROUNDS)]
    microseconds = dict(zip(calls, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    what = f"of {ESTIMATES} {STATES}-state estimates"
    return [
        Figure(f"{rule} {what}", microseconds[rule], "µs", "Stone Soup's CI", microseconds["peer"], is_speed=True)
        for rule in ("ci", "ici")
    ]


def _estimates() -> tuple[Floats, Floats]:
    """Unlike in shape, so that no search for a weight ends early."""
    random = np.random.default_rng(0)
    roots = 0.01 * random.normal(size=(ESTIMATES, STATES, 2 * STATES))
    return 0.05 * random.normal(size=(ESTIMATES, STATES)), roots @ roots.transpose(0, 2, 1)


def beside_kalman_filter(recording: Recording, truth: PoseTable | None) -> list[Figure]:
    require_peer("stonesoup")
    from .stone_soup import KalmanFilter

    if len(recording.network.target.keypoints) != 1:
        raise NotMeasured("Stone Soup's filter is set up for a target of one keypoint")
    peer, name = KalmanFilter(recording), "Stone Soup's EKF"
    our_seconds, ours = timed(partial(_central, recording))
    their_seconds, _ = timed(peer.run)
    our_seconds = (our_seconds + timed(partial(_central, recording))[0]) / 2  # before and after: the load may drift
    figures = [Figure("central filter, CPU", our_seconds, "s", name, their_seconds, is_speed=True)]
    if truth is not None:
        our, their = _scores(recording, truth, ours, peer.poses(ours.stamps_ns), oriented=False)
        figures.append(Figure("  median error", our.median_m, "m", name, their.median_m))
        figures.append(Figure("  position RMSE", our.rmse_m, "m", name, their.rmse_m))
    return figures


def beside_smoother(recording: Recording, truth: PoseTable | None) -> list[Figure]:
    truth, imu, noise = _for_gtsam(recording, truth)
    from .isam import newest_states

    ours = _central(recording)
    scores = _scores(recording, truth, ours, newest_states(recording, imu, noise, ours), oriented=True)
    return _accuracies("central filter", "GTSAM's iSAM2", *scores)


def beside_batch(recording: Recording, truth: PoseTable | None) -> list[Figure]:
    """Both times include the central filter, which both start from. GTSAM is given the cameras as exact."""
    truth, imu, noise = _for_gtsam(recording, truth)
    from .isam import batch_states

    name = "GTSAM's batch"
    their_seconds, theirs = timed(lambda: batch_states(recording, imu, noise, _central(recording)))
    our_seconds, ours = timed(lambda: smooth(recording).poses)
    return [
        *_accuracies("smooth", name, *_scores(recording, truth, ours, theirs, oriented=True)),
        Figure("  CPU", our_seconds, "s", name, their_seconds),
    ]


def _for_gtsam(recording: Recording, truth: PoseTable | None) -> tuple[PoseTable, ImuTable, ImuNoise]:
    require_peer("gtsam")
    target, imu = recording.network.target, converted_imu(recording)
    if truth is None or imu is None or target.imu is None or len(target.keypoints) < 3:
        raise NotMeasured("it needs ground truth, an IMU and three or more keypoints")
    if any(target.imu.position):
        raise NotMeasured("GTSAM is set up for an IMU at the target's origin")
    return truth, imu, target.imu


def _accuracies(what: str, peer: str, our: Score, their: Score) -> list[Figure]:
    return [
        Figure(f"{what}, position RMSE", 1e3 * our.rmse_m, "mm", peer, 1e3 * their.rmse_m),
        Figure("  orientation RMSE", our.rmse_deg or 0.0, "°", peer, their.rmse_deg or 0.0),
    ]


def _central(recording: Recording) -> PoseTable:
    network = replace(recording.network, fusion=replace(recording.network.fusion, rule="central"))
    estimates = run_network(replace(recording, network=network)).estimates[CENTRAL]
    if not len(estimates.stamps_ns):
        raise NotMeasured("the central filter never found the target")
    return estimates


def _scores(recording: Recording, truth: PoseTable, ours: PoseTable, theirs: PoseTable, oriented: bool) -> list[Score]:
    """Over the same epochs: those at which both have an estimate and two or more cameras see the target."""
    stamps_ns = np.intersect1d(ours.stamps_ns, theirs.stamps_ns)
    cameras = recording.network.cameras
    detections_ns = [table.stamps_ns + cameras[name].time_offset_ns for name, table in recording.detections.items()]
    stamps_ns = stamps_ns[in_view(detections_ns, stamps_ns)]
    scores = []
    for table in (ours, theirs):
        rows = table.stamps_ns.searchsorted(stamps_ns)
        shared = PoseTable(stamps_ns, table.positions[rows], table.orientations_xyzw[rows])
        if (result := score(shared, truth, oriented, SETTLING_S)) is None:
            raise NotMeasured(f"after the first {SETTLING_S:g} s no epoch has both estimates and ground truth")
        scores.append(result)
    return scores
