"""The regressors of `tpcm select --estimator`. Each is a classifier where y has classes."""

import importlib
from typing import Any

from sklearn import ensemble, linear_model
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tpcm.learners import AdditiveSplines
from tpcm.outcomes import Outcome

# The start of the names of each library's classes.
_BOOSTERS = {"lightgbm": "LGBM", "xgboost": "XGB", "catboost": "CatBoost"}


def _booster(name: str, kind: str, threads: int | None) -> Any:
    try:
        library = importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"--estimator {name} could not be imported ({error}). Run: pip install {name}"
        ) from error
    settings: dict[str, dict[str, Any]] = {
        "lightgbm": {"verbose": -1, "n_jobs": threads},
        "xgboost": {"enable_categorical": True, "learning_rate": 0.1, "max_depth": 4, "n_jobs": threads},
        "catboost": {
            "iterations": 300,
            "verbose": 0,
            "allow_writing_files": False,
            "thread_count": threads,
            "random_state": 0,
        },
    }
    return getattr(library, _BOOSTERS[name] + kind)(**settings[name])


def named_estimator(name: str, y: Outcome, threads: int | None) -> Any:
    kind = "Classifier" if y.has_classes else "Regressor"
    if name in _BOOSTERS:
        return _booster(name, kind, threads)
    if name == "forest":
        forest = getattr(ensemble, f"RandomForest{kind}")
        return forest(200, min_samples_leaf=5, max_features="sqrt", n_jobs=threads or -1)
    if name == "boosting":
        return getattr(ensemble, f"HistGradientBoosting{kind}")(max_leaf_nodes=8)
    if name in ("splines", "lasso") and y.has_many_outputs:
        raise ValueError(
            f"--estimator {name} does not take more than two classes. Choose linear, forest or boosting."
        )
    if name == "splines":
        return AdditiveSplines(n_jobs=threads)
    if name == "lasso":
        return make_pipeline(StandardScaler(), linear_model.LassoCV())
    linear = linear_model.LogisticRegression(max_iter=1000) if y.has_classes else linear_model.RidgeCV()
    return make_pipeline(StandardScaler(), linear)
