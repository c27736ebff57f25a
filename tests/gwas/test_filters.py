"""The filters and flags of PLINK 2, against plink2 itself where it is installed."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.gwas import files
from tpcm.cli import main
from tpcm.gwas import _run

pgenlib = pytest.importorskip("pgenlib")
needs_plink = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")

N, P = 300, 400
SEX = np.resize([1, 2, 1, 2, 2, 1, 0], N)
IS_CHILD = np.arange(N) % 3 == 2
CHROMOSOME = np.repeat(["1", "2", "X", "Y", "MT"], [120, 100, 150, 20, 10])


def draw_alleles(rng):
    """(variants, samples, 2), with -9 for missing. Children differ from founders, and some sites from equilibrium."""
    frequency = rng.beta(0.5, 1.5, (P, 1)) * np.where(IS_CHILD, rng.uniform(0, 1, (P, 1)), 1)
    frequency = frequency * np.where(SEX == 1, rng.choice([1, 1, 0.6], (P, 1)), 1)
    alleles = (rng.random((P, N, 2)) < frequency[:, :, None]).astype(np.int32)
    alleles[(rng.random((P, 1)) < 0.15) & (rng.random((P, N)) < 0.3)] = (0, 1)
    is_haploid = np.isin(CHROMOSOME, ["X", "Y"])[:, None] & (SEX == 1) & (rng.random((P, N)) < 0.98)
    is_inbred = is_haploid | (rng.random((P, N)) < rng.choice([0, 0, 0.3], (P, 1)))
    alleles[is_inbred, 1] = alleles[is_inbred, 0]
    is_missing = rng.random((P, N)) < 4 * rng.uniform(0, 0.15, (P, 1)) * rng.uniform(0, 0.3, N)
    alleles[is_missing | ((CHROMOSOME == "Y")[:, None] & (SEX != 1))] = -9
    return alleles


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One cohort with families, as calls (bed), with a third allele at some sites (multi), and as dosages."""
    folder, rng = tmp_path_factory.mktemp("families"), np.random.default_rng(0)
    alleles = draw_alleles(rng)
    counts = np.maximum(alleles.sum(axis=2), -1).T
    numbered = pd.Series(CHROMOSOME).replace({"X": "23", "Y": "24", "MT": "26"}).to_numpy(str)
    has_third = np.arange(P) % 3 == 0
    files.write_bed(folder / "bed", counts, chromosome=CHROMOSOME)
    files.write_bed(folder / "numbered", counts[:, :370], chromosome=numbered[:370])
    noise = rng.exponential(rng.uniform(0, 0.2, P), counts.shape)
    files.write_pgen(
        folder / "dosages", np.where(counts < 0, -1, np.abs(counts - noise).clip(0, 2)), chromosome=CHROMOSOME
    )
    files.write_pgen(folder / "multi", counts, chromosome=CHROMOSOME, effect=np.where(has_third, "A,T", "A"))
    with pgenlib.PgenWriter(f"{folder}/multi.pgen".encode(), N, P, False, allele_ct_limit=3) as writer:
        for pairs, is_multi in zip(alleles, has_third, strict=True):
            turned = is_multi * (pairs == 1) * (rng.random((N, rng.choice([1, 2]))) < rng.random())
            writer.append_alleles(np.sort(pairs + turned).astype(np.int32).ravel(), allele_ct=2 + is_multi)
    lines = ""
    for i, y in enumerate(rng.exponential(size=N).round(1) + 3):
        father = f"s{i - 2}" if IS_CHILD[i] and i % 2 else 0
        mother = f"s{i - 1}" if IS_CHILD[i] else 0
        lines += f"f{i // 3}\ts{i}\t{father}\t{mother}\t{SEX[i]}\t{y:.3f}\n"
    for name in ("bed.fam", "numbered.fam", "dosages.psam", "multi.psam"):
        (folder / name).write_text(lines)
    (folder / "some").write_text("".join(f"f{i // 3} s{i}\n" for i in range(N) if i % 7 != 3))
    return folder


@pytest.fixture
def prepared(folder, monkeypatch):
    """Runs a command as far as the analysis, and returns its study, traits and covariates."""
    monkeypatch.chdir(folder)

    def prepared(command):
        found = []
        monkeypatch.setattr(_run, "analyse_each", lambda *arguments: found.extend(arguments[:3]) or {})
        assert main(["gwas", *command.split(), "--out", "ours", "--threads", "1"]) == 0
        return found

    return prepared


def plink(command):
    subprocess.run(
        ["plink2", *command.split(), "--out", "theirs", "--threads", "1", "--memory", "640"],
        check=True,
        capture_output=True,
    )


FILTERS = [
    "--maf 0.05",
    "--maf 0.1 --nonfounders",
    "--mac 30",
    "--mac 30 --nonfounders",
    "--geno 0.05 dosage",
    "--mind 0.06 dosage",
    "--hwe 0.01",
    "--hwe 0.05 midp",
    "--hwe 0.01 keep-fewhet",
    "--hwe 1e-4 --nonfounders",
    "--autosome --mind 0.06 dosage",
    "--mach-r2-filter 0.9",
    "--mach-r2-filter 0.7 1.1 --nonfounders",
    "--not-chr 2",
    "--chr X --from-bp 230000 --to-kb 300",
    "--keep some --mind 0.08 dosage --hwe 1e-3 --maf 0.03 --mac 20",
    # On X, plink2 2.00a3.5 miscounts the missing dosages of a subset of samples.
    "--keep some --mind 0.08 dosage --geno 0.06 dosage --maf 0.03 --autosome",
]


@needs_plink
@pytest.mark.parametrize("source", ["--bfile bed", "--bfile numbered", "--pfile multi", "--pfile dosages"])
def test_each_filter_keeps_what_plink_keeps(source, prepared):
    differences = {}
    for flags in FILTERS:
        study, _, _ = prepared(f"{source} {flags}")
        plink(f"{source} {flags} --write-snplist --write-samples")
        variants, is_diploid = study.genotypes.variants, study.genotypes.variants.status == ""
        ours = set(variants.id[study.filters.status == ""]) | set(study.genotypes.iid[study.filters.kept])
        theirs = set(np.loadtxt("theirs.snplist", str)) - set(variants.id[~is_diploid])
        theirs |= set(pd.read_csv("theirs.id", sep="\t").IID)
        assert 0 < len(theirs) < N + len(set(variants.id[is_diploid])), flags
        if ours != theirs:
            differences[flags] = sorted(ours - theirs), sorted(theirs - ours)
    assert not differences


@needs_plink
def test_normal_scores_equal_plinks(prepared):
    flags = "--pfile dosages --keep some --pheno-quantile-normalize"
    study, (trait,), _ = prepared(flags)
    plink(f"{flags} --make-just-psam")
    assert_allclose(trait.values[study.filters.kept], pd.read_csv("theirs.psam", sep="\t").PHENO1, atol=1e-5)
