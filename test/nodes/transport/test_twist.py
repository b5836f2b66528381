import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.state import plus
from quat_ici_ros.core.values import UNKNOWN_VARIANCE, Estimate
from quat_ici_ros.nodes.transport.twist import odometry_of, world_velocity
from quat_ici_ros.simulation.layouts import DRONE

GYROSCOPE = (0.3, -0.2, 0.9), 0.005


def estimate_of(size):
    random = np.random.default_rng(size)
    mean, root = random.normal(size=max(size + 1, 10)), random.normal(size=(size, size))
    mean[3:7] = (0, 0, 0, 1) if size == 6 else mean[3:7] / np.linalg.norm(mean[3:7])
    return Estimate(0, mean, root @ root.T, np.eye(6))


def true_twist(mean, size):
    to_body = Rotation.from_quat(mean[3:7]).inv()
    rates = {6: lambda: np.zeros(3), 9: lambda: GYROSCOPE[0], 12: lambda: to_body.apply(mean[10:13])}
    return np.r_[to_body.apply(mean[7:10]), rates.get(size, lambda: GYROSCOPE[0] - mean[10:13])()]


@pytest.mark.parametrize("size", [6, 9, 12, 15])
def test_the_twist_and_its_covariance_are_in_the_body(size):
    estimate, inertial = estimate_of(size), size in (9, 15)
    odometry = odometry_of(estimate, DRONE, GYROSCOPE if inertial else None)

    def moved(step):
        return true_twist(plus(estimate.mean, step), size)

    jacobian = np.transpose([(moved(step) - moved(-step)) / 2e-6 for step in 1e-6 * np.eye(size)])
    noise = DRONE.imu.gyroscope_noise_density**2 / 0.005 if inertial else {6: UNKNOWN_VARIANCE, 12: 0}[size]
    expected = jacobian @ estimate.covariance @ jacobian.T + np.diag([0, 0, 0, noise, noise, noise])
    assert odometry.twist == pytest.approx(true_twist(estimate.mean, size))
    assert odometry.twist_covariance == pytest.approx(expected, rel=0, abs=1e-6)
    assert world_velocity(odometry) == pytest.approx(estimate.velocity)


def test_with_a_silent_gyroscope_the_rate_is_unknown():
    odometry = odometry_of(estimate_of(15), DRONE, None)
    assert not odometry.twist[3:].any()
    assert np.array_equal(odometry.twist_covariance[3:, 3:], UNKNOWN_VARIANCE * np.eye(3))
