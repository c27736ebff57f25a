"""A model that fits a frame alone gets that frame, in every method."""

import datetime
import decimal
from typing import ClassVar

import lightgbm as lgb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xgboost as xgb
from catboost import CatBoostClassifier, CatBoostRegressor
from numpy.testing import assert_allclose, assert_array_equal
from polars.testing import assert_frame_equal
from scipy import sparse
from sklearn import ensemble
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_selector, make_column_transformer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

import tpcm
from tpcm.data._table import as_table
from tpcm.towers._feed import as_frames

N = 240
RNG = np.random.default_rng(0)
CODES = RNG.integers(3, size=N)
TEXT = pd.DataFrame(
    {"dose": RNG.normal(size=N), "site": np.array(list("abc"))[CODES], "visits": RNG.poisson(3, N)}
)
Y = 1.5 * TEXT.dose.to_numpy() + 3 * (CODES == 1) + RNG.normal(size=N)
FRAMES = {
    "text": TEXT,
    "numbered": TEXT.assign(site=pd.Categorical(CODES)),
    "polars": pl.from_pandas(TEXT),
}
QUIET = {"iterations": 30, "depth": 3, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
METHODS = [tpcm.TowerOmnibus, tpcm.TowerPCM, tpcm.HRT, tpcm.TowerGCM, tpcm.PCM, tpcm.GCM]


def encoded(last, text=("site",)):
    text = text if callable(text) else list(text)
    return make_pipeline(
        make_column_transformer(
            ("passthrough", ["dose", "visits"]), (OneHotEncoder(sparse_output=False), text)
        ),
        last,
    )


WRAPPERS = {
    "calibrator": CalibratedClassifierCV(encoded(LogisticRegression()), cv=2, ensemble=False),
    "target": TransformedTargetRegressor(encoded(Ridge())),
    "voter": ensemble.VotingRegressor([("only", encoded(Ridge()))]),
    "stack": ensemble.StackingRegressor([("only", encoded(Ridge()))], cv=2),
}


def assert_finds_both(method, model, X, y=Y):
    cheap = {"n_folds": 3, "n_resamples": 4, "pool_size": 8, "tail": "normal"}
    selector = method(model, random_state=0, n_jobs=1)
    selector.set_params(**{name: value for name, value in cheap.items() if name in selector.get_params()})
    selector.fit(X, y > 1 if hasattr(model, "predict_proba") else y)
    assert selector.pvalues_[:2].max() < 0.01


@pytest.mark.parametrize(
    ("wrapper", "frame", "method"),
    [
        (wrapper, list(FRAMES)[(w + m) % len(FRAMES)], method)
        for w, wrapper in enumerate(WRAPPERS)
        for m, method in enumerate(METHODS)
    ],
)
def test_wrappers_frames_and_methods(wrapper, frame, method):
    """Every pair of the three meets."""
    assert_finds_both(method, WRAPPERS[wrapper], FRAMES[frame])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "model",
    [
        encoded(Ridge(), make_column_selector(dtype_exclude=["number", "category"])),
        make_pipeline(make_column_transformer((SplineTransformer(), [0]), (OneHotEncoder(), [1])), Ridge()),
        CatBoostRegressor(cat_features=[1], **QUIET),
    ],
    ids=["by type", "by place", "CatBoost"],
)
def test_columns_that_a_model_picks_stay_where_they_are(model, method):
    assert_finds_both(method, model, TEXT)


LABELS = {
    "numbers": [1, 2, 3],
    "numerals": ["1", "2", "3"],
    "fractions": [0.5, 1.5, 2.5],
    "intervals": pd.interval_range(0, 3),
    "dates": pd.date_range("2020", periods=3),
    "mixed": [1, "two", 3.5],
}


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    "model",
    [
        None,
        Ridge(),
        ensemble.HistGradientBoostingRegressor(max_iter=15),
        lgb.LGBMRegressor(n_estimators=15, verbose=-1, n_jobs=1),
        xgb.XGBRegressor(n_estimators=15, max_depth=2, n_jobs=1, enable_categorical=True),
    ],
    ids=lambda model: type(model).__name__,
)
def test_categories_of_any_type_are_not_numbers(model, labels):
    assert_finds_both(
        tpcm.TowerPCM, model, TEXT.assign(site=pd.Categorical.from_codes(CODES, LABELS[labels]))
    )


