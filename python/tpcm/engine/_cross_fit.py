"""The loop over folds, for the methods that test every row."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tpcm._folds import Fold, in_row_order
from tpcm._runtime import next_seed, progress_bar
from tpcm.engine._block import Block, Scores, bind, pool
from tpcm.engine._fit import Fitted, Settings, fit_models
from tpcm.engine._problem import Problem
from tpcm.engine._report import diagnose, tower_name
from tpcm.inference._diagnostics import Diagnostics
from tpcm.learners._choose import Chosen
from tpcm.models._laws import Conditionals


class CrossFit(NamedTuple):
    scores: Scores  # pooled
    first: Fitted  # the first fold's models, which `tower` and `diagnostics` describe too
    tower: str
    diagnostics: Diagnostics
    blocks: list[Block]  # of each fold

    @property
    def has_means(self) -> bool:
        """Whether the law of X gives conditional means, rather than draws alone."""
        return self.blocks[0].conditionals.has_means


def cross_fit(
    problem: Problem,
    folds: list[Fold],
    settings: Settings,
    rng: np.random.Generator,
    *,
    slopes: bool = False,
    laws: Sequence[Conditionals] | None = None,
) -> CrossFit:
    """Fits and scores each fold. A default regressor is chosen on the first, and refitted on the others.

    `laws` has the law of X on each fold's test rows, if that is not the one that the settings give.
    """
    groups, predictions, parts, blocks = problem.groups.members, [], [], []
    verbose, settings = settings.verbose, replace(settings, verbose=False)
    for k, fold in enumerate(progress_bar(verbose, "folds", folds)):
        fitted, test = fit_models(problem, fold.train, settings, next_seed(rng)), problem.rows(fold.test)
        block = bind(fitted, test, settings, laws[k] if laws else None)
        blocks.append(block)
        parts.append((block.score_slopes if slopes else block.score)(groups, settings, rng))
        predictions.append(fitted.regressor.scale.convert(block.tower.m))
        if fold is folds[0]:
            first, tower = fitted, tower_name(block, parts[0].sampled)
            _, diagnostics = diagnose(fitted, block, test)
        if settings.estimator is None and fitted.candidates:
            settings = replace(settings, estimator=Chosen(fitted.regressor.estimator))
    fit = problem.y.r_squared(in_row_order(predictions, folds))
    diagnostics = replace(diagnostics, regressor_r2=fit, n_test=problem.n)
    return CrossFit(pool(parts, folds), first, tower, diagnostics, blocks)
