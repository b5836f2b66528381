import numpy as np
import pytest
from numpy.testing import assert_allclose
from transforms3d import quaternions

from quat_ici_ros.core import rotations
from support.estimation import central_differences

QUATERNIONS = rotations.normalised(np.random.default_rng(0).normal(size=(20, 4)))


def wxyz(q):
    return np.roll(q, 1)


def test_products_and_matrices_agree_with_transforms3d():
    for a, b in zip(QUATERNIONS, QUATERNIONS[::-1], strict=True):
        assert_allclose(wxyz(rotations.multiply(a, b)), quaternions.qmult(wxyz(a), wxyz(b)), atol=1e-14)
        assert_allclose(rotations.to_matrix(a), quaternions.quat2mat(wxyz(a)), atol=1e-14)
        assert_allclose(rotations.rotate(a, b[:3]), quaternions.rotate_vector(b[:3], wxyz(a)), atol=1e-14)
        assert_allclose(rotations.from_matrix(quaternions.quat2mat(wxyz(a))), a * np.sign(a[3]), atol=1e-12)


@pytest.mark.parametrize("angle", [1e-12, 1e-5, 1.0, np.pi - 1e-9])
def test_exp_agrees_with_transforms3d_and_log_undoes_it(angle):
    for axis in rotations.normalised(QUATERNIONS[:, :3]):
        q = rotations.exp(angle * axis)
        assert_allclose(wxyz(q), quaternions.axangle2quat(axis, angle), atol=1e-14)
        assert_allclose(rotations.log(q), angle * axis, rtol=1e-12)
        assert_allclose(rotations.log(-q), angle * axis, rtol=1e-12)


@pytest.mark.parametrize("axis", [(1, 0, 0), (0, -1, 0), (0.6, 0, -0.8)])
def test_an_exact_half_turn_has_one_log_for_both_signs(axis):
    q = np.r_[axis, 0.0]
    assert_allclose(rotations.log(q), rotations.log(-q))
    assert np.linalg.norm(rotations.log(q)) == pytest.approx(np.pi)


@pytest.mark.parametrize("vector", [(0, 0, 0), (1e-6, 0, 2e-6), (1.0, -2.0, 1.5)])
def test_left_jacobian(vector):
    base = rotations.exp(np.array(vector, dtype=float))
    numeric = central_differences(lambda step: rotations.difference(rotations.exp(vector + step), base), 3)
    assert_allclose(rotations.left_jacobian(np.array(vector, dtype=float)), numeric, atol=1e-8)


def test_slerp_takes_the_short_way_whatever_the_signs():
    start, end = rotations.exp(np.array([[0, 0, 3.0], [0, 0, -3.0]]))
    assert abs(rotations.slerp(start, end, 0.5)[2]) == pytest.approx(1)
