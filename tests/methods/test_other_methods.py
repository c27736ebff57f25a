import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

import tpcm
from bench.reference import methods as twin
from tests.helpers import ar1, random_hmm
from tests.models.test_gaussian import mixed_frame

LAW = random_hmm("haplotype", 3, 5, seed=1)
X = LAW.sample(400, 0).astype(float)
NOISE = np.random.default_rng(0).normal(size=400)
Y = X[:, 1] - 0.4 * X[:, 3] + NOISE
PUBLISHED = {"adjust": False, "tail": "normal", "random_state": 0}
TREE = DecisionTreeRegressor(min_samples_leaf=15, random_state=0)


def fit_tree(rows, target):
    return DecisionTreeRegressor(**TREE.get_params()).fit(rows, target).predict


@pytest.mark.parametrize("law", [LAW, ar1(5)])
@pytest.mark.parametrize("estimator", [TREE, LinearRegression(), KNeighborsRegressor(1)])
def test_hrt_equals_resampling_with_predict(law, estimator):
    rows = law.sample(120, 1).astype(float)
    y = 0.5 * rows[:, 1] + NOISE[:120]
    fit = tpcm.HRT(estimator, FrozenEstimator(law), n_resamples=20_000, random_state=0).fit(rows, y)
    test = fit.test_indices_
    for j in (1, 3):
        direct = twin.hrt(
            fit.estimator_.predict,
            rows[test],
            y[test],
            j,
            law.resample(rows[test], [j], 2000, random_state=j)[:, :, 0],
        )
        assert abs(fit.pvalues_[j] - direct) < 4 * np.sqrt(direct * (1 - direct) / 1800) + 0.01


def test_hrt_saddlepoint_and_default_draws():
    settings = {"estimator": LinearRegression(), "x_model": FrozenEstimator(LAW), "random_state": 0}
    drawn, smooth = (
        tpcm.HRT(**settings, **more).fit(X, Y).pvalues_
        for more in ({"n_resamples": 100_000}, {"tail": "saddlepoint"})
    )
    assert_allclose(smooth, drawn, atol=0.01)
    strict = tpcm.HRT(alpha=0.001, correction="bonferroni", **settings).fit(X, 3 * X[:, 1] + NOISE)
    assert_array_equal(strict.get_support(), np.arange(5) == 1)
    assert strict.pvalues_[1] == 1 / 25_001


def test_pcm_equals_its_definition():
    rows = ar1(4).sample(400, 1)
    y = rows[:, 0] ** 2 + NOISE
    fit = tpcm.PCM(TREE, n_jobs=2, **PUBLISHED).fit(rows, y)
    assert_allclose(
        fit.result_.statistics, twin.pcm(fit_tree, rows, y, fit.train_indices_, fit.test_indices_)
    )


def test_the_simulations_variant_equals_its_definition():
    fit = tpcm.PCM(
        LinearRegression(), x_estimator=LogisticRegression(), variant="simulation", **PUBLISHED
    ).fit(X, Y)
    train, test, m = fit.train_indices_, fit.test_indices_, fit.estimator_.predict
    for j in range(5):
        rest, at = np.delete(X, j, axis=1), twin.predictions_at(m, X, j, [0, 1])
        first, second = (
            LogisticRegression().fit(rest[rows], X[rows, j]).predict_proba(rest) for rows in (train, test)
        )
        check = (at * first).sum(axis=1)
        sign = np.sign(np.mean(((Y - check) * (m(X) - check))[train]))
        xi = sign * (m(X) - check - ((at - check[:, None]) * second).sum(axis=1))
        eps = Y - LinearRegression().fit(rest[test], Y[test]).predict(rest)
        assert fit.result_.statistics[j] == pytest.approx(twin.statistic(eps[test], xi[test]), abs=1e-6)


def test_gcm_equals_its_definition():
    result = tpcm.GCM(TREE, **PUBLISHED).fit(X, Y).result_
    assert_allclose(result.statistics, twin.gcm(fit_tree, X, Y))
    assert_allclose(result.pvalues, 2 * stats.norm.sf(np.abs(result.statistics)))


