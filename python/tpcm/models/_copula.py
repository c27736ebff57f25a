"""A Gaussian copula, for columns of any kind side by side."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.data._table import Table, check_finite, check_levels
from tpcm.models._base import Model, parameter
from tpcm.models._gaussian import Gaussian, GaussianConditionals
from tpcm.models._laws import Conditionals, Law, Query
from tpcm.models._margins import RIDGE, Continuous, Discrete, Margin, fit_margin
from tpcm.models._precision import check_dense
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._threads import make_run, sampled_rows

# So many rows set a discrete column's temper to about a hundredth.
_CALIBRATION_ROWS = 20_000


def _draw_in_turn(margins: list[Margin], mean: Array, covariance: Array, rng: np.random.Generator) -> Array:
    """(n, columns), each drawn given those before it. `mean` and `covariance` are those of their scores."""
    n, width = mean.shape
    # The factors of a block LDL' decomposition: a column's mean moves by the earlier innovations times their gains.
    innovations, gains = np.empty((n, width), order="F"), np.zeros((len(covariance), width, width))
    out, end = np.empty((n, len(margins)), order="F"), 0
    for j, margin in enumerate(margins):
        start, end, w = end, end + margin.width, margin.width
        earlier, gain = innovations[:, :start], gains[:, :start, start:end]
        shift = earlier @ gain[0] if len(gain) == 1 else np.einsum("ik,ikw->iw", earlier, gain)
        centre = mean[:, start:end] + shift
        out[:, j] = margin.law(centre, covariance[:, :w, :w]).draw(rng)
        innovations[:, start:end] = margin.scores(out[:, j]) - centre
        gains[:, start:end, end:] = np.linalg.solve(
            covariance[:, :w, :w] + RIDGE * np.eye(w), covariance[:, :w, w:]
        )
        covariance = covariance[:, w:, w:] - covariance[:, w:, :w] @ gains[:, start:end, end:]
    return out


def _saved_margin(state: dict[str, Array], j: int) -> Margin | None:
    """Column j's law, as `GaussianCopula._state` wrote it; None past the last column."""
    kind = next((kind for kind in ("continuous", "ordered", "unordered") if f"{kind}{j}" in state), None)
    if kind is None:
        return None
    rows = parameter(f"the law of column {j}", state[f"{kind}{j}"], 2)
    if kind == "continuous":
        if len(rows) >= 2 and rows.shape[1] == 2 and (np.diff(rows, axis=0) > 0).all():
            return Continuous(values=rows[:, 0], latent=rows[:, 1])
    elif len(rows) >= 1 and rows.shape[1] >= 5:
        values, shares, offsets, tempers = rows[:, :4].T
        if (np.diff(values) > 0).all() and (shares > 0).all():
            return Discrete(values, shares, rows[:, 4:], kind == "ordered", offsets, float(tempers[0]))
    raise ValueError(f"the law of column {j} is malformed")


class CopulaConditionals(Conditionals):
    def __init__(self, model: "GaussianCopula", values: Array, normal: GaussianConditionals) -> None:
        """`normal` is the law of the values' scores."""
        self._model, self._margins, self._values, self._normal = model, model._margins, values, normal
        self._starts = np.cumsum([0] + [margin.width for margin in self._margins])

    def on_rows(self, rows: Array) -> "CopulaConditionals":
        values = Table.of_numbers(self._values).rows(rows).values
        return CopulaConditionals(self._model, values, self._normal.on_rows(rows))

    def _dimensions(self, columns: Array) -> Array:
        if self._starts[-1] == len(self._margins):
            return columns
        return np.concatenate([np.arange(self._starts[j], self._starts[j + 1]) for j in columns])

    def _block(self, query: Query) -> tuple[Array, Array]:
        return self._normal.block(Query(*map(self._dimensions, query)))

    def score_moments(self, queries: Sequence[Query]) -> list[tuple[int, Array, Array]]:
        """Each wanted column, with the mean and covariance of its scores."""
        has_vectors = [any(self._margins[j].width > 1 for j in query.wanted) for query in queries]
        plain = [
            Query(*map(self._dimensions, query))
            for query, has in zip(queries, has_vectors, strict=True)
            if not has
        ]
        singles = zip(*(part.T for part in self._normal.moments(plain)), strict=True) if plain else iter(())
        out = []
        for query, needs_block in zip(queries, has_vectors, strict=True):
            if not needs_block:
                for j in query.wanted:
                    mean, sd = next(singles)
                    out.append((j, mean[:, None], sd[:, None, None] ** 2))
                continue
            (means, covariances), end = self._block(query), 0
            for j in query.wanted:
                part = slice(end, end := end + self._margins[j].width)
                out.append((j, means[:, part], covariances[:, part, part]))
        return out

    def laws(self, queries: Sequence[Query]) -> list[Law]:
        return [self._margins[j].law(mean, covariance) for j, mean, covariance in self.score_moments(queries)]

    def draws(self, query: Query, n_draws: int, seed: int) -> Array:
        mean, covariance = self._block(query)
        margins, rng = [self._margins[j] for j in query.wanted], np.random.default_rng(seed)
        if len(covariance) > 1:
            return np.array([_draw_in_turn(margins, mean, covariance, rng) for _ in range(n_draws)])
        drawn = _draw_in_turn(margins, np.tile(mean, (n_draws, 1)), covariance, rng)
        return drawn.reshape(n_draws, len(mean), -1)

    def log_density(self) -> Array:
        scores = self._model._scores(self._values)
        total = self._normal.log_density() + np.nansum(scores**2 + np.log(2 * np.pi), axis=1) / 2
        for x, margin in zip(self._values.T.astype(np.float64), self._margins, strict=True):
            total += np.where(np.isnan(x), 0, margin.log_density(x))
        return total


