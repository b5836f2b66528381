"""The shapes that rviz draws, as `visualization_msgs` markers in the world frame."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from builtin_interfaces.msg import Duration
from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from ...core import rotations
from ...core.arrays import Floats
from ...reports.shapes import TRAIL_GAP_NS

TRAIL_PIECES = 8  # the newest of a broken path: each is a marker of its own


def colour(code: str, alpha: float = 1.0) -> ColorRGBA:
    """Of `#rrggbb`."""
    red, green, blue = (int(code[i : i + 2], 16) / 255 for i in (1, 3, 5))
    return ColorRGBA(r=red, g=green, b=blue, a=alpha)


def points(positions: Floats) -> list[Point]:
    return [Point(x=x, y=y, z=z) for x, y, z in np.asarray(positions, dtype=float).reshape(-1, 3).tolist()]


class Trail:
    """The newest `length` points of a path, in pieces with gaps between them. Hovering uses up none."""

    def __init__(self, length: int, step_m: float) -> None:
        self.pieces: deque[deque[Point]] = deque(maxlen=TRAIL_PIECES)
        self._length, self._step_m = length, step_m
        self._end: list[float] = []
        self._stamp_ns = 0

    def add(self, stamp_ns: int, position: list[float]) -> None:
        elapsed_ns, self._stamp_ns = stamp_ns - self._stamp_ns, stamp_ns
        if elapsed_ns < -TRAIL_GAP_NS:  # a bag has looped
            self.pieces.clear()
        if not self.pieces or elapsed_ns > TRAIL_GAP_NS:
            self.pieces.append(deque())
        elif math.dist(position, self._end) < self._step_m:
            return
        x, y, z = self._end = position
        self.pieces[-1].append(Point(x=x, y=y, z=z))
        if sum(map(len, self.pieces)) > self._length:
            self.pieces[0].popleft()
            if not self.pieces[0]:
                self.pieces.popleft()


class Canvas:
    """Collects one picture's markers, and deletes those that the last picture had and this one lacks.

    Markers are kept between pictures, since making one costs more than filling it. Their stamp is zero, which rviz
    reads as "now" on any clock, and they expire if no picture follows.
    """

    def __init__(self, frame: str, lifetime_s: int) -> None:
        self._frame, self._lifetime = frame, Duration(sec=lifetime_s)
        self._last: dict[tuple[str, int], Marker] = {}
        self._drawn: dict[tuple[str, int], Marker] = {}

    def lines(
        self,
        name: str,
        index: int,
        ends: list[Point],
        width: float,
        colours: ColorRGBA | list[ColorRGBA],
        pose: Floats | None = None,
    ) -> None:
        """Segments between pairs of `ends`, which are in the frame `pose` if one is given. One colour, or one each."""
        if ends:
            marker = self._marker(name, index, Marker.LINE_LIST, (width, 0.0, 0.0), pose)
            marker.points = ends
            marker.color, marker.colors = (colours[0], colours) if isinstance(colours, list) else (colours, [])

    def trail(self, name: str, index: int, trail: Trail, width: float, ink: ColorRGBA) -> None:
        for piece_index, piece in enumerate(trail.pieces):
            if len(piece) > 1:
                marker = self._marker(name, TRAIL_PIECES * index + piece_index, Marker.LINE_STRIP, (width, 0.0, 0.0))
                marker.points, marker.color = list(piece), ink

    def ellipsoid(self, name: str, index: int, pose: Floats, diameters: Floats, fill: ColorRGBA) -> None:
        self._marker(name, index, Marker.SPHERE, diameters.tolist(), pose).color = fill

    def text(self, name: str, index: int, text: str, position: Floats, height: float, ink: ColorRGBA) -> None:
        pose = np.r_[position, rotations.IDENTITY]
        # rviz takes scale.x for the width of a space, which is far too wide by default.
        marker = self._marker(name, index, Marker.TEXT_VIEW_FACING, (0.4 * height, 0.0, height), pose)
        marker.text, marker.color = text, ink

    def finish(self) -> MarkerArray:
        gone = [marker for key, marker in self._last.items() if key not in self._drawn]
        for marker in gone:
            marker.action, marker.points, marker.colors = Marker.DELETE, [], []
        self._last, self._drawn = self._drawn, {}
        return MarkerArray(markers=[*self._last.values(), *gone])

    def _marker(self, name: str, index: int, kind: int, scale: Sequence[float], pose: Floats | None = None) -> Marker:
        marker = self._last.get((name, index))
        if marker is None:
            marker = Marker(ns=name, id=index, type=kind, action=Marker.ADD, lifetime=self._lifetime)
            marker.header.frame_id = self._frame
        marker.scale.x, marker.scale.y, marker.scale.z = scale
        if pose is not None:
            p, q = marker.pose.position, marker.pose.orientation
            p.x, p.y, p.z, q.x, q.y, q.z, q.w = pose.tolist()
        self._drawn[name, index] = marker
        return marker
