"""CatBoost's trees and column-wise pipelines, beside the generic tower."""

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoost, CatBoostClassifier, CatBoostRegressor
from numpy.testing import assert_allclose
from sklearn import preprocessing as pre
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline, make_union

import tpcm
from tests.helpers import ar1, random_hmm, with_gaps
from tests.towers.test_towers import function_of

CHAIN, NORMAL = random_hmm("genotype", 3, 4), ar1(4)
QUIET = {"iterations": 12, "depth": 4, "verbose": 0, "allow_writing_files": False, "thread_count": 1}


def fitted(model, X):
    x = np.nan_to_num(np.asarray(X, dtype=float))
    y = np.exp(np.sin(x[:, 0]) + 0.3 * x[:, 1] * x[:, 2] + 0.3 * np.random.default_rng(0).normal(size=len(x)))
    y = y > np.median(y) if hasattr(model, "predict_proba") else y
    return model.fit(X, y), y


def assert_equals_generic(model, X, law, name, tolerance=1e-6):
    model, y = fitted(model, X)
    assert tpcm.tower_test(X, y, model, law).tower == name
    generic = tpcm.tower_means(X[:6], function_of(model), law, n_resamples=4000, random_state=0)
    assert_allclose(tpcm.tower_means(X[:6], model, law), generic, atol=tolerance)


CATBOOST = [
    CatBoostRegressor(**QUIET),
    CatBoostRegressor(**QUIET, nan_mode="Max", loss_function="MAE"),
    CatBoostRegressor(**QUIET, loss_function="Poisson"),
    CatBoostRegressor(**QUIET, grow_policy="Lossguide"),
    CatBoostClassifier(**QUIET),
    CatBoostClassifier(**QUIET, grow_policy="Depthwise", nan_mode="Max"),
    CatBoost({**QUIET, "loss_function": "Poisson"}),
]


@pytest.mark.parametrize("model", CATBOOST)
def test_catboost(model):
    X = with_gaps(CHAIN.sample(200, 0), gap=np.nan)
    assert_equals_generic(model, X, CHAIN, "trees")
    assert_equals_generic(model, NORMAL.sample(200, 0), NORMAL, "trees", 1e-3)


def test_catboost_at_its_own_borders():
    X = NORMAL.sample(200, 0)
    model = fitted(CatBoostRegressor(**QUIET), X)[0]
    borders = np.array(model.get_borders()[0])
    X = X[: 4 * len(borders)]
    X[:, 0] = np.concatenate([borders + step for step in (0, 1e-12, -1e-12, 3e-7)])
    unused = tpcm.Gaussian.from_parameters(np.zeros(4), np.diag([1, 1, 1, 1e-12]))
    X[:, 3] = 0
    assert_allclose(tpcm.tower_means(X, model, unused)[:, 3], model.predict(X), atol=1e-12)


def bins(encode):
    return pre.KBinsDiscretizer(4, encode=encode, strategy="uniform")


PIPELINES = {
    "splines": make_pipeline(pre.SplineTransformer(), Ridge()),
    "straight ends": make_pipeline(
        pre.StandardScaler(), pre.SplineTransformer(extrapolation="linear", include_bias=False), Lasso(0.01)
    ),
    "classes": make_pipeline(pre.SplineTransformer(), LogisticRegression()),
    "counts": make_pipeline(SimpleImputer(), pre.PowerTransformer(), PoissonRegressor(alpha=0.01)),
    "bins": make_pipeline(bins("onehot"), Ridge()),
    "coded bins": make_pipeline(bins("ordinal"), pre.StandardScaler(), LogisticRegression()),
    "threshold": make_pipeline(pre.Binarizer(threshold=0.5), Ridge()),
    "union": make_pipeline(
        make_union(pre.FunctionTransformer(np.tanh), pre.SplineTransformer()),
        SelectKBest(f_regression, k=9),
        Ridge(),
    ),
    "by column": make_pipeline(
        make_column_transformer(
            (pre.PolynomialFeatures(3), [2]),
            ("drop", [3]),
            (pre.SplineTransformer(), [0]),
            remainder="passthrough",
        ),
        Ridge(),
    ),
}


@pytest.mark.parametrize("name", PIPELINES)
def test_column_wise_pipelines(name):
    assert_equals_generic(PIPELINES[name], CHAIN.sample(200, 0).astype(float), CHAIN, "additive")
    assert_equals_generic(PIPELINES[name], NORMAL.sample(200, 0), NORMAL, "additive", 2e-3)


def test_sparse_features():
    model = make_pipeline(pre.SplineTransformer(sparse_output=True), Ridge())
    assert_equals_generic(model, CHAIN.sample(200, 0).astype(float), CHAIN, "additive")


@pytest.mark.parametrize("name", ["splines", "classes"])
def test_groups_of_a_pipeline(name):
    X = NORMAL.sample(200, 0)
    model = fitted(PIPELINES[name], X)[0]
    fast, generic = (
        tpcm.tower_means(X[:5], m, NORMAL, [0, 0, 1, 0], n_resamples=10_000, random_state=0)
        for m in (model, function_of(model))
    )
    assert_allclose(fast, generic, atol=0.02)


def test_a_pipeline_of_splines_and_labels_with_gaps():
    X = pd.DataFrame(with_gaps(NORMAL.sample(200, 0), gap=np.nan), columns=list("abcd"))
    X["d"] = np.array(list("uvw"))[np.arange(200) % 3]
    steps = make_column_transformer(
        (make_pipeline(SimpleImputer(add_indicator=True), pre.SplineTransformer()), ["a", "b", "c"]),
        (pre.OneHotEncoder(drop="first"), ["d"]),
    )
    y = np.cos(X.a.fillna(0)) + (X.d == "v")
    model, law = make_pipeline(steps, Ridge()).fit(X, y), tpcm.GaussianCopula().fit(X)
    assert tpcm.tower_test(X, y, model, law).tower == "additive"
    generic = tpcm.tower_means(X[:30], model.predict, law, n_resamples=1000, random_state=0)
    assert_allclose(tpcm.tower_means(X[:30], model, law), generic, atol=5e-3)


@pytest.mark.parametrize("step", [pre.PolynomialFeatures(), pre.Normalizer(), KNNImputer(), PCA(2)])
def test_a_step_that_mixes_columns_gets_the_generic_tower(step):
    model = make_pipeline(step, pre.SplineTransformer(), Ridge())
    assert_equals_generic(model, CHAIN.sample(200, 0).astype(float), CHAIN, "generic")
