import json
import subprocess
import sys

import lightgbm as lgb
import numpy as np
import pytest
import xgboost as xgb
from sklearn import ensemble, tree
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression

from bench.reference.trees import predict
from tests.towers import tree_zoo as zoo
from tpcm.towers._readers import Unsupported, is_tree_model, read_ensemble
from tpcm.towers._readers._shared import last_at_most, last_below

NUMERIC = [None] * zoo.N_COLUMNS


def assert_same(model, levels, X, expected):
    error = zoo.tolerance(model)
    np.testing.assert_allclose(predict(read_ensemble(model, levels), X), expected, rtol=error, atol=error)


@pytest.mark.parametrize("name", zoo.CASES)
def test_equals_the_library(name):
    model, X, levels, library = zoo.CASES[name]()
    assert is_tree_model(model)
    assert_same(model, levels, X, library(X))


@pytest.mark.parametrize("name", zoo.CASES)
def test_equals_the_library_at_every_boundary(name):
    model, X, levels, library = zoo.CASES[name]()
    blocks = []
    for j, labels in enumerate(levels):
        values = zoo.edge_values(model, j, j in zoo.CODES) if labels is None else np.arange(len(labels))
        # Each value meets several rows, since a split only matters to the rows that reach it.
        block = X[np.arange(7 * values.size) % len(X)]
        block[:, j] = np.repeat(values, 7)
        blocks.append(block)
    X = np.vstack(blocks)
    assert_same(model, levels, X, library(X))


@pytest.mark.parametrize("name", zoo.CASES)
def test_keeps_the_invariants_of_the_format(name):
    model, _, levels, _ = zoo.CASES[name]()
    e = read_ensemble(model, levels)
    n = e.tree_start[-1]
    for array, dtype, size in [
        (e.tree_start, np.int64, e.tree_start.size),
        (e.feature, np.int32, n),
        (e.low, np.int32, n),
        (e.high, np.int32, n),
        (e.missing_high, np.uint8, n),
        (e.value, np.float64, n),
        (e.cut_start, np.int64, n + 1),
        (e.cuts, np.float64, e.cut_start[-1]),
    ]:
        assert (array.dtype, array.shape, array.flags.c_contiguous) == (dtype, (size,), True)
    assert e.n_features == len(levels)
    assert e.feature.min() == -1 and e.feature.max() < e.n_features

    splits = np.flatnonzero(e.feature >= 0)
    root = np.repeat(e.tree_start[:-1], np.diff(e.tree_start))[splits]
    children = np.array([root + e.low[splits], root + e.high[splits]])
    assert (children > splits).all()
    np.testing.assert_array_equal(np.sort(np.append(children, e.tree_start[:-1])), np.arange(n))

    owner = np.repeat(np.arange(n), np.diff(e.cut_start))
    assert np.isfinite(e.cuts).all() and (e.feature[owner] >= 0).all()
    assert (np.diff(e.cuts)[np.diff(owner) == 0] > 0).all()


def test_float32_boundaries_are_exact():
    rng = np.random.default_rng(0)
    single = rng.integers(0, 2**32, 20_000, dtype=np.uint32).view(np.float32)
    special = np.array([0.0, -0.0, 1e-45, -1e-45, 1, -1, 2, -2, 2.0**-126, -(2.0**-126)], dtype=np.float32)
    single = np.append(single[np.abs(single) < 1e38], special)
    cut = last_below(single)
    assert (cut.astype(np.float32) < single).all()
    assert (np.nextafter(cut, np.inf).astype(np.float32) >= single).all()

    exact = single.astype(np.float64)
    double = np.concatenate([exact, np.nextafter(exact, np.inf), np.nextafter(exact, -np.inf), 1.1 * exact])
    cut = last_at_most(double)
    assert (cut.astype(np.float32) <= double).all()
    assert (np.nextafter(cut, np.inf).astype(np.float32) > double).all()


def test_boundaries_beyond_float32_are_infinite():
    assert last_at_most([np.inf, 1e300, -1e300, -np.inf]).tolist() == [np.inf, np.inf, -np.inf, -np.inf]
    assert last_below([np.inf, np.finfo(np.float32).min, -np.inf]).tolist() == [np.inf, -np.inf, -np.inf]


