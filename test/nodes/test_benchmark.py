"""The benchmark's probe on real processes. No speed is asserted."""

import os
import sys
from unittest import mock

import pytest

from quat_ici_ros.files.network.writer import write_network
from quat_ici_ros.simulation.layouts import ring
from support.ros import free_domain, require_ros

require_ros()
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's /proc")


@pytest.fixture(autouse=True)
def own_domain(tmp_path):
    with free_domain() as domain, mock.patch.dict(os.environ, ROS_DOMAIN_ID=str(domain), ROS_LOG_DIR=str(tmp_path)):
        yield


def test_estimators_and_empty_nodes_are_measured(tmp_path, monkeypatch):
    from quat_ici_ros.nodes.benchmark import node_cost

    monkeypatch.setattr("quat_ici_ros.nodes.benchmark.probe.SETTLING_S", 0.5)  # no accuracy is asserted here
    write_network(tmp_path, ring(2))
    figures = node_cost(1.0, tmp_path / "network.yaml")
    compared = [figure for figure in figures if figure.beside.startswith("empty node")]
    assert len(compared) == 6
    assert all(figure.value > 0 and figure.beside_value > 0 for figure in compared)
    assert next(figure.value for figure in figures if "largest prior" in figure.what) > 8 * 16 + 4 * 120


def test_more_targets_send_more_messages(monkeypatch):
    from quat_ici_ros.nodes.benchmark.targets import growth_with_targets

    monkeypatch.setattr("quat_ici_ros.nodes.benchmark.probe.SETTLING_S", 0.5)
    cpu, link, largest, _ = growth_with_targets(1.0, (1, 2))
    assert min(cpu.value, cpu.beside_value) > 0
    assert link.value / largest.value > link.beside_value / largest.beside_value


def test_a_fleet_is_scored_against_the_simulators_truth():
    from quat_ici_ros.nodes.benchmark import fleet_cost

    total, *_, error = fleet_cost(1.0, count=5)
    assert total.what.startswith("5 estimators in 1 ")
    assert 0.1 < error.value < 30


def test_a_process_that_dies_is_named(tmp_path):
    from quat_ici_ros import Swarm
    from quat_ici_ros.evaluation.benchmark.figures import NotMeasured
    from quat_ici_ros.nodes.benchmark.probe import trace
    from quat_ici_ros.nodes.processes import estimator_process

    with pytest.raises(NotMeasured, match=r"(?s)cam0_estimator exited with status 2.*absent\.yaml"):
        trace(Swarm.of(ring(1)), [estimator_process(tmp_path / "absent.yaml", ["cam0"])], 1.0)


def test_the_vehicles_poses_go_on_while_a_camera_is_killed(tmp_path, monkeypatch):
    from quat_ici_ros.nodes.benchmark.onboard import vehicle_timing

    monkeypatch.setattr("quat_ici_ros.nodes.benchmark.probe.SETTLING_S", 0.5)
    write_network(tmp_path, ring(2))
    *_, gap = vehicle_timing(4.0, tmp_path / "network.yaml")
    assert "1 of 2 cameras killed" in gap.what
    assert gap.value < 1400  # had the poses ended with that camera, it would be 1,500 ms or more


def test_no_delay_is_given_where_the_dds_notes_no_arrival():
    from quat_ici_ros.evaluation.benchmark.figures import NotMeasured
    from quat_ici_ros.nodes.benchmark import delays_ms
    from quat_ici_ros.nodes.benchmark.probe import Sample, Trace

    def delays(received_ns):
        samples = {"drone/imu": [Sample(5, 10**6, 0, b"")], "cam0/pose": [Sample(5, 0, received_ns, b"")]}
        return delays_ms(ring(1), Trace(1.0, [], [], samples, samples, 0), ["cam0"]).tolist()

    assert delays(3 * 10**6) == [2.0]
    with pytest.raises(NotMeasured, match="does not note"):
        delays(0)
