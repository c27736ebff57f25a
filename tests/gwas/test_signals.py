"""The default method of a genome-wide run: its signals, its marginal scan, relatives and small studies."""

import hashlib
import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor

import tpcm
from tests.helpers import assert_rate_at_most, with_gaps
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.options._policy import policy


def unlinked(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return rng.binomial(2, rng.uniform(0.15, 0.5, p), (n, p)), rng


def sets_of(result):
    return [{int(name[1:]) - 1 for name in ids.split(",")} for ids in result.signals["variant_ids"]]


def test_a_signal_is_the_smallest_set_that_its_tests_support(analyse):
    X, rng = unlinked(1500, 200, seed=1)
    X[:, 61], X[:, 21] = X[:, 60], np.where(rng.random(1500) < 0.3, X[:, 21], X[:, 20])
    y = 0.5 * (X[:, 20] - X[:, 60]) + 0.7 * (X[:, 150] == 1) + rng.normal(size=1500)
    (result,) = analyse(X, y, alpha=0.01)
    assert sets_of(result) == [{20}, {60, 61}, {150}]
    assert list(result.signals["driver"]) == ["slope", "slope", "bend"]
    assert_array_equal(np.flatnonzero(result.variants["signal"] > 0), [20, 60, 61, 150])
    beta, error = result.variants["beta"], result.variants["standard_error"]
    assert abs(beta[20] - 0.5) < 3 * error[20] < 0.3
    assert result.variants["status"][60] == "collinear"


def test_a_locus_counts_all_of_its_signals(analyse):
    X, rng = unlinked(1500, 200)
    (result,) = analyse(X, 0.4 * (X[:, 20] + X[:, 30]) + rng.normal(size=1500))
    assert sets_of(result) == [{20}, {30}]
    assert np.all(result.signals["locus_p_value"] < 1e-4 * result.signals["distinct_p_value"])


def test_a_users_regressor_finds_an_interaction(analyse):
    X, rng = unlinked(1500, 20)
    x = X - X.mean(axis=0)
    y = 2 * x[:, 3] * x[:, 14] + rng.normal(size=1500)
    (result,) = analyse(X, y, estimator=ExtraTreesRegressor(20, min_samples_leaf=5), group_kb=[4])
    assert sets_of(result) == [{3}, {14}]
    assert set(result.signals["driver"]) == {"learned"}


def test_the_marginal_scan_is_least_squares(analyse, tmp_path):
    X, rng = unlinked(400, 30)
    X, covariates = with_gaps(X, 0.05), rng.normal(size=(400, 2))
    y = 0.3 * X[:, 0].clip(0) + covariates[:, 0] + rng.normal(size=400)
    variants = pd.DataFrame(analyse(X, y, covariates)[0].variants)
    ours = variants[["marginal_beta", "marginal_standard_error", "marginal_p_value", "n"]].to_numpy()
    for x, row in zip(X.T, ours, strict=True):
        design = np.column_stack([x, np.ones(400), covariates])[x >= 0]
        beta, squares, *_ = np.linalg.lstsq(design, y[x >= 0])
        error = np.sqrt(squares[0] / (len(design) - 4) * np.linalg.inv(design.T @ design)[0, 0])
        expected = [beta[0], error, 2 * stats.t.sf(abs(beta[0]) / error, len(design) - 4), len(design)]
        assert_allclose(row, expected, rtol=1e-4, atol=1e-6)

    if shutil.which("plink2"):
        flags = ["--bfile", "g", "--pheno", "pheno", "--covar", "covar", "--glm", "hide-covar", "omit-ref"]
        subprocess.run(["plink2", *flags], cwd=tmp_path, check=True, capture_output=True)
        theirs = pd.read_csv(tmp_path / "plink2.p0.glm.linear", sep="\t")
        assert_array_equal(theirs.A1, variants.effect_allele)
        assert_allclose(ours, theirs[["BETA", "SE", "P", "OBS_CT"]], rtol=1e-4, atol=1e-6)


def test_the_marginal_scan_holds_its_level_with_rare_cases_and_alleles(analyse, monkeypatch):
    monkeypatch.setattr(policy, "spot_checks", 0)
    monkeypatch.setattr("tpcm.gwas._lead_search.choose_leads", lambda *_: np.empty(0, dtype=int))
    rng = np.random.default_rng(0)
    X, is_case = (rng.random((2000, 8000)) < 0.02), np.arange(2000) < 20
    variants = analyse(X, 1 + is_case)[0].variants
    assert_array_equal(variants["n_cases"], 20)
    assert_rate_at_most(np.sum(variants["marginal_p_value"] < 1e-3), 8000, 1e-3)
    assert np.sum(variants["marginal_p_value"] < 0.01) > 30
    z = stats.zscore(X.astype(np.float32)).T @ stats.zscore(is_case) / np.sqrt(2000)
    assert np.sum(z > stats.norm.isf(5e-4)) > 40


def test_twins_are_found_and_make_no_findings(analyse, tmp_path, monkeypatch):
    monkeypatch.setattr(policy, "spot_checks", 0)
    X, rng = unlinked(200, 300)
    traits = (rng.normal(size=(200, 5)).repeat(2, axis=0) + 0.3 * rng.normal(size=(400, 5))).round(5)
    results = analyse(X.repeat(2, axis=0), traits)
    assert "200 pairs of twins or duplicates" in (tmp_path / "out.log").read_text()
    assert_rate_at_most(sum(len(result.signals["signal"]) > 0 for result in results), 5, 0.1)
    # The scan takes rows as independent, and so shows what was avoided.
    assert sum(result.variants["marginal_p_value"].min() < 0.1 / 300 for result in results) >= 4


def test_a_small_study_with_many_covariates(analyse):
    X, rng = unlinked(300, 120)
    covariates = rng.normal(size=(300, 50))
    (result,) = analyse(X, X[:, 7] + covariates.sum(axis=1) + rng.normal(size=300), covariates)
    assert sets_of(result) == [{7}]


def test_one_region_is_fine_mapped(analyse):
    X, y, causal = tpcm.datasets.make_cohort(2000, 400, 2, 0.1, random_state=1)
    cause = np.flatnonzero(causal)[0]
    region = {
        "chromosomes": 1 + cause // 200,
        "from_bp": max(cause - 15, 0) * 1000,
        "to_bp": (cause + 15) * 1000,
    }
    (result,) = analyse(X, y, **region)
    assert any(cause in own and len(own) <= 5 for own in sets_of(result))


def test_those_who_share_one_stretch_are_not_taken_for_families(analyse, tmp_path):
    rng = np.random.default_rng(0)
    haplotypes = rng.integers(2, size=(60, 4000))
    X = haplotypes[rng.integers(60, size=1000)] + haplotypes[rng.integers(60, size=1000)]
    analyse(X, rng.normal(size=1000), not_chromosomes=2)
    log = (tmp_path / "out.log").read_text()
    assert "only twins and duplicates were sought" in log
    assert "0 of first degree and 0 more distant" in log


def test_a_long_stage_logs_its_progress_in_lines(monkeypatch, capsys):
    monkeypatch.setattr("tpcm.gwas.schedule._jobs.QUIET_SECONDS", 0)
    assert Jobs(None, 1, True).map("Counting", lambda common, item, _: common + item, 10, [1, 2]) == [11, 12]
    assert re.fullmatch(r"(Counting: \d of 2 in \S+, \S+ left\n){2,}", capsys.readouterr().err)


def test_summary_statistics_come_with_their_metadata(analyse, tmp_path):
    X, rng = unlinked(200, 10)
    (result,) = analyse(X, 1 + (rng.random(200) < 0.3), gwas_ssf="GRCh38")
    table = pd.read_csv(tmp_path / "out.ssf.tsv", sep="\t")
    assert " ".join(table).startswith(
        "chromosome base_pair_location effect_allele other_allele beta standard_error effect_allele_frequency "
    )
    assert_allclose(table.beta, result.variants["marginal_beta"], rtol=1e-4)
    lines = (tmp_path / "out.ssf.tsv-meta.yaml").read_text().splitlines()[1:]
    metadata = {name: json.loads(value) for name, value in (line.split(": ", 1) for line in lines)}
    assert metadata["data_file_md5sum"] == hashlib.md5((tmp_path / "out.ssf.tsv").read_bytes()).hexdigest()
    assert metadata["samples"][0]["case_count"] == result.variants["n_cases"][0]


def test_the_plots_show_the_scan_the_set_and_the_spot_checks(analyse):
    X, rng = unlinked(600, 400)
    X[:, 61] = X[:, 60]
    (result,) = analyse(X, X[:, 60] + rng.normal(size=600))
    variants, signals = pd.DataFrame(result.variants), pd.DataFrame(result.signals)

    def points(ax, label):
        return sum(len(line.get_xdata()) for line in ax.lines if line.get_label() == label)

    assert points(tpcm.plots.manhattan(variants, signals=signals), "signal") == len(signals) == 1
    assert points(tpcm.plots.locus(variants, signals, 1), "in the set") == 2
    assert points(tpcm.plots.calibration(variants), "conditional") == variants.spot_check.sum() == 4
    with pytest.raises(ValueError, match="no signal 2"):
        tpcm.plots.locus(variants, signals, 2)
