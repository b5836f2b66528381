"""Paths and cameras in 3-D, as SVG. `scene.js` turns it with the mouse; without scripts it stands still."""

from dataclasses import dataclass, field
from html import escape
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Floats
from ...core.lens import Lens
from ...core.rotations import rotate
from ..frustum import frustum_corners, roof_of
from .axis import round_step
from .text import GREY, INK, colour_of, figure_html, pairs, shortened
from .thinning import strokes

AZIMUTH, ELEVATION, EYE_DISTANCE = -1.1, 0.5, 4.0  # radians, radians, radii of the scene
MAX_NAMES = 32  # cameras: more names would cover each other
RADIUS = 2000  # of the scene, in the whole numbers that the page stores


class _Curve(NamedTuple):
    shape: str  # its CSS class
    pieces: list[Floats]
    label: str
    colour: str


class _Camera(NamedTuple):
    name: str
    position: Floats
    corners: Floats  # (4, 3): directions in the world
    colour: str


@dataclass
class Scene:
    """The world, z up, over a grid. Every method returns the scene."""

    title: str
    aspect: float = 0.55  # height over width
    caption: str = ""
    max_points: int = 4000  # drawn of each path
    _curves: list[_Curve] = field(default_factory=list, init=False)
    _cameras: list[_Camera] = field(default_factory=list, init=False)
    _legend: dict[str, tuple[str, str]] = field(default_factory=dict, init=False)

    def path(
        self, positions: ArrayLike, label: str = "", colour: str = "", dashed: bool = False, wide: bool = False
    ) -> "Scene":
        """A curve through positions (n, 3). A row of NaN leaves a gap. A `wide` one is pale, to lie under another."""
        pieces = strokes(np.asarray(positions, dtype=float).reshape(-1, 3), self.max_points)
        shape = "wide" if wide else "dashed" if dashed else "line"
        self._curves.append(_Curve(shape, pieces, label, colour or colour_of(len(self._curves))))
        if label and pieces:
            self._legend[label] = (self._curves[-1].colour, shape)
        return self

    def camera(
        self,
        name: str,
        position: ArrayLike,
        orientation_xyzw: ArrayLike,
        lens: Lens | None = None,
        colour: str = INK,
        label: str = "",
    ) -> "Scene":
        """A frustum at the pose of an optical frame. `name` stands beside it, and `label` in the legend."""
        corners = rotate(np.asarray(orientation_xyzw, dtype=float), frustum_corners(lens))
        if np.isfinite(corners + np.asarray(position)).all():
            self._cameras.append(_Camera(name, np.asarray(position, dtype=float), corners, colour))
        if label:
            self._legend[label] = (colour, "band")
        return self

    def html(self, width: int) -> str:
        height = round(width * self.aspect)
        positions = [camera.position[None] for camera in self._cameras]
        content = np.concatenate(
            [*positions, *(p for curve in self._curves for p in curve.pieces)] or [np.zeros((1, 3))]
        )
        low, high = content.min(axis=0), content.max(axis=0)
        size = max(float(np.max(high - low)), 0.5)
        floor = 0.0 if 0 <= low[2] < 0.5 * size else float(low[2])
        step = round_step(size / 12)
        grid = _grid(low[:2], high[:2], floor, step)
        depth = size * 0.085 * min(1.0, (12 / max(len(self._cameras), 1)) ** 0.7)

        curves = [_Curve("grid", grid, "", GREY)]
        curves += [
            _Curve("shadow", [np.c_[p[:, :2], np.full(len(p), floor)] for p in curve.pieces], "", GREY)
            for curve in self._curves[:1]
        ]
        if len(positions) <= MAX_NAMES:
            curves.append(_Curve("post", [np.array([[*p[0, :2], floor], p[0]]) for p in positions], "", GREY))
        curves += self._curves
        curves += [curve for camera in self._cameras for curve in _frustum(camera, depth)]
        origin = grid[0][0]
        curves.append(_Curve("edges", [np.array([origin, origin + step * axis]) for axis in np.eye(3)], "", GREY))
        names = [(name, origin + 1.15 * step * axis, GREY, 4) for name, axis in zip("xyz", np.eye(3), strict=True)]
        named = [c for c in self._cameras if len(self._cameras) <= MAX_NAMES or c.colour != self._cameras[0].colour]
        names += [(shortened(camera.name, 24), camera.position, camera.colour, -10) for camera in named[:MAX_NAMES]]

        # The grid's corners may run off the picture, which leaves more room for what matters.
        view = _View(np.concatenate([piece for curve in curves[1:] for piece in curve.pieces]), width, height)
        svg = view.svg(self.title, "".join([*map(view.curve, curves), *(view.text(*name) for name in names)]))
        caption = (
            f"{self.caption} Squares are {step:g} m. Drag to turn, Ctrl and scroll to zoom, double-click to reset."
        )
        return figure_html(self.title, self._legend, svg, caption.strip())


