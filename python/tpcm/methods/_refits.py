"""The regressions on all columns but a group's, which PCM and GCM run for each group."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from tpcm.data._checks import Array, warn
from tpcm.data._table import Table
from tpcm.engine._fit import describe
from tpcm.engine._settings import Settings
from tpcm.learners._candidates import EXTRA_TREES, RANDOM_FORESTS
from tpcm.learners._choose import FOLDS
from tpcm.options._policy import policy
from tpcm.outcomes import Outcome, Quantitative
from tpcm.runtime._progress import progress_bar
from tpcm.runtime._threads import n_threads, usable_cores
from tpcm.towers._estimators import is_classifier, is_frozen, picks_columns, seeded_copy
from tpcm.towers._regressor import fit_on_table, fit_regressor

_FORESTS = RANDOM_FORESTS + EXTRA_TREES
# Starting worker processes takes longer than the fits of this many groups.
_FITS_WORTH_A_PROCESS = 10


def check_refittable(method: str, **estimators: Any) -> None:
    for name, estimator in estimators.items():
        if estimator is not None and is_frozen(estimator):
            raise ValueError(
                f"{method} refits {name} for each variable, so it cannot be frozen or a plain function"
            )


def template_of(chosen: Any) -> Any:
    """An unfitted default learner for other targets. The lasso's penalties were scaled to y."""
    if isinstance(chosen, Pipeline) and isinstance(chosen[-1], LassoCV):
        return make_pipeline(
            StandardScaler(), LassoCV(cv=min(FOLDS, chosen[-1].cv.n_splits), tol=1e-3, eps=0.01)
        )
    return clone(chosen).set_params(n_jobs=1) if isinstance(chosen, _FORESTS) else clone(chosen)


def counterpart(estimator: Any, classifier: bool) -> Any:
    """A learner of the wanted kind that resembles `estimator`: itself, a forest with its settings, or a linear one."""
    positive_only = hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).target_tags.positive_only
    if is_classifier(estimator) == classifier and not positive_only:
        return estimator
    if isinstance(estimator, Pipeline) and isinstance(estimator[-1], _FORESTS):
        return Pipeline([*estimator.steps[:-1], ("forest", counterpart(estimator[-1], classifier))])
    if isinstance(estimator, _FORESTS):
        forest = (EXTRA_TREES if isinstance(estimator, EXTRA_TREES) else RANDOM_FORESTS)[classifier]()
        settings = estimator.get_params()
        return forest.set_params(
            **{key: settings[key] for key in forest.get_params().keys() & settings.keys() - {"criterion"}}
        )
    return make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000) if classifier else LassoCV(cv=3))


def check_width(method: str, table: Table) -> None:
    rows, columns = table.values.shape
    if columns > policy.columns_per_row * rows:
        warn(
            f"{method} takes residuals in sample, and with {columns} columns on {rows} rows its p-values can be too "
            "small unless the estimator is strongly regularised; prefer TowerPCM or TowerGCM"
        )


def without(table: Table, columns: Array, estimator: Any) -> Table:
    """An array loses the columns. In a frame, where any estimator may pick its own, each is made constant."""
    kept = np.setdiff1d(np.arange(len(table.levels)), columns)
    if len(kept) and table.labels is None and not picks_columns(estimator):
        return table.columns(kept)
    values = table.values.copy(order="F")
    values[:, columns] = np.nan_to_num(np.fmax.reduce(values[:, columns]))
    return replace(table, values=values)


def regress(estimator: Any, table: Table, y: Outcome, seed: int) -> Callable[[Table], Array]:
    """The fitted mean of y, with two classes as 0 and 1."""
    informative = np.ptp(y.values) > 0 and (np.fmin.reduce(table.values) < np.fmax.reduce(table.values)).any()
    regressor = fit_regressor(seeded_copy(estimator, seed) if informative else DummyRegressor(), table, y)
    return lambda rows: regressor.on_test_scale(rows.values)


def regress_x(estimator: Any, table: Table, target: Array, seed: int) -> Callable[[Table], Array]:
    """The fitted mean of a function of X, which an estimator that suits y may refuse."""
    try:
        return regress(estimator, table, Quantitative(target), seed)
    except ValueError as error:
        raise ValueError(
            f"{describe(estimator)} could not regress a function of X on the other columns ({error}); pass an "
            "x_estimator that takes any real target"
        ) from error


def classify(estimator: Any, table: Table, codes: Array, n_codes: int, seed: int) -> Callable[[Table], Array]:
    """The fitted probability of each code, (n, n_codes). Rows with a negative code are not learnt from."""
    seen = np.flatnonzero(codes >= 0)
    classes, target = np.unique(codes[seen], return_inverse=True)
    if len(seen):
        model = seeded_copy(estimator, seed) if len(classes) > 1 else DummyClassifier()
        feed = fit_on_table(model, table.rows(seen), target)

    def probabilities(rows: Table) -> Array:
        out = np.zeros((len(rows.values), n_codes))
        if len(seen):
            out[:, classes] = model.predict_proba(feed(feed.filled(rows.values)))
        return out

    return probabilities


def for_each(work: Callable[[Array], Any], groups: Sequence[Array], settings: Settings) -> list[Any]:
    # Each worker is a process with its own copy of the libraries, so spare ones only cost memory.
    workers = min(n_threads(settings.n_jobs), usable_cores(), len(groups))
    if settings.n_jobs is None and len(groups) <= _FITS_WORTH_A_PROCESS:
        workers = 1
    jobs = Parallel(workers, return_as="generator")(delayed(work)(group) for group in groups)
    return list(progress_bar(settings.verbose, "variables", jobs, len(groups)))
