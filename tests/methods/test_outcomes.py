"""A y of several classes, and survival."""

from functools import partial

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from catboost import CatBoostClassifier
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

import tpcm
from bench import outcomes
from tests.helpers import ar1, random_hmm, with_gaps
from tests.methods.test_error_rates import assert_valid
from tpcm.options._policy import policy
from tpcm.outcomes._cox import CoxFit, RiskSets
from tpcm.outcomes._survival import as_records

METHODS = [tpcm.TowerOmnibus, tpcm.TowerPCM]
LAW = ar1(4)
X = LAW.sample(300, 0)
RNG = np.random.default_rng(1)
CLASSES = np.array(["low", "middle", "high"])[np.digitize(2 * X[:, 0] + RNG.logistic(size=300), [-1.5, 1])]
TIMES, ENDS = RNG.exponential(size=(2, 300)) * [np.exp(-X[:, 0]), np.full(300, 2)]
SURVIVAL = as_records(TIMES <= ENDS, np.minimum(TIMES, ENDS))


def fit(method, model, y, X=X, **arguments):
    return method(model, tpcm.Gaussian(), n_resamples=4, random_state=0, n_jobs=1).fit(X, y, **arguments)


def null_pvalues(method, make, repeats):
    for seed in range(repeats):
        X, y, causes = make(seed)
        selector = method(outcomes.linear_learner(y), tpcm.Gaussian("banded", 1), random_state=seed, n_jobs=1)
        yield selector.fit(X, y).pvalues_[~causes]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "make",
    [
        partial(outcomes.make_classes, 300, 3, "bent", 0.6),
        partial(outcomes.make_classes, 300, 10, "linear", 0.6),
        outcomes.NULLS["20% censored, bent"],
        outcomes.NULLS["80% censored, not proportional"],
    ],
    ids=["3 classes", "10 classes", "20% censored", "80% censored"],
)
def test_null_rates(make, method):
    assert_valid(list(null_pvalues(method, make, 8)), (0.1, 0.01))


def test_a_null_that_drives_censoring_where_hazards_cross(monkeypatch):
    def pvalue(seed):
        rng = np.random.default_rng(seed)
        X, waits = rng.normal(size=(3000, 2)), rng.exponential(size=(2, 3000))
        time, end = waits[0] ** np.exp(X[:, 0]), waits[1] / np.exp(X.sum(axis=1))
        return fit(tpcm.TowerOmnibus, Ridge(), as_records(time <= end, np.minimum(time, end)), X).pvalues_[1]

    assert_valid([pvalue(seed) for seed in range(10)], (0.05,))
    monkeypatch.setattr(policy, "strata_exponent", 0)
    assert max(pvalue(seed) for seed in range(3)) < 0.05


@pytest.mark.parametrize("name", ["3 classes, bent", "20% censored, bent"])
def test_bends_are_found_where_wald_tests_are_blind(name):
    _, selected, causes = outcomes.pvalues_of(outcomes.POWERS[name], True, 0)
    assert selected[0, causes].sum() >= 4 and selected[2, causes].sum() <= 1


def test_the_cox_fit_is_scikit_survivals_with_ties():
    y = as_records(SURVIVAL["event"], SURVIVAL["time"].round(1))
    sets, no_tower = RiskSets(y["event"], y["time"]), np.zeros((len(X), 1))
    ours = CoxFit(sets, X, [np.array([1])]).refitted(no_tower)[:, 0]
    theirs = CoxPHSurvivalAnalysis(0.1).fit(X[:, [0, 2, 3]], y).predict(X[:, [0, 2, 3]])
    assert_allclose(ours - ours.mean(), theirs - theirs.mean(), atol=0.01)

    strata = (X[:, 2] > 0).astype(int)
    within = sets.expected_within(ours[:, None], strata[:, None])[:, 0]
    for rows in (strata == 0, strata == 1):
        at_risk = y["time"][rows] >= y["time"][rows & y["event"], None]
        shares = at_risk * np.exp(ours[rows])
        assert_allclose(within[rows], (shares / shares.sum(axis=1, keepdims=True)).sum(axis=0))


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (None, CLASSES),
        (lgb.LGBMClassifier(n_estimators=10, verbose=-1, n_jobs=1), CLASSES),
        (xgb.XGBClassifier(n_estimators=5, max_depth=2, n_jobs=1), CLASSES),
        (CatBoostClassifier(10, verbose=0, allow_writing_files=False, thread_count=1), CLASSES),
        (None, SURVIVAL),
        (make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()), SURVIVAL),
        (CoxnetSurvivalAnalysis(n_alphas=5), SURVIVAL),
        (RandomSurvivalForest(3, min_samples_leaf=15), SURVIVAL),
        (GradientBoostingSurvivalAnalysis(n_estimators=10), SURVIVAL),
        (xgb.XGBRegressor(objective="survival:cox", n_estimators=10, max_depth=2, n_jobs=1), SURVIVAL),
    ],
    ids=lambda each: type(each).__name__,
)
def test_default_learners_and_the_users_own(model, y):
    pvalues = fit(tpcm.TowerPCM, model, y).pvalues_
    assert pvalues[0] < 1e-3 < pvalues[1:].min()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("model", "y"), [(LogisticRegression(), CLASSES), (Ridge(), SURVIVAL)])
