import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from numpy.testing import assert_allclose
from sklearn import ensemble, linear_model, preprocessing
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import tpcm
from bench.reference import methods as twin
from tests.helpers import ar1, random_hmm, with_gaps
from tests.models.test_gaussian import mixed_frame
from tpcm.towers import _build, _generic
from tpcm.towers._readers import read_ensemble

LAW = random_hmm("genotype", 3, 6)
X = LAW.sample(300, 0).astype(float)
Y = X[:, 0] - X[:, 2] * X[:, 3] + np.random.default_rng(0).normal(size=300)
CLASSES = np.median(Y) < Y

MODELS = [
    ("linear", linear_model.Lasso(0.1), Y),
    (
        "linear",
        make_pipeline(preprocessing.StandardScaler(), preprocessing.MinMaxScaler(), linear_model.Ridge()),
        Y,
    ),
    ("linear", make_pipeline(preprocessing.RobustScaler(), linear_model.LogisticRegression()), CLASSES),
    ("linear", make_pipeline(preprocessing.StandardScaler(with_mean=False), linear_model.LassoCV()), Y),
    ("linear", linear_model.PoissonRegressor(alpha=0.01), np.exp(Y / 3)),
    ("linear", GridSearchCV(linear_model.Ridge(), {"alpha": [1, 10]}), Y),
    ("additive", tpcm.AdditiveSplines(), Y),
    ("trees", ensemble.RandomForestClassifier(5, random_state=0), CLASSES),
    ("trees", ensemble.HistGradientBoostingClassifier(max_iter=10), CLASSES),
    (
        "trees",
        GridSearchCV(ensemble.GradientBoostingRegressor(n_estimators=5), {"max_depth": [2, 3]}, cv=2),
        Y,
    ),
    ("trees", lgb.LGBMRegressor(n_estimators=10, verbose=-1, n_jobs=1), Y),
    ("trees", xgb.XGBClassifier(n_estimators=10, n_jobs=1), CLASSES),
    ("generic", make_pipeline(preprocessing.PolynomialFeatures(), linear_model.Ridge()), Y),
]


def function_of(model):
    return (
        (lambda rows: model.predict_proba(rows)[:, 1]) if hasattr(model, "predict_proba") else model.predict
    )


@pytest.mark.parametrize(("name", "model", "y"), MODELS)
def test_every_tower_equals_the_generic_one_and_the_twin(name, model, y):
    predict = function_of(model.fit(X, y))
    expected = twin.tower(predict, X, LAW.conditionals(X))
    assert_allclose(tpcm.tower_means(X, FrozenEstimator(model), LAW), expected, atol=3e-6)
    assert_allclose(tpcm.tower_means(X, predict, LAW), expected, atol=3e-6)
    assert tpcm.tower_test(X, y, model, LAW).tower == name


@pytest.mark.parametrize("law", [LAW, ar1(6), tpcm.GaussianCopula().fit(ar1(6).sample(200, 0))])
@pytest.mark.parametrize("groups", [None, [0, 1, 0, 2, 2, 3]])
@pytest.mark.parametrize(("_", "model", "y"), [MODELS[i] for i in (0, 2, 6, 8, 12)])
def test_towers_equal_the_mean_over_many_draws(law, groups, _, model, y):
    predict, rows = function_of(model.fit(X, y)), law.sample(4, 1).astype(float)
    means = tpcm.tower_means(rows, model, law, groups, n_resamples=2000, random_state=0)
    labels = np.arange(6) if groups is None else np.array(groups)
    for g in range(labels.max() + 1):
        moved = np.tile(rows, (4000, 1, 1))
        moved[:, :, labels == g] = law.resample(rows, np.flatnonzero(labels == g), 4000, random_state=g)
        drawn = predict(moved.reshape(-1, 6)).reshape(4000, -1)
        assert (
            np.abs(means[:, g] - drawn.mean(axis=0)) <= 6 * drawn.std(axis=0) / np.sqrt(4000) + 2e-3
        ).all()


def test_linear_group_towers_are_exact():
    model, groups = linear_model.Ridge().fit(X, Y), np.array([0, 1, 0, 2, 2, 0])
    left = (X - LAW.conditional_means(X, groups)) * model.coef_
    assert_allclose(
        tpcm.tower_means(X, model, LAW, groups),
        model.predict(X)[:, None] - left @ np.eye(3)[groups],
        atol=1e-12,
    )


