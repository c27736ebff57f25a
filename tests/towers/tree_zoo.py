"""Small fitted tree models, one for each option that a reader has to get right.

`CASES[name]()` gives `(model, X, levels, predict)`. X is a float64 matrix with values on and next to the
model's thresholds, and `predict` is the library's own answer for any such matrix. Models are fitted once
and shared, so do not change them. XGBoost sums in single precision: see `tolerance`.
"""

import json
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import lightgbm as lgb
import numpy as np
import pandas as pd
import xgboost as xgb
from sklearn import ensemble, tree
from sklearn.dummy import DummyRegressor

N_TRAIN, N_ROWS, N_COLUMNS = 300, 60, 5

# Columns 1 and 3 hold categories. Codes of 32 and more need a second word in a bitset.
CODES = {1: [0, 1, 2, 3, 5, 33, 70], 3: [0, 1, 2]}
WORDS = {1: ["pear", "fig", "apple", "lime", "kiwi", "date", "plum"], 3: [30, 10, 20]}
REORDERED = {1: ["kiwi", "apple", "plum", "pear", "date", "fig", "lime"], 3: [10, 20, 30]}
FEWER = {1: ["plum", "fig", "pear", "kiwi"], 3: [20, 30]}
MORE = {1: ["new", *REORDERED[1]], 3: [10, 15, 20, 30]}
NUMBERS = {1: [0.5, -2.0, 7.0, 1.0, 3.0, 0.1, 2.0], 3: [30, 10, 20]}
MORE_NUMBERS = {1: [7.0, 0.1, 2.5, -2.0, 1.0, 0.5, 3.0, 2.0], 3: [10, 15, 20, 30]}


class Case(NamedTuple):
    model: Any
    X: np.ndarray
    levels: list[list[Any] | None]
    predict: Callable[[np.ndarray], np.ndarray]


def tolerance(model: Any) -> float:
    """The relative and absolute error that the library's own arithmetic allows."""
    return 5e-6 if isinstance(model, xgb.XGBModel | xgb.Booster) else 1e-12


