"""The holdout randomisation test (Tansey et al.; Algorithm 2 of Chakraborty, Zhang and Katsevich)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from tpcm import _core
from tpcm.data._checks import Array, check_choice, check_count, listing, warn
from tpcm.data._table import one_hot_sources
from tpcm.engine._block import Block, Scores, bind
from tpcm.engine._fit import Fitted, fit_models, possible_rows
from tpcm.engine._folds import Fold
from tpcm.engine._problem import Problem
from tpcm.engine._report import diagnose
from tpcm.engine._settings import check_settings
from tpcm.engine._step import Tests, TestStep, guard
from tpcm.inference._multiplicity import split_penalties
from tpcm.inference._normal_scores import neg_log10_tail
from tpcm.inference._result import Result
from tpcm.methods._joint import covariate_basis, needs_joint_model
from tpcm.methods._selector import SplitSelector
from tpcm.models._laws import Law, TableLaw
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._progress import progress_bar
from tpcm.runtime._threads import Seed, next_seed
from tpcm.towers._average import Redraw, batches, drawn_changes, plan_redraws
from tpcm.towers._estimators import unfreeze
from tpcm.towers._generic import ROUNDING

# HRT stops at this many losses that are no larger than the observed one (Besag and Clifford 1991).
_HRT_STOP = 50
# It draws at least this many, and enough for a lone finding to reach this fraction of its threshold.
_HRT_DRAWS = 999
_HRT_MARGIN = 5
# Its finding is in doubt if the adjustment takes z below the 5% point, and down by more than chance would.
_HRT_WEAK = 1.64
_HRT_GAP = 1.25


def _support(law: Law, observed: Array, size: int) -> tuple[Array, Array]:
    """Values for each row to be redrawn from, and their masses.

    A continuous law gets `size` equally spaced quantiles that include the observed value. Under the null
    that value is equally likely to be any of them, so the test stays exact. In a table, an observed value
    that was binned, or never seen in training, takes the place of the nearest one.
    """
    if isinstance(law, TableLaw):
        points, seen = law.quadrature()[0].copy(), np.flatnonzero(~np.isnan(observed))
        points[seen, np.abs(points[seen] - observed[seen, None]).argmin(axis=1)] = observed[seen]
        return points, law.masses
    observed_quantile = ndtr((law.latent(np.nan_to_num(observed)) - law.mean) / np.maximum(law.sd, 1e-200))
    points = law.at(
        ndtri(np.clip((observed_quantile[:, None] + np.arange(size) / size) % 1, 1e-16, 1 - 1e-16))
    )
    points[:, 0] = np.nan_to_num(observed)
    return points, np.broadcast_to(1 / size, points.shape)


def _tables(
    block: Block, redraws: list[Redraw], size: int, rng: np.random.Generator
) -> Iterator[tuple[int, Array, Array]]:
    """Each group's number, the changes of m that each row can take, and their masses."""
    tower, n = block.tower, len(block.x.values)
    by_law = [r for r in redraws if block.conditionals.has_laws and len(r.inputs) == 1]
    for batch in batches(by_law, n, size):
        columns = [int(redraw.inputs[0]) for redraw in batch]
        laws = block.conditionals.laws([redraw.query for redraw in batch])
        points, masses = zip(
            *(_support(law, tower.values[:, j], size) for j, law in zip(columns, laws, strict=True)),
            strict=True,
        )
        yield from zip(
            (redraw.number for redraw in batch), tower.column_changes(columns, points), masses, strict=True
        )
    for redraw in redraws:
        if not block.conditionals.has_laws or len(redraw.inputs) > 1:
            # The observed values join the draws, which makes them exchangeable with the rest of the pool.
            pool = np.column_stack(
                [np.zeros(n), drawn_changes(tower, block.conditionals, redraw, size - 1, rng)]
            )
            yield redraw.number, pool, np.broadcast_to(1 / size, pool.shape)


def _completed_predictions(block: Block, rng: np.random.Generator) -> Array:
    """m with missing numbers at their conditional means, so that no neighbour predicts what they leave of y."""
    x, tower = block.x, block.tower
    gaps = np.isnan(x.values) & [levels is None for levels in x.levels]
    expected = block.x_means.expected(rng) if gaps.any() else None
    if expected is None:
        return tower.m
    first = np.searchsorted(one_hot_sources(x.levels), np.arange(len(x.levels)))
    values = tower.values.copy()
    np.copyto(values[:, : len(first)], expected[:, first], where=gaps)
    return tower.predict(values)


