"""Tells a picture that has just frozen from a target that has just stopped.

The gate cannot: with no IMU, a frozen camera and one other agree on a place that slides along the frozen ray, and
outvote the rest. But its rays repeat to the last bit, while the other cameras' still change.
"""

import math
from dataclasses import dataclass

from ..core.values import RAY_DIRECTION, RAY_KEYPOINT, View

LIVE_PICTURES = 20  # that all differ, to show that a detector does not repeat itself
FAST_SIGMAS = 4.0  # of pixel noise an image: a speed from which no target stops within the next
WITNESS_NS = 1_000_000_000  # for which another camera's last view speaks for it, over a poor link
LEFT_OUT_NS = 1_000_000_000  # by then the track has moved on, and can take the picture for background


@dataclass(slots=True)
class _Camera:
    rays: bytes  # of its newest picture
    first: View  # of that picture
    before: View  # the first of the picture before
    last_ns: int
    pictures: int = 0
    rounds: bool = False  # it has repeated itself and gone on, as a detector of whole pixels does
    is_sudden: bool = False  # its newest picture came again where that was not to be expected

    @property
    def repeats(self) -> bool:
        return self.last_ns > self.first.stamp_ns


class FrozenPictures:
    def __init__(self) -> None:
        self._cameras: dict[int, _Camera] = {}  # by source

    def is_frozen(self, source: int, view: View) -> bool:
        """Takes note of each view. One that comes out of order is given the benefit of the doubt."""
        camera, rays, stamp_ns = self._cameras.get(source), view.rays.tobytes(), view.stamp_ns
        if camera is None:
            self._cameras[source] = _Camera(rays, view, view, stamp_ns)
        elif stamp_ns > camera.last_ns:
            if rays == camera.rays:
                return self._note_repeat(camera, stamp_ns)
            if 0 < camera.last_ns - camera.first.stamp_ns < LEFT_OUT_NS:
                camera.rounds = True
            camera.rays, camera.first, camera.before, camera.last_ns = rays, view, camera.first, stamp_ns
            camera.pictures += 1
        return False

    def _note_repeat(self, camera: _Camera, stamp_ns: int) -> bool:
        if not camera.repeats:
            never_repeats = camera.pictures >= LIVE_PICTURES and not camera.rounds
            camera.is_sudden = never_repeats or _was_fast(camera.before, camera.first, stamp_ns)
        camera.last_ns = stamp_ns
        if not camera.is_sudden or stamp_ns - camera.first.stamp_ns >= LEFT_OUT_NS:
            return False
        others = [
            each for each in self._cameras.values() if each is not camera and stamp_ns - each.last_ns < WITNESS_NS
        ]
        return sum(each.repeats for each in others) < len(others) / 2


def _was_fast(before: View, view: View, next_ns: int) -> bool:
    """Views may have been lost in between, so only as much of the step counts as fits the time to the next."""
    old, new, elapsed_ns = before.rays[0].tolist(), view.rays[0].tolist(), view.stamp_ns - before.stamp_ns
    if not elapsed_ns or old[RAY_KEYPOINT] != new[RAY_KEYPOINT]:
        return False
    step = math.dist(old[RAY_DIRECTION], new[RAY_DIRECTION]) * min((next_ns - view.stamp_ns) / elapsed_ns, 1)
    return step * step > FAST_SIGMAS**2 * view.noise
