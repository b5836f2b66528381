"""A small network of real nodes, and a view of what they publish."""

import sys
from collections import defaultdict

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry

from quat_ici_ros.core.values import TrackState
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.nodes.transport import wire
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.scene import simulate
from support.reports import healths_in

QUAT_ICI = [sys.executable, "-m", "quat_ici_ros"]


def write_flight(folder, network=None, duration_s=0.5, with_truth=True, **options):
    """Writes a simulated recording, by default of three cameras, and returns the path of its network file."""
    recording, truth = simulate(network or ring(3), duration_s, seed=1, **options)
    write_recording(folder, recording, truth if with_truth else None)
    return folder / "network.yaml"


class Watch:
    """Every report and odometry message of some cameras, and the truth."""

    def __init__(self, ros, cameras, namespace="", target="drone"):
        self._ros, self.cameras = ros, list(cameras)
        self.reports, self.odometry, self.truth = defaultdict(list), defaultdict(list), []
        ros.node.create_subscription(DiagnosticArray, f"{namespace}/diagnostics", self._on_reports, 100)
        topics = {f"{name}/odometry": self.odometry[name] for name in cameras} | {f"{target}/ground_truth": self.truth}
        for topic, kept in topics.items():
            keep = lambda data, kept=kept: kept.append(wire.decode_odometry(data))  # noqa: E731
            ros.node.create_subscription(Odometry, f"{namespace}/{topic}", keep, 1000, raw=True)

    def _on_reports(self, message):
        for health in healths_in(message):
            self.reports[health.camera].append(health)

    def report(self, camera, condition=lambda health: True, what="a report"):
        """Waits for a new report that meets the condition."""
        seen = len(self.reports[camera])
        try:
            return self._ros.wait_for(lambda: next(filter(condition, self.reports[camera][seen:]), None), what)
        except AssertionError as error:
            raise AssertionError(f"{error}; the last was {self.reports[camera][-1:]}") from None

    def problem(self, camera, words):
        """Waits until the camera names such a problem, and returns its text."""
        health = self.report(camera, lambda health: any(words in text for text in health.problems), repr(words))
        return next(text for text in health.problems if words in text)

    def tracking(self, camera):
        return self.report(camera, lambda health: health.status.state is TrackState.TRACKING, f"{camera} to track")

    def poses(self, count, cameras=None):
        """Waits for that many more from each camera, and returns them."""
        names = cameras or self.cameras

        def truth_has_begun():
            kept = [self.odometry[name] for name in names]
            return self.truth and all(poses and poses[-1].stamp_ns >= self.truth[0].stamp_ns for poses in kept)

        self._ros.wait_for(truth_has_begun, "the truth and the first poses")
        seen = {name: len(self.odometry[name]) for name in names}
        self._ros.wait_for(lambda: all(len(self.odometry[name]) >= n + count for name, n in seen.items()), "poses")
        return {name: self.odometry[name][n : n + count] for name, n in seen.items()}

    def errors(self, messages, field="pose", columns=slice(0, 3)):
        """The distance of each message from the truth at its stamp."""
        self._ros.wait_for(lambda: self.truth and self.truth[-1].stamp_ns >= messages[-1].stamp_ns, "the truth")
        origin_ns = self.truth[0].stamp_ns
        known, wanted = ([message.stamp_ns - origin_ns for message in kept] for kept in (self.truth, messages))
        truth, ours = (np.array([getattr(m, field)[columns] for m in kept]) for kept in (self.truth, messages))
        return np.linalg.norm(ours - np.transpose([np.interp(wanted, known, axis) for axis in truth.T]), axis=1)


def call(ros, kind, service, **fields):
    client = ros.node.create_client(kind, service)
    ros.wait_for(client.service_is_ready, service)
    answers = []

    def answered():
        # A server that has not yet discovered the client drops its answer, so the request is repeated.
        answers.append(client.call_async(kind.Request(**fields)))
        return next((answer.result() for answer in answers if answer.done()), None)

    return ros.wait_for(answered, f"an answer from {service}")
