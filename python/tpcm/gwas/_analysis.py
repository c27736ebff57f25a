"""One trait, from its cohort to a statistic for each variant and group."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tpcm._checks import Array
from tpcm.gwas._cohort import Cohort, Note, Screened
from tpcm.gwas._jobs import Jobs, Piece, Store, joined
from tpcm.gwas._memory import MemoryPlan
from tpcm.gwas._pieces import Task, held_out_tower, tower_gcm_piece, tower_pcm_piece
from tpcm.gwas._regression import GenomeModel, build_model, fit_lasso, ranking
from tpcm.gwas._windows import OVERLAP, STEP, Window, group_edges, most_sites, plan_steps, plan_windows
from tpcm.inference._diagnostics import r_squared
from tpcm.methods._problem import assign_folds

_WINDOWS_A_PIECE = 24
_FOLDS = 5


@dataclass(frozen=True)
class Method:
    """The settings that decide the statistics."""

    name: str
    estimator: Any
    n_screened: int
    n_clusters: int
    n_resamples: int
    adjust: bool
    tail: str
    seed: int


@dataclass(frozen=True)
class Level:
    """The tests at one resolution. Group g holds the places edges[g]:edges[g + 1]."""

    edges: Array
    statistics: Array
    status: Array
    signs: Array
    sides: int


@dataclass(frozen=True)
class Analysis:
    cohort: Cohort
    screened: Screened
    method: Method
    jobs: Jobs
    store: Store
    memory: MemoryPlan
    note: Note

    def _model(self, name: str, rows: Array) -> tuple[GenomeModel, Piece]:
        panel, method = self.screened.panel, self.method
        lasso = self.store.get(name) or self.store.put(name, fit_lasso(panel, self.cohort, rows, self.jobs))
        inputs = len(lasso["places"]) if method.estimator is None else min(method.n_screened, len(panel))
        self.memory.check_model(
            max(len(rows), len(self.cohort.samples) - len(rows)), inputs + self.cohort.covariates.shape[1]
        )
        arguments = method.estimator, method.n_screened, method.seed, self.jobs.threads
        return build_model(lasso, panel, self.cohort, rows, *arguments), lasso

    def _test(
        self,
        name: str,
        models: list[GenomeModel],
        rows: list[Array],
        hmm_rows: Array,
        windows: list[Window],
        sites: int,
    ) -> list[Piece]:
        if not windows:
            return []
        method = self.method
        task = Task(
            self.cohort,
            models,
            rows,
            hmm_rows,
            method.n_clusters,
            method.n_resamples,
            method.adjust,
            method.tail,
        )
        inputs, tests = max(model.regressor.n_inputs for model in models), max(len(w.tests) for w in windows)
        threads = self.memory.windows_at_once(sum(map(len, rows)), inputs, sites, tests, self.jobs.threads)
        where = f"{threads} at a time" if self.jobs.client is None else "on Dask"
        self.note(f"Testing {len(windows):,} windows of at most {sites:,} variants, {where}.")
        pieces = [
            windows[first : first + _WINDOWS_A_PIECE] for first in range(0, len(windows), _WINDOWS_A_PIECE)
        ]
        work = tower_pcm_piece if name == "windows" else tower_gcm_piece
        return self.jobs.map(name, work, task, pieces, self.store, threads)

    def _split_tests(self, edges: dict[int, Array], train: Array, test: Array) -> tuple[list[Piece], Array]:
        s, (model, lasso) = self.screened, self._model("lasso", train)
        tower = held_out_tower(model, self.cohort, test, self.jobs.threads)
        low, high = model.regressor.ends
        fit, used = (
            r_squared(self.cohort.y.numbers[test], (tower.m - low) / (high - low)),
            model.places[tower.used[: len(model.places)]],
        )
        del tower
        self.note(
            f"The regressor uses {len(used):,} variants, after {lasso['scans']} scans of {len(train):,} training "
            f"samples. Its R^2 on the {len(test):,} test samples is {fit:.3f}."
        )
        if fit <= 0 or not len(used):
            self.note("The variants predict nothing, so large p-values say little.")
        windows = plan_windows(s.panel, s.contig, s.position, edges, used, self.method.seed)
        rank = ranking(lasso, model.places, model.strength)
        return self._test("windows", [model], [test], train, windows, most_sites(windows, used)), rank

    def _every_variant(self) -> list[Piece]:
        s, seed = self.screened, self.method.seed
        folds = assign_folds(self.cohort.y, _FOLDS, np.random.default_rng([seed, 1]))
        models = [self._model(f"fold{fold}", np.flatnonzero(folds != fold))[0] for fold in range(_FOLDS)]
        rows = [np.flatnonzero(folds == fold) for fold in range(_FOLDS)]
        windows = plan_steps(s.panel, s.contig, s.position, seed)
        return self._test("steps", models, rows, np.arange(len(folds)), windows, STEP + 2 * OVERLAP)

    def run(self, group_kb: list[float], train: Array, test: Array) -> tuple[list[Level], Array]:
        """Single variants, then each width; and how much the regressor makes of each place."""
        s, every = self.screened, self.method.name == "tgcm"
        edges = [
            np.arange(len(s.panel) + 1),
            *(group_edges(s.contig, s.position // (kb * 1000)) for kb in group_kb),
        ]
        pieces, rank = self._every_variant() if every else [], np.zeros(len(s.panel))
        if by_split := dict(list(enumerate(edges))[every:]):
            more, rank = self._split_tests(by_split, train, test)
            pieces += more
        levels, found = [], joined(pieces) if pieces else None
        for r, edge in enumerate(edges):
            count = len(edge) - 1
            unused = np.full(count, "unused", dtype=object)
            levels.append(
                Level(edge, np.full(count, np.nan), unused, np.zeros(count), 2 if every and r == 0 else 1)
            )
            if found:
                here = found["resolution"] == r
                for values, key in (
                    (levels[r].statistics, "statistic"),
                    (unused, "status"),
                    (levels[r].signs, "sign"),
                ):
                    values[found["group"][here]] = found[key][here]
        return levels, rank
