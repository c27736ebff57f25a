"""A case for each guard that no other calibration test needs. `python -m bench.guards` shows that it fails without."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

import tpcm
from bench.common import BareStep
from tests.helpers import ar1, with_gaps
from tests.methods.test_error_rates import assert_valid


def first_pvalue(X, y, m, law=None, **settings):
    law = law or ar1(X.shape[1], 0.0)
    return tpcm.tower_test(X, y, m, law, n_resamples=2, random_state=0, n_jobs=1, **settings).pvalues[0]


def a_copy_of_a_cause(rng):
    X = rng.normal(size=(500, 3))
    X[:, 0] = np.exp(2 * X[:, 1])
    y = np.sin(5 * X[:, 1]) + 0.3 * rng.normal(size=500)
    return first_pvalue(X, y, lambda x: np.sin(2.5 * np.log(np.abs(x[:, 0]))))


def more_confounders_than_candidates(rng):
    X = rng.normal(size=(600, 41))
    effects = rng.choice([-1, 1], 40)
    X[:, 0] += X[:, 1:] @ effects / 3
    y = X[:, 1:] @ effects / 3 + rng.normal(size=600)
    return first_pvalue(X, y, lambda x: 0.1 * x.sum(axis=1))


def an_interaction_that_m_has_shrunk(rng):
    X = rng.normal(size=(500, 4))
    X[:, 0] += X[:, 1:].prod(axis=1)
    y = X[:, 1:].prod(axis=1) + rng.normal(size=500)
    return first_pvalue(X, y, lambda x: 0.1 * x[:, 0] + 0.3 * x[:, 1:].prod(axis=1))


def a_missing_cause_whose_law_is_wrong(rng):
    X = ar1(3, 0.9).sample(1000, rng)
    y = 2 * X[:, 1] + rng.normal(size=1000)
    X[:, 1] = with_gaps(X[:, 1], 0.2, rng, np.nan)
    return first_pvalue(X, y, lambda x: 0.1 * x[:, 0] + 2 * x[:, 1])


def a_product_of_two_balanced_flags(rng):
    X, flags = rng.normal(size=(500, 14)), rng.integers(2, size=(500, 2))
    differ = flags[:, 0] != flags[:, 1]
    X[:, 0] += 2 * differ
    return first_pvalue(X, 2 * differ + rng.normal(size=500), lambda x: x[:, 0], covariates=flags)


def a_confounder(rng, of_y, of_xi):
    """One of 60 candidates, which correlates with the two residuals by about these many standard errors."""
    pool, noise = rng.normal(size=(400, 60)), rng.normal(size=(2, 400))
    y, xi = np.outer([of_y, of_xi], pool[:, 0] / 20) + noise
    return norm.sf(BareStep(y, pool=pool).run(np.zeros((400, 1)), xi[:, None]).statistic[0])


def a_confounder_that_only_y_shows(rng):
    return a_confounder(rng, 60, 2)


def a_confounder_that_only_xi_shows(rng):
    return a_confounder(rng, 1.5, 60)


def tails(y, xi, **options):
    return norm.sf(BareStep(y, **options).run(np.zeros(xi.shape), xi).statistic)


def skewed_products_with_many_carriers(rng):
    return tails(rng.lognormal(0, 1.5, 500), -1.0 * (rng.random((500, 100)) < 0.1))


def carriers_whose_risk_is_underrated(rng):
    age = rng.normal(size=(3000, 1))
    y = 1.0 * (rng.random(3000) < 0.01 + expit(6 * age[:, 0] - 7))
    xi = ((rng.random((3000, 40)) < 0.1) - 0.1) * (age < -1)
    step = BareStep(y, covariates=age, pooled=True)
    return norm.sf(step.run(np.broadcast_to(expit(6 * age - 7), xi.shape), xi).statistic)


def noise_whose_size_nothing_predicts(rng):
    size = rng.normal(size=(300, 1))
    return tails(size[:, 0] * rng.normal(size=300), size * rng.normal(size=(300, 20)), tail="saddlepoint")


def a_risk_that_nothing_predicts(rng):
    is_exposed = rng.random((4000, 1)) < 0.5
    y = 1.0 * (rng.random(4000) < 0.02 + 0.3 * is_exposed[:, 0])
    return tails(y, is_exposed * rng.normal(size=(4000, 40)))


def cases_that_cluster_where_xi_is_large(rng):
    is_exposed = 1.0 * (rng.random((2000, 1)) < 0.05)
    y = 1.0 * (rng.random(2000) < 0.005 + 0.2 * is_exposed[:, 0])
    return tails(y, (0.1 + is_exposed) * rng.normal(size=(2000, 40)), pool=is_exposed)


def skewed_noise_that_is_larger_in_carriers(rng):
    size = np.abs(rng.normal(size=(500, 1)))
    noise = size[:, 0] * (rng.lognormal(0, 1, 500) - np.exp(0.5))
    return tails(noise, size * ((rng.random((500, 100)) < 0.15) - 0.15))


REPEATS = {
    a_copy_of_a_cause: 5,
    more_confounders_than_candidates: 5,
    an_interaction_that_m_has_shrunk: 10,
    a_missing_cause_whose_law_is_wrong: 10,
    a_product_of_two_balanced_flags: 10,
    a_confounder_that_only_y_shows: 100,
    a_confounder_that_only_xi_shows: 100,
    skewed_products_with_many_carriers: 10,
    carriers_whose_risk_is_underrated: 10,
    noise_whose_size_nothing_predicts: 30,
    a_risk_that_nothing_predicts: 30,
    cases_that_cluster_where_xi_is_large: 30,
    skewed_noise_that_is_larger_in_carriers: 30,
}


@pytest.mark.parametrize("case", REPEATS, ids=lambda case: case.__name__)
def test_nulls_stay_null(case):
    assert_valid([case(np.random.default_rng(seed)) for seed in range(REPEATS[case])])


def test_rare_cases_among_carriers_are_found():
    carries = np.arange(5000) < 50
    y = 1.0 * np.isin(np.arange(5000), [*range(6), *range(100, 144)])
    # Fisher's exact test gives 8e-6, and the normal tail 0.01.
    assert tails(y, 1.0 * carries[:, None]) < 1e-4


@pytest.mark.parametrize("y", ["rare cases", "lognormal"])
def test_skewed_outcomes_use_their_level(y):
    rng = np.random.default_rng(0)
    xi, level = rng.binomial(2, 0.015, (3000, 100)) - 0.03, 0.1 if y == "rare cases" else 0.01
    draw = (
        (lambda: 1.0 * (rng.random(3000) < 0.007))
        if y == "rare cases"
        else lambda: rng.lognormal(0, 1.5, 3000)
    )
    pvalues = np.array([tails(draw(), xi) for _ in range(30)])
    assert_valid(pvalues, (0.1, 0.01, 0.001))
    assert np.mean(pvalues < level) > (0.6 if y == "rare cases" else 0.3) * level
