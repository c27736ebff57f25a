import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bench.reference.local import PlainLocal
from tests.gwas.files import random_genotypes
from tpcm import _core
from tpcm.io import ONE_ALLELE, pack
from tpcm.runtime._threads import make_run

pytestmark = pytest.mark.usefixtures("simd")


def test_the_twin_by_hand():
    twin = PlainLocal(np.array([[np.nan, 2], [1, 0], [np.nan, np.nan]]))
    twin.impute(np.array([[0, 0.5], [9, 0]]), np.array([0.25, 1.5]))
    assert_array_equal(twin.columns(np.arange(2), True), [[0.5, 2], [1, 0], [0.25, 1.5]])
    assert_array_equal(twin.gram(np.arange(2)), [[1.3125, 1.375], [1.375, 6.25]])
    assert_array_equal(twin.bend_sums([1], np.array([1.0, 2, 4])), [[0.75, 0.5625, 3]])
    assert_array_equal(twin.with_bends([0]).columns([2], False), [[np.nan], [1], [np.nan]])


def assert_same_products(ours, twin, rounding, rng):
    """The twin then takes our fillings and bends, which are rounded, so that all else must agree exactly."""
    run, (n, p) = make_run(2), twin.values.shape
    every, some = np.arange(p), rng.permutation(p)[: p // 3]
    assert ours.has_gaps() == twin.is_missing.any()
    assert_allclose(ours.columns(every, False, run), twin.columns(every, False), atol=rounding)
    assert_allclose(ours.columns(every, True, run), twin.values, atol=rounding)
    twin.values = ours.columns(every, True, run)
    vectors = rng.normal(size=(n, rng.integers(1, 20)))
    for name, *arguments in [
        ("gram", every),
        ("gram", some),
        ("scores", every, vectors),
        ("scores", some, vectors),
    ]:
        found, expected = getattr(ours, name)(*arguments, run), getattr(twin, name)(*arguments)
        assert_allclose(found, expected, rtol=1e-11, atol=1e-10, err_msg=name)
    assert_allclose(ours.bend_sums(some, vectors[:, 0], run), twin.bend_sums(some, vectors[:, 0]), 1e-5, 1e-4)
    slopes = rng.normal(size=(p, rng.integers(1, 20))) * (rng.random((p, 1)) < rng.random())
    sums = np.ones((n, slopes.shape[1]), order="F")
    ours.add_combined(slopes, sums, run)
    assert_allclose(sums, 1 + twin.values @ slopes, rtol=1e-11, atol=1e-10)


@given(st.integers(1, 70), st.integers(1, 70), st.booleans(), st.booleans())
@example(4201, 13, False, False)
@example(4201, 205, True, False)
@example(4201, 205, True, True)
def test_a_locus_equals_its_twin(n, p, everyone, as_dosages):
    rng, X, run = np.random.default_rng([n, p]), random_genotypes(n, p), make_run(2)
    samples = np.arange(rng.choice([0, n // 7]), n) if everyone else rng.permutation(n)[: n // 2 + 1]
    flipped, values = rng.random(p) < 0.5, np.where(X < 0, np.nan, X)
    if as_dosages:
        values = np.round(ONE_ALLELE * (values + rng.normal(0, 0.3, X.shape)).clip(0, 2)) / ONE_ALLELE
        ours = _core.Columns.of_dosages(
            _core.encode_dosages(values.T.astype(np.float32), run), samples, flipped, run
        )
    else:
        ours = _core.Columns.of_calls(pack(X.T), n, samples, flipped, run)
    twin, rounding = PlainLocal(np.where(flipped, 2 - values, values)[samples]), 1e-4 if as_dosages else 1e-6
    assert_same_products(ours, twin, 0, rng)
    centre, bent = 2 * rng.random(p), rng.integers(p, size=rng.integers(6))
    for weights in (np.empty((0, 0)), rng.normal(size=(p, p)) / p**0.5):
        ours.impute(weights, centre, run)
        twin.impute(weights, centre)
        assert_same_products(ours, twin, rounding, rng)
    assert_same_products(ours.with_bends(bent, run), twin.with_bends(bent), rounding, rng)


def test_the_largest_sums_do_not_overflow():
    n, run, counts = 70_000, make_run(1), np.array([2, 0, 2, 2, 0, 0, 2, 0, 1], np.int8)
    X, rows, flipped = np.repeat(counts[:, None], n, axis=1), np.arange(n), np.zeros(len(counts), bool)
    for local in (
        _core.Columns.of_calls(pack(X), n, rows, flipped, run),
        _core.Columns.of_dosages(X.astype(np.uint16) * ONE_ALLELE, rows, flipped, run),
    ):
        assert_array_equal(local.gram(np.arange(len(counts)), run), n * np.outer(counts, counts).astype(int))
