"""Scores one block of variables on one fold, and pools the folds' scores."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.data._table import Table, one_hot, one_hot_sources
from tpcm.engine._fit import Fitted, condition
from tpcm.engine._folds import Fold, fold_labels
from tpcm.engine._problem import Problem
from tpcm.engine._settings import Settings
from tpcm.models._laws import Conditionals, Query, TableLaw
from tpcm.runtime._threads import next_seed
from tpcm.towers._average import average
from tpcm.towers._build import build_tower
from tpcm.towers._generic import Tower

# A fold's learned direction is scaled up at most so much, so that the rounding in an unused variable stays small.
_MAX_FOLD_WEIGHT = 5
# A model of X that can only resample imputes by the mean of this many draws, which adds 3% of noise.
_IMPUTING_DRAWS = 32


@dataclass(frozen=True)
class Scores:
    """What each row adds to the tests of some groups, on the scale of the test.

    If m has several outputs, `means` and `xi` have them as a last axis.
    """

    means: Array  # (rows, groups): the tower m_G = E[m(X) | all outside G]
    strength: Array  # (variables,): how much m rests on each; 0 where it does not
    xi: Array | None = None  # (rows, groups): m - m_G, if there is one m
    # (rows, one-hot columns): the mean of each given all others, if some entries are missing.
    expected: Array | None = None
    # The same given all outside its group, if slopes are to be tested.
    x_means: Array | None = None
    sampled: bool = False  # whether some tower is a mean of draws
    pooling: _core.Pooling = _core.Pooling.none


def pooling_of(folds: Sequence[Fold]) -> _core.Pooling:
    if len(folds) == 1:
        return _core.Pooling.none
    return _core.Pooling.cyclic if folds[0].is_cyclic else _core.Pooling.crossed


def fold_weights(sizes: Array) -> Array:
    """(folds, ...): what brings each fold's xi, of that root mean square, to the folds' mean size.

    Unweighted, a fold whose own y shows an effect most would count least, since it trains the others.
    """
    typical = sizes.mean(axis=0)
    return np.asarray(
        typical / np.maximum(sizes, typical / _MAX_FOLD_WEIGHT).clip(np.finfo(sizes.dtype).tiny)
    )


def pool(parts: Iterable[Scores], folds: Sequence[Fold]) -> Scores:
    """The scores of all test rows, in their order. Each part holds the same groups, and is let go in its turn."""
    rows, pooling = np.sort(np.concatenate([fold.test for fold in folds])), pooling_of(folds)
    places = [np.searchsorted(rows, fold.test) for fold in folds]
    joined: dict[str, Array] = {}
    strengths, sizes, is_sampled = [], [], False
    for part, of_fold in zip(parts, places, strict=True):
        if len(folds) == 1:
            return replace(part, pooling=pooling)
        for name in ("means", "xi", "expected", "x_means"):
            if (values := getattr(part, name)) is None:
                continue
            if name not in joined:
                # A fold with nothing missing has nothing to impute, and keeps these zeros.
                joined[name] = np.zeros((len(rows), *values.shape[1:]), order="F")
            joined[name].T[..., of_fold] = values.T
        strengths.append(part.strength)
        is_sampled |= part.sampled
        if part.xi is not None:
            sizes.append(np.sqrt(np.mean(part.xi**2, axis=(0, *range(2, part.xi.ndim)))))
    if sizes and pooling == _core.Pooling.cyclic:
        fold_of_row = fold_labels(folds)
        for xi, weights in zip(joined["xi"].swapaxes(0, 1), fold_weights(np.array(sizes)).T, strict=True):
            np.multiply(xi.T, weights[fold_of_row], out=xi.T)
    return Scores(strength=np.sum(strengths, axis=0), sampled=is_sampled, pooling=pooling, **joined)


def strength_from_xi(xi: Array, groups: Sequence[Array], n_variables: int) -> Array:
    """For a regressor whose form says nothing: each variable gets its group's sum of squares."""
    strength = np.zeros(n_variables)
    for group, squares in zip(groups, np.einsum("ig...,ig...->g...", xi, xi), strict=True):
        strength[group] += squares.sum()
    return strength