DAYS = pd.Series(pd.date_range("2020-03-01", periods=4, freq="37h"))
ZOO = pd.DataFrame(
    {
        "single": np.float32([0.1, 2, np.nan, 4]),
        "small": np.uint8([1, 2, 3, 250]),
        "nullable": pd.array([1, None, 3, 4], "Int64"),
        "flag": [True, False, True, True],
        "maybe": pd.array([True, None, False, True], "boolean"),
        "text": ["u", "v", None, "u"],
        "string": pd.array(["u", "v", None, "u"], "string"),
        "ordered": pd.Categorical(["low", "high", None, "low"], ["low", "middle", "high"], ordered=True),
        "time": DAYS.mask(DAYS.index == 1),
        "zoned": DAYS.dt.tz_localize("Europe/Paris"),
        "wait": DAYS - DAYS[0],
    }
)


def rebuilt(frame):
    table = as_table(frame).rows()
    return as_frames(table, None)[0](table.values)


def test_a_frame_comes_back_as_it_was():
    more = ZOO.assign(
        month=DAYS.dt.to_period("M"),
        sparse=pd.arrays.SparseArray([0.0, 0, 1, 0]),
        objects=pd.Series([1, 2, 3, 4], dtype=object),
        arrow=pd.array([1, None, 3, 4], "int32[pyarrow]"),
    )
    for frame in (more, ZOO[["small"]], ZOO[["small", "flag"]].set_axis([0, 1], axis=1)):
        pd.testing.assert_frame_equal(rebuilt(frame), frame, check_column_type=False)
    other = pl.from_pandas(ZOO).with_columns(
        day=pl.col("time").dt.date(), level=pl.col("text").cast(pl.Enum(["v", "u", "w"]))
    )
    assert_frame_equal(rebuilt(other), other, categorical_as_str=True)
    assert rebuilt(other).schema == other.schema
    arrow = pa.Table.from_pandas(ZOO.drop(columns="ordered"))
    assert rebuilt(arrow).to_pylist() == arrow.to_pylist()


class Witness(RegressorMixin, BaseEstimator):
    seen: ClassVar[set] = set()

    def fit(self, X, y):
        self.predict(X)
        return self

    def predict(self, X):
        self.seen.add((type(X), *map(str, X.columns), *map(str, X.dtypes)))
        return np.asarray(X["dose"]) + np.asarray(X["visits"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("frame", ["text", "polars"])
def test_every_call_sees_the_users_types(frame, method):
    X = FRAMES[frame]
    Witness.seen.clear()
    settings = {"x_estimator": Witness()} if method is tpcm.PCM else {}
    method(Witness(), random_state=0, n_jobs=1, **settings).fit(
        X[["dose", "site"]], Y, covariates=X["visits"]
    )
    assert Witness.seen == {(type(X), *X.columns, *map(str, X.dtypes))}


@pytest.mark.parametrize("model", [WRAPPERS["target"], CatBoostRegressor(cat_features=["site"], **QUIET)])
def test_knockoffs_say_why_they_cannot_pass_the_frame(model):
    with pytest.raises(ValueError, match="each column and its copy"):
        tpcm.Knockoffs(model).fit(TEXT, Y)


@pytest.mark.parametrize("frame", FRAMES)
def test_a_fitted_wrapper_gets_the_frame(frame):
    X = FRAMES[frame]
    model = clone(WRAPPERS["voter"]).fit(X[:100], Y[:100])
    result = tpcm.tower_test(X[100:], Y[100:], model, tpcm.GaussianCopula().fit(X))
    assert result.pvalues[:2].max() < 1e-4


@pytest.mark.parametrize("with_covariates", [False, True])
@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize("library", ["lightgbm", "xgboost", "catboost"])
def test_native_boosters_beside_covariates(library, as_frame, with_covariates):
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(N, 4)), columns=list("abcd"))
    y = data.a + data.d + np.random.default_rng(2).normal(size=N)
    inputs = data.iloc[:120, : 4 if with_covariates else 3]
    inputs = inputs if as_frame else inputs.to_numpy()
    if library == "lightgbm":
        booster = lgb.train({"verbose": -1, "num_threads": 1}, lgb.Dataset(inputs, y[:120]), 10)
    elif library == "xgboost":
        booster = xgb.train({"nthread": 1, "max_depth": 2}, xgb.DMatrix(inputs, y[:120]), 10)
    else:
        booster = CatBoostRegressor(**QUIET).fit(inputs, y[:120])
    X = data.iloc[120:, :3]
    result = tpcm.tower_test(X, y[120:], booster, tpcm.Gaussian().fit(X), covariates=data.d[120:])
    assert result.tower == "trees"
    assert result.pvalues[0] < 1e-3


