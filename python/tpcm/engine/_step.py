"""Hands scores to the core's test step, which holds the guards, the adjustment, the statistic and the tails."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array, listing, warn
from tpcm.data._table import Table, mean_filled, one_hot, one_hot_sources
from tpcm.engine._block import Scores
from tpcm.engine._problem import Problem
from tpcm.engine._settings import Settings
from tpcm.models import Gaussian
from tpcm.options._policy import policy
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

    def warn_of_unadjusted(self, factors: list[int]) -> None:
        if factors:
            warn(
                f"{listing(np.array(self.x.names)[np.isin(self.ids, factors)])} has too many levels to adjust for on "
                f"{len(self.x.values)} rows, so variables that go with it can get false small p-values; merge its "
                "levels, or pass it in covariates="
            )

    def hypothesis(self, group: Array, used: Array, xi_has_units_of_x: bool = False) -> _core.Hypothesis:
        return _core.Hypothesis(self.ids[group].tolist(), self.ids[used].tolist(), xi_has_units_of_x)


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
    linear_leftover: Array
    status: Array

    @classmethod
    def of(cls, results: Sequence[_core.TestResult]) -> Self:
        columns = {field.name: [getattr(result, field.name) for result in results] for field in fields(cls)}
        status = np.array([status.name for status in columns.pop("status")], dtype=object)
        return cls(status=status, **{name: np.array(values) for name, values in columns.items()})

    def records(self) -> list[_core.TestResult]:
        columns = vars(self) | {"status": [_core.Status[name] for name in self.status]}
        return [
            _core.TestResult(*values)
            for values in zip(*(columns[name] for name in _core.TestResult._fields), strict=True)
        ]

    def take(self, tests: Array) -> Self:
        return type(self)(**{name: values[tests] for name, values in vars(self).items()})


class Slopes(NamedTuple):
    """One test for each number, or level of a factor, in the groups."""

    tests: Tests
    group: Array
    column: Array  # one-hot
    term: Array  # its name
    leftover: Array  # the share of its variance that the model of X leaves


def column_names(x: Table) -> Array:
    """Of the one-hot columns."""
    names = (
        [name] if levels is None else [f"{name}={level}" for level in levels]
        for name, levels in zip(x.names, x.levels, strict=True)
    )
    return np.array([name for of_variable in names for name in of_variable], dtype=object)


def _tested_columns(x: Table) -> Array:
    """One-hot. Of just two levels that occur, the first mirrors the second."""
    starts, columns = np.searchsorted(one_hot_sources(x.levels), np.arange(len(x.levels))), []
    for levels, start, values in zip(x.levels, starts, x.values.T, strict=True):
        codes = [code for code in range(len(levels or ())) if (values == code).any()]
        columns += [start + code for code in (codes[1:] if len(codes) == 2 else codes or [0])]
    return np.array(columns)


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
        self._step = _core.TestStep(y.numbers, y.null_law, y.row_group_numbers, given, options, settings.run)
        inputs.warn_of_unadjusted(self._step.unadjusted_factors())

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

    def _test(
        self,
        groups: Sequence[Array],
        used: Sequence[Array],
        means: Array,
        xi: Array,
        *,
        xi_has_units_of_x: bool = False,
    ) -> Tests:
        hypotheses = [
            self._block.hypothesis(*each, xi_has_units_of_x) for each in zip(groups, used, strict=True)
        ]
        return Tests.of(self._step.run(self._block.for_core(), hypotheses, means, xi, self._run))

    def test_learned(self, groups: Sequence[Array], scores: Scores) -> Tests:
        """Tower PCM's tests: of the product of y - m_G and xi = m - m_G."""
        assert scores.xi is not None
        used = [group[scores.strength[group] > 0] for group in groups]
        return self._test(groups, used, scores.means, scores.xi)

    def test_slopes(self, groups: Sequence[Array], scores: Scores) -> Slopes:
        """The GCM's tests: of the product of y - m_G and each x - E[x | all outside G]. Groups are disjoint."""
        assert scores.x_means is not None
        x = self._block.x
        values, source = one_hot(x.values, x.levels)
        group_of = np.full(len(x.levels), -1)
        for g, group in enumerate(groups):
            group_of[group] = g
        columns = _tested_columns(x)
        columns = columns[group_of[source[columns]] >= 0]
        owners = group_of[source[columns]]

        xi = np.nan_to_num(values[:, columns] - scores.x_means[:, columns], copy=False)
        squares = mean_filled(values[:, columns]).var(axis=0) * len(values)
        leftover = np.einsum("ic,ic->c", xi, xi) / np.where(squares > 0, squares, np.nan)
        xi[:, ~(leftover > _ROUNDING)] = 0
        tests = self._test(
            [groups[g] for g in owners],
            list(source[columns, None]),
            scores.means[:, owners],
            xi,
            xi_has_units_of_x=True,
        )
        # No regressor chose this direction, so if it is zero the other variables determine the column.
        tests.status[tests.status == "unused"] = "collinear"
        return Slopes(tests, owners, columns, column_names(x)[columns], leftover)


def guard(
    test: Problem, groups: Sequence[Array], used: Sequence[Array], run: _core.Run
) -> list[_core.Guarded]:
    """The core's guards against copies and missing proxies, for the methods with a statistic of their own."""
    block = Variables.of(test.x)
    hypotheses = [block.hypothesis(*each) for each in zip(groups, used, strict=True)]
    return _core.guard(block.for_core(), test.covariate_matrix(), hypotheses, policy.test, run)