def test_beside_gaps_labels_covariates_and_row_groups(method, model, y):
    frame = pd.DataFrame(with_gaps(X[:, :3], 0.03, gap=np.nan)).assign(site=list("uvw") * 100)
    selector = method(model, random_state=0, n_jobs=1)
    pvalues = selector.fit(frame, y, covariates=X[:, 3], row_groups=np.arange(300) // 2).pvalues_
    assert pvalues[0] < 1e-3 < pvalues[1:].min()


def test_only_the_order_of_the_times_counts():
    other = np.rec.fromarrays([np.sqrt(SURVIVAL["time"]), SURVIVAL["event"]], names="days,died")
    assert_array_equal(*(fit(tpcm.TowerOmnibus, Ridge(), y).pvalues_ for y in (SURVIVAL, other)))


def test_integers_are_numbers_and_categories_are_classes():
    codes = np.unique(CLASSES, return_inverse=True)[1]
    assert fit(tpcm.TowerOmnibus, Ridge(), codes).result_.diagnostics.outcome == "numbers"
    coded, named = (fit(tpcm.TowerOmnibus, LogisticRegression(), y) for y in (pd.Categorical(codes), CLASSES))
    assert_array_equal(coded.pvalues_, named.pvalues_)
    first = named.result_.to_frame().iloc[0]
    assert (first["class"], np.sign(first["importance"])) in [("high", 1), ("low", -1)]


@pytest.mark.parametrize(
    ("model", "y", "tower"),
    [
        (LogisticRegression(), CLASSES, "linear"),
        (make_pipeline(SplineTransformer(), LogisticRegression()), CLASSES, "additive"),
        (RandomForestClassifier(5, min_samples_leaf=10, random_state=0), CLASSES, "trees"),
        (CoxPHSurvivalAnalysis(), SURVIVAL, "linear"),
    ],
)
def test_fast_towers_equal_the_generic_one(model, y, tower):
    chain = random_hmm("genotype", 3, 4)
    calls = chain.sample(300, 0).astype(float)
    model.fit(calls, y)
    labels = np.searchsorted(model.classes_, y) if y is CLASSES else None
    function, same_y = (model.predict, y) if labels is None else (model.predict_proba, pd.Categorical(labels))
    fast = tpcm.tower_test(calls, y, model, chain, adjust=False)
    generic = tpcm.tower_test(calls, same_y, function, chain, adjust=False)
    assert (fast.tower, generic.tower) == (tower, "generic")
    assert_allclose(fast.statistics, generic.statistics, atol=1e-4)


@pytest.mark.parametrize("method", [tpcm.HRT, tpcm.PCM, tpcm.GCM, tpcm.TowerGCM, tpcm.Knockoffs])
@pytest.mark.parametrize(("y", "name"), [(CLASSES, "several classes"), (SURVIVAL, "right-censored survival")])
def test_the_other_methods_refuse_by_name(method, y, name):
    with pytest.raises(ValueError, match=f"{method.__name__} takes .* not of {name}; use TowerOmnibus"):
        method().fit(X, y)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (Ridge(), CLASSES, "must be a classifier"),
        (None, np.append(CLASSES[1:], "lone"), "only one row has y = lone"),
        (None, np.arange(300).astype(str), "300 levels|300 classes"),
        (LogisticRegression(), SURVIVAL, "is a classifier"),
        (None, np.column_stack([TIMES <= ENDS, TIMES]), r"structured array of \(event, time\)"),
        (None, np.rec.fromarrays([TIMES, ENDS]), "the event comes first"),
        (None, as_records(TIMES <= ENDS, TIMES - 1), "time of follow-up"),
        (None, as_records(TIMES < 0, TIMES), r"0 event\(s\)"),
    ],
)
def test_bad_outcomes_are_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        tpcm.TowerOmnibus(model).fit(X, y)
