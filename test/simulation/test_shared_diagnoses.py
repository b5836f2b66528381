"""Sharing a diagnosis between the cameras of a replay saves work, and changes nothing."""

from unittest import mock

import numpy as np

from quat_ici_ros import Estimator, run_network
from quat_ici_ros.diagnosis import diagnose
from support import mistakes
from support.estimation import flight


def test_the_poses_are_the_same_from_fewer_diagnoses():
    recording = mistakes.images_scaled(flight(seconds=2, cameras=3)[0], 0.5)
    with mock.patch.object(diagnose, "diagnose", wraps=diagnose.diagnose) as counted:
        apart = run_network(recording, make_estimator=lambda name: Estimator(recording.network, name))
        each_alone = counted.call_count
        shared = run_network(recording)
    assert 0 < counted.call_count - each_alone < each_alone
    for name, table in apart.estimates.items():
        assert len(table.stamps_ns) > 0
        np.testing.assert_array_equal(shared.estimates[name].positions, table.positions)