@dataclass(frozen=True)
class XMeans:
    """The conditional means of a table's columns."""

    x: Table
    conditionals: Conditionals

    def given_outside(self, groups: Sequence[Array], n_draws: int, rng: np.random.Generator) -> Array:
        """(rows, one-hot columns): for the columns in `groups`, the mean given all outside their group."""
        x, conditionals = self.x, self.conditionals
        source = one_hot_sources(x.levels)
        out = np.zeros((len(x.values), len(source)), order="F")
        if not conditionals.has_means:
            for group in groups:
                draws = conditionals.draws(Query(group, group), n_draws, next_seed(rng))
                coded = one_hot(draws.reshape(-1, len(group)), [x.levels[j] for j in group])[0]
                out[:, np.isin(source, group)] = coded.reshape(n_draws, len(out), -1).mean(axis=0)
            return out
        first_columns = np.searchsorted(source, np.concatenate(groups))
        out[:, first_columns] = conditionals.means([Query(group, group) for group in groups])
        group_of = {j: group for group in groups for j in group.tolist()}
        for j in group_of.keys() & x.categorical:
            law = conditionals.laws([Query(group_of[j], np.array([j]))])[0]
            if not isinstance(law, TableLaw):
                raise ValueError(
                    f"the model of X takes the categorical {x.names[j]} for a number; use GaussianCopula"
                )
            codes = np.arange(np.sum(source == j))
            out[:, source == j] = law.masses @ (law.values[:, None] == codes)
        return out

    def expected(self, rng: np.random.Generator) -> Array | None:
        """The same, each given all other columns, for those with missing entries. None if there are none."""
        gappy = np.flatnonzero(np.isnan(self.x.values).any(axis=0))
        return self.given_outside(list(gappy[:, None]), _IMPUTING_DRAWS, rng) if len(gappy) else None


@dataclass(frozen=True)
class Block:
    """Variables on one fold's test rows, with m and the law of X bound to them. A group lists columns of `x`."""

    x: Table
    tower: Tower
    conditionals: Conditionals
    inputs: Array  # the regressor's input for each column of `x`, or -1

    def score(self, groups: Sequence[Array], settings: Settings, rng: np.random.Generator) -> Scores:
        """The towers of the groups."""
        tower, scale = self.tower, self.tower.regressor.scale
        towers = average(
            tower,
            self.conditionals,
            groups,
            settings.n_resamples,
            rng,
            inputs=self.inputs,
            verbose=settings.verbose,
        )
        xi = scale.convert_changes(towers.xi, towers.means)
        return Scores(
            means=scale.convert(towers.means),
            xi=xi,
            strength=self.strength(xi, groups),
            expected=self.x_means.expected(rng) if settings.adjust else None,
            sampled=towers.sampled,
        )

    def score_slopes(self, groups: Sequence[Array], settings: Settings, rng: np.random.Generator) -> Scores:
        """The towers, and also the means of the groups' own columns."""
        scores = self.score(groups, settings, rng)
        return replace(scores, x_means=self.x_means.given_outside(groups, settings.n_resamples, rng))

    def strength(self, xi: Array, groups: Sequence[Array]) -> Array:
        is_used = (self.inputs >= 0) & self.tower.used[self.inputs]
        by_form = self.tower.strength()
        if by_form is None:
            return is_used * strength_from_xi(xi, groups, len(is_used))
        # A used column may be constant on these rows.
        return np.where(is_used, np.maximum(by_form[self.inputs], np.finfo(float).tiny), 0)

    @property
    def x_means(self) -> XMeans:
        return XMeans(self.x, self.conditionals)


def bind(
    fitted: Fitted, test: Problem, settings: Settings, conditionals: Conditionals | None = None
) -> Block:
    """All of X as one block, under the fitted law unless another is given."""
    if conditionals is None:
        modelled = test.with_covariates() if fitted.is_joint else test.x
        conditionals = condition(fitted.x_model, modelled, settings.run)
    inputs = test.regressor_x.beside(test.all_covariates if fitted.is_prefitted else test.covariates)
    tower = build_tower(fitted.regressor, inputs.values[:, : fitted.regressor.n_inputs], settings.run)
    # The law of X knows only merged levels, so it cannot redraw the others.
    is_modelled = [
        ours == theirs for ours, theirs in zip(test.x.levels, test.regressor_x.levels, strict=True)
    ]
    return Block(test.x, tower, conditionals, np.where(is_modelled, np.arange(len(is_modelled)), -1))