def _less_covariates(error: Array, xi: Array, basis: Array | None) -> Array:
    """A regressor that underfits the covariates would leave them to any error in the model of X.

    What is taken out is their fit to y - m_G, which is the same for the observed value and for its redraws.
    """
    if basis is None:
        return error
    without = error + xi
    return error - without.mean() - basis @ (basis.T @ without)


def _weaker_of(result: Result, adjusted: Tests) -> Result:
    """The larger of two p-values is valid if either one is."""
    lost = (result.status == "tested") & (adjusted.status != "tested")
    status = np.where(
        lost, np.where(adjusted.status == "unused", "collinear", adjusted.status), result.status
    )
    strength = neg_log10_tail(adjusted.statistic)
    return replace(
        result,
        statistics=np.minimum(result.statistics, adjusted.statistic),
        neg_log10_pvalues=np.minimum(result.neg_log10_pvalues, strength),
        status=status,
        importances=np.where(lost, 0, result.importances),
        standard_errors=np.where(lost, 0, result.standard_errors),
        _exact=np.maximum(result.pvalues, 10.0**-strength),
    )


def _warn_of_doubts(result: Result, selected: Array, adjusted: Tests) -> None:
    """Under the true law of X, the two tests nearly agree."""
    bar = np.minimum(_HRT_WEAK, result.statistics - _HRT_GAP)
    lost = selected & (np.nan_to_num(adjusted.statistic) < bar)
    if lost.any():
        warn(
            f"{lost.sum()} of the {selected.sum()} findings ({listing(result.names[lost])}) may be false: they vanish "
            "once errors in the model of X are adjusted for; unless it is the true law, pass adjust=True"
        )


