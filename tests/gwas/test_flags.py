"""A command pasted from PLINK 2 works, or says what to change."""

import inspect

import pytest

from tpcm import gwas
from tpcm.cli import main

KEYWORDS = set(inspect.signature(gwas.run).parameters)


@pytest.fixture
def keywords(monkeypatch):
    """What a command passes to `gwas.run`."""

    def keywords(command):
        given = {}
        monkeypatch.setattr(gwas, "run", lambda **arguments: given.update(arguments))
        assert main(["gwas", "--out", "o", *command.split()]) == 0
        assert set(given) <= KEYWORDS
        return {name: value for name, value in given.items() if name not in ("out", "verbose")}

    return keywords


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("--pfile a b vzs", {"pfile": ["a", "b"]}),
        ("--vcf a.vcf dosage=DS", {"vcf": ["a.vcf"], "dosage": "DS"}),
        ("--bgen a b ref-last --sample s", {"bgen": ["a", "b"], "bgen_ref": "ref-last", "sample": "s"}),
    ],
)
def test_genotypes(command, expected, keywords):
    assert keywords(command) == expected


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--maf --geno --mind 0.02 dosage --mac 20", {"maf": 0.01, "geno": 0.1, "mind": 0.02, "mac": 20}),
        (
            "--hwe 1e-5 0.001 midp",
            {"hwe": 1e-5, "hwe_per_sample": 0.001, "hwe_midp": True, "hwe_keep_fewhet": False},
        ),
        ("--mach-r2-filter 0.8", {"min_info": 0.8, "max_info": 2}),
        ("--from-kb 1.1 --to-mb 2", {"from_bp": 1100, "to_bp": 2_000_000}),
        ("--condition rs1 dominant", {"condition": ["rs1"], "condition_model": "dominant"}),
        ("--condition-list a --condition-list b", {"condition_list": ["a", "b"]}),
        ("--pheno-quantile-normalize", {"pheno_quantile_normalize": True}),
        ("--glm hide-covar firth-fallback cols=+a1freq --allow-extra-chr --covar-variance-standardize", {}),
    ],
)
def test_flags(flags, expected, keywords):
    assert keywords(f"--bfile g {flags}") == {"bfile": ["g"]} | expected


@pytest.mark.parametrize(
    ("flags", "mend"),
    [
        ("--glm interaction", "remove 'interaction'"),
        ("--glm sex", "as a column of --covar"),
        ("--maf 0.01 minor", "remove 'minor'"),
        ("--mac", "give a number"),
        ("--covar-col-nums 3-5", "--covar-name"),
        ("--minimac3-r2-filter 0.8", "--mach-r2-filter"),
        ("--king-cutoff 0.1", "--write-snplist --write-samples"),
    ],
)
def test_what_to_change(flags, mend, keywords, capsys):
    with pytest.raises(SystemExit, match="2"):
        keywords(f"--bfile g {flags}")
    assert mend in capsys.readouterr().err.splitlines()[-1]
