"""`sim.launch.py` under `launch_testing`."""

import unittest

import launch_testing
from launch import LaunchDescription
from launch_testing.actions import ReadyToTest
from launch_testing.asserts import assertExitCodes
from rcl_interfaces.srv import GetParameters

from quat_ici_ros.msg import Simulation
from quat_ici_ros.nodes.transport import topics
from support.launching import ListeningCase, include


def generate_test_description():
    return LaunchDescription([include("sim.launch.py", link_rate="0.5", rule="ci", seed="7"), ReadyToTest()])


class WhileRunning(ListeningCase):
    def test_eight_cameras_track(self):
        errors = self.median_errors([f"cam{index}" for index in range(8)])
        assert max(errors) < 0.03, errors

    def test_the_arguments_reach_the_nodes(self):
        states = []
        self.node.create_subscription(Simulation, topics.SIMULATION, states.append, topics.LATCHED_QOS)
        state = self.wait_for(lambda: states)[-1]
        assert (state.link_rate, state.seed) == (0.5, 7)

        client = self.node.create_client(GetParameters, "/cam3_estimator/get_parameters")
        self.wait_for(client.service_is_ready)
        answer = client.call_async(GetParameters.Request(names=["camera", "rule"]))
        self.wait_for(answer.done)
        assert [value.string_value for value in answer.result().values] == ["cam3", "ci"]


@launch_testing.post_shutdown_test()
class AfterShutdown(unittest.TestCase):
    def test_nine_processes_ended_cleanly(self, proc_info, proc_output):
        assert len(proc_info.processes()) == 9
        assertExitCodes(proc_info)
        assert b"Traceback" not in b"".join(event.text for event in proc_output)