@fill_doc
class GaussianCopula(Model):
    """Each column keeps its own empirical law, and their normal scores are jointly Gaussian. NaN is missing.

    It suits skewed, bounded, count, binary and categorical columns side by side. Draws stay within the range
    of the fitted rows; a categorical column is drawn as the codes of its levels. With discrete columns the
    conditional laws, `score_samples` and `knockoffs` are approximations.

    Parameters
    ----------
    precision : {"auto", "shrinkage", "glasso", "banded"}, default="auto"
        How the precision matrix of the normal scores is estimated, as in `Gaussian`.
    bandwidth : int, default=None
        The neighbours on each side for "banded". None chooses from 0 to 20.
    categorical : array-like, default=None
        The numbers or names of columns whose values are unordered codes. A frame's text and categorical columns need no
        mention.
    $n_jobs
    """

    def __init__(
        self,
        precision: str = "auto",
        bandwidth: int | None = None,
        *,
        categorical: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.precision = precision
        self.bandwidth = bandwidth
        self.categorical = categorical
        self.n_jobs = n_jobs

    def _fit(self, table: Table) -> None:
        if self.precision in ("shrinkage", "glasso"):
            check_dense(len(table.levels))
        values, names = check_finite(check_levels(table).rows(), "X").values, table.names
        unordered = set(table.categorical)
        for column in [] if self.categorical is None else np.atleast_1d(self.categorical).tolist():
            if isinstance(column, bool) or (column not in names and column not in range(len(names))):
                raise ValueError(
                    f"categorical must list numbers or names of X's columns, but holds {column!r}"
                )
            unordered.add(names.index(column) if column in names else column)
        self._margins: list[Margin] = [fit_margin(x, j in unordered) for j, x in enumerate(values.T)]
        self._normal = Gaussian(self.precision, self.bandwidth, n_jobs=self.n_jobs)
        self._normal.fit(self._scores(values))
        discrete = [np.array([j]) for j, margin in enumerate(self._margins) if isinstance(margin, Discrete)]
        if discrete:
            values = values[sampled_rows(len(values), _CALIBRATION_ROWS)]
            conditionals = self._condition(values, make_run(self.n_jobs))
            for j, mean, covariance in conditionals.score_moments([Query(j, j) for j in discrete]):
                margin = self._margins[j]
                assert isinstance(margin, Discrete)
                self._margins[j] = margin.calibrated(values[:, j], mean, covariance)

    def _has_discrete_columns(self, among: int) -> bool:
        margins = self._margins[:among]
        return any(isinstance(margin, Discrete) and len(margin.values) > 1 for margin in margins)

    def _condition(self, values: Array, run: _core.Run) -> CopulaConditionals:
        return CopulaConditionals(self, values, self._normal._condition(self._scores(values), run))

    def _scores(self, values: Array) -> Array:
        values = check_finite(Table(values, None, []).rows(), "X").values
        ends = np.cumsum([margin.width for margin in self._margins])
        scores = np.empty((len(values), ends[-1]), order="F")
        for x, margin, end in zip(values.T, self._margins, ends, strict=True):
            scores[:, end - margin.width : end] = margin.scores(x)
        return scores

    def _refitted(self, table: Table) -> "GaussianCopula":
        """The margins stay, since they relate no column to another."""
        model = copy.copy(self)
        model._normal = self._normal._refitted(Table.of_numbers(self._scores(table.values)))
        return model

    def _sample(self, n: int, rng: np.random.Generator) -> Array:
        p = len(self._margins)
        blank = self._condition(np.full((1, p), np.nan), make_run(self.n_jobs))
        mean, covariance = blank._block(Query(np.arange(p), np.arange(p)))
        return _draw_in_turn(self._margins, np.tile(mean, (n, 1)), covariance, rng)

    def _knockoffs(self, values: Array, rng: np.random.Generator) -> Array:
        mean, covariance = self._normal._knockoff_law(self._scores(values), rng)
        # A discrete column's knockoff is tilted as if all the other columns had been observed.
        return _draw_in_turn(self._margins, mean, covariance[None], rng)

    def _state(self) -> dict[str, Array]:
        state = self._normal._state()
        for j, margin in enumerate(self._margins):
            if isinstance(margin, Continuous):
                state[f"continuous{j}"] = np.column_stack([margin.values, margin.latent])
            else:
                kind = "ordered" if margin.ordered else "unordered"
                temper = np.full(len(margin.values), margin.temper)
                columns = [margin.values, margin.shares, margin.offsets, temper, margin.table]
                state[f"{kind}{j}"] = np.column_stack(columns)
        return state

    def _restore(self, **state: Array) -> None:
        self._normal = Gaussian(self.precision, self.bandwidth, n_jobs=self.n_jobs)
        self._normal._restore(**state)
        self._margins = []
        while margin := _saved_margin(state, len(self._margins)):
            self._margins.append(margin)
        if sum(margin.width for margin in self._margins) != self._normal.n_features_in_:
            raise ValueError("the columns' laws do not match the Gaussian model of their scores")
        self.n_features_in_ = len(self._margins)
