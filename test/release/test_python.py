"""Programs written against the released Python API keep working. It may be added to."""

import re
import subprocess
import sys
from functools import reduce

import numpy as np
import pytest

import quat_ici_ros
from support import interface

RELEASED = interface.released()


@pytest.fixture(scope="module")
def objects():
    return interface.public_objects()


def test_every_name_is_there():
    assert set(RELEASED["names"]) - set(quat_ici_ros.__all__) == set()
    assert all(hasattr(quat_ici_ros, name) for name in quat_ici_ros.__all__)


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_arguments_keep_their_names_order_and_defaults_and_new_ones_are_optional(objects, name):
    owner, *method = name.split(".")
    now, before = interface.arguments(reduce(getattr, method, objects[owner])), RELEASED["signatures"][name]
    assert {argument for argument in before if argument.startswith("*")} <= set(now)
    before = [argument for argument in before if not argument.startswith("*")]
    kept, added = now[: len(before)], now[len(before) :]
    assert [new if "=" in old else new.partition("=")[0] for new, old in zip(kept, before, strict=True)] == before
    assert [argument for argument in added if "=" not in argument and not argument.startswith("*")] == []


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_values_keep_their_fields(objects, name):
    assert set(RELEASED["attributes"][name]) - set(interface.attributes(objects[name])) == set()


@pytest.mark.parametrize("name", RELEASED["enums"])
def test_enums_keep_their_members_which_equal_their_text(objects, name):
    assert {key: objects[name][key] for key in RELEASED["enums"][name]} == RELEASED["enums"][name]


@pytest.mark.parametrize("name", ["ci", "ici", "ici_batch"])
def test_a_rule_takes_means_and_covariances_and_gives_one_of_each(name):
    mean, covariance = getattr(quat_ici_ros, name)(np.array([[0.0, 2.0], [2.0, 0.0]]), np.array([np.eye(2)] * 2))
    assert mean == pytest.approx([1, 1])
    assert covariance == pytest.approx(np.eye(2))


def test_the_example_tracks_and_its_own_sensor_helps_a_neighbour():
    example = interface.ROOT / "examples" / "own_models.py"
    output = subprocess.run([sys.executable, example], capture_output=True, text=True, check=True)
    alone, with_beacon = map(float, re.findall(r"([\d.]+) mm", output.stdout))
    assert with_beacon < 0.9 * alone < 50
