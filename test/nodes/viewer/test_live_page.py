"""`quat-ici view` as a real process, in a real browser. The test plays the network."""

import contextlib
import itertools
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from support.pages import browser_tab, marks, require_browser
from support.ros import Ros, require_ros

require_ros()
require_browser()

from diagnostic_msgs.msg import DiagnosticArray  # noqa: E402
from geometry_msgs.msg import PoseStamped  # noqa: E402
from nav_msgs.msg import Odometry  # noqa: E402
from rclpy.qos import ReliabilityPolicy  # noqa: E402
from sensor_msgs.msg import CameraInfo  # noqa: E402

from quat_ici_ros import msg  # noqa: E402
from quat_ici_ros.core.findings import Finding  # noqa: E402
from quat_ici_ros.files.network.writer import write_network  # noqa: E402
from quat_ici_ros.nodes.simulator.sensors import camera_info  # noqa: E402
from quat_ici_ros.nodes.transport import diagnostics, topics, wire  # noqa: E402
from quat_ici_ros.simulation.layouts import PLAIN_LENS  # noqa: E402
from support.health import status  # noqa: E402
from support.live import QUAT_ICI  # noqa: E402
from support.still_lab import NETWORK, PERIOD_NS, ROBOT, pixels_of, pose_message, prior_of  # noqa: E402

MARKUP = "<b id=x>{1+1}**b**</b>"
LAMP = (50.0, 60.0)


class Lab:
    """Publishes in /lab, from a thread, so that it goes on while the test waits for the browser."""

    def __init__(self, ros):
        self._node, self.publishers, self._epochs = ros.node, {}, itertools.count(100)
        self._lens = ros.node.create_publisher(CameraInfo, "/lab/cam2/camera_info", topics.LATCHED_QOS)
        self._lens.publish(camera_info(PLAIN_LENS, "cam2"))
        self.publish()

    @contextlib.contextmanager
    def running(self):
        stop = threading.Event()

        def run():
            while not stop.wait(2 * PERIOD_NS / 1e9):
                self.publish()

        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(run)
            try:
                yield self
            finally:
                stop.set()
        running.result()

    def listeners(self):
        return [each for topic in self.publishers for each in self._node.get_subscriptions_info_by_topic(topic)]

    def publish(self):
        end_ns = next(self._epochs) * PERIOD_NS
        self._send(PoseStamped, "rover/pose", wire.encode_pose(end_ns, "map", ROBOT))
        image = np.array([0, 1, 2, 3, -1]), np.array([*pixels_of("cam2"), LAMP])
        self._send(msg.Detections, "cam2/detections", wire.encode_detections(end_ns - PERIOD_NS // 2, "", *image))
        self._send(Odometry, "cam1/epoch_odometry", pose_message(end_ns))
        self._send(Odometry, "cam0/epoch_odometry", pose_message(end_ns, variance=np.nan))
        for name in NETWORK.cameras:
            self._send(msg.Prior, f"{name}/prior", wire.encode_prior(prior_of(name, end_ns), "map"))
        finding = Finding("camera", MARKUP, "camera_pose", f"It says {MARKUP}", f"Set {MARKUP}")
        for name in (*NETWORK.cameras, "<i id=x>{2+2}"):
            health = diagnostics.Health(name, status(), findings=(finding,))
            self._send(DiagnosticArray, "diagnostics", diagnostics.encode(health))

    def _send(self, kind, topic, data):
        if (topic := f"/lab/{topic}") not in self.publishers:
            self.publishers[topic] = self._node.create_publisher(kind, topic, 10)
        self.publishers[topic].publish(data)


def test_the_page_listens_only_while_it_is_open_and_shows_the_network_as_text(tmp_path):
    write_network(tmp_path, replace(NETWORK, cameras=dict(reversed(NETWORK.cameras.items()))))  # cam2 is chosen
    with Ros() as ros, Lab(ros).running() as lab, contextlib.ExitStack() as stack:
        view = ros.start([*QUAT_ICI, "view", tmp_path / "network.yaml", "--namespace", "lab", "--port", "0"])
        url = ros.wait_for(lambda: re.search(r"http://127\.0\.0\.1:\d+", view.output), "the page's address")[0]
        tab = stack.enter_context(browser_tab())  # which gives discovery time
        assert lab.listeners() == []

        tab.goto(f"{url}/?fixedDpr=0.25")  # few pixels, since this test reads only the panels
        image = tab.wait_for_function(
            """() => {
                const html = document.querySelector(".qi-image")?.parentNode.innerHTML ?? "";
                return html.includes("4 used") && html.includes("1 rejected") && html;
            }""",
            polling=50,
        ).json_value()
        np.testing.assert_allclose(marks(image, "detection"), [*pixels_of("cam2"), LAMP], atol=0.3)
        np.testing.assert_allclose(marks(image, "predicted"), pixels_of("cam2"), atol=0.3)
        for words in (f"It says {MARKUP}", f"Set {MARKUP}", "<i id=x>{2+2}", "cam0/epoch_odometry: a covariance"):
            tab.wait_for_function("words => document.body.innerText.includes(words)", arg=words, polling=50)
        assert tab.locator("#x").count() == 0
        assert {each.qos_profile.reliability for each in lab.listeners()} == {ReliabilityPolicy.BEST_EFFORT}
        published = ros.node.get_publisher_names_and_types_by_node(f"view_{view.pid}", "/lab")
        assert {topic for topic, _ in published} <= {"/parameter_events"}

        view.process.send_signal(signal.SIGSTOP)  # as if it hung, or the link to it fell
        try:
            tab.wait_for_selector(".qi-dead", state="visible")
        finally:
            view.process.send_signal(signal.SIGCONT)
        tab.wait_for_selector(".qi-dead", state="hidden")
        assert tab.errors == []

        tab.close()
        ros.wait_for(lambda: not lab.listeners(), "the subscriptions to end")
        assert view.interrupt() == 0
        assert view.output.splitlines() == [f"Open {url} in a browser. Ctrl-C ends it."]
