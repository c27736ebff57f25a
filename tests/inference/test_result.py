import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import tpcm
from bench.reference.methods import knockoff_plus
from tests.helpers import assert_rate_at_most
from tpcm.inference._multiplicity import combine_splits, split_penalties
from tpcm.inference._normal_scores import neg_log10_tail
from tpcm.inference._result import merge_splits


def result_of(z, method="TowerPCM"):
    z = np.asarray(z, dtype=float)
    status, none = np.where(np.isnan(z), "unused", "tested").astype(object), np.zeros(len(z))
    return tpcm.Result(np.arange(len(z)), z, neg_log10_tail(z), status, none, none, none, method)


@pytest.mark.parametrize(
    ("correction", "expected"),
    [
        ("bonferroni", [0.12, 0.03, 0.09]),
        ("holm", [0.06, 0.03, 0.06]),
        ("bh", [0.04, 0.03, 0.04]),
        ("by", np.array([0.04, 0.03, 0.04]) * 11 / 6),
    ],
)
def test_corrections_count_only_what_was_tested(correction, expected):
    result = result_of([np.nan, *stats.norm.isf([0.04, 0.01, 0.03]), np.nan])
    assert_allclose(result.adjusted_pvalues(correction), [1, *expected, 1])
    assert_array_equal(result.select(0.05, correction), np.array([1, *expected, 1]) <= 0.05)


def test_far_tails_stay_finite():
    result = result_of([40, np.nan, -40])
    assert_allclose(result.neg_log10_pvalues, [349.43700645934587, 0, 0], atol=1e-9)
    assert_array_equal(result.pvalues, [0, 1, 1])
    assert list(result.to_frame())[-6:] == [
        "statistic",
        "p_value",
        "neg_log_10_p_value",
        "adjusted_p_value",
        "selected",
        "status",
    ]
    assert "1 of 3 selected" in repr(result)
    assert np.isfinite(merge_splits([result, result]).statistics[0])


@pytest.mark.parametrize(("alpha", "correction"), [(0, "bh"), (1.5, "bh"), (0.1, "fdr")])
def test_bad_levels(alpha, correction):
    with pytest.raises(ValueError, match=r"alpha|correction"):
        result_of([1]).select(alpha, correction)


@pytest.mark.parametrize("splits", [2, 5, 10])
def test_the_split_rule_holds_under_the_worst_dependence(splits):
    # An adversary spends each split's budget P(p <= t) <= t on having just k p-values at the k-th threshold.
    first, factors = split_penalties(splits)
    spent = np.diff(1 / factors, prepend=0) * splits / np.arange(first + 1, splits + 1)
    assert spent.sum() == pytest.approx(1)
    rng = np.random.default_rng(0)
    for shared in (0, 0.7, 1):
        z = shared * rng.normal(size=20_000) + np.sqrt(1 - shared**2) * rng.normal(size=(splits, 20_000))
        assert_rate_at_most(np.sum(combine_splits(neg_log10_tail(z)) > 2), 20_000, 0.01)


def test_a_variable_that_few_splits_use():
    z = np.full((8, 3), np.nan)
    z[:1, 0], z[:2, 1] = 8, 8
    merged = merge_splits([result_of(row) for row in z])
    assert list(merged.status) == ["tested", "tested", "unused"]
    assert_array_equal(merged.select(), [False, True, False])
    assert_array_equal(merged.pvalues[[0, 2]], 1)


@given(st.lists(st.integers(-3, 9), min_size=1, max_size=40), st.sampled_from([0.1, 0.2, 0.5]))
def test_the_knockoff_threshold(values, level):
    assert_array_equal(result_of(values, "Knockoffs").select(level), knockoff_plus(np.array(values), level))


def test_three_positive_knockoff_statistics_select_nothing():
    assert not result_of([5, 4, 3, 0, 0], "Knockoffs").select(0.1).any()
    assert result_of(np.arange(1, 11), "Knockoffs").select(0.1).all()
