"""Signals where variants are dense, and the tests of a bin as a set."""

import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.gwas.test_signals import sets_of, unlinked
from tests.helpers import assert_rate_at_most, with_gaps
from tpcm.gwas.screen._relatives import Families
from tpcm.options._policy import policy


def mosaics(rng, n, p, founders=12, switch=0.002):
    """Each haplotype copies long runs of a few founders', so far variants together determine any one."""
    runs = np.cumsum(rng.random((2 * n, p)) < switch, axis=1)
    founder = np.take_along_axis(rng.integers(founders, size=(2 * n, runs.max() + 1)), runs, axis=1)
    haplotypes = (rng.random((founders, p)) < rng.uniform(0.2, 0.5, p))[founder, np.arange(p)]
    return 1 * haplotypes[::2] + haplotypes[1::2]


def test_a_set_widens_until_it_can_be_tested_and_no_further(analyse, monkeypatch):
    # The window must then grow too.
    monkeypatch.setattr(policy.locus, "reach", 100)
    rng = np.random.default_rng(0)
    X = mosaics(rng, 800, 3000)
    cause = 700 + X[:, 700:].std(axis=0)[:10].argmax()
    effect, noise = stats.zscore(X[:, cause]) / np.sqrt(800), rng.normal(size=800)
    weak, strong = (
        sets_of(result) for result in analyse(X, np.c_[8 * effect + noise, 40 * effect + noise], alpha=0.05)
    )
    assert len(weak) == len(strong) == 1 and cause in weak[0] & strong[0]
    assert 200 < len(weak[0]) < 1500 and len(strong[0]) < len(weak[0])


def test_the_false_discovery_rate_among_close_proxies(analyse):
    rng = np.random.default_rng(1)
    causes = rng.binomial(2, 0.4, (1000, 10))
    X = np.where(rng.random((1000, 200)) < 0.04, rng.binomial(2, 0.4, (1000, 200)), causes.repeat(20, axis=1))
    traits = 0.25 * X[:, ::20].sum(axis=1, keepdims=True) + rng.normal(size=(1000, 24))
    sets = [members for result in analyse(X, traits, group_kb=[]) for members in sets_of(result)]
    assert len(sets) > 180
    assert_rate_at_most(sum(all(j % 20 for j in members) for members in sets), len(sets), 0.1)


def test_a_clear_association_in_no_signal_is_named_with_the_reason(analyse, tmp_path):
    X, rng = unlinked(1000, 60)
    (result,) = analyse(X, 0.3 * X[:, 7] + rng.normal(size=1000), alpha=1e-30)
    assert not sets_of(result)
    (line,) = (line for line in (tmp_path / "out.log").read_text().splitlines() if "in no signal" in line)
    assert line.startswith(f"{result.variants['variant_id'][7]} at 1:7001 is clearly associated")
    assert "its widest set, given the other associations, has only p = " in line


def rare_bins(rng, n=4000, bins=10, frequency=0.001):
    """Twenty variants to a bin. Each bin's first four share carriers with the last four of the one before."""
    X = rng.binomial(2, frequency, (n, bins, 20))
    X[:, 1:, :4] = np.where(rng.random((n, bins - 1, 4)) < 0.7, X[:, :-1, -4:], X[:, 1:, :4])
    return X.reshape(n, -1)


def bins_of(result):
    return pd.DataFrame(result.groups)


@pytest.mark.parametrize("max_set", [1024, 10], ids=["whole", "in parts"])
def test_rare_effects_of_one_direction_or_of_both_add_up(analyse, monkeypatch, max_set):
    monkeypatch.setattr(policy.locus, "max_set", max_set)
    rng = np.random.default_rng(0)
    X = np.c_[rare_bins(rng, bins=5), rare_bins(rng, bins=5, frequency=0.005)]
    signs = np.tile([1, -1], 10)
    y = 0.8 * X[:, 40:60].sum(axis=1) + 0.4 * X[:, 140:160] @ signs + rng.normal(size=len(X))
    (result,) = analyse(with_gaps(X, 0.002), y, alpha=0.001)
    found = bins_of(result).query("selected")
    assert found.index.tolist() == [2, 7] and found.driver.tolist() == ["burden", "variance_component"]
    assert found.p_value.max() < 2e-6 < result.variants["p_value"].min()


