"""Input that could be misread, and the level that a result reports."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.linear_model import LinearRegression

import tpcm

COHORT = tpcm.datasets.make_cohort(n=300, p=20, random_state=0)
GAPS = np.random.default_rng(0).random(COHORT.X.shape) < 0.02
X = np.random.default_rng(1).normal(size=(200, 4))
Y = X[:, 0] + np.random.default_rng(2).normal(size=200)


def fit(rows, y=COHORT.y, x_model=None, **settings):
    return tpcm.TowerPCM(LinearRegression(), x_model, random_state=0, **settings).fit(rows, y)


@pytest.mark.parametrize(("code", "dtype"), [(-127, np.int8), (-9, float)])
def test_a_readers_code_for_a_missing_call_is_not_a_count(code, dtype):
    coded, plain = np.where(GAPS, code, COHORT.X).astype(dtype), np.where(GAPS, np.nan, COHORT.X)
    for work in (tpcm.groups_by_ld, lambda rows: fit(rows).pvalues_):
        with pytest.warns(tpcm.TowerWarning, match="taken as missing"):
            found = work(coded)
        assert_array_equal(found, work(plain))


def test_ambiguous_codings_of_calls_draw_a_warning():
    with pytest.warns(tpcm.TowerWarning, match="taken as a number"):
        tpcm.groups_by_ld(np.where(GAPS, -1, COHORT.X))
    for work in (tpcm.GenotypeHMM(2).fit, lambda rows: fit(rows, x_model=tpcm.GenotypeHMM(2))):
        with pytest.warns(tpcm.TowerWarning, match="coded -1/0/1"):
            work(COHORT.X.astype(int) - 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tpcm.groups_by_ld(COHORT.X.astype(int) - 1)


def test_levels_that_a_fitted_model_has_not_seen():
    frame = pd.DataFrame({"a": Y, "kind": np.where(X[:, 1] > 0, "u", "v")})
    with pytest.warns(tpcm.TowerWarning, match=r"unknown to the model \(U, V\)"):
        tpcm.GaussianCopula().fit(frame).score(frame.assign(kind=frame.kind.str.upper()))


def test_the_summary_and_tables_take_the_selectors_level():
    selector = fit(X, Y, alpha=1e-30, correction="holm")
    assert selector.result_.select()[0] and not selector.get_support().any()
    assert "0 of 4 selected at holm 1e-30" in str(selector.result_)
    assert not selector.result_.to_frame().selected.any()
    assert selector.result_.to_frame(0.1).selected[0]


@pytest.mark.parametrize(
    ("work", "error", "message"),
    [
        (lambda: fit(X, pd.Categorical(np.arange(200) % 3)), ValueError, "must be a classifier"),
        (lambda: tpcm.groups_by_ld(np.where(GAPS, -np.inf, COHORT.X)), ValueError, "infinite"),
        (lambda: fit(X * 1e39, Y), ValueError, "too large"),
        (lambda: tpcm.TowerPCM(tpcm.Gaussian(), LinearRegression()).fit(X, Y), TypeError, "comes first"),
        (lambda: tpcm.GenotypeHMM().fit(np.zeros((2, 10_000_001), np.int8)), ValueError, "10000000 columns"),
        (lambda: tpcm.GaussianCopula("glasso").fit(np.zeros((9, 20_001))), ValueError, "20000 columns"),
        (lambda: tpcm.gwas.run(bfile="a", pheno=pd.DataFrame(X), out="b"), TypeError, "reads files"),
        (lambda: tpcm.plots.importances(fit(X, Y)), TypeError, "result_"),
        (lambda: tpcm.plots.qq(fit(X, Y)), TypeError, "result_"),
        (lambda: tpcm.plots.manhattan("a.variants.tsv"), TypeError, "read by pandas"),
    ],
)
def test_mistakes_are_named(work, error, message):
    with pytest.raises(error, match=message):
        work()
