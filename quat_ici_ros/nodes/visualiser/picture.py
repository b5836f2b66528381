"""What is known of a network at one moment, and how it is drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from visualization_msgs.msg import MarkerArray

from ...core.arrays import Floats
from ...core.lens import Lens
from ...core.network import Camera
from ...core.state import POSITION
from ...core.swarm import Swarm
from ...core.values import RAY_DIRECTION, TrackState, View
from ...filtering.motion import motion_of
from ...reports import shapes
from ...reports.frustum import frustum_corners
from ...reports.page.text import GREY, RED, colour_of
from ..transport.diagnostics import Health
from .markers import Canvas, Trail, colour, points

WHITE = "#f0f0f0"
AXIS_COLOURS = [colour(code) for code in shapes.AXIS_COLOURS for _ in range(2)]
TRAIL_POINTS, ALL_TRAILS_POINTS = 500, 5000  # of one path and of all: these bound a message's size
MAX_RAYS_PER_VIEW = 16  # more would hide the target
LIFETIME_S = 3  # until rviz drops a marker, so that a dead visualiser leaves no picture


@dataclass
class DrawnTarget:
    """The target, in truth or as one camera estimates it."""

    trail: Trail
    index: int  # of its markers
    ink: str
    is_oriented: bool
    pose: Floats | None = None
    covariance: Floats | None = None
    heard_ns: int = 0  # on the visualiser's own clock


@dataclass
class DrawnCamera:
    camera: Camera
    index: int
    estimates: dict[str, DrawnTarget]  # by target
    lens: Lens | None
    pose: Floats | None  # None until its robot has said where it is
    views: dict[object, tuple[View, int]] = field(default_factory=dict)  # of each kind of prior, and when it came
    outline: tuple[Lens | None, list[object]] | None = field(default=None, repr=False)  # its frustum, by lens


def mount_of(camera: Camera) -> Floats:
    return np.array([*camera.position, *camera.orientation_xyzw], dtype=float)


class Picture:
    def __init__(self, swarm: Swarm) -> None:
        network, self._is_named = swarm.pooled, swarm.is_named
        self._fresh_ns = shapes.fresh_ns(network.fusion)
        fixed = [camera.position for camera in network.cameras.values() if camera.robot is None]
        self._size = shapes.scene_size(fixed)
        self._camera_size = shapes.camera_size(self._size, len(network.cameras))
        self._width = self._size / 800
        self._axis_length = self._size / 25
        self._axis_ends = points(np.stack([np.zeros((3, 3)), self._axis_length * np.eye(3)], axis=1))
        count, step_m = len(network.cameras), self._size / 150
        length = min(TRAIL_POINTS, max(ALL_TRAILS_POINTS // (count * len(swarm.tracked)), 2))
        oriented = {name: motion_of(each.target).oriented for name, each in swarm.tracked.items()}
        self.truths = {
            name: DrawnTarget(Trail(max(TRAIL_POINTS // len(oriented), length), step_m), j, WHITE, oriented[name])
            for j, name in enumerate(oriented)
        }
        self.cameras: dict[str, DrawnCamera] = {}
        for i, (name, camera) in enumerate(network.cameras.items()):
            # Of one target it is the cameras that are told apart by colour, and of several the targets.
            estimates = {
                target: DrawnTarget(Trail(length, step_m), j * count + i, colour_of(j if swarm.is_named else i), flag)
                for j, (target, flag) in enumerate(oriented.items())
            }
            pose = None if camera.robot else mount_of(camera)
            self.cameras[name] = DrawnCamera(camera, i, estimates, camera.lens, pose)
        self._canvas, self._path_canvas = (Canvas(network.world_frame, LIFETIME_S) for _ in range(2))

    def markers(self, now_ns: int, healths: Mapping[str, Health], sigmas: float) -> MarkerArray:
        """All but the paths. `healths` are by scope, of those that are not silent."""
        suspects = {name for health in healths.values() for name, seen in health.status.sources.items() if seen.suspect}
        by_camera = {
            each.camera: each for each in sorted(healths.values(), key=lambda h: h.status.state is TrackState.TRACKING)
        }
        places: dict[str, Floats] = {}
        for drawn in self.cameras.values():
            for target, body in drawn.estimates.items():
                if body.pose is not None and self._is_fresh(body.heard_ns, now_ns):
                    places.setdefault(target, body.pose[POSITION])
                    self._draw_body("estimates", body, body.pose)
                    if body.covariance is not None:
                        self._draw_covariance(body, body.pose, body.covariance, sigmas)
        for name, drawn in self.cameras.items():
            self._draw_camera(drawn, by_camera.get(name), name in suspects)
            views = [view for view, heard_ns in drawn.views.values() if self._is_fresh(heard_ns, now_ns)]
            self._draw_rays(drawn, views, list(places.values()))
        for target, truth in self.truths.items():
            if truth.pose is not None and self._is_fresh(truth.heard_ns, now_ns):
                self._draw_body("truth", truth, truth.pose)
            if self._is_named and target in places:
                above, ink = places[target] + (0, 0, 1.5 * self._axis_length), colour(colour_of(truth.index))
                self._canvas.text("target_names", truth.index, target, above, 0.4 * self._camera_size, ink)
        self._draw_links(by_camera)
        return self._canvas.finish()

    def paths(self) -> MarkerArray:
        for truth in self.truths.values():
            self._path_canvas.trail("true_path", truth.index, truth.trail, 3 * self._width, colour(WHITE, 0.4))
        for body in (body for drawn in self.cameras.values() for body in drawn.estimates.values()):
            self._path_canvas.trail("estimated_paths", body.index, body.trail, self._width, colour(body.ink))
        return self._path_canvas.finish()

    def _is_fresh(self, heard_ns: int, now_ns: int) -> bool:
        return abs(now_ns - heard_ns) < self._fresh_ns

    def _draw_camera(self, drawn: DrawnCamera, health: Health | None, suspect: bool) -> None:
        if drawn.pose is None:
            return
        if drawn.outline is None or drawn.outline[0] is not drawn.lens:
            drawn.outline = drawn.lens, points(shapes.frustum_edges(self._camera_size * frustum_corners(drawn.lens)))
        state = health.status.state if health else None
        ink = colour(RED if suspect else GREY if state is None else shapes.STATE_COLOURS[state])
        self._canvas.lines("cameras", drawn.index, drawn.outline[1], 1.5 * self._width, ink, drawn.pose)
        trouble = ["silent"] if state is None else [] if state is TrackState.TRACKING else [state.value]
        label = " ".join([drawn.camera.name, *(f"({word})" for word in trouble + ["suspect"] * suspect)])
        above = drawn.pose[POSITION] + np.array([0, 0, 0.8 * self._camera_size])
        self._canvas.text("names", drawn.index, label, above, 0.5 * self._camera_size, ink)

    def _draw_rays(self, drawn: DrawnCamera, views: Sequence[View], targets: Sequence[Floats]) -> None:
        ends = []
        for view in views:
            directions = view.rays[:MAX_RAYS_PER_VIEW, RAY_DIRECTION]
            ends += points(shapes.ray_segments(view.origin, directions, targets, drawn.camera.range or self._size))
        self._canvas.lines("rays", drawn.index, ends, 0.5 * self._width, colour(colour_of(drawn.index), 0.6))

    def _draw_body(self, name: str, body: DrawnTarget, pose: Floats) -> None:
        if body.is_oriented:
            inks = colour(WHITE) if name == "truth" else AXIS_COLOURS
            self._canvas.lines(name, body.index, self._axis_ends, 1.5 * self._width, inks, pose)
        else:
            self._canvas.ellipsoid(name, body.index, pose, np.full(3, 0.3 * self._axis_length), colour(body.ink, 0.6))

    def _draw_covariance(self, body: DrawnTarget, pose: Floats, covariance: Floats, sigmas: float) -> None:
        poses, diameters = shapes.ellipsoids(pose, covariance, sigmas, self._axis_length if body.is_oriented else None)
        fill = colour(body.ink, 0.35)
        self._canvas.ellipsoid("position_covariance", body.index, poses[0], diameters[0], fill)
        for axis in range(len(poses) - 1):
            self._canvas.ellipsoid(
                "orientation_covariance", 3 * body.index + axis, poses[1 + axis], diameters[1 + axis], fill
            )

    def _draw_links(self, healths: Mapping[str, Health]) -> None:
        """Links are directed: the half of a line next to a camera shows what it hears, brighter for more."""
        places = {name: drawn.pose[POSITION] for name, drawn in self.cameras.items() if drawn.pose is not None}
        links = ((name, *link) for name, health in healths.items() for link in health.link_rates.items())
        ends, rates = shapes.link_segments(places, links)
        # Never opaque: rviz blends all of a marker's lines, or none, by its last point's alpha.
        inks = [ink for rate in rates for ink in [colour(shapes.LINK_COLOUR, 0.1 + 0.6 * rate)] * 2]
        self._canvas.lines("links", 0, points(ends), 0.6 * self._width, inks)