def test_tower_gcm_equals_its_definition():
    fit = tpcm.TowerGCM(TREE, FrozenEstimator(LAW), **PUBLISHED).fit(X, Y)
    masses, means = LAW.conditionals(X), np.empty(X.shape)
    for fold in range(5):
        held = fit.folds_ == fold
        means[held] = twin.tower(fit_tree(X[~held], Y[~held]), X[held], masses[held])
    assert_allclose(
        fit.result_.statistics, twin.statistic(Y[:, None] - means, X - masses[:, :, 1]), atol=1e-5
    )


def test_the_oracle_gcm_splits_nothing():
    def truth(rows):
        return rows[:, 1] - 0.4 * rows[:, 3]

    fit = tpcm.TowerGCM(truth, FrozenEstimator(LAW), **PUBLISHED).fit(X, Y)
    masses = LAW.conditionals(X)
    assert not fit.folds_.any()
    assert_allclose(
        fit.result_.statistics,
        twin.statistic(Y[:, None] - twin.tower(truth, X, masses), X - masses[:, :, 1]),
        atol=1e-5,
    )


def test_tower_gcm_estimates_every_effect():
    rows, effects = ar1(4).sample(5000, 0), np.array([0.5, 0, -0.3, 0])
    y = rows @ effects + np.random.default_rng(1).normal(size=5000)
    result = tpcm.TowerGCM(Lasso(0.1), random_state=0).fit(rows, y).result_
    assert (result.status == "tested").all()
    assert (np.abs(result.importances - effects) < 3 * result.standard_errors).all()
    assert (result.standard_errors < 0.025).all()


@pytest.mark.parametrize("statistic", ["lasso", "forest"])
def test_knockoffs_find_strong_signals(statistic):
    rows, support = ar1(30, 0.3).sample(600, 0), np.arange(30) % 3 == 0
    y = rows @ support + np.random.default_rng(1).normal(size=600)
    fit = tpcm.Knockoffs(statistic=statistic, alpha=0.2, random_state=0).fit(rows, y)
    assert fit.get_support()[support].all()
    assert_array_equal(fit.get_support(), twin.knockoff_plus(fit.result_.statistics, 0.2))
    assert np.isnan(fit.pvalues_).all()


def test_knockoff_statistics_equal_their_definition():
    fit = tpcm.Knockoffs(LinearRegression(), FrozenEstimator(LAW), random_state=0).fit(X, Y)
    size = np.abs(LinearRegression().fit(np.hstack([X, fit.knockoffs_]), Y).coef_)
    assert_allclose(fit.result_.statistics, size[:5] - size[5:], atol=1e-9)


@pytest.mark.parametrize(
    "cls", [tpcm.HRT, tpcm.PCM, tpcm.GCM, tpcm.TowerGCM, tpcm.TowerOmnibus, tpcm.Knockoffs]
)
@pytest.mark.parametrize("two_classes", [False, True])
def test_every_method_takes_a_messy_frame(cls, two_classes):
    frame = mixed_frame(400, 0).assign(constant=1.0, copy=lambda f: f.bounded)
    y = 3 * (frame.kind == "c") + frame.bounded + NOISE
    frame.loc[::13, ["skewed", "kind"]] = None
    estimator = RandomForestClassifier(10, min_samples_leaf=10) if two_classes else None
    fit = cls(estimator, random_state=0).fit(
        frame, np.where(y > 1.5, "high", "low") if two_classes else y, covariates=np.arange(400) % 2
    )
    assert fit.result_.names[np.nanargmax(np.abs(fit.result_.statistics))] == "kind"
    assert "tested" not in fit.result_.status[[1, 6, 7]]
    assert cls.__name__ in fit.result_.summary()


