"""Chooses a default learner by its squared error on training rows that it did not see."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

from joblib import Parallel, delayed
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold
from threadpoolctl import ThreadpoolController

from tpcm.data._checks import Array
from tpcm.runtime._progress import progress_bar
from tpcm.runtime._threads import sampled_rows

FOLDS = 5
# The candidates are tried on at most so many rows, which rank them to about a hundredth of y's variance.
COMPARISON_ROWS = 5000


class Comparison(NamedTuple):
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


class CandidateScore(NamedTuple):
    error: float  # the mean squared error on rows that were held out
    fit: Callable[[], Any]  # gives the model on all rows; only the winner's is called


class Candidate(NamedTuple):
    name: str
    score: Callable[[Comparison], CandidateScore | None]  # None if it does not suit the data
    penalty_factor: float = 1  # multiplies its error in the choice


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def _quiet_and_serial() -> Iterator[None]:
    """Boosting's own threads would ignore `n_jobs`, and make its sums depend on their number."""
    with warnings.catch_warnings(), _thread_pools().limit(limits=1, user_api="openmp"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def map_quietly(fit: Callable[[Any], Any], items: Iterable[Any], threads: int) -> list[Any]:
    """fit(item) for each item. Learners that run on one thread share the cores in this way."""

    def serially(item: Any) -> Any:
        with _thread_pools().limit(limits=1, user_api="openmp"):  # each thread has a limit to itself
            return fit(item)

    # The filters are the process's, so they are set and restored outside the threads.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return list(Parallel(threads, require="sharedmem")(map(delayed(serially), items)))


def _comparison(X: Array, y: Array, seed: int, threads: int) -> Comparison:
    rows = sampled_rows(len(y), COMPARISON_ROWS)
    folds = KFold(min(FOLDS, len(y)), shuffle=True, random_state=seed)
    return Comparison(X[rows], y[rows], folds, seed, threads, X, y)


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
    comparison, variance = _comparison(X, y, seed, threads), variance or float(y.var()) or 1.0
    if comparison.is_sample and y.ndim == 1:
        variance *= float(comparison.y.var() / y.var()) or 1.0
    with _quiet_and_serial():
        entering = progress_bar(verbose, "choosing the regressor", candidates)
        scores = {
            candidate: score for candidate in entering if (score := candidate.score(comparison)) is not None
        }
        best = min(scores, key=lambda candidate: candidate.penalty_factor * scores[candidate].error)
        winner = scores[best].fit()
    return winner, {candidate.name: 1 - score.error / variance for candidate, score in scores.items()}


def held_out_scores(candidates: Sequence[Candidate], X: Array, y: Array, variance: float) -> Iterator[float]:
    """The same R^2, each computed when it is asked for."""
    for candidate in candidates:
        with _quiet_and_serial():
            score = candidate.score(_comparison(X, y, 0, 1))
        if score is not None:
            yield 1 - score.error / variance


class ChosenLearner(NamedTuple):
    """An earlier winner, to be fitted to other rows with no new comparison."""

    model: Any

    @property
    def has_threads(self) -> bool:
        return any(name.endswith("n_jobs") and value for name, value in self.model.get_params().items())

    def refit(self, X: Array, y: Array) -> Any:
        with _quiet_and_serial():
            return clone(self.model).fit(X, y.astype(int) if is_classifier(self.model) else y)
