import numpy as np
import pytest

from quat_ici_ros.calibration.online.gathering import CorrectionLog
from quat_ici_ros.core.corrections import CameraCorrection
from quat_ici_ros.core.rotations import IDENTITY
from quat_ici_ros.core.tables import PoseTable
from quat_ici_ros.evaluation.robots import robot_errors


def driving(count, ahead_m):
    steps = np.arange(count)
    return PoseTable(10**9 * steps, np.outer(steps + ahead_m, [1.0, 0, 0]), np.tile(IDENTITY, (count, 1)))


@pytest.mark.parametrize("true_poses", [2, 3, 5])
def test_a_robot_is_scored_where_it_has_truth(true_poses):
    log = CorrectionLog()
    log.cameras["rover"] = [(10**9 * second, CameraCorrection(shift=(-0.2, 0.0, 0.0))) for second in range(1, 5)]
    errors = robot_errors({"rover": driving(5, 0.3)}, {"rover": driving(true_poses, 0.0)}, log)
    assert errors["rover"] == pytest.approx((0.3, 0, 0.1, 0))
