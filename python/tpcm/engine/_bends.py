"""The bend of a column: a bounded parabola of it, less that function's mean given the other columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpcm._checks import Array
from tpcm._data import Table
from tpcm._runtime import next_seed
from tpcm.inference._policy import policy
from tpcm.models._laws import Conditionals, Law, NormalLaw, Query


@dataclass(frozen=True)
class Bend:
    """-exp(-(x - centre)^2 / (2 width^2)): a parabola over most of the rows, which no outlier can dominate."""

    centre: float
    width: float

    def __call__(self, x: Array) -> Array:
        return np.asarray(-np.exp(-0.5 * ((x - self.centre) / self.width) ** 2))

    def mean(self, law: Law) -> Array:
        if isinstance(law, NormalLaw) and law.knots is None:
            variance = self.width**2 + law.sd**2
            return np.asarray(
                -self.width / np.sqrt(variance) * np.exp(-0.5 * (law.mean - self.centre) ** 2 / variance)
            )
        points, weights = law.quadrature()
        return np.einsum("il,il->i", self(points), weights)


def _bend_of(x: Array) -> Bend | None:
    """None if the column has under three values, so that every function of it is straight."""
    seen = x[~np.isnan(x)]
    if not len(seen) or not ((seen > seen.min()) & (seen < seen.max())).any():
        return None
    # The mean absolute deviation is that of the bulk of the rows, and is not zero where most are tied.
    deviation = np.abs(seen - np.median(seen)).mean()
    return Bend(float(np.median(seen)), policy.omnibus.bend_width * deviation)


def bend_residuals(
    x: Table, conditionals: Conditionals, groups: Sequence[Array], n_draws: int, rng: np.random.Generator
) -> Array:
    """(rows, columns of x), given all outside each column's group; zero where a column has no bend or is missing."""
    bends = {
        j: bend for j, levels in enumerate(x.levels) if levels is None and (bend := _bend_of(x.values[:, j]))
    }
    queries = [Query(group, wanted) for group in groups if len(wanted := group[[j in bends for j in group]])]
    out = np.zeros(x.values.shape, order="F")
    step = max(1, policy.omnibus.entries_at_once // len(out))
    for first in range(0, len(queries), step):
        batch = queries[first : first + step]
        columns = np.concatenate([query.wanted for query in batch]).tolist()
        if conditionals.has_laws:
            means = [bends[j].mean(law) for j, law in zip(columns, conditionals.laws(batch), strict=True)]
        else:
            means = []
            for query in batch:
                draws = conditionals.draws(query, n_draws, next_seed(rng))
                means += [bends[j](draws[:, :, k]).mean(axis=0) for k, j in enumerate(query.wanted)]
        for j, mean in zip(columns, means, strict=True):
            out[:, j] = np.nan_to_num(bends[j](x.values[:, j]) - mean)
    return out
