"""Scores one block of variables on one fold, and pools the folds' scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table, one_hot, one_hot_sources
from tpcm._folds import Fold, in_row_order
from tpcm._runtime import next_seed
from tpcm.engine._fit import Fitted, Settings, condition
from tpcm.engine._problem import Problem
from tpcm.inference._policy import policy
from tpcm.models._laws import Conditionals, Query, TableLaw
from tpcm.towers._average import average
from tpcm.towers._build import build_tower
from tpcm.towers._generic import Tower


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
        typical / np.maximum(sizes, typical / policy.omnibus.max_fold_weight).clip(np.finfo(sizes.dtype).tiny)
    )


def _at_one_size(xi: list[Array]) -> list[Array]:
    """Each is (rows, groups), or has a third axis for classes."""
    sizes = np.array([np.sqrt(np.mean(own**2, axis=(0, *range(2, own.ndim)), keepdims=True)) for own in xi])
    return [own * weights for own, weights in zip(xi, fold_weights(sizes), strict=True)]


def pool(parts: Sequence[Scores], folds: Sequence[Fold]) -> Scores:
    """The scores of all test rows, in their order. Each part holds the same groups."""

    def joined(arrays: list[Array | None]) -> Array | None:
        given = [array for array in arrays if array is not None]
        if not given:
            return None
        # A fold with nothing missing has nothing to impute.
        blanks = (np.zeros((len(fold.test), given[0].shape[1])) for fold in folds)
        return in_row_order([b if a is None else a for a, b in zip(arrays, blanks, strict=True)], folds)

    xi = [part.xi for part in parts if part.xi is not None]
    if xi and pooling_of(folds) == _core.Pooling.cyclic:
        xi = _at_one_size(xi)
    return Scores(
        means=in_row_order([part.means for part in parts], folds),
        xi=in_row_order(xi, folds) if xi else None,
        strength=np.sum([part.strength for part in parts], axis=0),
        expected=joined([part.expected for part in parts]),
        x_means=joined([part.x_means for part in parts]),
        sampled=any(part.sampled for part in parts),
        pooling=pooling_of(folds),
    )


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
        return self.given_outside(list(gappy[:, None]), policy.imputing_draws, rng) if len(gappy) else None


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
    inputs = test.x.beside(test.all_covariates if fitted.is_adopted else test.covariates)
    tower = build_tower(fitted.regressor, inputs.values[:, : fitted.regressor.n_inputs], settings.run)
    return Block(test.x, tower, conditionals, np.arange(len(test.x.levels)))
