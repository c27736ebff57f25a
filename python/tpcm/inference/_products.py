"""The residual-product tests: what each group is adjusted for, and the call of the kernel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table
from tpcm.inference._proxies import Columns, Guards

TAILS = ("auto", "normal", "saddlepoint")
_STATUSES = np.array(["tested", "unused", "collinear", "no_residual"], dtype=object)
# Past this many columns, the shared regression costs more time than it removes bias.
_MAX_SHARED = 600
_MAX_PAIRED = 12


@dataclass
class Tests:
    statistics: Array
    estimates: Array
    standard_errors: Array
    xi_variances: Array
    status: Array
    saddlepoint: Array

    @classmethod
    def untested(cls, count: int) -> "Tests":
        status = np.full(count, "unused", dtype=object)
        return cls(
            np.full(count, np.nan),
            np.zeros(count),
            np.zeros(count),
            np.zeros(count),
            status,
            np.zeros(count, dtype=bool),
        )

    def put(self, places: Sequence[int], other: "Tests") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[places] = values


def strongest(strength: Array, widths: Array, rows: int, covariates: int) -> Array:
    """The places, ascending, of the strongest variables that the shared regression has room for."""
    order = np.argsort(-strength, kind="stable")
    return np.sort(order[np.cumsum(widths[order]) <= min(rows // 4 - covariates, _MAX_SHARED)])


def _candidate_pool(filled: Array, pooled: Array, shared: Array, leading: Array) -> tuple[Array, Array]:
    """Candidate regressors, and the two columns that each is a function of.

    They are the `pooled` columns that are not `shared` already, three hinges of each, and the products of
    pairs of `leading` columns. Columns of codes 0, 1 and 2 enter only as they are.
    """
    sample = filled[:: max(1, len(filled) // 256)]
    rich = ((sample == 0) | (sample == 1) | (sample == 2) | (sample == filled.mean(axis=0))).mean(
        axis=0
    ) < 0.97
    straight, bent, paired = (
        pooled[~shared[pooled]],
        pooled[rich[pooled]],
        leading[rich[leading]][:_MAX_PAIRED],
    )
    knots = np.quantile(sample[:, bent], [0.2, 0.5, 0.8], axis=0).T if len(bent) else np.empty((0, 3))
    hinges = np.abs(filled.T[bent, None, :] - knots[:, :, None]).reshape(-1, len(filled))
    centred = filled.T[paired] - filled.T[paired].mean(axis=1, keepdims=True)
    bounded = np.tanh(centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-300) / 2)
    first, second = np.triu_indices(len(paired), 1)
    single = np.concatenate([straight, np.repeat(bent, 3)])
    origins = np.array([np.append(single, paired[first]), np.append(single, paired[second])])
    return np.concatenate([filled.T[straight], hinges, bounded[first] * bounded[second]]).T, origins


class Adjustment:
    """The tests of one response on fixed rows, sharing one factorisation.

    `shared` holds the covariates, then the variables that m uses, which `keys` identify.
    """

    def __init__(self, y: Array, shared: Array, keys: Array, adjust: bool, tail: str, run: _core.Run) -> None:
        self._covariates = shared.shape[1] - len(keys)
        if self._covariates > len(y) - 4:
            raise ValueError(
                f"{self._covariates} covariate columns need more than {len(y)} test rows; drop some, or merge levels"
            )
        if not adjust:
            shared, keys = shared[:, : self._covariates], keys[:0]
        self._keys, self._tail = keys, tail
        self._level = "full" if adjust else "shared" if self._covariates else "none"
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
        leading: Array | None = None,
    ) -> Tests:
        """One test for each column of `xi`, which is overwritten.

        `hidden` holds each test's group among `columns.values`, and `focus` those of its columns that xi
        depends on. `keys` identifies those columns as the shared ones are; None numbers them. `leading` lists
        the columns that matter most to y, strongest first.
        """
        keys = np.arange(columns.values.shape[1]) if keys is None else keys
        guards = Guards(columns, hidden, focus, run)
        proxies, determined = guards.proxies, np.zeros(len(hidden), dtype=bool)
        for g in range(len(hidden)):
            determined[g] = guards.is_determined(g)
            guards.skip_rows(g, xi[:, g])

        designs, pool = [], columns.filled[:, :0]
        if self._level == "full" and proxies:
            place = np.full(len(keys), -1)
            _, here, there = np.intersect1d(keys, self._keys, return_indices=True)
            place[here] = there + self._covariates
            pooled = np.unique(np.concatenate([near.columns for near in proxies]))
            leading = np.empty(0, dtype=np.int64) if leading is None else leading
            pool, origins = _candidate_pool(columns.filled, np.union1d(pooled, leading), place >= 0, leading)
            for inside, near in zip(hidden, proxies, strict=True):
                allowed = np.zeros(len(keys), dtype=bool)
                allowed[near.columns] = allowed[leading] = True
                allowed[inside] = False
                own = place[inside]
                designs.append(
                    (np.sort(own[own >= 0]).tolist(), np.flatnonzero(allowed[origins].all(axis=0)).tolist())
                )

        out = self._kernel.run(means, xi, designs, pool, self._level, self._tail, run)
        out[:, determined] = np.array([np.nan, 0, 0, 0, 2, 0])[:, None]
        return Tests(out[0], out[1], out[2], out[3], _STATUSES[out[4].astype(int)], out[5] > 0)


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
) -> Tests:
    """The tests of all groups of a table. `strength` is positive for the columns of X that m uses.

    `focus` gives the columns that each xi depends on, where those are not simply the used ones.
    """
    columns, p = Columns(x.beside(covariates)), len(x.levels)
    given = np.flatnonzero(columns.source >= p)
    used = np.flatnonzero(strength > 0)
    widths = np.bincount(columns.source)[used]
    keys = columns.expand(used[strongest(strength[used], widths, len(y), len(given))])
    adjustment = Adjustment(y, columns.filled[:, np.concatenate([given, keys])], keys, adjust, tail, run)
    active = [g for g, group in enumerate(members) if strength[group].any() or xi[:, g].any()]
    hidden = [columns.expand(members[g]) for g in active]
    inner = [
        columns.expand(members[g][strength[members[g]] > 0] if focus is None else focus[g]) for g in active
    ]
    tests = Tests.untested(len(members))
    leading = np.append(columns.expand(used[np.argsort(-strength[used], kind="stable")[:_MAX_PAIRED]]), given)
    tests.put(
        active, adjustment.test(means[:, active], xi[:, active], columns, hidden, inner, run, leading=leading)
    )
    return tests
