"""Tower PCM, by the lines of Algorithm 3 in Chakraborty, Zhang and Katsevich (arXiv:2409.09512).

The formulas below are exactly what runs with `adjust=False, tail="normal"`. By default the test step first regresses
both factors of R on the other variables, and may put a saddlepoint tail's normal score in the place of T.
docs/mathematics.md has each of those formulas beside its function.
"""

from dataclasses import replace

import numpy as np

from tpcm import _core
from tpcm.engine._block import bind
from tpcm.engine._contrasts import contrasts_of, join_learned
from tpcm.engine._fit import Fitted, fit_models, possible_rows
from tpcm.engine._folds import Fold
from tpcm.engine._problem import Problem
from tpcm.engine._report import diagnose, one_sided_result, tower_name
from tpcm.engine._settings import Settings
from tpcm.engine._step import TestStep
from tpcm.inference._result import Result
from tpcm.runtime._threads import next_seed


def tower_pcm(
    problem: Problem, fold: Fold, settings: Settings, rng: np.random.Generator
) -> tuple[Result, Fitted]:
    # Split the data: `_folds.one_split` drew `fold`, whose `test` is the paper's D1 and whose `train` is D2.
    # Estimate E[Y | X] on D2 and call it m. Estimate the law of X on D2.
    fitted = fit_models(problem, fold.train, settings, next_seed(rng))
    return test_fitted(fitted, problem.rows(fold.test), settings, rng), fitted


def test_fitted(fitted: Fitted, test: Problem, settings: Settings, rng: np.random.Generator) -> Result:
    """The loop over j, for all j at once. A group of columns may stand in place of each j."""
    # A row that the law of X rules out has no conditional law, and is left out with a warning.
    test = possible_rows(fitted.x_model, test, settings)
    block, groups = bind(fitted, test, settings), test.groups.members

    # m_j = E[m(X) | X_-j] on D1: a sum over the values of a discrete X_j, and else an integral or a mean of
    # draws (`towers._average.average` lists the routes).
    # `scores.means` holds m_j, and `scores.xi` holds m - m_j.
    scores = block.score(groups, settings, rng)

    # R_ij = (Y_i - m_j) (m - m_j) and T_j = sqrt(n) mean(R) / sd(R).
    # In cpp/src/stats/, `TestStep::run` calls `test_groups`, and that `studentise`.
    # A y of numbers or of two classes is its own one contrast. xi is called the learned direction, since m chose it.
    contrasts = list(contrasts_of(test, groups, scores, settings.adjust))
    parts = [
        TestStep.of_table(c.problem, c.scores, settings).test_learned(groups, c.scores) for c in contrasts
    ]
    tests = join_learned(parts, contrasts)

    # p_j = 1 - Phi(T_j).
    result = one_sided_result("TowerPCM", test, tests, test.y.gain_unit(fitted.regressor.scale))

    # The rest only describes the fit. xi is zero both where m ignores a group and where the others determine it.
    leftover, diagnostics = diagnose(fitted, block, test)
    is_used = np.bincount(test.groups.of_column, scores.strength) > 0
    result.status[is_used & (result.status == "unused") & (leftover < _core.DETERMINED)] = "collinear"
    return replace(
        result,
        leftover_variance=np.fmin(leftover, tests.linear_leftover),
        tower=tower_name(block, scores.sampled),
        diagnostics=diagnostics,
    )
