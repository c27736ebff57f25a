"""Runs the engine on streamed windows. Each is a block, and all share one test step."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.data._table import Table, mean_filled
from tpcm.engine._block import Block, Scores, pool, pooling_of
from tpcm.engine._folds import Fold
from tpcm.engine._settings import Settings
from tpcm.engine._step import Tests, TestStep, Variables
from tpcm.gwas.data._cohort import Cohort
from tpcm.gwas.data._panel import Panel, as_floats
from tpcm.gwas.screen._linkage import linkage
from tpcm.gwas.windows._laws import LawFitter, WindowLaw, law_inputs
from tpcm.gwas.windows._regression import GenomeModel
from tpcm.gwas.windows._windows import Window
from tpcm.options._policy import policy
from tpcm.runtime._threads import make_run
from tpcm.towers._generic import Tower

# In the test of every variant the shared regression is most of the work, so it is kept small.
_MAX_SHARED_FOR_ALL = 100


@dataclass(frozen=True)
class WindowTests:
    """One entry for each of a window's groups."""

    statistic: Array
    status: Array
    sign: Array  # of the effect of the rarer allele


class Used(NamedTuple):
    """The variants that any fold's regressor uses."""

    places: Array
    panel: Panel
    strength: Array


@dataclass(frozen=True)
class Task:
    """What all windows of one trait share. Each of `models` was fitted on the same entry of `folds`."""

    cohort: Cohort
    folds: list[Fold]
    models: list[GenomeModel]
    used: Used
    laws: LawFitter
    settings: Settings
    tests_slopes: bool
    # For each missing call of the used variants, as in `WindowLaw`.
    imputed_places: Array
    imputed: Array

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached parts, which each process makes for itself."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def towers(self) -> list[Tower]:
        pairs = zip(self.models, self.folds, strict=True)
        return [model.tower(self.cohort, fold.test, make_run(1)) for model, fold in pairs]

    @cached_property
    def step(self) -> TestStep:
        rows = self.laws.test
        most = _MAX_SHARED_FOR_ALL if self.tests_slopes else policy.test.max_shared
        # No weaker variant could be admitted, so none is read.
        strongest = np.sort(np.argsort(-self.used.strength, kind="stable")[:most])
        inputs, strength = self._used_variables(strongest, self.settings.run), self.used.strength[strongest]
        y, covariates = self.cohort.y.rows(rows), self.cohort.covariates[rows]
        return TestStep(
            y, covariates, inputs, strength, settings=self.settings, pooling=pooling_of(self.folds)
        )

    def prepare(self) -> None:
        """Makes the shared parts, before the threads would each make their own."""
        _ = self.towers, self.step

    def _used_variables(self, which: Array, run: _core.Run) -> Variables:
        places = self.used.places[which]
        values = self.used.panel.take(which).values(self.cohort.samples[self.laws.test], run)
        return Variables(Table.of_numbers(values), places, self.imputed[np.isin(self.imputed_places, places)])

    def _distant_proxies(self, places: Array, tested: Panel, run: _core.Run) -> Variables:
        """The used variants outside `places` that go with a tested one."""
        far = np.flatnonzero(~np.isin(self.used.places, places))
        if len(far):
            strength = linkage(self.used.panel.take(far), tested, self.cohort.samples, run).max(axis=1)
            best = np.argsort(-strength, kind="stable")[: policy.locus.linked]
            is_close = strength[best] > policy.test.close_proxy.at(len(self.cohort.samples))
            far = np.sort(far[best[is_close]])
        return self._used_variables(far, run)

    def _score(self, window: Window, law: WindowLaw, inputs: Array, groups: list[Array]) -> Scores:
        x_model, run, rng, parts = law.model(), make_run(1), np.random.default_rng(window.seed), []
        for model, tower, fold in zip(self.models, self.towers, self.folds, strict=True):
            fold_inputs = inputs if len(self.folds) == 1 else inputs[fold.test]
            block = Block(
                Table.of_numbers(as_floats(fold_inputs)),
                tower,
                x_model._condition(fold_inputs, run),
                model.inputs_at(law.places),
            )
            score = block.score_slopes if self.tests_slopes else block.score
            parts.append(score(groups, self.settings, rng))
        return pool(parts, self.folds)

    def __call__(self, job: tuple[Window, WindowLaw | None]) -> WindowTests:
        window, run = job[0], make_run(1)
        law = job[1] or self.laws(window)
        panel = window.panel.take(np.searchsorted(window.places, law.places))
        inputs = law_inputs(panel, self.cohort.samples[self.laws.test], run)
        # A group whose other members the law does not hold is the same test at each resolution.
        bounds = np.searchsorted(law.places, np.column_stack([window.groups.first, window.groups.end]))
        bounds, test_of_group = np.unique(bounds, axis=0, return_inverse=True)
        groups = [np.arange(first, end) for first, end in bounds]
        scores = self._score(window, law, inputs, groups)

        is_tested = window.groups.cover(law.places) if self.tests_slopes else np.isin(law.places, window.used)
        block = Variables.of(Table.of_numbers(as_floats(inputs)), scores.expected, law.places)
        block = block.beside(self._distant_proxies(law.places, panel.take(is_tested), run))
        step = self.step.on_block(block, run)
        if self.tests_slopes:
            tests = step.test_slopes(groups, scores).tests
            signs = np.sign(tests.estimate)
        else:
            tests = step.test_learned(groups, scores)
            signs = _learned_signs(block.x.values, groups, scores, tests)
        order = test_of_group.ravel()
        return WindowTests(
            tests.statistic[order], tests.status[order].astype(str), signs[order].astype(np.int8)
        )


def _learned_signs(values: Array, groups: list[Array], scores: Scores, tests: Tests) -> Array:
    """How xi goes with the first used variant of each group."""
    assert scores.xi is not None
    leads = mean_filled(values[:, [group[np.argmax(scores.strength[group] > 0)] for group in groups]])
    fitted = np.sign(np.einsum("ig,ig->g", scores.xi, leads - leads.mean(axis=0)))
    # A negative statistic says that the test rows show the opposite of what the regressor fitted.
    return np.where(tests.statistic < 0, -fitted, fitted)
