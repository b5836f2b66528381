"""Motion and observation models against central differences and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from quat_ici_ros.core import rotations
from quat_ici_ros.core.state import carry, minus, plus
from quat_ici_ros.core.values import View
from quat_ici_ros.sensors import rays
from quat_ici_ros.sensors.imu import ImuSteps, steps_of
from support.estimation import LENSES, MODELS, central_differences, random_covariance, random_mean

every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
MS = 1_000_000


def random_steps(random, count=20):
    doubts = np.where(np.arange(count) == 7, 1.0, 0.0)
    return ImuSteps(np.full(count, 0.005), random.normal(0, 1, (count, 3)), random.normal(0, 8, (count, 3)), doubts)


@every_model
def test_minus_is_the_inverse_of_plus(model):
    random = np.random.default_rng(0)
    mean, error = random_mean(random, model), random.uniform(-1.5, 1.5, model.size)
    assert_allclose(minus(plus(mean, error), mean, model.size), error, atol=1e-12)


@every_model
@pytest.mark.parametrize("seed", range(3))
def test_transition_jacobian(model, seed):
    random = np.random.default_rng(seed)
    mean, steps = random_mean(random, model), random_steps(random)
    moved, jacobian, _ = model.transition(mean, 0.1, steps)

    def later_error(error):
        return minus(model.transition(plus(mean, error), 0.1, steps)[0], moved, model.size)

    assert_allclose(jacobian, central_differences(later_error, model.size), atol=2e-6)


def test_carry_is_the_jacobian_of_moving_an_error_with_the_body():
    random, model = np.random.default_rng(0), MODELS["inertial"]
    mean, shift = random_mean(random, model), random.normal(size=15)
    moved = plus(mean, shift)
    turn = rotations.multiply(moved[3:7], rotations.inverse(mean[3:7]))

    def later_error(error):
        truth = plus(mean, error)
        position, velocity = (moved[i] + rotations.rotate(turn, truth[i] - mean[i]) for i in (np.s_[:3], np.s_[7:10]))
        return minus(np.r_[position, rotations.multiply(turn, truth[3:7]), velocity, truth[10:] + shift[9:]], moved, 15)

    assert_allclose(carry(mean, shift), central_differences(later_error, 15), atol=1e-8)


def test_noise_is_that_of_noisy_readings():
    random, model = np.random.default_rng(0), MODELS["inertial, no biases"]
    mean, steps = random_mean(random, model), random_steps(random)._replace(doubts=np.zeros(20))
    moved, _, noise = model.transition(mean, 0.1, steps)

    def later_error(change):
        rates, forces = change.reshape(2, -1, 3)
        noisy = steps._replace(
            angular_rates=steps.angular_rates + rates, specific_forces=steps.specific_forces + forces
        )
        return minus(model.transition(mean, 0.1, noisy)[0], moved, 9)

    densities = np.repeat([model.noise.gyroscope_noise_density, model.noise.accelerometer_noise_density], 60)
    spread = central_differences(later_error, 120) * densities / np.sqrt(0.005)
    scale = np.sqrt(np.outer(np.diag(noise), np.diag(noise)))
    assert_allclose(noise / scale, spread @ spread.T / scale, atol=2e-3)


def test_an_imu_on_a_carousel_goes_round():
    """At 1 m/s on a circle of 1 m, facing along it: a quarter turn."""
    count = 400
    readings = np.tile([0, 0, 1.0], (count, 1)), np.tile([0, 1.0, 9.81], (count, 1))
    steps = ImuSteps(np.full(count, np.pi / 2 / count), *readings, np.zeros(count))
    moved = MODELS["inertial, no biases"].transition(np.r_[0, 0, 0, 0, 0, 0, 1, 1, 0, 0.0], np.pi / 2, steps)[0]
    assert_allclose(moved, [1, 1, 0, 0, 0, 0.5**0.5, 0.5**0.5, 0, 1, 0], atol=1e-5)


def test_epochs_together_integrate_the_trapezoid_without_looking_ahead():
    random = np.random.default_rng(0)
    stamps = np.r_[0, np.sort(random.choice(np.arange(1, 150 * MS), 30)), 150 * MS]
    readings = random.normal(size=(len(stamps), 6))
    samples = [(int(stamp), *reading) for stamp, reading in zip(stamps, readings, strict=True)]
    total = np.zeros(3)
    for start in (0, 50 * MS, 100 * MS):
        known = samples[np.searchsorted(stamps, start, "right") - 1 : np.searchsorted(stamps, start + 50 * MS, "right")]
        steps = steps_of(known, start, start + 50 * MS)
        assert steps.durations.sum() == pytest.approx(0.05)
        total += steps.durations @ steps.specific_forces
    assert_allclose(total, np.diff(stamps) * 1e-9 @ (readings[1:, 3:] + readings[:-1, 3:]) / 2, atol=1e-12)


def test_a_reading_is_held_briefly_and_then_the_imu_counts_as_silent():
    steps = steps_of([(0, 1, 2, 3, 4, 5, 6)], 50 * MS, 100 * MS)
    assert_allclose(steps.durations, [0.01, 0.04])
    assert 0 < steps.doubts[0] < 1 == steps.doubts[1]


def scene(random, model):
    mean, keypoint = random_mean(random, model), np.array([0, 0.3, -0.2, 0.1, 0.0])
    R_world_camera = rotations.to_matrix(rotations.normalised(random.normal(size=4)))
    table = rays.make_rays(LENSES["equidistant"], R_world_camera, 1.0, [(0, 800.0, 300.0)])
    return mean, keypoint, View(0, mean[:3] - 3 * R_world_camera[:, 2], table)


@every_model
@pytest.mark.parametrize("seed", range(3))
def test_ray_jacobian(model, seed):
    mean, keypoint, view = scene(np.random.default_rng(seed), model)

    def linearise_ray(error):
        return rays.linearise_ray(plus(mean, error), model.size, view, view.rays[0], keypoint)

    numeric = central_differences(lambda error: -linearise_ray(error).residual, model.size)
    assert_allclose(linearise_ray(np.zeros(model.size)).jacobian, numeric, atol=1e-8)


def test_a_target_behind_the_camera_is_no_sighting():
    mean, keypoint, view = scene(np.random.default_rng(0), MODELS["inertial"])
    assert (
        rays.linearise_ray(mean, 15, view._replace(origin=2 * mean[:3] - view.origin), view.rays[0], keypoint) is None
    )


def test_a_cameras_declared_error_shifts_the_target_as_moving_the_camera_does():
    random = np.random.default_rng(0)
    mean, _, view = scene(random, MODELS["inertial"])
    view = view._replace(pose_covariance=random_covariance(random, 6), clock_variance=0.3)

    def apparent_position(error):
        offset = mean[:3] + error[6] * mean[7:10] - view.origin - error[:3]
        return rotations.rotate(rotations.exp(-error[3:6]), offset)

    jacobian, covariance = central_differences(apparent_position, 7), np.diag(np.full(7, 0.3))
    covariance[:6, :6] = view.pose_covariance
    assert_allclose(rays.declared_shift(mean, view), jacobian @ covariance @ jacobian.T, rtol=1e-6)
