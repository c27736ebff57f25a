"""Translate fitted tree models into an `Ensemble`, exactly or not at all."""

from collections.abc import Callable
from typing import Any

from tpcm.data._table import Levels
from tpcm.towers._nodes import Ensemble
from tpcm.towers._readers import _catboost, _lightgbm, _sklearn, _xgboost
from tpcm.towers._readers._shared import Unsupported

__all__ = ["Unsupported", "is_tree_model", "read_class_ensembles", "read_ensemble", "routes_missing"]

_Reader = Callable[[Any, Levels], Ensemble]

# Keyed by (package, class name), so that recognising a model imports nothing.
_READERS: dict[tuple[str, str], _Reader] = {
    ("sklearn", "DecisionTreeRegressor"): _sklearn.read_forest,
    ("sklearn", "DecisionTreeClassifier"): _sklearn.read_forest,
    ("sklearn", "RandomForestRegressor"): _sklearn.read_forest,
    ("sklearn", "RandomForestClassifier"): _sklearn.read_forest,
    ("sklearn", "ExtraTreesRegressor"): _sklearn.read_forest,
    ("sklearn", "ExtraTreesClassifier"): _sklearn.read_forest,
    ("sklearn", "BaseGradientBoosting"): _sklearn.read_boosting,
    ("sklearn", "BaseHistGradientBoosting"): _sklearn.read_histogram_boosting,
    ("lightgbm", "LGBMModel"): _lightgbm.read_estimator,
    ("lightgbm", "Booster"): _lightgbm.read_booster,
    ("xgboost", "XGBModel"): _xgboost.read_estimator,
    ("xgboost", "Booster"): _xgboost.read_booster,
    ("catboost", "CatBoost"): _catboost.read_model,
}


def is_tree_model(model: object) -> bool:
    """Whether the model's class has a reader. Its options may still be `Unsupported`."""
    found = _find_reader(model)
    return found is not None and (found[0] != "catboost" or _catboost.is_numeric(model))


def routes_missing(model: object) -> bool:
    """Whether it is a tree model that takes NaN."""
    return is_tree_model(model) and not type(model).__name__.startswith("GradientBoosting")


def read_ensemble(model: Any, levels: Levels) -> Ensemble:
    """The ensemble that equals a fitted model's `predict`, or a classifier's `predict_proba[:, 1]`.

    `levels` has an entry for each of the model's input columns. It is None where the ensemble's matrix
    holds the very number that the model gets. Where the model gets a pandas Categorical, it is the list
    of that column's categories, and the matrix holds positions in that list, or NaN.

    Raises `Unsupported` if there is no exact translation.
    """
    found = _find_reader(model)
    if found is None:
        raise Unsupported(f"{type(model).__name__} is not a known tree model")
    package, reader = found
    _check_predictions(model, package)
    if hasattr(model, "predict_proba") and getattr(model, "n_outputs_", 1) == 1 and len(model.classes_) != 2:
        raise Unsupported(f"a classifier must have two classes, not {len(model.classes_)}")
    return reader(model, levels)


def read_class_ensembles(model: Any, levels: Levels) -> list[Ensemble]:
    """One for each column of `predict_proba`. Empty for a booster, whose classes share a softmax."""
    if _find_reader(model) != ("sklearn", _sklearn.read_forest):
        return []
    _check_predictions(model, "sklearn")
    return _sklearn.read_class_forests(model, levels)


def _check_predictions(model: object, package: str) -> None:
    for cls in type(model).__mro__:
        if _package(cls) != package and not {"predict", "predict_proba"}.isdisjoint(vars(cls)):
            raise Unsupported(f"{cls.__name__} overrides the predictions of {package}")


def _find_reader(model: object) -> tuple[str, _Reader] | None:
    if _package(type(model)) == "sksurv":
        # Its boosters inherit from scikit-learn's, but keep their trees and losses in their own way.
        return None
    for cls in type(model).__mro__:
        if reader := _READERS.get((_package(cls), cls.__name__)):
            return _package(cls), reader
    return None


def _package(cls: type) -> str:
    return cls.__module__.partition(".")[0]
