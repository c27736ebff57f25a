"""The C++ examples, built against the installed package, equal Python."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso

import tpcm
from tests.helpers import with_gaps
from tests.methods.test_signals import modules
from tpcm import _core
from tpcm.io import write_bed
from tpcm.runtime._threads import make_run


@pytest.fixture(scope="module")
def builds(tmp_path_factory):
    """The folder of the build from the package, and any others that TPCM_EXAMPLES lists."""
    tmp_path = tmp_path_factory.mktemp("examples")
    cmake = shutil.which(
        "cmake", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    )
    if cmake is None or not (Path(tpcm.get_include()) / "tpcm" / "hmm.hpp").exists():
        pytest.skip("this needs CMake, and tpcm installed from a wheel")
    source = Path(__file__).parents[1] / "cpp" / "examples"
    subprocess.run(
        [cmake, "-S", source, "-B", tmp_path / "build", f"-Dtpcm_DIR={tpcm.get_cmake_dir()}"], check=True
    )
    subprocess.run([cmake, "--build", tmp_path / "build"], check=True)
    return [
        tmp_path / "build",
        *map(Path, filter(None, os.environ.get("TPCM_EXAMPLES", "").split(os.pathsep))),
    ]


def test_the_example_matches_python_on_messy_data(builds, tmp_path):
    X, trait, causal = tpcm.datasets.make_cohort(2000, 30, 3, random_state=0)
    cause, copy = np.flatnonzero(causal)[0], np.flatnonzero(~causal)[-1]
    X[:, copy] = 2 - X[:, cause]
    test = with_gaps(X[1000:], 0.03).astype(np.int8)
    write_bed(tmp_path / "g", test, np.ones(30, int), np.arange(1, 31))
    freq = np.where(test[:12] < 0, 0.5, 0.25 + 0.25 * test[:12]).T
    start, run = (
        tpcm.GenotypeHMM.from_parameters(freq, np.full((30, 12), 1 / 12), np.full(30, 0.01)),
        make_run(1),
    )
    hmm = start._hmm().fit(_core.Codes(test, 3, [], run), run).model
    law = tpcm.GenotypeHMM.from_parameters(
        hmm.allele_freq.reshape(30, 12), hmm.cluster_weights.reshape(30, 12), hmm.jump
    )
    for y in (trait, 1.0 * (trait > np.quantile(trait, 0.9))):
        lasso = Lasso(0.015 * y.std()).fit(X[:1000], y[:1000])
        lasso.intercept_ = 0.0
        np.savetxt(tmp_path / "y", y[1000:])
        np.savetxt(tmp_path / "beta", lasso.coef_)
        result = tpcm.tower_test(test, y[1000:], lasso, law, row_groups=np.arange(1000))
        assert np.sum(result.status == "tested") > 3 and "collinear" in result.status[[cause, copy]]
        for build in builds:
            printed = subprocess.check_output(
                [build / "score_variants", *(tmp_path / name for name in ("g.bed", "y", "beta"))], text=True
            )
            assert_allclose(
                np.loadtxt(io.StringIO(printed)).T, [result.statistics, result.neg_log10_pvalues], atol=1e-3
            )


@pytest.mark.parametrize(("n", "count"), [(400, 5), (150, 30)], ids=["narrow", "wide"])
def test_the_default_methods_pvalues_and_signals_match_python(builds, tmp_path, n, count):
    rng = np.random.default_rng(0)
    X = modules(rng, 2 * n, count, 6, 0.98)
    y = X[:, 0] - 0.7 * X[:, 8] ** 2 + rng.normal(size=2 * n)
    X = X[:, rng.permutation(X.shape[1])]
    lasso = Lasso(0.1).fit(X[n:], y[n:])
    result = tpcm.TowerOmnibus(FrozenEstimator(lasso), random_state=0).fit(X[:n], y[:n]).result_
    signals = result.signals
    assert {"slope", "bend"} <= set(signals["driver"]) and signals["n_variables"].max() > 1
    expected = dict(zip(signals["variables"], -np.log10(signals["p_value"]), strict=True))
    for name, values in {"X": X[:n], "y": y[:n], "beta": lasso.coef_}.items():
        np.savetxt(tmp_path / name, values)
    for build in builds:
        command = [build / "find_signals", *(tmp_path / name for name in ("X", "y", "beta"))]
        first, *rows = (line.split() for line in subprocess.check_output(command, text=True).splitlines())
        assert_allclose(np.array(first, dtype=float), result.neg_log10_pvalues, atol=1e-6)
        assert {tuple(f"x{j}" for j in row[2:]): float(row[1]) for row in rows} == pytest.approx(expected)
        # With no regressor, it finds as many.
        assert len(subprocess.check_output(command[:-1], text=True).splitlines()) == 1 + len(rows)
