import numpy as np
import pytest

from quat_ici_ros.batch.marginals import Marginals


@pytest.mark.parametrize(("size", "depth"), [(130, 12), (200, 60), (20, 5)])
def test_the_band_is_that_of_the_dense_inverse(size, depth):
    root = np.triu(np.tril(np.random.default_rng(0).normal(size=(size, size))), 1 - depth)
    information = root @ root.T
    band = np.array([np.pad(np.diag(information, -offset), (0, offset)) for offset in range(depth)])
    columns = np.arange(size - depth + 1)[:, None] + np.arange(depth)
    expected = np.linalg.inv(information + np.eye(size))[columns[:, :, None], columns[:, None, :]]
    assert np.abs(Marginals.of(band, 1.0).among(columns) - expected).max() < 1e-10
