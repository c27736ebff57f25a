"""Chooses a regressor by its error on training rows that it did not see."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
# With fewer rows, only a straight line can be learnt.
_ROWS_TO_BEND = 30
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


class Trial(NamedTuple):
    """A model fitted to all rows, and its mean squared error on rows that it did not see."""

    model: Any
    error: float


class Contest(NamedTuple):
    """What the candidates are tried on. X is complete and numeric."""

    X: Array
    y: Array
    folds: KFold
    seed: int
    threads: int


class Candidate(NamedTuple):
    name: str
    enter: Callable[[Contest], Trial | None]  # None if it does not suit the data


def _try_lasso(contest: Contest) -> Trial:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        lasso = default_lasso(contest.X, contest.y, contest.folds).fit(contest.X, contest.y)
    return Trial(lasso, float(lasso[-1].mse_path_.mean(axis=1).min()))


def _try_splines(contest: Contest) -> Trial | None:
    X, y, folds = contest.X, contest.y, contest.folds
    is_two_valued = (np.equal(X, X.min(axis=0)) | np.equal(X, X.max(axis=0))).all()
    if len(y) < _ROWS_TO_BEND or X.size > _MAX_ADDITIVE_ENTRIES or is_two_valued:
        return None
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
    return Trial(model, float(np.mean(errors**2)))


def _try_forest(contest: Contest) -> Trial | None:
    X, y = contest.X, contest.y
    if len(y) < _ROWS_TO_BEND:
        return None
    forest = (
        default_forest(len(X), X.shape[1], contest.seed, contest.threads).set_params(oob_score=True).fit(X, y)
    )
    return Trial(forest.set_params(oob_score=False), float(np.mean((y - forest.oob_prediction_) ** 2)))


REGRESSORS = (
    Candidate("lasso", _try_lasso),
    Candidate("additive splines", _try_splines),
    Candidate("forest", _try_forest),
)


def choose_regressor(
    candidates: Sequence[Candidate], X: Array, y: Array, seed: int, threads: int
) -> tuple[Any, dict[str, float]]:
    """The fitted winner, and each candidate's out-of-sample R^2."""
    contest = Contest(X, y, KFold(min(FOLDS, len(y)), shuffle=True, random_state=seed), seed, threads)
    trials = {name: trial for name, enter in candidates if (trial := enter(contest)) is not None}
    best = min(trials.values(), key=lambda trial: trial.error)
    return best.model, {name: 1 - trial.error / (float(y.var()) or 1.0) for name, trial in trials.items()}
