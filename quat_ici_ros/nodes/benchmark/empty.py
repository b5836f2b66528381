"""The benchmark's yardstick: a node with an estimator's topics, QoS and executor, that computes nothing.

Its callbacks are empty but for the IMU's, which sends a ready-made prior and pose once per epoch. With `decode` it is
written the usual way, with rclpy's message objects. Without, it handles only bytes: the least that any node can cost.
"""

import sys
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import Imu

from ... import msg
from ...core.network import Network
from ...core.values import RAY_COLUMNS, Belief, Prior, View
from ...files.network.reader import read_network
from ..parameters import declare
from ..running import run
from ..transport import diagnostics, topics, wire
from ..transport.inputs import STAMP_END, STREAM_QOS


class EmptyNode(Node):
    def __init__(self) -> None:
        super().__init__("empty")
        network = read_network(declare(self, "network", "", "The network file."))
        name = declare(self, "camera", "", "The camera whose topics it takes.")
        decode = declare(self, "decode", False, "Use rclpy's message objects, not bytes.")
        self._every = declare(self, "samples_per_epoch", 1, "IMU samples from one publication to the next.")
        self._samples = 0
        self._prior, self._pose = _ready_made(network, name, decode)
        self._priors = self.create_publisher(msg.Prior, topics.prior(name), topics.PRIOR_QOS)
        self._poses = self.create_publisher(PoseWithCovarianceStamped, topics.pose(name), topics.OUTPUT_QOS)
        self.create_publisher(Odometry, topics.odometry(name), topics.OUTPUT_QOS)
        self.create_publisher(Odometry, topics.epoch_odometry(name), topics.EPOCH_QOS)
        self.create_publisher(DiagnosticArray, diagnostics.TOPIC, topics.OUTPUT_QOS)

        raw = not decode
        self.create_subscription(Imu, network.target.imu_topic_in_use, self._on_imu, topics.IMU_QOS, raw=raw)
        self.create_subscription(msg.Detections, topics.detections(name), _ignore, STREAM_QOS, raw=raw)
        for neighbour in network.cameras[name].neighbours:
            self.create_subscription(msg.Prior, topics.prior(neighbour), _ignore, topics.PRIOR_QOS, raw=raw)
        self.create_subscription(msg.Simulation, topics.SIMULATION, _ignore, topics.LATCHED_QOS)

    def _on_imu(self, sample: Any) -> None:
        self._samples += 1
        if self._samples % self._every == 0:
            if isinstance(sample, bytes):
                self._poses.publish(sample[:STAMP_END] + self._pose[STAMP_END:])
            else:
                self._pose.header.stamp = sample.header.stamp
                self._poses.publish(self._pose)
        elif self._samples % self._every == self._every // 2:  # apart, so that no pose waits behind priors
            self._priors.publish(self._prior)


def _ignore(_: object) -> None:
    pass


def _ready_made(network: Network, camera: str, decode: bool) -> tuple[Any, Any]:
    """A prior of the usual size, with one image of every keypoint, and a pose."""
    view = View(0, np.zeros(3), np.zeros((len(network.target.keypoints), RAY_COLUMNS)))
    prior = wire.encode_prior(Prior(camera, 0, 0, Belief(np.zeros(16), np.eye(15)), (view,)), network.world_frame)
    pose = wire.encode_pose(0, network.world_frame, np.zeros(7), np.eye(6))
    if decode:
        return deserialize_message(prior, msg.Prior), deserialize_message(pose, PoseWithCovarianceStamped)
    return prior, pose


if __name__ == "__main__":
    sys.exit(run(lambda: [EmptyNode()]))
