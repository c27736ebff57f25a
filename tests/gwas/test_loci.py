"""The tests at leads that are chosen without regard to y, on more rows than are screened, and on fewer."""

import numpy as np
import pytest

from bench.null_traits import forced_leads
from tests.helpers import assert_rate_at_most, with_gaps
from tpcm.gwas.screen._relatives import Families
from tpcm.options._policy import policy

ROWS, LOCI = 21_000, 20
# What a null variant and y both follow, beside the slopes of two causes a and b. c is a covariate.
CONFOUNDERS = {
    "epistasis": lambda a, b, c: (a - 1) * (b - 1),
    "dominance": lambda a, b, c: (a == 1) - 0.5,
    "a cause by a covariate": lambda a, b, c: (a - 1) * np.tanh(c),
    "a bent covariate": lambda a, b, c: 0.3 * np.abs(c) - 0.3,
}


def cohort(confounder, seed=0, rows=ROWS):
    """Each locus is a, the null variant, and b."""
    rng = np.random.default_rng(seed)
    a, b, c = *rng.binomial(2, 0.5, (2, rows, LOCI)), rng.normal(size=(rows, 1))
    shared = np.broadcast_to(confounder(a, b, c), a.shape)
    null = rng.binomial(2, np.clip(0.5 + 0.1 * (a - b) + 0.3 * shared, 0, 1))
    y = np.sum(0.3 * (a + b) + 0.25 * shared, axis=1) + c[:, 0] + rng.normal(size=rows)
    return np.stack([a, null, b], axis=2).reshape(rows, -1), y, c


@pytest.fixture
def null_z(analyse, monkeypatch):
    monkeypatch.setattr(policy.locus, "flank", 1)

    def run(X, y, covariates=None):
        with forced_leads(np.arange(1, X.shape[1], 3)) as slopes:
            analyse(X, y, covariates, group_kb=[])
        return np.array([lead.alone for lead in slopes])

    return run


def assert_null(z):
    assert_rate_at_most(np.sum(np.abs(z) > 1.96), len(z), 0.05)
    assert abs(z.mean()) < 3.3 / np.sqrt(len(z)) and z.std() > 0.5


@pytest.mark.parametrize("rows", [6000, ROWS])
@pytest.mark.parametrize("name", CONFOUNDERS)
def test_what_both_residuals_follow_is_taken_out(name, rows, null_z, monkeypatch):
    data = cohort(CONFOUNDERS[name], rows=rows)
    assert_null(null_z(*data))

    monkeypatch.setattr(policy.locus, "max_candidates", 0)
    monkeypatch.setattr(policy.locus, "covariate_terms", 0)
    assert np.sum(np.abs(null_z(*data)) > 1.96) > LOCI / 2


@pytest.mark.parametrize(
    "trouble", ["missing calls", "many missing calls", "rare cases", "twins", "no covariates"]
)
def test_a_sample_of_the_rows_chooses_as_all_do(trouble, null_z, monkeypatch):
    X, y, c = cohort(CONFOUNDERS["epistasis"], seed=1)
    X = with_gaps(X, {"missing calls": 0.03, "many missing calls": 0.08}.get(trouble, 0))
    if trouble == "rare cases":
        y = 1 + (y > np.quantile(y, 0.9))
    if trouble == "twins":
        X, y, c = (each[: ROWS // 2].repeat(2, axis=0) for each in (X, y, c))
        monkeypatch.setattr(
            "tpcm.gwas._study.find_families", lambda *_: Families(*[np.arange(ROWS) // 2] * 2)
        )
    sampled = null_z(X, y, None if trouble == "no covariates" else c)
    monkeypatch.setattr(policy.test, "screening_errors", 1e6)
    assert np.abs(sampled - null_z(X, y, None if trouble == "no covariates" else c)).mean() < 0.1
    assert_null(sampled)


def test_a_proxy_does_not_stand_in_for_a_missing_cause(null_z):
    rng = np.random.default_rng(2)
    a, b = rng.binomial(2, 0.5, (2, ROWS, LOCI))
    proxy = np.where(rng.random(a.shape) < 0.1, rng.binomial(2, 0.5, a.shape), a)
    X = np.stack([with_gaps(a, 0.1), proxy, b], axis=2).reshape(ROWS, -1)
    assert_null(null_z(X, a.sum(axis=1) + rng.normal(size=ROWS)))


def test_the_statistic_is_that_of_least_squares(null_z):
    rng = np.random.default_rng(4)
    X, c = rng.binomial(2, 0.4, (1301, 6)), rng.normal(size=1301)
    X[:, 1] = np.where(rng.random(1301) < 0.3, X[:, 0], X[:, 1])
    y = 0.2 * X[:, 1] + c + rng.normal(size=1301)
    design = np.column_stack([np.ones(1301), c, np.delete(X, 1, axis=1)])
    products = np.prod([v - design @ np.linalg.lstsq(design, v)[0] for v in (y, X[:, 1])], axis=0)
    assert abs(null_z(X, y, c)[0] - products.mean() / products.std() * np.sqrt(1301)) < 0.1


@pytest.mark.parametrize("gaps", [0, 0.02])
def test_no_function_of_a_neighbour_is_tested_and_nothing_without_noise(gaps, null_z):
    rng = np.random.default_rng(3)
    X = rng.binomial(2, 0.4, (ROWS, 6))
    X[:, 1] = np.minimum(X[:, 0], 1)
    noisy, exact = X[:, 2] + rng.normal(size=ROWS), np.exp(X[:, 3])
    assert np.isnan(null_z(with_gaps(X, gaps), noisy)).tolist() == [True, False]
    assert np.isnan(null_z(with_gaps(X, gaps), exact)).all()


@pytest.mark.parametrize("trouble", ["none", "sorted carriers"])
def test_proxies_are_ranked_on_a_part_of_the_samples_as_on_all(trouble, null_z, monkeypatch):
    monkeypatch.setattr(policy.locus, "near_distance", 4)
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (ROWS, 30))
    X[:, 1] *= np.arange(ROWS) % 1280 >= (256 if trouble == "sorted carriers" else 0)
    X[:, 26] = np.where(rng.random(ROWS) < 0.6, X[:, 1], X[:, 26])
    y = 0.04 * X[:, 26] + rng.normal(size=ROWS)
    on_all = null_z(X, y)[0]
    monkeypatch.setattr(policy.locus, "screening_rows", 4000)
    assert null_z(X, y)[0] == pytest.approx(on_all, abs=1e-3)
