import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

import tpcm
from bench import grid, null_law
from bench.common import forest
from bench.omnibus import make_linear, wald_pvalues
from tests.helpers import ar1, assert_rate_at_most, random_hmm, with_gaps
from tests.methods.test_error_rates import assert_valid
from tpcm import _core
from tpcm.engine._folds import cyclic_folds
from tpcm.learners import _choose
from tpcm.outcomes import as_outcome


def fit(X, y, estimator=None, covariates=None, **settings):
    settings = {"x_model": tpcm.Gaussian(), "random_state": 0, "n_jobs": 1} | settings
    return tpcm.TowerOmnibus(Ridge() if estimator is None else estimator, **settings).fit(X, y, covariates)


def test_each_kind_of_effect_is_found_and_named():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 6))
    y = (
        -0.3 * X[:, 0]
        + 0.2 * X[:, 1] ** 2
        + 1.5 * np.sign(X[:, 2]) * np.sign(X[:, 3])
        + rng.normal(size=1500)
    )
    result = fit(X, y, forest(30)).result_
    assert list(result.drivers[:4]) == ["slope", "bend", "learned", "learned"]
    assert result.pvalues[:4].max() < 1e-4 and result.pvalues[4:].min() > 0.01
    assert result.intervals[0, 0] < -0.3 < result.intervals[0, 1] < 0
    assert list(result.to_frame())[-8:-3] == ["rows", "driver", "term", "slope_low", "slope_high"]
    assert "bend" in result.summary() and set(result.rows) == {1500}


def test_with_linear_effects_it_is_close_to_least_squares_whatever_the_seed():
    X, y, _ = make_linear(600, 20, 8, 0.2, 0)
    first, second = (fit(X, y, random_state=seed).result_ for seed in range(2))
    assert_allclose(first.importances, LinearRegression().fit(X, y).coef_, atol=0.03)
    z = stats.norm.isf(wald_pvalues(X, y, robust=False))
    for result in (first, second):
        assert_allclose(result.statistics[z > 2], z[z > 2], rtol=0.15)


def test_the_intervals_cover():
    misses = 0
    for seed in range(30):
        X, rng = ar1(10).sample(200, seed), np.random.default_rng(seed + 99)
        slopes = np.linspace(-2, 2, 10)
        low, high = fit(X, X @ slopes + np.abs(X[:, 0]) * rng.normal(size=200)).result_.intervals.T
        misses += np.sum((slopes < low) | (slopes > high))
    assert misses >= 3
    assert_rate_at_most(misses, 300, 0.05)


@pytest.mark.parametrize(
    "cell", [0, 2, 6, 11, 26], ids=lambda cell: "-".join(map(str, grid.CELLS[cell][:-1]))
)
def test_null_rates(cell):
    pvalues, learned = np.hstack([grid.null_pvalues(grid.CELLS[cell], False, seed) for seed in range(15)])
    assert_valid(pvalues)
    assert_valid(learned)


def test_the_learned_tail_holds_for_any_degrees_of_freedom_unless_folds_train_each_other():
    rng, limit = np.random.default_rng(0), stats.norm.isf(0.001)
    for n_folds, d in itertools.product((3, 4, 5), (1, 12, 50)):
        z = null_law.statistics(null_law.cyclic(n_folds), d, 100_000, rng)
        assert_rate_at_most(np.sum(z * _core.learned_scale(n_folds) > limit), len(z), 0.001)
    assert (
        np.mean(null_law.statistics(1 - np.eye(5), 50, 20_000, rng) * _core.learned_scale(5) > limit) > 0.005
    )


@pytest.mark.parametrize("n_folds", range(3, 9))
def test_of_two_folds_just_one_trains_the_other(n_folds):
    trains = null_law.cyclic(n_folds)
    assert_array_equal(trains + trains.T, 1 - np.eye(n_folds))
    y = as_outcome(np.arange(200) < 40, 200)
    folds = cyclic_folds(y, n_folds, np.random.default_rng(0))
    assert_array_equal(np.sort(np.concatenate([fold.test for fold in folds])), np.arange(200))
    assert np.ptp([y.numbers[fold.test].sum() for fold in folds]) <= 1


def weights_of(slopes, bends, learned, related=False):
    """Each unit's are for rising, falling, convex, concave and learned effects."""
    scores = np.column_stack([slopes, np.negative(slopes), bends, np.negative(bends), learned])
    return _core.learn_weights(scores, related)


def test_weights_follow_the_other_variables_alone():
    z = np.random.default_rng(0).normal(size=(3, 40))
    z[1, 1:11] += 5
    weights = weights_of(*z)[0]
    assert weights[2] > 0.5 * sum(weights)
    z[0, 0] = 9
    assert_allclose(weights_of(*z)[0], weights)
    rising, falling, convex, *_ = weights_of(*z, related=True)[0]
    assert rising == falling > convex


