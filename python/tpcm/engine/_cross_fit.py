"""The loop over folds, for the methods that test every row."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tpcm._folds import Fold, in_row_order
from tpcm._runtime import next_seed, progress_bar
from tpcm.engine._block import Scores, bind, pool
from tpcm.engine._fit import Fitted, Settings, fit_models
from tpcm.engine._problem import Problem
from tpcm.engine._report import diagnose, tower_name
from tpcm.inference._diagnostics import Diagnostics
from tpcm.learners._choose import Chosen


class CrossFit(NamedTuple):
    scores: Scores  # pooled
    first: Fitted  # the first fold's models, which `tower` and `diagnostics` describe too
    tower: str
    diagnostics: Diagnostics
    has_means: bool  # whether the law of X gives conditional means, rather than draws alone


def cross_fit(
    problem: Problem, folds: list[Fold], settings: Settings, rng: np.random.Generator, *, slopes: bool = False
) -> CrossFit:
    """Fits and scores each fold. A default regressor is chosen on the first, and refitted on the others."""
    groups, predictions, parts = problem.groups.members, [], []
    verbose, settings = settings.verbose, replace(settings, verbose=False)
    for fold in progress_bar(verbose, "folds", folds):
        fitted, test = fit_models(problem, fold.train, settings, next_seed(rng)), problem.rows(fold.test)
        block = bind(fitted, test, settings)
        parts.append((block.score_slopes if slopes else block.score)(groups, settings, rng))
        predictions.append(fitted.regressor.scale.convert(block.tower.m))
        if fold is folds[0]:
            first, tower = fitted, tower_name(block, parts[0].sampled)
            _, diagnostics = diagnose(fitted, block, test)
        if settings.estimator is None and fitted.candidates:
            settings = replace(settings, estimator=Chosen(fitted.regressor.estimator))
    fit = problem.y.r_squared(in_row_order(predictions, folds))
    diagnostics = replace(diagnostics, regressor_r2=fit, n_test=problem.n)
    return CrossFit(pool(parts, folds), first, tower, diagnostics, block.conditionals.has_means)
