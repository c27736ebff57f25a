import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor

import tpcm
from tests.gwas import files
from tests.helpers import assert_rate_at_most, with_gaps
from tpcm import _core
from tpcm.cli import main
from tpcm.gwas.data import _cohort
from tpcm.gwas.schedule import _jobs
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.screen import _lasso
from tpcm.io import open_genotypes, read_traits

N, P = 1200, 600
LAYOUT = {
    "chromosome": np.repeat(["1", "2"], P // 2),
    "position": np.tile(np.arange(1, P // 2 + 1) * 1000, 2),
}
IID = [f"{i:05}" for i in range(N)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    X, y, causal = tpcm.datasets.make_cohort(N, P, 4, 0.5, random_state=3)
    X = with_gaps(X, 0.01).astype(np.int8)
    files.write_bed(folder / "g", X, iid=IID, **LAYOUT)
    age = np.random.default_rng(0).normal(size=N)
    table = pd.DataFrame(
        {
            "#IID": IID,
            "Y": y + age,
            "CASE": 1 + (y > np.quantile(y, 0.7)),
            "AGE": age,
            "SITE": list("ab") * (N // 2),
            "ONE": 1,
        }
    )
    table.sort_values("CASE").to_csv(folder / "pheno", sep="\t", index=False)
    settings = {
        "pheno": folder / "pheno",
        "pheno_name": "Y",
        "covar": folder / "pheno",
        "covar_name": ["AGE", "SITE", "ONE"],
        "group_kb": [10, 50],
        "plots": False,
    }

    def run(out, **changes):
        source = {} if {"pfile", "vcf"} & set(changes) else {"bfile": folder / "g"}
        return tpcm.gwas.run(out=out, **(source | settings | changes))

    return SimpleNamespace(
        folder=folder, X=X, causal=causal, run=run, result=run(folder / "base")["Y"], settings=settings
    )


def assert_same_tables(prefix, study):
    for table in ("variants", "groups", "signals"):
        assert (
            prefix.with_name(f"{prefix.name}.{table}.tsv").read_text()
            == (study.folder / f"base.{table}.tsv").read_text()
        )


def test_tables_and_log(study):
    variants, groups = (
        pd.read_csv(study.folder / f"base.{name}.tsv", sep="\t") for name in ("variants", "groups")
    )
    ending = "statistic p_value neg_log_10_p_value adjusted_p_value selected status"
    removed = "stronger_removed_variant removed_status removed_r2"
    assert (
        " ".join(variants) == "chromosome base_pair_location variant_id effect_allele other_allele "
        f"effect_allele_frequency direction {ending} marginal_beta marginal_standard_error marginal_p_value "
        f"marginal_neg_log_10_p_value n n_cases beta standard_error driver spot_check signal {removed} "
        "pip mixed_beta mixed_standard_error mixed_p_value mixed_neg_log_10_p_value"
    )
    assert (
        " ".join(groups) == f"group_kb chromosome start end n_variants lead_variant {ending} {removed} driver"
    )
    assert_allclose(variants.effect_allele_frequency, np.ma.masked_less(study.X, 0).mean(axis=0) / 2)
    assert list(groups.groupby("group_kb").n_variants.sum()) == [P, P]
    found = groups[(groups.group_kb == 50) & (groups.adjusted_p_value < 1e-3)]
    causal = variants[study.causal]
    assert set(zip(found.chromosome, found.start // 50_000, strict=True)) == set(
        zip(causal.chromosome, causal.base_pair_location // 50_000, strict=True)
    )
    assert set(found.lead_variant) <= set(causal.variant_id)
    signals = pd.read_csv(study.folder / "base.signals.tsv", sep="\t")
    assert " ".join(signals).startswith(
        "signal chromosome start end lead_variant n_variants variant_ids p_value neg_log_10_p_value adjusted_p_value"
    )
    assert set(causal.variant_id) <= set(signals.variant_ids.str.split(",").sum())
    log = (study.folder / "base.log").read_text()
    assert all(
        word in log for word in ("seed: 1", "numpy", "Memory plan", "earlier ones: ONE", "1,200 samples")
    )
    assert not list(study.folder.glob("base.tpcm-work"))


def test_formats_threads_and_split_files_give_the_same_table(study, tmp_path):
    files.write_pgen(tmp_path / "g", study.X, iid=IID, **LAYOUT)
    files.write_vcf(tmp_path / "g.vcf", study.X, iid=IID, **LAYOUT)
    ids = study.result.variants["variant_id"]
    for c, half in enumerate(np.split(np.arange(P), 2)):
        files.write_bed(
            tmp_path / f"c{c}",
            study.X[:, half],
            iid=IID,
            ids=ids[half],
            **{key: value[half] for key, value in LAYOUT.items()},
        )
    for source in (
        {"pfile": tmp_path / "g", "threads": 1},
        {"vcf": tmp_path / "g.vcf", "threads": 7},
        {"bfile": [tmp_path / "c0", tmp_path / "c1"]},
    ):
        study.run(tmp_path / "out", **source)
        assert_same_tables(tmp_path / "out", study)


@pytest.mark.parametrize("method", ["tpcm", "tgcm"])
def test_swapped_alleles_and_unsorted_variants(study, tmp_path, method):
    swap, order = np.arange(P) % 2 == 0, np.r_[P // 2 - 1 : -1 : -1, P // 2 : P]
    X = np.where(swap & (study.X >= 0), 2 - study.X, study.X)
    files.write_bed(
        tmp_path / "g", X[:, order], iid=IID, **{key: value[order] for key, value in LAYOUT.items()}
    )
    before, after = (
        study.run(tmp_path / "out", method=method, **source)["Y"].variants
        for source in ({}, {"bfile": tmp_path / "g"})
    )
    turn = np.where(swap, -1, 1)
    assert_allclose(
        after["statistic"][order], before["statistic"] * (turn if method == "tgcm" else 1), atol=1e-3
    )
    tested = before["status"] == "tested"
    assert_array_equal((after["direction"][order] != before["direction"])[tested], swap[tested])


def test_tgcm_signs_every_variant(study, tmp_path):
    variants = study.run(tmp_path / "out", method="tgcm", group_kb=[])["Y"].variants
    assert set(variants["status"]) <= {"tested", "collinear"}
    assert_rate_at_most(np.sum(variants["p_value"][~study.causal] < 0.05), P - 4, 0.05)
    assert variants["p_value"][study.causal].max() < 1e-3
    assert_array_equal(variants["direction"][study.causal], study.result.variants["direction"][study.causal])


def test_every_variant_has_a_row_with_its_reason(study, tmp_path):
    X, position = study.X.copy(), LAYOUT["position"].copy()
    X[:, 0], X[:, 1], X[:, 2], X[::2, 3] = 0, 2, np.arange(N) % 40 == 0, -1
    X[:, 5], position[5], position[6] = X[:, 4], position[4], 0
    files.write_bed(tmp_path / "g", X, iid=IID, chromosome=LAYOUT["chromosome"], position=position)
    status = study.run(tmp_path / "out", bfile=tmp_path / "g", geno=0.1, chromosomes=1)["Y"].variants[
        "status"
    ]
    assert list(status[[0, 1, 3, 5, 6, -1]]) == [
        "monomorphic",
        "monomorphic",
        "missing_calls",
        "duplicate",
        "no_position",
        "excluded",
    ]
    assert study.run(tmp_path / "out", bfile=tmp_path / "g", maf=0.02)["Y"].variants["status"][2] == "low_maf"


def test_several_traits_and_a_users_regressor(study, tmp_path):
    results = study.run(tmp_path / "out", pheno_name=["Y", "CASE"])
    assert_same_tables(tmp_path / "out.Y", study)
    forest = study.run(
        tmp_path / "rf", estimator=RandomForestRegressor(20, min_samples_leaf=10), n_screened=10
    )
    for result in (results["CASE"], forest["Y"]):
        assert result.groups["selected"][result.groups["group_kb"] == 50].sum() >= 3


def test_the_lasso_meets_its_optimality_conditions(study, tmp_path, monkeypatch):
    monkeypatch.setattr(_core.screen_policy, "added_per_scan", 5)
    genotypes, jobs, kept = (
        open_genotypes(bfile=study.folder / "g", cache_dir=tmp_path, note=print),
        Jobs(None, 2, False),
        np.ones(N, bool),
    )
    cohort = _cohort.gather_cohort(
        read_traits(genotypes, study.folder / "pheno", "Y", note=print)[0], {}, kept, print
    )
    filters = _cohort.Filters(genotypes.variants.status, kept)
    counts = _cohort.count_variants(genotypes, filters, [cohort.samples], jobs)
    panel = _cohort.screen_variants(genotypes, filters, counts, cohort.samples).panel
    [fit], z = (
        _lasso.fit_lassos([_lasso.Screening(panel, cohort, np.arange(N))], jobs),
        np.where(study.X < 0, 0, (study.X - panel.mean) * np.where(panel.flipped, -1, 1) / panel.sd),
    )
    gradient = z.T @ (cohort.y.values - cohort.y.values.mean() - z[:, fit.places] @ fit.beta) / N
    assert fit.scans > 2 and fit.converged
    assert_allclose(gradient[fit.places], np.sign(fit.beta) * np.abs(gradient).max(), rtol=0.01)


def test_the_first_of_several_copies_leads_whatever_the_rounding(analyse):
    rng = np.random.default_rng(0)
    X = np.repeat(rng.binomial(2, 0.3, (600, 40)), 3, axis=1)
    X[:, 1::6] = 2 - X[:, 1::6]
    y = X[:, ::15].sum(axis=1) + rng.normal(size=600)
    results = analyse(X, y[:, None] + 1e-6 * rng.normal(size=(600, 8)))
    for result in results:
        assert set(range(0, 120, 15)) <= set(result.signals["lead_position"] // 1000) <= set(range(0, 120, 3))


def test_a_trait_that_nothing_predicts(tmp_path):
    files.write_bed(tmp_path / "g", np.tile([[0], [1]], (50, 1)).astype(np.int8), iid=IID[:100])
    pd.DataFrame({"#IID": IID[:100], "Y": np.arange(100) // 2 % 2 + np.arange(100) / 1e4}).to_csv(
        tmp_path / "y", sep="\t", index=False
    )
    result = tpcm.gwas.run(bfile=tmp_path / "g", pheno=tmp_path / "y", out=tmp_path / "out", train_size=0.9)[
        "Y"
    ]
    assert list(result.variants["status"]) == ["unused"]
    assert len(result.files) == 5


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--memory", "50"], "--memory is 50"),
        (["--maf", "0.7"], "maf"),
        (["--maf", "0.5", "--geno", "0"], "no variant is left"),
        (["--group-kb", "0"], "group_kb"),
        (["--keep", "cohort.log", "--out", "cohort"], "would overwrite"),
    ],
)
def test_refusals(study, tmp_path, capsys, flags, message):
    assert (
        main(
            [
                "gwas",
                "--bfile",
                str(study.folder / "g"),
                "--pheno",
                str(study.folder / "pheno"),
                "--pheno-name",
                "Y",
                "--out",
                str(tmp_path / "o"),
                *flags,
            ]
        )
        == 2
    )
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("*.tsv"))


def test_a_killed_run_resumes_unless_something_changed(study, tmp_path, monkeypatch):
    settings = {
        key: str(value) if isinstance(value, os.PathLike) else value for key, value in study.settings.items()
    }
    code = f"""
import os, tpcm
from tpcm.gwas.schedule import _jobs
_jobs.WINDOWS_A_PIECE, put = 2, _jobs.Store.put
_jobs.Store.put = lambda store, name, piece: os.kill(os.getpid(), 9) if name == "loci2" else put(store, name, piece)
tpcm.gwas.run(bfile={str(study.folder / "g")!r}, out={str(tmp_path / "out")!r}, **{settings})
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == -signal.SIGKILL
    assert not list(tmp_path.glob("*.tsv"))
    finished = [path.name.split(".")[1] for path in (tmp_path / "out.tpcm-work").glob("*.zip")]
    assert {"screen", "loci0", "loci1"} <= set(finished) and "loci2" not in finished
    monkeypatch.setattr(_jobs, "WINDOWS_A_PIECE", 2)
    study.run(tmp_path / "out", seed=2, keep_work=True)
    assert "Resumed" not in (tmp_path / "out.log").read_text()
    study.run(tmp_path / "out", keep_work=True)
    assert f"reused {len(finished)} finished pieces" in (tmp_path / "out.log").read_text()
    assert_same_tables(tmp_path / "out", study)
    for piece in (tmp_path / "out.tpcm-work").glob("*loci*"):
        piece.write_bytes(piece.read_bytes()[:100])
    study.run(tmp_path / "out", keep_work=True)
    assert_same_tables(tmp_path / "out", study)
    os.utime(study.folder / "g.bed")
    study.run(tmp_path / "out")
    assert "Resumed" not in (tmp_path / "out.log").read_text()


def test_dask_gives_the_same_table_also_when_a_worker_is_killed(study, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(_jobs, "WINDOWS_A_PIECE", 1)
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, distributed.Client(cluster) as client:
        assert client.submit(tpcm.runtime._threads.n_threads, None).result() == 1
        study.run(tmp_path / "whole", scheduler=cluster.scheduler_address)
        assert_same_tables(tmp_path / "whole", study)
        victims, put = list(client.run(os.getpid).values())[:1], tpcm.gwas.schedule._jobs.Store.put

        def put_and_kill(store, name, piece):
            if name == "loci0" and victims:
                os.kill(victims.pop(), signal.SIGKILL)
                time.sleep(0.2)
            return put(store, name, piece)

        monkeypatch.setattr(tpcm.gwas.schedule._jobs.Store, "put", put_and_kill)
        study.run(tmp_path / "killed", scheduler=client)
        assert not victims
        assert_same_tables(tmp_path / "killed", study)


def test_cd8_in_the_mice(shared_data, tmp_path):
    prefix = str(shared_data / "mouse" / "mouse_hs1940")
    assert (
        main(
            [
                "gwas",
                "--bfile",
                prefix,
                "--pheno",
                f"{prefix}.pheno",
                "--pheno-name",
                "CD8",
                "--group-kb",
                "20000",
                "--out",
                str(tmp_path / "cd8"),
            ]
        )
        == 0
    )
    top = pd.read_csv(tmp_path / "cd8.groups.tsv", sep="\t").sort_values("p_value").iloc[0]
    assert (top.chromosome, top.start < 33e6 < top.end, top.p_value < 1e-4) == (17, True, True)
    top = pd.read_csv(tmp_path / "cd8.signals.tsv", sep="\t").sort_values("locus_p_value").iloc[0]
    assert (top.chromosome, 33e6 < top.lead_position < 38e6, top.locus_p_value < 1e-10) == (17, True, True)
    assert (tmp_path / "cd8.signal1.png").exists()
    assert len(pd.read_csv(tmp_path / "cd8.variants.tsv", sep="\t")) == 12_226


@pytest.mark.parametrize("method", ["tpcm", "tgcm"])
def test_a_copy_of_a_cause_on_another_chromosome(study, tmp_path, method):
    X, cause = study.X.copy(), np.flatnonzero(study.causal)[0]
    copy = (cause + P // 2) % P
    X[:, copy], X[::7, cause] = X[:, cause], -1
    files.write_bed(tmp_path / "g", X, iid=IID, **LAYOUT)
    variants = study.run(tmp_path / "out", bfile=tmp_path / "g", method=method, group_kb=[])["Y"].variants
    assert variants["status"][cause] != "tested"
