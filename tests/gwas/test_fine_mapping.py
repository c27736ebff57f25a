"""Credible sets in a genome, the mixed model for relatives, and a run on one region."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tpcm
from tests.gwas import files
from tests.helpers import assert_rate_at_most
from tpcm.inference._normal_scores import genomic_inflation


def sets_of(result):
    table = pd.DataFrame(result.credible_sets)
    return [set(rows.base_pair_location // 1000) for _, rows in table.groupby("credible_set")]


def siblings(families, p, rng):
    parents = rng.random((4, families, p)) < 0.4
    parents, coins = parents.repeat(4, axis=1), rng.random((2, 4 * families, p)) < 0.5
    return np.where(coins, parents[:2], parents[2:]).sum(axis=0), np.arange(4 * families) // 4


@pytest.mark.parametrize("kind", ["additive", "rare cases", "missing calls", "dominance", "dosages"])
def test_sets_hold_their_causes(kind, tmp_path):
    rng = np.random.default_rng(0)
    X, causes = files.linked_genotypes(2000, 400, rng), rng.integers(200, size=(20, 2)) + np.array([0, 200])
    x = X[:, causes] == 1 if kind == "dominance" else X[:, causes]
    Y = np.sum(x / x.std(axis=0), axis=2) * (0.4 if kind == "rare cases" else 0.18) + rng.normal(
        size=(2000, 20)
    )
    Y = 1 + (np.quantile(Y, 0.96, axis=0) < Y) if kind == "rare cases" else Y
    names = [f"s{i}" for i in range(2000)]
    layout = {"chromosome": np.repeat(["1", "2"], 200), "position": 1000 * np.arange(400) + 1, "iid": names}
    if kind == "dosages":
        files.write_pgen(tmp_path / "g", np.clip(X + rng.normal(0, 0.05, X.shape), 0, 2), **layout)
    else:
        is_missing = rng.random(X.shape) < 0.05 * (kind == "missing calls")
        files.write_pgen(tmp_path / "g", np.where(is_missing, -1, X).astype(np.int8), **layout)
    pd.DataFrame(Y, pd.Index(names, name="#IID")).add_prefix("y").to_csv(tmp_path / "y", sep="\t")
    results = tpcm.gwas.run(
        pfile=tmp_path / "g", pheno=tmp_path / "y", out=tmp_path / "o", plots=False, threads=1
    )
    sets = [
        (each, set(pair)) for r, pair in zip(results.values(), causes, strict=True) for each in sets_of(r)
    ]
    assert sum(len(members) <= 5 for members, _ in sets) >= 20
    assert_rate_at_most(sum(not members & pair for members, pair in sets), len(sets), 0.05)


def test_the_table_and_the_plot(analyse, tmp_path):
    rng = np.random.default_rng(1)
    X = files.linked_genotypes(1000, 200, rng)
    X[:, 51] = X[:, 50]
    (result,) = analyse(X, X[:, 50] + rng.normal(size=1000), alpha=0.01)
    table = pd.read_csv(tmp_path / "out.credible_sets.tsv", sep="\t")
    assert (
        " ".join(table) == "credible_set signal chromosome base_pair_location variant_id pip log_bayes_factor"
    )
    assert sets_of(result) == [{50, 51}]
    assert_allclose(table.pip, 0.5, atol=0.01)
    assert_allclose(result.variants["pip"][[50, 51]], table.pip, rtol=1e-4)
    assert np.isnan(result.variants["mixed_p_value"]).all()
    ax = tpcm.plots.locus(result.variants, result.signals, 1, credible_sets=table)
    labels = [label for each in ax.child_axes for label in each.get_legend_handles_labels()[1]]
    plt.close(ax.figure)
    assert "credible set 1: 2 variants" in labels


def test_the_mixed_model_removes_the_inflation_of_families(analyse, tmp_path):
    rng = np.random.default_rng(2)
    X, family = siblings(200, 4000, rng)
    y = 0.6 * X[:, 9] + 1.5 * rng.normal(size=200)[family] + rng.normal(size=800)
    (result,) = analyse(X, y, gwas_ssf="GRCh38")
    variants = pd.DataFrame(result.variants)
    assert genomic_inflation(variants.mixed_neg_log_10_p_value.to_numpy()) == pytest.approx(1, abs=0.1)
    assert genomic_inflation(-np.log10(variants.marginal_p_value.to_numpy())) > 1.6
    assert_allclose(variants.marginal_beta[9], np.polyfit(X[:, 9], y, 1)[0], rtol=1e-4)
    assert abs(variants.mixed_beta[9] - 0.6) < 3 * variants.mixed_standard_error[9] < 0.3
    assert {9} in sets_of(result)
    assert "in the mixed model for relatives" in (tmp_path / "out.log").read_text()
    assert_allclose(pd.read_csv(tmp_path / "out.ssf.tsv", sep="\t").beta, variants.mixed_beta, rtol=1e-4)


def test_a_region_takes_its_relatives_and_its_background_from_all_variants(analyse, tmp_path):
    rng = np.random.default_rng(3)
    X, _ = siblings(150, 4000, rng)
    y = 0.4 * X[:, 9] + 2 * X[:, 3000] + 2 * X[:, 3500] + rng.normal(size=600)
    (whole,) = analyse(X, y)
    (region,) = analyse(X, y, chromosomes=1, to_bp=20_000)
    assert "in 150 families of up to 4" in (tmp_path / "out.log").read_text()
    # Without the two large causes in its background, the noise would have five times the variance.
    of_region, of_whole = (-np.log10(result.variants["p_value"][9]) for result in (region, whole))
    assert of_region > 0.7 * of_whole > 3


def test_the_mixed_model_finds_the_litters_of_the_mice(shared_data, tmp_path):
    prefix, rng = shared_data / "mouse" / "mouse_hs1940", np.random.default_rng(0)
    fam = pd.read_csv(f"{prefix}.fam", sep=r"\s+", header=None)
    y = rng.normal(size=len(fam))[fam.groupby([2, 3]).ngroup()] + rng.normal(size=len(fam))
    pd.DataFrame({"#FID": fam[0], "IID": fam[1], "y": y}).to_csv(tmp_path / "y", sep="\t", index=False)
    (result,) = tpcm.gwas.run(bfile=prefix, pheno=tmp_path / "y", out=tmp_path / "o", plots=False).values()
    assert genomic_inflation(result.variants["mixed_neg_log_10_p_value"]) < 1.15
    assert genomic_inflation(result.variants["marginal_neg_log_10_p_value"]) > 3


def test_each_lead_s_effect_and_the_pairs_of_relatives(analyse, tmp_path):
    rng = np.random.default_rng(4)
    X, family = siblings(150, 4000, rng)
    analyse(X, 30 * X[:, 9] - 25 * X[:, 3000] + 50 * rng.normal(size=600))
    signals = pd.read_csv(tmp_path / "out.signals.tsv", sep="\t").sort_values("beta", key=abs).tail(2)
    assert_allclose(signals.beta.sort_values(), [-25, 30], atol=9)
    assert_allclose(signals.standard_error, 50 / np.sqrt(600 * 0.48), rtol=0.4)
    pairs = pd.read_csv(tmp_path / "out.relatives.tsv", sep="\t")
    first, second = (family[pairs[name].str.extract(r"(\d+)")[0].astype(int)] for name in ("IID1", "IID2"))
    assert len(pairs) == 150 * 6 and (first == second).all()
    assert pairs.kinship.mean() == pytest.approx(0.25, abs=0.02)
