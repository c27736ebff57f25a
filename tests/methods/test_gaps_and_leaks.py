"""What missing values cost, and a y that one column determines."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, Ridge

import tpcm
from tests.helpers import ar1, with_gaps
from tests.methods.test_error_rates import assert_valid

METHODS = [tpcm.TowerPCM, tpcm.TowerOmnibus]


@pytest.mark.parametrize("cls", METHODS)
def test_scattered_gaps_in_null_columns_cost_few_rows(cls):
    X = ar1(12, 0.4).sample(2000, 0)
    y = 0.15 * X[:, 5] + np.random.default_rng(1).normal(size=2000)
    gappy = np.where(np.arange(12) == 5, X, with_gaps(X, 0.05, 2, np.nan))
    whole, gaps = (cls(Ridge(), tpcm.Gaussian(), random_state=0).fit(x, y).result_ for x in (X, gappy))
    assert gaps.rows[5] > 0.94 * whole.rows[5] and whole.rows[5] == whole.diagnostics.n_test
    assert gaps.statistics[5] > 0.9 * whole.statistics[5] > 2


def mostly_missing(seed, cause):
    """x1 goes with x0 and is missing in 90% of the rows. There, y has one law whichever of the two is the cause."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(4000, 3))
    X[:, 1] = 0.8 * X[:, 0] + 0.6 * X[:, 1]
    y = [0.2, 0.25][cause] * X[:, cause] + X[:, 2] + rng.normal(size=4000)
    X[rng.random(4000) < 0.9, 1] = np.nan
    return X, y


@pytest.mark.parametrize("cls", METHODS)
def test_a_weak_cause_that_is_mostly_missing_does_not_make_its_proxy_a_finding(cls):
    fits = (
        cls(LinearRegression(), tpcm.Gaussian(), random_state=seed).fit(*mostly_missing(seed, 1))
        for seed in range(15)
    )
    assert_valid([fit.pvalues_[0] for fit in fits])


@pytest.mark.parametrize("cls", METHODS)
def test_a_mostly_missing_column_that_takes_rows_is_named(cls):
    X, y = mostly_missing(0, 0)
    with pytest.warns(tpcm.TowerWarning, match=r"x1 is missing in 9\d% of the rows, where x0 could stand in"):
        result = cls(LinearRegression(), random_state=0).fit(X, y).result_
    assert result.rows[0] == result.rows[1] < result.rows[2] / 8
    assert cls(LinearRegression(), random_state=0).fit(X[:, [0, 2]], y).pvalues_[0] < 1e-10


SHAPES = {"monotone": np.exp, "wavy": lambda x: np.sin(4 * x), "of a few values": lambda x: np.cos(9 * x)}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("cls", [*METHODS, tpcm.TowerGCM])
def test_nothing_is_found_beside_a_column_that_determines_y(cls, shape):
    X = ar1(4).sample(1000, 0)
    X[:, 0] = (2 * X[:, 0]).round(0 if shape == "of a few values" else 12) / 2
    X[:, 1] += SHAPES[shape](X[:, 0])
    with pytest.warns(tpcm.TowerWarning, match="the other variables determine y"):
        result = cls(Ridge(), tpcm.Gaussian(), random_state=0).fit(X, SHAPES[shape](X[:, 0])).result_
    assert list(result.status) == ["tested", "no_residual", "no_residual", "no_residual"]


@pytest.mark.parametrize("y", ["little noise", "two cases", "nearly separated"])
def test_a_y_that_is_close_to_a_function_is_still_tested(y):
    X, noise = ar1(3).sample(1000, 0), np.random.default_rng(1).normal(size=1000)
    close = X[:, 0] + 0.05 * noise
    y = {"little noise": close, "two cases": np.arange(1000) < 2, "nearly separated": close > 0}[y]
    assert set(tpcm.TowerOmnibus(Ridge(), random_state=0).fit(X, y).result_.status) == {"tested"}
