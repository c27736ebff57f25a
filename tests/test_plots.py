import io
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression

import tpcm
from tpcm import plots


@pytest.fixture
def result():
    return SimpleNamespace(
        names=["weak", r"$\bad{$", "idle", "noisy"],
        importances=np.array([0.1, 2.0, 0.0, 3.0]),
        standard_errors=np.array([0.1, 0.25, np.nan, 4.0]),
        neg_log10_pvalues=np.array([0.8, 15.0, 0.0, 0.6]),
        status=np.array(["tested", "tested", "unused", "tested"]),
        select=lambda alpha, correction: np.array([False, True, False, False]),
        _level=lambda alpha, correction: (0.1, "bh"),
    )


@pytest.fixture
def variants():
    return {
        "chromosome": ["chrX", "chr10", "chr10", "chr2", "chr2", "$a_$"],
        "base_pair_location": [5e6, 1e6, 9e6, 2e6, 8e6, 0],
        "neg_log_10_p_value": [1, 9, 0, 2, 3, 7],
        "selected": [0, 1, 0, 0, 0, 1],
        "status": ["tested", "tested", "unused", "tested", "tested", "tested"],
    }


def drawn(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


def points(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def texts(labels):
    return [label.get_text() for label in labels]


def test_importances(result):
    ax = drawn(plots.importances(result))
    assert texts(ax.get_yticklabels()) == ["noisy", r"\$\bad{\$", "weak"]
    assert points(ax, "selected at 0.1").tolist() == [[2, 1]]
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], [1.51, 2.49], atol=1e-4)
    assert texts(plots.importances(result, top=1).get_yticklabels()) == [r"\$\bad{\$"]


@pytest.mark.parametrize("plot", [plots.importances, plots.volcano])
def test_the_level_is_the_selectors_own_unless_one_is_given(plot):
    X, y, _ = tpcm.datasets.make_additive(400, 5, 2, random_state=0)
    result = tpcm.TowerPCM(LinearRegression(), alpha=0.3, random_state=0).fit(X, y + 3 * X[:, 0]).result_
    assert len(points(plot(result), "selected at 0.3")) == result.select(0.3).sum()
    assert len(points(plot(result, 0.01), "selected at 0.01")) == result.select(0.01).sum()


def test_qq_shows_only_tests(result):
    expected = np.column_stack([-np.log10([0.25, 0.5, 0.75]), [15, 0.8, 0.6]])
    np.testing.assert_allclose(points(drawn(plots.qq(result)), "tested"), expected)
    np.testing.assert_allclose(points(plots.qq([0.6, np.nan, 15, 0.8]), "tested"), expected)
    assert np.isfinite(points(plots.qq([np.inf, 1]), "tested")).all()


def test_volcano_on_given_axes(result):
    ax = Figure().add_subplot()
    assert drawn(plots.volcano(result, ax=ax)) is ax
    assert points(ax, "selected at 0.1").tolist() == [[2, 15]]
    assert points(ax, "not selected").tolist() == [[0.1, 0.8], [3, 0.6]]


def test_results_without_p_values_or_tests(result):
    result.neg_log10_pvalues = result.standard_errors = np.full(4, np.nan)
    assert drawn(plots.importances(result)).get_xlabel() == "Importance"
    assert texts(plots.qq(result).texts) == texts(plots.volcano(result).texts) == ["No p-values to show"]
    result.status = np.full(4, "unused")
    assert texts(drawn(plots.importances(result)).texts) == ["Nothing was tested"]


def test_manhattan(variants):
    ax = drawn(plots.manhattan(variants))
    assert texts(ax.get_xticklabels()) == ["2", "10", "X"]
    np.testing.assert_allclose(points(ax, "selected"), [[ax.get_xticks()[1] - 4, 9]])
    assert "1 without a position" in ax.get_title("left")


def test_resolutions(variants):
    variants = {name: values[1:3] for name, values in variants.items()}
    groups = {
        "group_kb": [5000, 100, 100],
        "chromosome": ["chr10"] * 3,
        "start": [1e6, 1e6, 9e6],
        "end": [4e6, 1.05e6, 9e6],
        "selected": [1, 1, 0],
    }
    ax = drawn(plots.resolutions(variants, groups))
    assert texts(ax.get_yticklabels()) == ["Single variants (1)", "100 kb (1)", "5,000 kb (1)"]
    spans = [track.get_paths()[0].get_extents().intervalx for track in ax.collections]
    np.testing.assert_allclose(spans, [[1, 1], [1, 1.05], [1, 4]])


@pytest.mark.parametrize("change", [{"status": ["unused"] * 6}, {"base_pair_location": [0] * 6}, None])
def test_nothing_to_show(variants, change):
    variants = {**variants, **change, "selected": [0] * 6} if change else {name: [] for name in variants}
    assert len(drawn(plots.manhattan(variants)).texts) == 1
    assert texts(drawn(plots.resolutions(variants, None)).texts) == ["Nothing was selected"]


def test_a_million_points_are_thinned_but_keep_their_peak():
    n = 1_000_000
    heights = np.random.default_rng(0).exponential(0.43, n)
    heights[123_456] = 40
    ax = plots.manhattan(
        {
            "chromosome": np.arange(n) // 50_000,
            "base_pair_location": np.arange(n) % 50_000 + 1,
            "neg_log_10_p_value": heights,
            "selected": np.zeros(n),
            "status": np.broadcast_to(np.array("tested", dtype=object), n),
        }
    )
    shown = np.concatenate([line.get_ydata() for line in ax.lines])
    assert shown.max() == 40 and len(shown) < n / 5


@pytest.mark.parametrize("has_sets", [False, True])
def test_all_panels_of_a_locus_lie_within_its_own_figure(variants, has_sets):
    count = len(variants["status"])
    variants = {**variants, "variant_id": np.arange(count).astype(str), "chromosome": ["1"] * count}
    variants |= dict.fromkeys(["signal", "pip", "marginal_neg_log_10_p_value"], np.ones(count))
    signals = dict.fromkeys(["signal", "start", "end", "n_variants", "neg_log_10_p_value"], (1,))
    signals |= {"chromosome": ["1"], "lead_variant": ["0"]}
    sets = dict.fromkeys(["credible_set", "signal", "base_pair_location", "pip"], (1,)) if has_sets else None
    ax = drawn(plots.locus(variants, signals, 1, linkage=np.ones(count), credible_sets=sets))
    assert len(ax.child_axes) == 1 + has_sets
    assert min(panel.get_tightbbox().y0 for panel in ax.child_axes) >= 0
