import numpy as np
from scipy.spatial.transform import Rotation

from quat_ici_ros.core import state
from quat_ici_ros.core.tables import ImuTable
from quat_ici_ros.core.values import Belief
from quat_ici_ros.sensors.imu_mount import ImuMount, moved
from quat_ici_ros.simulation.layouts import DRONE
from support.estimation import START_NS, central_differences, random_covariance
from support.mounts import as_reported, assert_same_samples, mounted

SAMPLES = ImuTable(START_NS + np.arange(5), *np.random.default_rng(0).normal(size=(2, 5, 3)))


def test_raw_samples_are_converted_and_back():
    mount, raw = ImuMount(mounted().imu), as_reported(SAMPLES)
    assert_same_samples(mount.converted(raw), SAMPLES)
    assert_same_samples(mount.raw(SAMPLES), raw)
    one = mount.readings(*raw.angular_rates[0], *raw.specific_forces[0])
    np.testing.assert_allclose(one, np.r_[SAMPLES.angular_rates[0], SAMPLES.specific_forces[0]])


def test_the_defaults_touch_no_reading():
    assert ImuMount(DRONE.imu).converted(SAMPLES).specific_forces is SAMPLES.specific_forces


def test_a_belief_moves_to_another_point_of_the_body():
    random = np.random.default_rng(1)
    lever, gyroscope = random.normal(size=(2, 3))
    mean = np.r_[random.normal(size=3), Rotation.from_rotvec([1, -2, 0.5]).as_quat(), random.normal(size=9)]
    covariance = random_covariance(random, 15)

    def expected(mean):
        def place(t):
            turn = Rotation.from_quat(mean[3:7]) * Rotation.from_rotvec(t * (gyroscope - mean[10:13]))
            return mean[:3] + t * mean[7:10] + turn.apply(lever)

        return np.r_[place(0), mean[3:7], (place(1e-4) - place(-1e-4)) / 2e-4, mean[10:]]

    belief = moved(Belief(mean, covariance), lever, gyroscope - mean[10:13], 0.0, -np.eye(3))
    slope = central_differences(lambda e: state.minus(expected(state.plus(mean, e)), belief.mean, 15), 15, 1e-4)
    np.testing.assert_allclose(belief.mean, expected(mean), atol=1e-6)
    np.testing.assert_allclose(belief.covariance, slope @ covariance @ slope.T, atol=1e-4)
