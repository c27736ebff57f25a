"""Traps in a cohort, in its files and in the place where the output goes."""

import errno
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tpcm
from bench import pitfall_designs as designs
from bench.pitfalls import cohort_findings, scan
from bench.reference import screen as twin
from tests.gwas import files
from tests.helpers import assert_rate_at_most
from tpcm import _core
from tpcm.gwas import _study
from tpcm.gwas.report import _output
from tpcm.gwas.schedule._lock import output_lock
from tpcm.io import _write, open_genotypes, pack, read_covariates, read_traits
from tpcm.runtime._threads import make_run


def log(folder):
    return (folder / "out.log").read_text()


def unrelated(n, p, seed=0):
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, rng.uniform(0.2, 0.5, p), (n, p)).astype(np.int8)
    chromosome = (1 + 6 * np.arange(p) // p).astype(str)
    return designs.Cohort(calls, calls[:, 7] + rng.normal(size=n), chromosome, 1 + np.arange(n) % 2, 7)


@pytest.mark.parametrize("design", [designs.inbred, designs.sexes_differ])
def test_what_all_heterozygotes_share_is_no_signal(design, monkeypatch):
    _, false, found = zip(*(cohort_findings(design, seed) for seed in range(500, 508)), strict=True)
    assert_rate_at_most(sum(false), sum(false) + 8, 0.1)
    assert sum(found) >= 4
    monkeypatch.setattr(_study, "find_confounders", lambda *_: {})
    assert sum(cohort_findings(design, seed)[1] for seed in (500, 501)) > 6


def test_an_unknown_sex_is_inferred_and_the_marginal_scan_is_left_alone(tmp_path):
    cohort = designs.sexes_differ(np.random.default_rng(0))
    known, unknown = (scan(cohort._replace(sex=sex), tmp_path) for sex in (cohort.sex, 0 * cohort.sex))
    assert "inferred from X" in log(tmp_path)
    assert_array_equal(known.signals["variant_ids"], unknown.signals["variant_ids"])
    assert known.variants["marginal_beta"][5] == pytest.approx(
        np.polyfit(cohort.calls[:, 5], cohort.y, 1)[0], 1e-4
    )


def test_heterozygosity_equals_its_twin():
    calls, samples = files.random_genotypes(103, 70, missing=0.2), np.arange(2, 103, 3)
    shares, agreement = _core.heterozygosity(pack(calls.T), 103, samples, np.arange(70) % 3 == 0, make_run(2))
    assert_allclose(shares, twin.heterozygosity(calls[samples]))
    halves = (twin.heterozygosity(calls[samples][:, (np.arange(70) % 3 == 0) == half]) for half in (0, 1))
    assert agreement == pytest.approx(np.corrcoef(*halves)[0, 1] * np.sqrt(len(samples)))


@pytest.mark.parametrize("names", [("23", "25"), ("chrX", "PAR1"), ("X", "PAR2"), ("23", "XY"), ("X", "X")])
def test_the_names_of_x_change_nothing(names, tmp_path):
    """The pseudo-autosomal variants come first, at positions within PAR1."""
    cohort = unrelated(400, 900)
    cohort.calls[cohort.sex == 1, 750:] = 2 * np.random.default_rng(1).binomial(
        1, cohort.calls[1::2, 750:].mean(0) / 2, (200, 150)
    )
    position = 1000 * np.arange(900) + np.where(np.arange(900) < 750, 1, 9_000_000)

    def outcome(x, par):
        chromosome = np.concatenate([cohort.chromosome[:600], [par] * 150, [x] * 150])
        files.write_bed(
            tmp_path / "g", cohort.calls, chromosome=chromosome, position=position, sex=cohort.sex
        )
        iid = [line.split()[1] for line in (tmp_path / "g.fam").read_text().splitlines()]
        pd.DataFrame({"IID": iid, "y": cohort.y}).to_csv(tmp_path / "y.tsv", sep="\t", index=False)
        settings = {"pheno": tmp_path / "y.tsv", "hwe": 1e-9, "gwas_ssf": "GRCh38", "plots": False}
        status = tpcm.gwas.run(bfile=tmp_path / "g", out=tmp_path / "out", **settings)["y"].variants["status"]
        assert "hardy_weinberg" not in status and "take sex as a covariate" in log(tmp_path)
        return re.findall("Relatives.*", log(tmp_path)), (tmp_path / "out.ssf.tsv").read_text()

    assert outcome(*names) == outcome("X", "XY")


@pytest.mark.parametrize("share", [0.4, 0.95])
def test_missing_calls_neither_hide_twins_nor_make_them(share, tmp_path):
    cohort = unrelated(300, 4200)
    cohort.calls[1:40:2] = cohort.calls[0:40:2]
    gappy = cohort.calls[:100] if share < 0.5 else cohort.calls[40:140]
    gappy[np.random.default_rng(1).random(gappy.shape) < share] = -1
    scan(cohort, tmp_path)
    assert ": 20 pairs of twins or duplicates, 0 of first degree" in log(tmp_path)


def test_a_recessive_condition_takes_the_kept_samples_rarer_allele(tmp_path):
    cohort, rng = unrelated(900, 12), np.random.default_rng(1)
    cohort.calls[:, 0] = cohort.calls[:, 1] = rng.binomial(2, np.where(np.arange(900) < 300, 0.4, 0.7))
    cohort.calls[::10, 1] = 1
    (tmp_path / "keep").write_text("".join(f"s{i} s{i}\n" for i in range(300)))
    cohort = cohort._replace(y=3 * (cohort.calls[:, 0] == 2) + rng.normal(size=900))
    result = scan(cohort, tmp_path, keep=tmp_path / "keep", condition="0", condition_model="recessive")
    assert result.variants["marginal_p_value"][1] > 0.01


def test_summary_statistics_that_are_inflated_draw_a_warning(tmp_path):
    rng = np.random.default_rng(0)
    ancestry = np.arange(400) % 2
    calls = rng.binomial(2, rng.uniform(0.2, 0.8, (2, 600))[ancestry]).astype(np.int8)
    scan(
        unrelated(400, 600)._replace(calls=calls, y=ancestry + rng.normal(size=400)),
        tmp_path,
        gwas_ssf="GRCh38",
    )
    assert re.search("Warning: .* genomic inflation of .*--covar", log(tmp_path))
    scan(unrelated(400, 600), tmp_path, gwas_ssf="GRCh38")
    assert "Warning" not in log(tmp_path)


@pytest.mark.parametrize("n", [200, 201])
def test_a_bed_that_ends_in_zeros_draws_a_warning(n, tmp_path):
    prefix, notes = files.write_bed(tmp_path / "g", unrelated(n, 600).calls), []
    whole = (tmp_path / "g.bed").read_bytes()
    (tmp_path / "g.bed").write_bytes(whole[: len(whole) // 2].ljust(len(whole), b"\0"))
    open_genotypes(bfile=prefix, cache_dir=tmp_path, note=notes.append)
    assert any(re.match(r"Warning: .* only zero bytes from about variant 30\d", note) for note in notes)


def test_a_score_in_a_sample_file_and_levels_spelt_twice_draw_warnings(tmp_path):
    path, notes = files.write_bgen(tmp_path / "g.bgen", 1.0 * unrelated(6, 8).calls), []
    names = [line.split()[1] for line in path.with_suffix(".sample").read_text().splitlines()[2:]]
    lines = (f"{name} {name} 0 {k % 3}\n" for k, name in enumerate(names))
    path.with_suffix(".sample").write_text("ID_1 ID_2 missing score\n0 0 0 P\n" + "".join(lines))
    genotypes = open_genotypes(
        bgen=path,
        bgen_ref="ref-first",
        sample=path.with_suffix(".sample"),
        cache_dir=tmp_path,
        note=notes.append,
    )
    read_traits(genotypes, None, note=notes.append)
    assert any(re.match("Warning: .*--pheno-coding quantitative", note) for note in notes)
    for other in ("new york", "NewYork"):
        table = pd.DataFrame({"IID": names, "centre": ["New York", other, "Leeds"] * 2})
        table.to_csv(tmp_path / "c.tsv", sep="\t", index=False)
        read_covariates(genotypes, tmp_path / "c.tsv", note=notes.append)
        assert any(note.startswith("Warning") and f"{other!r} beside 'New York'" in note for note in notes)


def test_a_second_run_on_one_prefix_is_refused_and_leaves_the_first_alone(tmp_path):
    (tmp_path / "out.log").write_text("the first run's")
    with output_lock(tmp_path / "out"):
        with pytest.raises(ValueError, match="another run is writing to --out"):
            scan(unrelated(100, 60), tmp_path)
        assert log(tmp_path) == "the first run's" and (tmp_path / "out.tpcm-lock").exists()
    # A killed run leaves its file, but no lock on it.
    (tmp_path / "out.tpcm-lock").touch()
    scan(unrelated(100, 60), tmp_path)
    assert not (tmp_path / "out.tpcm-lock").exists()


def test_a_full_disk_is_named_leaves_nothing_half_written_and_can_be_resumed(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    whole = scan(unrelated(200, 120), tmp_path)
    for path in tmp_path.glob("out.*"):
        path.unlink()
    settings = {"bfile": tmp_path / "g", "out": tmp_path / "out", "plots": False, "threads": 1}
    with monkeypatch.context() as full:
        full.setattr(_write, "_write_rows", fail)
        full.setattr(_output.Log, "write", fail)
        with pytest.raises(
            OSError, match=r"cannot write .*out.variants.tsv: No space left on device. Free some"
        ):
            tpcm.gwas.run(**settings)
    assert [path.name for path in Path(tmp_path).rglob("*") if path.name.startswith((".", "out"))] == [
        "out.tpcm-work"
    ]
    (resumed,) = tpcm.gwas.run(**settings).values()
    assert "Resumed" in log(tmp_path)
    assert_array_equal(resumed.variants["p_value"], whole.variants["p_value"])
