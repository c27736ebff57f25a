"""What HRT and knockoffs do about a wrong model of X."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, Ridge

import tpcm
from tests.helpers import ar1, assert_rate_at_most, random_hmm
from tests.methods.test_error_rates import assert_valid
from tpcm.data._table import Table
from tpcm.methods._exchange import poor_knockoffs

TRUE, WRONG = FrozenEstimator(ar1(40, 0.8)), FrozenEstimator(ar1(40, 0.0))
X = TRUE.estimator.sample(1500, random_state=0)
CAUSAL = np.arange(40) % 3 == 0
Y = X[:, CAUSAL].sum(axis=1) + 2 * np.random.default_rng(1).standard_normal(1500)


def fit(cls, law, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        selector = cls(Ridge(2000), law, random_state=0, **settings).fit(X, Y)
    return selector, " ".join(str(w.message) for w in caught)


def test_hrt_with_a_frozen_law_warns_and_changes_nothing():
    (auto, advice), (plain, silence) = fit(tpcm.HRT, WRONG), fit(tpcm.HRT, WRONG, adjust=False)
    assert_array_equal(auto.pvalues_, plain.pvalues_)
    assert (
        auto.get_support()[~CAUSAL].sum() > 10 and "may be false" in advice and "may be false" not in silence
    )
    assert fit(tpcm.HRT, WRONG, adjust=True)[0].get_support()[~CAUSAL].sum() <= 1
    true, advice = fit(tpcm.HRT, TRUE, correction="bonferroni", alpha=0.01)
    assert true.get_support()[CAUSAL].sum() >= 10 and "may be false" not in advice


@pytest.mark.parametrize("tail", ["auto", "saddlepoint"])
def test_adjusted_hrt_gives_the_larger_of_two_pvalues(tail):
    plain, adjusted = (fit(tpcm.HRT, tpcm.Gaussian(), tail=tail, adjust=a)[0] for a in (False, "auto"))
    rows = plain.test_indices_
    tower = tpcm.tower_test(X[rows], Y[rows], plain.estimator_, plain.x_model_)
    # HRT's tower is a mean over each row's pool of values.
    assert_allclose(adjusted.pvalues_, np.maximum(plain.pvalues_, tower.pvalues), atol=0.05)
    assert (adjusted.pvalues_ >= plain.pvalues_).all() and (adjusted.pvalues_ > plain.pvalues_ + 0.05).any()
    assert_allclose(10**-adjusted.result_.neg_log10_pvalues, adjusted.pvalues_)


def test_adjusted_hrt_holds_its_level_under_a_wrong_law():
    pvalues = {False: [], "auto": []}
    for seed in range(12):
        rows = TRUE.estimator.sample(600, seed)
        y = rows[:, CAUSAL].sum(axis=1) + 2 * np.random.default_rng(seed + 99).standard_normal(600)
        for adjust, found in pvalues.items():
            selector = tpcm.HRT(Ridge(800), tpcm.Gaussian("banded", 0), n_resamples=999, adjust=adjust)
            found += [*selector.set_params(random_state=seed).fit(rows, y).pvalues_[~CAUSAL]]
    assert np.mean(np.less(pvalues[False], 0.05)) > 0.5
    assert_valid(pvalues["auto"])


def test_knockoffs_leave_out_what_can_be_told_from_its_copy():
    (plain, silence), (adjusted, advice) = (fit(tpcm.Knockoffs, WRONG, adjust=a) for a in (False, True))
    assert plain.get_support()[~CAUSAL].sum() > 10 and "told from" not in silence
    assert set(adjusted.result_.status) == {"poor_knockoff"} and "told from" in advice
    assert not adjusted.get_support().any()
    plain, adjusted = (fit(tpcm.Knockoffs, TRUE, adjust=a)[0] for a in (False, True))
    assert_array_equal(adjusted.result_.statistics, plain.result_.statistics)
    assert adjusted.get_support()[CAUSAL].sum() >= 10


@pytest.mark.parametrize("law", [ar1(30, 0.7), random_hmm("genotype", 3, 30)])
def test_true_knockoffs_are_kept(law):
    statuses = []
    for seed in range(10):
        rows, y = law.sample(300, seed), np.random.default_rng(seed).normal(size=300)
        selector = tpcm.Knockoffs(LinearRegression(), FrozenEstimator(law), random_state=seed)
        statuses += [*selector.fit(rows, y).result_.status]
    assert_rate_at_most(statuses.count("poor_knockoff"), len(statuses), 0.001)


def test_swapping_columns_with_their_copies_leaves_the_same_ones_out():
    rng, real = np.random.default_rng(0), load_digits().data[:600]
    copies = tpcm.GaussianCopula().fit(real).knockoffs(real, 0)
    gaps = rng.random(real.shape) < 0.02
    real, copies = np.where(gaps, np.nan, real), np.where(gaps, np.nan, copies)

    def poor(swap):
        table = Table(np.where(swap, copies, real), None, [None] * 64)
        return poor_knockoffs(table, np.where(swap, real, copies), np.arange(64))

    assert 0 < len(poor(False)) < 60
    for _ in range(3):
        assert_array_equal(poor(rng.random(64) < 0.5), poor(False))
