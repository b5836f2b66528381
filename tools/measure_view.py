"""What the page of `quat-ici view` costs for a large network: played back, and live over DDS on loopback.

No small computer runs so many estimators in real time, so a second process repeats their messages at the true rate.
Needs viser, playwright and Chromium.
"""

import argparse
import multiprocessing
import os
import resource
import shutil
import statistics
import tempfile
import threading
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

os.environ.update(OPENBLAS_NUM_THREADS="1", ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_LOCALHOST_ONLY="1")

from playwright.sync_api import sync_playwright

from quat_ici_ros import Estimate, Network, Prior
from quat_ici_ros.core.swarm import Swarm
from quat_ici_ros.files.recording import write_swarm_recording
from quat_ici_ros.nodes.running import ros_session
from quat_ici_ros.nodes.transport import diagnostics, topics, wire
from quat_ici_ros.nodes.transport.twist import odometry_of
from quat_ici_ros.nodes.viewer.source import LiveSource
from quat_ici_ros.reports.results import Results
from quat_ici_ros.reports.view.moment import Moment
from quat_ici_ros.reports.view.page import Page
from quat_ici_ros.reports.view.playback import Playback
from quat_ici_ros.reports.view.record import Origin
from quat_ici_ros.reports.view.result import open_result
from quat_ici_ros.reports.view.server import LOOPBACK, serving, url_of
from quat_ici_ros.simulation.layouts import DRONE, ring
from quat_ici_ros.simulation.links import Links
from quat_ici_ros.simulation.runner import run_network
from quat_ici_ros.simulation.swarm import SwarmScene

FLIGHT_S, WATCHED_S = 2.0, 15.0
Epochs = list[list[tuple[str, bytes]]]
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def fly(folder: Path, cameras: int, targets: int) -> tuple[Swarm, Epochs]:
    """Writes a result. Returns the swarm, and each epoch's messages as their topic and bytes."""
    drones = [
        replace(DRONE, name=f"drone{n}", keypoints={10 * n + key: point for key, point in DRONE.keypoints.items()})
        for n in range(targets)
    ]
    swarm, links = Swarm.among(ring(cameras), drones), Links(0.5)
    recording, truths = SwarmScene(swarm, 1).next(FLIGHT_S)
    write_swarm_recording(folder / "flight", recording)
    parts, runs, epochs = {name: recording.part(name) for name in swarm.networks}, {}, defaultdict(list)
    for name, network in swarm.networks.items():

        def on_prior(prior: Prior) -> None:
            epochs[prior.stamp_ns // swarm.fusion.period_ns].append(
                (topics.prior(prior.camera), wire.encode_prior(prior, "map"))
            )

        def on_epoch(camera: str, estimate: Estimate, network: Network = network) -> None:
            data = wire.encode_odometry(odometry_of(estimate, network.target, None), "map", "")
            epochs[estimate.stamp_ns // swarm.fusion.period_ns - 1].append(
                (topics.epoch_odometry(network.scope(camera)), data)
            )

        runs[name] = run_network(parts[name], links, on_epoch=on_epoch, on_prior=on_prior)
        for index, (camera, status) in enumerate(runs[name].statuses.items()):
            rates = dict.fromkeys(swarm.cameras[camera].neighbours, links.rate)
            data = diagnostics.encode(diagnostics.Health(camera, status, link_rates=rates, target=name))
            for epoch in range(index % 20, round(20 * FLIGHT_S), 20):
                epochs[epoch].append((diagnostics.TOPIC, data))
    (out := folder / "out").mkdir()
    results = Results(swarm, recording, runs, truths, origin=Origin(folder / "flight", links))
    results.write(out, out, folder / "flight" / "network.yaml", parts)
    return swarm, [epochs[index] for index in sorted(epochs)]


def publish(epochs: Epochs, period_s: float, sent: Any) -> None:
    from diagnostic_msgs.msg import DiagnosticArray
    from nav_msgs.msg import Odometry
    from rclpy.node import Node

    from quat_ici_ros import msg

    kinds = {"prior": msg.Prior, "epoch_odometry": Odometry, "diagnostics": DiagnosticArray}
    with ros_session([]):
        node, names = Node("network"), {topic for epoch in epochs for topic, _ in epoch}
        publishers = {name: node.create_publisher(kinds[name.split("/")[-1]], name, 100) for name in names}
        due_s = time.monotonic()
        while True:
            for epoch in epochs:
                heard = [each for each in epoch if publishers[each[0]].get_subscription_count()]
                for topic, data in heard:
                    publishers[topic].publish(data)
                sent.value += len(heard)
                due_s = max(due_s + period_s, time.monotonic())
                time.sleep(max(due_s - time.monotonic(), 0))


def watch(source: Any, screenshot: Path | None, sent: Any = None) -> None:
    """Prints the figures of one browser's visit."""
    shown, moment = [], source.moment

    def counted_moment(camera: str, time_s: float) -> Moment:
        now = moment(camera, time_s)
        shown.append(len(now.tracks))
        return now

    source.moment = counted_moment
    with serving(LOOPBACK, 0) as server, sync_playwright() as playwright:
        stop = threading.Event()
        (thread := threading.Thread(target=Page(server, source).run, args=[stop])).start()
        try:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
            tab = browser.new_page(
                viewport={"width": 1440, "height": 900} if screenshot else {"width": 800, "height": 450}
            )
            tab.goto(url_of(server))
            tab.wait_for_selector(".qi-headline:has-text('tracking')", timeout=120_000)
            time.sleep(5)
            first, cpu_s, messages = len(shown), time.process_time(), sent.value if sent else 0
            time.sleep(WATCHED_S)
            pictures, cpu_s = shown[first:], time.process_time() - cpu_s
            load = f", from {(sent.value - messages) / WATCHED_S:.0f} messages a second" if sent else ""
            if screenshot:
                tab.screenshot(path=screenshot, timeout=120_000)
            browser.close()
        finally:
            stop.set()
            thread.join()
    print(
        f"{source.title}: {len(pictures) / WATCHED_S:.1f} pictures a second of {statistics.median(pictures):g} targets"
        f"{load}; {1e3 * cpu_s / len(pictures):.0f} ms of CPU each, {cpu_s / WATCHED_S:.0%} of a core"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cameras", type=int, default=32)
    parser.add_argument("--targets", type=int, default=16)
    parser.add_argument("--screenshot", type=Path, help="of the live page")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        swarm, epochs = fly(Path(folder), args.cameras, args.targets)
        watch(Playback(open_result(Path(folder, "out"))), None)
    spawning = multiprocessing.get_context("spawn")
    sent = spawning.Value("q", 0)
    publisher = spawning.Process(target=publish, args=(epochs, 1 / swarm.fusion.rate_hz, sent), daemon=True)
    publisher.start()
    with ros_session([]):
        watch(LiveSource(swarm, "Live"), args.screenshot, sent)
    publisher.kill()
    print(f"At most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB, with the flight's simulation")


if __name__ == "__main__":
    main()
