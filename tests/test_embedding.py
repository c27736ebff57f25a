"""The C++ example, built against the installed package, equals Python."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import tpcm
from tpcm import _core
from tpcm._runtime import make_run
from tpcm.io import write_bed


@pytest.fixture
def programs(tmp_path):
    """The build from the package, and any others that TPCM_EXAMPLES lists."""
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
        tmp_path / "build" / "score_variants",
        *filter(None, os.environ.get("TPCM_EXAMPLES", "").split(os.pathsep)),
    ]


def test_the_example_matches_python(programs, tmp_path):
    X, y, _ = tpcm.datasets.make_cohort(2000, 30, 3, random_state=0)
    y = 1.0 * (y > np.quantile(y, 0.9))
    lasso = Lasso(0.004).fit(X[:1000], y[:1000])
    lasso.intercept_, X, y = 0.0, X[1000:], y[1000:]
    write_bed(tmp_path / "g", X, np.ones(30, int), np.arange(1, 31))
    np.savetxt(tmp_path / "y", y)
    np.savetxt(tmp_path / "beta", lasso.coef_)
    start, run = (0.25 + 0.25 * X[:12].T, np.full((30, 12), 1 / 12), np.full(30, 0.01)), make_run(1)
    freq, weights, jump = _core.Hmm("genotype", 12, 3, *start).fit(
        _core.Codes(X, 3, [], run), 30, 0, 0.1, 0, 1, run
    )[0]
    result = tpcm.tower_test(
        X, y, lasso, tpcm.GenotypeHMM.from_parameters(freq.reshape(30, 12), weights.reshape(30, 12), jump)
    )
    used = np.flatnonzero(lasso.coef_)
    assert len(used) > 3
    for program in programs:
        printed = subprocess.check_output(
            [program, tmp_path / "g.bed", tmp_path / "y", tmp_path / "beta"], text=True
        )
        assert_allclose(
            np.loadtxt(io.StringIO(printed)).T,
            [used, result.statistics[used], result.neg_log10_pvalues[used]],
            atol=1e-3,
        )
