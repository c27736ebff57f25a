"""`tpcm qtl`, and its files."""

import gzip
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import tpcm
from tests.gwas import files
from tests.helpers import assert_rate_at_most
from tpcm.cli import main
from tpcm.gwas.qtl import _mapping

N, P = 200, 3000
NAMES = [f"s{i}" for i in range(N)]
LAYOUT = {"chromosome": np.repeat(["1", "2"], P // 2), "position": 1000 * np.arange(P) + 1, "iid": NAMES}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The first five traits have a cause, at their own place."""
    folder, rng = tmp_path_factory.mktemp("qtl"), np.random.default_rng(0)
    X, places = files.linked_genotypes(N, P, rng, switches=0.2), rng.choice(P, 600, replace=False)
    batch = rng.normal(size=N)
    Y = rng.exponential(size=(600, N)) + batch
    Y[:5] += 1.5 * X[:, places[:5]].T
    files.write_bed(folder / "g", X, **LAYOUT)
    where = {"#chr": "chr" + LAYOUT["chromosome"][places].astype(object), "start": 1000 * places}
    table = pd.DataFrame(where | {"end": 1000 * places + 1, "gene": [f"g{k}" for k in range(600)]})
    pd.DataFrame([batch], pd.Index(["batch"], name="id"), NAMES).to_csv(folder / "covar", sep="\t")
    return SimpleNamespace(
        folder=folder, X=X, Y=Y, batch=batch, places=places, table=table.join(pd.DataFrame(Y, columns=NAMES))
    )


def run(study, folder, table=None, **settings):
    if table is not None:
        table.to_csv(folder / "traits", sep="\t", index=False, na_rep="NA")
    genotypes = {} if settings.keys() & {"vcf", "pfile", "bgen"} else {"bfile": study.folder / "g"}
    defaults = {
        "pheno_bed": folder / "traits",
        "covar": study.folder / "covar",
        "window_kb": 20,
        "threads": 1,
    }
    return tpcm.gwas.run_qtl(out=folder / "out", **genotypes | defaults | settings)


def assert_same(first, second):
    for name in ("traits", "signals", "credible_sets"):
        assert_frame_equal(*(pd.DataFrame(getattr(each, name)) for each in (first, second)), rtol=1e-3)


@pytest.fixture(scope="module")
def few(study):
    return run(study, study.folder, study.table[:20])


def test_null_traits_are_uniform_and_agree_with_permutations(study, tmp_path):
    pvalues = run(study, tmp_path, study.table).traits["p_value"][5:]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    assert_rate_at_most(np.sum(pvalues < 0.05), len(pvalues), 0.05)
    rng, design = np.random.default_rng(1), np.column_stack([np.ones(N), study.batch])
    for y, place, pvalue in zip(study.Y[5:25], study.places[5:25], pvalues, strict=False):
        is_near = (np.abs(np.arange(P) - place) <= 20) & (LAYOUT["chromosome"] == LAYOUT["chromosome"][place])
        x, y = (v - design @ np.linalg.lstsq(design, v)[0] for v in (study.X[:, is_near], y))
        x, scores = stats.zscore(x), stats.norm.ppf((stats.rankdata(y) - 0.5) / N)
        largest = np.abs(rng.permuted(np.tile(scores, (4000, 1)), axis=1) @ x).max(axis=1)
        assert pvalue == pytest.approx(np.mean(largest >= np.abs(scores @ x).max()), abs=0.06)


def test_the_tables(study, few):
    traits, signals, sets = (pd.read_csv(path, sep="\t") for path in few.files)
    assert " ".join(traits.columns[:6]) == "trait n_variants lead_variant p_value adjusted_p_value selected"
    assert traits.selected[:5].all()
    assert traits.n_variants.max() == 41
    assert_allclose(traits.adjusted_p_value, stats.false_discovery_control(traits.p_value), rtol=1e-4)
    assert signals.columns[0] == sets.columns[0] == "trait"
    for k, place in enumerate(study.places[:5]):
        assert 1000 * place + 1 in set(sets.base_pair_location[sets.trait == f"g{k}"])
    assert set(zip(sets.trait, sets.signal, strict=True)) <= set(
        zip(signals.trait, signals.signal, strict=True)
    )


def test_the_layout_of_qtltools_gzipped_and_in_another_order(study, few, tmp_path):
    table = study.table[:20]
    table = table.iloc[:, :4].assign(gid=".", strand="+").join(table[NAMES[::-1]]).assign(stranger=1.0)
    (tmp_path / "t.bed.gz").write_bytes(gzip.compress(table.to_csv(sep="\t", index=False).encode()))
    assert_same(run(study, tmp_path, pheno_bed=tmp_path / "t.bed.gz"), few)


@pytest.mark.parametrize("flag", ["pfile", "vcf"])
def test_other_genotype_formats(study, few, tmp_path, flag):
    path = tmp_path / {"pfile": "g", "vcf": "g.vcf"}[flag]
    {"pfile": files.write_pgen, "vcf": files.write_vcf}[flag](path, study.X, **LAYOUT)
    assert_same(run(study, tmp_path, study.table[:20], **{flag: path}), few)


def test_traits_that_cannot_be_tested_say_why(study, tmp_path):
    table = study.table[5:10].reset_index(drop=True)
    table.loc[0, NAMES], table.loc[1, NAMES], table.loc[2, "#chr"] = 1.0, 2 * study.batch, "chr9"
    table.loc[3, "s0"] = np.nan
    result = run(study, tmp_path, table, alpha=1e-6)
    assert list(result.traits["status"]) == ["constant", "no_residual", "no_variants", "tested", "tested"]
    assert list(result.traits["p_value"][:3]) == [1, 1, 1]
    assert len(result.signals["signal"]) == len(result.credible_sets["pip"]) == 0
    assert "1 of the traits' 1,000 values are missing" in (tmp_path / "out.log").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(gene="same"), "several traits are called"),
        (lambda t: t.assign(s3="high"), "line 2: 'high' in trait g0 is not a finite number"),
        (lambda t: t.assign(s3=np.inf), "not a finite number"),
        (lambda t: t.assign(start=-5), "not a position"),
        (lambda t: t.assign(end=0), "the end lies before the start"),
        (lambda t: t.assign(**{"#chr": "7"}), "no trait has a variant within 20 kb"),
        (lambda t: t.rename(columns={"s1": "s0"}), "s0"),
        (lambda t: t.iloc[:, :4], "no header that names samples"),
        (lambda t: t.drop(columns="gene"), "column 4 is sample 's0'"),
        (lambda t: t[:0], "lists no traits"),
    ],
)
def test_bad_traits_are_refused(study, tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        run(study, tmp_path, change(study.table[:3]))


def test_an_interrupted_run_resumes(study, few, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(_mapping.WindowMapping, "_map", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(study, tmp_path, study.table[:20])
    assert_same(run(study, tmp_path), few)
    assert "Resumed: reused" in (tmp_path / "out.log").read_text()


def test_dask_and_threads_change_nothing(study, few, tmp_path):
    distributed = pytest.importorskip("distributed")
    assert_same(run(study, tmp_path, study.table[:20], threads=2), few)
    with (
        distributed.LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same(run(study, tmp_path, scheduler=client), few)


def test_the_command_takes_filters(study, few, tmp_path):
    inputs = ["--bfile", study.folder / "g", "--pheno-bed", study.folder / "traits", "--out", tmp_path / "o"]
    assert main(["qtl", *map(str, inputs), "--window-kb", "20", "--chr", "2", "--maf", "0.05"]) == 0
    status = pd.read_csv(tmp_path / "o.traits.tsv", sep="\t").status
    assert list(status == "tested") == list(study.places[:20] >= P // 2)
