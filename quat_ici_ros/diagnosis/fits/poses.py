"""The target's path from rays alone: a pose at each instant, or else the position of one keypoint."""

from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Flags, Floats, Ints
from ...core.state import ATTITUDE_ERROR, POSITION_ERROR, symmetric_inverse
from ...native import compiled
from .agreement import CAUCHY, LENS_FLOOR, Crossing, cross, robust
from .tracks import Rays, length, unit

LEAST_POSES = 6  # fewer leave nothing over, after a start, a velocity and the biases
STEPS = 7  # of Gauss-Newton
LOOSEST_ATTITUDE = 0.25  # rad
DECISIVE = 10.0  # χ² by which one tilt of a flat target must beat the other
ANGULAR_ACCELERATION = 3.0  # rad/s², with which a target may turn unseen between instants
USUAL_RATE = 1.5  # rad/s
MISS_SIGMAS = 2.5  # RMS, over what is usual in the window, beyond which an instant is dropped
NARROWEST = np.radians(3)  # angle at which rays must cross to fix a point


class Poses(NamedTuple):
    times: Floats
    point: Floats  # (3,) in the target's frame, whose positions these are
    positions: Floats
    position_covariances: Floats
    attitudes: Floats | None  # R_world_target
    attitude_covariances: Floats | None  # about the world's axes

    def take(self, rows: Flags) -> "Poses":
        columns = (None if column is None else column[rows] for column in self[2:])
        return Poses(self.times[rows], self.point, *columns)  # type: ignore[arg-type]


class Path(NamedTuple):
    poses: Poses | None
    miss: float  # the usual RMS miss of the rigid shape, in sigmas of the pixels; 0 if there is none to fit


def path_of(times: Floats, keypoints: Ints, rays: Rays, body: Floats) -> Path:
    crossing = cross(rays, LENS_FLOOR)
    by_point = point_path(times, keypoints, crossing, body)
    enough = max(LEAST_POSES, 0.5 * len(by_point.times))
    rigid, oriented, miss = _rigid_path(times, body[keypoints], rays, crossing, body.mean(axis=0))
    if rigid and oriented.sum() >= max(enough, 0.5 * len(oriented)):
        return Path(_with_spikes_doubted(rigid.take(oriented)), miss)
    if rigid and len(rigid.times) > 2 * len(by_point.times):
        by_point = rigid._replace(attitudes=None, attitude_covariances=None)
    return Path(by_point if len(by_point.times) >= LEAST_POSES else None, miss)


def _with_spikes_doubted(poses: Poses) -> Poses:
    """Few rays may fit a wrong attitude well. One that is far off the chord between its neighbours counts for less."""
    assert poses.attitudes is not None
    assert poses.attitude_covariances is not None
    since, until = np.diff(poses.times)[:-1], np.diff(poses.times)[1:]
    share = (since / (since + until))[:, None, None]
    off = poses.attitudes[1:-1] - (1 - share) * poses.attitudes[:-2] - share * poses.attitudes[2:]
    variances = np.einsum("tij,tij->t", off, off) / 2 - (ANGULAR_ACCELERATION * since * until) ** 2
    stated = np.einsum("tii->t", poses.attitude_covariances)
    excess = np.maximum(np.pad(variances, 1, "edge") - 2 * stated, 0) / 3
    return poses._replace(attitude_covariances=poses.attitude_covariances + excess[:, None, None] * np.eye(3))


def point_path(times: Floats, keypoints: Ints, crossing: Crossing, body: Floats) -> Poses:
    spread = np.linalg.eigvalsh(crossing.covariances)
    misfits = crossing.squares.sum(axis=2) / np.maximum(2 * crossing.counts - 3, 1)
    found = (crossing.counts > 0) & (spread[..., 0] > (NARROWEST / 2) ** 2 * spread[..., 2])
    found &= misfits < MISS_SIGMAS**2 * max(np.median(misfits[found]) if found.any() else 0, 1)
    best = np.argmax(np.bincount(keypoints[found], minlength=1))
    rows, columns = np.nonzero(found & (keypoints == best))
    covariances = crossing.covariances[rows, columns] * np.maximum(misfits[rows, columns], 1)[:, None, None]
    return Poses(times[rows], body[best], crossing.points[rows, columns], covariances, None, None)


