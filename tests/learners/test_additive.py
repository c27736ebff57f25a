import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks

import tpcm
from bench.reference import additive
from tpcm.engine._fit import describe
from tpcm.learners._candidates import REGRESSORS
from tpcm.learners._choose import choose_regressor

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(600, 10)), RNG.normal(size=600)


@parametrize_with_checks([tpcm.AdditiveSplines()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_it_finds_the_curves_in_any_unit(unit):
    rows = np.column_stack([X[:, :8], X[:, 8] > 0, np.ones(600)])
    truth = np.sin(2 * X[:, 0]) + X[:, 1] ** 2 / 2 + rows[:, 8]
    model = tpcm.AdditiveSplines().fit(rows * unit, (truth + 0.3 * NOISE) * unit)
    assert list(np.flatnonzero(model.support_)) == [0, 1, 8]
    assert np.mean((model.predict(rows * unit) / unit - truth) ** 2) < 0.03 * truth.var()
    assert_allclose(
        model.term(1, np.array([100 * unit])), model.term(1, rows[:, 1].max(keepdims=True) * unit)
    )


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        (X @ np.linspace(-0.4, 0.4, 10), "LassoCV"),
        (X[:, 0] ** 2, "AdditiveSplines"),
        (4 * (X[:, :3] > 0).all(axis=1), "HistGradientBoostingRegressor"),
    ],
)
def test_the_default_suits_the_signal(signal, expected):
    model, scores = choose_regressor(
        REGRESSORS, X[:, : 4 if expected[0] == "H" else 10], signal + NOISE, 0, 2
    )
    assert describe(model) == expected
    assert set(scores) == {"lasso", "additive splines", "forest", "boosting"}


def test_the_core_equals_numpy(simd):
    rows = np.column_stack([X[:, :6], np.exp(X[:, 6]), X[:, 7] > 0, np.ones(600)])
    y, folds = np.sin(2 * X[:, 0]) + 0.3 * X[:, 1] + X[:, 7] + NOISE, np.arange(600) % 3
    bases = [additive.Basis(x, 4, 5) for x in rows.T]
    designs = np.array([basis.design.T for basis in bases])
    weights, inclusion = additive.fit_weights(designs, y, 0.3, 30)
    model = tpcm.AdditiveSplines().fit(rows, y)
    assert_allclose(model.inclusion_, inclusion, atol=1e-3)
    assert_allclose(model.predict(rows), y.mean() + np.einsum("jk,jkn->n", weights, designs), atol=1e-3)
    assert model._held_out_error(rows, y, folds) == pytest.approx(
        additive.held_out_error(designs, y, folds, 0.3, 30), rel=1e-3
    )