class _View:
    """A perspective from outside the sphere that holds everything. `scene.js` repeats `_project`."""

    def __init__(self, everything: Floats, width: int, height: int) -> None:
        self.centre = (everything.min(axis=0) + everything.max(axis=0)) / 2
        self.per_metre = RADIUS / np.linalg.norm(everything - self.centre, axis=1).max()
        self.width, self.height, self.zoom = width, height, 1.0
        projected = self._project(self._stored(everything))
        low, high = projected.min(axis=0), projected.max(axis=0)
        self.zoom = float(np.min((np.array([width, height]) - 44) / (high - low)))
        self.corner = self.zoom * (low + high) / 2 - (width / 2, height / 2 + 6)

    def svg(self, title: str, inner: str) -> str:
        return (
            f'<svg class="scene" viewBox="{self.corner[0]:.0f} {self.corner[1]:.0f} {self.width} {self.height}" '
            f'role="img" aria-label="{escape(title)}" '
            f'data-view="[{AZIMUTH},{ELEVATION},{self.zoom:.5f},{EYE_DISTANCE * RADIUS}]">{inner}</svg>'
        )

    def curve(self, curve: _Curve) -> str:
        pieces = [self._stored(piece) for piece in curve.pieces]
        outline = "".join("M" + " ".join(pairs(self._project(piece))) + "h0" for piece in pieces)
        stored = str([piece.astype(int).ravel().tolist() for piece in pieces]).replace(" ", "")
        return f'<path class="{curve.shape}" color="{escape(curve.colour)}" d="{outline}" data-xyz="{stored}"/>'

    def text(self, text: str, position: Floats, colour: str, drop: int) -> str:
        stored = self._stored(position[None])
        x, y = self._project(stored)[0]
        return (
            f'<text x="{x:.1f}" y="{y:.1f}" dy="{drop}" color="{escape(colour)}" '
            f'data-xyz="{stored.astype(int).tolist()}">{escape(text)}</text>'
        )

    def _stored(self, points: Floats) -> Floats:
        return np.asarray(np.round((points - self.centre) * self.per_metre))

    def _project(self, stored: Floats) -> Floats:
        x, y, z = stored.T
        towards, right = x * np.cos(AZIMUTH) + y * np.sin(AZIMUTH), y * np.cos(AZIMUTH) - x * np.sin(AZIMUTH)
        near = towards * np.cos(ELEVATION) + z * np.sin(ELEVATION)
        up = z * np.cos(ELEVATION) - towards * np.sin(ELEVATION)
        scale = self.zoom / (1 - near / (EYE_DISTANCE * RADIUS))
        return np.column_stack([right * scale, -up * scale])


def _frustum(camera: _Camera, depth: float) -> list[_Curve]:
    apex, corners = camera.position, camera.position + depth * camera.corners
    a, b, c, d = corners
    edges = [np.array([apex, a, b, apex, c, d, apex, a, roof_of(corners), b]), np.array([b, c]), np.array([a, d])]
    return [_Curve("band", [np.array([a, b, c, d, a])], "", camera.colour), _Curve("edges", edges, "", camera.colour)]


def _grid(low: Floats, high: Floats, floor: float, step: float) -> list[Floats]:
    xs, ys = (
        step * np.arange(np.floor(a / step - 0.2), np.ceil(b / step + 0.2) + 1) for a, b in zip(low, high, strict=True)
    )
    along_y = [np.array([[x, ys[0], floor], [x, ys[-1], floor]]) for x in xs]
    return along_y + [np.array([[xs[0], y, floor], [xs[-1], y, floor]]) for y in ys]