def _rigid_path(
    times: Floats, points: Floats, rays: Rays, crossing: Crossing, centre: Floats
) -> tuple[Poses | None, Flags, float]:
    """The poses, where their attitude is sure, and the usual miss."""
    seen, is_placed = np.isfinite(rays.variances), crossing.counts > 0
    is_crossed = is_placed.sum(axis=1) >= 3
    rows = np.flatnonzero(is_crossed | (seen.sum(axis=1).max(axis=1) >= 3))
    if len(rows) < LEAST_POSES:
        return None, np.zeros(0, dtype=bool), 0.0
    points, rays, is_crossed = points[rows] - centre, Rays(*(column[rows] for column in rays)), is_crossed[rows]
    attitudes, positions = (part[None] for part in rigid_fit(points, crossing.points[rows], 1.0 * is_placed[rows]))
    if not is_crossed.all():  # one camera leaves two tilts to start from
        tilted, placed = _weak_perspective(points, rays)
        tilted[0, is_crossed], placed[0, is_crossed] = attitudes[0, is_crossed], positions[0, is_crossed]
        attitudes, positions = tilted, placed
    attitudes, positions, costs, covariances = _refined(points, rays, attitudes, positions)

    each, counts = np.arange(len(rows)), seen[rows].sum(axis=(1, 2))
    usual = max(float(np.median(costs.min(axis=0) / np.maximum(2 * counts - 6, 1))), 1.0)
    attitude_variances = np.einsum("stii->st", covariances[..., ATTITUDE_ERROR, ATTITUDE_ERROR]).min(axis=0)
    chained = _chained(times[rows], attitudes, costs / usual, attitude_variances)
    best = np.argmin(chained, axis=0)
    misfits = costs[best, each] / np.maximum(2 * counts - 6, 1)
    covariances = covariances[best, each] * np.maximum(misfits, usual)[:, None, None]
    # What the keypoints of an image share moves the target without turning it, so the misses may vouch for less noise.
    of_attitudes = covariances[:, ATTITUDE_ERROR, ATTITUDE_ERROR] * np.clip(2 * np.median(misfits), 0.1, 1)
    is_same = np.einsum("tij,tij->t", attitudes[0], attitudes[-1]) > 1 + 2 * np.cos(LOOSEST_ATTITUDE / 2)
    is_sure = is_same | is_crossed | (np.ptp(chained, axis=0) > DECISIVE)
    is_sure &= np.einsum("tii->t", of_attitudes) < LOOSEST_ATTITUDE**2
    ranges = length(positions[best, each] - rays.origins[:, 0, np.argmax(seen.sum(axis=(0, 1)))])
    # The keypoints of an image share their errors of lens and of interpolation, so those do not average out.
    shared = (LENS_FLOOR * ranges / 2)[:, None, None] ** 2 * np.eye(3)
    spreads = 2 * covariances[:, POSITION_ERROR, POSITION_ERROR] + shared
    poses = Poses(times[rows], centre, positions[best, each], spreads, attitudes[best, each], of_attitudes)
    kept = (misfits < MISS_SIGMAS**2 * usual) & (np.einsum("tii->t", spreads) < (0.2 * ranges) ** 2)
    miss = float(np.sqrt(CAUCHY * np.expm1(np.median(costs[best, each] / counts) / CAUCHY) / 2))
    return poses.take(kept), is_sure[kept], miss


def _chained(times: Floats, attitudes: Floats, costs: Floats, variances: Floats) -> Floats:
    """For each start and instant, the cost of the best smooth path through it: one image seldom decides the tilt."""
    if len(costs) == 1:
        return costs
    chords = np.sum((attitudes[:, None, :-1] - attitudes[None, :, 1:]) ** 2, axis=(3, 4)) / 2
    jumps = np.minimum(chords / (variances[1:] + variances[:-1] + (USUAL_RATE * np.diff(times)) ** 2), 3 * DECISIVE)
    steps, own = jumps.transpose(2, 0, 1).tolist(), costs.T.tolist()
    forwards, backwards = [own[0]], [[0.0, 0.0]]
    for ((stay, leave), (join, keep)), (first, second) in zip(steps, own[1:], strict=True):
        one, other = forwards[-1]
        forwards.append([first + min(one + stay, other + join), second + min(one + leave, other + keep)])
    for ((stay, leave), (join, keep)), (first, second) in zip(steps[::-1], own[:0:-1], strict=True):
        one, other = first + backwards[-1][0], second + backwards[-1][1]
        backwards.append([min(one + stay, other + leave), min(one + join, other + keep)])
    return np.asarray(np.add(forwards, backwards[::-1]).T)


def _mean(values: Floats, weights: Floats) -> Floats:
    return np.asarray((weights[:, None] @ values)[:, 0] / np.maximum(weights.sum(axis=1), 1)[:, None])


