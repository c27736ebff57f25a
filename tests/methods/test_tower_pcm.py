import pickle

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

import tpcm
from bench.reference import methods as twin
from tests.helpers import ar1
from tests.models.test_gaussian import mixed_frame

LAW = tpcm.GenotypeHMM.from_parameters(
    np.random.default_rng(0).uniform(0.15, 0.85, (8, 3)), np.full((8, 3), 1 / 3), np.full(8, 0.2)
)
X = LAW.sample(600, 0)
NOISE = np.random.default_rng(0).normal(size=600)
Y = X[:, 1] - X[:, 5] + NOISE


def test_the_published_algorithm_to_the_letter():
    fit = tpcm.TowerPCM(
        RandomForestRegressor(10), tpcm.GenotypeHMM(3), adjust=False, tail="normal", random_state=0
    ).fit(X, Y)
    x, y, result = X[fit.test_indices_], Y[fit.test_indices_], fit.result_
    means = twin.tower(fit.estimator_.predict, x, fit.x_model_.conditionals(x))
    eps, xi = y[:, None] - means, fit.estimator_.predict(x)[:, None] - means
    assert len(y) == 330
    assert_allclose(result.statistics, twin.statistic(eps, xi), atol=1e-5)
    assert_allclose(fit.pvalues_, stats.norm.sf(result.statistics))
    assert_allclose(result.importances, (eps * xi).mean(axis=0), atol=1e-6)
    assert_allclose(result.standard_errors, (eps * xi).std(axis=0) / np.sqrt(330), atol=1e-6)


def test_the_adjustment_equals_its_definition():
    model, covariate = Ridge().fit(X[:200], Y[:200]), np.arange(400) % 2
    x, y = X[200:], Y[200:]
    means = tpcm.tower_means(x, model, LAW)
    expected = [
        twin.adjusted_statistic(
            y - m, model.predict(x) - m, np.column_stack([m, covariate, np.delete(x, j, axis=1)])
        )
        for j, m in enumerate(means.T)
    ]
    assert_allclose(
        tpcm.tower_test(x, y, model, LAW, covariates=covariate, tail="normal").statistics, expected, atol=1e-5
    )


@parametrize_with_checks(
    [
        tpcm.TowerPCM(random_state=0),
        *(
            cls(Ridge(), random_state=0)
            for cls in (tpcm.HRT, tpcm.PCM, tpcm.GCM, tpcm.TowerGCM, tpcm.TowerOmnibus, tpcm.Knockoffs)
        ),
    ],
    expected_failed_checks=lambda _: {
        f"check_sample_weight_equivalence_on_{kind}_data": "a sampling weight is no count of repeats"
        for kind in ("dense", "sparse")
    },
)
@pytest.mark.filterwarnings("ignore:No features were selected")
def test_estimator_checks(estimator, check):
    check(estimator)


def test_in_a_pipeline_and_a_search_and_a_pickle():
    pipeline = make_pipeline(tpcm.TowerPCM(Lasso(), tpcm.GenotypeHMM(3), random_state=0), LinearRegression())
    search = GridSearchCV(pipeline, {"towerpcm__estimator__alpha": [0.05, 0.1]}, cv=2).fit(X, Y)
    selector = pickle.loads(pickle.dumps(search.best_estimator_[0]))
    assert_array_equal(selector.transform(X), X[:, [1, 5]])


@pytest.mark.parametrize(
    "estimator",
    [
        None,
        Ridge(),
        KNeighborsRegressor(20),
        make_pipeline(SimpleImputer(), Ridge()),
        HistGradientBoostingRegressor(max_iter=20),
        lgb.LGBMRegressor(n_estimators=20, verbose=-1, n_jobs=1),
        xgb.XGBRegressor(n_estimators=20, n_jobs=1),
        xgb.XGBRegressor(n_estimators=20, n_jobs=1, enable_categorical=True),
        make_pipeline(make_column_transformer((OneHotEncoder(), ["1:123:A:G"])), Ridge()),
    ],
)
def test_frames_keep_their_names_with_every_learner(estimator):
    frame = mixed_frame(600, 0).rename(columns={"kind": "1:123:A:G", "count": "a[<b], c"})
    frame.loc[::17, "skewed"] = np.nan
    y = 4 * (frame["1:123:A:G"] == "c") + NOISE
    fit = tpcm.TowerPCM(estimator, alpha=0.001, random_state=0).set_output(transform="pandas").fit(frame, y)
    assert list(fit.result_.names) == list(frame)
    assert list(fit.transform(frame)) == ["1:123:A:G"]


