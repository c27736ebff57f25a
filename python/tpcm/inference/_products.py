"""The residual-product tests: what each group is adjusted for, and the call of the kernel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpcm import _core
from tpcm._checks import Array, listing, warn
from tpcm._data import Table, mean_filled, one_hot
from tpcm.inference._candidates import MAX_PAIRED, candidates
from tpcm.inference._proxies import Columns, Guards
from tpcm.models import Gaussian

TAILS = ("auto", "normal", "saddlepoint")
_STATUSES = np.array(["tested", "unused", "collinear", "no_residual"], dtype=object)
# Past this many columns, the shared regression costs more time than it removes bias.
_MAX_SHARED, _MAX_WITH_FACTORS = 600, 3000
_MANY_LEVELS = 10
_NONE = np.empty(0, dtype=np.int64)


@dataclass
class Tests:
    statistics: Array
    estimates: Array
    standard_errors: Array
    xi_variances: Array
    status: Array

    @classmethod
    def untested(cls, count: int) -> "Tests":
        status = np.full(count, "unused", dtype=object)
        return cls(np.full(count, np.nan), np.zeros(count), np.zeros(count), np.zeros(count), status)

    def put(self, places: Sequence[int], other: "Tests") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[places] = values


def strongest(strength: Array, widths: Array, rows: int, covariates: int) -> Array:
    """The places, ascending, of the strongest variables that the shared regression has room for.

    No few candidates can stand in for a factor with many levels, so one may take up to half of the rows.
    """
    room, utmost = min(rows // 4 - covariates, _MAX_SHARED), min(rows // 2, _MAX_WITH_FACTORS) - covariates
    kept = []
    for j in np.argsort(-strength, kind="stable").tolist():
        if (width := widths[j]) <= utmost and (width <= room or width > 2):
            kept.append(j)
            room, utmost = room - width * (width <= room), utmost - width
    return np.array(sorted(kept), dtype=np.int64)


class Adjustment:
    """The tests of one response on fixed rows, sharing one factorisation.

    `shared` holds the covariates, then the variables that m uses, which `keys` identify. `cross_fitted` says that
    the rows are pooled over folds, whose regressors each saw the others' y.
    """

    def __init__(
        self,
        y: Array,
        shared: Array,
        keys: Array,
        adjust: bool,
        tail: str,
        run: _core.Run,
        cross_fitted: bool = False,
    ) -> None:
        self._covariates = shared.shape[1] - len(keys)
        if self._covariates > len(y) - 4:
            raise ValueError(
                f"{self._covariates} covariate columns need more than {len(y)} test rows; drop some, or merge levels"
            )
        if not adjust:
            shared, keys = shared[:, : self._covariates], keys[:0]
        self._y, self._keys, self._adjust, self._tail = y, keys, adjust, tail
        if adjust:
            self._level = "cross_fitted" if cross_fitted else "full"
        else:
            self._level = "shared" if self._covariates else "none"
        self._kernel = _core.ResidualTest(y, shared, self._covariates, run)

    def test(
        self,
        means: Array,
        xi: Array,
        columns: Columns,
        hidden: Sequence[Array],
        focus: Sequence[Array],
        run: _core.Run,
        keys: Array | None = None,
        leading: Array = _NONE,
        covariates: Array = _NONE,
    ) -> Tests:
        """One test for each column of `xi`, which is overwritten.

        `hidden` holds each test's group among `columns.values`, and `focus` those of its columns that xi
        depends on. `keys` identifies those columns as the shared ones are; None numbers them. `leading` lists
        the columns that matter most to y, strongest first, and `covariates` those that are covariates.
        """
        keys = np.arange(columns.values.shape[1]) if keys is None else keys
        place = np.full(len(keys), -1)
        _, here, there = np.intersect1d(keys, self._keys, return_indices=True)
        place[here] = there + self._covariates
        guards, determined = Guards(columns, hidden, focus, run), np.zeros(len(hidden), dtype=bool)
        for g in range(len(hidden)):
            determined[g] = guards.is_determined(g)
            guards.skip_rows(g, xi[:, g], place >= 0)

        designs, pool = [], columns.filled[:, :0]
        if self._adjust and len(hidden):
            shared = (place >= 0) | np.isin(np.arange(len(keys)), covariates)
            pool, chosen = candidates(
                self._y, columns, hidden, focus, guards.proxies, shared, leading, covariates, run
            )
            designs = [
                (sorted(c for c in place[inside].tolist() if c >= 0), more)
                for inside, more in zip(hidden, chosen, strict=True)
            ]

        out = self._kernel.run(means, xi, designs, pool, self._level, self._tail, run)
        out[:, determined] = np.array([np.nan, 0, 0, 0, 2])[:, None]
        return Tests(out[0], out[1], out[2], out[3], _STATUSES[out[4].astype(int)])


def product_tests(
    y: Array,
    means: Array,
    xi: Array,
    x: Table,
    covariates: Table,
    members: Sequence[Array],
    strength: Array,
    adjust: bool,
    tail: str,
    run: _core.Run,
    focus: Sequence[Array] | None = None,
    expected: Array | None = None,
    cross_fitted: bool = False,
) -> Tests:
    """The tests of all groups of a table. `strength` is positive for the columns of X that m uses.

    `focus` gives the columns that each xi depends on, where those are not simply the used ones. `expected`
    gives the mean of each one-hot column of X given the others, for missing entries; None takes a Gaussian model's.
    """
    table, p = x.beside(covariates), len(x.levels)
    # Filled with a plain mean, a missing cause would leave its neighbours to stand in for it.
    if adjust and expected is None and np.isnan(x.values).any():
        values = one_hot(table.values, table.levels)[0]
        expected = Gaussian("auto").fit(values).conditional_means(values)
    columns = Columns(table, expected)
    given = np.flatnonzero(columns.source >= p)
    used = np.flatnonzero(strength > 0)
    # Where m_G cannot be regressed on, what filling adds to each gappy column must stand in its place.
    doubled = np.zeros(len(columns.source), dtype=bool)
    if cross_fitted and columns.missing is not None:
        doubled = np.asarray(columns.missing.any(axis=0))
    widths = np.bincount(columns.source, 1 + doubled)[used]
    kept = used[strongest(strength[used], widths, len(y), len(given))]
    if adjust and len(wide := np.setdiff1d(used[widths > max(_MANY_LEVELS, len(y) // 8)], kept)):
        warn(
            f"{listing(x.names[j] for j in wide)} has too many levels to adjust for on {len(y)} rows, so variables "
            "that go with it can get false small p-values; merge its levels, or pass it in covariates="
        )
    keys = columns.expand(kept)
    shared = columns.filled[:, np.concatenate([given, keys])]
    if len(gappy := keys[doubled[keys]]):
        shared = np.hstack([shared, columns.filled[:, gappy] - mean_filled(columns.values[:, gappy])])
        keys = np.append(keys, len(doubled) + gappy)
    adjustment = Adjustment(y, shared, keys, adjust, tail, run, cross_fitted)
    active = [g for g, group in enumerate(members) if strength[group].any() or xi[:, g].any()]
    hidden = [columns.expand(members[g]) for g in active]
    inner = [
        columns.expand(members[g][strength[members[g]] > 0] if focus is None else focus[g]) for g in active
    ]
    tests = Tests.untested(len(members))
    leading = columns.expand(used[np.argsort(-strength[used], kind="stable")[:MAX_PAIRED]])
    tests.put(
        active,
        adjustment.test(means[:, active], xi[:, active], columns, hidden, inner, run, None, leading, given),
    )
    return tests
