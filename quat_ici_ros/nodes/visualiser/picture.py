"""What is known of a network at one moment, and how it is drawn."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from visualization_msgs.msg import MarkerArray

from ...core.arrays import Floats
from ...core.lens import Lens
from ...core.network import Camera, Network
from ...core.values import TrackState, View
from ...filtering.motion import motion_of
from ...reports.frustum import frustum_corners
from ...reports.page.text import GREEN, GREY, ORANGE, RED, colour_of
from ..transport.diagnostics import Health
from .markers import Canvas, Trail, colour, ellipsoids, frustum_edges, points

WHITE = "#f0f0f0"
STATE_COLOURS = {TrackState.TRACKING: GREEN, TrackState.SEARCHING: ORANGE, TrackState.LOST: RED}
AXIS_COLOURS = [colour(code) for code in ("#ff3030", "#30d030", "#4060ff") for _ in range(2)]
TRAIL_POINTS, ALL_TRAILS_POINTS = 500, 5000  # of one path and of all: these bound a message's size
MAX_LINKS = 1024  # lines: more could not be told apart
MAX_RAYS_PER_CAMERA = 16  # more would hide the target
FRESH_NS = 500_000_000  # or three epochs, if that is longer
LIFETIME_S = 3  # until rviz drops a marker, so that a dead visualiser leaves no picture


@dataclass
class DrawnTarget:
    """The target, in truth or as one camera estimates it."""

    trail: Trail
    pose: Floats | None = None
    covariance: Floats | None = None
    heard_ns: int = 0  # on the visualiser's own clock


@dataclass
class DrawnCamera:
    """One camera."""

    camera: Camera
    index: int
    estimate: DrawnTarget
    lens: Lens | None
    pose: Floats | None  # None until its robot has said where it is
    view: View | None = None
    view_heard_ns: int = 0
    outline: tuple[Lens | None, list[object]] | None = field(default=None, repr=False)  # its frustum, by lens


def mount_of(camera: Camera) -> Floats:
    return np.array([*camera.position, *camera.orientation_xyzw], dtype=float)


class Picture:
    def __init__(self, network: Network) -> None:
        self._oriented = motion_of(network.target).oriented
        self._fresh_ns = max(FRESH_NS, 3 * network.fusion.period_ns)
        fixed = [camera.position for camera in network.cameras.values() if camera.robot is None]
        self._size = max(float(np.ptp(fixed, axis=0).max()), 2.0) if len(fixed) > 1 else 8.0  # scales every shape
        self._camera_size = 0.05 * self._size * min(1.0, 12 / len(network.cameras)) ** 0.5
        self._width = self._size / 800
        self._axis_length = self._size / 25
        self._axis_ends = points(np.stack([np.zeros((3, 3)), self._axis_length * np.eye(3)], axis=1))
        length, step_m = min(TRAIL_POINTS, max(ALL_TRAILS_POINTS // len(network.cameras), 2)), self._size / 150
        self.truth = DrawnTarget(Trail(TRAIL_POINTS, step_m))
        self.cameras = {
            name: DrawnCamera(
                camera, i, DrawnTarget(Trail(length, step_m)), camera.lens, None if camera.robot else mount_of(camera)
            )
            for i, (name, camera) in enumerate(network.cameras.items())
        }
        self._canvas, self._path_canvas = (Canvas(network.world_frame, LIFETIME_S) for _ in range(2))

    def markers(self, now_ns: int, healths: Mapping[str, Health], sigmas: float) -> MarkerArray:
        """All but the paths. `healths` are of the cameras that are not silent."""
        suspects = {name for health in healths.values() for name, seen in health.status.sources.items() if seen.suspect}
        for name, drawn in self.cameras.items():
            self._draw_camera(drawn, healths.get(name), name in suspects)
            if drawn.view is not None and self._is_fresh(drawn.view_heard_ns, now_ns):
                self._draw_rays(drawn, drawn.view, now_ns)
            if drawn.estimate.pose is not None and self._is_fresh(drawn.estimate.heard_ns, now_ns):
                self._draw_body("estimates", drawn.index, drawn.estimate.pose, colour_of(drawn.index))
                if drawn.estimate.covariance is not None:
                    self._draw_covariance(drawn.index, drawn.estimate.pose, drawn.estimate.covariance, sigmas)
        if self.truth.pose is not None and self._is_fresh(self.truth.heard_ns, now_ns):
            self._draw_body("truth", 0, self.truth.pose, WHITE)
        self._draw_links(healths)
        return self._canvas.finish()

    def paths(self) -> MarkerArray:
        self._path_canvas.trail("true_path", 0, self.truth.trail, 3 * self._width, colour(WHITE, 0.4))
        for drawn in self.cameras.values():
            ink = colour(colour_of(drawn.index))
            self._path_canvas.trail("estimated_paths", drawn.index, drawn.estimate.trail, self._width, ink)
        return self._path_canvas.finish()

    def _is_fresh(self, heard_ns: int, now_ns: int) -> bool:
        return abs(now_ns - heard_ns) < self._fresh_ns

    def _draw_camera(self, drawn: DrawnCamera, health: Health | None, suspect: bool) -> None:
        if drawn.pose is None:
            return
        if drawn.outline is None or drawn.outline[0] is not drawn.lens:
            drawn.outline = drawn.lens, points(frustum_edges(self._camera_size * frustum_corners(drawn.lens)))
        state = health.status.state if health else None
        ink = colour(RED if suspect else GREY if state is None else STATE_COLOURS[state])
        self._canvas.lines("cameras", drawn.index, drawn.outline[1], 1.5 * self._width, ink, drawn.pose)
        trouble = ["silent"] if state is None else [] if state is TrackState.TRACKING else [state.value]
        label = " ".join([drawn.camera.name, *(f"({word})" for word in trouble + ["suspect"] * suspect)])
        above = drawn.pose[:3] + np.array([0, 0, 0.8 * self._camera_size])
        self._canvas.text("names", drawn.index, label, above, 0.5 * self._camera_size, ink)

    def _draw_rays(self, drawn: DrawnCamera, view: View, now_ns: int) -> None:
        """They end a little past the target, so that a ray that misses it can be seen to."""
        bodies = (drawn.estimate, *(other.estimate for other in self.cameras.values()))
        seen = next((b.pose for b in bodies if b.pose is not None and self._is_fresh(b.heard_ns, now_ns)), None)
        length = (drawn.camera.range or self._size) if seen is None else 1.1 * np.linalg.norm(seen[:3] - view.origin)
        tips = view.origin + length * view.rays[:MAX_RAYS_PER_CAMERA, 1:4]
        ends = points(np.stack(np.broadcast_arrays(view.origin, tips), axis=1))
        self._canvas.lines("rays", drawn.index, ends, 0.5 * self._width, colour(colour_of(drawn.index), 0.6))

    def _draw_body(self, name: str, index: int, pose: Floats, code: str) -> None:
        if self._oriented:
            inks = colour(WHITE) if name == "truth" else AXIS_COLOURS
            self._canvas.lines(name, index, self._axis_ends, 1.5 * self._width, inks, pose)
        else:
            self._canvas.ellipsoid(name, index, pose, np.full(3, 0.3 * self._axis_length), colour(code, 0.6))

    def _draw_covariance(self, index: int, pose: Floats, covariance: Floats, sigmas: float) -> None:
        poses, diameters = ellipsoids(pose, covariance, sigmas, self._axis_length if self._oriented else None)
        fill = colour(colour_of(index), 0.35)
        self._canvas.ellipsoid("position_covariance", index, poses[0], diameters[0], fill)
        for axis in range(len(poses) - 1):
            self._canvas.ellipsoid(
                "orientation_covariance", 3 * index + axis, poses[1 + axis], diameters[1 + axis], fill
            )

    def _draw_links(self, healths: Mapping[str, Health]) -> None:
        """Links are directed: the half of a line next to a camera shows what it hears, brighter for more."""
        places = {name: drawn.pose[:3] for name, drawn in self.cameras.items() if drawn.pose is not None}
        links = [
            (places[receiver], places[sender], min(rate, 1.0))
            for receiver, health in healths.items()
            for sender, rate in health.link_rates.items()
            if rate > 0 and receiver in places and sender in places
        ]
        links = sorted(links, key=lambda link: math.dist(link[0], link[1]))[:MAX_LINKS]
        ends = points(np.array([(here, (here + there) / 2) for here, there, _ in links]))
        # Never opaque: rviz blends all of a marker's lines, or none, by its last point's alpha.
        inks = [ink for *_, rate in links for ink in [colour("#60c8ff", 0.1 + 0.6 * rate)] * 2]
        self._canvas.lines("links", 0, ends, 0.6 * self._width, inks)