def test_a_missing_entry_is_never_redrawn():
    gappy = with_gaps(X, gap=np.nan)
    model = ensemble.HistGradientBoostingRegressor(max_iter=10).fit(gappy, Y)
    expected = twin.tower(model.predict, gappy, LAW.conditionals(gappy))
    assert_allclose(tpcm.tower_means(gappy, model, LAW), expected, atol=1e-6)
    assert_allclose(tpcm.tower_means(with_gaps(X), model.predict, LAW), expected, atol=1e-6)


def test_filling_a_gap_takes_nothing_from_other_columns():
    gappy, seen = with_gaps(X, gap=np.nan), []

    def complete_only(rows):
        if np.isnan(rows).any():
            raise ValueError
        seen.append(rows)
        return rows[:, 0]

    tpcm.tower_means(gappy, complete_only, LAW)
    assert_allclose(seen[0], np.where(np.isnan(gappy), np.nanmean(gappy, axis=0), gappy))


@pytest.mark.parametrize(
    "model", [linear_model.Ridge(), ensemble.RandomForestRegressor(5, random_state=0), tpcm.AdditiveSplines()]
)
def test_a_categorical_column_is_one_variable_behind_its_indicators(model):
    frame = mixed_frame(300, 0)[["count", "kind", "binary"]]
    y = frame["count"] + 2 * (frame["kind"] == "c")

    def coded(rows):
        return np.column_stack(
            [rows["count"], pd.get_dummies(pd.Categorical(rows["kind"], list("abc"))), rows["binary"]]
        )

    model.fit(coded(frame), y)
    law = tpcm.GaussianCopula().fit(frame)
    assert_allclose(
        tpcm.tower_means(frame, model, law),
        tpcm.tower_means(frame, lambda rows: model.predict(coded(rows)), law),
        atol=1e-9,
    )


def test_batches_are_bounded(monkeypatch):
    monkeypatch.setattr(_generic, "BATCH_ENTRIES", 600)
    sizes = []
    means = tpcm.tower_means(X, lambda rows: sizes.append(rows.size) or rows[:, 0] ** 2, LAW)
    assert max(sizes[1:]) <= 600
    assert_allclose(means[:, 0], LAW.conditionals(X)[:, 0] @ [0, 1, 4], atol=1e-6)


def test_an_unreadable_model_falls_back_and_says_so():
    model = lgb.LGBMRegressor(n_estimators=5, linear_tree=True, verbose=-1, n_jobs=1).fit(X, Y)
    with pytest.warns(tpcm.TowerWarning, match="no fast tower"):
        means = tpcm.tower_means(X, model, LAW)
    assert_allclose(means, twin.tower(model.predict, X, LAW.conditionals(X)), atol=1e-6)


@pytest.mark.parametrize("fault", ["reader", "predict"])
def test_a_forest_that_its_copy_does_not_reproduce_falls_back(monkeypatch, fault):
    model = ensemble.RandomForestRegressor(5, max_depth=3, random_state=0).fit(X, Y)
    if fault == "reader":
        other = ensemble.RandomForestRegressor(4, max_depth=3, random_state=0).fit(X, Y)
        monkeypatch.setattr(_build, "read_ensemble", lambda _, levels: read_ensemble(other, levels))
    else:
        plain = ensemble.RandomForestRegressor.predict
        monkeypatch.setattr(
            ensemble.RandomForestRegressor, "predict", lambda self, rows: 2 * plain(self, rows)
        )
    with pytest.warns(tpcm.TowerWarning, match="does not reproduce"):
        means = tpcm.tower_means(X, model, LAW)
    assert_allclose(means, twin.tower(model.predict, X, LAW.conditionals(X)), atol=1e-6)


def test_a_subclass_that_bends_its_predictions_is_not_read_as_linear():
    class Clipped(linear_model.Ridge):
        def predict(self, X):
            return super().predict(X).clip(-1, 1)

    assert tpcm.tower_test(X, Y, Clipped().fit(X, Y), LAW).tower == "generic"
