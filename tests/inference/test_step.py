"""The core's whole test step, against its NumPy twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bench.reference import adjusted as twin
from bench.reference.methods import adjusted_statistic
from tests.helpers import ar1, with_gaps
from tpcm import _core
from tpcm.runtime._threads import make_run

pytestmark = pytest.mark.usefixtures("simd")
# rows, columns, covariates
SHAPES = {
    "narrow": (90, 7, 2),
    "wide": (100, 70, 0),
    "many covariates": (160, 16, 16),
    "genotypes": (130, 20, 3),
}


def messy(shape, pooled, seed=0):
    """Rows, and each test's group, tower mean and xi. Both residuals go with bends and products of other columns."""
    (n, p, c), rng = SHAPES[shape], np.random.default_rng([seed, 1])
    x, covariates, ids = ar1(p, 0.6).sample(n, seed), rng.normal(size=(n, c)), np.arange(p)
    if shape == "genotypes":
        x = np.digitize(x, [0, 1]) * 1.0
    else:
        x[:, 6] = x[:, 4] * x[:, 5] + 0.1 * x[:, 6]
    if p > 12 and shape != "genotypes":
        x[:, 8], x[:, 9], x[:, 12:15] = np.exp(x[:, 7]), 3, np.eye(3)[rng.integers(3, size=n)]
        ids[12:15] = 12
    x[:, 2:4] = with_gaps(x[:, 2:4], 0.1, seed, np.nan)
    expected = np.nanmean(x, axis=0) + 0.3 * rng.normal(size=x.shape)
    shift = x[:, 4] * x[:, 5] + x[:, -1] ** 2 + (x[:, 4] * covariates[:, -1] if c else 0)
    strength = (rng.random(p) * (np.arange(p) % 5 != 1))[ids]
    rows = twin.Rows(
        shift + rng.normal(size=n), x, ids, expected, strength, covariates, _core.Policy(), pooled
    )
    groups = [[0], [1, 2], [3], [4], [6], *([[7], [9], [12, 10]] if p > 12 and shape != "genotypes" else [])]
    means, xi = rng.normal(size=(2, n, len(groups)))
    return rows, groups, 0.3 * means, xi + shift[:, None] * (np.arange(len(groups)) % 2)


def core(rows, groups, means, xi, kind=_core.OutcomeKind.quantitative, tail=_core.Tail.normal, threads=2):
    block = _core.Variables(rows.x, rows.ids, rows.expected.T[np.isnan(rows.x.T)])
    given = _core.Conditioning(rows.covariates, block, rows.strength)
    options, run = (
        _core.TestOptions(True, _core.Pooling(rows.pooled * (1 + rows.policy.y_waits)), tail, rows.policy),
        make_run(threads),
    )
    hypotheses = [_core.Hypothesis(group, group[:1]) for group in groups]
    labels = np.empty(0, dtype=int) if rows.row_groups is None else rows.row_groups
    return _core.TestStep(rows.y, kind, labels, given, options, run).run(block, hypotheses, means, xi, run)


@pytest.mark.parametrize("pooling", ["none", "crossed", "cyclic"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_core_equals_the_twin(shape, pooling):
    rows, groups, means, xi = messy(shape, pooling != "none")
    rows.policy.y_waits = pooling == "cyclic"
    rows.policy.spare_genotypes, rows.policy.max_screened = not rows.policy.y_waits, 256 * rows.policy.y_waits
    rows.row_groups = np.arange(rows.n) // 3 if pooling == "crossed" else None
    found = [test.statistic for test in core(rows, groups, means, xi)]
    expected = [
        twin.statistic(rows, group, group[:1], means[:, g], xi[:, g]) for g, group in enumerate(groups)
    ]
    assert_allclose(found, expected, atol=1e-4)
    rows.policy.max_candidates = 0
    assert (
        np.nanmax(np.abs(np.subtract(found, [test.statistic for test in core(rows, groups, means, xi)])))
        > 0.3
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_the_core_equals_the_twin_as_on_many_rows(shape):
    """Few rows have relatives, y shows nothing, and xi must pass a correlation rather than a score."""
    rows, groups, means, xi = messy(shape, pooled=True)
    rows.y = np.random.default_rng(1).normal(size=rows.n)
    rows.row_groups = np.maximum(np.arange(rows.n), np.arange(rows.n) % 3 + 20)
    rows.policy.y_waits, rows.policy.xi_correlation = True, 0.25
    expected = [twin.statistic(rows, own, own[:1], means[:, g], xi[:, g]) for g, own in enumerate(groups)]
    assert_allclose([test.statistic for test in core(rows, groups, means, xi)], expected, atol=1e-4)


def test_the_twin_on_a_case_that_is_done_by_hand():
    """One candidate, a square, carries all the bias; then none is left to join."""
    x = np.column_stack([np.tile([-1.0, 0, 1], 8), np.repeat([0.0, 1], 12)])
    a, b = (
        np.tile(np.repeat([1.0, -1], 6), 2),
        np.tile(np.repeat([1.0, -1, 2, -2], 3), 2) + np.arange(24) % 5 / 9,
    )
    square, none = 9 * x[:, 0] ** 2, np.empty((24, 0))
    rows = twin.Rows(square + a, x, np.arange(2), x, np.ones(2), none, _core.Policy())
    expected = adjusted_statistic(a, b, np.column_stack([x[:, 0], square]))
    assert twin.statistic(rows, [1], [1], np.zeros(24), square + b) == pytest.approx(expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_result_depends_neither_on_threads_nor_on_the_other_tests(shape):
    rows, groups, means, xi = messy(shape, False, seed=1)
    together = [test.statistic for test in core(rows, groups, means, xi, threads=1)]
    assert_array_equal([test.statistic for test in core(rows, groups, means, xi, threads=7)], together)
    alone = [core(rows, [group], means[:, [g]], xi[:, [g]])[0].statistic for g, group in enumerate(groups)]
    assert_allclose(alone, together, atol=1e-9)


def test_the_rows_that_count():
    rows, groups, means, xi = messy("many covariates", False)
    rows.policy.tolerated_bias = np.inf
    assert core(rows, groups, means, xi)[0].rows == rows.n
    rows.policy.tolerated_bias = 0
    tests, gaps = core(rows, groups, means, xi), np.isnan(rows.x)
    assert tests[2].rows == np.sum(~gaps[:, 2] & ~gaps[:, 3])
    assert tests[-1].rows == rows.n
    assert (tests[5].status, tests[5].rows) == (_core.Status.collinear, 0)


def test_the_core_is_told_the_kind_of_y():
    rows, groups, means, xi = messy("narrow", False)
    with pytest.raises(ValueError, match="0 and 1 alone"):
        core(rows, groups, means, xi, _core.OutcomeKind.two_classes)
    rows.y = 1.0 * (stats.rankdata(rows.y) > 80)
    classes, numbers = (
        core(rows, groups, means, xi, kind, _core.Tail.auto) for kind in list(_core.OutcomeKind)[::-1]
    )
    assert all(test.saddlepoint for test in classes) and not all(test.saddlepoint for test in numbers)
