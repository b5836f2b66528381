"""A bag and its CSV twin, through the command."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.core.network import PoseSource
from quat_ici_ros.files.recording import read_recording, write_recording
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.scene import simulate
from support import bags

REAL_FLIGHT = Path(__file__).parents[3] / "shared" / "recordings" / "euroc_four_points"


def replay(recording, network, out):
    arguments = [recording, "--network", network, "--out", out, "--link-rate", 0.5, "--seed", 3]
    assert main(["replay", *map(str, arguments)]) == 0
    return {path.name: path.read_bytes() for path in out.glob("*.csv")}


def assert_twins(folder, recording, storage):
    write_recording(folder / "csv", recording)
    topics = {topic: contents[::-1] for topic, contents in bags.topics_of(recording, namespace="/lab").items()}
    bag, network = bags.write_bag(folder / "bag", topics, storage), folder / "csv" / "network.yaml"
    expected = replay(folder / "csv", network, folder / "from_csv")
    assert all(expected[f"{name}.csv"].count(b"\n") > 20 for name in recording.network.cameras)
    assert replay(bag, network, folder / "from_bag") == expected


def first_seconds(table, start_ns, seconds):
    keep = table.stamps_ns < start_ns + seconds * 10**9
    return replace(table, **{name: column[keep] for name, column in vars(table).items() if np.ndim(column)})


def test_a_simulated_flight_with_a_camera_on_a_robot(tmp_path):
    network = ring(3)
    riding = replace(network.cameras["cam2"], position=(0.1, 0.0, 0.3), robot=PoseSource("rover/odom"))
    recording, _ = simulate(replace(network, cameras={**network.cameras, "cam2": riding}), 2.0, start_ns=17 * 10**17)
    assert len(recording.detections["cam2"].stamps_ns)
    assert_twins(tmp_path, recording, "humble")


@pytest.mark.skipif(not REAL_FLIGHT.exists(), reason="needs the recordings in ../shared")
def test_a_real_flight(tmp_path):
    whole = read_recording(REAL_FLIGHT)
    start_ns = whole.imu.stamps_ns[0]
    detections = {name: first_seconds(table, start_ns, 2) for name, table in whole.detections.items()}
    detections = {name: table for name, table in detections.items() if len(table.stamps_ns)}
    assert_twins(tmp_path, replace(whole, detections=detections, imu=first_seconds(whole.imu, start_ns, 2)), "mcap")
