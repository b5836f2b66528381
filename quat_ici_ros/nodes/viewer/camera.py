"""What was lately heard of one camera: its rays, its detections, its lens and its robot."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...core.arrays import Floats
from ...core.lens import Lens
from ...core.network import Camera
from ...core.state import ORIENTATION, POSITION
from ...core.tables import PoseTable
from ...core.values import MAX_RAYS_PER_VIEW, RAY_DIRECTION, RAY_KEYPOINT, Rejection, View
from ...reports.view.moment import Image
from ...reports.view.rig import Rig
from ...sensors.camera_model import MAX_POSE_GAP_NS
from ..transport import wire
from ..visualiser.drawable import checked_pose, require_drawable

MOST_EPOCHS, MOST_IMAGES, MOST_ROBOT_POSES = 32, 256, 512  # each is over half a second of the fastest
MOST_PRIORS = 256  # of one epoch: several times the most targets


@dataclass
class _Epoch:
    heard_s: float
    priors: list[wire.PriorReader] = field(default_factory=list)  # only those that get drawn are read to their end


class HeardCamera:
    """Times in seconds are arrivals on this computer's steady clock, so they hold whatever the stamps say."""

    def __init__(
        self, camera: Camera, fresh_s: float, arrival_s: Callable[[], float], refuse: Callable[[str], None]
    ) -> None:
        """`arrival_s` gives that of the message which is being taken."""
        self.camera, self._fresh_s, self._refuse = camera, fresh_s, refuse
        self._arrival_s = arrival_s
        self._epochs: dict[int, _Epoch] = {}
        self._rays: tuple[float, View] | None = None
        self._images: deque[tuple[float, Image]] = deque(maxlen=MOST_IMAGES)
        self._robot: deque[tuple[int, Floats, Floats]] = deque(maxlen=MOST_ROBOT_POSES)
        self._robot_s = -math.inf

    def add_prior(self, prior: wire.PriorReader) -> None:
        epoch = self._epochs.setdefault(prior.stamp_ns, _Epoch(self._arrival_s()))
        if len(epoch.priors) < MOST_PRIORS:
            epoch.priors.append(prior)
        if len(self._epochs) > MOST_EPOCHS:
            del self._epochs[next(iter(self._epochs))]

    def add_image(self, stamp_ns: int, keypoints: Sequence[int], pixels: Floats) -> None:
        require_drawable(pixels, "a pixel")
        stamp_ns, ids = stamp_ns + self.camera.time_offset_ns, np.array(keypoints, dtype=np.int64)
        if self._images and (last := self._images[-1][1]).stamp_ns == stamp_ns:
            # A detector that sends one point a message sends several with one stamp.
            rows = np.unique(np.r_[np.c_[last.keypoints, last.pixels], np.c_[ids, pixels]], axis=0)
            ids, pixels = rows[:, 0].astype(np.int64), rows[:, 1:]
            self._images.pop()
        self._images.append((self._arrival_s(), Image(stamp_ns, ids[:MAX_RAYS_PER_VIEW], pixels[:MAX_RAYS_PER_VIEW])))

    def add_robot_pose(
        self, stamp_ns: int, position: Sequence[float], orientation_xyzw: Sequence[float], covariance: Floats | None
    ) -> None:
        pose = checked_pose(stamp_ns, np.array([*position, *orientation_xyzw]))
        covariance = np.zeros((6, 6)) if covariance is None else covariance
        require_drawable(covariance, "a covariance")
        if self._robot and stamp_ns <= self._robot[-1][0]:  # a bag has looped
            self._robot.clear()
        self._robot.append((stamp_ns, pose, covariance))
        self._robot_s = self._arrival_s()
        while stamp_ns - self._robot[0][0] > 4 * MAX_POSE_GAP_NS:
            self._robot.popleft()

    def set_lens(self, raw_lens: Lens) -> None:
        self.camera = replace(self.camera, lens=raw_lens)

    def reject(self, _: Rejection, detail: str) -> None:
        self._refuse(f"{self.camera.name}: {detail}")

    def robot(self, now_s: float) -> PoseTable | None:
        if now_s - self._robot_s > 2 * self._fresh_s:  # a robot may be slower than the epochs
            return None
        stamps_ns, poses, covariances = map(np.array, zip(*self._robot, strict=True))
        return PoseTable(stamps_ns, poses[:, POSITION], poses[:, ORIENTATION], covariances)

    def rays(self, now_s: float, until_ns: float) -> View | None:
        """Its newest image, as sent, of the epochs that start by `until_ns`."""
        due = [start for start, epoch in self._epochs.items() if self._is_due(start, epoch.heard_s, now_s, until_ns)]
        for epoch in [self._epochs.pop(start) for start in due][::-1]:
            if now_s - epoch.heard_s < self._fresh_s and (view := self._newest_view(epoch)):
                self._rays = epoch.heard_s, view
                break
        return self._rays[1] if self._rays and now_s - self._rays[0] < self._fresh_s else None

    def image(self, now_s: float, until_ns: float, rig: Rig, rays: View | None) -> Image | None:
        """The detector's own, which hold all that it sees, or else one made from the rays."""
        if fresh := [each for each in self._images if now_s - each[0] < self._fresh_s]:
            due = [image for heard_s, image in fresh if self._is_due(image.stamp_ns, heard_s, now_s, until_ns)]
            return due[-1] if due else fresh[0][1]
        if rays is None or (pixels := rig.pixels(rays)) is None:
            return None
        return Image(rays.stamp_ns, rays.rays[:, RAY_KEYPOINT].astype(np.int64), pixels, is_whole=False)

    def _is_due(self, stamp_ns: int, heard_s: float, now_s: float, until_ns: float) -> bool:
        """An image waits for the poses that enclose it, but not for long: its clock may be ahead."""
        return stamp_ns <= until_ns or now_s - heard_s > self._fresh_s / 2

    def _newest_view(self, epoch: _Epoch) -> View | None:
        """Each target's prior holds its own part of an image."""
        views: list[View] = []
        for prior in epoch.priors:
            try:
                own = [view for view in wire.decode_prior(prior.data).views if len(view.rays)]
                for view in own:
                    extras = () if view.pose_covariance is None else view.pose_covariance.ravel()
                    require_drawable(np.hstack([view.origin, view.rays.ravel(), view.clock_variance, extras]), "a ray")
                views += own
            except wire.WireError as error:
                self.reject(error.reason, f"a prior: {error}")
        if not views:
            return None
        newest = max(views, key=lambda view: view.stamp_ns)
        rays = np.concatenate([view.rays for view in views if view.stamp_ns == newest.stamp_ns])[:MAX_RAYS_PER_VIEW]
        lengths = np.linalg.norm(rays[:, RAY_DIRECTION], axis=1)
        if not (np.abs(lengths - 1) < 0.01).all():
            self.reject(Rejection.OUT_OF_RANGE, "a prior: a ray's direction is no unit vector")
            return None
        rays[:, RAY_DIRECTION] /= lengths[:, None]
        return newest._replace(rays=rays)
