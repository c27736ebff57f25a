from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.gwas.files import random_genotypes
from tpcm import _core
from tpcm._runtime import make_run
from tpcm.gwas._local import LocalDosages, row_parts
from tpcm.gwas._surroundings import _orthonormal_weights
from tpcm.io import pack

pytestmark = pytest.mark.usefixtures("simd")


def test_the_twin_by_hand():
    twin, run = LocalDosages(np.array([[np.nan, 2], [1, 0], [np.nan, np.nan]])), make_run(1)
    twin.impute(np.array([[0, 0.5], [9, 0]]), np.array([0.25, 1.5]), run)
    assert_array_equal(twin.columns(np.arange(2), True, 1, run), [[0.5, 2], [1, 0], [0.25, 1.5]])
    assert_array_equal(twin.gram(np.arange(2), run), [[1.3125, 1.375], [1.375, 6.25]])
    assert_array_equal(twin.bend_sums(np.array([1.0, 2, 4]), run)[1], [0.75, 0.5625, 3])


@given(st.integers(1, 70) | st.just(4201), st.integers(1, 70), st.booleans())
def test_local_calls_equal_their_twin(n, p, everyone):
    rng, X, run = np.random.default_rng([n, p]), random_genotypes(n, p), make_run(2)
    samples = np.arange(n // 7, n) if everyone else rng.permutation(n)[: n // 2 + 1]
    flipped = rng.random(p) < 0.5
    values = np.where(X < 0, np.nan, np.where(flipped, 2 - X, X))[samples]
    ours, twin = _core.LocalCalls(pack(X.T), n, samples, flipped, run), LocalDosages(values)
    assert ours.has_gaps() == twin.has_gaps()
    weights, centre, which = rng.normal(size=(p, p)) / p**0.5, 2 * rng.random(p), rng.integers(p, size=3)
    calls = [
        ("gram", np.arange(p)),
        ("gram", rng.permutation(p)[: p // 3]),
        ("scores", rng.normal(size=(len(samples), rng.integers(1, 20)))),
        ("bend_sums", rng.normal(size=len(samples))),
        ("columns", which, True, 1),
        ("columns", which, False, 3),
    ]
    slopes = rng.normal(size=(p, rng.integers(1, 20))) * (rng.random((p, 1)) < rng.random())
    for change in (("fill", centre), ("impute", weights, centre), None):
        for name, *arguments in calls:
            found, expected = (getattr(each, name)(*arguments, run) for each in (ours, twin))
            assert_allclose(found, expected, rtol=1e-11, atol=1e-10, err_msg=name)
        sums = [np.ones((len(samples), slopes.shape[1]), order="F") for _ in (ours, twin)]
        for each, out in zip((ours, twin), sums, strict=True):
            each.add_combined(slopes, out, run)
            if change:
                getattr(each, change[0])(*change[1:], run)
        assert_allclose(*sums, rtol=1e-11, atol=1e-10)


def test_the_largest_sums_do_not_overflow():
    n, run = 70_000, make_run(1)
    calls = _core.LocalCalls(pack(np.full((3, n), 2, np.int8)), n, np.arange(n), np.zeros(3, bool), run)
    assert_array_equal(calls.gram(np.arange(3), run), np.full((3, 3), 4 * n))


def test_orthonormal_weights_skip_a_copy():
    x = np.random.default_rng(0).normal(size=(30, 3))[:, [0, 1, 0, 2]]
    basis = x @ _orthonormal_weights(x.T @ x, 1e-9)
    assert_allclose(basis.T @ basis, np.diag([1.0, 1, 0, 1]), atol=1e-12)
    assert_allclose(np.abs(basis[:, 3]), np.abs(np.linalg.qr(x[:, [0, 1, 3]])[0][:, 2]), atol=1e-12)


def test_rows_with_many_gaps_are_read_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr("tpcm.gwas._local._BYTES_AT_ONCE", 64)
    X = np.ones((4, 100), np.int8)
    X[:, 64::2] = -1
    panel = mock.MagicMock(has_dosages=False, reader=SimpleNamespace(n_samples=100), packed=lambda: pack(X))
    panel.__len__.return_value = 4
    parts = list(row_parts(panel, np.arange(100), make_run(1)))
    assert parts == [slice(0, 64), *(slice(first, first + 2) for first in range(64, 100, 2))]