@fill_doc
class HRT(SplitSelector):
    """The holdout randomisation test: compares the regressor's test error with its error when a variable is redrawn.

    It is exact in any sample size if the model of X is true.

    Parameters
    ----------
    $estimator
    $x_model
    $groups
    $splits
    n_resamples : int, default=None
        The redraws of each variable. None draws enough for `correction` to be able to reject at `alpha`.
    adjust : bool or "auto", default="auto"
        Report the larger of this p-value and adjusted tower PCM's, which guards against a wrong model of X. "auto" does
        so unless `x_model` is frozen; it then only warns of findings that would be lost.
    tail : {"auto", "normal", "saddlepoint"}, default="auto"
        "auto" resamples. The others approximate the same tail with no resampling; "normal" is too small with few
        carriers.
    early_stop : bool or "auto", default="auto"
        Stop resampling a variable after 50 losses that are no larger than the observed one. "auto" does so if
        `n_resamples` is None.
    pool_size : int, default=128
        A continuous variable, or a group, is redrawn in each row from this many values.
    $selection
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    $results
    $first_split
    """

    def __init__(
        self,
        estimator: Any = None,
        x_model: Any = None,
        groups: Any = None,
        train_size: float = 0.45,
        n_splits: int = 1,
        n_resamples: int | None = None,
        *,
        adjust: bool | str = "auto",
        tail: str = "auto",
        early_stop: bool | str = "auto",
        pool_size: int = 128,
        alpha: float = 0.1,
        correction: str = "bh",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.x_model = x_model
        self.groups = groups
        self.train_size = train_size
        self.n_splits = n_splits
        self.n_resamples = n_resamples
        self.adjust = adjust
        self.tail = tail
        self.early_stop = early_stop
        self.pool_size = pool_size
        self.alpha = alpha
        self.correction = correction
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_settings(self) -> None:
        settings = self.get_params(deep=False)
        for name in ("adjust", "early_stop"):
            check_choice(name, settings.pop(name), ("auto", True, False))
        check_settings(**settings | ({"n_resamples": 1} if self.n_resamples is None else {}))
        check_count("pool_size", self.pool_size, 2, 2**20)

    def _draws(self, tests: int) -> int:
        if self.n_resamples is not None:
            return self.n_resamples
        harmonic = (1 / np.arange(1, tests + 1)).sum() if self.correction == "by" else 1
        factor = tests * harmonic * split_penalties(self.n_splits)[1][-1]
        return max(_HRT_DRAWS, math.ceil(_HRT_MARGIN * factor / self.alpha))

    def _resampled_pvalue(self, losses: Array, masses: Array, tests: int, rng: np.random.Generator) -> float:
        stops = self.n_resamples is None if self.early_stop == "auto" else self.early_stop
        stop_at = _HRT_STOP if stops else 0
        found = _core.resample_losses(
            losses, masses, self._draws(tests), stop_at, next_seed(rng), self._settings.run
        )
        if stops and found.count == stop_at:
            return found.count / found.draws
        return (found.count + 1) / (found.draws + 1)

    def _randomise(self, block: Block, test: Problem, rng: np.random.Generator) -> tuple[Result, Array]:
        """The published test; and xi, (rows, groups)."""
        run, tower, n_groups = self._settings.run, block.tower, len(test.groups.members)
        resamples = self.tail == "auto"
        tail = _core.Tail.normal if resamples else self._settings.core_tail
        redraws = plan_redraws(tower, test.groups.members)
        guards = guard(test, [r.query.group for r in redraws], [r.query.wanted for r in redraws], run)
        guard_of = {redraw.number: guarded for redraw, guarded in zip(redraws, guards, strict=True)}
        scale = tower.regressor.scale
        error = test.y.numbers - scale.convert(_completed_predictions(block, rng))
        basis = covariate_basis(test) if test.covariates.levels else None

        status, z = np.full(n_groups, "unused", dtype=object), np.full(n_groups, np.nan)
        gains, errors, pvalues = np.zeros(n_groups), np.zeros(n_groups), np.ones(n_groups)
        rows = np.zeros(n_groups, dtype=int)
        xi = np.zeros((test.n, n_groups), order="F")
        tables = _tables(block, redraws, self.pool_size, rng)
        for g, changes, masses in progress_bar(self.verbose, "resampling", tables, len(redraws)):
            if np.abs(changes).max() <= ROUNDING * np.abs(tower.m).max():
                continue
            changes = changes / scale.unit
            xi[:, g] = -np.einsum("il,il->i", changes, masses)
            changes[guard_of[g].skipped_rows] = 0
            losses = changes * (changes - 2 * _less_covariates(error, xi[:, g], basis)[:, None])
            statistic = _core.loss_statistic(losses, masses, tail, run)
            if np.isnan(statistic) or guard_of[g].determined:
                status[g] = "collinear"
                continue
            status[g], z[g] = "tested", statistic
            is_seen = ~np.isnan(test.x.values[:, test.groups.members[g]]).all(axis=1)
            rows[g] = np.delete(is_seen, guard_of[g].skipped_rows).sum()
            # Redrawing a variable costs twice the squared error that it gains.
            row_gains = np.einsum("il,il->i", losses, masses) / 2
            gains[g], errors[g] = row_gains.mean(), row_gains.std() / np.sqrt(test.n)
            if resamples:
                pvalues[g] = self._resampled_pvalue(losses, masses, len(redraws), rng)
        unit = test.y.gain_unit(scale)
        result = Result(
            names=test.groups.names,
            statistics=z,
            neg_log10_pvalues=0.0 - np.log10(pvalues) if resamples else neg_log10_tail(z),
            status=status,
            importances=gains * unit * unit,
            standard_errors=errors * unit * unit,
            leftover_variance=np.full(n_groups, np.nan),
            method="HRT",
            tower=tower.name,
            rows=rows,
            _exact=pvalues if resamples else None,
        )
        return result, xi

    def _adjusted_tests(self, block: Block, test: Problem, xi: Array, rng: np.random.Generator) -> Tests:
        """Tower PCM's, with the mean over each row's pool as its tower."""
        settings = replace(self._settings, adjust=True, tail="auto")
        groups, scale = test.groups.members, block.tower.regressor.scale
        means = scale.convert(block.tower.m)[:, None] - xi
        scores = Scores(means, block.strength(xi, groups), xi, block.x_means.expected(rng))
        step = TestStep.of_table(test, scores, settings)
        return step.test_learned(groups, scores)

    def _run_split(self, problem: Problem, fold: Fold, rng: np.random.Generator) -> tuple[Result, Fitted]:
        settings, is_joint = self._settings, needs_joint_model("HRT", self.x_model, problem)
        fitted = fit_models(problem, fold.train, settings, next_seed(rng), is_joint=is_joint)
        test = possible_rows(fitted.x_model, problem.rows(fold.test).independent_rows("HRT", rng), settings)
        block = bind(fitted, test, settings)
        result, xi = self._randomise(block, test, rng)
        leftover, diagnostics = diagnose(fitted, block, test)
        result = replace(result, leftover_variance=leftover, diagnostics=diagnostics)
        if not self.adjust:
            return result, fitted
        adjusted = self._adjusted_tests(block, test, xi, rng)
        if self.adjust == "auto" and unfreeze(self.x_model) is not self.x_model:
            _warn_of_doubts(result, result.select(self.alpha, self.correction), adjusted)
            return result, fitted
        return _weaker_of(result, adjusted), fitted
