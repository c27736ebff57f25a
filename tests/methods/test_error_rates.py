"""Each test also shows that its setting breaks a naive method, or that the method has power there."""

import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LinearRegression, Ridge

import tpcm
from bench import calibration
from bench.common import forest
from tests.helpers import ar1, assert_rate_at_most, random_hmm, with_gaps


def assert_valid(pvalues, levels=(0.05, 0.005)):
    for level in levels:
        assert_rate_at_most(np.sum(np.asarray(pvalues) <= level), np.size(pvalues), level)


def test_real_genotypes(mice):
    X = mice[0][:, mice[1] == 3][:, :300]
    tallies = np.concatenate(
        [
            calibration._traits(X, [np.arange(300) // 10], np.ones(300, bool), 3, 0.3, seed)
            for seed in range(3)
        ]
    )
    published, default = tallies[:, 0].sum(axis=0)
    assert published[1] > 1.5 * default[1]
    assert_rate_at_most(default[1], default[0], 0.05)
    assert_rate_at_most(default[2], default[0], 0.002)
    assert default[4] > 0.2 * default[5]


def test_a_covariate_behind_both_alleles_and_y():
    published, default = np.sum([calibration._stratified(None, seed) for seed in range(25)], axis=0)
    assert published[2] > 0.1 * published[0]
    assert_rate_at_most(default[1], default[0], 0.05)
    assert_rate_at_most(default[2], default[0], 0.001)


def test_a_single_draw_leaves_no_bias():
    law, pvalues = ar1(6), []
    for seed in range(40):
        X = law.sample(1000, seed)
        y = np.random.default_rng(seed + 99).normal(size=1000)
        settings = {"adjust": seed % 2 == 0, "n_resamples": 1, "random_state": seed}
        pvalues += [
            *tpcm.tower_test(X, y, lambda x: (x**2).sum(axis=1), law, [0, 0, 1, 2, 3, 3], **settings).pvalues
        ]
    assert_valid(pvalues)


@pytest.mark.parametrize("cls", [tpcm.TowerPCM, tpcm.TowerOmnibus])
def test_more_used_variables_than_test_rows(cls):
    law, pvalues = ar1(150), []
    for seed in range(10):
        X = law.sample(200, seed)
        y = 2 * X[:, 0] + np.random.default_rng(seed + 99).normal(size=200)
        result = cls(Ridge(30), tpcm.Gaussian("banded"), random_state=seed).fit(X, y).result_
        assert result.pvalues[0] < 0.01
        pvalues += [*result.pvalues[1:]]
    assert_valid(pvalues)


@pytest.mark.parametrize("cls", [tpcm.TowerPCM, tpcm.TowerOmnibus])
def test_a_neighbour_does_not_stand_in_for_a_missing_cause(cls):
    law, pvalues = ar1(5, 0.9), []
    for seed in range(30):
        X = law.sample(2000, seed)
        y = 2 * X[:, 2] + np.random.default_rng(seed + 99).normal(size=2000)
        result = (
            cls(LinearRegression(), FrozenEstimator(law), random_state=seed)
            .fit(with_gaps(X, 0.1, seed, np.nan), y)
            .result_
        )
        assert result.pvalues[2] < 1e-10
        pvalues += [*np.delete(result.pvalues, 2)]
    assert_valid(pvalues)


def test_several_splits_of_a_sparse_model_keep_the_familywise_rate():
    law, false = ar1(30), 0
    for seed in range(60):
        X = law.sample(200, seed)
        y = X[:, 0] + np.random.default_rng(seed + 99).normal(size=200)
        fit = tpcm.TowerPCM(
            Lasso(0.15), FrozenEstimator(law), n_splits=4, correction="holm", random_state=seed
        ).fit(X, y)
        assert fit.get_support()[0]
        false += fit.get_support()[1:].any()
    assert_rate_at_most(false, 60, 0.1)


@pytest.mark.parametrize("law", [random_hmm("haplotype", 2, 6), ar1(6)])
@pytest.mark.parametrize("groups", [None, [0, 1, 1, 2, 3, 2]])
def test_hrt_is_valid_in_small_samples(law, groups):
    pvalues = []
    for seed in range(100):
        X = law.sample(20, seed)
        y = X[:, 0] + np.random.default_rng(seed + 999).standard_cauchy(20)
        settings = {"n_resamples": 199, "early_stop": True, "pool_size": 4, "random_state": seed}
        pvalues += [*tpcm.HRT(Ridge(), FrozenEstimator(law), groups, **settings).fit(X, y).pvalues_[1:]]
    assert_valid(pvalues, (0.5, 0.2, 0.05))


def test_the_primary_simulation():
    found, nulls = 0, []
    for seed in range(8):
        X, y, support = tpcm.datasets.make_primary(random_state=seed)
        fit = tpcm.TowerPCM(forest(100), tpcm.DiscreteHMM(), random_state=seed).fit(X, y)
        found += fit.get_support()[support].sum()
        nulls += [*fit.pvalues_[~support]]
    assert_rate_at_most(160 - found, 160, 0.12)
    assert_valid(nulls)


@pytest.mark.parametrize("cls", [tpcm.TowerPCM, tpcm.TowerOmnibus, tpcm.HRT, tpcm.TowerGCM, tpcm.PCM])
def test_many_missing_causes_do_not_make_findings(cls):
    law, pvalues = tpcm.Gaussian.from_parameters(np.zeros(24), 0.5 + 0.5 * np.eye(24)), []
    for seed in range(2):
        X = law.sample(8000, seed)
        y = X[:, :12].sum(axis=1) + np.random.default_rng(seed + 99).normal(size=8000)
        known = {"x_model": FrozenEstimator(law)} if cls is tpcm.TowerGCM else {}
        fit = cls(Ridge(), random_state=seed, n_jobs=1, **known).fit(with_gaps(X, 0.1, seed, np.nan), y)
        assert fit.get_support()[:12].all()
        pvalues += [*fit.pvalues_[12:]]
    assert_valid(pvalues)


@pytest.mark.parametrize(("p", "shape"), [(5, "product"), (100, "product"), (100, "square")])
@pytest.mark.parametrize("cls", [tpcm.TowerPCM, tpcm.TowerOmnibus])
def test_a_null_that_is_a_nonlinear_function_of_the_causes(p, shape, cls):
    pvalues = []
    for seed in range(10):
        X, noise = np.split(np.random.default_rng(seed).normal(size=(2000, p + 1)), [p], axis=1)
        signal = X[:, -1] * X[:, -2 if shape == "product" else -1]
        X[:, 0] = signal + 0.5 * X[:, 0]
        pvalues.append(cls(Lasso(0.1), random_state=seed).fit(X, signal + noise[:, 0]).pvalues_[0])
    assert_valid(pvalues)


@pytest.mark.parametrize("cls", [tpcm.TowerPCM, tpcm.TowerOmnibus])
def test_an_interaction_of_two_binary_covariates(cls):
    pvalues = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        covariates, X = rng.integers(2, size=(2000, 2)), rng.normal(size=(2000, 20))
        both = 3 * covariates.prod(axis=1)
        X[:, 0] += both
        pvalues.append(
            cls(Lasso(0.02), random_state=seed).fit(X, both + rng.normal(size=2000), covariates).pvalues_[0]
        )
    assert_valid(pvalues)


def test_hrt_and_knockoffs_draw_given_the_covariates():
    pvalues, selections = [], 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        covariate, X = rng.normal(size=3000), rng.normal(size=(3000, 24))
        X[:, :12] += covariate[:, None]
        y = covariate + rng.normal(size=3000)
        pvalues += [*tpcm.HRT(Ridge(300), adjust=False, random_state=seed).fit(X, y, covariate).pvalues_[:12]]
        selections += (
            tpcm.Knockoffs(forest(10), adjust=False, random_state=seed)
            .fit(X, y, covariate)
            .get_support()
            .any()
        )
    assert_valid(pvalues)
    assert_rate_at_most(selections, 8, 0.1)
    with pytest.raises(ValueError, match="covariates predict"):
        tpcm.HRT(Ridge(), FrozenEstimator(ar1(24))).fit(X, y, covariate)


@pytest.mark.parametrize("law", [FrozenEstimator(ar1(50, 0.7)), tpcm.Gaussian()], ids=["true", "fitted"])
def test_tower_gcm_with_few_rows_for_each_column(law):
    pvalues, effects, errors = [], [], []
    for seed in range(15):
        X = ar1(50, 0.7).sample(300, seed)
        y = X[:, ::10].sum(axis=1) + np.random.default_rng(seed + 99).normal(size=300)
        result = tpcm.TowerGCM(LinearRegression(), law, random_state=seed, n_jobs=1).fit(X, y).result_
        pvalues += [*np.delete(result.pvalues, np.s_[::10])]
        effects += [*result.importances[::10]]
        errors += [*result.standard_errors[::10]]
    assert_valid(pvalues)
    assert np.mean(effects) == pytest.approx(1, abs=0.05)
    assert_rate_at_most(np.sum(np.abs(np.subtract(effects, 1)) > 1.96 * np.array(errors)), len(effects), 0.05)


@pytest.mark.parametrize("cls", [tpcm.TowerGCM, tpcm.TowerOmnibus])
def test_safe_tails_with_rare_cases_and_alleles(cls):
    law = tpcm.DiscreteHMM.from_parameters([1], [[1]], [[0.99, 0.01]], n_sites=100)
    pvalues = {"auto": [], "normal": []}
    for seed in range(5):
        X, y = law.sample(3000, seed), np.random.default_rng(seed + 99).random(3000) < 0.02
        for tail, found in pvalues.items():
            fit = cls(Ridge(1e4), FrozenEstimator(law), tail=tail, random_state=seed).fit(X, y)
            found += [*fit.pvalues_]
    assert np.mean(np.less(pvalues["normal"], 0.005)) > 0.1
    assert_valid(pvalues["auto"])


@pytest.mark.parametrize(
    "method", [tpcm.GCM(Ridge()), tpcm.PCM(Ridge(), variant="simulation")], ids=["GCM", "simulations' PCM"]
)
def test_the_refitting_methods(method):
    law, pvalues = random_hmm("haplotype", 2, 6), []
    for seed in range(40):
        X = law.sample(400, seed)
        y = 2 * X[:, 2] + np.random.default_rng(seed + 99).normal(size=400)
        fit = method.set_params(random_state=seed).fit(X, y)
        assert fit.pvalues_[2] < 0.05
        pvalues += [*np.delete(fit.pvalues_, 2)]
    assert_valid(pvalues)


def test_pcm_does_not_take_a_forests_misfit_for_evidence():
    pvalues = {False: [], True: []}
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(1500, 6))
        y = 2 * np.sin(2 * X[:, 0]) * X[:, 1] + 0.5 * rng.normal(size=1500)
        for adjust, found in pvalues.items():
            found += [*tpcm.PCM(forest(8), adjust=adjust, random_state=seed, n_jobs=1).fit(X, y).pvalues_[2:]]
    assert np.mean(np.less(pvalues[False], 0.05)) > 0.3
    assert_valid(pvalues[True])


@pytest.mark.parametrize("others", ["sites", "components"])
@pytest.mark.parametrize("cls", [tpcm.TowerPCM, tpcm.TowerOmnibus])
def test_a_product_of_covariates_is_found_behind_many_others(others, cls):
    pvalues = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        many = (
            rng.choice(list("ABCDEFGHIJKLMN"), (1000, 1))
            if others == "sites"
            else rng.normal(size=(1000, 30))
        )
        given = (
            pd.DataFrame(many)
            .add_prefix("c")
            .assign(sex=rng.integers(2, size=1000), age=rng.normal(size=1000))
        )
        product = 4 * ((given.sex - 0.5) * given.age).to_numpy()
        X, y = rng.normal(size=(1000, 15)), product + rng.normal(size=1000)
        X[:, 0] += product
        pvalues.append(cls(Ridge(), tpcm.Gaussian(), random_state=seed).fit(X, y, given).pvalues_[0])
    assert_valid(pvalues)


@pytest.mark.parametrize("cls", [tpcm.TowerGCM, tpcm.TowerOmnibus])
def test_a_null_with_few_carriers_and_rare_cases_is_not_found(cls):
    found = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.normal(size=(4000, 5)), rng.random((4000, 15)) < 0.0007])
        fit = cls(LinearRegression(), tpcm.Gaussian(), random_state=seed).fit(X, rng.random(4000) < 0.01)
        found += fit.result_.select(0.01, "bonferroni").any()
    assert_rate_at_most(found, 8, 0.01)


def test_hrt_is_valid_with_many_covariates():
    law, pvalues = ar1(4, 0.0), []
    for seed in range(100):
        X, rng = law.sample(100, seed), np.random.default_rng(seed + 999)
        fit = tpcm.HRT(LinearRegression(), FrozenEstimator(law), pool_size=16, random_state=seed, n_jobs=1)
        pvalues += [*fit.fit(X, rng.normal(size=100), rng.normal(size=(100, 20))).pvalues_]
    assert_valid(pvalues, (0.2, 0.05))


def test_hrt_does_not_take_a_value_unseen_in_training_for_evidence():
    pvalues = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.binomial(2, 0.3, 200), rng.normal(size=200)])
        X[0, 0], y = 60, rng.normal(size=200)
        fit = tpcm.HRT(lambda x: 0.1 * x[:, 0], adjust=False, tail="saddlepoint", random_state=seed, n_jobs=1)
        y[0] = 6
        pvalues.append(fit.fit(X, y).pvalues_[0])
    assert min(pvalues) > 1e-4
