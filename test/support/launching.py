"""For `launch_testing` scenarios, which run in a process and a domain of their own."""

import time
import unittest
from pathlib import Path

import numpy as np
import rclpy
from ament_index_python import get_package_share_directory
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from nav_msgs.msg import Odometry

from support.ros import PATIENCE_S

SHARP_M = 0.01


def include(name, **arguments):
    """An installed launch file."""
    path = Path(get_package_share_directory("quat_ici_ros"), "launch", name)
    return IncludeLaunchDescription(PythonLaunchDescriptionSource(str(path)), launch_arguments=arguments.items())


class ListeningCase(unittest.TestCase):
    def setUp(self):
        rclpy.init()
        self.addCleanup(rclpy.shutdown)
        self.node = rclpy.create_node("test")
        self.addCleanup(self.node.destroy_node)

    def wait_for(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not (result := condition()):
            assert time.monotonic() < deadline, "waited in vain"
            rclpy.spin_once(self.node, timeout_sec=0.05)
        return result

    def positions(self, topic):
        """A dictionary that fills with an odometry topic's positions and their σ, by stamp."""
        positions = {}

        def note(message):
            stamp, position = message.header.stamp, message.pose.pose.position
            sigma = np.sqrt(message.pose.covariance[:15:7].sum())
            positions[stamp.sec * 10**9 + stamp.nanosec] = (position.x, position.y, position.z, sigma)

        self.node.create_subscription(Odometry, topic, note, 200)
        return positions

    def median_errors(self, cameras, namespace="", epochs=40):
        """Each camera's distance from the simulator's ground truth, in metres, over poses that claim a centimetre.

        A node that is starved of CPU loses input, so its poses are vaguer. They must be honest all the same.
        """
        truth = self.positions(f"{namespace}/drone/ground_truth")
        estimates = [self.positions(f"{namespace}/{camera}/epoch_odometry") for camera in cameras]

        def sharp(poses, since_ns):
            return sum(stamp > since_ns and pose[3] < SHARP_M for stamp, pose in poses.items())

        self.wait_for(lambda: truth and all(sharp(each, min(truth)) >= epochs for each in estimates))
        start, stamps = min(truth), sorted(truth)
        medians = []
        for each in estimates:
            inside = [stamp for stamp in each if start <= stamp <= stamps[-1]]
            times, known = np.subtract(inside, start), np.subtract(stamps, start)
            true = np.array([np.interp(times, known, axis) for axis in np.array([truth[t] for t in stamps]).T]).T
            ours = np.array([each[stamp] for stamp in inside])
            errors, sigmas = np.linalg.norm(true[:, :3] - ours[:, :3], axis=1), ours[:, 3]
            assert np.median(errors / sigmas) < 2
            medians.append(np.median(errors[sigmas < SHARP_M]))
        return medians