def training_data(target="real", nan=False, categorical=False, n=N_TRAIN, seed=0):
    """Column 2 is often zero. Column 4 is never NaN, so a model meets NaN there only when predicting."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, N_COLUMNS))
    X[:, 2] = rng.integers(-2, 3, n)
    signal = X[:, 0] + 1.5 * (X[:, 2] == 0) + 0.4 * X[:, 2] + np.sin(2 * X[:, 4])
    if categorical:
        X[:, 1], X[:, 3] = rng.integers(0, 7, n), rng.integers(0, 3, n)
        signal += np.array([1, -1, 0.5, -0.5, 1.5, -1.5, 1])[X[:, 1].astype(int)] + 1.5 * (X[:, 3] == 1)
    else:
        signal += X[:, 1] * (X[:, 3] > 0)
    if nan:
        gone = rng.random((n, 4)) < 0.12
        X[:, :4][gone] = np.nan
        signal += gone @ [3.0, -2.0, 0.0, 1.0]
    y = signal + 0.5 * rng.normal(size=n)
    return X, {"real": y, "binary": (y > np.median(y)).astype(int), "positive": np.exp(y / 3)}[target]


def as_frame(X, levels, ordered=False):
    """What the model gets for the matrix X."""
    if all(labels is None for labels in levels):
        return X
    columns = {}
    for j, labels in enumerate(levels):
        columns[f"x{j}"] = X[:, j]
        if labels is not None:
            codes = np.nan_to_num(X[:, j], nan=-1).astype(int)
            columns[f"x{j}"] = pd.Categorical.from_codes(codes, labels, ordered=ordered)
    return pd.DataFrame(columns)


def library_predict(model, levels, X):
    data = as_frame(X, levels)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X does not have valid feature names")
        warnings.filterwarnings("ignore", "X has feature names")
        if isinstance(model, xgb.Booster):
            answer = model.predict(xgb.DMatrix(data, enable_categorical=True, nthread=1))
        elif isinstance(model, lgb.Booster):
            answer = model.predict(data, num_threads=1)
        else:
            answer = model.predict_proba(data)[:, 1] if hasattr(model, "classes_") else model.predict(data)
    return np.asarray(answer, dtype=np.float64)


def thresholds(model):
    """(column, threshold) for each numeric split, top of each tree first, found without the readers."""
    if isinstance(model, lgb.LGBMModel | lgb.Booster):
        nodes = [t["tree_structure"] for t in getattr(model, "booster_", model).dump_model()["tree_info"]]
        for node in nodes:
            nodes.extend(node[side] for side in ("left_child", "right_child") if side in node)
        return [(n["split_feature"], n["threshold"]) for n in nodes if n.get("decision_type") == "<="]
    if isinstance(model, xgb.XGBModel | xgb.Booster):
        booster = model if isinstance(model, xgb.Booster) else model.get_booster()
        saved = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]
        return [
            (t["split_indices"][i], float(np.float32(t["split_conditions"][i])))
            for t in saved.get("gbtree", saved)["model"]["trees"]
            for i, child in enumerate(t["left_children"])
            if child >= 0 and not t["split_type"][i]
        ]
    if hasattr(model, "_predictors"):
        first = np.zeros(N_COLUMNS, bool) if model.is_categorical_ is None else model.is_categorical_
        order = [*np.flatnonzero(first), *np.flatnonzero(~first)]
        nodes = [node for (predictor,) in model._predictors for node in predictor.nodes]
        numeric = [node for node in nodes if not node["is_leaf"] and not node["is_categorical"]]
        return [(order[node["feature_idx"]], node["num_threshold"]) for node in numeric]
    trees = [estimator.tree_ for estimator in np.ravel(getattr(model, "estimators_", [model]))]
    return [(j, t) for one in trees for j, t in zip(one.feature, one.threshold, strict=True) if j >= 0]


def neighbours(value):
    """The value, the float32 values and rounding ties around it, and one float64 step each way from those."""
    single = np.float32(value)
    around = np.array([np.nextafter(single, -np.inf), single, np.nextafter(single, np.inf)], dtype=np.float64)
    points = np.array([value, *around, *(around[1:] + around[:-1]) / 2])
    return np.unique([points, np.nextafter(points, -np.inf), np.nextafter(points, np.inf)])


def edge_values(model, column, coded):
    """The numbers at which a translation is most likely to go wrong in this column."""
    centres = {t for j, t in thresholds(model) if j == column and abs(t) < 1e30}
    if coded:
        centres |= {-1, -0.5, 0.5, 4, 200, *CODES[column], *(code + 1 for code in CODES[column])}
    tiny = float(np.float32(1e-35))  # LightGBM's zero
    return np.concatenate([neighbours(centre) for centre in sorted(centres | {0.0, tiny, -tiny})])


def _with_codes(X):
    for j, codes in CODES.items():
        present = ~np.isnan(X[:, j])
        X[present, j] = np.take(codes, X[present, j].astype(int))
    return X


def _build(fit, target="real", nan=True, coded=False, fitted_on=None, given=None, ordered=False):
    """`fit` is an estimator, or a function of (X, y) that returns a fitted model.

    With `coded`, columns 1 and 3 hold CODES as numbers. `fitted_on` and `given` make them Categoricals with
    these labels, when fitting and when predicting.
    """
    given = fitted_on if given is None else given
    categorical = coded or bool(given or fitted_on)
    X, y = training_data(target, nan, categorical)
    data = as_frame(_with_codes(X) if coded else X, _levels(fitted_on), ordered)
    model = getattr(fit, "fit", fit)(data, y)

    rng = np.random.default_rng(1)
    levels = _levels(given)
    X, _ = training_data(target, False, categorical, n=N_ROWS, seed=1)
    X = _with_codes(X) if coded else X
    for j, labels in enumerate(levels):
        if labels is None:
            rows = rng.random(N_ROWS) < 0.5
            X[rows, j] = rng.choice(edge_values(model, j, coded and j in CODES), rows.sum())
        else:
            X[:, j] = rng.integers(0, len(labels), N_ROWS)
    if nan:
        X[rng.random(X.shape) < 0.08] = np.nan
    return Case(model, X, levels, partial(library_predict, model, levels))


def _levels(labels):
    return [(labels or {}).get(j) for j in range(N_COLUMNS)]


def _case(fit, **options):
    return cache(partial(_build, fit, **options))


def _squared_error(y, prediction):
    return prediction - y, np.ones_like(y)


def _validation(y):
    """Held-out rows with shrunken responses, so that the best round comes early."""
    X, response = training_data(nan=True, n=100, seed=2)
    return X, y.mean() + 0.5 * (response - y.mean())


def _lightgbm_stopped_estimator(X, y):
    model = lgbm(n_estimators=40, learning_rate=0.3)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*eval_set")  # its replacement is not in every LightGBM 4
        return model.fit(X, y, eval_set=[_validation(y)], callbacks=[lgb.early_stopping(3, verbose=False)])


def _lightgbm_stopped_booster(X, y):
    options = {"learning_rate": 0.3, "num_leaves": 7, "num_threads": 1, "verbose": -1}
    booster = lgb.train(
        options,
        lgb.Dataset(X, y),
        40,
        valid_sets=[lgb.Dataset(*_validation(y))],
        callbacks=[lgb.early_stopping(3, verbose=False)],
        keep_training_booster=True,
    )
    assert 0 < booster.best_iteration < booster.num_trees()
    return booster


def _lightgbm_reloaded(X, y):
    return lgb.Booster(model_str=lgbm(**SETS).fit(X, y).booster_.model_to_string())


def _lightgbm_codes(X, y, **options):
    return lgbm(**SETS, **options).fit(X, y, categorical_feature=[1, 3])


def _xgboost_stopped(X, y, **options):
    model = xgbm(n_estimators=40, early_stopping_rounds=3, **options)
    model.fit(X, y, eval_set=[_validation(y)], verbose=False)
    assert model.best_iteration + 1 < model.get_booster().num_boosted_rounds()
    return model


FOREST = {"n_estimators": 5, "max_depth": 5, "random_state": 0}
SETS = {"min_data_per_group": 5, "cat_smooth": 1, "cat_l2": 1}
BAGGED = {"boosting_type": "rf", "subsample": 0.7, "subsample_freq": 1}
DART = {"booster": "dart", "rate_drop": 0.4}
XGB_CODES = {"enable_categorical": True, "feature_types": ["q", "c", "q", "c", "q"]}

gb = partial(ensemble.GradientBoostingRegressor, n_estimators=6, random_state=0)
gb_classifier = partial(ensemble.GradientBoostingClassifier, n_estimators=6, random_state=0)
_HIST = {"max_iter": 6, "max_leaf_nodes": 8, "min_samples_leaf": 5, "max_bins": 31, "random_state": 0}
hist = partial(ensemble.HistGradientBoostingRegressor, **_HIST)
hist_classifier = partial(ensemble.HistGradientBoostingClassifier, **_HIST)
_LGBM = {"n_estimators": 6, "num_leaves": 10, "min_child_samples": 5, "n_jobs": 1, "verbose": -1}
lgbm = partial(lgb.LGBMRegressor, **_LGBM)
lgbm_classifier = partial(lgb.LGBMClassifier, **_LGBM)
_XGB = {"n_estimators": 6, "max_depth": 4, "n_jobs": 1, "random_state": 0}
xgbm = partial(xgb.XGBRegressor, **_XGB)
xgbm_classifier = partial(xgb.XGBClassifier, **_XGB)
xgbm_frame = partial(xgbm, enable_categorical=True)

CASES: dict[str, Callable[[], Case]] = {
    "tree": _case(tree.DecisionTreeRegressor(max_depth=6, random_state=0)),
    "tree_classifier": _case(tree.DecisionTreeClassifier(max_depth=4, random_state=0), target="binary"),
    "tree_single_leaf": _case(tree.DecisionTreeRegressor(min_samples_split=1000)),
    "tree_best_first": _case(tree.DecisionTreeRegressor(max_leaf_nodes=20, random_state=0)),
    "tree_pruned": _case(tree.DecisionTreeRegressor(ccp_alpha=0.03, random_state=0)),
    "extra_tree": _case(tree.ExtraTreeRegressor(max_depth=6, random_state=0)),
    "extra_tree_classifier": _case(tree.ExtraTreeClassifier(max_depth=5, random_state=0), target="binary"),
    "forest": _case(ensemble.RandomForestRegressor(**FOREST)),
    "forest_complete": _case(ensemble.RandomForestRegressor(**FOREST), nan=False),
    "forest_classifier": _case(
        ensemble.RandomForestClassifier(class_weight={0: 1, 1: 3}, **FOREST), target="binary"
    ),
    "forest_levels": _case(ensemble.RandomForestRegressor(**FOREST), fitted_on=NUMBERS, given=MORE_NUMBERS),
    "extra_trees": _case(ensemble.ExtraTreesRegressor(**FOREST)),
    "extra_trees_classifier": _case(ensemble.ExtraTreesClassifier(**FOREST), target="binary"),
    "gb": _case(gb(), nan=False),
    "gb_huber": _case(gb(loss="huber"), nan=False),
    "gb_zero_init": _case(gb(init="zero"), nan=False),
    "gb_constant_init": _case(gb(init=DummyRegressor(strategy="constant", constant=2)), nan=False),
    "gb_stopped": _case(gb(n_estimators=40, learning_rate=0.8, n_iter_no_change=1), nan=False),
    "gb_classifier": _case(
        lambda X, y: gb_classifier().fit(X, y, sample_weight=1 + y), target="binary", nan=False
    ),
    "gb_exponential": _case(
        lambda X, y: gb_classifier(loss="exponential").fit(X, y, sample_weight=1 + y),
        target="binary",
        nan=False,
    ),
    "hist": _case(hist()),
    "hist_complete": _case(hist(), nan=False),
    "hist_classifier": _case(hist_classifier(class_weight={0: 1, 1: 3}), target="binary"),
    "hist_poisson": _case(hist(loss="poisson"), target="positive"),
    "hist_gamma": _case(hist(loss="gamma"), target="positive"),
    "hist_stopped": _case(hist(max_iter=40, learning_rate=0.8, early_stopping=True, n_iter_no_change=1)),
    "hist_codes": _case(hist(categorical_features=[1, 3]), coded=True),
    "hist_levels": _case(hist(), fitted_on=WORDS, given=MORE),
    "hist_numeric_levels": _case(hist(categorical_features=[3]), fitted_on=NUMBERS, given=MORE_NUMBERS),
    "lightgbm": _case(lgbm()),
    "lightgbm_complete": _case(lgbm(), nan=False),
    "lightgbm_single_leaf": _case(lgbm(min_child_samples=1000)),
    "lightgbm_classifier": _case(lgbm_classifier(), target="binary"),
    "lightgbm_sigmoid": _case(lgbm_classifier(sigmoid=0.7), target="binary"),
    "lightgbm_cross_entropy": _case(lgbm(objective="cross_entropy"), target="binary"),
    "lightgbm_custom_objective": _case(lgbm(objective=_squared_error)),
    **{
        f"lightgbm_{objective}": _case(lgbm(objective=objective), target="positive")
        for objective in ["poisson", "gamma", "tweedie", "l1", "huber", "fair", "quantile", "mape"]
    },
    "lightgbm_dart": _case(lgbm(boosting_type="dart", drop_rate=0.5, skip_drop=0)),
    "lightgbm_rf": _case(lgbm(**BAGGED)),
    "lightgbm_rf_classifier": _case(lgbm_classifier(**BAGGED), target="binary"),
    "lightgbm_zero_as_missing": _case(lgbm(zero_as_missing=True)),
    "lightgbm_no_missing": _case(lgbm(use_missing=False)),
    "lightgbm_stopped": _case(_lightgbm_stopped_estimator),
    "lightgbm_booster_stopped": _case(_lightgbm_stopped_booster),
    "lightgbm_codes": _case(_lightgbm_codes, coded=True),
    "lightgbm_codes_zero_as_missing": _case(partial(_lightgbm_codes, zero_as_missing=True), coded=True),
    "lightgbm_codes_given_levels": _case(_lightgbm_codes, given=WORDS),
    "lightgbm_levels": _case(lgbm(**SETS), fitted_on=WORDS, given=MORE),
    "lightgbm_ordered_levels": _case(lgbm(), fitted_on=WORDS, given=MORE, ordered=True),
    "lightgbm_ordered_zero_as_missing": _case(
        lgbm(zero_as_missing=True), fitted_on=WORDS, given=MORE, ordered=True
    ),
    "lightgbm_booster_levels": _case(_lightgbm_reloaded, fitted_on=WORDS, given=FEWER),
    "xgboost": _case(xgbm()),
    "xgboost_complete": _case(xgbm(), nan=False),
    "xgboost_single_leaf": _case(xgbm(gamma=1e9)),
    "xgboost_classifier": _case(xgbm_classifier(), target="binary"),
    "xgboost_base_score": _case(xgbm_classifier(base_score=0.2), target="binary"),
    "xgboost_logistic": _case(xgbm(objective="reg:logistic"), target="binary"),
    "xgboost_quantile": _case(xgbm(objective="reg:quantileerror", quantile_alpha=0.3)),
    "xgboost_custom_objective": _case(xgbm(objective=_squared_error)),
    "xgboost_poisson": _case(xgbm(objective="count:poisson"), target="positive"),
    **{
        f"xgboost_{objective}": _case(xgbm(objective=f"reg:{objective}"), target="positive")
        for objective in ["gamma", "tweedie", "absoluteerror", "pseudohubererror", "squaredlogerror"]
    },
    "xgboost_pruned": _case(xgbm(tree_method="exact", gamma=8, max_depth=5)),
    "xgboost_leafwise": _case(xgbm(grow_policy="lossguide", max_leaves=9, max_depth=0)),
    "xgboost_dart": _case(xgbm(**DART)),
    "xgboost_rf": _case(xgb.XGBRFRegressor(**_XGB)),
    "xgboost_rf_classifier": _case(xgb.XGBRFClassifier(**_XGB), target="binary"),
    "xgboost_missing_zero": _case(xgbm(missing=0)),
    "xgboost_missing_one": _case(xgbm(missing=1)),
    "xgboost_stopped": _case(partial(_xgboost_stopped, num_parallel_tree=2, subsample=0.8)),
    "xgboost_dart_stopped": _case(partial(_xgboost_stopped, booster="dart", rate_drop=0.1)),
    "xgboost_booster_stopped": _case(lambda X, y: _xgboost_stopped(X, y).get_booster()),
    "xgboost_codes": _case(xgbm(**XGB_CODES), coded=True),
    "xgboost_codes_missing": _case(xgbm(missing=2, **XGB_CODES), coded=True),
    "xgboost_levels": _case(xgbm_frame(), fitted_on=WORDS, given=REORDERED),
    "xgboost_levels_missing": _case(xgbm_frame(missing=2), fitted_on=WORDS, given=REORDERED),
    "xgboost_booster_levels": _case(
        lambda X, y: xgbm_frame().fit(X, y).get_booster(), fitted_on=WORDS, given=FEWER
    ),
}
