"""Several targets on real DDS."""

import json
from dataclasses import replace

import numpy as np
import pytest

from support.ros import Ros, require_ros

require_ros()
# ruff: noqa: E402

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.serialization import deserialize_message, serialize_message
from visualization_msgs.msg import MarkerArray

from quat_ici_ros import Belief, Prior, Swarm, msg
from quat_ici_ros.core.values import Dynamics, LookAlikePrior, View
from quat_ici_ros.diagnosis import timing
from quat_ici_ros.evaluation.errors import score
from quat_ici_ros.files.output import read_estimates
from quat_ici_ros.files.recording import write_swarm_recording
from quat_ici_ros.nodes.estimator.scheduler import EpochScheduler, Timing
from quat_ici_ros.nodes.transport import wire
from quat_ici_ros.simulation.encounters import ENCOUNTERS, PAIRS, fly, unlabelled_swarm
from quat_ici_ros.simulation.layouts import ring
from support.live import QUAT_ICI
from support.swarms import ALPHA, BRAVO, SECOND

BALL = replace(PAIRS["look-alikes"][0], keypoints={40: (0.0, 0.0, 0.0)}, count=1)


def test_a_look_alikes_prior_is_what_rclpy_sends_and_reads():
    view = View(SECOND + 5, np.ones(3), np.ones((1, 10)))
    prior = Prior("cam1", 77, SECOND, Belief(np.ones(10), np.eye(6)), (view,), dynamics=Dynamics(2.0, 4.0))
    sent = LookAlikePrior(prior, 3, SECOND - 1, 12, 2**32 - 1)
    message = deserialize_message(wire.encode_look_alike(sent, "map"), msg.LookAlike)
    assert (message.prior.camera, message.number, message.founder) == ("cam1", 3, 2**32 - 1)
    assert (message.numbered.nanosec, message.born.nanosec, message.rotation_noise) == (SECOND - 1, 12, 4.0)
    back = wire.decode_look_alike(serialize_message(message))
    assert (back[1:], back.prior.dynamics) == (sent[1:], prior.dynamics)


class Outlet:
    def __init__(self):
        self.stamps_ns = []

    def send_prior(self, prior):
        self.stamps_ns.append(prior.stamp_ns)


@pytest.mark.parametrize("off_s", [-500, 500])
def test_one_imu_on_another_clock_is_named_and_moves_no_epoch(off_s):
    swarm, outlet = Swarm.among(ring(2), (ALPHA, BRAVO)), Outlet()
    scheduler = EpochScheduler(swarm, "cam0", Timing(), outlet)
    for now_ns in range(1000 * SECOND, 1004 * SECOND, SECOND // 200):
        scheduler.note_image(now_ns, now_ns)
        scheduler.add_imu(now_ns, "alpha", now_ns, (0, 0, 0), (0, 0, 9.81))
        scheduler.add_imu(now_ns, "bravo", now_ns + off_s * SECOND, (0, 0, 0), (0, 0, 9.81))
        if now_ns >= scheduler.due_ns:
            scheduler.advance(now_ns)
    assert np.array_equal(np.unique(outlet.stamps_ns)[-70:], np.arange(20009, 20079) * SECOND // 20)
    for name, expected in (("alpha", []), ("bravo", ["imu_clock_apart"])):
        lags = scheduler.lags(name, now_ns, SECOND)
        found = timing.timing_findings(swarm.networks[name], swarm.cameras["cam0"], lags, [], True)
        assert [finding.code for finding in found] == expected


def test_a_body_and_a_look_alike_are_tracked_drawn_and_reported(tmp_path):
    recording, truths = fly(unlabelled_swarm([ALPHA, BALL], 3), ENCOUNTERS["cross"], 5, 1)
    write_swarm_recording(tmp_path / "flight", recording, truths)
    with Ros() as ros:
        poses = {name: ros.collect(PoseWithCovarianceStamped, f"cam1/{name}/pose") for name in truths}
        pictures = ros.collect(MarkerArray, "markers")
        options = ["--recording", "flight", "--out", "out", "--speed", "0.5", "--per-process", "2", "--visualiser"]
        sim = ros.start([*QUAT_ICI, "sim", *options], cwd=tmp_path)
        ros.wait_for(lambda: not sim.running, "the flight's end", 120)
        assert sim.wait() == 0
    assert all(poses.values())
    assert {each.text for picture in pictures for each in picture.markers if each.ns == "target_names"} == {*truths}
    for name, truth in truths.items():
        for camera, table in read_estimates(tmp_path / "out" / name).items():
            figures = score(table, truth, oriented=False)
            assert (len(table.stamps_ns) > 40, figures.median_m < 0.05, figures.nees_position < 3) == (True,) * 3, (
                camera
            )
    findings = json.loads((tmp_path / "out" / "findings.json").read_text())
    assert [each for each in findings if each["part"] not in ("computer", "clock", "link")] == []
