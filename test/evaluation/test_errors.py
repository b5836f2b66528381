from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from quat_ici_ros.core.tables import PoseTable
from quat_ici_ros.evaluation.errors import nees, pose_errors, score

START_NS = 1_800_000_000_000_000_001


def still(stamps_ms):
    count = len(stamps_ms)
    stamps = START_NS + np.array(stamps_ms, dtype=np.int64) * 10**6
    return PoseTable(stamps, np.zeros((count, 3)), np.tile([0.0, 0, 0, 1], (count, 1)))


def scattered(stamps_ms, random):
    count = len(stamps_ms)
    roots = random.normal(size=(count, 6, 9))
    quaternions = Rotation.from_quat(random.normal(size=(count, 4))).as_quat()
    covariances = roots @ roots.transpose(0, 2, 1)
    return PoseTable(still(stamps_ms).stamps_ns, random.normal(size=(count, 3)), quaternions, covariances)


def test_errors_and_scores_match_scipy():
    random = np.random.default_rng(0)
    known, asked = np.arange(0, 1001, 10), np.arange(3, 1000, 7)
    truth, estimates = scattered(known, random), scattered(asked, random)
    position = np.c_[tuple(np.interp(asked, known, axis) for axis in truth.positions.T)] - estimates.positions
    true_rotation = Slerp(known, Rotation.from_quat(truth.orientations_xyzw))(asked)
    rotation = (true_rotation * Rotation.from_quat(estimates.orientations_xyzw).inv()).as_rotvec()
    errors = pose_errors(estimates, truth)
    np.testing.assert_allclose(errors.position, position, atol=1e-12)
    np.testing.assert_allclose(errors.rotation, rotation, atol=1e-9)

    late = np.flatnonzero(asked >= 400)
    distances = np.linalg.norm(position[late], axis=1)
    expected = (
        np.sqrt(np.mean(distances**2)),
        np.median(distances),
        np.percentile(distances, 99),
        np.degrees(np.sqrt(np.sum(rotation[late] ** 2) / len(late))),
        np.mean([position[i] @ np.linalg.inv(estimates.covariances[i, :3, :3]) @ position[i] / 3 for i in late]),
        np.mean([rotation[i] @ np.linalg.inv(estimates.covariances[i, 3:, 3:]) @ rotation[i] / 3 for i in late]),
    )
    assert score(estimates, truth, oriented=True, skip_s=0.4) == pytest.approx(expected)


def test_truth_is_neither_extrapolated_nor_drawn_across_a_gap():
    errors = pose_errors(still([-1, 0, 15, 30, 31, 199, 200, 215, 220, 221]), still([0, 10, 20, 30, 200, 210, 220]))
    assert errors.rows.tolist() == [1, 2, 3, 6, 7, 8]


@pytest.mark.parametrize(
    ("estimates", "truth", "skip_s"),
    [([], [0, 10], 0), ([5], [], 0), ([5], [0], 0), ([50], [0, 10], 0), ([5], [0, 10], 1)],
)
def test_no_overlap_gives_no_score(estimates, truth, skip_s):
    assert score(still(estimates), still(truth), oriented=True, skip_s=skip_s) is None


def test_what_is_not_estimated_is_not_scored():
    estimates = replace(still([5]), positions=np.array([[0.0, 3, 4]]))
    result = score(estimates, still([0, 10]), oriented=False)
    assert result.rmse_m == 5
    assert result.rmse_deg is None
    assert result.nees_orientation is None
    assert np.isnan(result.nees_position)


def test_an_error_along_an_axis_of_no_variance_is_infinitely_overconfident():
    covariances = np.tile(np.diag([4.0, 0.0]), (2, 1, 1))
    assert nees(np.array([[2.0, 0], [2, 1]]), covariances).tolist() == [0.5, np.inf]
