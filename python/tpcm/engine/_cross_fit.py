"""The loop over folds, for the methods that test every row."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tpcm._folds import Fold, in_row_order
from tpcm._progress import progress_bar
from tpcm._runtime import next_seed
from tpcm._settings import Settings
from tpcm.engine._block import Block, Scores, bind, pool
from tpcm.engine._fit import Fitted, fit_models
from tpcm.engine._problem import Problem
from tpcm.engine._report import diagnose, tower_name
from tpcm.inference._diagnostics import Diagnostics
from tpcm.inference._policy import policy
from tpcm.learners._choose import Chosen
from tpcm.models._laws import Conditionals


class CrossFit(NamedTuple):
    scores: Scores  # pooled
    first: Fitted  # the first fold's models, which `tower` and `diagnostics` describe too
    tower: str
    diagnostics: Diagnostics
    has_means: bool  # whether the law of X gives conditional means, rather than draws alone
    blocks: Callable[[], Iterable[Block]]  # of each fold


def cross_fit(
    problem: Problem,
    folds: list[Fold],
    settings: Settings,
    rng: np.random.Generator,
    *,
    slopes: bool = False,
    law_of_fold: Callable[[int], Conditionals] | None = None,
) -> CrossFit:
    """Fits and scores each fold. A default regressor is chosen on the first, and refitted on the others.

    `law_of_fold` gives the law of X on a fold's test rows, if that is not the one that the settings give.
    """
    groups, quiet = problem.groups.members, replace(settings, verbose=False)
    fits: list[Fitted] = []
    kept: dict[int, Block] = {}
    predictions, described = [], []

    def block_of(k: int) -> Block:
        if k in kept:
            return kept[k]
        block = bind(fits[k], problem.rows(folds[k].test), quiet, law_of_fold and law_of_fold(k))
        if problem.x.values.size <= policy.omnibus.kept_entries:
            kept[k] = block
        return block

    def scores_of(k: int) -> Scores:
        is_chosen = k > 0 and settings.estimator is None and fits[0].candidates
        chosen = replace(quiet, estimator=Chosen(fits[0].regressor.estimator)) if is_chosen else quiet
        fits.append(fit_models(problem, folds[k].train, chosen, next_seed(rng)))
        block = block_of(k)
        scores = (block.score_slopes if slopes else block.score)(groups, quiet, rng)
        predictions.append(fits[k].regressor.scale.convert(block.tower.m))
        if k == 0:
            _, diagnostics = diagnose(fits[0], block, problem.rows(folds[0].test))
            described.append((tower_name(block, scores.sampled), diagnostics, block.conditionals.has_means))
        return scores

    scores = pool(map(scores_of, progress_bar(settings.verbose, "folds", range(len(folds)))), folds)
    ((tower, diagnostics, has_means),) = described
    fit = problem.y.r_squared(in_row_order(predictions, folds))
    diagnostics = replace(diagnostics, regressor_r2=fit, n_test=problem.n)
    return CrossFit(scores, fits[0], tower, diagnostics, has_means, lambda: map(block_of, range(len(folds))))
