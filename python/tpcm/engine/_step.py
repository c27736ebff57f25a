"""Hands scores to the core's test step, which holds the guards, the adjustment, the statistic and the tails."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from tpcm import _core
from tpcm._checks import Array, listing, warn
from tpcm._data import Table, mean_filled, one_hot, one_hot_sources
from tpcm.engine._block import Scores
from tpcm.engine._fit import Settings
from tpcm.engine._problem import Problem
from tpcm.inference._policy import policy
from tpcm.models import Gaussian
from tpcm.outcomes import Outcome

# With less of its sum of squares left, what the model of X leaves of a column is rounding.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Variables:
    """Columns of X as the core takes them."""

    x: Table
    ids: Array  # of each column of `x`; a variable has the same id in every block
    imputed: Array  # the missing entries of the one-hot columns, column by column; empty for plain means

    @classmethod
    def of(cls, x: Table, expected: Array | None = None, ids: Array | None = None) -> Self:
        imputed = np.empty(0)
        if expected is not None:
            imputed = expected.T[np.isnan(one_hot(x.values, x.levels)[0].T)]
        return cls(x, np.arange(len(x.levels)) if ids is None else ids, imputed)

    def beside(self, other: "Variables") -> "Variables":
        imputed = np.append(self.imputed, other.imputed)
        return Variables(self.x.beside(other.x), np.append(self.ids, other.ids), imputed)

    def for_core(self) -> _core.Variables:
        values, source = one_hot(self.x.values, self.x.levels)
        return _core.Variables(values=values, ids=self.ids[source], imputed=self.imputed)

    def hypothesis(self, group: Array, used: Array) -> _core.Hypothesis:
        return _core.Hypothesis(group=self.ids[group].tolist(), used=self.ids[used].tolist())


@dataclass(frozen=True)
class Tests:
    """The core's `TestResult`s, as one array a field."""

    statistic: Array
    estimate: Array
    standard_error: Array
    xi_variance: Array
    saddlepoint: Array
    rows: Array
    gappiest_proxy: Array
    slope_error: Array
    status: Array

    @classmethod
    def of(cls, results: Sequence[_core.TestResult]) -> Self:
        columns = {field.name: [getattr(result, field.name) for result in results] for field in fields(cls)}
        status = np.array([status.name for status in columns.pop("status")], dtype=object)
        return cls(status=status, **{name: np.array(values) for name, values in columns.items()})

    def take(self, tests: Array) -> Self:
        return type(self)(**{name: values[tests] for name, values in vars(self).items()})


class Slopes(NamedTuple):
    """One test for each number, or level of a factor, in the groups."""

    tests: Tests
    group: Array
    column: Array  # of X
    term: Array  # its name
    xi: Array  # (rows, terms): x less its conditional mean
    leftover: Array  # the share of its variance that the model of X leaves


class Terms(NamedTuple):
    columns: Array  # one-hot
    names: Array


def terms_of(x: Table) -> Terms:
    """The columns to test. Of just two levels that occur, the first mirrors the second."""
    starts = np.searchsorted(one_hot_sources(x.levels), np.arange(len(x.levels)))
    columns, names = [], []
    for name, levels, start, values in zip(x.names, x.levels, starts, x.values.T, strict=True):
        codes = [code for code in range(len(levels or ())) if (values == code).any()]
        if levels is None or not codes:
            columns.append(start)
            names.append(name)
            continue
        for code in codes[1:] if len(codes) == 2 else codes:
            columns.append(start + code)
            names.append(f"{name}={levels[code]}")
    return Terms(np.array(columns), np.array(names, dtype=object))