@pytest.mark.parametrize("trouble", ["beside a causal bin", "rare cases", "heavy tails", "twins"])
def test_null_bins_hold_their_level(analyse, monkeypatch, trouble):
    monkeypatch.setattr(policy.locus, "chance_bins", 1e9)
    rng = np.random.default_rng(2)
    X, noise = rare_bins(rng, 1500, frequency=0.004), rng.normal(size=(1500, 48))
    is_null = np.ones(10, bool)
    if trouble == "beside a causal bin":
        is_null[::2] = False
        noise += 0.7 * X[:, ~is_null.repeat(20)].sum(axis=1, keepdims=True)
    if trouble == "twins":
        X, noise = X[:750].repeat(2, axis=0), noise[:750].repeat(2, axis=0)
        pairs = Families(*[np.arange(1500) // 2] * 2)
        monkeypatch.setattr("tpcm.gwas._study.find_families", mock.Mock(return_value=pairs))
    traits = {"rare cases": 1 + (noise > 1.7), "heavy tails": np.exp(noise)}.get(trouble, noise)
    pvalues = np.concatenate([result.groups["p_value"][is_null] for result in analyse(X, traits)])
    for level in (0.05, 0.005):
        assert_rate_at_most(np.sum(pvalues < level), len(pvalues), level)
    assert np.mean(pvalues < 0.2) > 0.03


def test_one_case_among_one_carrier_is_no_finding(analyse):
    rng = np.random.default_rng(3)
    X = np.c_[rng.binomial(2, 0.3, (3000, 60)), np.eye(3000, 340, dtype=int)][:, rng.permutation(400)]
    for result in analyse(X, 1 + (rng.random((3000, 12)) < 0.04), group_kb=[]):
        is_singleton = X.sum(axis=0) == 1
        assert result.variants["p_value"][is_singleton].min() > 0.005


def test_many_weak_causes_in_one_bin_do_not_show_in_another(analyse, monkeypatch):
    """Each cause shares too few carriers with the null bin to count as linked."""
    monkeypatch.setattr(policy.locus, "near_distance", 4)
    monkeypatch.setattr(policy.locus, "correlated", 0)
    rng = np.random.default_rng(4)
    X = rare_bins(rng, 3000, bins=8, frequency=0.005)
    X[:, :20] = np.where(rng.random((3000, 20)) < 0.6, X[:, 60:80], X[:, :20])
    traits = 0.5 * X[:, 60:80].sum(axis=1, keepdims=True) + rng.normal(size=(3000, 16))

    def false_findings():
        return sum(result.groups["p_value"][0] < 0.005 for result in analyse(X, traits))

    assert_rate_at_most(false_findings(), 16, 0.005)
    monkeypatch.setattr(policy.locus, "possible_causes", 0)
    assert false_findings() > 4


def test_noisy_carriers_of_a_null_bin_show_no_burden(analyse, monkeypatch):
    """Their mean is the others'. A law of the pooled residuals would take their noise for an effect."""
    monkeypatch.setattr(policy.locus, "chance_bins", 1e9)
    monkeypatch.setattr(policy, "spot_checks", 0)
    rng = np.random.default_rng(5)
    X = np.eye(800, 80, dtype=int)[rng.permutation(800)]
    spread = np.where(X.any(axis=1), 3, 1)[:, None]
    results = analyse(X, spread * rng.normal(size=(800, 48)))
    pvalues = np.concatenate([result.groups["p_value"] for result in results])
    assert_rate_at_most(np.sum(pvalues < 1e-3), len(pvalues), 1e-3)


def test_sets_that_least_squares_skips_are_tested_if_it_overstates(analyse, monkeypatch):
    """Six copies of each person raise the z of least squares, and leave the test's as it was."""
    monkeypatch.setattr(policy.locus, "reach", 100)
    monkeypatch.setattr(policy, "spot_checks", 0)
    rng = np.random.default_rng(0)
    X = mosaics(rng, 400, 800, founders=40, switch=0.01)
    cause = 200 + X[:, 200:].std(axis=0)[:10].argmax()
    y = 0.3 * stats.zscore(X[:, cause]) + rng.normal(size=(400, 7))[:, 2]
    people = np.arange(400).repeat(6)
    monkeypatch.setattr("tpcm.gwas._study.find_families", mock.Mock(return_value=Families(people, people)))

    def size_of_signal():
        (members,) = sets_of(analyse(X[people], y[people], group_kb=[])[0])
        assert cause in members
        return len(members)

    assert size_of_signal() < 150
    monkeypatch.setattr(policy.locus, "tolerated_shortfall", np.inf)
    assert size_of_signal() > 300


def test_samples_that_are_listed_twice_make_few_clear_associations(analyse, monkeypatch, tmp_path):
    """A background that is fitted to many false ones biases every test. Least squares alone takes about 75."""
    monkeypatch.setattr(policy, "spot_checks", 0)
    rng = np.random.default_rng(0)
    X, people = mosaics(rng, 200, 1000, founders=100, switch=0.03), np.arange(200).repeat(2)
    results = analyse(X[people], rng.normal(size=(200, 6))[people], group_kb=[])
    counts = re.findall(r"holds (\d+) clear", (tmp_path / "out.log").read_text())
    assert len(counts) == 6 and sum(map(int, counts)) < 40
    assert_rate_at_most(sum(bool(sets_of(result)) for result in results), 6, 0.1)
