"""The default learners, for numbers and for two classes, and how each estimates its own error."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from tpcm.data._checks import Array
from tpcm.data._scaling import is_badly_scaled
from tpcm.learners._additive import AdditiveSplines
from tpcm.learners._choose import Candidate, CandidateScore, Comparison, map_quietly

# Each as (regressor, classifier).
RANDOM_FORESTS = (RandomForestRegressor, RandomForestClassifier)
EXTRA_TREES = (ExtraTreesRegressor, ExtraTreesClassifier)

# With fewer rows, only a straight line can be learnt; and with fewer than the second, boosting never wins.
ROWS_TO_BEND, _ROWS_TO_BOOST = 30, 200
# With fewer in a class, some fold would have too few to fit a classifier to.
_FEW_IN_A_CLASS = 10
# The additive model holds six numbers for each entry of X.
_MAX_ADDITIVE_ENTRIES = 20_000_000
# A forest is tried with the first number of trees, and grown to the second if it wins.
_TRIAL_TREES, _TREES = 40, 200
# Boosting is tried on three folds, and its rounds double from the first number while the last ones still help.
_BOOSTING_FOLDS, _FIRST_ROUNDS, _MAX_ROUNDS = 3, 25, 400
# At a like error, boosting's few splits leave weak causes unused, and the test has far less power than with a forest.
_BOOSTING_PENALTY = 1.02


def _is_two_valued(X: Array) -> bool:
    return bool((np.equal(X, X.min(axis=0)) | np.equal(X, X.max(axis=0))).all())


def default_forest(X: Array, seed: int, threads: int, classes: bool = False) -> Any:
    """Large leaves keep the fit smooth, which the test's power needs more than a close fit."""
    n, p = X.shape
    # A column of two values has one split, so random splits grow the same forest, with no sorting.
    kinds = EXTRA_TREES if _is_two_valued(X) else RANDOM_FORESTS
    return kinds[classes](
        _TREES,
        bootstrap=True,
        min_samples_leaf=int(max(np.clip(n // 30, 2, 10), n // 1000)),
        max_features=min(p, max(2, round(np.sqrt(p)))),
        random_state=seed,
        n_jobs=threads,
    )


def _largest_penalty(X: Array, y: Array) -> float:
    """The least at which a lasso of standardised columns, linear or logistic, is empty."""
    scores = np.einsum("ij,i->j", X - X.mean(axis=0), y) / np.maximum(X.std(axis=0), 1e-300)
    return max(float(np.abs(scores).max()) / len(y), 1e-12)


def default_lasso(X: Array, y: Array, folds: Any) -> Pipeline:
    penalties = _largest_penalty(X, y) * np.geomspace(1.001, 0.01 if X.shape[1] > len(y) else 0.002, 30)
    return make_pipeline(StandardScaler(), LassoCV(alphas=penalties, cv=folds, tol=1e-3))


def _can_classify(y: Array) -> bool:
    return bool(min(y.sum(), len(y) - y.sum()) >= _FEW_IN_A_CLASS)


def _try_lasso(comparison: Comparison) -> CandidateScore:
    lasso = default_lasso(comparison.X, comparison.y, comparison.folds).fit(comparison.X, comparison.y)

    def fit() -> Pipeline:
        return lasso.fit(comparison.all_X, comparison.all_y) if comparison.is_sample else lasso

    return CandidateScore(float(lasso[-1].mse_path_.mean(axis=1).min()), fit)


def _try_lasso_for_a_rare_class(comparison: Comparison) -> CandidateScore | None:
    return None if _can_classify(comparison.y) else _try_lasso(comparison)


def _logistic_lasso(penalty: float, rows: int, seed: int) -> LogisticRegression:
    # scikit-learn 1.8 replaced `penalty` with `l1_ratio`.
    is_l1: dict[str, Any] = {"penalty": "l1"} if LogisticRegression().l1_ratio is None else {"l1_ratio": 1.0}
    # liblinear penalises the intercept too, unless its column is large.
    settings = {"solver": "liblinear", "intercept_scaling": 10, "tol": 1e-3, "random_state": seed}
    return LogisticRegression(C=1 / (penalty * rows), **settings, **is_l1)


def _try_logistic_lasso(comparison: Comparison) -> CandidateScore | None:
    X, y, seed = comparison.X, comparison.y.astype(int), comparison.seed
    if not _can_classify(y):
        return None
    z = StandardScaler().fit_transform(X)
    folds = list(StratifiedKFold(comparison.folds.n_splits, shuffle=True, random_state=seed).split(z, y))
    errors: dict[float, float] = {}
    for penalty in _largest_penalty(X, y) * np.geomspace(1.001, 0.005, 10):
        risks = np.empty(len(y))
        for train, held in folds:
            risks[held] = (
                _logistic_lasso(penalty, len(train), seed)
                .fit(z[train], y[train])
                .predict_proba(z[held])[:, 1]
            )
        errors[penalty] = float(np.mean((y - risks) ** 2))
        # The path ends two steps past its best, since small penalties are the slow ones.
        if min(errors, key=errors.__getitem__) not in list(errors)[-2:]:
            break
    best = min(errors, key=errors.__getitem__)
    model = make_pipeline(StandardScaler(), _logistic_lasso(best, len(y), seed))
    return CandidateScore(errors[best], lambda: model.fit(comparison.all_X, comparison.all_y.astype(int)))


def suits_splines(comparison: Comparison) -> bool:
    X = comparison.X
    return len(X) >= ROWS_TO_BEND and comparison.all_X.size <= _MAX_ADDITIVE_ENTRIES and not _is_two_valued(X)


def _try_splines(comparison: Comparison) -> CandidateScore | None:
    if not suits_splines(comparison):
        return None
    X, y = comparison.X, comparison.y
    model, folds = AdditiveSplines(n_jobs=comparison.threads), np.empty(len(y), dtype=int)
    for number, (_, held) in enumerate(comparison.folds.split(X)):
        folds[held] = number
    return CandidateScore(
        model._held_out_error(X, y, folds), lambda: model.fit(comparison.all_X, comparison.all_y)
    )


def score_forest(comparison: Comparison, targets: Array, classes: bool) -> CandidateScore:
    """By its error out of bag. `targets`, (rows, outputs), is what each tree's last outputs predict."""
    X, y = comparison.X, comparison.y.astype(int) if classes else comparison.y
    forest = default_forest(X, comparison.seed, comparison.threads, classes)
    scaler = StandardScaler().fit(X) if is_badly_scaled(X).any() else None
    X = X if scaler is None else scaler.transform(X)
    forest.set_params(n_estimators=_TRIAL_TREES, warm_start=True).fit(X, y)
    rows, n_outputs = np.ascontiguousarray(X, dtype=np.float32), targets.shape[1]
    counts, sums, squares = np.zeros(len(y)), np.zeros(targets.shape), np.zeros(len(y))
    for tree, bag in zip(forest.estimators_, forest.estimators_samples_, strict=True):
        is_held = np.bincount(bag, minlength=len(y)) == 0
        errors = (tree.tree_.predict(rows)[:, -n_outputs:] - targets) * is_held[:, None]
        counts += is_held
        sums += errors
        squares += np.sum(errors**2, axis=1)
    counts, sums, squares = counts[counts > 1], sums[counts > 1], squares[counts > 1]
    of_means = np.sum(sums**2, axis=1) / counts**2
    # A mean of few trees is noisier than the whole forest will be, by a variance that they show themselves.
    excess = (squares - counts * of_means) / (counts - 1) * (1 / counts - 1 / _TREES)

    def grow() -> Any:
        if comparison.is_sample:
            # Each tree draws twice the sample's rows, which keeps the leaves' size and bounds the work.
            share = min(2 * len(y) / len(comparison.all_y), 1.0)
            rows = comparison.all_X if scaler is None else scaler.transform(comparison.all_X)
            forest.set_params(n_estimators=_TREES, warm_start=False, max_samples=share)
            forest.fit(rows, comparison.all_y.astype(y.dtype))
        else:
            forest.set_params(n_estimators=_TREES).fit(X, y).set_params(warm_start=False)
        return forest if scaler is None else make_pipeline(scaler, forest)

    return CandidateScore(float(np.mean(of_means - excess)), grow)


def _try_forest(comparison: Comparison, classes: bool) -> CandidateScore | None:
    y = comparison.y
    if len(y) < ROWS_TO_BEND or (classes and not _can_classify(y)):
        return None
    return score_forest(comparison, y[:, None], classes)


def _try_boosting(comparison: Comparison, classes: bool) -> CandidateScore | None:
    X, y = comparison.X, comparison.y.astype(int) if classes else comparison.y
    if len(y) < _ROWS_TO_BOOST or (classes and not _can_classify(y)):
        return None
    booster = (HistGradientBoostingClassifier if classes else HistGradientBoostingRegressor)(
        max_leaf_nodes=8, max_features=0.5, max_bins=63, early_stopping=False, random_state=comparison.seed
    )
    splitter = (StratifiedKFold if classes else KFold)(
        _BOOSTING_FOLDS, shuffle=True, random_state=comparison.seed
    )
    fits = [(clone(booster).set_params(warm_start=True), train, held) for train, held in splitter.split(X, y)]
    # Each fit bins the columns anew, which in a wide table takes longer than its rounds.
    rounds = _FIRST_ROUNDS * (2 if X.shape[1] > len(y) else 1)

    def squared_errors(fit: tuple[Any, Array, Array]) -> list[float]:
        """On the rows held out, after each round."""
        model, train, held = fit
        model.set_params(max_iter=rounds).fit(X[train], y[train])
        if classes:
            return [np.sum((y[held] - stage[:, 1]) ** 2) for stage in model.staged_predict_proba(X[held])]
        return [np.sum((y[held] - stage) ** 2) for stage in model.staged_predict(X[held])]

    while True:
        errors = np.sum(map_quietly(squared_errors, fits, comparison.threads), axis=0) / len(y)
        # The last half of the rounds must gain a hundredth of the error that is left.
        if rounds >= _MAX_ROUNDS or errors[-1] > 0.99 * errors[rounds // 2]:
            break
        rounds *= 2
    # More rows bear more rounds.
    best = min(round((errors.argmin() + 1) * np.sqrt(len(comparison.all_y) / len(y))), _MAX_ROUNDS)
    booster.set_params(max_iter=best)
    return CandidateScore(
        float(errors.min()), lambda: booster.fit(comparison.all_X, comparison.all_y.astype(y.dtype))
    )


REGRESSORS = (
    Candidate("lasso", _try_lasso),
    Candidate("additive splines", _try_splines),
    Candidate("forest", partial(_try_forest, classes=False)),
    Candidate("boosting", partial(_try_boosting, classes=False), _BOOSTING_PENALTY),
)
CLASSIFIERS = (
    Candidate("logistic lasso", _try_logistic_lasso),
    Candidate("lasso", _try_lasso_for_a_rare_class),
    Candidate("additive splines", _try_splines),
    Candidate("forest", partial(_try_forest, classes=True)),
    Candidate("boosting", partial(_try_boosting, classes=True), _BOOSTING_PENALTY),
)