class TestStep:
    """The tests of one response on fixed rows, which share one regression on the covariates and on `inputs`."""

    __test__ = False  # not a class of pytest's

    def __init__(
        self,
        y: Outcome,
        covariates: Array,
        inputs: Variables,
        strength: Array,
        *,
        settings: Settings,
        pooling: _core.Pooling,
    ) -> None:
        """`strength` says how much m rests on each of `inputs`."""
        self._block, self._run = inputs, settings.run
        given = _core.Conditioning(
            covariates=covariates,
            inputs=inputs.for_core(),
            strength=strength[one_hot_sources(inputs.x.levels)],
        )
        rules = settings.test_policy
        rules.regress_on_tower &= y.regresses_on_tower
        options = _core.TestOptions(
            adjust=bool(settings.adjust),
            pooling=pooling,
            tail=settings.core_tail,
            policy=rules,
        )
        groups = np.empty(0, dtype=int) if y.row_groups is None else y.row_groups
        if groups.max(initial=0) >= len(groups):
            groups = np.unique(groups, return_inverse=True)[1]
        self._step = _core.TestStep(y.numbers, y.null_law, groups, given, options, settings.run)
        if wide := self._step.unadjusted_factors():
            names = np.array(inputs.x.names)[np.isin(inputs.ids, wide)]
            warn(
                f"{listing(names)} has too many levels to adjust for on {len(y.values)} rows, so variables that go "
                "with it can get false small p-values; merge its levels, or pass it in covariates="
            )

    @classmethod
    def of_table(cls, test: Problem, scores: Scores, settings: Settings) -> Self:
        """For all of X in memory, which is then the block unless another is given."""
        covariates, expected = test.covariate_matrix(), scores.expected
        if settings.adjust and expected is None and np.isnan(test.x.values).any():
            # A method with no model of X must impute too.
            values = np.hstack([one_hot(test.x.values, test.x.levels)[0], covariates])
            means = Gaussian("auto").fit(values).conditional_means(values)
            expected = means[:, : values.shape[1] - covariates.shape[1]]
        return cls(
            test.y,
            covariates,
            Variables.of(test.x, expected),
            scores.strength,
            settings=settings,
            pooling=scores.pooling,
        )

    def on_block(self, block: Variables, run: _core.Run) -> Self:
        """The same step, for groups of another block's columns."""
        other = copy.copy(self)
        other._block, other._run = block, run
        return other

    def _test(self, groups: Sequence[Array], used: Sequence[Array], means: Array, xi: Array) -> Tests:
        hypotheses = [self._block.hypothesis(*each) for each in zip(groups, used, strict=True)]
        return Tests.of(self._step.run(self._block.for_core(), hypotheses, means, xi, self._run))

    def test_directions(
        self, groups: Sequence[Array], used: Sequence[Array], means: Array, xi: Array
    ) -> Tests:
        """For any xi with mean zero given all outside its group."""
        return self._test(groups, used, means, xi)

    def test_learned(self, groups: Sequence[Array], scores: Scores) -> Tests:
        """Tower PCM's tests: of the product of y - m_G and xi = m - m_G."""
        assert scores.xi is not None
        used = [group[scores.strength[group] > 0] for group in groups]
        return self._test(groups, used, scores.means, scores.xi)

    def test_slopes(self, groups: Sequence[Array], scores: Scores, terms: Terms | None = None) -> Slopes:
        """The GCM's tests: of the product of y - m_G and each x - E[x | all outside G]. Groups are disjoint."""
        assert scores.x_means is not None
        x = self._block.x
        values, source = one_hot(x.values, x.levels)
        group_of = np.full(len(x.levels), -1)
        for g, group in enumerate(groups):
            group_of[group] = g
        columns, names = terms or terms_of(x)
        is_asked = group_of[source[columns]] >= 0
        columns, names = columns[is_asked], names[is_asked]
        owners = group_of[source[columns]]

        xi = np.nan_to_num(values[:, columns] - scores.x_means[:, columns], copy=False)
        squares = mean_filled(values[:, columns]).var(axis=0) * len(values)
        leftover = np.einsum("ic,ic->c", xi, xi) / np.where(squares > 0, squares, np.nan)
        xi[:, ~(leftover > _ROUNDING)] = 0
        tests = self._test(
            [groups[g] for g in owners], list(source[columns, None]), scores.means[:, owners], xi
        )
        # No regressor chose this direction, so if it is zero the other variables determine the column.
        tests.status[tests.status == "unused"] = "collinear"
        return Slopes(tests, owners, source[columns], names, xi, leftover)

    def test_bends(self, groups: Sequence[Array], scores: Scores, slopes: Slopes, bends: Array) -> Tests:
        """For each of the slopes' terms, the test of what its column of `bends` adds to a straight line."""
        xi, squares = bends[:, slopes.column], np.einsum("ic,ic->c", slopes.xi, slopes.xi)
        xi -= slopes.xi * (np.einsum("ic,ic->c", xi, slopes.xi) / np.where(squares > 0, squares, np.inf))
        has_bend = (slopes.tests.status == "tested") & xi.any(axis=0)
        used = [
            np.array([j] if is_bent else [], dtype=int)
            for j, is_bent in zip(slopes.column, has_bend, strict=True)
        ]
        return self._test([groups[g] for g in slopes.group], used, scores.means[:, slopes.group], xi)


def guard(
    test: Problem, groups: Sequence[Array], used: Sequence[Array], run: _core.Run
) -> list[_core.Guarded]:
    """The core's guards against copies and missing proxies, for the methods with a statistic of their own."""
    block = Variables.of(test.x)
    hypotheses = [block.hypothesis(*each) for each in zip(groups, used, strict=True)]
    return _core.guard(block.for_core(), test.covariate_matrix(), hypotheses, policy.test, run)
