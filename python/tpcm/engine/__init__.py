"""What every method runs on, in memory and genome-wide.

A `Problem` holds the checked input. `fit_models` fits m and the law of X on a fold's training rows. A `Block` binds
them to its test rows, and gives each row's `Scores`. `pool` joins the folds' scores, and a `TestStep` makes `Tests`.
"""

from tpcm.engine._block import Block, Scores, bind, pool
from tpcm.engine._fit import Fitted, fit_models
from tpcm.engine._problem import Problem, as_problem
from tpcm.engine._step import Tests, TestStep, Variables

__all__ = [
    "Block",
    "Fitted",
    "Problem",
    "Scores",
    "TestStep",
    "Tests",
    "Variables",
    "as_problem",
    "bind",
    "fit_models",
    "pool",
]
