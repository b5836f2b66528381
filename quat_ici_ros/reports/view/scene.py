"""The 3-D view. Each kind of shape is one node, so that a large network costs few messages."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.lens import Lens
from ...core.state import ORIENTATION, POSITION
from ...core.values import RAY_DIRECTION
from .. import shapes
from ..frustum import frustum_corners
from .gate import REJECTED, UNTESTED, USED, Gate
from .markup import VERDICT_COLOURS, member_colour, target_colour
from .moment import Moment

if TYPE_CHECKING:
    from viser import ViserServer

BACKGROUND = "#141414"  # of viser's dark theme. Its lines cannot be transparent, so faint ones are mixed with this
LINE_WIDTHS = {"links": 1.0, "rays": 1.0, "trails": 2.0, "cameras": 1.8, "bodies": 2.5}  # pixels
FROM_CENTRE = np.array([0.45, -0.85, 0.85])  # to the first viewpoint, in scene sizes
GAMMA = 2.2  # viser takes the colours of lines' ends as linear light
MOST_TRAIL_POINTS = 200
RAY_STRENGTHS = {USED: 0.6, REJECTED: 1.0, UNTESTED: 0.7}

Lines = list[tuple[Floats, Floats]]  # ends (n, 2, 3), and colours that broadcast to them


class Options(NamedTuple):
    shown: Collection[str]  # the kinds of line that are switched on
    sigmas: float  # an ellipsoid's size
    camera: str  # the chosen one
    crowds: Collection[str]  # the kinds of line that are drawn for that camera only


class Scene:
    def __init__(self, server: "ViserServer", landmarks: Floats, cameras: int) -> None:
        self._server, self._scene = server, server.scene
        # Viser's own lighting takes seconds to start on a computer without a GPU.
        self._scene.configure_environment_map(None)
        self._scene.configure_default_lights(cast_shadow=False)
        self._scene.add_light_ambient("/light", intensity=2.0)
        blank = np.zeros((1, 2, 3), np.uint8)  # a line that starts with one colour never takes one for each end
        self._lines = {
            name: self._scene.add_line_segments(
                f"/{name}", blank, blank, thickness=width, thickness_units="screen", visible=False
            )
            for name, width in LINE_WIDTHS.items()
        }
        self._ellipsoids = self._scene.add_batched_meshes_simple(
            "/covariances",
            *_sphere(),
            np.array([[1.0, 0, 0, 0]]),
            np.zeros((1, 3)),
            opacity=0.4,
            lod="off",
            cast_shadow=False,
            receive_shadow=False,
            visible=False,
        )
        self._labels: dict[str, Any] = {}
        self._cameras, self._size = cameras, 0.0
        self._centre = np.zeros(3)  # is taken from every place: a browser's floats cannot hold map coordinates
        self._frame(landmarks)

    def draw(self, moment: Moment, gate: Gate | None, names: Sequence[str], options: Options) -> None:
        """`names` are those of all targets."""
        shown, sigmas, camera, crowds = options
        only = dict.fromkeys(crowds, camera).get
        places = {name: member.pose[POSITION] for name, member in moment.members.items() if member.pose is not None}
        if not self._size:
            self._frame(np.array([*places.values(), *(track.pose[POSITION] for track in moment.tracks.values())]))
        inks = {name: _rgb(target_colour(index)) for index, name in enumerate(names)}
        oriented = {
            name: gate.oriented[name] if gate else track.pose[ORIENTATION][:-1].any()
            for name, track in moment.tracks.items()
        }
        self._set_lines("cameras", self._frustums(moment))
        self._set_lines("bodies", self._bodies(moment, inks, oriented))
        self._set_lines("trails", self._trails(moment, inks) if "trails" in shown else [])
        self._set_lines("rays", self._rays(moment, gate, only("rays")) if gate and "rays" in shown else [])
        self._set_lines("links", self._links(moment, places, only("links")) if "links" in shown else [])
        self._set_ellipsoids(moment, inks, oriented, sigmas)
        self._set_labels(moment, places)

    def clear(self) -> None:
        for handle in (*self._lines.values(), self._ellipsoids, *self._labels.values()):
            handle.visible = False

    @property
    def _axis_length(self) -> float:
        return self._size / 30

    def _frame(self, places: Floats) -> None:
        if not len(places):
            return
        low, high = places.min(axis=0), places.max(axis=0)
        self._size, self._centre = shapes.scene_size(places), (low + high) / 2
        cell = 10.0 ** np.floor(np.log10(self._size / 2))
        floor = 0.0 if -0.1 * self._size <= low[2] <= self._size else low[2]
        corner = np.append(np.round(self._centre[:2] / cell) * cell, floor) - self._centre
        steps = cell * np.arange(-(count := int(0.5 * self._size / cell) + 1), count + 1)
        along = np.array([[(step, end, 0.0) for end in steps[[0, -1]]] for step in steps])
        ends = corner + np.concatenate([along, along[:, :, [1, 0, 2]]])
        self._scene.add_line_segments("/floor", ends, (52, 55, 62), thickness=1.0, thickness_units="screen")
        middle = np.array([0, 0, corner[2] / 5])
        eyes: list[Any] = [self._server.initial_camera, *(each.camera for each in self._server.get_clients().values())]
        for camera in eyes:
            camera.far = 100 * self._size
            camera.fov = np.radians(55)
            camera.position, camera.look_at = middle + 1.2 * self._size * FROM_CENTRE, middle

    def _frustums(self, moment: Moment) -> Lines:
        size, lines = shapes.camera_size(self._size, self._cameras), []
        for member in moment.members.values():
            if member.rig and member.pose is not None:
                ends = size * _outline(member.rig.camera.lens) @ rotations.to_matrix(member.pose[ORIENTATION]).T
                lines.append((member.pose[POSITION] + ends, _rgb(member_colour(member))))
        return lines

    def _bodies(self, moment: Moment, inks: dict[str, Floats], oriented: dict[str, Any]) -> Lines:
        """Axes, or a cross where the orientation is not tracked."""
        lines: Lines = []
        axes = self._axis_length * np.eye(3)
        for name, track in moment.tracks.items():
            if oriented[name]:
                ends = np.stack([0 * axes, axes @ rotations.to_matrix(track.pose[ORIENTATION]).T], axis=1)
                lines.append((track.pose[POSITION] + ends, np.array([[_rgb(each)] for each in shapes.AXIS_COLOURS])))
            else:
                lines.append((track.pose[POSITION] + 0.25 * np.stack([-axes, axes], axis=1), inks[name]))
        return lines

    def _trails(self, moment: Moment, inks: dict[str, Floats]) -> Lines:
        lines = []
        for name, (poses, _) in moment.tracks.items():
            rows = np.arange(len(poses.stamps_ns))[:: -(1 + len(poses.stamps_ns) // MOST_TRAIL_POINTS)][::-1]
            gaps_ns = np.diff(poses.stamps_ns[rows])
            if len(gaps_ns):
                is_flown = gaps_ns <= max(shapes.TRAIL_GAP_NS, 1.5 * gaps_ns.min())
                pairs = np.stack([rows[:-1], rows[1:]], axis=1)[is_flown]
                lines.append((poses.positions[pairs], _faded(inks[name], 0.25 + 0.75 * pairs[:, :, None] / rows[-1])))
        return lines

    def _rays(self, moment: Moment, gate: Gate, only: str | None) -> Lines:
        """A rejected ray is drawn whoever's it is."""
        seeing = [(each.rig.camera, each.view) for each in moment.members.values() if each.rig and each.view]
        targets = [track.pose[POSITION] for track in moment.tracks.values()]
        inks = np.array([_faded(_rgb(VERDICT_COLOURS[kind]), RAY_STRENGTHS[kind]) for kind in range(3)])
        predictions, lines = gate.predict(moment.tracks, [view.stamp_ns for _, view in seeing]), []
        for (camera, view), predicted in zip(seeing, predictions, strict=True):
            kinds = gate.judge(view, predicted).kinds
            if (drawn := (kinds == REJECTED) | (only in (None, camera.name))).any():
                directions, reach = view.rays[drawn, RAY_DIRECTION], camera.range or self._size
                lines.append((shapes.ray_segments(view.origin, directions, targets, reach), inks[kinds[drawn], None]))
        return lines

    def _links(self, moment: Moment, places: dict[str, Floats], only: str | None) -> Lines:
        links = ((name, *link) for name, member in moment.members.items() for link in (member.hears or {}).items())
        ends, rates = shapes.link_segments(places, (link for link in links if only is None or only in link))
        strengths = 0.12 + 0.26 * np.array(rates)
        return [(ends, _faded(_rgb(shapes.LINK_COLOUR), strengths[:, None, None]))]

    def _set_lines(self, name: str, lines: Lines) -> None:
        handle, lines = self._lines[name], [each for each in lines if len(each[0])]
        handle.visible = bool(lines)
        if lines:
            handle.points = (np.concatenate([ends for ends, _ in lines]) - self._centre).astype(np.float32)
            inks = np.concatenate([np.broadcast_to(ink, ends.shape) for ends, ink in lines])
            handle.colors = np.round(255 * (inks / 255) ** GAMMA).astype(np.uint8)

    def _set_ellipsoids(self, moment: Moment, inks: dict[str, Floats], oriented: dict[str, Any], sigmas: float) -> None:
        drawn = {
            name: shapes.ellipsoids(track.pose, track.covariance, sigmas, self._axis_length if oriented[name] else None)
            for name, track in moment.tracks.items()
        }
        handle = self._ellipsoids
        handle.visible = bool(drawn)
        if drawn:
            poses, diameters = map(np.concatenate, zip(*drawn.values(), strict=True))
            handle.batched_positions = (poses[:, POSITION] - self._centre).astype(np.float32)
            handle.batched_wxyzs = np.roll(poses[:, ORIENTATION], 1, axis=1).astype(np.float32)
            handle.batched_scales = (diameters / 2).astype(np.float32)
            handle.batched_colors = np.array([inks[name] for name in drawn for _ in drawn[name][0]], dtype=np.uint8)

    def _set_labels(self, moment: Moment, places: dict[str, Floats]) -> None:
        wanted, lift = {}, 0.6 * shapes.camera_size(self._size, self._cameras)
        for name, place in places.items():
            member = moment.members[name]
            troubles = [member.state] * (member.state in ("silent", "lost")) + ["suspect"] * member.suspect
            wanted[f"camera {name}"] = " ".join([name, *(f"({word})" for word in troubles)]), place, lift
        for name, track in moment.tracks.items():
            wanted[f"target {name}"] = name, track.pose[POSITION], 1.3 * self._axis_length
        for key, (words, place, height) in wanted.items():
            if key not in self._labels:
                self._labels[key] = self._scene.add_label(
                    f"/names/{key}", words, anchor="bottom-center", font_screen_scale=0.8
                )
            self._labels[key].text = words
            self._labels[key].position = place - self._centre + (0, 0, height)
        for key, label in self._labels.items():
            label.visible = key in wanted


def _rgb(code: str) -> Floats:
    return np.array(list(bytes.fromhex(code[1:])), dtype=float)


def _faded(ink: Floats, strength: Floats | float) -> Floats:
    return strength * ink + (1 - strength) * _rgb(BACKGROUND)


@lru_cache(maxsize=256)
def _outline(lens: Lens | None) -> Floats:
    return shapes.frustum_edges(frustum_corners(lens)).reshape(-1, 2, 3)


def _sphere(rings: int = 13, around: int = 24) -> tuple[Any, Any]:
    """The vertices and faces of the unit sphere."""
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, rings), 2 * np.pi * np.arange(around) / around, indexing="ij")
    vertices = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], axis=-1)
    here = np.arange((rings - 1) * around).reshape(-1, around)
    beside = np.roll(here, -1, axis=1)
    faces = np.stack([here, here + around, beside + around, here, beside + around, beside], axis=-1)
    return vertices.reshape(-1, 3).astype(np.float32), faces.reshape(-1, 3).astype(np.uint32)
