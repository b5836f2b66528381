import numpy as np
import pytest
from numpy.testing import assert_allclose

from quat_ici_ros import ci, ici, ici_batch
from quat_ici_ros.core import rotations
from quat_ici_ros.core.state import align, correct, minus
from support.estimation import MODELS, random_covariance, random_mean

every_rule = pytest.mark.parametrize("rule", [ici, ici_batch, ci], ids=["ici", "ici_batch", "ci"])
seeds = pytest.mark.parametrize("seed", range(10))
inv = np.linalg.inv


def estimates(seed, count, size=6):
    random = np.random.default_rng(seed)
    return random.normal(size=(count, size)), np.array([random_covariance(random, size) for _ in range(count)])


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1]


def fused(rule, beliefs):
    errors, covariances, _ = align(beliefs, 0.0)
    error, covariance = rule(errors, covariances)
    return correct(beliefs[0][0], covariance, error)


@every_rule
@seeds
def test_the_result_is_symmetric_and_definite(rule, seed):
    _, covariance = rule(*estimates(seed, count=2 + seed, size=2 + seed))
    assert_allclose(covariance, covariance.T, atol=1e-12)
    assert np.linalg.eigvalsh(covariance)[0] > 0


@every_rule
@pytest.mark.parametrize("count", [1, 2, 5])
def test_copies_of_one_estimate_add_nothing(rule, count):
    means, covariances = estimates(0, 1)
    mean, covariance = rule(np.repeat(means, count, 0), np.repeat(covariances, count, 0))
    assert_allclose(mean, means[0], atol=1e-9)
    assert_allclose(covariance, covariances[0], atol=1e-8)


@every_rule
def test_equal_covariances_meet_half_way(rule):
    means, covariances = estimates(0, 2)
    assert_allclose(rule(means, covariances[[0, 0]])[0], means.mean(axis=0), atol=1e-8)


@seeds
def test_ici_is_the_textbook_formula_at_the_best_weight(seed):
    (a, b), (A, B) = means, covariances = estimates(seed, 2)
    weights = np.linspace(0, 1, 4001)[:, None, None]
    commons = inv(weights * A + (1 - weights) * B)
    best = np.argmax(log_det(inv(A) + inv(B) - commons))
    w, G = weights[best, 0, 0], commons[best]
    C = inv(inv(A) + inv(B) - G)
    mean, covariance = ici(means, covariances)
    assert log_det(C) - 1e-4 < log_det(covariance) <= log_det(C) + 1e-9
    assert_allclose(mean, C @ ((inv(A) - w * G) @ a + (inv(B) - (1 - w) * G) @ b), atol=0.02)


@seeds
def test_ici_is_never_looser_than_ci_at_any_weight_nor_tighter_than_independence(seed):
    means, (A, B) = estimates(seed, 2)
    covariance = ici(means, np.array([A, B]))[1]
    for w in np.linspace(0, 1, 21):
        assert log_det(covariance) <= -log_det(w * inv(A) + (1 - w) * inv(B)) + 1e-9
    assert np.linalg.eigvalsh(covariance - inv(inv(A) + inv(B)))[0] > -1e-9


@seeds
def test_ici_does_not_depend_on_units(seed):
    means, covariances = estimates(seed, 4)
    units = 10.0 ** np.arange(-3, 3)
    mean, covariance = ici(means * units, covariances * np.outer(units, units))
    assert_allclose(mean / units, ici(means, covariances)[0], atol=1e-6)
    assert_allclose(covariance / np.outer(units, units), ici(means, covariances)[1], atol=1e-6)


@seeds
def test_ici_is_consistent_under_common_information(seed):
    common, only_a, only_b = estimates(seed, 3)[1]
    A, B = inv(common + only_a), inv(common + only_b)
    covariances, zero = np.array([A, B]), np.zeros(6)
    gain_b = np.array([ici(np.array([zero, axis]), covariances)[0] for axis in np.eye(6)]).T
    gains = np.c_[np.eye(6) - gain_b, gain_b]
    actual = gains @ np.block([[A, A @ common @ B], [B @ common @ A, B]]) @ gains.T
    assert np.linalg.eigvalsh(ici(np.zeros((2, 6)), covariances)[1] - actual)[0] > -1e-9


def test_the_papers_rule_is_capped_where_it_would_be_indefinite():
    covariances = np.array([np.diag([0.01, 1]), np.diag([1, 1000]), np.diag([1, 1000])])
    weights = 1 / np.trace(covariances, axis1=1, axis2=2)
    unchecked = inv(covariances).sum(axis=0) - 2 * inv(np.tensordot(weights / weights.sum(), covariances, 1))
    assert unchecked[0, 0] == pytest.approx(-64.8, abs=0.1)
    capped = inv(covariances).sum(axis=0) - 2 * inv(np.tensordot([0.5, 0.25, 0.25], covariances, 1))
    mean, covariance = ici_batch(np.ones((3, 2)), covariances)
    assert_allclose(covariance, inv(capped))
    assert_allclose(mean, 1)


@every_rule
@pytest.mark.parametrize("angle", [0.2, np.pi - 1e-6, np.pi])
def test_q_and_minus_q_fuse_alike_and_estimates_attract_even_at_a_half_turn(rule, angle):
    own = random_mean(np.random.default_rng(0), MODELS["inertial, no biases"])
    other, flipped = own.copy(), own.copy()
    other[3:7] = rotations.multiply(rotations.exp(angle * np.array([0.6, 0, 0.8])), own[3:7])
    flipped[3:7] = -other[3:7]
    mean, covariance = fused(rule, [(own, np.eye(9)), (other, np.eye(9))])
    same_mean, same_covariance = fused(rule, [(own, np.eye(9)), (flipped, np.eye(9))])
    assert_allclose(same_mean, mean, atol=1e-12)
    assert_allclose(same_covariance, covariance, atol=1e-12)
    for end in (own, other):
        assert np.linalg.norm(minus(mean, end, 9)) == pytest.approx(angle / 2)


@pytest.mark.parametrize("rule", [ici, ci])
def test_an_indefinite_covariance_is_an_error(rule):
    with pytest.raises(np.linalg.LinAlgError):
        rule(np.zeros((2, 2)), np.array([np.eye(2), np.diag([1.0, -0.5])]))
