"""Which targets unlabelled detections can tell apart, from the network file alone."""

import math
from collections.abc import Iterator
from itertools import permutations

import numpy as np

from ...core.arrays import Floats
from ...core.findings import Finding
from ...core.network import Target
from ...core.swarm import Swarm
from ...filtering.motion import motion_of
from .bodies import SHAPE_ERROR, enough_of, placements

USUAL_RESOLUTION = 0.005  # m: a pixel in a room, where the cameras' places or lenses are not known yet


def body_of(target: Target) -> Floats:
    return np.array([target.keypoints[key] for key in sorted(target.keypoints)], dtype=float)


def unlabelled_targets(swarm: Swarm) -> list[Target]:
    """Those that a detector may not name. A tag names itself."""
    return [network.target for network in swarm.networks.values() if not network.target.tags or network.target.count]


def twins_of(swarm: Swarm) -> dict[str, list[str]]:
    """For each target, the others on whose keypoints its own can be laid."""
    targets = unlabelled_targets(swarm)
    twins: dict[str, list[str]] = {target.name: [] for target in targets}
    for one, other in permutations(targets, 2):
        body, points = body_of(one), body_of(other)
        if len(body) == 1:
            is_twin = len(points) == 1
        else:
            is_twin = bool(placements(body, points, _tolerance(swarm, body), enough_of(body)))
        twins[one.name] += [other.name] * is_twin
    return twins


def is_symmetric(swarm: Swarm, target: Target) -> bool:
    """Whether a turn lays its keypoints on each other. That does no harm where no orientation is tracked."""
    body = body_of(target)
    if len(body) < 2 or not motion_of(target).oriented:
        return False
    found = placements(body, body, _tolerance(swarm, body), len(body))
    return any((each.points != np.arange(len(body))).any() for each in found)


def shape_doubts(swarm: Swarm) -> Iterator[Finding]:
    """What would keep a target silent, if its detections were unlabelled."""
    targets, told = {target.name: target for target in unlabelled_targets(swarm)}, set()
    for name, others in twins_of(swarm).items():
        if is_symmetric(swarm, targets[name]):
            message = f"{name} is symmetric: without labels, its detections fit it turned as well."
            yield Finding("target", name, "target_symmetric", message, "Move a keypoint, so that all distances differ.")
        for other in others:
            if {targets[name].motion, targets[other].motion} == {"imu"} or frozenset([name, other]) in told:
                continue
            if len(targets[name].keypoints) == 1 and "imu" in (targets[name].motion, targets[other].motion):
                continue  # the one that no IMU explains is the other
            told.add(frozenset([name, other]))
            message = f"Without labels, {name} and {other} cannot be told apart: their keypoints lie alike."
            cure = "Move a keypoint of one, give both an IMU, or make them one target with a `count`."
            yield Finding("target", name, "targets_alike", message, cure)


def _tolerance(swarm: Swarm, body: Floats) -> float:
    """The RMS difference that the cameras can just see, from their usual distance to the middle of them all."""
    cameras = [each for each in swarm.cameras.values() if not each.robot and not math.isnan(each.position[0])]
    middle = np.mean([camera.position for camera in cameras] or [(0.0, 0.0, 0.0)], axis=0)
    pixels = [
        each.pixel_sigma / lens.fx * math.dist(each.position, middle) for each in cameras if (lens := each.pixel_lens)
    ]
    resolution = float(np.median(pixels)) if len(pixels) > 1 else USUAL_RESOLUTION
    return math.hypot(resolution, SHAPE_ERROR * float(np.linalg.norm(body - body.mean(axis=0), axis=1).max()))