def rigid_fit(points: Floats, measured: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Kabsch's rigid fit."""
    here, there = _mean(points, weights), _mean(measured, weights)
    products = (weights[..., None] * (measured - there[:, None])).swapaxes(1, 2) @ (points - here[:, None])
    attitudes = rotations.to_matrix(rotations.from_matrix(products))
    return attitudes, there - (attitudes @ here[..., None])[..., 0]


def _weak_perspective(points: Floats, rays: Rays) -> tuple[Floats, Floats]:
    """The two poses of the keypoints' best plane that give its affine image in the camera that sees most of them."""
    seen, each = np.isfinite(rays.variances), np.arange(len(points))
    camera = np.argmax(seen.sum(axis=1), axis=1)
    weights, directions = 1.0 * seen[each, :, camera], rays.directions[each, :, camera]
    middle, axis = _mean(points, weights), unit(_mean(directions, weights) + 1e-9)
    offsets = weights[..., None] * (points - middle[:, None])
    spread, plane = np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets)
    plane, across = plane[:, :, 1:], rotations.perpendiculars(axis)
    affine = across @ directions.swapaxes(1, 2) @ offsets @ plane / (spread[:, None, 1:] + 1e-12)
    _, gains, axes = np.linalg.svd(affine)
    zoom = np.maximum(gains[:, :1], 1e-4)
    flat = across.swapaxes(1, 2) @ affine / zoom[..., None]
    deep = axis[:, :, None] * (np.sqrt(np.maximum(1 - (gains[:, 1:] / zoom) ** 2, 0)) * axes[:, 1])[:, None, :]
    attitudes = rotations.to_matrix(rotations.from_matrix(np.stack([flat + deep, flat - deep]) @ plane.swapaxes(1, 2)))
    origins = _mean(rays.origins[each, :, camera], weights)
    return attitudes, origins + axis / zoom - (attitudes @ middle[..., None])[..., 0]


def _refined(points: Floats, rays: Rays, attitudes: Floats, positions: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Gauss-Newton from every start at every instant at once. It adds the costs and the covariances."""
    variances = rays.variances.reshape(len(points), -1)
    order = np.argsort(variances, axis=1, kind="stable")[:, : np.isfinite(variances).sum(axis=1).max()]
    each, (keypoint, camera) = np.arange(len(points))[:, None], np.divmod(order, rays.variances.shape[2])
    directions, origins, variances = (column[each, keypoint, camera] for column in rays)
    points = points[each, keypoint]
    for step in range(STEPS):
        scale = CAUCHY * 4.0 ** max(3 - step, 0)
        levers = points @ attitudes.swapaxes(-1, -2)
        information, gradient, squares = pose_equations(positions, levers, origins, directions, variances, scale)
        covariances = symmetric_inverse(information + np.diag([1e-2] * 3 + [2.0] * 3))
        if step < STEPS - 1:
            change = -(covariances @ gradient[..., None])[..., 0]
            positions = positions + change[..., POSITION_ERROR]
            attitudes = rotations.to_matrix(rotations.exp(change[..., ATTITUDE_ERROR])) @ attitudes
    return attitudes, positions, robust(squares).sum(axis=-1), covariances


@compiled
def pose_equations(
    positions: Floats, levers: Floats, origins: Floats, directions: Floats, variances: Floats, scale: float, /
) -> tuple[Floats, Floats, Floats]:
    """By start and instant: `JᵀJ` and `Jᵀr` of the rays' misses, under Cauchy's weights of that `scale`, and each χ².

    The rays are by instant, and `levers` (starts, instants, rays, 3) lead from the position to their keypoints.
    """
    sights = positions[:, :, None] + levers - origins
    ranges = np.maximum(length(sights), 0.01)[..., None]
    sights = sights / ranges
    by_point = (np.eye(3) - sights[..., None] * sights[..., None, :]) / ranges[..., None]
    jacobian = np.concatenate([by_point, -by_point @ rotations.skew(levers)], axis=-1)
    squares = length(sights - directions) ** 2 / variances
    roots = np.sqrt(1 / variances / (1 + squares / scale))[..., None]
    jacobian = (roots[..., None] * jacobian).reshape(*positions.shape[:2], -1, 6)
    misses = (roots * (sights - directions)).reshape(*positions.shape[:2], -1, 1)
    return jacobian.swapaxes(-1, -2) @ jacobian, (jacobian.swapaxes(-1, -2) @ misses)[..., 0], squares
