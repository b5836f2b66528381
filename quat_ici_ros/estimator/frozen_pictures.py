"""Tells a picture that has just frozen from a target that has just stopped.

The gate cannot: with no IMU, a frozen camera and one other agree on a place that slides along the frozen ray, and
outvote the rest. But its rays repeat to the last bit, while the other cameras' still change.
"""

from dataclasses import dataclass

from ..core.values import View

LIVE_VIEWS = 5  # in a row that all differ: a detector that rounds its pixels repeats often while the target is slow
WITNESS_NS = 1_000_000_000  # for which another camera's last view speaks for it, over a poor link
LEFT_OUT_NS = 1_000_000_000  # by then the track has moved on, and can take the picture for background


@dataclass(slots=True)
class _Picture:
    rays: bytes
    first_ns: int
    last_ns: int
    changes: int  # in a row, up to this one


class FrozenPictures:
    def __init__(self) -> None:
        self._pictures: dict[int, _Picture] = {}  # the newest, by source

    def is_frozen(self, source: int, view: View) -> bool:
        """Takes note of each view. One that comes out of order is given the benefit of the doubt."""
        last, rays, stamp_ns = self._pictures.get(source), view.rays.tobytes(), view.stamp_ns
        if last is None:
            self._pictures[source] = _Picture(rays, stamp_ns, stamp_ns, 0)
        elif stamp_ns > last.last_ns:
            if rays == last.rays:
                last.last_ns = stamp_ns
                is_sudden = last.changes >= LIVE_VIEWS and stamp_ns - last.first_ns < LEFT_OUT_NS
                return is_sudden and self._others_change(last)
            last.changes = last.changes + 1 if last.first_ns == last.last_ns else 0
            last.rays, last.first_ns, last.last_ns = rays, stamp_ns, stamp_ns
        return False

    def _others_change(self, own: _Picture) -> bool:
        others = [
            each for each in self._pictures.values() if each is not own and own.last_ns - each.last_ns < WITNESS_NS
        ]
        return sum(each.first_ns == each.last_ns for each in others) > len(others) / 2
