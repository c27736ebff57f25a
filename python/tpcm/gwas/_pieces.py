"""The tests of a few windows: the in-memory method's own towers and statistics, on streamed genotypes."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table, mean_filled
from tpcm._runtime import make_run
from tpcm.gwas._cohort import Cohort
from tpcm.gwas._jobs import Piece, joined
from tpcm.gwas._panel import Panel, as_floats
from tpcm.gwas._regression import GenomeModel
from tpcm.gwas._windows import FLANK, LINKED, Window
from tpcm.inference._products import Adjustment, Tests, strongest
from tpcm.inference._proxies import Columns
from tpcm.models import GenotypeHMM
from tpcm.models._laws import Query
from tpcm.towers._average import average
from tpcm.towers._build import build_tower
from tpcm.towers._generic import Tower

# An HMM is fitted to this many rows at most. More rows barely improve it, and the adjustment takes the rest.
_HMM_ROWS = 2048
# With a test for every variant, the shared regression is most of the work, so it is kept small.
_MAX_SHARED_FOR_ALL = 100


@dataclass(frozen=True)
class Task:
    """What all pieces of one trait share. Each of `models` is held out from the same entry of `rows`."""

    cohort: Cohort
    models: list[GenomeModel]
    rows: list[Array]
    hmm_rows: Array
    n_clusters: int
    n_resamples: int
    adjust: bool
    tail: str


class _Bound:
    """A task's towers and shared regression, on its held-out rows."""

    def __init__(self, task: Task, threads: int, most_shared: int | None = None) -> None:
        self.task, cohort, run = task, task.cohort, make_run(threads)
        self.rows = np.concatenate(task.rows)
        self.towers = [
            build_tower(model.regressor, model.inputs(cohort, rows, run), make_run(1))
            for model, rows in zip(task.models, task.rows, strict=True)
        ]
        self.origin, high = task.models[0].regressor.ends
        self.unit = high - self.origin
        model = task.models[0]
        used = np.flatnonzero(self.towers[0].used[: len(model.places)])
        used = np.sort(used[np.argsort(-model.strength[used], kind="stable")[:most_shared]])
        c = cohort.covariates.shape[1]
        used = used[strongest(model.strength[used], np.ones(len(used)), len(self.rows), c)]
        shared = np.empty((len(self.rows), c + len(used)), order="F")
        shared[:, :c] = cohort.covariates[self.rows]
        for first in range(0, len(used), 64):
            codes = model.panel.take(used[first : first + 64]).codes(cohort.samples[self.rows], run)
            shared[:, c + first : c + first + 64] = mean_filled(as_floats(codes))
        self.adjustment = Adjustment(
            cohort.y.numbers[self.rows],
            shared,
            model.places[used],
            task.adjust,
            task.tail,
            run,
            len(task.models) > 1,
        )

    def columns(
        self, panel: Panel, places: Array, codes: Array, tested: Array, run: _core.Run
    ) -> tuple[Columns, Array, Array]:
        """A window's variants, then the used ones elsewhere that go with a `tested` one, then the covariates.

        Also gives each column's key, and which are covariates.
        """
        cohort, model = self.task.cohort, self.task.models[0]
        far = np.flatnonzero(~np.isin(model.places, places))
        if len(far):
            linkage = _linkage(model.panel.take(far), panel.take(tested), cohort, run).max(axis=1)
            best = np.argsort(-linkage, kind="stable")[:LINKED]
            far = np.sort(far[best[linkage[best] > max(0.1, 4 / np.sqrt(len(cohort.samples)))]])
        distant = model.panel.take(far).codes(cohort.samples[self.rows], run)
        values = np.concatenate([as_floats(codes).T, as_floats(distant).T, cohort.covariates[self.rows].T]).T
        keys = np.concatenate([places, model.places[far], -1 - np.arange(cohort.covariates.shape[1])])
        return Columns(Table(values, None, [None] * len(keys))), keys, np.flatnonzero(keys < 0)

    def law(self, panel: Panel, packed: Array, seed: int, run: _core.Run) -> GenotypeHMM:
        rows = np.sort(np.random.default_rng(seed).permutation(self.task.hmm_rows)[:_HMM_ROWS])
        passes = int(np.clip(3 * _HMM_ROWS // len(rows), 3, 10))
        model = GenotypeHMM(self.task.n_clusters, passes, random_state=seed, n_jobs=1)
        return model.fit(panel.codes(self.task.cohort.samples[rows], run, packed))


def _inputs_of(model: GenomeModel, places: Array) -> Array:
    """The regressor's input for each place, or -1."""
    return np.where(np.isin(places, model.places), np.searchsorted(model.places, places), -1)


def _linkage(panel: Panel, others: Panel, cohort: Cohort, run: _core.Run) -> Array:
    """(panel, others): absolute correlations."""
    weights = np.zeros((len(others), panel.reader.n_samples), dtype=np.float32)
    own = mean_filled(as_floats(others.codes(cohort.samples, run)))
    weights[:, cohort.samples] = ((own - own.mean(axis=0)) / others.sd).T / len(own)
    # Rounding keeps the order of equally linked variants the same whichever allele a file counts.
    return np.abs(panel.scores(weights, run)).round(5)


def _choose_sites(window: Window, used: Array, cohort: Cohort, run: _core.Run) -> Array:
    """A mask of the window's variants that can say most about the `used` ones, from outside each group."""
    places, linkage = window.places, _linkage(window.panel, window.panel.take(used), cohort, run)
    chosen = np.zeros(len(places), dtype=bool)
    chosen[used] = True
    for first, end in window.tests[:, 2:]:
        inside = (first <= places) & (places < end)
        strength = np.where(inside, 0, linkage[:, inside[used]].max(axis=1))
        best = np.argsort(-strength, kind="stable")[:LINKED]
        chosen[best[strength[best] > max(0.05, 3 / np.sqrt(len(cohort.samples)))]] = True
        chosen |= ~inside & (first - FLANK <= places) & (places < end + FLANK)
    return chosen


def _as_piece(window: Window, tests: Tests, signs: Array) -> Piece:
    return {
        "resolution": window.tests[:, 0],
        "group": window.tests[:, 1],
        "statistic": tests.statistics,
        "status": tests.status.astype("U16"),
        "sign": np.sign(signs).astype(np.int8),
    }


def _tower_pcm(bound: _Bound, window: Window) -> Piece:
    task, tower, run = bound.task, bound.towers[0], make_run(1)
    inputs = _inputs_of(task.models[0], window.places)
    tested = ((window.tests[:, 2, None] <= window.places) & (window.places < window.tests[:, 3, None])).any(
        axis=0
    )
    used = np.flatnonzero(tested & (inputs >= 0) & tower.used[inputs])
    sites = np.flatnonzero(_choose_sites(window, used, task.cohort, run))
    places, panel, inputs = window.places[sites], window.panel.take(sites), inputs[sites]
    packed = panel.packed()
    codes = panel.codes(task.cohort.samples[bound.rows], run, packed)
    conditionals = bound.law(panel, packed, window.seed, run)._condition(codes, run)
    # A group whose other members the HMM does not hold is the same test at each resolution.
    spans, same = np.unique(np.searchsorted(places, window.tests[:, 2:]), axis=0, return_inverse=True)
    hidden = [np.arange(first, end) for first, end in spans]
    towers = average(
        tower, conditionals, hidden, task.n_resamples, np.random.default_rng(window.seed), inputs
    )
    focus = [group[np.isin(sites[group], used)] for group in hidden]
    columns, keys, given = bound.columns(panel, places, codes, np.searchsorted(sites, used), run)
    lead = columns.filled[:, [group[0] for group in focus]]
    signs = np.einsum("ig,ig->g", towers.xi, lead - lead.mean(axis=0))
    means, xi = (towers.means - bound.origin) / bound.unit, towers.xi / bound.unit
    tests = bound.adjustment.test(means, xi, columns, hidden, focus, run, keys, covariates=given)
    # A negative statistic says that the test rows show the opposite of what the regressor fitted.
    signs[tests.statistics < 0] *= -1
    return _as_piece(
        window, Tests(*(values[same.ravel()] for values in vars(tests).values())), signs[same.ravel()]
    )


def _tower_gcm(bound: _Bound, window: Window) -> Piece:
    task, run, rng = bound.task, make_run(1), np.random.default_rng(window.seed)
    packed = window.panel.packed()
    codes = window.panel.codes(task.cohort.samples[bound.rows], run, packed)
    law = bound.law(window.panel, packed, window.seed, run)
    tested = np.searchsorted(window.places, window.tests[:, 2])
    hidden = list(tested[:, None])
    columns, keys, given = bound.columns(window.panel, window.places, codes, tested, run)
    xi = law._condition(codes, run).means([Query(j, j) for j in hidden])
    np.nan_to_num(np.subtract(columns.values[:, tested], xi, out=xi), copy=False)
    means, first = np.empty_like(xi), 0
    for model, tower in zip(task.models, bound.towers, strict=True):
        fold = slice(first, first := first + len(tower.m))
        inputs = _inputs_of(model, window.places)
        towers = average(tower, law._condition(codes[fold], run), hidden, task.n_resamples, rng, inputs)
        means[fold] = (towers.means - bound.origin) / bound.unit
    tests = bound.adjustment.test(means, xi, columns, hidden, hidden, run, keys, covariates=given)
    return _as_piece(window, tests, np.nan_to_num(tests.statistics))


def _each(
    work: Callable[[_Bound, Window], Piece], bound: _Bound, windows: list[Window], threads: int
) -> Piece:
    # One window to a thread overlaps the Python between the kernels too.
    pool = ThreadPoolExecutor(threads)
    try:
        return joined(list(pool.map(lambda window: work(bound, window), windows)))
    finally:
        pool.shutdown(cancel_futures=True)


def tower_pcm_piece(task: Task, windows: list[Window], threads: int) -> Piece:
    return _each(_tower_pcm, _Bound(task, threads), windows, threads)


def tower_gcm_piece(task: Task, windows: list[Window], threads: int) -> Piece:
    return _each(_tower_gcm, _Bound(task, threads, _MAX_SHARED_FOR_ALL), windows, threads)


def held_out_tower(model: GenomeModel, cohort: Cohort, rows: Array, threads: int) -> Tower:
    run = make_run(threads)
    return build_tower(model.regressor, model.inputs(cohort, rows, run), run)
