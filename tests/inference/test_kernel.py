import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bench.common import BareStep
from bench.reference import methods as twin
from tests.helpers import assert_rate_at_most
from tpcm import _core
from tpcm.runtime._threads import make_run

pytestmark = pytest.mark.usefixtures("simd")


def run(y, means, xi, shared=None, own=None, *, tail="normal", threads=2, **options):
    return BareStep(y, shared, tail=tail, **options).run(means, xi, own, make_run(threads)).statistic


@given(st.integers(30, 700), st.integers(3, 30), st.integers(0, 99))
def test_statistics_equal_one_regression_for_each_group(n, q, seed):
    rng, q = np.random.default_rng(seed), min(q, n // 4)
    shared = rng.normal(size=(n, q)) * 10.0 ** rng.integers(-2, 3, q)
    # A duplicate, a constant, and a column that gives one row leverage 1.
    shared = np.column_stack([shared, 2 * shared[:, 0], np.ones(n), np.arange(n) == 3])
    own = [[0], [1], [0, 2, q], [], [q + 2], [1, q + 1]]
    y, means, xi = rng.normal(size=n), rng.normal(size=(n, 6)), rng.normal(size=(n, 6))
    assert_allclose(run(y, means, xi, adjust=False), twin.statistic(y[:, None] - means, xi))
    for pooled in (True, False):
        expected = []
        for g in range(6):
            others = np.column_stack([np.ones(n), np.delete(shared, own[g], axis=1), means[:, g]])
            # Pooled rows take the tower only if y rises with it.
            is_dropped = pooled and np.linalg.lstsq(others, y)[0][-1] < 0
            left = y if is_dropped else y - means[:, g]
            expected.append(twin.adjusted_statistic(left, xi[:, g], others[:, : -1 if is_dropped else None]))
        assert_allclose(run(y, means, xi, shared, own, pooled=pooled), expected, atol=1e-5)
    assert_array_equal(
        run(y, means, xi, shared, own, tail="saddlepoint", threads=1),
        run(y, means, xi, shared, own, tail="saddlepoint", threads=7),
    )


def test_statuses():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(100, 2)), rng.normal(size=100)
    xi = np.column_stack([1e-15 * y, x[:, 0], y])
    assert list(BareStep(y, x).run(np.ones((100, 3)), xi).status) == ["unused", "collinear", "tested"]
    assert BareStep(x[:, 1].copy(), x).run(np.ones((100, 1)), y[:, None]).status == "no_residual"


def test_a_candidate_removes_the_bias_that_it_carries():
    rng = np.random.default_rng(0)
    pool = rng.normal(size=(2000, 5))
    y, xi = pool[:, 3] + rng.normal(size=2000), pool[:, 3:4] + rng.normal(size=(2000, 1))
    assert run(y, 0 * xi, xi)[0] > 10
    assert abs(run(y, 0 * xi, xi, pool=pool)[0]) < 3


def test_rounding_in_a_constant_tower_mean_is_not_regressed_on():
    rng = np.random.default_rng(0)
    x = rng.binomial(1, 0.2, (2000, 1)) - 0.2
    y = 1.0 * (rng.random(2000) < 0.1 + 0.1 * x[:, 0])
    assert run(y, 0.1 + 1e-8 * x, x, tail="auto")[0] == pytest.approx(run(y, 0.1 + 0 * x, x, tail="auto")[0])


def test_the_twins_saddlepoint_is_near_the_enumerated_tail():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(16, 1)) * [-0.3, 0.7]
    outcomes = (np.arange(2**16)[:, None] >> np.arange(16)) & 1
    sums, masses = terms[np.arange(16), outcomes].sum(axis=1), np.where(outcomes, 0.3, 0.7).prod(axis=1)
    observed = 2 * np.sqrt(masses @ sums**2)
    assert twin.lugannani_rice(observed, terms, np.array([0.7, 0.3])) == pytest.approx(
        masses[sums >= observed].sum(), rel=0.1
    )
    changes = rng.normal(size=(16, 1)) * [0, 1] + [0, 0.8]
    exact = masses[changes[np.arange(16), outcomes].sum(axis=1) <= 0].sum()
    hits, draws = _core.resample_losses(changes, np.tile([0.7, 0.3], (16, 1)), 100_000, 0, 1, make_run(2))
    assert stats.binomtest(hits, draws, exact).pvalue > 0.001


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("two_classes", [True, False])
def test_saddlepoint_tails_equal_the_twin(sign, two_classes):
    rng, n = np.random.default_rng(1), 1500
    x = rng.binomial(2, 0.03, n) + 0.05 * rng.normal(size=n)
    y = (
        1.0 * (rng.random(n) < 0.08 + sign * 0.07 * x)
        if two_classes
        else rng.exponential(size=n) + sign * 0.3 * x
    )
    a, b = y - y.mean(), x - x.mean()
    values, counts = np.unique(a, return_counts=True)
    p = twin.lugannani_rice(a @ b, np.outer(b, values), counts / n)
    z = run(y, np.zeros((n, 1)), x[:, None], tail="saddlepoint")[0]
    # The kernel may only be more careful, by its check of the variance.
    assert 0.85 < z / stats.norm.isf(p) < 1.01


