"""Hands the regressor's towers and the law of X to the core's default method, and makes its result."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.engine._block import Scores, pool
from tpcm.engine._contrasts import Contrast, contrasts_of
from tpcm.engine._core_table import CoreTable
from tpcm.engine._cross_fit import CrossFit
from tpcm.engine._folds import Fold
from tpcm.engine._held_out import HeldOutLaw
from tpcm.engine._problem import Problem
from tpcm.engine._report import spreads_of, warn_of_lost_rows
from tpcm.engine._settings import Settings
from tpcm.engine._step import Tests, column_names
from tpcm.inference._credible_sets import fine_mapping_of
from tpcm.inference._normal_scores import normal_scores
from tpcm.inference._result import Result
from tpcm.runtime._progress import pass_counter
from tpcm.runtime._threads import make_run

# A set's tower takes at most so many draws, whose noise costs its learned direction a tenth of its z.
_SET_DRAWS = 4
# A large table takes fewer, for about so many redrawn rows. With one draw the cost is three tenths.
_SET_ROWS = 100_000
# A larger set takes the learned direction of its first so many units, since joint draws grow costly.
_MAX_TOWER_UNITS = 64


@dataclass(frozen=True)
class TableOmnibus:
    problem: Problem
    folds: list[Fold]
    fits: CrossFit
    law: HeldOutLaw
    settings: Settings
    rng: np.random.Generator
    factors: dict[int, Array]  # the codes of the categories that the core absorbs

    @cached_property
    def _table(self) -> CoreTable:
        return CoreTable.of(self.problem, self.fits.scores, self.factors)

    def _contrasts_of(self, groups: list[Array], scores: Scores) -> list[Contrast]:
        if self.problem.regresses_on_unmerged:
            # Such a factor is not redrawn, so the adjustment alone must predict y.
            holds_factor = np.array([not self.factors.keys().isdisjoint(group.tolist()) for group in groups])
            scores.means[:, holds_factor] = scores.means[:, holds_factor].mean(axis=0)
        if len(self.folds) == 2 and self.folds[0].is_cyclic:
            # Two folds cannot but train each other, so only the first tests what was learned.
            assert scores.xi is not None
            scores.xi[self.folds[1].test] = 0
        return list(contrasts_of(self.problem, groups, scores, adjust=True))

    @cached_property
    def _contrasts(self) -> list[Contrast]:
        """With the towers of single units."""
        return self._contrasts_of(self.problem.groups.members, self.fits.scores)

    def _variables_of(self, units: list[int]) -> Array:
        return np.sort(np.concatenate([self.problem.groups.members[unit] for unit in units]))

    def _towers_of_sets(self, sets: list[list[int]]) -> list[Contrast]:
        settings = self.settings
        redrawn = [self._variables_of(units[:_MAX_TOWER_UNITS]) for units in sets]
        n_draws = min(settings.n_resamples, _SET_DRAWS, max(_SET_ROWS // self.problem.n, 1))
        few_draws = replace(settings, n_resamples=n_draws, adjust=False, verbose=False)
        scores = pool((block.score(redrawn, few_draws, self.rng) for block in self.fits.blocks), self.folds)
        # The tower of a part of a set depends on the rest of it, so the adjustment alone must predict y.
        is_large = np.array([len(units) > _MAX_TOWER_UNITS for units in sets])
        scores.means[:, is_large] = scores.means[:, is_large].mean(axis=0)
        scores = replace(scores, strength=self.fits.scores.strength, expected=self.fits.scores.expected)
        return self._contrasts_of(list(map(self._variables_of, sets)), scores)

    def _towers(self, sets: list[list[int]]) -> list[tuple[Array, Array]]:
        """The core's `Regressor::towers`."""
        if all(len(units) == 1 for units in sets):
            contrasts, columns = self._contrasts, [unit for (unit,) in sets]
        else:
            contrasts, columns = self._towers_of_sets(sets), list(range(len(sets)))
        return [(c.scores.means[:, columns], np.asarray(c.scores.xi)[:, columns]) for c in contrasts]

    def run(self, alpha: float, correction: str) -> Result:
        problem, settings, scores = self.problem, self.settings, self.fits.scores
        table, variables = self._table, self._table.variables
        with pass_counter(settings.verbose, "tests") as progress:
            found = _core.omnibus(
                [contrast.for_core() for contrast in self._contrasts],
                _core.Conditioning(
                    problem.covariate_matrix(), variables.for_core(), scores.strength[table.source]
                ),
                table.groups(problem.groups.members),
                self.factors,
                table.restated,
                self._towers,
                len(self.folds) if self.folds[0].is_cyclic else 1,
                partial(table.laws, partial(self.law.for_core, settings.n_resamples, self.rng)),
                _core.OmnibusOptions(
                    alpha, _core.Correction[correction], settings.core_tail, settings.test_policy
                ),
                make_run(settings.n_jobs, progress),
            )
        variables.warn_of_unadjusted(found.unadjusted_factors)
        return self._result(found)

    def _result(self, found: _core.OmnibusResult) -> Result:
        problem, slopes = self.problem, Tests.of(found.slopes)
        gappiest = np.append(self._table.source, -1)[slopes.gappiest_proxy]
        warn_of_lost_rows(problem, replace(slopes, gappiest_proxy=gappiest))
        neg_log10_pvalues = np.array([unit.neg_log10_p for unit in found.units])
        drivers = np.array([unit.driver.name for unit in found.units], dtype=object)
        is_tested, has_slope = drivers != "none", slopes.status == "tested"
        # Conditional means from draws are noisy, which flattens the slope.
        y_scale = problem.y.scale.unit * (1 if self.fits.has_means else 1 + 1 / self.settings.n_resamples)
        estimates = y_scale * slopes.estimate / np.where(has_slope, slopes.xi_variance, np.inf)
        errors = abs(y_scale) * slopes.slope_error
        margins = ndtri(0.975) * np.where(has_slope, errors, np.nan)
        columns = [unit.column for unit in found.units]
        classes = np.array([self._contrasts[unit.contrast].name for unit in found.units], dtype=object)
        gains = np.array([each.gain for each in found.units])
        shapes = [
            self._table.shape(group[0], each.shape, y_scale, problem.y.describe_effect(label))
            for group, each, label in zip(problem.groups.members, found.units, classes, strict=True)
        ]
        return Result(
            names=problem.groups.names,
            statistics=np.where(is_tested, normal_scores(neg_log10_pvalues), np.nan),
            neg_log10_pvalues=neg_log10_pvalues,
            status=np.where(is_tested, "tested", slopes.status),
            importances=estimates,
            standard_errors=errors,
            leftover_variance=np.array([unit.leftover for unit in found.units]),
            method="TowerOmnibus",
            terms=column_names(self._table.variables.x)[columns],
            rows=slopes.rows,
            drivers=np.where(is_tested, drivers, ""),
            intervals=np.column_stack([estimates - margins, estimates + margins]),
            classes=classes if problem.y.has_many_outputs else None,
            gains=gains[:, 0],
            gain_intervals=gains[:, 1:],
            _shapes=shapes,
            _nested=found.nested,
            _fine_mapping=fine_mapping_of(found, problem.groups.names),
            _spreads=spreads_of(self._table.variables.x)[columns],
        )
