"""`camera.launch.py` under `launch_testing`: two cameras in a namespace, fed by a simulator as by real sensors."""

import tempfile
import unittest
from pathlib import Path

import launch_testing
import yaml
from launch import LaunchDescription
from launch_testing.actions import ReadyToTest
from launch_testing.asserts import assertExitCodes

from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.nodes.launching import as_action
from quat_ici_ros.nodes.processes import Process
from support.launching import ListeningCase, include

# YAML would read the first name as true, were it not passed on as text.
CAMERAS = {"y": "cam0", "north": "cam2"}
FOLDER = tempfile.TemporaryDirectory(suffix=" a: b")


def generate_test_description():
    described = yaml.safe_load((config_dir() / "network.yaml").read_text())
    described["cameras"] = {name: described["cameras"][original] for name, original in CAMERAS.items()}
    for camera in described["cameras"].values():
        camera["calibration"] = str(config_dir() / camera["calibration"])
    network = Path(FOLDER.name, "network.yaml")
    network.write_text(yaml.safe_dump(described))

    simulator = as_action(Process("simulator", "simulator", {"network": str(network)}), {}, namespace="lab")
    cameras = [include("camera.launch.py", network=str(network), camera=name, namespace="lab") for name in CAMERAS]
    return LaunchDescription([simulator, *cameras, ReadyToTest()])


class WhileRunning(ListeningCase):
    def test_both_cameras_track(self):
        assert max(self.median_errors(CAMERAS, "/lab")) < 0.05
        assert ("y_estimator", "/lab") in self.node.get_node_names_and_namespaces()


@launch_testing.post_shutdown_test()
class AfterShutdown(unittest.TestCase):
    def test_three_processes_ended_cleanly(self, proc_info, proc_output):
        assert len(proc_info.processes()) == 3
        assertExitCodes(proc_info)
        assert b"Traceback" not in b"".join(event.text for event in proc_output)
