import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import tpcm
from bench.weights import NULL_COLUMN, SLOPES, survey
from tests.helpers import assert_rate_at_most


def fit(X, y, weights, estimator=None):
    selector = tpcm.TowerOmnibus(estimator or LinearRegression(), random_state=0, n_jobs=1)
    return selector.fit(X, y, sample_weight=weights).result_


@pytest.mark.parametrize("has_two_classes", [False, True])
def test_weights_undo_a_sample_that_depends_on_y(has_two_classes):
    surveys = [survey(3000, seed, has_two_classes) for seed in range(25)]
    assert np.median([fit(X, y, None).pvalues[NULL_COLUMN] for X, y, _ in surveys[:5]]) < 0.001
    pvalues = np.array([fit(*each).pvalues for each in surveys])
    for nulls in (pvalues[:, NULL_COLUMN], pvalues[:, SLOPES == 0]):
        assert_rate_at_most(np.sum(nulls < 0.1), nulls.size, 0.1)
    assert pvalues[:, 0].max() < 1e-10


def test_slopes_errors_and_gains_are_the_population_s(simd):
    X, y, weights = survey(8000, 0)
    result, design = fit(X, y, weights), np.column_stack([X, np.ones(len(y))])
    influence = np.linalg.solve(design.T * weights @ design, design.T * weights)
    slopes = influence @ y
    errors = np.linalg.norm(influence * (y - design @ slopes), axis=1)[:-1]
    assert np.all(np.abs(result.importances - slopes[:-1]) < 0.5 * errors)
    assert_allclose(result.standard_errors, errors, rtol=0.1)
    covariance = np.eye(len(SLOPES)) + 0.36
    truth = SLOPES**2 / np.diag(np.linalg.inv(covariance)) / (SLOPES @ covariance @ SLOPES + 1)
    assert_allclose(result.gains, truth, atol=0.03)


def test_the_scale_of_the_weights_and_rows_of_no_weight_change_nothing():
    X, y, weights = survey(1000, 0)
    expected = fit(X, y, weights).pvalues
    assert_allclose(fit(X, y, 1e6 * weights).pvalues, expected, rtol=1e-6)
    padded = fit(np.vstack([X, X[:9] + 50]), np.append(y, y[:9]), np.append(weights, np.zeros(9)))
    assert_allclose(padded.pvalues, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([-1] + [1] * 99, "negative at row 0"),
        ([1, np.nan] + [1] * 98, "missing at row 1"),
        ([1, None] + [1] * 98, "missing at row 1"),
        ([np.inf] + [1] * 99, "infinite at row 0"),
        ([0] * 100, "zero in all rows"),
        ([1] * 99, "each of the 100 rows"),
        (["heavy"] * 100, "must hold numbers"),
    ],
)
def test_bad_weights(weights, message):
    X, y, _ = survey(1000, 0)
    with pytest.raises(ValueError, match=message):
        fit(X[:100], y[:100], weights)


def test_a_regressor_that_takes_no_weights():
    with pytest.raises((TypeError, ValueError), match=r"KNeighborsRegressor.*sample_weight"):
        fit(*survey(1000, 0), KNeighborsRegressor())