@pytest.mark.parametrize("cls", [tpcm.PCM, tpcm.GCM, tpcm.TowerGCM])
def test_groups(cls):
    fit = cls(LinearRegression(), groups=[0, 0, 1, 2, 1], alpha=0.001, random_state=0).fit(
        X, 2 * X[:, 1] + NOISE
    )
    assert_array_equal(fit.get_support(), [True, True, False, False, False])


@pytest.mark.parametrize("cls", [tpcm.GCM, tpcm.TowerGCM])
def test_a_level_that_never_occurs_changes_no_gcm(cls):
    frame = pd.DataFrame({"sex": np.where(X[:, 1] == 1, "M", "F"), "age": NOISE[::-1]})
    two, three = (
        cls(LinearRegression(), random_state=0)
        .fit(frame.astype({"sex": pd.CategoricalDtype(levels)}), Y)
        .result_
        for levels in (["F", "M"], ["F", "M", "U"])
    )
    assert two.terms.tolist() == three.terms.tolist() == ["sex=M", "age"]
    assert two.importances[0] > 0.5 and "* sex=M" in two.summary()
    assert_allclose(three.importances, two.importances, rtol=1e-3)
    assert_allclose(three.neg_log10_pvalues, two.neg_log10_pvalues, rtol=1e-3)


@pytest.mark.parametrize("cls", [tpcm.PCM, tpcm.GCM])
def test_refitting_methods_with_a_learner_for_counts_or_for_named_columns(cls):
    frame, counts = pd.DataFrame(X - 0.5, columns=list("abcde")), np.round(np.exp(Y))
    learner = HistGradientBoostingRegressor(loss="poisson", max_iter=5)
    with pytest.raises(ValueError, match="pass an x_estimator"):
        cls(learner, random_state=0).fit(frame, counts)
    assert cls(learner, x_estimator=Ridge(), random_state=0).fit(frame, counts).pvalues_[1] < 0.01
    named = make_pipeline(ColumnTransformer([("kept", "passthrough", list("abc"))]), Ridge())
    search = GridSearchCV(named, {"ridge__alpha": [1, 2]}, cv=2)
    assert cls(search, random_state=0).fit(frame, Y).pvalues_[1] < 0.01


def test_pcm_does_not_depend_on_ys_origin():
    near, far = (tpcm.PCM(Ridge(), random_state=0).fit(X, Y + offset).pvalues_ for offset in (0, 1e9))
    assert_allclose(far, near, rtol=0.01)


def test_refitting_methods_refuse_a_frozen_estimator():
    with pytest.raises(ValueError, match="frozen"):
        tpcm.GCM(FrozenEstimator(LinearRegression().fit(X, Y))).fit(X, Y)


def test_a_few_draws_do_not_flatten_tower_gcms_effects():
    class Own:
        def fit(self, rows):
            return self

        def resample(self, rows, columns, n_draws, random_state):
            return ar1(4).resample(rows, columns, n_draws, random_state)

    rows = ar1(4).sample(10_000, 0)
    y = rows[:, 1] + np.random.default_rng(1).normal(size=10_000)
    fit = tpcm.TowerGCM(LinearRegression(), Own(), n_resamples=1, random_state=0).fit(rows, y)
    assert fit.result_.importances[1] == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("law", [random_hmm("shared", 2, 4), random_hmm("genotype", 3, 4), ar1(4)])
def test_rows_and_their_redraws_may_share_a_seed(law):
    rows = law.sample(40_000, 0)
    joint, apart = np.corrcoef(np.hstack([rows, law.knockoffs(rows, 0)]).T), ~np.eye(4, dtype=bool)
    assert_allclose(joint[:4, 4:][apart], joint[:4, :4][apart], atol=0.025)
    assert_allclose(joint[4:, 4:], joint[:4, :4], atol=0.025)
    mean, drawn = law.conditional_means(rows)[:, 0], law.resample(rows, [0], 1, 0)[0, :, 0]
    assert abs(np.corrcoef(drawn - mean, rows[:, 0] - mean)[0, 1]) < 0.02
