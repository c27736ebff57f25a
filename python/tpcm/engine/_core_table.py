"""X as the core's default method takes it, which differs for categories with many levels or with an order."""

from dataclasses import dataclass
from typing import Any, Self

import narwhals as nw
import numpy as np

from tpcm.data._checks import Array
from tpcm.data._columns import Kind, to_times
from tpcm.data._table import Table, one_hot_sources
from tpcm.engine._block import Scores
from tpcm.engine._factors import with_strongest_levels
from tpcm.engine._problem import Problem
from tpcm.engine._step import Variables
from tpcm.inference._result import EffectShape
from tpcm.models._laws import TableLaw

Laws = list[tuple[Array, list[dict[str, Array]]]]


def _is_ordered(x: Table, j: int) -> bool:
    dtype = x.frame and x.frame.columns[j].dtype
    return len(x.levels[j] or ()) > 2 and (
        isinstance(dtype, nw.Enum) or getattr(dtype, "ordered", None) is True
    )


@dataclass(frozen=True)
class CoreTable:
    """A factor has its strongest levels. After X's columns comes each ordered category again, as its levels' ranks."""

    given: Table  # as the user gave it
    variables: Variables
    source: Array  # for each variable, its column of X
    factors: dict[int, Array]  # the codes of the categories that the core absorbs

    @classmethod
    def of(cls, problem: Problem, scores: Scores, factors: dict[int, Array]) -> Self:
        x = given = problem.unmerged or problem.x
        if factors:
            y, residuals = problem.y, {j: [problem.y.numbers] for j in factors}
            for j in factors if y.has_mean else ():
                residuals[j].append(y.numbers - scores.means[:, problem.groups.of_column[j]])
            x = with_strongest_levels(given, residuals)
        ordered = [j for j in given.categorical if _is_ordered(given, j) and j not in factors]
        ranks = Table(x.values[:, ordered], [x.names[j] for j in ordered], [None] * len(ordered))
        expected = scores.expected
        if expected is not None:
            chances = (expected[:, one_hot_sources(x.levels) == j] for j in ordered)
            expected = np.column_stack([expected, *(each @ np.arange(each.shape[1]) for each in chances)])
        return cls(
            given,
            Variables.of(x.beside(ranks), expected),
            np.array([*range(len(x.levels)), *ordered]),
            factors,
        )

    @property
    def restated(self) -> list[int]:
        return list(range(len(self.given.levels), len(self.source)))

    def groups(self, members: list[Array]) -> list[list[int]]:
        rank_of = {int(self.source[j]): j for j in self.restated}
        return [
            [*group, *(rank_of[j] for j in group if j in rank_of)]
            for group in map(np.ndarray.tolist, members)
        ]

    def laws(self, of_columns: Any, pairs: list[tuple[Array, Array]]) -> Laws:
        """The core's `LawOfX`, from the same for X's own columns."""
        if not self.restated and not self.factors:
            return list(of_columns(pairs))
        queries = [(np.unique(self.source[group]), np.unique(self.source[wanted])) for group, wanted in pairs]
        # For each wanted variable: its column of X, and where that column's law stands among the answers.
        columns: list[int] = []
        places: list[int] = []
        start = 0
        for (_, wanted), (_, answered) in zip(pairs, queries, strict=True):
            columns += self.source[wanted].tolist()
            places += (start + np.searchsorted(answered, self.source[wanted])).tolist()
            start += len(answered)

        def law_of(column: int, place: int, rows: Array, laws: list[dict[str, Array]]) -> dict[str, Array]:
            return self._shares(column, len(rows)) if column in self.factors else laws[place]

        return [
            (rows, [law_of(*each, rows, laws) for each in zip(columns, places, strict=True)])
            for rows, laws in of_columns(queries)
        ]

    def _shares(self, j: int, n_rows: int) -> dict[str, Array]:
        """The law of X does not know a factor's strongest levels, so the adjustment alone relates them to the rest."""
        codes = self.variables.x.values[:, j].astype(int)
        shares = np.bincount(codes) / len(codes)
        return TableLaw(np.arange(len(shares)), np.tile(shares, (n_rows, 1))).for_core()

    def shape(self, j: int, found: tuple[list[float], ...], unit: float, quantity: str) -> EffectShape | None:
        """From the core's, for the unit whose first column is j."""
        (at, effects, errors), x = map(np.array, found), self.variables.x
        if not len(at):
            return None
        if (levels := x.levels[j]) is not None:
            order = np.argsort(at)
            codes = at[order].astype(int) - np.searchsorted(one_hot_sources(x.levels), j)
            at, effects, errors = (
                np.array([str(levels[code]) for code in codes], dtype=object),
                effects[order],
                errors[order],
            )
        elif self.given.frame and self.given.frame.columns[j].kind is Kind.date:
            at = to_times(at, Kind.date)
        return EffectShape(at, unit * effects, abs(unit) * errors, levels is not None, quantity)
