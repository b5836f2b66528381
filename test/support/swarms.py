"""Short flights of several targets, and how well each name was tracked."""

from dataclasses import replace
from functools import cache

import numpy as np

from quat_ici_ros import Swarm, simulate_swarm
from quat_ici_ros.core.tables import DetectionTable, PoseTable
from quat_ici_ros.evaluation.errors import score
from quat_ici_ros.simulation.encounters import ENCOUNTERS, PAIRS, fly, unlabelled_swarm
from quat_ici_ros.simulation.layouts import ring

SECOND = 10**9
ALPHA, BRAVO = PAIRS["bodies"]


@cache
def labelled_flight(seconds=3):
    return simulate_swarm(
        Swarm.among(ring(3), (ALPHA, replace(BRAVO, motion="constant_velocity", imu=None))), seconds, 1
    )


@cache
def encounter(pair, scene="cross", seconds=4, cameras=4):
    return fly(unlabelled_swarm(PAIRS[pair], cameras), ENCOUNTERS[scene], seconds, 1)


def centrally(recording):
    return replace(recording, swarm=recording.swarm.changed(fusion=replace(recording.swarm.fusion, rule="central")))


def with_targets(recording, *targets):
    """The network file says other than what flew."""
    return replace(recording, swarm=Swarm.among(recording.swarm.pooled, targets))


def with_more(recording, camera, stamps_ns, pixels):
    more = DetectionTable(np.asarray(stamps_ns), np.full(len(pixels), -1), np.asarray(pixels, dtype=float))
    return replace(
        recording,
        detections={**recording.detections, camera: DetectionTable.merged([recording.detections[camera], more])},
    )


def judged(run, truth, since_s, until_s):
    """The share of that span's epochs that got a pose, and their score."""
    pooled = PoseTable.joined(list(run.estimates.values()))
    count = np.count_nonzero((pooled.stamps_ns > since_s * SECOND) & (pooled.stamps_ns <= until_s * SECOND))
    return count / len(run.estimates) / round(20 * (until_s - since_s)), score(pooled, truth, True, since_s)


def poses(run):
    return sum(len(table.stamps_ns) for table in run.estimates.values())


def codes(run):
    return {each.code for status in run.statuses.values() for each in (*status.findings, *status.past_findings)}
