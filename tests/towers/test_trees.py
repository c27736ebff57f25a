from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

from bench.reference import trees as twin
from bench.reference.methods import predictions_at
from tests.towers.tree_zoo import CASES, tolerance
from tpcm._core import FeatureLaw, Forest, Link
from tpcm.runtime._threads import make_run
from tpcm.towers._readers import read_ensemble

pytestmark = pytest.mark.usefixtures("simd")


def check_against(predict, ensemble, X, atol):
    """Every entry point, under a table law and a normal law for each column."""
    forest, run, rng, m = Forest(ensemble, make_run(2)), make_run(2), np.random.default_rng(0), predict(X)
    close = {"atol": atol * max(1, np.abs(m).max()), "rtol": 0}
    assert_allclose(forest.predict(X, run), m, **close)
    tables, normals, expected = [], [], []
    for j, x in enumerate(X.T):
        values = np.unique(x[~np.isnan(x)])[::3]
        masses, at = rng.dirichlet(np.ones(len(values)), len(X)), predictions_at(predict, X, j, values)
        tables.append(FeatureLaw.table(j, values, masses))
        assert_allclose(
            forest.changes(X, [j], [np.broadcast_to(values, at.shape)], run)[0], at - m[:, None], **close
        )
        cuts, mean, sd = forest.cuts(j), rng.normal(size=len(X)), rng.uniform(0.2, 2, len(X))
        normals.append(FeatureLaw.normal(j, mean, sd, np.empty(0)))
        pieces = np.diff(ndtr((cuts - mean[:, None]) / sd[:, None]), prepend=0, append=1)
        moved = np.repeat(X, len(cuts) + 1, axis=0)
        moved[:, j] = np.where(np.isnan(moved[:, j]), np.nan, np.tile([*cuts, 1e30], len(X)))
        levels = twin.predict(ensemble, moved).reshape(pieces.shape)
        expected.append([m - (at * masses).sum(axis=1), m - (levels * pieces).sum(axis=1)])
    for laws, xi in zip((tables, normals), np.transpose(expected, (1, 2, 0)), strict=True):
        assert_allclose(forest.tower(X, laws, run), xi, **close)
        assert_array_equal(forest.tower(X, laws, make_run(1)), forest.tower(X, laws, make_run(7)))


@pytest.mark.parametrize("name", CASES)
def test_towers_equal_brute_force(name):
    model, X, levels, _ = CASES[name]()
    ensemble = read_ensemble(model, levels)
    check_against(lambda rows: twin.predict(ensemble, rows), ensemble, X[::3], 1e-11)
    assert_allclose(
        Forest(ensemble, make_run(2)).predict(X, make_run(1)),
        CASES[name]().predict(X),
        rtol=tolerance(model),
        atol=tolerance(model),
    )


@pytest.mark.parametrize("has_sets", [False, True])
@pytest.mark.parametrize("link", Link)
def test_large_trees_are_routed_or_walked(link, has_sets):
    rng = np.random.default_rng(0)
    X = np.where(rng.random((3000, 3)) < 0.05, np.nan, rng.normal(size=(3000, 3)).round(1))
    model = RandomForestRegressor(2, random_state=0).fit(X, rng.normal(size=3000))
    assert model[0].tree_.node_count > 2400
    ensemble = replace(read_ensemble(model, [None] * 3), link=link)
    if has_sets:
        cuts, starts = np.insert(ensemble.cuts, 0, -9), ensemble.cut_start + (ensemble.cut_start > 0)
        ensemble = replace(ensemble, cuts=cuts, cut_start=starts)
    check_against(lambda rows: twin.predict(ensemble, rows), ensemble, X[:37], 1e-11)


def test_a_tree_deeper_than_a_word_has_bits():
    X = np.column_stack([np.arange(150.0), np.arange(150.0)[::-1].clip(100)])
    model = DecisionTreeRegressor().fit(X[:, :1], (-1.0) ** np.arange(150))
    assert model.get_depth() > 128
    ensemble = read_ensemble(model, [None])
    feature = np.where(np.arange(len(ensemble.feature)) % 5 == 0, 1, 0) * (ensemble.feature >= 0)
    ensemble = replace(ensemble, n_features=2, feature=(ensemble.feature + feature).astype(np.int32))
    check_against(lambda rows: twin.predict(ensemble, rows), ensemble, X[::4], 1e-11)


def test_a_routed_row_does_not_depend_on_its_block():
    rng = np.random.default_rng(1)
    X, run = rng.normal(size=(4500, 4)), make_run(1)
    model = RandomForestRegressor(3, random_state=0).fit(X[:300], rng.normal(size=300))
    forest = Forest(read_ensemble(model, [None] * 4), run)
    assert_allclose(forest.predict(X, run), model.predict(X), atol=1e-12)

    def tower(rows):
        laws = [FeatureLaw.normal(j, rows[:, 0] / 2, np.ones(len(rows)), np.empty(0)) for j in (3, 1)]
        return forest.tower(rows, laws, run)

    assert_array_equal(tower(X)[::100], tower(X[::100]))


@settings(max_examples=150)
@given(
    st.sampled_from(["tree_start", "feature", "low", "high", "value", "cut_start", "cuts"]),
    st.integers(0, 200),
    st.integers(-3, 40) | st.just(2**31 - 1),
)
def test_damaged_nodes_are_refused_or_evaluated_right(field, place, value):
    model, X, levels, _ = next(iter(CASES.values()))()
    ensemble = read_ensemble(model, levels)
    array = getattr(ensemble, field).copy()
    array[place % len(array)] = value
    ensemble = replace(ensemble, **{field: array})
    try:
        forest = Forest(ensemble, make_run(2))
    except ValueError as error:
        assert any(word in str(error) for word in ("node", "ascend"))
    else:
        assert_allclose(forest.predict(X, make_run(1)), twin.predict(ensemble, X))
