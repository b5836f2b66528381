"""The calibration filter's Jacobians, its choice of what is off, and how a correction is applied."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from quat_ici_ros.calibration.online import unknowns as u
from quat_ici_ros.calibration.online.frame import Places
from quat_ici_ros.calibration.online.residuals import calibration_rows
from quat_ici_ros.calibration.online.selection import Evidence, Hypothesis, Part
from quat_ici_ros.core import rotations
from quat_ici_ros.core.corrections import CameraCorrection
from quat_ici_ros.core.state import correct
from quat_ici_ros.core.values import View
from quat_ici_ros.native import NATIVE, READABLE
from quat_ici_ros.sensors.correction import ViewCorrector
from quat_ici_ros.sensors.rays import make_rays
from support.estimation import LENSES, MODELS, central_differences, random_mean

KEYPOINTS = np.array([[0, 0.2, 0.1, 0, 0], [3, -0.1, 0.2, 0.05, 1e-4], [4, 0, -0.2, 0.1, 0]])
LENS, FIRST = LENSES["plumb_bob"], u.SHARED + u.PER_CAMERA


def scene(model, seed, off):
    """The arguments of `calibration_rows` for the second of two cameras, with unknowns of about this size."""
    random = np.random.default_rng(seed)
    mean, rotation = random_mean(random, model), rotations.to_matrix(rotations.normalised(random.normal(size=4)))
    origin = mean[:3] - 4 * rotation[:, 2]
    points = (mean[:3] + rotations.rotate(mean[3:7], KEYPOINTS[:, 1:4]) - origin) @ rotation
    rays = make_rays(LENS, rotation, 1.5, np.c_[KEYPOINTS[:, 0], LENS.project(points)])
    values, places = off * random.normal(size=FIRST + u.PER_CAMERA), (origin, random.normal(size=3))
    return [mean, model.size, random.normal(size=3), values, FIRST, places, (off, 7.0), rays, KEYPOINTS]


@pytest.mark.skipif(NATIVE is None, reason="the C extension is not built")
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("off", [0.0, 0.02, 1.0, np.nan])
def test_the_kernel_is_its_twin(model, off):
    arguments = scene(model, 0, off)
    assert_allclose(NATIVE.calibration_rows(*arguments), READABLE["calibration_rows"](*arguments), atol=1e-8)


def covariance_arguments(name, seed):
    random = np.random.default_rng(seed)

    def sparse(*shape):
        return random.normal(size=shape) * (random.random(shape) < 0.5)

    root, noise = random.normal(size=(23, 23)), sparse(9, 9)
    P, C = root @ root.T, sparse(10, 23)
    return {
        "carry_errors": [P, C[: 2 * seed], sparse(9, 9), noise @ noise.T],
        "stack_rows": [P, C, 2 * np.eye(10), sparse(10), 3 * seed, sparse(4 * (seed != 1), 24)],
        "shear_position": [P + sparse(23, 23), random.normal(size=3), sparse(23)],
    }[name]


@pytest.mark.skipif(NATIVE is None, reason="the C extension is not built")
@pytest.mark.parametrize("name", ["carry_errors", "stack_rows", "shear_position"])
@pytest.mark.parametrize("seed", range(3))
def test_the_covariance_kernels_are_their_twins(name, seed):
    kernel, ours, theirs = getattr(NATIVE, name), covariance_arguments(name, seed), covariance_arguments(name, seed)
    kernel(*ours)
    READABLE[name](*theirs)
    for one, other in zip(ours, theirs, strict=True):
        assert_allclose(one, other, atol=1e-10)
    for wrong in (ours[0].T, ours[0].astype(np.float32), ours[0][:-1], np.eye(2)):
        with pytest.raises(ValueError, match="an array"):
            kernel(wrong, *ours[1:])
    for done in (-1, 11) if name == "stack_rows" else ():
        with pytest.raises(ValueError, match="no room"):
            kernel(*ours[:4], done, ours[5])


@pytest.mark.parametrize("seed", range(3))
def test_the_jacobian_is_the_residuals_slope(seed):
    model = MODELS["inertial"]
    mean, size, rate, values, first, places, (_, age_s), *seen = scene(model, seed, 1e-5)

    def residuals(error):
        moved, new = correct(mean, np.eye(size), error[:size])[0], values + error[size:]
        own = new[first:]
        lag_s = own[u.CLOCK] - new[u.IMU_CLOCK] + age_s * (own[u.DRIFT] - new[u.IMU_DRIFT])
        return calibration_rows(moved, size, rate, new, first, places, (lag_s, age_s), *seen)[:, -1]

    jacobian = calibration_rows(mean, size, rate, values, first, places, (0.0, age_s), *seen)[:, :-1]
    assert jacobian.shape == (6, size + len(values))
    assert_allclose(jacobian, -central_differences(residuals, jacobian.shape[1]), rtol=2e-3, atol=0.3)


def test_the_places_moments_are_those_of_all_so_far():
    positions, places = np.random.default_rng(0).normal([5e6, 0, 1], size=(20, 3)), Places()
    for count, position in enumerate(positions, start=1):
        places.add(position)
        if count in (1, 2, 9, 20):
            assert_allclose(places.moments()[0], positions[:count].mean(axis=0))
            assert_allclose(places.moments()[1], np.cov(positions[:count].T, bias=True), atol=1e-8)


def chosen(offsets, seed):
    """Of clocks that are off by these, in prior sigmas, and measured to a fiftieth of one."""
    variance, count = 0.02**2, len(offsets)
    values = np.random.default_rng(seed).normal(offsets, variance**0.5)
    parts = [Part("clock", source, range(source, source + 1)) for source in range(count)]
    evidence = Evidence(parts, values, variance * np.eye(count), np.ones(count))
    return evidence.posterior(evidence.best_near(Hypothesis({})).hypothesis).values


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("offsets", [[0] * 8, [0, 0, 1.5, 0, 0, 0, 0, 0], [1, -0.5, 0.3, 2, -1, 0.7, -0.4, 0.9]])
def test_only_what_is_off_is_corrected(offsets, seed):
    values = chosen(offsets, seed)
    assert (values != 0).tolist() == [offset != 0 for offset in offsets]
    assert_allclose(values, offsets, atol=0.08)


def test_a_corrected_view_is_that_of_a_camera_whose_file_was_right():
    detections, origin = np.array([[0, 300.0, 200.0], [3, 900.0, 500.0]]), np.array([1.0, 2.0, 3.0])
    filed, turn = rotations.exp(np.array([0.3, -1.0, 0.5])), (0.02, -0.03, 0.05)
    right = rotations.multiply(rotations.exp(np.array(turn)), filed)
    rays = [make_rays(LENS, rotations.to_matrix(each), 1.5, detections) for each in (filed, right)]
    correction = CameraCorrection(tuple(origin), (0.1, 0.0, -0.2), turn, clock_s=-0.03, drift=1e-4)
    view = ViewCorrector(correction, 10**9).applied_to(View(11 * 10**9, origin, rays[0], None, 0.0))
    assert view.stamp_ns == 11 * 10**9 - 29_000_000
    assert_allclose(view.origin, [1.1, 2.0, 2.8])
    assert_allclose(view.rays, rays[1], atol=1e-12)
