"""Detections that belong to no target yet: their way in, and between cameras."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.network import UNLABELLED, Network, Target
from ..core.swarm import Swarm
from ..core.values import MAX_RAYS_PER_VIEW, RAY_KEYPOINT, Prior, Rejection, View
from ..estimator.estimator import Estimator
from ..estimator.intake import Intake
from ..filtering.propagation import Inputs
from ..sensors.camera_model import Image
from ..tracking.search.initiator import Recent
from ..tracking.track import Track
from .member import Member


class Blobs(NamedTuple):
    """Some of one image's detections."""

    camera: str
    view: View
    pixels: Floats | None  # (n, 2), if the camera is this estimator's

    def take(self, rows: Ints | list[int]) -> "Blobs":
        camera, (stamp_ns, origin, rays, covariance, variance), pixels = self
        return Blobs(
            camera,
            View(stamp_ns, origin, rays.take(rows, 0), covariance, variance),
            None if pixels is None else pixels.take(rows, 0),
        )


OnLabels = Callable[[Member, Blobs], None]


class _Intake(Intake):
    unsorted: list[Blobs]

    def add_view(self, name: str, view: View, send: bool = False) -> Rejection | None:
        return self._queue(Blobs(name, view, None))

    def _add_own_view(self, name: str, view: View, image: Image) -> Rejection | None:
        pixels, lens = np.array([(u, v) for _, u, v in image[1]]), self.cameras[name].lens
        if lens and len(pixels) > len(view.rays):
            pixels = pixels[lens.unproject(pixels)[2]]
        for index, (camera, earlier, its_pixels) in enumerate(self.unsorted):
            # A detector that sends one point a message sends several with one stamp.
            if (camera, earlier.stamp_ns) == (name, view.stamp_ns) and its_pixels is not None:
                rays, pixels = np.concatenate([earlier.rays, view.rays]), np.concatenate([its_pixels, pixels])
                _, rows = np.unique(np.c_[rays[:, RAY_KEYPOINT], pixels], axis=0, return_index=True)
                if len(rows) > MAX_RAYS_PER_VIEW:
                    return self.reject(Rejection.OVERSIZED, f"{name}: {len(rows)} detections in one image")
                self.unsorted[index] = Blobs(name, view._replace(rays=rays), pixels).take(rows)
                return None
        return self._queue(Blobs(name, view, pixels))

    def _queue(self, blobs: Blobs) -> Rejection | None:
        if not (rejection := super().add_view(blobs.camera, blobs.view)):
            self.unsorted.append(blobs)
        return rejection


def pool_network(swarm: Swarm) -> Network:
    """Its fingerprint marks the priors that hold no belief, and only the rays that their sender could not label."""
    network = swarm.pooled
    keypoints = dict.fromkeys([UNLABELLED, *network.target.keypoints], (0.0, 0.0, 0.0))
    target = Target("unlabelled", "constant_velocity", keypoints)
    return replace(network, target=target, fusion=replace(network.fusion, adaptive=False))


class Pool(Estimator):
    """An estimator that tracks nothing, so that these detections are checked and counted like all others."""

    _intake_type = _Intake
    _intake: _Intake

    def __init__(self, swarm: Swarm, camera: str | None) -> None:
        super().__init__(pool_network(swarm), camera)

    def wake(self, beside: Estimator) -> None:
        """It is not told the time until there is work for it, so it starts from another's."""
        if beside._now_ns is not None and self._now_ns is None:
            self._anchored, self._now_ns = True, beside._now_ns
            self._begin(beside._history.open * self._period_ns, self._history.state)

    def take_unsorted(self, end_ns: int) -> list[Blobs]:
        """What has come and is stamped before an epoch's end, in one order whatever the order of arrival."""
        unsorted = self._intake.unsorted
        self._intake.unsorted = [blobs for blobs in unsorted if blobs.view.stamp_ns >= end_ns]
        return sorted(
            (blobs for blobs in unsorted if blobs.view.stamp_ns < end_ns),
            key=lambda blobs: (blobs.view.stamp_ns, blobs.camera),
        )

    def send(self, view: View) -> None:
        self._intake.unsent_views.append(view)

    def follow_clock(self, now_ns: int) -> int:
        """Returns how often the clock has jumped."""
        self._keep_time(now_ns)
        return self._resets

    def _step(self, track: Track, inputs: Inputs, priors: list[Prior], recent: Recent) -> Track:
        return track

    def _begin(self, now_ns: int, track: Track, fixed: bool = False) -> None:
        self._intake.unsorted = []
        super()._begin(now_ns, track, fixed)
