"""The messages of a network whose target stands still. cam2 rides on a robot, and has its lens from a topic."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.network import PoseSource
from quat_ici_ros.core.values import Prior, View
from quat_ici_ros.nodes.transport import wire
from quat_ici_ros.sensors.rays import make_rays
from quat_ici_ros.simulation.layouts import PLAIN_LENS, ring

RING = ring(3)
PERIOD_NS = RING.fusion.period_ns
TARGET = np.r_[0.4, -0.3, 1.2, Rotation.from_euler("xyz", [0.3, -0.5, 2.0]).as_quat()]
ROBOT = np.r_[1.0, -2.0, 0.0, Rotation.from_euler("z", 1.0).as_quat()]


def _on_robot(camera):
    """It stands where the ring has it."""
    to_robot = Rotation.from_quat(ROBOT[3:]).inv()
    return replace(
        camera,
        position=tuple(to_robot.apply(camera.position - ROBOT[:3]).tolist()),
        orientation_xyzw=tuple((to_robot * Rotation.from_quat(camera.orientation_xyzw)).as_quat().tolist()),
        robot=PoseSource("rover/pose", "pose"),
        lens=None,
        camera_info_topic="cam2/camera_info",
    )


NETWORK = replace(RING, cameras={**RING.cameras, "cam2": _on_robot(RING.cameras["cam2"])})


def pixels_of(name):
    camera = RING.cameras[name]
    points = TARGET[:3] + Rotation.from_quat(TARGET[3:]).apply(list(RING.target.keypoints.values()))
    return PLAIN_LENS.project(Rotation.from_quat(camera.orientation_xyzw).inv().apply(points - camera.position))


def prior_of(name, end_ns, offset_px=0.0):
    """Of the epoch that ends then, with one image."""
    camera, rows = RING.cameras[name], [(key, *pixel) for key, pixel in enumerate(pixels_of(name) + offset_px)]
    rays = make_rays(PLAIN_LENS, Rotation.from_quat(camera.orientation_xyzw).as_matrix(), 1.0, rows)
    view = View(end_ns - PERIOD_NS // 2, np.array(camera.position), rays)
    return Prior(name, NETWORK.fingerprint, end_ns - PERIOD_NS, None, (view,))


def pose_message(stamp_ns, variance=1e-5):
    covariance = np.diag(np.full(6, variance))
    return wire.encode_odometry(wire.Odometry(stamp_ns, TARGET, covariance, np.zeros(6), covariance), "map", "drone")