def test_rare_outcomes_and_alleles_keep_their_level():
    rng, n = np.random.default_rng(0), 3000
    xi = np.resize([1, -1], 200) * (rng.binomial(2, 0.01, (n, 200)) - 0.02) * 0.005
    outcomes = [1.0 * (rng.random(n) < 0.01) for _ in range(15)] + [rng.lognormal(0, 2, n) for _ in range(15)]
    published, default = (
        stats.norm.sf([run(y, np.full(xi.shape, y.mean()), xi, adjust=adjust, tail=tail) for y in outcomes])
        for adjust, tail in ((False, "normal"), (True, "auto"))
    )
    assert (published < 5e-8).mean() > 0.01
    for level in (1e-2, 1e-3, 5e-8):
        assert_rate_at_most(np.sum(default < level), default.size, 1.5 * level)


@pytest.mark.parametrize("tail", ["auto", "saddlepoint"])
@pytest.mark.parametrize("cases", [10, 40, 200, 1000])
def test_few_carriers_get_at_least_fishers_exact_tail(cases, tail):
    n, y = 2000, 1.0 * (np.arange(2000) < cases)
    cells = [(k, hit) for k in (1, 2, 3, 5, 10) for hit in range(min(k, 4) + 1)]
    x = np.column_stack([np.isin(np.arange(n), [*range(hit), *range(n - k + hit, n)]) for k, hit in cells])
    carriers, hits = np.transpose(cells)
    law = stats.hypergeom(n, cases, carriers)
    for sign, exact in ((1, law.sf(hits - 1)), (-1, law.cdf(hits))):
        p = stats.norm.sf(run(y, np.zeros(x.shape), sign * (x - x.mean(axis=0)), tail=tail))
        assert (p > 0.75 * np.minimum(exact, 0.4)).all()
        # Rare cases are drawn with replacement, which makes several among the carriers likelier.
        assert (p < 3 * exact)[(hits <= 1) & (cases < 1000)].all()


@pytest.mark.parametrize("carriers", [1, 3, 10])
def test_few_carriers_keep_their_level_in_both_tails(carriers):
    rng, n = np.random.default_rng(carriers), 1000
    x = rng.permuted(np.tile(np.arange(n)[:, None] < carriers, 150), axis=0) - carriers / n
    rare = rng.permuted(np.tile(np.arange(n) < 6, (4, 1)), axis=1)
    for outcomes in (1.0 * rare, rare * rng.exponential(size=rare.shape), 1.0 * (rng.random((4, n)) < 0.5)):
        z = np.array([run(y, np.zeros(x.shape), x, rng.normal(size=(n, 5)), tail="auto") for y in outcomes])
        for level in (0.05, 0.005):
            assert_rate_at_most(np.sum(stats.norm.sf(z) < level), z.size, level)
            assert_rate_at_most(np.sum(stats.norm.cdf(z) < level), z.size, level)


@pytest.mark.parametrize("unit", [1e-120, 1, 1e120])
@pytest.mark.parametrize(("rows", "mass"), [(1, 0.99), (1, 0.01), (3, 0.5), (4, 0.1)])
def test_the_loss_tail_counts_ties_whole(rows, mass, unit):
    changes, masses = np.tile([0, unit], (rows, 1)), np.tile([mass, 1 - mass], (rows, 1))
    p = stats.norm.sf(_core.loss_statistic(changes, masses, _core.Tail.saddlepoint, make_run(1)))
    assert p == pytest.approx(min(mass**rows, 0.5), rel=0.02)


def test_loss_tails_and_early_stops():
    rng = np.random.default_rng(0)
    changes, masses = rng.normal(0.15, 1, (200, 5)), rng.dirichlet(np.ones(5), 200)
    p = twin.lugannani_rice(0, -changes, masses)
    assert stats.norm.sf(
        _core.loss_statistic(changes, masses, _core.Tail.saddlepoint, make_run(1))
    ) == pytest.approx(p, rel=0.01)
    counts = {
        _core.resample_losses(changes, masses, 200_000, 0, 3, make_run(threads)) for threads in (1, 2, 7)
    }
    assert len(counts) == 1
    assert stats.binomtest(*counts.pop(), p).pvalue > 0.001
    hits, draws = _core.resample_losses(-changes, masses, 10**9, 50, 3, make_run(2))
    assert hits == 50 <= draws < 60
