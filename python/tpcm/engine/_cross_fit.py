"""The loop over folds, for the methods that test every row."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from tpcm.data._checks import Array
from tpcm.engine._block import Block, Scores, bind, pool
from tpcm.engine._fit import Fitted, fit_models
from tpcm.engine._folds import Fold, in_row_order
from tpcm.engine._problem import Problem
from tpcm.engine._report import diagnose, tower_name
from tpcm.engine._settings import Settings
from tpcm.inference._diagnostics import Diagnostics
from tpcm.learners._choose import ChosenLearner, map_quietly
from tpcm.models._laws import Conditionals
from tpcm.runtime._progress import progress_bar
from tpcm.runtime._threads import n_threads, next_seed
from tpcm.towers._estimators import is_frozen

# In a larger table, each fold's rows and tower are made again when they are needed, rather than kept.
_KEPT_ENTRIES = 2**22


@dataclass(frozen=True)
class FoldBlocks:
    """Each fold's models, bound to its test rows."""

    problem: Problem
    folds: list[Fold]
    fits: list[Fitted]
    settings: Settings
    law_of_fold: Callable[[int], Conditionals] | None
    _kept: dict[int, Block] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Block]:
        for k, (fold, fitted) in enumerate(zip(self.folds, self.fits, strict=True)):
            block = self._kept.get(k)
            if block is None:
                law = self.law_of_fold(k) if self.law_of_fold else None
                block = bind(fitted, self.problem.rows(fold.test), self.settings, law)
            if self.problem.x.values.size <= _KEPT_ENTRIES:
                self._kept[k] = block
            yield block


class CrossFit(NamedTuple):
    scores: Scores  # pooled
    first: Fitted  # the first fold's models, which `tower` and `diagnostics` describe too
    tower: str
    diagnostics: Diagnostics
    has_means: bool  # whether the law of X gives conditional means, rather than draws alone
    blocks: Iterable[Block]


def _fit_folds(problem: Problem, folds: list[Fold], settings: Settings, seeds: list[int]) -> Iterator[Fitted]:
    """A default regressor is chosen on the first fold, and refitted on the others."""
    first = fit_models(problem, folds[0].train, settings, seeds[0])
    yield first

    threads = 1
    if settings.estimator is None and first.candidates:
        chosen = ChosenLearner(first.regressor.estimator)
        settings = replace(settings, estimator=chosen)
        if not chosen.has_threads and is_frozen(settings.x_model):
            threads = n_threads(settings.n_jobs)

    def fit(k: int) -> Fitted:
        return fit_models(problem, folds[k].train, settings, seeds[k])

    others = range(1, len(folds))
    yield from map_quietly(fit, others, threads) if threads > 1 else map(fit, others)


def cross_fit(
    problem: Problem,
    folds: list[Fold],
    settings: Settings,
    rng: np.random.Generator,
    *,
    slopes: bool = False,
    law_of_fold: Callable[[int], Conditionals] | None = None,
) -> CrossFit:
    """Fits each fold's models, and pools the scores of their test rows.

    `law_of_fold` gives the law of X on a fold's test rows, if that is not the one that the settings give.
    """
    quiet = replace(settings, verbose=False)
    fitting = _fit_folds(problem, folds, quiet, [next_seed(rng) for _ in folds])
    fits = list(progress_bar(settings.verbose, "folds", fitting, len(folds)))
    blocks = FoldBlocks(problem, folds, fits, quiet, law_of_fold)
    predictions: list[Array] = []

    def score(block: Block) -> Scores:
        predictions.append(block.tower.regressor.scale.convert(block.tower.m))
        return (block.score_slopes if slopes else block.score)(problem.groups.members, quiet, rng)

    others = iter(blocks)
    first = next(others)
    scoring = progress_bar(settings.verbose, "towers", chain([first], others), len(folds))
    scores = pool(map(score, scoring), folds)
    _, diagnostics = diagnose(fits[0], first, problem.rows(folds[0].test))
    r2 = problem.y.r_squared(in_row_order(predictions, folds))
    diagnostics = replace(diagnostics, regressor_r2=r2, n_test=problem.n)
    tower = tower_name(first, scores.sampled)
    return CrossFit(scores, fits[0], tower, diagnostics, first.conditionals.has_means, blocks)
