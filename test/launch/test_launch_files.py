"""Runs the `launch_testing` scenarios beside this file, and `ros2 launch` with bad arguments."""

import importlib.util
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest

from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.writer import write_network
from quat_ici_ros.nodes.processes import simulation_processes
from quat_ici_ros.simulation.layouts import ring
from support.ros import PATIENCE_S, Ros, require_ros

require_ros()
HERE = Path(__file__).parent
NETWORK = f"network:={config_dir() / 'network.yaml'}"
pytestmark = pytest.mark.skipif(
    # Not `launch`: from the checkout, the folder of that name would answer.
    not all(map(importlib.util.find_spec, ("launch_ros", "launch_testing"))) or not shutil.which("ros2"),
    reason="needs launch_ros, launch_testing and ros2, which come with a ROS distribution and are not on PyPI",
)


@pytest.mark.parametrize(("scenario", "count"), [("sim_scenario.py", 3), ("camera_scenario.py", 2)])
def test_scenario(scenario, count, tmp_path):
    results = tmp_path / "results.xml"
    path = os.pathsep.join(filter(None, [str(HERE.parent), os.environ.get("PYTHONPATH")]))
    with Ros() as ros:
        command = [sys.executable, "-m", "launch_testing.launch_test", HERE / scenario, "--junit-xml", results]
        assert ros.start(command, environment={"PYTHONPATH": path}, cwd=tmp_path).wait(4 * PATIENCE_S) == 0
        assert [case.tag for case in ElementTree.parse(results).iter("testcase") if not len(case)] == count * [
            "testcase"
        ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["sim.launch.py", "link_rate:=1.5"], "link_rate:=1.5: give a number from 0.0 to 1.0"),
        (["sim.launch.py", "seed:=one"], "seed:=one: give a whole number"),
        (["sim.launch.py", "rule:=central"], "ici_batch"),
        (["sim.launch.py", "network:=absent.yaml"], "absent.yaml"),
        (["sim.launch.py", "network:=~/absent.yaml"], str(Path.home() / "absent.yaml")),
        (["onboard.launch.py", NETWORK, "autopilot:=betaflight"], "crazyswarm2"),
        (["camera.launch.py", NETWORK], "missing required argument 'camera'"),
        (["camera.launch.py", NETWORK, "camera:=cam8"], "has no camera 'cam8'"),
    ],
)
def test_a_bad_argument_is_named_and_starts_nothing(arguments, words, tmp_path):
    with Ros() as ros:
        launch = ros.start(["ros2", "launch", "quat_ici_ros", *arguments], cwd=tmp_path)
        assert launch.wait() != 0
        assert words in launch.output
        assert "process started" not in launch.output
        assert "Traceback" not in launch.output


def test_a_missing_rviz_is_named_and_starts_nothing(tmp_path):
    if shutil.which("rviz2"):
        pytest.skip("needs a computer that lacks rviz2")
    test_a_bad_argument_is_named_and_starts_nothing(["sim.launch.py", "rviz:=true"], "rviz2 is not installed", tmp_path)


def test_a_second_simulation_fails_and_leaves_nothing_running(tmp_path):
    write_network(tmp_path, ring(1))
    with Ros() as ros:
        simulator = simulation_processes(tmp_path / "network.yaml")[0]
        ros.start(replace(simulator, parameters={**simulator.parameters, "discovery_timeout": 0.0}))
        ros.wait_for(lambda: ros.node.count_publishers("simulation"))
        launch = ros.start(["ros2", "launch", "quat_ici_ros", "sim.launch.py", f"network:={tmp_path}/network.yaml"])
        assert launch.wait() != 0
        assert "another simulation is running" in launch.output
        with pytest.raises(ProcessLookupError):
            os.killpg(launch.pid, 0)


def test_the_vehicles_node_starts_and_its_failure_is_the_launchs(tmp_path):
    with Ros() as ros:
        command = ["ros2", "launch", "quat_ici_ros", "onboard.launch.py", NETWORK]
        launch = ros.start([*command, "autopilot:=mavros", "namespace:=lab"], cwd=tmp_path)
        ros.wait_for(lambda: all(map(ros.node.count_publishers, ("/mavros/odometry/out", "/lab/drone/pose"))))
        assert launch.interrupt() == 0
        failed = ros.start([*command, "target:=dorne"], cwd=tmp_path)
        assert failed.wait() != 0
        assert "no named target 'dorne'" in failed.output
