"""Traits that share their passes over the files."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import with_gaps
from tpcm import gwas
from tpcm.gwas.schedule import _jobs
from tpcm.gwas.schedule._memory import MemoryPlan
from tpcm.io import write_bed

N, P = 600, 300


@pytest.fixture
def run(tmp_path):
    """A and B have all samples, CASES too, and FEW lacks the only carriers of one variant."""
    rng = np.random.default_rng(0)
    ancestry = rng.random((N, 1))
    X = rng.binomial(2, 0.1 + 0.6 * ancestry * rng.random(P), (N, P))
    X[:, 7] = np.arange(N) < 5
    a, b, c, d = X[:, [10, 100, 200, 250]].T + rng.normal(size=(4, N))
    people = pd.DataFrame({"FID": (ids := [f"s{i + 1}" for i in range(N)]), "IID": ids})
    traits = people.assign(A=a, CASES=1 + (b > 1), FEW=np.where(np.arange(N) < 50, np.nan, c), B=d)
    traits.to_csv(tmp_path / "pheno", sep="\t", index=False, na_rep="NA")
    people.assign(C=ancestry[:, 0] ** 4).to_csv(tmp_path / "covar", sep="\t", index=False)
    # The files are not in genome order.
    calls = np.nan_to_num(with_gaps(X, 0.02), nan=-1).astype(np.int8)
    write_bed(tmp_path / "g", calls, 1 + np.arange(P) % 3, 1000 * (1 + rng.permutation(P)))
    files = {"bfile": tmp_path / "g", "pheno": tmp_path / "pheno", "covar": tmp_path / "covar"}
    return lambda *names, **more: gwas.run(
        out=tmp_path / "out", pheno_name=names, plots=False, **files, **more
    )


@pytest.mark.parametrize("method", ["omnibus", "tpcm"])
def test_a_trait_gets_the_same_results_beside_others(method, run, monkeypatch):
    monkeypatch.setattr("tpcm.gwas.data._panel.BLOCK_BYTES", 20 * N // 4)
    for name, together in run("A", "CASES", "FEW", "B", method=method).items():
        alone = run(name, method=method)[name]
        assert_array_equal(together.variants["status"], alone.variants["status"])
        for column in ("statistic", "marginal_beta", "marginal_p_value", "n"):
            assert_allclose(together.variants[column], alone.variants[column], rtol=1e-6, err_msg=column)
        assert (together.variants["status"][7] == "monomorphic") or name != "FEW"


def test_traits_take_no_more_passes_than_the_slowest_alone(run):
    def passes(*names):
        with mock.patch.object(_jobs.Jobs, "map", autospec=True, side_effect=_jobs.Jobs.map) as seen:
            run(*names)
        # Fine-mapping reads only around its own signals.
        return sum(call.args[1] != "Fine-mapping" for call in seen.call_args_list)

    names = "A", "CASES", "FEW", "B"
    assert passes(*names) == max(map(passes, names))


def test_fewer_traits_wait_in_less_memory():
    def at_once(limit):
        return MemoryPlan(limit, 100_000, 1_000_000, table_columns=20).for_traits(40).traits_at_once

    assert [at_once(1500), at_once(64_000)] == [1, 16]
    assert 1 < at_once(6000) < 16