def test_the_simes_rule_by_hand_and_its_level():
    z = stats.norm.isf([0.012, 0.988, 0.01, np.nan])
    strength, driver = _core.combine_directions(z, [0.4, 0.3, 0.2, 0.1])
    assert 10**-strength == pytest.approx(0.012 / 0.6) and driver == 0
    assert _core.combine_directions([np.nan], [1]) == (0, -1)
    slopes, bends, learned = z = np.random.default_rng(0).normal(size=(3, 20_000))
    slopes[:50] += 5
    scores, weights = np.column_stack([slopes, -slopes, bends, -bends, learned]), np.array(weights_of(*z))
    shares = weights / weights.sum(axis=1, keepdims=True)
    pvalues = 10 ** -np.array(
        [_core.combine_directions(*each)[0] for each in zip(scores, shares, strict=True)]
    )
    assert_valid(pvalues[50:])
    assert np.mean(pvalues[50:] < 0.05) > 0.04


class Resampler:
    def __init__(self, law):
        self.resample = law.resample

    def fit(self, X):
        raise AssertionError("a frozen law is never fitted")

    def __sklearn_is_fitted__(self):
        return True


@pytest.mark.parametrize(
    "law", [ar1(4), random_hmm("genotype", 3, 4), tpcm.GaussianCopula().fit(np.exp(ar1(4).sample(300, 0)))]
)
@pytest.mark.parametrize("n", [300, 2500])
def test_exact_laws_give_what_many_draws_give(law, n):
    X, rng = 1.0 * law.sample(n, 0), np.random.default_rng(1)
    y = np.abs(X[:, 0] - np.median(X[:, 0])) / np.sqrt(n) * 20 + rng.normal(size=n)
    exact, drawn = (
        fit(X, y, groups=[0, 1, 1, 2], x_model=FrozenEstimator(model), n_resamples=400).result_
        for model in (law, Resampler(law))
    )
    assert exact.statistics[0] > 3
    assert_allclose(exact.statistics, drawn.statistics, atol=0.25)
    assert_allclose(exact.leftover_variance, drawn.leftover_variance, rtol=0.05)


@pytest.mark.parametrize("n_folds", [2, 4, 5])
def test_groups_factors_covariates_gaps_and_classes(n_folds):
    rng = np.random.default_rng(1)
    X = pd.DataFrame(with_gaps(ar1(5).sample(800, 0), 0.05, 0, np.nan)).add_prefix("x")
    X, age = X.assign(site=rng.choice(list("abc"), 800), one=1.0), rng.normal(size=800)
    y = np.where(X.x0.fillna(0) + 1.5 * (X.site == "b") + age + rng.normal(size=800) > 0, "yes", "no")
    groups = ["pair", "pair", "x2", "x3", "x4", "site", "one"]
    result = fit(X, y, LogisticRegression(), age, x_model=None, groups=groups, n_folds=n_folds).result_
    assert list(result.names[result.pvalues < 1e-3]) == ["pair", "site"]
    assert list(result.terms[[0, 4]]) == ["x0", "site=b"] and (result.importances[[0, 4]] > 0).all()
    assert list(result.status) == ["tested"] * 5 + ["collinear"]


def test_a_frozen_regressor_needs_no_folds():
    data = tpcm.datasets.make_additive(600, 8, 3, theta=0.5, random_state=0)
    selector = fit(data.X, data.y, data.mean, x_model=FrozenEstimator(data.x_model), alpha=0.01)
    assert set(selector.folds_) == {0}
    assert_array_equal(selector.get_support(), data.support)


def test_two_cases_leave_some_folds_with_none():
    X = ar1(3).sample(200, 0)
    assert fit(X, np.arange(200) < 2, LogisticRegression()).pvalues_.min() > 0.01


class Counting(RegressorMixin, BaseEstimator):
    rows = ()

    def fit(self, X, y):
        Counting.rows += (len(y),)
        self.slope_ = X[:, 0] @ y / len(y)
        return self

    def predict(self, X):
        return self.slope_ * X[:, 0]


def test_the_regressor_is_fitted_once_a_fold():
    X = ar1(3).sample(100, 0)
    fit(X, X[:, 0] + X[:, 1], Counting())
    assert Counting.rows == (40,) * 5


@pytest.mark.parametrize("cls", [tpcm.TowerOmnibus, tpcm.TowerGCM])
def test_the_default_learner_is_chosen_once(cls, monkeypatch):
    contests, comparison = [], _choose.Comparison
    monkeypatch.setattr(_choose, "Comparison", lambda *fields: contests.append(fields) or comparison(*fields))
    X, rng = ar1(3).sample(200, 0), np.random.default_rng(1)
    selector = cls(random_state=0).fit(X, X[:, 0] + rng.normal(size=200) > 0)
    assert len(contests) == 1 and selector.pvalues_[0] < 1e-4
    assert "logistic lasso" in selector.result_.diagnostics.candidates


@pytest.mark.parametrize("classes", [False, True])
def test_boosting_wins_on_a_sharp_interaction(classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 10))
    y = 3.0 * ((X[:, 0] > 0) & (X[:, 1] > 0)) + 0.5 * rng.normal(size=1500)
    selector = tpcm.TowerPCM(random_state=0).fit(X, y > 1.5 if classes else y)
    assert "Boosting" in type(selector.estimator_).__name__ and is_classifier(selector.estimator_) == classes
    assert selector.result_.tower == "trees" and selector.pvalues_[:2].max() < 1e-10


def test_one_seed_gives_the_same_bits_on_any_threads():
    X, y, _ = tpcm.datasets.make_additive(500, 6, 3, random_state=0)
    assert_array_equal(*(tpcm.TowerOmnibus(random_state=1, n_jobs=n).fit(X, y).pvalues_ for n in (1, 3)))
