"""The visualiser's subscriptions and schedule."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rcl_interfaces.msg import SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile, ReliabilityPolicy
from visualization_msgs.msg import MarkerArray

from ...core import rotations
from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.lens import Lens
from ...core.state import ORIENTATION, POSITION
from ...core.values import RAY_DIRECTION, Rejection, View
from ...files.locations import config_dir
from ...files.network.reader import read_swarm
from ...msg import LookAlike, Prior
from ..parameters import checked, declare, declare_path
from ..transport import topics, wire
from ..transport.frames import Frames
from ..transport.inputs import subscribe_camera_geometry
from ..transport.monitor import Monitor
from .drawable import checked_pose, require_drawable
from .picture import DrawnCamera, DrawnTarget, Picture, mount_of

MARKERS_TOPIC = "markers"
# Best-effort, so that no estimator ever resends to this node or waits for it.
LISTENING_QOS = QoSProfile(depth=5, reliability=ReliabilityPolicy.BEST_EFFORT)
PATHS_PERIOD_S = 0.5  # paths are most of the bytes
SIGMA_LIMITS = (0.1, 1e4)  # standard deviations: many, to make millimetres visible in a room
WARNING_PERIOD_S = 10.0  # as the estimators repeat theirs


class Visualiser(Node):
    def __init__(self) -> None:
        super().__init__("visualiser")
        path = declare_path(self, "network", str(config_dir() / "network.yaml"), "The network file.")
        self._period_s = 1 / declare(self, "rate", 10.0, "Pictures per second.", (1.0, 60.0))
        self._sigmas = declare(self, "sigmas", 3.0, "Standard deviations that an ellipsoid shows.", SIGMA_LIMITS, True)
        rays = declare(self, "rays", True, "Draw rays. This listens to every camera's priors, which takes bandwidth.")
        tf = declare(self, "tf", True, "Broadcast TF. Only one visualiser of a network should.")
        self.add_on_set_parameters_callback(self._on_parameters)

        swarm = read_swarm(Path(path))
        self._picture, self._monitor = Picture(swarm), Monitor(self)
        self._publisher = self.create_publisher(MarkerArray, MARKERS_TOPIC, topics.OUTPUT_QOS)
        self._next_picture = self._next_paths = 0.0
        self._unusable = 0
        cameras = self._picture.cameras
        fixed = {topics.optical_frame(name): drawn.pose for name, drawn in cameras.items() if drawn.pose is not None}
        self.frames = Frames(self, swarm.world_frame, fixed, tf, "The markers do not need it.")

        for target, network in swarm.tracked.items():
            truth = self._picture.truths[target]
            self._listen(Odometry, topics.ground_truth(network.target), partial(self._on_odometry, truth, ""))
            for name, drawn in cameras.items():
                take = partial(self._on_odometry, drawn.estimates[target], topics.estimate_frame(network.target, name))
                self._listen(Odometry, topics.odometry(network.scope(name)), take)
        qos = topics.prior_qos(len(swarm.tracked))
        for name, drawn in cameras.items():
            if rays:
                self._listen(Prior, topics.prior(name), partial(self._on_prior, drawn), qos)
            if rays and swarm.has_look_alikes:
                self._listen(LookAlike, topics.look_alikes(name), partial(self._on_look_alike, drawn), qos)
            subscribe_camera_geometry(self, drawn.camera, _Geometry(self, drawn))

    def tick(self, _: Callable[[], None]) -> float:
        """Draws when it is time to, on the steady clock, so that the picture stays while a bag is paused."""
        now = time.monotonic()
        if now >= self._next_picture:
            self._next_picture = now + self._period_s
            if self._publisher.get_subscription_count():
                self._draw(now)
                # However large the network, half the time is left for listening.
                self._next_picture = max(self._next_picture, 2 * time.monotonic() - now)
        return self._next_picture - time.monotonic()

    def refuse(self, detail: str) -> None:
        self._unusable += 1
        text = f"not drawn: {detail} ({self._unusable} unusable messages so far)"
        self.get_logger().warning(text, throttle_duration_sec=WARNING_PERIOD_S)

    def _draw(self, now: float) -> None:
        healths = {name: health for name, report in self._monitor.reports().items() if (health := report.current)}
        self._publisher.publish(self._picture.markers(self._now_ns(), healths, self._sigmas))
        if now >= self._next_paths:
            self._next_paths = now + PATHS_PERIOD_S
            self._publisher.publish(self._picture.paths())

    def _now_ns(self) -> int:
        return int(self.get_clock().now().nanoseconds)

    def _listen(self, kind: Any, topic: str, take: Callable[[bytes], None], qos: QoSProfile = LISTENING_QOS) -> None:
        def on_message(data: bytes) -> None:
            try:
                take(data)
            except wire.WireError as error:
                self.refuse(f"{topic}: {error}")

        self.create_subscription(kind, topic, on_message, qos, raw=True)

    def _on_odometry(self, body: DrawnTarget, frame: str, data: bytes) -> None:
        odometry = wire.decode_odometry(data)
        require_drawable(odometry.pose_covariance, "a covariance")
        body.pose, body.covariance = checked_pose(odometry.stamp_ns, odometry.pose), odometry.pose_covariance
        body.heard_ns = self._now_ns()
        body.trail.add(odometry.stamp_ns, body.pose[POSITION].tolist())
        if frame:
            self.frames.move(frame, odometry.stamp_ns, body.pose)

    def _on_prior(self, drawn: DrawnCamera, data: bytes) -> None:
        if self._publisher.get_subscription_count():
            prior = wire.decode_prior(data)
            self._keep_rays(drawn, prior.fingerprint, prior.views)

    def _on_look_alike(self, drawn: DrawnCamera, data: bytes) -> None:
        if self._publisher.get_subscription_count():
            message = wire.decode_look_alike(data)
            self._keep_rays(drawn, (message.prior.fingerprint, message.number), message.prior.views)

    def _keep_rays(self, drawn: DrawnCamera, target: object, views: Sequence[View]) -> None:
        if views := [view for view in views if len(view.rays)]:
            view = max(views, key=lambda view: view.stamp_ns)
            require_drawable(np.append(view.origin, view.rays[:, RAY_DIRECTION]), "a ray")
            if target in drawn.views or len(drawn.views) <= len(drawn.estimates):
                drawn.views[target] = view, self._now_ns()

    def _on_parameters(self, parameters: Sequence[Parameter]) -> SetParametersResult:
        try:
            for parameter in parameters:
                if parameter.name == "sigmas":
                    self._sigmas = checked("sigmas", parameter.value, self._sigmas, SIGMA_LIMITS)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


class _Geometry:
    """Takes a camera's lens and its robot's poses, as its estimator does."""

    def __init__(self, node: Visualiser, drawn: DrawnCamera) -> None:
        self._node, self._drawn, self._mount = node, drawn, mount_of(drawn.camera)

    def add_robot_pose(
        self, stamp_ns: int, position: Sequence[float], orientation_xyzw: Sequence[float], _: Floats | None
    ) -> None:
        try:
            robot = checked_pose(stamp_ns, np.array([*position, *orientation_xyzw]))
        except wire.WireError as error:
            self.reject(error.reason, str(error))
            return
        origin = robot[POSITION] + rotations.rotate(robot[ORIENTATION], self._mount[POSITION])
        self._drawn.pose = np.concatenate([origin, rotations.multiply(robot[ORIENTATION], self._mount[ORIENTATION])])
        self._node.frames.move(topics.optical_frame(self._drawn.camera.name), stamp_ns, self._drawn.pose)

    def set_lens(self, raw_lens: Lens) -> None:
        self._drawn.lens = raw_lens

    def reject(self, _: Rejection, detail: str) -> None:
        self._node.refuse(f"{self._drawn.camera.name}: {detail}")
