"""Which rays the published poses explain. No estimator publishes its verdict on each ray, so the page gates them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Flags, Floats, Ints
from ...core.network import UNLABELLED
from ...core.state import ORIENTATION, POSITION, POSITION_ERROR
from ...core.swarm import Swarm
from ...core.values import RAY_COVARIANCE, RAY_DIRECTION, RAY_KEYPOINT, View
from ...filtering.motion import motion_of
from ..flight.residuals import between_epochs
from .moment import Track

USED, REJECTED, UNTESTED = range(3)
LEAST_VARIANCE = 1e-14  # rad²: keeps a covariance invertible, far below any pixel's


class Predicted(NamedTuple):
    """The keypoints of the tracked targets at one stamp."""

    ids: Ints
    targets: Ints  # by their place in `Swarm.tracked`
    points: Floats  # (n, 3)
    covariances: Floats  # (n, 3, 3)
    velocities: Floats  # (n, 3)
    is_timely: Flags  # else the target has no pose at that stamp, and its newest stands in


class Verdicts(NamedTuple):
    kinds: Ints  # for each ray: USED, REJECTED, or UNTESTED if its target may be one without a pose
    nearest: Ints  # its row of `Predicted`, or -1


class Gate:
    def __init__(self, swarm: Swarm) -> None:
        self._limit = swarm.fusion.gate_sigmas**2
        self.oriented = {name: motion_of(each.target).oriented for name, each in swarm.tracked.items()}
        self._keypoints = {
            name: (np.array(list(each.target.keypoints)), np.array(list(each.target.keypoints.values()), dtype=float))
            for name, each in swarm.tracked.items()
        }
        self._all_ids = np.concatenate([ids for ids, _ in self._keypoints.values()])

    def predict(self, tracks: Mapping[str, Track], stamps_ns: Sequence[int | None]) -> list[Predicted]:
        """For each stamp. None stands for the newest poses."""
        parts = [
            self._of_target(index, name, tracks[name], stamps_ns)
            for index, name in enumerate(self._keypoints)
            if name in tracks
        ]
        if not parts:
            none = np.zeros(0, dtype=np.int64)
            nothing = Predicted(none, none, np.zeros((0, 3)), np.zeros((0, 3, 3)), np.zeros((0, 3)), none > 0)
            return [nothing] * len(stamps_ns)
        columns = [np.concatenate(column, axis=1) for column in zip(*parts, strict=True)]
        return [Predicted(*row) for row in zip(*columns, strict=True)]

    def judge(self, view: View, predicted: Predicted) -> Verdicts:
        """Each ray `d` is tested against the nearest keypoint that it may be of, and a keypoint takes only its best.

        With that keypoint at `r u` from the camera, the residual `u − d` has the covariance of the ray, plus those of
        the keypoint and of the camera's pose and clock, over `r²`.
        """
        ids, directions = view.rays[:, RAY_KEYPOINT, None], view.rays[:, RAY_DIRECTION]
        may_be = ((ids == predicted.ids) | (ids == UNLABELLED)) & predicted.is_timely
        owners = ((ids == self._all_ids) | (ids == UNLABELLED)).sum(axis=1)
        kinds, nearest = np.where(may_be.sum(axis=1) < owners, UNTESTED, REJECTED), np.full(len(ids), -1)
        if not len(rows := np.flatnonzero(may_be.any(axis=1))):
            return Verdicts(kinds, nearest)
        offsets = predicted.points - view.origin
        ranges = np.maximum(np.linalg.norm(offsets, axis=1), 1e-9)
        cosines = np.where(may_be[rows], directions[rows] @ offsets.T / ranges, -2)
        nearest[rows] = chosen = cosines.argmax(axis=1)
        offsets, ranges, velocities = offsets[chosen], ranges[chosen, None], predicted.velocities[chosen]
        spread = predicted.covariances[chosen] + view.clock_variance * velocities[:, :, None] * velocities[:, None]
        if view.pose_covariance is not None:
            spread = spread + _moved(view.pose_covariance, offsets)
        axes = rotations.perpendiculars(directions[rows])
        covariances = view.rays[rows][:, RAY_COVARIANCE] + spread / ranges[:, :, None] ** 2
        (a, b), (_, c) = (axes @ covariances @ axes.transpose(0, 2, 1) + LEAST_VARIANCE * np.eye(2)).transpose(1, 2, 0)
        x, y = (axes @ (offsets / ranges)[:, :, None])[:, :, 0].T
        with np.errstate(all="ignore"):
            distances = (c * x * x - 2 * b * x * y + a * y * y) / (a * c - b * b)
        passed = np.flatnonzero((distances >= 0) & (distances <= self._limit) & (cosines.max(axis=1) > 0))
        passed = passed[np.argsort(distances[passed])]
        kinds[rows[passed[np.unique(chosen[passed], return_index=True)[1]]]] = USED
        return Verdicts(kinds, np.where(kinds == UNTESTED, -1, nearest))

    def _of_target(self, index: int, name: str, track: Track, stamps_ns: Sequence[int | None]) -> Predicted:
        """Each column has a row for each stamp."""
        (ids, body), poses, count = self._keypoints[name], track.poses, len(stamps_ns)
        stamps = np.array([poses.stamps_ns[-1] if each is None else each for each in stamps_ns], dtype=np.int64)
        at = np.tile(track.pose, (count, 1))
        is_timely, positions, orientations = between_epochs(poses, stamps)
        at[is_timely] = np.c_[positions, orientations]
        if self.oriented[name]:
            levers = body @ rotations.to_matrix(at[:, ORIENTATION]).transpose(0, 2, 1)
            covariances = _moved(track.covariance, levers)
        else:  # the pose is the keypoints' centre, and their offsets from it count as noise
            levers = np.zeros((count, len(ids), 3))
            scatter = np.sum((body - body.mean(axis=0)) ** 2, axis=1) / 3
            covariances = np.tile(
                track.covariance[POSITION_ERROR, POSITION_ERROR] + scatter[:, None, None] * np.eye(3), (count, 1, 1, 1)
            )
        shape, velocity = levers.shape[:2], 0.0 if poses.velocities is None else poses.velocities[-1]
        return Predicted(
            np.broadcast_to(ids, shape),
            np.full(shape, index),
            at[:, None, POSITION] + levers,
            covariances,
            np.broadcast_to(velocity, levers.shape),
            np.broadcast_to(is_timely[:, None], shape),
        )


def _moved(pose_covariance: Floats, levers: Floats) -> Floats:
    """The covariance of points that lie at `levers` from a pose, which move by `δp + δθ × lever`."""
    jacobians = np.concatenate([np.broadcast_to(np.eye(3), (*levers.shape, 3)), -rotations.skew(levers)], axis=-1)
    return np.asarray(jacobians @ pose_covariance @ np.swapaxes(jacobians, -1, -2))
