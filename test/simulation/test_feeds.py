"""Rows that are checked by the block come to the same as rows that go in one by one, however odd they are."""

from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros import Estimator, Links, run_network
from quat_ici_ros.simulation.faults import rows_of, with_camera, with_fusion
from support.estimation import flight


class OneByOne(Estimator):
    calls = 0

    def add_imu(self, *arguments):
        self.calls += 1
        return super().add_imu(*arguments)

    def add_detections(self, *arguments):
        self.calls += 1
        return super().add_detections(*arguments)


def spoilt(recording):
    imu = rows_of(recording.imu, np.r_[:50, 49, 49, 51, 50, 52:256, 255 : len(recording.imu.stamps_ns)])
    imu.angular_rates[[20, 50], 0], imu.specific_forces[[90, 91], 1] = (np.nan, 0.3), (np.inf, 5000)
    table = recording.detections["cam0"]
    table = rows_of(table, np.r_[0, :10, 9, 9:20, 21, 20, 22 : len(table.stamps_ns)])
    table.stamps_ns[0], table.keypoints[[30, 41]], table.pixels[[11, 50, 60, 70], 0] = 0, 7, (5, np.nan, 2e6, 9e4)
    recording = replace(recording, imu=imu, detections={**recording.detections, "cam0": table})
    recording = with_camera(recording, "cam1", time_offset=0.002, position_sigma=0.01)
    lens = replace(recording.network.cameras["cam0"].lens, distortion=(-1e-3, 0, 0, 0, 0))
    return with_camera(recording, "cam0", lens=lens)


@pytest.mark.parametrize("rule", ["ici", "central"])
def test_blocks_give_the_same_poses_and_counts(rule):
    recording, made = with_fusion(spoilt(flight(seconds=2, cameras=3)[0]), rule=rule), []

    def make(name):
        made.append(OneByOne(recording.network, None if rule == "central" else name))
        return made[-1]

    singly, blocks = run_network(recording, Links(0.7), make_estimator=make), run_network(recording, Links(0.7))
    assert made[0].calls > len(recording.imu.stamps_ns)
    assert len(next(iter(singly.statuses.values())).rejections) == 5
    for name, table in singly.estimates.items():
        assert len(table.stamps_ns) > 20
        np.testing.assert_array_equal(blocks.estimates[name].positions, table.positions)
        assert blocks.statuses[name] == singly.statuses[name]