def test_a_catboost_classifier_with_gaps_in_its_categories():
    X = TEXT.assign(site=TEXT.site.mask(TEXT.index % 20 == 0))
    assert_finds_both(tpcm.TowerPCM, CatBoostClassifier(cat_features=["site"], **QUIET), X)


def test_a_model_that_fits_no_form_gives_each_reason():
    with pytest.raises(
        ValueError, match=r"(?s)as it was given.*convert string.*indicator.*out of the valid range"
    ):
        tpcm.TowerPCM(PoissonRegressor()).fit(TEXT, Y)
    with pytest.raises(ValueError, match=r"clinic|not a column"):
        tpcm.TowerPCM(encoded(Ridge(), ["clinic"])).fit(TEXT, Y)


WHEN = np.random.default_rng(3).integers(17_000, 19_000, N)
STAMPS = pd.Series(WHEN.astype("M8[D]").astype("M8[s]"))


@pytest.mark.parametrize(
    ("column", "numbers"),
    [
        (STAMPS, WHEN),
        (STAMPS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"), WHEN),
        (STAMPS.dt.date, WHEN),
        (STAMPS.astype("timestamp[s][pyarrow]"), WHEN),
        (STAMPS - pd.Timestamp(0), WHEN),
        ([datetime.timedelta(int(day)) for day in WHEN], WHEN),
        (STAMPS.dt.to_period("M"), WHEN.astype("M8[D]").astype("M8[M]").astype(int)),
        ([decimal.Decimal(int(day)) for day in WHEN], WHEN),
    ],
)
def test_times_are_days_and_periods_their_numbers(column, numbers):
    y = Y + (WHEN - 18_000) / 300
    found, expected = (
        tpcm.TowerGCM(Ridge(), n_folds=2, random_state=0).fit(TEXT.assign(when=when), y).result_
        for when in (column, 1.0 * numbers)
    )
    assert_allclose(found.importances, expected.importances, rtol=1e-6)
    assert found.pvalues[3] < 1e-6


def test_a_frame_with_dates_is_transformed():
    X = TEXT[["dose"]].assign(when=STAMPS)
    selector = tpcm.TowerPCM(Ridge(), random_state=0).fit(X, Y + (WHEN - 18_000) / 100)
    assert selector.transform(X).tolist() == X.to_numpy().tolist()
    pd.testing.assert_frame_equal(selector.set_output(transform="pandas").transform(X), X)


def test_a_regressor_is_no_model_of_x():
    with pytest.raises(TypeError, match="x_model must be an object with fit and resample"):
        tpcm.TowerPCM(Ridge(), Ridge()).fit(TEXT, Y)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_a_sparse_matrix_is_its_dense_one(kind):
    X = np.random.default_rng(4).poisson(0.4, (N, 4))
    found, expected = (
        tpcm.TowerPCM(Ridge(), random_state=0).fit(form(X[:, :3]), Y + 3 * X[:, 0], form(X[:, 3:]))
        for form in (kind, np.asarray)
    )
    assert_array_equal(found.pvalues_, expected.pvalues_)
    assert_array_equal(found.transform(kind(X[:, :3])).toarray(), expected.transform(X[:, :3]))


@pytest.mark.parametrize(
    ("X", "covariates", "message"),
    [
        (TEXT.assign(tags=[[1]] * N), None, "'tags' of X holds collections"),
        (pl.DataFrame({"tags": [[1]] * N}), None, "'tags' of X holds collections"),
        (TEXT.assign(odd=[datetime.date(2020, 1, 1), 1.5] * (N // 2)), None, "'odd' of X mixes"),
        (TEXT.assign(z=1j), None, "real numbers"),
        (FRAMES["polars"].lazy(), None, "lazy frame"),
        (sparse.csr_array((10**6, 10**5)), None, "too large to make dense"),
        (TEXT, {"age": [1, 2], "sex": [1]}, "'sex' of covariates has shape"),
        (TEXT, {"age": 3}, "'age' of covariates has shape"),
        (TEXT, np.zeros((N, 4001)), "at most 4000"),
    ],
)
def test_data_that_cannot_be_read_is_named(X, covariates, message):
    with pytest.raises(ValueError, match=message):
        tpcm.TowerPCM(Ridge()).fit(X, Y, covariates)


def test_too_many_workers_are_refused_before_any_starts():
    with pytest.raises(ValueError, match="at most 1024"):
        tpcm.GCM(n_jobs=5000).fit(TEXT, Y)
