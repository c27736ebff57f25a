"""The test step that the loci of a large cohort share, against the one that each locus of a small cohort gets."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import assert_rate_at_most, with_gaps
from tpcm import _core, io
from tpcm._runtime import make_run
from tpcm.gwas import _loci, _omnibus, _shared_step
from tpcm.gwas._neighbourhood import Neighbourhood, Sides
from tpcm.gwas._own_step import Hypothesis, LocusSettings, Offer
from tpcm.gwas.data._cohort import Cohort
from tpcm.gwas.screen import _survey
from tpcm.inference._policy import policy
from tpcm.io import pack
from tpcm.outcomes import as_outcome

ROWS, LOCI = 6000, 20
# What a null variant and y both follow, beside the slopes of two causes a and b. c is a covariate.
CONFOUNDERS = {
    "epistasis": lambda a, b, c: (a - 1) * (b - 1),
    "dominance": lambda a, b, c: (a == 1) - 0.5,
    "a cause by a covariate": lambda a, b, c: (a - 1) * np.tanh(c),
    "a bent covariate": lambda a, b, c: 0.3 * np.abs(c) - 0.3,
}


def cohort(confounder, seed=0):
    """Each locus is a, the null variant, and b."""
    rng = np.random.default_rng(seed)
    a, b, c = *rng.binomial(2, 0.5, (2, ROWS, LOCI)), rng.normal(size=(ROWS, 1))
    shared = np.broadcast_to(confounder(a, b, c), a.shape)
    null = rng.binomial(2, np.clip(0.5 + 0.1 * (a - b) + 0.3 * shared, 0, 1))
    y = np.sum(0.3 * (a + b) + 0.25 * shared, axis=1) + c[:, 0] + rng.normal(size=ROWS)
    return np.stack([a, null, b], axis=2).reshape(ROWS, -1), y, c


@pytest.fixture
def null_z(analyse, monkeypatch):
    monkeypatch.setattr(_survey, "choose_leads", lambda *_: np.arange(1, 3 * LOCI, 3))
    monkeypatch.setattr(_loci, "least_lead_scores", lambda *_: np.zeros(2))
    monkeypatch.setattr(policy.locus, "screening_rows", ROWS // 2)
    monkeypatch.setattr(policy.genome, "flank", 1)

    def run(*data, is_shared):
        monkeypatch.setattr(policy.locus, "many_rows", 0 if is_shared else ROWS)
        with mock.patch.object(_omnibus, "bin_level", wraps=_omnibus.bin_level) as seen:
            analyse(*data)
        return np.array([locus.variant_z[0, 0] for locus in seen.call_args.args[0]])

    return run


@pytest.mark.parametrize("name", CONFOUNDERS)
def test_what_both_residuals_follow_is_taken_out(name, null_z, monkeypatch):
    data = cohort(CONFOUNDERS[name])
    shared, own = (null_z(*data, is_shared=is_shared) for is_shared in (True, False))
    assert_rate_at_most(np.sum(np.abs(shared) > 1.96), LOCI, 0.05)
    assert np.abs(shared - own).mean() < 0.3

    monkeypatch.setattr(policy.locus, "max_candidates", 0)
    monkeypatch.setattr(_shared_step, "_curves", lambda *_: 0)
    assert np.sum(np.abs(null_z(*data, is_shared=True)) > 1.96) > LOCI / 2


@pytest.mark.parametrize("trouble", ["missing calls", "rare cases", "twins", "no covariates", "dosages"])
def test_it_gives_what_a_step_of_its_own_gives(trouble, null_z, monkeypatch):
    X, y, c = cohort(lambda a, b, c: 0 * a, seed=1)
    if trouble == "missing calls":
        X = with_gaps(X, 0.03)
        # Only a locus's own step has these regressors, which in effect drop a few more rows.
        monkeypatch.setattr(policy.test, "regress_on_imputations", False)
    if trouble == "rare cases":
        y = 1 + (y > np.quantile(y, 0.9))
    if trouble == "dosages":
        monkeypatch.setattr("tpcm.gwas.data._local._FEW_GAPS", 0)
    if trouble == "twins":
        X, y, c = (each[: ROWS // 2].repeat(2, axis=0) for each in (X, y, c))
        monkeypatch.setattr("tpcm.gwas._study.find_families", lambda *_: np.arange(ROWS) // 2)
    shared, own = (
        null_z(X, y, None if trouble == "no covariates" else c, is_shared=each) for each in (True, False)
    )
    assert np.abs(shared - own).mean() < 0.1
    assert np.std(shared) > 0.6


def test_a_proxy_does_not_stand_in_for_a_missing_cause(null_z):
    rng = np.random.default_rng(2)
    a, b = rng.binomial(2, 0.5, (2, ROWS, LOCI))
    proxy = np.where(rng.random(a.shape) < 0.1, rng.binomial(2, 0.5, a.shape), a)
    X = np.stack([with_gaps(a, 0.1), proxy, b], axis=2).reshape(ROWS, -1)
    z = null_z(X, a.sum(axis=1) + rng.normal(size=ROWS), is_shared=True)
    assert_rate_at_most(np.sum(np.abs(z) > 1.96), LOCI, 0.05)
    assert abs(z.mean()) < 3 / np.sqrt(LOCI)


def shared_tests(X, y, c, hypotheses, as_dosages=False):
    """Each hypothesis is a group, whose first column is tested given all outside it. NaN is filled by the mean."""
    n, p, run = *X.shape, make_run(1)
    packed, flipped = pack(np.nan_to_num(X, nan=-1).astype(np.int8).T), np.zeros(p, bool)
    local = _core.Columns.of_calls(packed, n, np.arange(n), flipped, run)
    if as_dosages:
        local = _core.Columns.of_dosages(io.as_dosages(packed, n), np.arange(n), flipped, run)
    local.impute(np.empty((0, 0)), np.nanmean(X, axis=0), run)
    people, every = Cohort(np.arange(n), as_outcome(y, n), c), np.arange(p)
    sides = Sides.of(people.basis, people.residual(y))
    near = Neighbourhood(
        every, local, sides, local.scores(every, sides.by_row, run), local.gram(every, run), run
    )
    outside = [np.setdiff1d(every, group) for group in hypotheses]
    asked = [
        Hypothesis(np.array(group), np.array(group[:1]), given, near.contrast(group[0], given))
        for group, given in zip(hypotheses, outside, strict=True)
    ]
    step = _shared_step.SharedStep.of(people, y, LocusSettings(tail="normal", n_jobs=1, is_omnibus=True))
    return step.test(near, asked, Offer(every, every, near.residual))


@pytest.mark.usefixtures("simd")
@pytest.mark.parametrize("as_dosages", [False, True])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_it_equals_least_squares_on_all_terms_if_all_join(gaps, as_dosages, monkeypatch):
    monkeypatch.setattr(policy.locus, "xi_correlation", 1e-12)
    monkeypatch.setattr(policy.locus, "max_candidates", 100)
    monkeypatch.setattr(policy.test, "max_guarded", 0)
    X, y, c = (each[:1301] for each in cohort(CONFOUNDERS["epistasis"]))
    X, groups = X[:, :6].astype(float), [[j] for j in range(6)] + [[j, (j + 1) % 6] for j in range(6)] * 2
    X[np.random.default_rng(0).random(X.shape) < gaps] = np.nan
    filled, ones = np.where(np.isnan(X), np.nanmean(X, axis=0), X), np.ones((len(y), 1))
    leverage = np.sum(np.linalg.qr(np.hstack([ones, c]))[0] ** 2, axis=1)

    def left_of(v, design):
        return v - design @ np.linalg.lstsq(design, v)[0]

    tests = shared_tests(X, y, c, groups, as_dosages)
    for group, found, rows in zip(groups, tests.statistic, tests.rows, strict=True):
        others, is_seen = np.delete(filled, group, axis=1), ~np.isnan(X[:, group[0]])
        linear = np.hstack([ones, c, others])
        design = np.hstack([linear, *(column[:, None] * linear[:, 1:] for column in others.T)])
        products = left_of(y, design) * left_of(left_of(filled[:, group[0]], linear) * is_seen, design)
        variance = np.sum(products**2 / (1 - leverage)) - products.sum() ** 2 / len(y)
        assert_allclose(found, products.sum() / np.sqrt(variance), atol=1e-3)
        assert rows == is_seen.sum()


@pytest.mark.parametrize("gaps", [0, 0.02])
def test_it_tests_no_function_of_a_neighbour_and_nothing_without_noise(gaps):
    rng = np.random.default_rng(3)
    X, c = rng.binomial(2, 0.4, (ROWS, 4)).astype(float), rng.normal(size=(ROWS, 1))
    X[:, 1] = np.minimum(X[:, 0], 1)
    noisy, of_one, of_two = X[:, 2] + rng.normal(size=ROWS), np.exp(X[:, 2]), X[:, 2] - X[:, 3] + c[:, 0]
    X[rng.random(X.shape) < gaps] = np.nan
    assert list(shared_tests(X, noisy, c, [[1], [1, 0], [2]]).status) == ["collinear", "tested", "tested"]
    assert list(shared_tests(X, of_one, c, [[3], [2]]).status) == ["no_residual", "tested"]
    if not gaps:
        assert list(shared_tests(X, of_two, c, [[0, 1], [2]]).status) == ["no_residual", "tested"]
