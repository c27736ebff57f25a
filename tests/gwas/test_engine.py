"""A genome-wide run is the engine on streamed windows, so it gives what a run in memory gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso

import tpcm
from tests.gwas import files
from tests.helpers import with_gaps
from tpcm.gwas.screen import _lasso
from tpcm.gwas.windows._laws import LawFitter
from tpcm.options._policy import policy

N, P = 900, 40


@pytest.fixture
def study(tmp_path):
    X, y, causal = tpcm.datasets.make_cohort(N, P, 4, 0.4, random_state=0)
    X = with_gaps(np.where(X.mean(axis=0) > 1, 2 - X, X), 0.03).astype(np.int8)
    rng = np.random.default_rng(1)
    covariates = pd.DataFrame({"age": rng.normal(size=N), "site": rng.choice(list("abc"), N)})
    y = (y + covariates.age * (1 + X[:, causal][:, 0].clip(0))).round(6)

    def run(y=y, **settings):
        iid = [f"s{i}" for i in range(N)]
        files.write_bed(tmp_path / "g", X, iid=iid, chromosome=["1"] * P, position=np.arange(P) * 1000 + 1)
        covariates.assign(y=y, IID=iid).set_index("IID").to_csv(tmp_path / "people", sep="\t")
        given = {"pheno": tmp_path / "people", "covar": tmp_path / "people", "covar_name": ["age", "site"]}
        where = {"bfile": tmp_path / "g", "out": tmp_path / "out", "plots": False}
        return tpcm.gwas.run(**where, **given, pheno_name="y", **settings)["y"]

    return X, y, covariates, run


@pytest.mark.parametrize("cases", [False, True], ids=["numbers", "two classes"])
@pytest.mark.parametrize("method", ["tpcm", "tgcm"])
def test_windows_and_memory_give_the_same_statistics(study, tmp_path, monkeypatch, method, cases):
    X, y, covariates, run = study
    y = 1 * (y > np.quantile(y, 0.85)) if cases else y
    law, lasso = tpcm.GenotypeHMM(4, 5, random_state=0).fit(X), Lasso(0.02 * y.std())
    # Each window sees the whole chromosome, under one law.
    monkeypatch.setattr(LawFitter, "fit_hmm", lambda *_: law)
    monkeypatch.setattr(policy.locus, "flank", P)
    monkeypatch.setattr(policy, "window_overlap", P)
    monkeypatch.setattr(policy, "window_step", 16)
    streamed = run(
        y, method=method, estimator=lasso, n_screened=P, seed=3, group_kb=[5] if method == "tpcm" else []
    )
    assert "Testing 1 windows" not in (tmp_path / "out.log").read_text()

    models = lasso, FrozenEstimator(law)
    selectors = [tpcm.TowerPCM(*models, groups, random_state=3) for groups in (None, np.arange(P) // 5)]
    if method == "tgcm":
        selectors = [tpcm.TowerGCM(*models, random_state=np.random.default_rng([3, 1]))]
    for table, selector in zip((streamed.variants, streamed.groups), selectors, strict=False):
        result = selector.fit(X, y, covariates).result_
        assert_array_equal(table["status"], result.status)
        assert_allclose(table["statistic"], result.statistics, atol=1e-4)
        assert np.sum(result.status == "tested") >= 4


def test_a_gross_value_is_pointed_out(study, tmp_path):
    _, y, _, run = study
    run(np.where(np.arange(N) == 5, 1e3, y))
    assert "row 5 of y (1000) holds most of its variance" in (tmp_path / "out.log").read_text()


def test_a_lasso_that_does_not_converge_is_pointed_out(study, tmp_path, monkeypatch):
    record = _lasso.Lasso
    monkeypatch.setattr(_lasso, "Lasso", lambda **fields: record(**fields | {"converged": False}))
    study[-1]()
    assert "did not converge" in (tmp_path / "out.log").read_text()