@pytest.mark.parametrize("estimator", [LogisticRegression(), Ridge()])
def test_two_classes_are_split_by_class_whatever_their_labels(estimator):
    case = np.sort(Y)[-40] <= Y
    codings = [
        case,
        case + 1,
        np.where(case, 5.0, -5.0),
        np.where(case, "yes", "no"),
        pd.Categorical(np.where(case, "b", "a")),
    ]
    fits = [tpcm.TowerPCM(estimator, FrozenEstimator(LAW), random_state=0).fit(X, y) for y in codings]
    assert case[fits[0].train_indices_].sum() == 18
    for fit in fits[1:]:
        assert_allclose(fit.result_.statistics, fits[0].result_.statistics, atol=1e-6)


@pytest.mark.parametrize(
    "settings", [{}, {"groups": np.arange(8) // 3, "estimator": RandomForestRegressor(5), "n_splits": 2}]
)
def test_one_seed_gives_the_same_bits_on_any_threads(settings):
    results = [tpcm.TowerPCM(random_state=1, n_jobs=n, **settings).fit(X, Y).result_ for n in (1, 2, 7)]
    assert len({result.statistics.tobytes() + result.importances.tobytes() for result in results}) == 1


def test_groups_come_in_order_of_first_appearance():
    fit = tpcm.TowerPCM(Lasso(0.2), FrozenEstimator(LAW), groups=list("zaazbabz"), random_state=0).fit(X, Y)
    assert list(fit.result_.names) == ["z", "a", "b"]
    assert list(fit.result_.status) == ["unused", "tested", "unused"]
    assert_array_equal(fit.get_support(), np.array(list("zaazbabz")) == "a")
    assert_array_equal(fit.pvalues_[[0, 2]], 1)
    assert np.isnan(fit.result_.statistics[[0, 2]]).all()


def test_rounding_noise_is_never_a_finding():
    rows = ar1(4).sample(500, 0)
    y = rows[:, 0] + rows[:, 1]
    exact = tpcm.tower_test(rows, y, LinearRegression().fit(rows, y), ar1(4), adjust=False, tail="normal")
    cancelled = tpcm.tower_test(
        rows, y, lambda x: (x[:, 0] + x[:, 1]).astype(np.float32) - x[:, 1].astype(np.float32), ar1(4)
    )
    assert list(exact.status[2:]) == ["unused"] * 2
    assert list(cancelled.status[1:]) == ["unused"] * 3


@pytest.mark.parametrize("adjust", [True, False])
@pytest.mark.parametrize("estimator", [Lasso(0.05), RandomForestRegressor(10)])
@pytest.mark.parametrize("x_model", [tpcm.GenotypeHMM(3), None])
def test_constant_and_duplicated_columns_are_never_findings(adjust, estimator, x_model):
    with pytest.warns(tpcm.TowerWarning, match="too collinear.*groups="):
        fit = tpcm.TowerPCM(estimator, x_model, adjust=adjust, random_state=0).fit(
            np.column_stack([X, np.ones(600), 2 - X[:, 1]]), Y
        )
    assert "tested" not in fit.result_.status[[1, 8, 9]]
    assert fit.get_support()[5]


def test_impossible_rows_are_left_out():
    freq = LAW.allele_freq_.copy()
    freq[1] = 0
    law = tpcm.GenotypeHMM.from_parameters(freq, LAW.cluster_weights_, LAW.jump_prob_)
    with pytest.warns(tpcm.TowerWarning, match="impossible"):
        result = tpcm.tower_test(X, Y, Ridge().fit(X, Y), law, adjust=False)
    assert result.diagnostics.n_test == np.sum(X[:, 1] == 0)
    assert result.pvalues[1] == 1


def test_covariates_are_given_to_the_regressor_and_redundant_ones_named():
    site = np.array(list("abc"))[np.arange(600) % 3]
    covariates = pd.DataFrame(
        {"site": site, "age": NOISE[::-1], "one": 1, "months": 12 * NOISE[::-1], "is_a": site == "a"}
    )
    with pytest.warns(tpcm.TowerWarning, match="one, months, is_a"):
        fit = tpcm.TowerPCM(Ridge(), random_state=0).fit(X, Y + 3 * covariates.age, covariates=covariates)
    assert fit.estimator_.coef_[-1] == pytest.approx(3, abs=0.3)
    assert len(fit.pvalues_) == 8
    assert "dropped covariates: one, months, is_a" in fit.result_.summary()


def test_a_users_own_law_needs_only_fit_and_resample():
    class Shuffle:
        def fit(self, X):
            self.rows = X

        def resample(self, X, columns, n_draws, random_state=None):
            return self.rows[:, columns][
                np.random.default_rng(random_state).integers(len(self.rows), size=(n_draws, len(X)))
            ]

    rows = ar1(4, 0).sample(600, 1)
    for cls in (tpcm.TowerPCM, tpcm.HRT, tpcm.TowerGCM, tpcm.TowerOmnibus):
        fit = cls(Ridge(), Shuffle(), alpha=0.01, random_state=0).fit(rows, rows[:, 2] + NOISE)
        assert_array_equal(fit.get_support(), [False, False, True, False])


def test_diagnostics():
    law = ar1(5, 0.6)
    rows = law.sample(20_000, 0)
    result = tpcm.tower_test(
        rows, rows[:, 0] + np.random.default_rng(1).normal(size=20_000), lambda x: x[:, 0], law, n_resamples=2
    )
    assert_allclose(result.leftover_variance, 1 / np.diag(law.precision_), atol=0.02)
    assert result.importances[0] == pytest.approx(0.64, abs=0.04)
    assert result.diagnostics.regressor_r2 == pytest.approx(0.5, abs=0.02)
    assert result.diagnostics.x_calibration == pytest.approx(1, abs=0.02)
    assert result.diagnostics.x_log_likelihood == pytest.approx(law.score(rows) / 5)
    assert (
        tpcm.tower_test(
            rows, rows[:, 1], lambda x: x[:, 0], ar1(5, 0.95), n_resamples=2
        ).diagnostics.x_calibration
        < 0.85
    )
    with pytest.warns(tpcm.TowerWarning, match="predicts nothing"):
        tpcm.TowerPCM(Lasso(10), random_state=0).fit(X, NOISE)


def test_progress_goes_to_standard_error(capsys):
    tpcm.TowerPCM(RandomForestRegressor(3), tpcm.GenotypeHMM(2), n_splits=2, verbose=True).fit(X, Y)
    out, err = capsys.readouterr()
    assert not out
    assert all(word in err for word in ("splits", "GenotypeHMM", "tower"))


FRAME = pd.DataFrame(X).add_prefix("v")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tpcm.TowerPCM().fit(X[:, 0], Y), "2D"),
        (lambda: tpcm.TowerPCM().fit(X, Y[1:]), "600 rows"),
        (lambda: tpcm.TowerPCM().fit(np.where(X == 2, np.inf, X), Y), "infinite"),
        (lambda: tpcm.TowerPCM().fit(X, np.where(Y > 2, np.nan, Y)), "y is missing"),
        (lambda: tpcm.TowerPCM().fit(X, np.ones(600)), "constant"),
        (lambda: tpcm.HRT().fit(X, np.array(list("abc") * 200)), "HRT takes.*several classes"),
        (lambda: tpcm.TowerPCM().fit(X, np.arange(600) == 0), "only one row"),
        (lambda: tpcm.TowerPCM().fit(X[:6], Y[:6]), "too few rows"),
        (lambda: tpcm.TowerPCM().fit(FRAME, pd.Series(Y)[::-1]), "different orders"),
        (lambda: tpcm.TowerPCM().fit(FRAME.assign(id=[f"s{i}" for i in range(600)]), Y), "ID"),
        (lambda: tpcm.TowerPCM().fit(X, Y, covariates=np.where(Y > 2, np.nan, 1)), "covariate0 is missing"),
        (lambda: tpcm.TowerPCM(train_size=1.0).fit(X, Y), "train_size"),
        (lambda: tpcm.TowerPCM(tail="exact").fit(X, Y), "tail"),
        (lambda: tpcm.TowerPCM(n_jobs=0).fit(X, Y), "n_jobs"),
        (lambda: tpcm.TowerPCM(groups=[0, 1]).fit(X, Y), "8 columns"),
        (lambda: tpcm.TowerPCM(Ridge(), tpcm.GenotypeHMM()).fit(X / 3, Y), "fractional"),
        (lambda: tpcm.TowerPCM(LogisticRegression()).fit(X, Y), "two classes"),
        (lambda: tpcm.TowerPCM(LinearSVC()).fit(X, Y > 0), "predict_proba"),
        (lambda: tpcm.tower_test(X, Y, Ridge(), LAW), "not fitted"),
        (lambda: tpcm.tower_test(X, Y, Ridge().fit(X, Y), tpcm.GenotypeHMM()), "not fitted"),
        (lambda: tpcm.tower_test(X, Y, Ridge().fit(X[:, 1:], Y), LAW), "7 columns"),
        (lambda: tpcm.tower_test(FRAME.iloc[:, ::-1], Y, Ridge().fit(FRAME, Y), LAW), "in order"),
        (lambda: tpcm.tower_test(X, Y, lambda x: np.full(len(x), np.nan), LAW), "NaN"),
        (lambda: tpcm.tower_test(X, Y, lambda x: x, LAW), "one number a row"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_groups_are_matched_to_columns_by_name():
    groups = pd.Series(["signal" if j in (1, 5) else "null" for j in range(8)], FRAME.columns)[::-1]
    assert_array_equal(
        np.flatnonzero(
            tpcm.TowerPCM(Ridge(), groups=groups, alpha=0.001, random_state=0).fit(FRAME, Y).get_support()
        ),
        [1, 5],
    )


def test_every_coding_of_two_classes_means_the_same():
    case = np.median(Y) < Y
    words = pd.Categorical(np.where(case, "case", "control"), ["control", "case"])
    model, by_word = LogisticRegression().fit(X, case), LogisticRegression().fit(X, words)
    expected = tpcm.tower_test(X, case, model, LAW, adjust=False).statistics
    assert_allclose(tpcm.tower_test(X, words, by_word, LAW, adjust=False).statistics, expected, atol=1e-4)
    assert_allclose(
        tpcm.tower_test(X, case + 1, lambda x: model.predict_proba(x)[:, 1], LAW, adjust=False).statistics,
        expected,
    )
    assert tpcm.TowerGCM(Ridge(), random_state=0).fit(X, words).result_.importances[1] > 0
    with pytest.raises(ValueError, match="code y alike"):
        tpcm.tower_test(X, words, model, LAW)


def test_a_fitted_regressors_covariates():
    covariates = pd.DataFrame({"age": NOISE[::-1], "sex": np.arange(600) % 2})
    model = Ridge().fit(FRAME.join(covariates), Y)
    with pytest.raises(ValueError, match="in order: age, sex"):
        tpcm.tower_test(FRAME, Y, model, LAW, covariates=covariates[["sex", "age"]])
    assert tpcm.tower_test(X, Y, lambda x: x @ model.coef_[:8], LAW, covariates=covariates).pvalues[1] < 1e-10
