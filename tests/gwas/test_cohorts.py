"""Whole runs on small cohorts with the awkward parts of real ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import tpcm
from tests.gwas import files
from tpcm.gwas.report import _removed

N, P, CAUSE = 1500, 30, 12


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def calls(rng):
    """Neighbours correlate at 0.9."""
    haplotypes = rng.random((2, N, P)) < 0.3
    for j in range(1, P):
        is_copied = rng.random((2, N)) < 0.9
        haplotypes[is_copied, j] = haplotypes[is_copied, j - 1]
    return haplotypes.sum(axis=0, dtype=np.int8)


def write_table(path, **columns):
    frame = pd.DataFrame(columns)
    frame.index = [f"s{i + 1}" for i in frame.index]
    frame.to_csv(path, sep="\t", index_label="IID", na_rep="NA")
    return path


def run(**arguments):
    return tpcm.gwas.run(
        **{"pheno": "y", "out": "out", "alpha": 0.01, "plots": False, "threads": 1} | arguments
    )


def selected(result):
    return list(result.variants["variant_id"][result.variants["selected"]])


def log():
    return Path("out.log").read_text()


def imputed(genotypes, noise, rng):
    """Posterior means, given a noisy look at each genotype."""
    seen = genotypes + noise * rng.normal(size=genotypes.shape)
    posterior = [0.49, 0.42, 0.09] * np.exp(-0.5 * ((seen[..., None] - np.arange(3)) / noise) ** 2)
    return posterior @ np.arange(3) / posterior.sum(axis=-1)


def test_an_imputed_cause_is_found_alike_in_each_format(calls, rng):
    dosages = calls.astype(np.float32)
    dosages[:, CAUSE] = imputed(calls[:, CAUSE], 0.35, rng).round(3)
    write_table("y", y=dosages[:, CAUSE] + rng.normal(size=N))
    sources = [
        {"pfile": files.write_pgen("g", dosages)},
        {"vcf": files.write_vcf("g.vcf.gz", dosages)},
        {"bgen": files.write_bgen("g.bgen", dosages), "sample": "g.sample", "bgen_ref": "ref-first"},
    ]
    results = [run(**source, geno=0.1)["y"] for source in sources]
    for result in results:
        assert selected(result) == [f"v{CAUSE + 1}"]
        assert_allclose(result.variants["statistic"], results[0].variants["statistic"], atol=0.01)


def test_a_cause_with_a_rare_third_allele_is_found(calls, rng):
    write_table("y", y=calls[:, CAUSE] + rng.normal(size=N))
    path = files.write_vcf("g.vcf", calls, effect=np.where(np.arange(P) == CAUSE, "A,T", "A"))
    lines = [
        line.replace("0/0", "0/2", 3) if "A,T" in line else line for line in path.read_text().split("\n")
    ]
    path.write_text("\n".join(lines))
    variants = run(vcf=path)["y"].variants
    assert list(variants["effect_allele"][CAUSE : CAUSE + 2]) == ["A", "T"]
    assert list(np.flatnonzero(variants["selected"])) == [CAUSE]


def test_numbered_centres_are_pointed_out_and_can_be_categories(rng):
    centre = rng.integers(0, 5, N)
    bfile = files.write_bed("g", rng.binomial(2, rng.beta(12, 20, (5, P))[centre]))
    write_table("y", y=np.array([0, 2, -2, 2, 0])[centre] + rng.normal(size=N))
    covar = write_table("c", centre=11001 + centre)
    assert run(bfile=bfile, covar=covar)["y"].variants["marginal_p_value"].min() < 1e-6
    assert "add --covar-categorical centre" in log()
    result = run(bfile=bfile, covar=covar, covar_categorical="centre")["y"]
    assert not selected(result) and result.variants["marginal_p_value"].min() > 1e-3
    assert "add --covar-categorical" not in log()


@pytest.mark.parametrize(("has_cases", "whom"), [(False, "samples"), (True, "cases")])
def test_the_covariate_that_spoils_a_trait_is_named(has_cases, whom, calls, rng):
    y = 1.0 * (rng.random(N) < 0.2) if has_cases else rng.normal(size=N)
    is_lacking = y == 1 if has_cases else np.arange(N) > 20
    covar = write_table(
        "c", age=rng.normal(size=N), site=np.where(is_lacking, "NONE", rng.choice(["a", "b"], N))
    )
    with pytest.raises(
        ValueError, match=rf"covariate site is missing for {is_lacking.sum():,} of its \S+ {whom}"
    ):
        run(bfile=files.write_bed("g", calls), pheno=write_table("y", y=y), covar=covar)


def test_unusable_traits_are_skipped_by_name(calls, rng):
    good = calls[:, CAUSE] + rng.normal(size=N)
    stray = np.where(np.arange(N) == 5, "high", good.astype(str))
    write_table("y", few=np.where(np.arange(N) < 25, good, np.nan), stray=stray, good=good, flat=np.ones(N))
    results = run(bfile=files.write_bed("g", calls), pheno_name="few,stray,good,flat")
    assert list(results) == ["good"] and selected(results["good"]) == [f"v{CAUSE + 1}"]
    assert all(f"{name} is skipped" in log() for name in ("few", "stray", "flat"))
    assert {path.name.split(".")[1] for path in Path().glob("out.*.tsv")} == {"good"}
    with pytest.raises(ValueError, match=r"none of the traits .* is usable"):
        run(bfile="g", pheno_name="few,flat")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pheno_name": "height"}, "no column 'height'"),
        ({"covar": "y", "covar_categorical": "site"}, "no column 'site'"),
        ({"covar_categorical": "site"}, "need --covar"),
        ({"pheno_quantile_normalize": "height"}, "no column 'height'"),
        ({"extract": "absent"}, "absent"),
        ({"condition_list": "absent"}, "absent"),
        ({"out": "absent/out"}, "a folder that exists"),
        ({"out": "x" * 250}, "too long"),
    ],
)
def test_names_and_paths_are_checked_before_any_conversion(arguments, message, rng):
    path = files.write_vcf("g.vcf", files.random_genotypes(50, 2))
    path.write_text(path.read_text() + "a record that conversion would stop at\n")
    with pytest.raises((ValueError, OSError), match=message):
        run(vcf=path, pheno=write_table("y", y=rng.normal(size=50)), **arguments)


def test_a_condition_takes_its_signal_away(calls, rng):
    write_table("y", y=calls[:, CAUSE] + calls[:, 25] + rng.normal(size=N))
    result = run(bfile=files.write_bed("g", calls), condition=f"v{CAUSE + 1}")["y"]
    assert selected(result) == ["v26"]
    assert result.variants["status"][CAUSE] == "conditioned"


def test_no_name_becomes_a_formula(calls, rng):
    ids = np.array([f"1:{j}:A-G" for j in range(P)], object)
    ids[CAUSE - 1 : CAUSE + 2] = "@SUM(A1)", "=1+1", "-2+3"
    write_table("y", y=calls[:, CAUSE] + rng.normal(size=N))
    result = run(bfile=files.write_bed("g", calls, ids=ids))["y"]
    assert selected(result) == ["=1+1"]
    for path in Path().glob("out.*.tsv"):
        cells = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False).to_numpy().ravel()
        assert not any(cell.startswith(("@", "=", "-2+")) for cell in cells)
    written = pd.read_csv("out.variants.tsv", sep="\t").variant_id
    assert list(written) == [name if name[0] == "1" else f"'{name}" for name in ids]


@pytest.mark.parametrize(
    ("method", "status"),
    [
        ("omnibus", "missing_calls"),
        ("omnibus", "unplaced"),
        ("omnibus", "excluded"),
        ("tpcm", "missing_calls"),
    ],
)
def test_the_findings_around_a_removed_cause_name_it(method, status, calls, rng, monkeypatch):
    monkeypatch.setattr(_removed, "_BYTES_AT_ONCE", 1)
    calls[:, 25:] = rng.permutation(calls[:, 25:])
    write_table("y", y=calls[:, CAUSE] + calls[:, 27] + rng.normal(size=N))
    cause, chromosome = f"v{CAUSE + 1}", np.ones(P, int)
    Path("ids").write_text("v2 v11 v29 " + cause * (status == "excluded"))
    if status == "missing_calls":
        calls[: N // 3, CAUSE] = -1
    chromosome[CAUSE] = status != "unplaced"
    source = {"bfile": files.write_bed("g", calls, chromosome=chromosome)}
    if status == "excluded":  # these are not in the cache of dosages
        source = {"bgen": files.write_bgen("g.bgen", calls), "sample": "g.sample", "bgen_ref": "ref-first"}
    result = run(**source, method=method, geno=0.1, exclude="ids", group_kb=2)["y"]

    variants, groups = (pd.read_csv(f"out.{name}.tsv", sep="\t") for name in ("variants", "groups"))
    assert variants.stronger_removed_variant[variants.selected == 0].isna().all()
    tables = [
        variants.query("selected == 1").assign(lead_variant=variants.variant_id),
        groups.query("selected == 1"),
    ]
    for table in tables + [pd.DataFrame(result.signals)] * (method == "omnibus"):
        leads = table.lead_variant.str[1:].astype(int) - 1
        near, sound = table[leads < 25], table[leads >= 25]
        assert set(near.stronger_removed_variant) == {cause} and set(near.removed_status) == {status}
        assert_allclose(
            near.removed_r2, np.corrcoef(calls[N // 3 :].T)[CAUSE, leads[leads < 25]] ** 2, atol=0.06
        )
        assert len(sound) and sound.stronger_removed_variant.isna().all()
    assert f"{cause} ({status})" in log()


def test_the_marginal_test_of_cases_reads_dosages_that_round_to_zero(rng):
    group = rng.random(N) < 0.2
    dosages = 0.4 * rng.random((N, P)) * (rng.random((N, P)) < np.where(group, 0.4, 0.02)[:, None])
    y = 1.0 * (rng.random(N) < 0.05 + 0.3 * group + dosages[:, CAUSE])
    given = {"pheno": write_table("y", y=y), "covar": write_table("c", group=1 * group)}
    variants = run(pfile=files.write_pgen("g", dosages.astype(np.float32)), **given)["y"].variants

    risk = np.where(group, y[group].mean(), y[~group].mean())
    left = dosages - np.where(group[:, None], dosages[group].mean(axis=0), dosages[~group].mean(axis=0))
    score, information = (y - risk) @ left, (risk * (1 - risk)) @ left**2
    assert_allclose(variants["marginal_beta"], score / information, atol=0.01)
    assert_allclose(
        norm.isf(variants["marginal_p_value"] / 2), np.abs(score) / np.sqrt(information), rtol=0.1, atol=0.01
    )
    assert variants["marginal_p_value"][CAUSE] < 1e-3
