import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

import tpcm
from bench.reference.methods import gaussian_conditional
from tests.helpers import ar1, assert_frequencies, random_hmm, with_gaps
from tpcm.data._table import as_table
from tpcm.models._choose import chain_alphabet, choose_model


def covariance_of(model):
    return np.linalg.inv(model.precision_.toarray() if model.bandwidth_ is not None else model.precision_)


@given(
    st.sampled_from([None, 0, 1, 3]),
    st.lists(st.integers(0, 5), min_size=1, max_size=12),
    st.sampled_from([0, 0.3]),
)
def test_conditionals_and_density_equal_the_textbook(bandwidth, labels, share):
    p, labels = len(labels), np.array(labels)
    X = ar1(p, 0.8).sample(60, 0) * np.arange(1, p + 1) + 3
    model = tpcm.Gaussian("shrinkage" if bandwidth is None else "banded", bandwidth).fit(X)
    X, covariance = with_gaps(X[:35], share, gap=np.nan), covariance_of(model)
    means, scores = model.conditional_means(X, labels), model.score_samples(X)
    for i, row in enumerate(X):
        for label in set(labels):
            group = np.flatnonzero(labels == label)
            assert_allclose(
                means[i, group], gaussian_conditional(model.mean_, covariance, row, group)[0], atol=1e-8
            )
        if (seen := ~np.isnan(row)).any():
            law = stats.multivariate_normal(model.mean_[seen], covariance[np.ix_(seen, seen)])
            assert scores[i] == pytest.approx(law.logpdf(row[seen]))


def test_block_draws_have_the_conditional_moments():
    model, row, group = ar1(6, 0.8), np.array([1, -1, 0, np.nan, 2, 0.5]), [4, 1, 2]
    draws = model.resample(row[None], group, 40_000, random_state=0)[:, 0]
    mean, covariance = gaussian_conditional(model.mean_, covariance_of(model), row, group)
    assert_allclose(draws.mean(axis=0), mean, atol=0.015)
    assert_allclose(np.cov(draws.T), covariance, atol=0.015)
    X = model.sample(100, 0)
    assert_array_equal(
        model.set_params(n_jobs=1).resample(X, group, 3, 0),
        model.set_params(n_jobs=7).resample(X, group, 3, 0),
    )


@pytest.mark.parametrize("precision", ["shrinkage", "glasso", "banded", "auto"])
@pytest.mark.parametrize(
    ("n", "p", "share", "slack"), [(600, 12, 0, 0.02), (600, 12, 0.2, 0.03), (25, 30, 0, 0.45)]
)
def test_fits_come_close_to_the_truth(precision, n, p, share, slack):
    truth = ar1(p, 0.7)
    model = tpcm.Gaussian(precision).fit(with_gaps(truth.sample(n, 0), share, gap=np.nan))
    fresh = truth.sample(1000, 1)
    assert model.score(fresh) / p > truth.score(fresh) / p - slack


def test_the_banded_model_finds_its_width_and_holds_no_square_matrix():
    X = np.random.default_rng(0).standard_normal((60, 10_000))
    for j in range(1, X.shape[1]):
        X[:, j] += 0.7 * X[:, j - 1]
    tracemalloc.start()
    model = tpcm.Gaussian("banded").fit(X)
    assert np.isfinite([model.conditional_means(X).sum(), model.score(X), model.sample(2).sum()]).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.bandwidth_ == 1
    assert peak < 10_000**2


@pytest.mark.parametrize(
    "model", [*map(tpcm.Gaussian, ("shrinkage", "glasso", "banded")), tpcm.GaussianCopula()]
)
def test_constant_duplicate_and_empty_columns(model):
    X = ar1(6).sample(80, 0)
    X[:, 1], X[:, 3], X[:, 5] = 0.1, X[:, 2], np.nan
    means = model.fit(X).conditional_means(X)
    assert np.isfinite(means).all()
    assert_allclose(means[:, 1], 0.1)


