"""What every method runs on, in memory and genome-wide.

A `Problem` holds the checked input. `fit_models` fits m and the law of X on a fold's training rows. A `Block` binds
them to its test rows, and gives each row's `Scores`. `pool` joins the folds' scores, and a `TestStep` makes `Tests`.
"""
