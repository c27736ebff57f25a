"""The test step that the loci of a large cohort share, against the one that each locus of a small cohort gets."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import assert_rate_at_most, with_gaps
from tpcm.gwas import _loci, _omnibus, _shared_step
from tpcm.inference._policy import policy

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
    monkeypatch.setattr(_omnibus, "choose_leads", lambda *_: np.arange(1, 3 * LOCI, 3))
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

    monkeypatch.setattr(_shared_step.SharedStep, "take_out_terms", lambda *_: None)
    monkeypatch.setattr(_shared_step, "_curves", lambda *_: 0)
    assert np.sum(np.abs(null_z(*data, is_shared=True)) > 1.96) > LOCI / 2


@pytest.mark.parametrize("trouble", ["missing calls", "rare cases", "twins", "no covariates", "dosages"])
def test_it_gives_what_a_step_of_its_own_gives(trouble, null_z, monkeypatch):
    X, y, c = cohort(lambda a, b, c: 0 * a, seed=1)
    if trouble == "missing calls":
        X = with_gaps(X, 0.03)
    if trouble == "rare cases":
        y = 1 + (y > np.quantile(y, 0.9))
    if trouble == "dosages":
        monkeypatch.setattr("tpcm.gwas._local._FEW_GAPS", 0)
    if trouble == "twins":
        X, y, c = (each[: ROWS // 2].repeat(2, axis=0) for each in (X, y, c))
        monkeypatch.setattr("tpcm.gwas._study.find_families", lambda *_: np.arange(ROWS) // 2)
    shared, own = (
        null_z(X, y, None if trouble == "no covariates" else c, is_shared=each) for each in (True, False)
    )
    assert np.abs(shared - own).mean() < (0.25 if trouble == "missing calls" else 0.1)
    assert np.std(shared) > 0.6


def test_a_proxy_does_not_stand_in_for_a_missing_cause(null_z):
    rng = np.random.default_rng(2)
    a, b = rng.binomial(2, 0.5, (2, ROWS, LOCI))
    proxy = np.where(rng.random(a.shape) < 0.1, rng.binomial(2, 0.5, a.shape), a)
    X = np.stack([with_gaps(a, 0.1), proxy, b], axis=2).reshape(ROWS, -1)
    z = null_z(X, a.sum(axis=1) + rng.normal(size=ROWS), is_shared=True)
    assert_rate_at_most(np.sum(np.abs(z) > 1.96), LOCI, 0.05)
    assert abs(z.mean()) < 3 / np.sqrt(LOCI)


def test_the_terms_are_taken_out_by_least_squares(null_z, monkeypatch):
    regress, checked = _shared_step._regress, []

    def check(near, terms, joins, y, tested):
        before = np.stack([y[:, None] - tested.means, tested.xi], axis=2)
        regress(near, terms, joins, y, tested)
        for k, given in enumerate(tested.given):
            design = np.hstack([near.basis, near.values(given), terms[:, joins[:, k]]])
            expected = before[:, k] - design @ np.linalg.lstsq(design, before[:, k])[0]
            assert_allclose(np.column_stack([y - tested.means[:, k], tested.xi[:, k]]), expected, atol=1e-5)
            checked.append(joins[:, k].any())

    monkeypatch.setattr(_shared_step, "_regress", check)
    null_z(*cohort(CONFOUNDERS["epistasis"]), is_shared=True)
    assert sum(checked) >= LOCI
