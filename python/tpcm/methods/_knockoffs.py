"""Model-X knockoffs (Candes, Fan, Janson and Lv 2018), with the knockoff+ threshold."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from tpcm.data._checks import Array, check_choice, listing, warn
from tpcm.data._scaling import is_badly_scaled
from tpcm.data._table import Table, one_hot
from tpcm.engine._fit import describe, learn_x_model, possible_rows
from tpcm.engine._problem import Problem
from tpcm.engine._step import guard
from tpcm.inference._diagnostics import Diagnostics
from tpcm.inference._result import Result
from tpcm.learners._candidates import default_forest, default_lasso
from tpcm.learners._choose import FOLDS
from tpcm.methods._exchange import poor_knockoffs
from tpcm.methods._joint import needs_joint_model
from tpcm.methods._refits import check_refittable
from tpcm.methods._selector import Selector
from tpcm.models._choose import chain_alphabet, choose_model
from tpcm.models._copula import GaussianCopula
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._threads import Seed, n_threads, next_seed
from tpcm.towers._estimators import is_classifier, picks_columns, seeded_copy, unfreeze, unwrap

_WHY_NO_FRAME = "Knockoffs fits one matrix of numbers that holds each column and its copy"
_MEND = "pass a plain lasso or forest, or use TowerOmnibus"


def _importances(estimator: Any, width: int) -> Array:
    model = unwrap(estimator)
    model = unwrap(model[-1]) if isinstance(model, Pipeline) else model
    values = np.abs(np.ravel(getattr(model, "feature_importances_", getattr(model, "coef_", []))))
    if len(values) != width:
        raise ValueError(
            f"Knockoffs needs an estimator with one feature_importances_ or coef_ for each column, which "
            f"{describe(model)} lacks; use a lasso or a forest"
        )
    return values


@fill_doc
class Knockoffs(Selector):
    """Selects variables that beat their own synthetic copies, at a false discovery rate of `alpha`.

    There are no p-values: `result_.statistics` holds each variable's importance less its copy's, and
    `result_.adjusted_pvalues()` the least `alpha` that selects it. It cannot select fewer than 1 / alpha.

    Parameters
    ----------
    estimator : estimator, default=None
        Anything with `coef_` or `feature_importances_` once fitted. None takes `statistic`.
    x_model : model of X, default=None
        One of tpcm's models, or anything with `fit` and `knockoffs(X, random_state)`. None chooses.
    statistic : {"lasso", "forest"}, default="lasso"
        The learner whose importances are compared.
    adjust : bool, default=True
        Leave out the variables that can be told from their copies, with the status "poor_knockoff". This guards against
        a wrong model of X.
    alpha : float, default=0.1
        The false discovery rate.
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    result_ : Result
        The statistics and the findings. Its p-values, and `pvalues_`, are NaN.
    estimator_, x_model_ : estimator
        The fitted learner and model of X.
    knockoffs_ : ndarray of shape (n_samples, n_features)
        The copies.
    """

    def __init__(
        self,
        estimator: Any = None,
        x_model: Any = None,
        *,
        statistic: str = "lasso",
        adjust: bool = True,
        alpha: float = 0.1,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.x_model = x_model
        self.statistic = statistic
        self.adjust = adjust
        self.alpha = alpha
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_settings(self) -> None:
        super()._check_settings()
        check_choice("statistic", self.statistic, ("lasso", "forest"))
        check_refittable("Knockoffs", estimator=self.estimator)
        if picks_columns(self.estimator):
            raise ValueError(f"{_WHY_NO_FRAME}, so it cannot use an estimator that picks columns; {_MEND}")
        if self.x_model is not None and not hasattr(unfreeze(self.x_model), "knockoffs"):
            raise TypeError(
                "x_model must be one of tpcm's models, or have a method knockoffs(X, random_state)"
            )

    def _learner(self, design: Array, y: Array, seed: int) -> Any:
        if self.estimator is not None:
            return seeded_copy(self.estimator, seed)
        if self.statistic == "forest":
            return default_forest(design, seed, n_threads(self.n_jobs))
        return default_lasso(design, y, KFold(FOLDS, shuffle=True, random_state=seed))

    def _run(self, problem: Problem, rng: np.random.Generator) -> Result:
        problem, settings, seed = (
            problem.rows().independent_rows("Knockoffs", rng),
            self._settings,
            next_seed(rng),
        )
        joint = needs_joint_model("Knockoffs", self.x_model, problem)
        alphabet = chain_alphabet(problem.x) if self.x_model is None and not joint else 0
        if alphabet:
            # Only a chain has an exact sampler for codes, so here it need only be no worse than the copula.
            self.x_model_ = choose_model(problem.x, alphabet, seed, self.n_jobs, margin=-1)
        else:
            train, whole = (problem.with_covariates(), None) if joint else (problem.x, problem.x)
            self.x_model_ = learn_x_model(train, whole, settings, seed)
        problem = possible_rows(self.x_model_, problem, settings)
        x, p = problem.x, len(problem.x.levels)
        if isinstance(self.x_model_, GaussianCopula) and self.x_model_._has_discrete_columns(p):
            warn("knockoffs of discrete columns under a copula are approximate; prefer TowerPCM")
        if p * self.alpha < 1:
            warn(f"knockoffs select at least 1 / alpha variables or none, and X has only {p}; raise alpha")
        if np.isnan(x.values).any():
            warn(
                "with missing values, knockoffs can select the neighbours of a true variable; prefer TowerPCM"
            )
        modelled = problem.with_covariates().values if joint else x.values
        copies = np.asarray(self.x_model_.knockoffs(modelled, random_state=next_seed(rng)), dtype=np.float64)
        if copies.shape != modelled.shape:
            raise ValueError(f"x_model.knockoffs must return shape {modelled.shape}, not {copies.shape}")
        self.knockoffs_ = np.where(np.isnan(x.values), np.nan, copies[:, :p])
        # A learner may favour the earlier of two like columns, so a coin decides which of each pair is first.
        swap = rng.random(p) < 0.5
        pairs = np.hstack(
            [np.where(swap, self.knockoffs_, x.values), np.where(swap, x.values, self.knockoffs_)]
        )
        table = Table(pairs, None, x.levels * 2).beside(problem.covariates)
        design, source = one_hot(
            np.where(np.isnan(table.values), table.fill_values(), table.values), table.levels
        )
        if self.estimator is None and is_badly_scaled(design).any():
            design = StandardScaler().fit_transform(design)
        y = problem.y.numbers
        self.estimator_ = self._learner(design, y, seed)
        target = y.astype(int) if is_classifier(self.estimator_) and problem.y.has_classes else y
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                self.estimator_.fit(design, target)
        except Exception as error:
            raise ValueError(
                f"{_WHY_NO_FRAME}, on which {describe(self.estimator_)} failed ({error}); {_MEND}"
            ) from error
        totals = np.bincount(source, _importances(self.estimator_, len(source)))
        statistics = np.where(swap, -1, 1) * (totals[:p] - totals[p : 2 * p]) + 0.0
        guards = guard(problem, problem.groups.members, problem.groups.members, settings.run)
        status = np.array(
            ["collinear" if guarded.determined else "tested" for guarded in guards], dtype=object
        )
        if self.adjust:
            wanted = np.flatnonzero((status == "tested") & (statistics != 0))
            poor = poor_knockoffs(x, self.knockoffs_, wanted)
            status[poor] = "poor_knockoff"
            if len(poor):
                warn(
                    f"{len(poor)} of the {p} variables ({listing(x.names[j] for j in poor)}) can be told from their "
                    "knockoffs and are not tested, and the other findings are in doubt too; use "
                    "TowerPCM, or a better model of X"
                )
        statistics[status != "tested"] = np.nan
        diagnostics = Diagnostics(
            describe(self.estimator_),
            describe(self.x_model_),
            n_train=problem.n,
            n_test=problem.n,
            dropped_covariates=problem.dropped,
        )
        none = np.full(p, np.nan)
        return Result(
            names=problem.groups.names,
            statistics=statistics,
            neg_log10_pvalues=none,
            status=status,
            importances=np.nan_to_num(statistics),
            standard_errors=none,
            leftover_variance=none,
            method="Knockoffs",
            diagnostics=diagnostics,
        )
