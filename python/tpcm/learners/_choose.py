"""Chooses a regressor by its error on training rows that it did not see."""

import warnings
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from tpcm._checks import Array
from tpcm.learners._additive import AdditiveSplines

FOLDS = 5
# The additive model holds six numbers for each entry of X.
_MAX_ADDITIVE_ENTRIES = 20_000_000


def default_forest(n: int, p: int, seed: int, threads: int) -> RandomForestRegressor:
    """Large leaves keep the fit smooth, which the test's power needs more than a close fit."""
    return RandomForestRegressor(
        200,
        min_samples_leaf=int(max(np.clip(n // 30, 2, 10), n // 1000)),
        max_features=min(p, max(2, round(np.sqrt(p)))),
        random_state=seed,
        n_jobs=threads,
    )


def default_lasso(X: Array, y: Array, folds: Any) -> Pipeline:
    centred = X - X.mean(axis=0)
    largest = np.max(np.abs(np.einsum("ij,i->j", centred, y)) / np.maximum(X.std(axis=0), 1e-300)) / len(y)
    penalties = max(largest, 1e-12) * np.geomspace(1.001, 0.01 if X.shape[1] > len(y) else 0.002, 30)
    return make_pipeline(StandardScaler(), LassoCV(alphas=penalties, cv=folds, tol=1e-3))


def _additive(X: Array, y: Array, folds: KFold) -> tuple[float, AdditiveSplines]:
    model = AdditiveSplines()
    bases = model._bases(X)
    designs = np.array([basis.design.T for basis in bases])
    errors = np.empty(len(y))
    for train, held in folds.split(X):
        # The coordinate updates need each column's functions orthonormal on the fold's own rows.
        part = designs - designs[:, :, train].mean(axis=2, keepdims=True)
        gram = part[:, :, train] @ part[:, :, train].transpose(0, 2, 1) + 1e-9 * np.eye(part.shape[1])
        part = np.linalg.inv(np.linalg.cholesky(gram)) @ part
        weights = model._weights(np.ascontiguousarray(part[:, :, train]), y[train])[0]
        errors[held] = y[held] - y[train].mean() - np.einsum("jk,jkn->n", weights, part[:, :, held])
    model.n_features_in_ = X.shape[1]
    model._fit_bases(bases, y)
    return float(np.mean(errors**2)), model


def choose_regressor(X: Array, y: Array, seed: int, threads: int) -> tuple[Any, dict[str, float]]:
    """The fitted winner, and each candidate's out-of-sample R^2. X is complete and numeric."""
    (n, p), folds = X.shape, KFold(min(FOLDS, len(y)), shuffle=True, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        lasso = default_lasso(X, y, folds).fit(X, y)
    fits = {"lasso": (float(lasso[-1].mse_path_.mean(axis=1).min()), lasso)}
    if n >= 30:
        two_valued = (np.equal(X, X.min(axis=0)) | np.equal(X, X.max(axis=0))).all()
        if n * p <= _MAX_ADDITIVE_ENTRIES and not two_valued:
            fits["additive splines"] = _additive(X, y, folds)
        forest = default_forest(n, p, seed, threads).set_params(oob_score=True).fit(X, y)
        fits["forest"] = float(np.mean((y - forest.oob_prediction_) ** 2)), forest.set_params(oob_score=False)
    best = min(fits, key=lambda name: fits[name][0])
    return fits[best][1], {name: 1 - error / (float(y.var()) or 1.0) for name, (error, _) in fits.items()}
