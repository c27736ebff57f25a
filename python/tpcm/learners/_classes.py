"""The default learners for more than two classes. Their error is the Brier score, summed over the classes."""

from typing import Any

import numpy as np
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

from tpcm.data._checks import Array
from tpcm.learners._candidates import ROWS_TO_BEND, score_forest, suits_splines
from tpcm.learners._choose import Candidate, CandidateScore, Comparison

_FOLDS = 3
# The prior variances of a standardised column's coefficients, tried in turn until the error rises.
_VARIANCES = (0.003, 0.03, 0.3, 3.0)
# A ridge penalty drops no column, so in a wider table the best so many are also tried alone.
_SCREENED = 16


def _separation(X: Array, y: Array) -> Array:
    """The share of each column's variance that lies between the classes."""
    classes, counts = np.unique(y, return_counts=True)
    sums = (y == classes[:, None]) @ (X - X.mean(axis=0))
    return (sums**2).T @ (1 / counts) / np.maximum(len(y) * X.var(axis=0), 1e-300)


def _held_out_error(model: Any, comparison: Comparison) -> float:
    X, y = comparison.X, comparison.y
    errors = 1.0 * (y[:, None] == np.arange(y.max() + 1))
    for train, held in KFold(_FOLDS, shuffle=True, random_state=comparison.seed).split(X):
        if np.ptp(y[train]) > 0:
            errors[np.ix_(held, np.unique(y[train]))] -= model.fit(X[train], y[train]).predict_proba(X[held])
    return float(np.sum(errors**2) / len(y))


def _best_multinomial(comparison: Comparison, *transformers: Any) -> CandidateScore:
    tried: list[tuple[float, Pipeline]] = []
    width = comparison.X.shape[1]
    for kept in [width, _SCREENED] if width > 2 * _SCREENED else [width]:
        least = np.inf
        for variance in _VARIANCES:
            screen = [SelectKBest(_separation, k=kept)] if kept < width else []
            model = make_pipeline(*screen, *transformers, LogisticRegression(C=variance, tol=1e-3))
            tried.append((error := _held_out_error(model, comparison), model))
            if error > least:
                break
            least = error
    error, best = min(tried, key=lambda each: each[0])
    return CandidateScore(error, lambda: best.fit(comparison.all_X, comparison.all_y))


def _try_multinomial(comparison: Comparison) -> CandidateScore:
    return _best_multinomial(comparison, StandardScaler())


def _try_splines(comparison: Comparison) -> CandidateScore | None:
    if not suits_splines(comparison):
        return None
    return _best_multinomial(comparison, SplineTransformer(n_knots=4, degree=2), StandardScaler())


def _try_forest(comparison: Comparison) -> CandidateScore | None:
    y = comparison.y
    return (
        score_forest(comparison, y[:, None] == np.unique(y), classes=True) if len(y) >= ROWS_TO_BEND else None
    )


MULTICLASS = (
    Candidate("multinomial", _try_multinomial),
    Candidate("multinomial splines", _try_splines),
    Candidate("forest", _try_forest),
)
