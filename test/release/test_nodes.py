"""`python -m quat_ici_ros.nodes.<name>` starts each node, with its released parameters, topics and diagnostics."""

import pytest

from support.interface import released
from support.ros import Ros, require_ros

require_ros()
# ruff: noqa: E402

from support import node_interface
from support.live import write_flight

RELEASED = released()
every_node = pytest.mark.parametrize("node", RELEASED["nodes"])
pytestmark = pytest.mark.light


@pytest.fixture(scope="module")
def ros(tmp_path_factory):
    with Ros() as ros:
        node_interface.start_nodes(ros, write_flight(tmp_path_factory.mktemp("flight")))
        yield ros


def wait_for_all(ros, wanted, found):
    try:
        ros.wait_for(lambda: set(wanted) <= found())
    finally:
        assert set(wanted) - found() == set()


@every_node
def test_parameters_keep_their_names_and_defaults(ros, node):
    now, before = node_interface.parameters(ros, node), RELEASED["nodes"][node]["parameters"]
    assert set(before) - set(now) == set()
    defaults = {name: value for name, value in before.items() if value != "GIVEN"}
    assert {name: now[name] for name in defaults} == defaults


@every_node
def test_topics_keep_their_names_and_types(ros, node):
    wait_for_all(ros, RELEASED["nodes"][node]["topics"], lambda: node_interface.topics(ros, node))


def test_diagnostics_keep_their_keys(ros):
    keys = node_interface.diagnostics_keys(ros)
    wait_for_all(ros, RELEASED["diagnostics"], lambda: keys)
