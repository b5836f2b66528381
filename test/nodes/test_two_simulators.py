"""Two real simulators in one domain."""

from quat_ici_ros.nodes.processes import Process
from support.ros import Ros, require_ros

require_ros()


def test_the_later_simulator_gives_way_although_it_flew_before_it_found_the_other():
    impatient = {"discovery_timeout": 0.0}
    with Ros() as ros:
        first = ros.start(Process("simulator", "first", impatient))
        ros.wait_for(lambda: "flying" in first.output)
        second = ros.start(Process("simulator", "second", impatient))
        assert second.wait() == 2
        assert "flying" in second.output
        assert "another simulation is running" in second.output
        assert first.interrupt() == 0
