"""What can be asked of a user's estimator before it is run."""

import copy
import inspect
from contextlib import suppress
from typing import Any

from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline


def library_of(model: Any) -> str:
    return type(model).__module__.partition(".")[0]


def unfreeze(model: Any) -> Any:
    while isinstance(model, FrozenEstimator):
        model = model.estimator
    return model


def is_frozen(model: Any) -> bool:
    """Marked as fitted; or with nothing to fit, as a plain function or a native booster."""
    return isinstance(model, FrozenEstimator) or (
        not hasattr(model, "fit")
        and (callable(model) or hasattr(model, "predict") or hasattr(model, "predict_proba"))
    )


def unwrap(model: Any) -> Any:
    """The model that does the predicting, inside freezes, searches and one-step pipelines."""
    model = unfreeze(model)
    if library_of(model) == "sklearn" and "SearchCV" in type(model).__name__:
        return unwrap(getattr(model, "best_estimator_", model.estimator))
    return unwrap(model[0]) if type(model) is Pipeline and len(model) == 1 else model


def _parameters(model: Any) -> dict[str, Any]:
    return dict(model.get_params()) if hasattr(model, "get_params") else {}


def seeded_copy(model: Any, seed: int, **defaults: Any) -> Any:
    """An unfitted copy. Every `random_state` in it that is None, and likewise each of `defaults`, gets a value."""
    try:
        model = clone(model, safe=False)
    except RuntimeError:
        # `clone` refuses a constructor that copies its arguments, as CatBoost's does.
        model = copy.deepcopy(model)
    defaults["random_state"] = seed
    unset = [key for key, value in _parameters(model).items() if value is None]
    given = {key: defaults[name] for key in unset if (name := key.split("__")[-1]) in defaults}
    if given and hasattr(model, "set_params"):
        model.set_params(**given)
    return model


def weight_keyword(model: Any) -> str:
    """The argument of `fit` that takes sampling weights."""
    if isinstance(model, Pipeline):
        return f"{model.steps[-1][0]}__{weight_keyword(model[-1])}"
    if library_of(model) == "sklearn" and "SearchCV" in type(model).__name__:
        return weight_keyword(model.estimator)
    if isinstance(model, TransformedTargetRegressor):
        return "sample_weight" if model.regressor is None else weight_keyword(model.regressor)
    parameters = inspect.signature(model.fit).parameters
    if "sample_weight" not in parameters and all(p.kind is not p.VAR_KEYWORD for p in parameters.values()):
        raise ValueError(
            f"{type(model).__name__} cannot take sample_weight in its fit; use an estimator that can, or "
            "estimator=None"
        )
    return "sample_weight"


def is_classifier(model: Any) -> bool:
    with suppress(AttributeError):
        if model.__sklearn_tags__().estimator_type == "classifier":
            return True
    # CatBoost's regressors have `classes_` too, with nothing in it.
    classes = getattr(model, "classes_", None)
    has_classes = classes is not None and len(classes) > 0
    return has_classes or hasattr(model, "predict_proba") or hasattr(model, "decision_function")


def libraries_in(model: Any) -> set[str]:
    """Of the model, of its parts, and of the classes that they inherit from."""
    model = unfreeze(model)
    parts = (model, *map(unfreeze, _parameters(model).values()))
    return {cls.__module__.partition(".")[0] for part in parts for cls in type(part).__mro__}


def picks_columns(model: Any) -> bool:
    """Whether some part of it treats columns by their name, place or type, and so needs them as they were given."""
    model = unfreeze(model)
    return any(isinstance(part, ColumnTransformer) for part in (model, *_parameters(model).values()))


def fitted_names(model: Any) -> list[str] | None:
    """Of the columns that it was fitted on, unless its library made them up."""
    inner = unwrap(model)
    if type(inner).__name__ == "Booster":
        names = inner.feature_name() if library_of(inner) == "lightgbm" else inner.feature_names
    else:
        names = getattr(model, "feature_names_in_", getattr(inner, "feature_names_", None))
    if names is None:
        return None
    names = [str(name) for name in names]
    made_up = ([f"{prefix}{j}" for j in range(len(names))] for prefix in ("Column_", ""))
    return None if names in made_up else names


def fitted_width(model: Any) -> int | None:
    inner = unwrap(model)
    if type(inner).__name__ == "Booster":
        return int(inner.num_feature() if library_of(inner) == "lightgbm" else inner.num_features())
    # A CatBoost model that was read from a file knows only its names.
    return getattr(model, "n_features_in_", None) or len(getattr(inner, "feature_names_", None) or ()) or None
