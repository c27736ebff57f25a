"""What the towers ask of a model of X."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array

# The trapezoid rule converges fastest of all for smooth functions against a normal density.
_NODES = np.linspace(-6.4, 6.4, 65)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_TABLE_STEPS = 1024
_FAR = 1e30  # a latent value beyond all others
_DRAWS_FOR_A_MEAN = 32


class Query(NamedTuple):
    """Columns that are left out of the condition together, and those of them that are asked about. Both ascend."""

    group: Array
    wanted: Array

    def as_lists(self) -> tuple[list[int], list[int]]:
        return self.group.tolist(), self.wanted.tolist()


@dataclass(frozen=True)
class TableLaw:
    """In row i, a column takes `values[l]` with probability `masses[i, l]`."""

    values: Array
    masses: Array

    def quadrature(self) -> tuple[Array, Array]:
        return np.broadcast_to(self.values, self.masses.shape), self.masses

    def means(self) -> Array:
        return self.masses @ self.values

    def draw(self, rng: np.random.Generator) -> Array:
        left, passed = rng.random(len(self.masses)), np.zeros(len(self.masses), dtype=int)
        for masses in self.masses.T[:-1]:  # several times as fast as a cumulative sum along short rows
            left -= masses
            passed += left > 0
        return self.values[passed]

    def for_core(self) -> dict[str, Array]:
        return {"values": self.values, "masses": self.masses}


class Knots(NamedTuple):
    """A rising piecewise-linear function from a latent normal to a column, constant beyond the ends."""

    latent: Array
    values: Array


@dataclass(frozen=True)
class NormalLaw:
    """In row i, a column is normal, or a rising piecewise-linear function of a normal."""

    mean: Array
    sd: Array
    knots: Knots | None = None

    def at(self, z: Array) -> Array:
        """The values at standard normal scores, (L,) or (n, L)."""
        latent = self.mean[:, None] + self.sd[:, None] * z
        return latent if self.knots is None else np.interp(latent, *self.knots)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.at(rng.standard_normal((len(self.mean), 1)))[:, 0]

    def latent(self, x: Array) -> Array:
        """The latent value below which the column is at most x."""
        if self.knots is None:
            return x
        z, values = self.knots
        return np.where(x >= values[-1], _FAR, np.interp(x, values, z, left=-_FAR))

    def quadrature(self) -> tuple[Array, Array]:
        return self.at(_NODES), np.broadcast_to(_WEIGHTS, (len(self.mean), len(_NODES)))

    def means(self) -> Array:
        return _core.law_means(self.for_core(), len(self.mean))

    def means_of(self, function: Callable[[Array], Array]) -> Array:
        """Where many rows share one spread, a table over the means serves them."""
        if len(self.mean) <= 2 * _TABLE_STEPS or np.ptp(self.sd) > 0:
            return function(self.at(_NODES)) @ _WEIGHTS
        grid = np.linspace(self.mean.min(), self.mean.max(), _TABLE_STEPS)
        return np.interp(
            self.mean, grid, NormalLaw(grid, self.sd[:_TABLE_STEPS], self.knots).means_of(function)
        )

    def for_core(self) -> dict[str, Array]:
        knots = (
            {} if self.knots is None else {"knot_latent": self.knots.latent, "knot_values": self.knots.values}
        )
        return {"mean": self.mean, "sd": self.sd} | knots


Law = TableLaw | NormalLaw


class Conditionals(ABC):
    """A fitted model's conditional laws on fixed rows. Each is given all columns outside the query's group."""

    has_laws = True
    has_means = True

    def laws(self, queries: Sequence[Query]) -> list[Law]:
        """One for each wanted column of each query in turn."""
        raise TypeError("this model of X can only resample")

    def means(self, queries: Sequence[Query]) -> Array:
        """(n, wanted columns)."""
        return np.array([law.means() for law in self.laws(queries)]).T

    @abstractmethod
    def draws(self, query: Query, n_draws: int, seed: int) -> Array:
        """(n_draws, n, wanted columns), jointly."""

    def log_density(self) -> Array | None:
        return None


class ForeignConditionals(Conditionals):
    """A user's own model, which need only have `resample`."""

    has_laws = False
    has_means = False

    def __init__(self, model: Any, values: Array) -> None:
        if not callable(getattr(model, "resample", None)):
            raise TypeError(
                f"x_model must have fit(X) and resample(X, columns, n_draws, random_state), but {model!r} does not"
            )
        self._model, self._values = model, values

    def draws(self, query: Query, n_draws: int, seed: int) -> Array:
        drawn = self._model.resample(self._values, query.group.tolist(), n_draws, random_state=seed)
        drawn = np.asarray(drawn, dtype=np.float64)
        shape = (n_draws, len(self._values), len(query.group))
        if drawn.shape != shape:
            raise ValueError(
                f"x_model.resample must return (n_draws, rows, columns) = {shape}, not {drawn.shape}"
            )
        if not np.isfinite(drawn).all():
            raise ValueError(
                f"x_model.resample returned NaN or infinite values for columns {query.group.tolist()}"
            )
        return drawn[:, :, np.searchsorted(query.group, query.wanted)]

    def means(self, queries: Sequence[Query]) -> Array:
        """Estimates, from a few draws."""
        draws = (self.draws(query, _DRAWS_FOR_A_MEAN, seed=int(query.group[0])) for query in queries)
        return np.hstack([drawn.mean(axis=0) for drawn in draws])