def test_lightgbm_names_cannot_be_taken_for_fields():
    X, y = zoo.training_data()
    names = ["Tree=0", "threshold=1", "average_output", "is_linear=1", "é"]
    model = zoo.lgbm().fit(X, y, feature_name=names).booster_
    assert_same(model, NUMERIC, X, model.predict(X, num_threads=1))


def test_lightgbm_sigmoid_is_rounded_as_in_the_library():
    X, y = zoo.training_data("binary")
    model = zoo.lgbm_classifier(sigmoid=1 / 3).fit(X, y)
    assert_same(model, NUMERIC, X, zoo.library_predict(model, NUMERIC, X))


def test_xgboost_names_cannot_be_taken_for_fields():
    X, y = zoo.training_data()
    data = xgb.DMatrix(X, y, feature_names=["trees", "categories", "enc", "iteration_indptr", "weight_drop"])
    model = xgb.train({"nthread": 1, "max_depth": 2, **zoo.DART}, data, 3)
    assert_same(model, NUMERIC, X, model.predict(data))


@pytest.mark.parametrize("name", ["lightgbm_levels", "xgboost_levels"])
def test_a_booster_fitted_on_a_frame_takes_codes_from_an_array(name):
    model, X, _, _ = zoo.CASES[name]()
    assert_same(model, NUMERIC, X, zoo.library_predict(model, NUMERIC, X))


class Shifted(tree.DecisionTreeRegressor):
    def predict(self, X):
        return super().predict(X) + 1


def _logistic_loss(y, score):
    p = 1 / (1 + np.exp(-score))
    return p - y, p * (1 - p)


