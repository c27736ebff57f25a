"""The core's passes over a genome, against their NumPy twins."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from bench.reference import fine_mapping
from bench.reference import screen as twin
from tests.gwas.files import random_genotypes
from tpcm import _core
from tpcm.gwas.data._cohort import Cohort
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.screen._background import find_markers, fit_background
from tpcm.gwas.screen._lasso import Screening, fit_lassos
from tpcm.gwas.screen._marginal import fit_risks, scan_marginally
from tpcm.io import ONE_ALLELE, pack
from tpcm.outcomes import as_outcome
from tpcm.runtime._threads import make_run

each_storage = pytest.mark.parametrize("has_dosages", [False, True], ids=["calls", "dosages"])


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    """The twins' many small systems crawl where BLAS's threads must share a core."""
    with threadpool_limits(1, "blas"):
        yield


class Study:
    """Genotypes in memory, of which every seventh sample is not analysed."""

    def __init__(self, calls, has_dosages=False):
        self.rng, n = np.random.default_rng(0), len(calls)
        X = np.where(calls < 0, np.nan, calls)
        if has_dosages:
            X = np.round(np.clip(X + self.rng.normal(0, 0.1, n)[:, None], 0, 2) * ONE_ALLELE) / ONE_ALLELE
        stored = _core.encode_dosages(X.T, make_run(1)) if has_dosages else pack(calls.T)
        reader = SimpleNamespace(
            n_samples=n, has_dosages=has_dosages, row_bytes=stored[0].nbytes, stored=stored.__getitem__
        )
        self.samples = np.flatnonzero(np.arange(n) % 7)
        self.X, self.n = X[self.samples], len(self.samples)
        mean = np.nanmean(self.X, axis=0)
        self.panel = Panel(reader, np.arange(len(mean)), mean, np.nan_to_num(self.X - mean).std(axis=0))
        self.Z, self.covariates = twin.standardised(self.X), self.rng.normal(size=(self.n, 2))

    @property
    def design(self):
        return np.column_stack([np.ones(self.n), self.covariates])

    def cohort(self, y):
        return Cohort(self.samples, as_outcome(1.0 * y, self.n), self.covariates)

    def scan(self, *traits):
        panels, seen = [self.panel] * len(traits), [np.sum(~np.isnan(self.X), axis=0)] * len(traits)
        cohorts = [self.cohort(y) for y in traits]
        alone, shared = (scan_marginally(panels, seen, cohorts, Jobs(None, k, False)) for k in (1, 3))
        assert_array_equal(alone, shared)
        return alone

    def background(self, y, candidates, threads=2):
        screened = SimpleNamespace(panel=self.panel, contig=np.arange(len(self.panel)) // 20)
        markers = find_markers(screened, self.cohort(y), make_run(threads))
        return fit_background(screened, self.cohort(y), candidates, markers, make_run(threads)), markers


@pytest.mark.parametrize("freedom", [1, 2, 7, 39, 1000, 500_000])
def test_students_tail_equals_scipys(freedom):
    t = np.array([0, 1e-3, -0.5, 1, 1.7, 1.75, -3, 8, 35])
    ours = [_core.neg_log10_student(value, freedom) for value in t]
    assert_allclose(ours, -np.log10(2 * stats.t.sf(np.abs(t), freedom)), rtol=1e-8, atol=1e-12)


def test_students_tail_goes_on_past_the_range_of_doubles():
    law = stats.t(20_000)
    ratio = integrate.quad(lambda t: np.exp(law.logpdf(t) - law.logpdf(60)), 60, 61)[0]
    assert_allclose(_core.neg_log10_student(60, 20_000), -(law.logpdf(60) + np.log(2 * ratio)) / np.log(10))


@each_storage
def test_least_squares_leaves_out_the_rows_with_no_call(has_dosages):
    calls = np.hstack([random_genotypes(350, 40, missing=0.1), random_genotypes(350, 30, 1, missing=0)])
    study = Study(calls, has_dosages)
    study.covariates[:, 1] = study.X[:, -1]
    traits = study.rng.normal(size=(2, study.n)) + study.Z[:, 3] + study.covariates[:, 0]
    first, _, second = study.scan(traits[0], traits[0] > 0, traits[1])
    for found, y in zip((first, second), traits, strict=True):
        expected = [twin.least_squares(x, y, study.design) for x in study.X.T[:-1]]
        assert_allclose(np.transpose(found)[:-1, :3], expected, rtol=1e-4, atol=1e-5)
        assert np.isnan(np.transpose(found)[-1]).all() and np.isnan(found.n_cases).all()


@pytest.mark.parametrize("noise", [1, 0], ids=["overlapping", "separated"])
def test_risks_equal_scikit_learns(noise):
    study = Study(random_genotypes(500, 1))
    cohort = study.cohort(study.covariates[:, 0] + noise * study.rng.normal(size=study.n) > 1)
    columns = cohort.basis * np.sqrt(study.n)
    model = LogisticRegression(C=100, solver="newton-cholesky", tol=1e-12).fit(columns, cohort.y.numbers)
    assert_allclose(fit_risks(cohort), model.predict_proba(columns)[:, 1].clip(1e-6, 1 - 1e-6), rtol=1e-6)


@each_storage
def test_the_logistic_score_test_and_its_tail(has_dosages):
    rng = np.random.default_rng(1)
    calls = rng.binomial(2, np.tile([0.05, 0.95], 20), (2500, 40)).astype(np.int8)
    study = Study(np.where(rng.random(calls.shape) < 0.02, np.int8(-1), calls), has_dosages)
    log_odds = 0.5 * study.covariates[:, 0] + 0.4 * study.Z[:, :4].sum(axis=1) - 3.3
    y = rng.random(study.n) < special.expit(log_odds)
    [found], risks = study.scan(y), fit_risks(study.cohort(y))
    beta, error = np.transpose([twin.logistic_score(x, y, study.design, risks) for x in study.X.T])
    assert_allclose(found.beta, beta, atol=1e-5)
    assert_array_equal(found.n_cases, np.sum(~np.isnan(study.X[y]), axis=0))
    z = beta / error
    far = np.abs(z) > 2
    assert_allclose(found.standard_error[~far], error[~far], rtol=1e-5)
    tails = [twin.saddlepoint_score(study.X[:, j], risks, z[j]) for j in np.flatnonzero(far)]
    assert np.max(z[far] / tails) > 1.1
    z[far] = tails
    assert_allclose(found.beta / found.standard_error, z, rtol=0.01, atol=1e-4)
    assert_allclose(found.neg_log10_p, -np.log10(2 * stats.norm.sf(abs(found.beta / found.standard_error))))


def test_prepared_scans_can_be_sent_to_workers():
    study, run = Study(random_genotypes(300, 30)), make_run(1)
    y, block = study.Z[:, 0] + study.rng.normal(size=study.n), (study.panel.for_core(), study.panel.stored())
    seen = np.sum(~np.isnan(study.X), axis=0)
    for scan, more in (
        (_core.LeastSquaresScan(study.cohort(y).for_core(), y[:, None], 300), (seen, run)),
        (_core.LogisticScan(study.cohort(y > 0).for_core(), 300, run), (run,)),
    ):
        assert_array_equal(pickle.loads(pickle.dumps(scan)).test(*block, *more), scan.test(*block, *more))
        with pytest.raises(ValueError, match="must have shape"):
            scan.test(block[0], block[1][1:], *more)


def two_ancestries(n, p, missing):
    rng = np.random.default_rng(2)
    calls = rng.binomial(2, rng.uniform(0.15, 0.85, (2, p))[np.arange(n) % 2]).astype(np.int8)
    return np.where(rng.random(calls.shape) < missing, np.int8(-1), calls)


@pytest.mark.parametrize(
    ("has_dosages", "missing", "held_blocks"),
    [(False, 0.01, 8), (False, 0.2, 8), (True, 0.01, 8), (True, 0.01, 0)],
)
def test_the_background_equals_a_mixed_model_on_the_rows(monkeypatch, has_dosages, missing, held_blocks):
    monkeypatch.setattr(_core.screen_policy, "gram_bytes", 3000)
    monkeypatch.setattr(_core.screen_policy, "held_blocks", held_blocks)
    study, candidates = Study(two_ancestries(350, 100, missing), has_dosages), np.arange(0, 100, 9)
    y = (
        study.Z @ study.rng.normal(0, 0.1, 100)
        + study.Z[:, [9, 45]] @ [1, -1]
        + study.rng.normal(size=study.n)
    )
    fit, markers = study.background(y, candidates)
    places, beta, inverse, heritability = twin.background(
        study.X, y, study.design, candidates, markers.places
    )
    assert {9, 45} <= set(fit.places[: fit.n_clear]) and heritability > 0
    assert_array_equal(fit.places, places)
    assert_allclose(fit.heritability, heritability)
    assert_allclose(fit.beta, beta, atol=1e-4)
    assert_allclose(fit.inverse, inverse, atol=1e-6)
    assert_array_equal(study.background(y, candidates, threads=1)[0].inverse, fit.inverse)


def test_unrelated_samples_get_no_polygenic_term():
    study = Study(random_genotypes(400, 100))
    fit, markers = study.background(study.rng.normal(size=study.n), np.empty(0, dtype=int))
    assert len(markers.places) == len(fit.places) == len(fit.beta) == fit.heritability == 0


def test_stepwise_selection_drops_a_lead_for_the_causes_that_it_is_made_of():
    # With this many causes, the delayed sweeps are applied on the way.
    calls = np.random.default_rng(3).binomial(1, 0.4, (7000, 290)).astype(np.int8)
    calls[700:, 0] = calls[700:, 1] + calls[700:, 2]
    study = Study(calls)
    y = study.Z[:, 1:280].sum(axis=1) + study.rng.normal(size=study.n)
    fit, _ = study.background(y, np.arange(290))
    assert_array_equal(sorted(fit.places[: fit.n_clear]), range(1, 280))


def test_rows_with_many_gaps_are_read_a_few_at_a_time():
    calls = np.ones((4, 100), np.int8)
    calls[:, 64::2] = -1
    panel = _core.Panel(pack(calls).__getitem__, 100, False, np.ones(4), np.ones(4), 4)
    assert_array_equal(_core.row_runs(panel, np.arange(100), 64, make_run(1)), [64, 8, 8, 8, 8, 4])


def lasso_of(study, y):
    return fit_lassos([Screening(study.panel, study.cohort(y), np.arange(study.n))], Jobs(None, 2, False))[0]


@each_storage
def test_the_screened_lasso_equals_a_scaled_lasso_on_all_variants(monkeypatch, has_dosages):
    monkeypatch.setattr(_core.screen_policy, "added_per_scan", 8)
    calls = random_genotypes(600, 120)
    # The same variant, counted by its other allele.
    calls[:, 50] = calls[:, 2] if has_dosages else np.where(calls[:, 2] < 0, -1, 2 - calls[:, 2])
    study = Study(calls, has_dosages)
    y = study.Z[:, :5].sum(axis=1) + study.covariates[:, 0] + 2 * study.rng.normal(size=study.n)
    fit, beta = lasso_of(study, y), np.zeros(120)
    beta[fit.places] = fit.beta
    Z, y = twin.residual(study.Z, study.design), twin.residual(y, study.design)
    expected = twin.scaled_lasso(Z, y, 1.5 / np.sqrt(study.n))
    expected[[2, 50]] = expected[2] + expected[50], 0
    assert fit.converged and fit.scans > 2 and 50 not in fit.places
    assert_allclose(beta, expected, atol=5e-3)
    assert_allclose(fit.marginal, np.abs(y @ Z) / study.n / y.std(), atol=1e-6)


def test_the_path_ends_where_the_model_grows_too_large(monkeypatch):
    study = Study(random_genotypes(600, 120))
    y = study.Z @ np.geomspace(1, 0.001, 120)
    assert len(lasso_of(study, y).places) > 50
    monkeypatch.setattr(_core.screen_policy, "max_active", 10)
    assert 10 < len(lasso_of(study, y).places) < 20


def family_search(calls, is_one_chromosome=False):
    n, rng = len(calls), np.random.default_rng(4)
    one = rng.integers(n, size=500)
    other = (one + rng.integers(1, n, size=500)) % n
    found = _core.find_families(pack(calls.T), n, np.arange(n), one, other, is_one_chromosome, make_run(2))
    return found, twin.kinship(calls[one], calls[other])


def with_relatives(p, n_close):
    """Samples 0 and 1 are twins, and the last `n_close` share most calls with one another."""
    calls = random_genotypes(150, p, missing=0.01)
    calls[1] = calls[0]
    calls[-n_close:] = np.where(
        np.random.default_rng(5).random((n_close, p)) < 0.7, calls[-1], calls[-n_close:]
    )
    return calls


@pytest.mark.parametrize("p", [300, 2000])
def test_families_are_joined_closest_first_up_to_their_size(p):
    calls = with_relatives(p, 14)
    found, of_strangers = family_search(calls)
    assert found.was_possible and not found.is_crowded
    assert_allclose(found.least_kinship, twin.least_kinship(of_strangers, len(calls)))
    labels = twin.families(calls, found.least_kinship, 10)
    assert_array_equal(found.labels[:, None] == found.labels, labels[:, None] == labels)
    assert np.bincount(found.labels).max() == 10
    kinships = twin.kinship(*calls[np.array(np.triu_indices(len(calls), 1))])
    assert found.twins == np.sum(kinships > 2**-1.5)
    assert found.twins + found.first_degree == np.sum(kinships > 2**-2.5)


def test_a_home_holds_all_its_first_degree_relatives():
    homes = family_search(with_relatives(2000, 14))[0].homes
    assert sorted(np.bincount(homes))[-3:] == [1, 2, 14]


def test_only_twins_are_sought_among_crowded_relatives_and_none_with_few_variants():
    crowded, _ = family_search(with_relatives(2000, 45), is_one_chromosome=True)
    assert crowded.is_crowded and crowded.twins and crowded.first_degree == crowded.more_distant == 0
    blind, _ = family_search(with_relatives(12, 2))
    assert not blind.was_possible
    assert_array_equal(blind.labels, range(150))


@each_storage
@pytest.mark.parametrize("family_size", [3, 20])
def test_the_mixed_model_equals_its_twin(simd, has_dosages, family_size):
    study = Study(random_genotypes(280, 60), has_dosages)
    families, chromosomes, rng = np.arange(study.n) // family_size, np.arange(60) // 20, study.rng
    families[-60:] = np.arange(study.n)[-60:]
    y = study.Z @ rng.normal(0, 0.1, 60) + rng.normal(size=study.n)[families] + rng.normal(size=study.n)
    cohort = study.cohort(y + study.covariates[:, 0])
    cohort = replace(cohort, y=replace(cohort.y, row_groups=families))
    fit = _core.fit_mixed_model(study.panel.for_core(), chromosomes, cohort.for_core(), make_run(2))

    model = fine_mapping.MixedModel(study.Z, study.design, families, y)
    shares = (fit.heritability, fit.family_share)
    best = optimize.minimize(lambda each: model.deviance(*each), shares, bounds=[(0.01, 0.49)] * 2)
    assert model.deviance(*shares) < best.fun + 0.5  # a likelihood within a quarter of the best
    for chromosome in range(3):
        scores, variances = model.scores(*shares, chromosomes == chromosome)
        ours = study.Z[:, chromosomes == chromosome].T @ fit.weights[study.samples, chromosome]
        assert_allclose(ours, scores, rtol=1e-3, atol=1e-2)
        assert fit.information[chromosome] == pytest.approx(variances.mean(), rel=0.05)


@each_storage
def test_the_windows_maxima_equal_their_twin(simd, has_dosages):
    study = Study(random_genotypes(130, 1100), has_dosages)
    first, end = np.array([0, 5, 5, 700, 1099]), np.array([1100, 6, 1030, 1025, 1100])
    traits, permuted = study.rng.normal(size=(study.n, 5)), study.rng.normal(size=(study.n, 9))
    cohort = study.cohort(traits[:, 0]).for_core()
    found = _core.window_maxima(study.panel.for_core(), cohort, traits, first, end, permuted, make_run(2))
    observed, nulls = (fine_mapping.partial_r2(study.Z, study.design, each) for each in (traits, permuted))
    for k, window in enumerate(map(slice, first, end)):
        assert found.leads[k] == first[k] + observed[window, k].argmax()
        assert_allclose(found.observed[k], observed[window, k].max(), atol=1e-5)
        assert_allclose(found.permuted[k], nulls[window].max(axis=0), atol=1e-5)
