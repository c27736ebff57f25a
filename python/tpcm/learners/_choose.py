"""Chooses a default learner by its squared error on training rows that it did not see."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold
from threadpoolctl import ThreadpoolController

from tpcm._checks import Array
from tpcm._progress import progress_bar
from tpcm._runtime import sampled_rows

FOLDS = 5
# The candidates are tried on at most so many rows, which rank them to about a hundredth of y's variance.
CONTEST_ROWS = 5000


class Contest(NamedTuple):
    """What the candidates are tried on. X is complete and numeric, and two classes are 0 and 1."""

    X: Array
    y: Array
    folds: KFold
    seed: int
    threads: int
    all_X: Array  # what the winner is fitted to; X and y are a sample of these
    all_y: Array

    @property
    def is_sample(self) -> bool:
        return len(self.y) < len(self.all_y)


class Trial(NamedTuple):
    error: float  # the mean squared error on rows that were held out
    fit: Callable[[], Any]  # gives the model on all rows; only the winner's is called


class Candidate(NamedTuple):
    name: str
    enter: Callable[[Contest], Trial | None]  # None if it does not suit the data
    handicap: float = 1  # multiplies its error in the choice


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def _quiet_and_serial() -> Iterator[None]:
    """Boosting's own threads would ignore `n_jobs`, and make its sums depend on their number."""
    with warnings.catch_warnings(), _thread_pools().limit(limits=1, user_api="openmp"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def _contest(X: Array, y: Array, seed: int, threads: int) -> Contest:
    rows, folds = (
        sampled_rows(len(y), CONTEST_ROWS),
        KFold(min(FOLDS, len(y)), shuffle=True, random_state=seed),
    )
    return Contest(X[rows], y[rows], folds, seed, threads, X, y)


def choose_regressor(
    candidates: Sequence[Candidate],
    X: Array,
    y: Array,
    seed: int,
    threads: int,
    variance: float | None = None,
    verbose: bool = False,
) -> tuple[Any, dict[str, float]]:
    """The fitted winner, and each candidate's out-of-sample R^2. `variance` is the error of no fit, if not y's."""
    contest, variance = _contest(X, y, seed, threads), variance or float(y.var()) or 1.0
    if contest.is_sample and y.ndim == 1:
        variance *= float(contest.y.var() / y.var()) or 1.0
    with _quiet_and_serial():
        entering = progress_bar(verbose, "choosing the regressor", candidates)
        trials = {own: trial for own in entering if (trial := own.enter(contest)) is not None}
        winner = trials[min(trials, key=lambda own: own.handicap * trials[own].error)].fit()
    return winner, {own.name: 1 - trial.error / variance for own, trial in trials.items()}


def held_out_scores(candidates: Sequence[Candidate], X: Array, y: Array, variance: float) -> Iterator[float]:
    """The same R^2, each computed when it is asked for."""
    for candidate in candidates:
        with _quiet_and_serial():
            trial = candidate.enter(_contest(X, y, 0, 1))
        if trial is not None:
            yield 1 - trial.error / variance


class Chosen(NamedTuple):
    """An earlier winner, to be fitted to other rows with no new contest."""

    model: Any

    def refit(self, X: Array, y: Array) -> Any:
        with _quiet_and_serial():
            return clone(self.model).fit(X, y.astype(int) if is_classifier(self.model) else y)
