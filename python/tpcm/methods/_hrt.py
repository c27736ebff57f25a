"""The holdout randomisation test (Tansey et al.; Algorithm 2 of Chakraborty, Zhang and Katsevich)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from tpcm import _core
from tpcm._checks import Array, check_choice, check_count, listing, warn
from tpcm._data import one_hot_sources
from tpcm._runtime import Seed, next_seed, progress_bar
from tpcm.inference._multiplicity import split_penalties
from tpcm.inference._products import Tests
from tpcm.inference._proxies import Columns, Guards
from tpcm.inference._result import Result, neg_log10_tail
from tpcm.methods._fitting import HeldOut, fit_both, possible_rows
from tpcm.methods._joint import covariate_basis, needs_joint_model
from tpcm.methods._problem import Problem
from tpcm.methods._selector import SplitSelector, check_settings
from tpcm.models._laws import Law, TableLaw
from tpcm.towers._average import Redraw, batches, drawn_changes, plan_redraws
from tpcm.towers._regressor import unfreeze

# Resampling stops at this many losses that are no larger than the observed one (Besag and Clifford 1991).
_STOP_AT = 50
# A finding is in doubt if the adjustment takes its statistic below _WEAK, and down by more than _GAP.
_WEAK, _GAP = 1.64, 1.25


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
    own = ndtr((law.latent(np.nan_to_num(observed)) - law.mean) / np.maximum(law.sd, 1e-200))
    points = law.at(ndtri(np.clip((own[:, None] + np.arange(size) / size) % 1, 1e-16, 1 - 1e-16)))
    points[:, 0] = np.nan_to_num(observed)
    return points, np.broadcast_to(1 / size, points.shape)


def _tables(
    held: HeldOut, redraws: list[Redraw], size: int, rng: np.random.Generator
) -> Iterator[tuple[int, Array, Array]]:
    """Each group's number, the changes of m that each row can take, and their masses."""
    tower, n = held.tower, held.test.n
    by_law = [r for r in redraws if held.conditionals.has_laws and len(r.inputs) == 1]
    for batch in batches(by_law, n, size):
        columns = [int(redraw.inputs[0]) for redraw in batch]
        laws = held.conditionals.laws([redraw.query for redraw in batch])
        points, masses = zip(
            *(_support(law, tower.values[:, j], size) for j, law in zip(columns, laws, strict=True)),
            strict=True,
        )
        yield from zip(
            (redraw.number for redraw in batch), tower.column_changes(columns, points), masses, strict=True
        )
    for redraw in redraws:
        if not held.conditionals.has_laws or len(redraw.inputs) > 1:
            # The observed values join the draws, which makes them exchangeable with the rest of the pool.
            pool = np.column_stack(
                [np.zeros(n), drawn_changes(tower, held.conditionals, redraw, size - 1, rng)]
            )
            yield redraw.number, pool, np.broadcast_to(1 / size, pool.shape)


def _completed_predictions(held: HeldOut, rng: np.random.Generator) -> Array:
    """m with missing numbers at their conditional means, so that no neighbour predicts what they leave of y."""
    x, tower = held.test.x, held.tower
    gaps = np.isnan(x.values) & [levels is None for levels in x.levels]
    if not gaps.any():
        return tower.m
    first = np.searchsorted(one_hot_sources(x.levels), np.arange(len(x.levels)))
    values = tower.values.copy()
    np.copyto(values[:, : len(first)], held.expected(rng)[:, first], where=gaps)
    return tower.predict(values)


def _less_covariates(error: Array, xi: Array, basis: Array | None) -> Array:
    """A regressor that underfits the covariates would leave them to any error in the model of X.

    What is taken out is their fit to y - m_G, which is the same for the observed value and for its redraws.
    """
    if basis is None:
        return error
    without = error + xi
    return np.asarray(error - without.mean() - basis @ (basis.T @ without))


def _weaker_of(result: Result, adjusted: Tests) -> Result:
    """The larger of two p-values is valid if either one is."""
    lost = (result.status == "tested") & (adjusted.status != "tested")
    status = np.where(
        lost, np.where(adjusted.status == "unused", "collinear", adjusted.status), result.status
    )
    strength = neg_log10_tail(adjusted.statistics)
    return replace(
        result,
        statistics=np.minimum(result.statistics, adjusted.statistics),
        neg_log10_pvalues=np.minimum(result.neg_log10_pvalues, strength),
        status=status,
        importances=np.where(lost, 0, result.importances),
        standard_errors=np.where(lost, 0, result.standard_errors),
        _exact=np.maximum(result.pvalues, 10.0**-strength),
    )


