"""The parts of docstrings that several public names share. `fill_doc` puts each in the place of its `$name`."""

import inspect
import re
from typing import TypeVar

Documented = TypeVar("Documented")

_PARTS = {
    "X": """X : array, sparse matrix or data frame of shape (n_samples, n_features)
    The predictors, with NaN for missing. A frame may be pandas, polars or Arrow, and hold text and categories.""",
    "y": """y : array-like of shape (n_samples,)
    Numbers, or two classes. `TowerOmnibus`, `TowerPCM` and `tower_test` also take more classes, as text or
    categories, and for survival a structured array of (event, time).""",
    "covariates": """covariates : array-like or data frame of shape (n_samples, n_covariates), default=None
    Always conditioned on, and never tested. The regressor gets them after the columns of X. None may be missing.""",
    "row_groups": """row_groups : array-like of shape (n_samples,), default=None
    Rows with one label are dependent, as one person's visits are. With None, exact copies and runs of serially
    correlated rows are sought, and taken as row groups with a warning.""",
    "estimator": """estimator : estimator or callable, default=None
    The regressor of y on X: anything with `fit` and `predict` (`predict_proba` for classes). None chooses among a
    lasso, additive splines, a forest and boosting. A function of X, or a `FrozenEstimator`, is used as it is, and
    must not have seen these rows.""",
    "x_model": """x_model : model of X, default=None
    The distribution of X: one of tpcm's models, or anything with `fit` and `resample`. It may be a
    `FrozenEstimator`. None chooses among a Gaussian, a Gaussian copula and the hidden Markov models.""",
    "groups": """groups : array-like of shape (n_features,) or mapping, default=None
    A label for each column, or for each column's name. Columns with one label are taken together.""",
    "splits": """train_size : float or int, default=0.45
    The share, or the number, of rows that the models are fitted on. The others are tested.
n_splits : int, default=1
    How many random splits to combine.""",
    "n_resamples": """n_resamples : int, default=25
    The draws over which the regressor is averaged, where that cannot be done exactly.""",
    "adjust": """adjust : bool, default=True
    Regress both residuals on functions of the other variables, which guards against a wrong model of X.""",
    "tail": """tail : {"auto", "normal", "saddlepoint"}, default="auto"
    How a statistic becomes a p-value. "auto" takes the saddlepoint approximation where the normal one is poor.""",
    "selection": """alpha : float, default=0.1
    The error rate that a list of findings is held to.
correction : {"bh", "by", "bonferroni", "holm"}, default="bh"
    The first two bound the false discovery rate, and the others the chance of any false finding.""",
    "level": """alpha : float, default=None
    The error rate. None takes the selector's.
correction : {"bh", "by", "bonferroni", "holm"}, default=None
    The correction for multiplicity. None takes the selector's.""",
    "random_state": """random_state : int, Generator or RandomState, default=None
    Seeds all that is random, including any `random_state` of your models that is None.""",
    "n_jobs": """n_jobs : int, default=None
    Threads. None takes the cores that the process may use. Results do not depend on it.""",
    "verbose": """verbose : bool, default=False
    Show every stage on standard error. Otherwise only a long one shows, on a terminal or in a notebook.""",
    "results": """result_ : Result
    The p-values and all that goes with them. Print it for a summary.
pvalues_ : ndarray of shape (n_groups,)
    One for each column, or for each group.""",
    "first_split": """estimator_, x_model_ : estimator
    The fitted regressor and model of X, of the first split.
train_indices_, test_indices_ : ndarray of int
    The rows of that split.""",
    "first_fold": """estimator_, x_model_ : estimator
    The fitted regressor and model of X. Of those that each fold fits anew, the first fold's.
folds_ : ndarray of shape (n_samples,)
    The fold in which each row is tested.""",
    "model_X": """X : array or data frame of shape (n_samples, n_features)
    The rows, with NaN for missing.""",
    "cluster_model": """n_clusters : int, default=12
    The number of ancestral haplotypes.
max_iter : int, default=25
    The most passes of EM over the rows.
tol : float, default=1e-4
    EM stops once a full pass gains less log-likelihood for each entry of X. 0 runs all passes.
$random_state
$n_jobs
shrinkage : float, default=0.1
    The weight, in haplotypes, of the prior that pulls each cluster towards the site's pooled values.
batch_size : int or None, default=64
    The early passes update the parameters after so many rows, or a 32nd of them if that is more. None is plain EM.
$verbose

Attributes
----------
allele_freq_, cluster_weights_, jump_prob_ : ndarray
    As in `from_parameters`.
$em_passes""",
    "em_passes": """n_iter_ : int
    The passes made.
log_likelihoods_ : ndarray of shape (n_passes,)
    The mean log-likelihood of a row in each pass.""",
    "variants": """variants : data frame or mapping
    The columns of `PREFIX.variants.tsv`, as in `GwasResult.variants`.""",
    "result": """result : Result
    A fitted selector's `result_`.""",
    "top": """top : int or None, default=30
    The most variables to show. Selected ones come first, and None shows all.""",
    "axes": """ax : matplotlib.axes.Axes, default=None
    Where to draw. None makes a new figure, which `ax.figure.savefig(path)` saves.

Returns
-------
matplotlib.axes.Axes
    What was drawn on.""",
    "simulation": """random_state : int, Generator or RandomState, default=None
    The seed.

Returns
-------
Simulation
    It unpacks as `X, y, support`.""",
    "run_covariates": """covar : path, default=None
    A file of numeric or text covariates.
covar_name, covar_categorical : str or list of str, default=()
    The covariates to use, by default all; and those whose numbers are labels.""",
    "running": """seed : int, default=1
    Seeds all that is random.
threads : int, default=None
    None takes the cores that the process may use. Results do not depend on it.
scheduler : str or dask.distributed.Client, default=None
    A Dask scheduler to run on.
keep_work : bool, default=False
    Keep `PREFIX.tpcm-work`, with any converted VCF or BGEN, for the next run.
verbose : bool, default=False
    Print the log to standard error too.""",
}


def _filled(text: str) -> str:
    return re.sub(r"(?m)^\$(\w+)$", lambda match: _filled(_PARTS[match[1]]), text)


def fill_doc(documented: Documented) -> Documented:
    if documented.__doc__:  # there is none under python -OO
        documented.__doc__ = _filled(inspect.cleandoc(documented.__doc__))
    return documented
