from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from quat_ici_ros.core import rotations
from quat_ici_ros.core.lens import Lens
from quat_ici_ros.core.values import RAY_COVARIANCE, RAY_DIRECTION
from quat_ici_ros.sensors.rays import make_rays
from support.estimation import LENSES, central_differences

TURN = rotations.to_matrix(rotations.exp(np.array([0.05, -0.1, 0.2])))
RECTIFIED = replace(
    LENSES["plumb_bob"], rectification=tuple(TURN.ravel()), projection=(600, 0, 640, -50, 0, 610, 350, 0, 0, 0, 1, 0)
)
POINTS = np.random.default_rng(0).uniform((-2, -1, 2), (2, 1, 4), (50, 3))
every_lens = pytest.mark.parametrize("lens", [*LENSES.values(), RECTIFIED.rectified()], ids=[*LENSES, "rectified"])


def matrices(lens):
    return np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1.0]]), np.array(lens.distortion)


@pytest.mark.parametrize("model", LENSES)
def test_projection_agrees_with_opencv(model):
    cv2 = pytest.importorskip("cv2", reason="OpenCV is not installed")
    project = cv2.fisheye.projectPoints if model == "equidistant" else cv2.projectPoints
    expected = project(POINTS[:, None], np.zeros(3), np.zeros(3), *matrices(LENSES[model]))[0][:, 0]
    assert_allclose(LENSES[model].project(POINTS), expected, atol=1e-8)


def test_rectified_pixels_agree_with_opencv():
    cv2 = pytest.importorskip("cv2", reason="OpenCV is not installed")
    near_axis = POINTS * (0.2, 0.2, 1)  # where OpenCV's few iterations converge
    raw, projection = RECTIFIED.project(near_axis)[:, None], np.reshape(RECTIFIED.projection, (3, 4)).astype(float)
    expected = cv2.undistortPoints(raw, *matrices(RECTIFIED), R=TURN, P=projection)[:, 0]
    assert_allclose(RECTIFIED.rectified().project(near_axis), expected, atol=1e-3)


@every_lens
def test_unproject_undoes_project(lens):
    directions, _, solved = lens.unproject(lens.project(POINTS))
    assert solved.all()
    assert_allclose(directions, rotations.normalised(POINTS), atol=1e-9)


@every_lens
def test_jacobians(lens):
    points = np.r_[POINTS, [[0, 0, 2.0]]]
    pixels, by_point = lens.project_with_jacobian(points)
    assert_allclose(by_point, central_differences(lambda step: lens.project(points + step), 3), atol=1e-5)
    numeric = central_differences(lambda step: lens.unproject(pixels + step)[0], 2, step=1e-2)
    assert_allclose(lens.unproject(pixels)[1], numeric, atol=1e-8)


def test_a_fisheye_sees_past_a_right_angle():
    lens, point = Lens("equidistant", 1000, 1000, 250, 250, 500, 500), np.array([[1.0, 0.0, -0.2]])
    assert lens.sees(point).all()
    assert_allclose(lens.unproject(lens.project(point))[0], rotations.normalised(point), atol=1e-9)


def test_what_lies_beyond_the_fold_is_neither_seen_nor_undone():
    lens, folded_back = Lens("plumb_bob", 1280, 720, 600, 600, 640, 360, (-0.3,)), np.array([[1.7, 0.0, 1.0]])
    assert 0 < lens.project(folded_back)[0, 0] < lens.width
    assert not lens.sees(folded_back).any()
    assert make_rays(lens, np.eye(3), 1.0, [(7, 1279.0, 719.0), (8, 700.0, 300.0)])[:, 0].tolist() == [8]


@every_lens
def test_a_ray_has_the_covariance_of_its_pixel_noise(lens):
    pixels = np.random.default_rng(0).normal((1000, 150), 2.0, (4000, 2))
    ray = make_rays(lens, TURN, 2.0, [(0, 1000.0, 150.0)])[0]
    scatter = np.cov(make_rays(lens, TURN, 2.0, np.c_[np.zeros(4000), pixels])[:, RAY_DIRECTION].T)
    assert_allclose(ray[RAY_COVARIANCE], scatter, atol=0.05 * np.trace(scatter))
