"""The genome-wide tests that rest on a regressor and on laws of windows: tower PCM and tower GCM."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tpcm.data._checks import Array
from tpcm.engine._folds import Fold, in_row_order, k_folds
from tpcm.gwas._analysis import Analysis, ResolutionTests
from tpcm.gwas.schedule._jobs import Checkpoint
from tpcm.gwas.screen._lasso import Lasso, Screening, fit_lassos
from tpcm.gwas.windows._laws import LawFitter, WindowLaw
from tpcm.gwas.windows._pieces import Task, Used, WindowTests
from tpcm.gwas.windows._regression import GenomeModel, lasso_model, screened_model
from tpcm.gwas.windows._windows import Window, most_sites, plan_steps, plan_windows
from tpcm.inference._diagnostics import r_squared
from tpcm.options._policy import policy
from tpcm.runtime._threads import make_run
from tpcm.towers._estimators import seeded_copy


class Fits(NamedTuple):
    """One regressor for each fold."""

    folds: list[Fold]
    models: list[GenomeModel]
    used: Used
    rank: Array  # how much the first makes of each place


@dataclass(frozen=True)
class RegressorTests(Analysis):
    @classmethod
    def of(cls, analysis: Analysis) -> "RegressorTests":
        return cls(**vars(analysis))

    def _lassos(self, name: str, folds: list[Fold]) -> list[Lasso]:
        panel, cohort = self.screened.panel, self.cohort
        lassos = self.store.get(name, Lasso) or self.store.put(
            name, fit_lassos([Screening(panel, cohort, fold.train) for fold in folds], self.jobs)
        )
        self.warn_unless_converged(min(lassos, key=lambda lasso: lasso.converged))
        return lassos

    def _fit(self, lasso: Lasso, fold: Fold) -> GenomeModel:
        panel, cohort, method = self.screened.panel, self.cohort, self.method
        estimator = method.settings.estimator
        n_variants = len(lasso.places) if estimator is None else min(method.n_screened, len(panel))
        self.memory.check_model(max(len(fold.train), len(fold.test)), n_variants + cohort.covariates.shape[1])
        if estimator is None:
            return lasso_model(lasso, panel, cohort, fold.train, make_run(self.jobs.threads))
        estimator = seeded_copy(estimator, method.seed)
        return screened_model(estimator, lasso, method.n_screened, panel, cohort, fold.train)

    def _fit_folds(self, name: str, folds: list[Fold]) -> Fits:
        panel, y = self.screened.panel, self.cohort.y
        lassos = self._lassos(name, folds)
        models = [self._fit(lasso, fold) for lasso, fold in zip(lassos, folds, strict=True)]
        strength, predictions = np.zeros(len(panel)), []
        for model, fold in zip(models, folds, strict=True):
            tower, count = model.tower(self.cohort, fold.test, make_run(self.jobs.threads)), len(model.places)
            by_form = tower.strength()
            strength[model.places] += (
                model.strength * tower.used[:count] if by_form is None else by_form[:count]
            )
            predictions.append(model.regressor.scale.convert(tower.m))
        places = np.flatnonzero(strength)
        m = in_row_order(predictions, folds)
        numbers = in_row_order([y.numbers[fold.test] for fold in folds], folds)
        fit = r_squared(numbers, m)
        self.note(
            f"The regressor uses {len(places):,} variants, after {max(lasso.scans for lasso in lassos)} scans of "
            f"{len(folds[0].train):,} training samples. Its R^2 on the {len(m):,} test samples is {fit:.3f}."
        )
        if fit <= 0 or not len(places):
            self.note("The variants predict nothing, so large p-values say little.")
        rank = lassos[0].ranking(models[0].places, models[0].strength)
        return Fits(folds, models, Used(places, panel.take(places), strength[places]), rank)

    def _test(
        self, fits: Fits, windows: list[Window], levels: list[ResolutionTests], *, slopes: bool
    ) -> None:
        """Enters the windows' tests in `levels`."""
        if not windows:
            return
        test = np.sort(np.concatenate([fold.test for fold in fits.folds]))
        laws = LawFitter(
            self.cohort, test if slopes else fits.folds[0].train, test, self.method.n_clusters, slopes
        )
        n_inputs = max(model.regressor.n_inputs for model in fits.models)
        n_sites, n_tests = max(map(most_sites, windows)), max(len(window.groups.first) for window in windows)
        threads = self.memory.windows_at_once(len(test), n_inputs, n_sites, n_tests, self.jobs.threads)
        where = f"{threads} at a time" if self.jobs.client is None else "on Dask"
        self.note(f"Testing {len(windows):,} windows of at most {n_sites:,} variants, {where}.")
        jobs, name = replace(self.jobs, threads=threads), "steps" if slopes else "windows"

        # Every test is adjusted for the used variants, so their windows' laws must first impute them.
        settings = replace(self.method.settings, n_jobs=threads if jobs.client is None else 1)
        early = [i for i, window in enumerate(windows) if len(window.used) and settings.adjust]
        fitted = jobs.map_stored(
            Checkpoint(self.store, f"{name}-laws", WindowLaw), laws, [windows[i] for i in early]
        )
        law_of = dict(zip(early, fitted, strict=True))
        task = Task(
            cohort=self.cohort,
            folds=fits.folds,
            models=fits.models,
            used=fits.used,
            laws=laws,
            settings=settings,
            tests_slopes=slopes,
            imputed_places=np.concatenate([[], *(law.imputed_places for law in fitted)]),
            imputed=np.concatenate([[], *(law.imputed for law in fitted)]),
        )
        items = [(window, law_of.get(i)) for i, window in enumerate(windows)]
        for window, tests in zip(
            windows, jobs.map_stored(Checkpoint(self.store, name, WindowTests), task, items), strict=True
        ):
            for resolution, level in enumerate(levels):
                is_here = window.groups.resolution == resolution
                numbers = window.groups.number[is_here]
                level.statistics[numbers] = tests.statistic[is_here]
                level.status[numbers] = tests.status[is_here]
                level.signs[numbers] = tests.sign[is_here]

    def test_learned(self, name: str, folds: list[Fold], levels: list[ResolutionTests]) -> Array:
        """Enters tower PCM's tests in the one-sided levels. Returns how much the regressor makes of each place."""
        edges = {resolution: level.edges for resolution, level in enumerate(levels) if level.sides == 1}
        fits = self._fit_folds(name, folds)
        self._test(
            fits, plan_windows(self.screened, edges, fits.used.places, self.method.seed), levels, slopes=False
        )
        return fits.rank

    def run(self, edges: list[Array], split: Fold) -> tuple[list[ResolutionTests], Array]:
        """`edges` are those of single variants, and then of each width. Returns their levels, and the ranks."""
        levels, seed = [ResolutionTests.untested(each, sides=1) for each in edges], self.method.seed
        if self.method.name == "tgcm":
            levels[0] = ResolutionTests.untested(edges[0], sides=2)
            folds = k_folds(self.cohort.y, policy.genome_folds, np.random.default_rng([seed, 1]))
            fits = self._fit_folds("fold", folds)
            self._test(fits, plan_steps(self.screened, fits.used.places, seed), levels, slopes=True)
            if len(levels) == 1:
                return levels, fits.rank
        return levels, self.test_learned("lasso", [split], levels)
