import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import binom, norm

from bench.reference.screen import kinship
from tests.gwas.files import random_genotypes
from tpcm import _core
from tpcm.io import pack
from tpcm.runtime._threads import make_run

pytestmark = pytest.mark.usefixtures("simd")


@given(st.integers(1, 70) | st.just(1501), st.integers(1, 40))
def test_sums_over_calls_equal_numpy(n, p):
    rng, X, run = np.random.default_rng(n), random_genotypes(n, p), make_run(2)
    table, weights, columns = rng.normal(size=(p, 3)), rng.normal(size=n), rng.normal(size=(n, 3))
    values = np.where(X < 0, 0, table[np.arange(p), X])
    assert_allclose(_core.table_scores(pack(X.T), table, weights, run), weights @ values, atol=1e-3)
    products = np.einsum("ij,ik,il->jkl", X < 0, columns, columns).reshape(p, 9)
    assert_allclose(_core.missing_products(pack(X.T), columns, run), products, atol=1e-10)


def test_kinship_by_hand():
    # Two shared heterozygous calls, one opposite pair, and 3 + 3 heterozygous calls in all.
    assert kinship(np.array([[1, 1, 1, 0, 2, -1]]), np.array([[1, 1, 0, 2, 2, 1]])) == 0
    assert kinship(np.array([[1, 1, 0, 2]]), np.array([[1, 1, 0, 2]])) == 0.5


@pytest.mark.parametrize(("n", "p"), [(2, 30), (40, 256), (33, 257), (20, 1100), (1300, 300)])
@pytest.mark.parametrize("kept", [0.05, 0.7])
def test_relatives_equal_numpy(n, p, kept):
    X = random_genotypes(n, p)
    samples = np.random.default_rng(n).permutation(n)[: n // 2 + 1]
    first, second = np.triu_indices(len(samples), 1)
    looks = np.array(
        [kinship(X[samples[first], :look], X[samples[second], :look]) for look in (256, 1024, p)]
    )
    least = np.maximum(np.quantile(looks, 1 - kept, axis=1) - 1e-9, -1)
    pairs = _core.find_relatives(pack(X.T), n, samples, tuple(least), make_run(2))
    passes = np.flatnonzero((looks > least[:, None]).all(axis=0))
    passes = passes[np.lexsort((first[passes], second[passes]))]
    assert_allclose(np.array(pairs), [first[passes], second[passes], looks[2, passes]])


@pytest.mark.parametrize("carriers_with_it", [3, 5, 9])
def test_the_tail_for_rare_cases_is_near_the_exact_one(carriers_with_it):
    counts, risk = np.array([4000.0, 60.0]), 0.01
    weights = np.array([0, 1]) - counts[1] / counts.sum()
    cases = np.meshgrid(np.arange(120), np.arange(61), indexing="ij")
    sums = sum(w * (k - count * risk) for w, k, count in zip(weights, cases, counts, strict=True))
    chances = binom.pmf(cases[0], 4000, risk) * binom.pmf(cases[1], 60, risk)
    seen = sums[40, carriers_with_it]
    exact = chances[sums > seen].sum() + chances[sums == seen].sum() / 2
    z = _core.class_scores(counts[None], weights[None], np.full(2, risk), np.array([seen]))
    assert exact / 2 < norm.sf(z[0]) < 2 * exact
    assert norm.sf(seen / np.sqrt(counts @ weights**2 * risk * (1 - risk))) < exact / 5