@pytest.mark.parametrize(
    ("model", "target", "message"),
    [
        (LinearRegression(), "real", "not a known tree model"),
        (Shifted(max_depth=2), "real", "overrides"),
        (tree.DecisionTreeClassifier(max_depth=2), "three", "two classes, not 3"),
        (tree.DecisionTreeClassifier(max_depth=2), "one", "two classes, not 1"),
        (ensemble.RandomForestRegressor(2, max_depth=2), "pair", "2 outputs"),
        (ensemble.RandomForestClassifier(2, max_depth=2), "pair", "2 outputs"),
        (zoo.gb_classifier(), "three", "two classes"),
        (zoo.gb(init=LinearRegression()), "real", "init=LinearRegression"),
        (zoo.gb_classifier(init=DummyClassifier(strategy="stratified")), "binary", "init=DummyClassifier"),
        (zoo.hist_classifier(), "three", "two classes"),
        (zoo.lgbm_classifier(), "three", "two classes"),
        (zoo.lgbm_classifier(objective="multiclass", num_class=2), "binary", "multi-class"),
        (zoo.lgbm_classifier(objective=_logistic_loss), "binary", "custom objective"),
        (zoo.lgbm_classifier(pred_early_stop=True), "binary", "pred_early_stop"),
        (zoo.lgbm(linear_tree=True), "real", "linear_tree"),
        (zoo.lgbm(reg_sqrt=True), "real", "reg_sqrt"),
        (zoo.lgbm(objective="cross_entropy_lambda"), "binary", "objective=cross_entropy_lambda"),
        (zoo.xgbm_classifier(), "three", "two classes"),
        (zoo.xgbm_classifier(objective="multi:softprob", num_class=2), "binary", "multi-class"),
        (zoo.xgbm_classifier(objective="binary:hinge"), "binary", "objective=binary:hinge"),
        (zoo.xgbm_classifier(base_score=1e-8), "binary", "base_score"),
        (zoo.xgbm_classifier(), "pair", "2 outputs"),
        (zoo.xgbm(multi_strategy="multi_output_tree"), "pair", "2 outputs"),
        (zoo.xgbm(objective="reg:quantileerror", quantile_alpha=[0.2, 0.8]), "real", "2 outputs"),
        (zoo.xgbm(n_estimators=0), "real", "no trees"),
        (xgb.XGBRegressor(booster="gblinear", n_estimators=2, n_jobs=1), "real", "booster=gblinear"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_unsupported_options(model, target, message):
    X, y = zoo.training_data(n=60)
    binary = (y > 0).astype(int)
    pair = np.column_stack([binary, 1 - binary])
    targets = {"real": y, "one": 0 * binary, "binary": binary, "three": binary + (y > 1), "pair": pair}
    with pytest.raises(Unsupported, match=message):
        read_ensemble(model.fit(X, targets[target]), NUMERIC)


@pytest.mark.parametrize(
    ("name", "labels", "message"),
    [
        ("forest", zoo.WORDS, "column 1 is numeric to the model"),
        ("hist", zoo.WORDS, "column 1 is numeric to the model"),
        ("hist_levels", {}, "column 1 holds numbers"),
        ("lightgbm_levels", {1: zoo.WORDS[1]}, "fitted on 2 categorical columns, not 1"),
        ("xgboost_levels", zoo.MORE, "column 1 has categories that the model was not fitted on"),
        ("xgboost_levels", {0: ["a"], **zoo.WORDS}, "column 0 has categories"),
    ],
)
def test_unsupported_levels(name, labels, message):
    if name == "xgboost_levels":
        pytest.importorskip("xgboost", "3.1", "older models do not store their labels")
    with pytest.raises(Unsupported, match=message):
        read_ensemble(zoo.CASES[name]().model, [labels.get(j) for j in range(zoo.N_COLUMNS)])


def test_unsupported_sigmoid_that_the_dump_rounds():
    options = {"objective": "binary", "sigmoid": 1 / 3, "verbose": -1, "num_threads": 1}
    booster = lgb.train(options, lgb.Dataset(*zoo.training_data("binary")), 2, keep_training_booster=True)
    with pytest.raises(Unsupported, match="sigmoid"):
        read_ensemble(booster, NUMERIC)


def test_unsupported_xgboost_labels_beyond_ascii():
    pytest.importorskip("xgboost", "3.1", "older models do not store their labels")
    X, y = zoo.training_data(categorical=True)
    levels = [None, None, None, ["é", "è", "e"], None]
    with pytest.raises(Unsupported, match="ASCII"):
        read_ensemble(zoo.xgbm_frame().fit(zoo.as_frame(X, levels), y), levels)


def test_unsupported_xgboost_child_before_its_parent():
    saved = json.loads(zoo.xgbm(max_depth=2).fit(*zoo.training_data()).get_booster().save_raw("json"))
    first = saved["learner"]["gradient_booster"]["model"]["trees"][0]
    first["left_children"], first["right_children"] = [5, 3, -1, -1, -1, 1, -1], [6, 4, -1, -1, -1, 2, -1]
    first["parents"][1:] = [5, 5, 1, 1, 0, 0]
    with pytest.raises(Unsupported, match="after pruning"):
        read_ensemble(xgb.Booster(model_file=bytearray(json.dumps(saved).encode())), NUMERIC)


@pytest.mark.parametrize("key", [b"iteration_indptr", b"split_type"])
def test_unsupported_xgboost_layout(key, monkeypatch):
    model = zoo.CASES["xgboost"]().model
    dump = model.get_booster().save_raw("ubj").replace(key, key.upper())
    monkeypatch.setattr(xgb.Booster, "save_raw", lambda *_: dump)
    with pytest.raises(Unsupported, match="this version of XGBoost"):
        read_ensemble(model, NUMERIC)


def test_unsupported_loss(monkeypatch):
    model = zoo.CASES["hist"]().model
    monkeypatch.setattr(model._loss, "link", object())
    with pytest.raises(Unsupported, match="the loss HalfSquaredError"):
        read_ensemble(model, NUMERIC)


def test_unsupported_lightgbm_booster_without_trees():
    booster = lgb.Booster({"verbose": -1, "num_threads": 1}, lgb.Dataset(*zoo.training_data()))
    with pytest.raises(Unsupported, match="no trees"):
        read_ensemble(booster, NUMERIC)


@pytest.mark.parametrize("name", ["forest", "gb", "hist", "lightgbm", "xgboost"])
def test_levels_must_match_the_columns(name):
    with pytest.raises(ValueError, match="takes 5 columns, not 4"):
        read_ensemble(zoo.CASES[name]().model, NUMERIC[1:])


def test_other_models_are_not_tree_models():
    others = [LinearRegression(), ensemble.BaggingRegressor(), ensemble.IsolationForest(), None, lgb.Booster]
    assert not any(map(is_tree_model, others))


def test_optional_libraries_are_not_imported():
    code = (
        "import sys; from tpcm.towers._readers import is_tree_model; is_tree_model(0);"
        "assert not {'lightgbm', 'xgboost'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