def test_knockoffs_have_exchangeable_moments():
    model = ar1(4, 0.6)
    X = model.sample(100_000, 0)
    joint, sigma = np.cov(np.hstack([X, model.knockoffs(X, 1)]).T), covariance_of(model)
    assert_allclose(joint[4:, 4:], sigma, atol=0.02)
    assert_allclose((joint[:4, 4:] - sigma)[~np.eye(4, dtype=bool)], 0, atol=0.02)
    assert (np.diag(joint[:4, 4:]) < 0.7).all()


@pytest.mark.parametrize(
    ("covariance", "message"),
    [(np.ones((2, 2)), "positive definite"), ([[1, 0.5], [0, 1]], "symmetric"), (np.eye(3), "shape")],
)
def test_bad_covariances(covariance, message):
    with pytest.raises(ValueError, match=message):
        tpcm.Gaussian.from_parameters([0, 0], covariance)


def mixed_frame(n, seed):
    rng, z = np.random.default_rng(seed), ar1(6, 0.7).sample(n, seed)
    return pd.DataFrame(
        {
            "skewed": np.exp(z[:, 0]),
            "bounded": expit(2 * z[:, 1]),
            "count": rng.poisson(np.exp(z[:, 2])),
            "binary": z[:, 3] > 0.5,
            "kind": np.array(["b", "c", "a"])[np.digitize(z[:, 4], [-0.5, 0.5])],
            "zeros": np.maximum(z[:, 5], 0) ** 2,
        }
    )


def test_the_copula_keeps_each_margin_and_is_calibrated():
    frame, fresh = mixed_frame(4000, 0), mixed_frame(4000, 1)
    model, values = tpcm.GaussianCopula().fit(frame), as_table(fresh).values
    sample = model.sample(4000, 0)
    for j in (0, 1):
        assert stats.ks_2samp(sample[:, j], values[:, j]).statistic < 0.05
    assert set(sample[:, 4]) == {0, 1, 2}
    assert abs(np.mean(sample[:, 5] == 0) - 0.5) < 0.04
    assert stats.spearmanr(sample[:, 0], sample[:, 1]).statistic == pytest.approx(0.68, abs=0.04)
    means = model.conditional_means(fresh)
    for j in (1, 2, 3, 5):
        assert np.polyfit(means[:, j], values[:, j], 1)[0] == pytest.approx(1, abs=0.15)
        assert np.corrcoef(means[:, j], values[:, j])[0, 1] > 0.4
    draws = model.resample(fresh[:1], ["binary"], 20_000, random_state=0)
    assert_frequencies(np.bincount(draws.ravel().astype(int)), [1 - means[0, 3], means[0, 3]])
    assert np.isfinite(model.score(fresh))
    with pytest.raises(ValueError, match="GaussianCopula"):
        tpcm.Gaussian().fit(frame)


def test_a_fitted_copula_matches_categories_by_label():
    frame = mixed_frame(300, 0)
    model = tpcm.GaussianCopula().fit(frame)
    reordered = frame.assign(kind=pd.Categorical(frame["kind"], ["c", "b", "a"]))
    assert_array_equal(model.conditional_means(reordered), model.conditional_means(frame))


def test_the_choice_of_model():
    def chosen(X):
        table = as_table(X).rows()
        return type(choose_model(table, chain_alphabet(table), 0, None))

    genotypes = tpcm.datasets.make_cohort(600, 100, random_state=0).X
    assert chosen(ar1(10).sample(500, 0)) is tpcm.Gaussian
    assert chosen(mixed_frame(500, 0)) is tpcm.GaussianCopula
    assert chosen(genotypes) is tpcm.GenotypeHMM
    for seed in range(5):
        rng = np.random.default_rng(seed)
        assert chosen(rng.random((600, 30)) < 0.3) is tpcm.GaussianCopula
        assert (
            chosen(random_hmm("haplotype", 3, 40).sample(600, seed)[:, rng.permutation(40)])
            is tpcm.GaussianCopula
        )
