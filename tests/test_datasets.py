import numpy as np
import pytest
from numpy.testing import assert_allclose

import tpcm


def test_primary():
    data = tpcm.datasets.make_primary(n=20_000, random_state=0)
    x = data.X[:, data.support].astype(float)
    pairs = np.einsum("ij,jk,ik->i", x, np.triu(np.ones((20, 20)), 1), x)
    assert_allclose(data.mean(data.X), 0.8 * np.cos(x.sum(axis=1) + 0.2 * pairs))
    assert_allclose(data.X.mean(axis=0)[[0, 1, -1]], [0.18, 0.14, 0.1], atol=0.01)
    assert np.std(data.y - data.mean(data.X)) == pytest.approx(1, abs=0.02)


def test_additive():
    data = tpcm.datasets.make_additive(n=20_000, p=2, s=2, random_state=0)
    X, _, _ = data
    assert_allclose(data.mean(X), 0.25 * ((X[:, 0] - 0.3) ** 2 / np.sqrt(2) - np.cos(X[:, 1])))
    assert_allclose(np.cov(X.T), [[1, 0.5], [0.5, 1]], atol=0.03)


def test_cohort():
    data = tpcm.datasets.make_cohort(n=5000, p=1000, random_state=0)
    assert data.mean(data.X).var() / data.y.var() == pytest.approx(0.3, abs=0.04)
