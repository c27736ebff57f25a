"""Warnings of a model that has seen the rows, and of categories that are spelt in two ways."""

import warnings

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

import tpcm
from tpcm.data._spellings import doubtful_spellings

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(190, 5)), RNG.normal(size=190)


def advice(selector, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        selector.set_params(x_model=tpcm.Gaussian(), random_state=0, n_jobs=1).fit(X, y)
    return "\n".join(str(each.message) for each in caught if each.category is tpcm.TowerWarning)


@pytest.mark.parametrize("method", [tpcm.TowerOmnibus, tpcm.TowerPCM, tpcm.TowerGCM, tpcm.HRT])
def test_a_model_that_cannot_be_refitted_must_be_marked(method):
    other = np.random.default_rng(1).normal(size=(100, 5))
    booster = lgb.train({"verbose": -1, "num_threads": 1}, lgb.Dataset(other, other[:, 0]), 5)
    y = X[:, 0] + NOISE
    assert "Booster cannot be refitted" in advice(method(booster), X, y)
    assert "seen" not in advice(method(FrozenEstimator(booster)), X, y)


def test_a_frozen_model_that_has_seen_the_rows_fits_too_well():
    tree = DecisionTreeRegressor(min_samples_leaf=2, random_state=0).fit(X, NOISE)
    assert "no default learner passes" in advice(tpcm.TowerPCM(FrozenEstimator(tree)), X, NOISE)


def test_a_true_model_does_not():
    truth = FrozenEstimator(lambda x: x.sum(axis=1))
    assert "too good" not in advice(tpcm.TowerPCM(truth), X, X.sum(axis=1) + NOISE)


def test_a_perfect_fit_is_doubted():
    assert "too good to be true" in advice(tpcm.TowerPCM(Ridge(1e-6)), X, X[:, 0] + X[:, 1])


@pytest.mark.parametrize(
    ("counts", "is_doubtful"),
    [
        ({"Male": 50, "male": 40}, True),
        ({"New York": 50, "New_York ": 40}, True),
        ({"Zürich": 50, "Zurich": 40}, True),
        ({"placebo": 50, "placbo": 2}, True),
        ({"male": 50, "female": 40}, False),
        ({"A+": 50, "A-": 2, "A": 3}, False),
        ({"stage 1": 50, "stage 2": 2}, False),
        ({"1.5": 50, "15": 2}, False),
    ],
)
def test_near_identical_categories(counts, is_doubtful):
    assert (doubtful_spellings(counts) is not None) == is_doubtful


def test_they_draw_a_warning():
    frame = pd.DataFrame({"x": X[:, 0], "arm": ["drug", "Drug"] * 95})
    with pytest.warns(tpcm.TowerWarning, match="arm has near-identical categories"):
        tpcm.TowerPCM(Ridge()).fit(frame, NOISE)


def test_a_result_is_a_table_in_a_notebook():
    frame = pd.DataFrame(X, columns=["a", "<b>", "c", "d", "e"])
    page = tpcm.TowerOmnibus(Ridge(), random_state=0).fit(frame, X[:, 1] + NOISE).result_._repr_html_()
    header, first, *others = page.split("<tr>")[1:]
    assert "<th>p_value</th>" in header and first.startswith("<td>&lt;b&gt;</td>") and len(others) == 4