def _warn_of_doubts(result: Result, selected: Array, adjusted: Tests) -> None:
    """Under the true law of X, the two tests nearly agree."""
    lost = selected & (np.nan_to_num(adjusted.statistics) < np.minimum(_WEAK, result.statistics - _GAP))
    if lost.any():
        warn(
            f"{lost.sum()} of the {selected.sum()} findings ({listing(result.names[lost])}) may be false: they vanish "
            "once errors in the model of X are adjusted for; unless it is the true law, pass adjust=True"
        )


class HRT(SplitSelector):
    """Compares the regressor's held-out squared error with its error when a variable is redrawn.

    It is exact in any sample size if the model of X is true.

    Parameters
    ----------
    n_resamples : None draws enough for `correction` to be able to reject at `alpha`.
    adjust : report the larger of this p-value and adjusted tower PCM's, which guards against a wrong model of X.
        "auto" does so unless `x_model` is frozen; it then only warns of findings that would be lost.
    tail : "auto" resamples. "saddlepoint" and "normal" approximate the same tail with no resampling; the
        second is too small with few carriers.
    early_stop : stop resampling a variable after 50 losses that are no larger than the observed one. "auto"
        does so if `n_resamples` is None.
    pool_size : a continuous variable, or a group, is redrawn in each row from this many values.

    The other parameters and the attributes are `TowerPCM`'s.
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
        # A lone finding can then reach a fifth of its threshold.
        return max(999, math.ceil(5 * tests * harmonic * split_penalties(self.n_splits)[1][-1] / self.alpha))

    def _run_split(
        self, problem: Problem, train: Array, test: Array, rng: np.random.Generator
    ) -> tuple[Result, Any, Any]:
        joint = needs_joint_model("HRT", self.x_model, problem)
        fitted = fit_both(
            self.estimator, self.x_model, problem, train, next_seed(rng), self.n_jobs, self.verbose, joint
        )
        rows = possible_rows(fitted.x_model, problem.rows(test), self.n_jobs)
        held, count = HeldOut(fitted, rows, self.n_jobs), len(rows.groups.members)
        redraws = plan_redraws(held.tower, rows.groups.members)
        columns = Columns(rows.x.beside(rows.covariates))
        focus = [columns.expand(redraw.query.wanted) for redraw in redraws]
        guards = Guards(columns, [columns.expand(r.query.hidden) for r in redraws], focus, held.run)
        place = {redraw.number: i for i, redraw in enumerate(redraws)}
        stops = self.n_resamples is None if self.early_stop == "auto" else self.early_stop
        error = (held.y - held.scaled(_completed_predictions(held, rng))) * held.unit
        basis = covariate_basis(rows) if rows.covariates.levels else None
        tests, pvalues = Tests.untested(count), np.ones(count)
        xi = np.zeros((rows.n, count), order="F")
        tables = _tables(held, redraws, self.pool_size, rng)
        for g, changes, masses in progress_bar(self.verbose, "resampling", tables, len(redraws)):
            if np.abs(changes).max() <= 1e-13 * np.abs(held.tower.m).max():
                continue
            xi[:, g] = -np.einsum("il,il->i", changes, masses)
            guards.skip_rows(place[g], changes)
            losses = changes * (changes - 2 * _less_covariates(error, xi[:, g], basis)[:, None])
            z = _core.loss_statistic(losses, masses, "normal" if self.tail == "auto" else self.tail, held.run)
            if np.isnan(z) or guards.is_determined(place[g]):
                tests.status[g] = "collinear"
                continue
            # Redrawing a variable costs twice the squared error that it gains.
            gains = np.einsum("il,il->i", losses, masses) / 2
            tests.status[g], tests.statistics[g] = "tested", z
            tests.estimates[g], tests.standard_errors[g] = gains.mean(), gains.std() / np.sqrt(rows.n)
            if self.tail == "auto":
                most, stop = self._draws(len(redraws)), _STOP_AT if stops else 0
                hits, made = _core.resample_losses(losses, masses, most, stop, next_seed(rng), held.run)
                pvalues[g] = hits / made if stops and hits == _STOP_AT else (hits + 1) / (made + 1)
        leftover, diagnostics = held.diagnose()
        result = Result(
            rows.groups.names,
            tests.statistics,
            0.0 - np.log10(pvalues) if self.tail == "auto" else neg_log10_tail(tests.statistics),
            tests.status,
            tests.estimates,
            tests.standard_errors,
            leftover,
            "HRT",
            held.tower.name,
            diagnostics,
            _exact=pvalues if self.tail == "auto" else None,
        )
        if self.adjust:
            adjusted = held.product_tests(held.tower.m[:, None] - xi, xi, True, "auto", rng)[0]
            if self.adjust == "auto" and unfreeze(self.x_model) is not self.x_model:
                _warn_of_doubts(result, result.select(self.alpha, self.correction), adjusted)
            else:
                result = _weaker_of(result, adjusted)
        return result, fitted.regressor.estimator, fitted.x_model
