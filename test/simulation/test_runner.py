import gc
import sys
from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros import Links, run_network
from quat_ici_ros.core.tables import DetectionTable
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.runner import Runner
from quat_ici_ros.simulation.scene import Scene
from support.estimation import START_NS, flight


def draws(links, sender="a", receiver="b"):
    return np.array([links.is_up(sender, receiver, 34 * 10**9 + index) for index in range(5000)])


@pytest.mark.parametrize("rate", [0, 0.05, 0.3, 1])
def test_a_link_is_up_at_its_rate(rate):
    assert draws(Links(rate)).mean() == pytest.approx(rate, abs=0.02 * (0 < rate < 1))


def test_links_are_independent_across_direction_seed_and_time():
    ups = draws(Links(0.5))
    assert (ups == draws(Links(0.5))).all()
    for other in (draws(Links(0.5), "b", "a"), draws(Links(0.5, seed=1)), np.roll(ups, 1)):
        assert abs(np.corrcoef(ups, other)[0, 1]) < 0.05


def test_a_delayed_prior_arrives_that_much_later():
    statuses = run_network(flight(seconds=3)[0], Links(1, 0, 0.15)).statuses
    assert statuses["cam0"].sources["cam1"].priors == statuses["cam0"].epochs - 3


@pytest.mark.parametrize("stamp_ns", [0, 2**62])
def test_a_wild_stamp_does_not_stretch_the_replay(stamp_ns):
    recording, _ = flight(seconds=3)
    table = recording.detections["cam0"]
    row = 0 if stamp_ns < START_NS else len(table.stamps_ns)
    columns = zip(vars(table).values(), (stamp_ns, 0, (5.0, 5.0)), strict=True)
    table = DetectionTable(*(np.insert(column, row, value, axis=0) for column, value in columns))
    run, clean = (
        run_network(replace(recording, detections={**recording.detections, "cam0": table})),
        run_network(recording),
    )
    np.testing.assert_array_equal(run.estimates["cam1"].positions, clean.estimates["cam1"].positions)
    assert run.statuses["cam0"].resets == 0


def test_memory_does_not_grow_with_the_flight():
    network, blocks = ring(3), []
    scene, runner = Scene(network), Runner(network, Links(0.5, 0, 0.1))
    for _ in range(6):
        estimates = sum(len(epoch) for epoch in runner.run(scene.next(10)[0]))
        assert estimates > 570
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    assert blocks[-1] - blocks[2] < 600  # one leaked object per estimate would be 1800
