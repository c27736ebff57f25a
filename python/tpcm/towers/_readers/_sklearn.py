"""scikit-learn's trees, forests and both kinds of gradient boosting."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tpcm._core import Link
from tpcm.data._table import Levels
from tpcm.towers._nodes import Ensemble
from tpcm.towers._readers._shared import (
    CategorySets,
    Cells,
    Floats,
    Trees,
    Unsupported,
    check_width,
    labelled_columns,
    last_at_most,
    level_cells,
    positions,
    set_bits,
    starts,
)

# Our link, and the factor that the raw score takes on its way in.
_LINKS: dict[str, tuple[Link, float]] = {
    "IdentityLink": (Link.identity, 1.0),
    "LogLink": (Link.exp, 1.0),
    "LogitLink": (Link.logistic, 1.0),
    "HalfLogitLink": (Link.logistic, 2.0),
}
_BITS_IN_A_SET = 256


def read_forest(model: Any, levels: Levels) -> Ensemble:
    """A forest, or a tree as a forest of one."""
    check_width(levels, model.n_features_in_)
    if model.n_outputs_ != 1:
        raise Unsupported(f"a model with {model.n_outputs_} outputs")
    estimators = getattr(model, "estimators_", [model])
    return _read_trees(estimators, 1 / len(estimators), levels).to_ensemble(len(levels))


def read_class_forests(model: Any, levels: Levels) -> list[Ensemble]:
    """One for each class's probability."""
    ensemble, estimators = read_forest(model, levels), getattr(model, "estimators_", [model])
    shares = np.concatenate([estimator.tree_.value[:, 0] for estimator in estimators]) / len(estimators)
    return [replace(ensemble, value=np.ascontiguousarray(leaves)) for leaves in shares.T]


def read_boosting(model: Any, levels: Levels) -> Ensemble:
    check_width(levels, model.n_features_in_)
    link, factor = _link(model)
    offset = factor * _initial_score(model)
    # Early stopping has already shortened estimators_.
    trees = _read_trees(model.estimators_[:, 0], factor * model.learning_rate, levels)
    return trees.to_ensemble(len(levels), offset, link)


def read_histogram_boosting(model: Any, levels: Levels) -> Ensemble:
    check_width(levels, model.n_features_in_)
    link, factor = _link(model)
    predictors = [predictor for (predictor,) in model._predictors]
    nodes = _join_records([predictor.nodes for predictor in predictors])
    is_split = nodes["is_leaf"] == 0
    trees = Trees(
        sizes=np.array([predictor.nodes.size for predictor in predictors]),
        feature=np.where(is_split, nodes["feature_idx"], -1),
        left=nodes["left"],
        right=nodes["right"],
        missing_right=nodes["missing_go_to_left"] == 0,
        value=factor * nodes["value"],
        cut=nodes["num_threshold"],
    )

    categories = {}
    if model.is_categorical_ is not None:
        # The model encodes its categorical columns and moves them first.
        order = np.argsort(~model.is_categorical_, kind="stable")
        trees.feature = np.where(is_split, order[trees.feature], -1)
        encoder = model._preprocessor.named_transformers_["encoder"]
        categories = dict(zip(order.tolist(), encoder.categories_, strict=False))

        bitsets = [predictor.raw_left_cat_bitsets for predictor in predictors]  # each (sets, words)
        first_set = np.cumsum([0] + [len(bitset) for bitset in bitsets[:-1]])
        is_categorical = is_split & (nodes["is_categorical"] != 0)
        owners = np.flatnonzero(is_categorical)
        rows = np.repeat(first_set, trees.sizes)[owners] + nodes["bitset_idx"][owners]
        owner, code = np.divmod(set_bits(np.concatenate(bitsets)[rows].ravel()), _BITS_IN_A_SET)
        trees.sets = CategorySets(is_categorical, owners[owner], code, members_go_right=False)

    columns = {j: _category_cells(j, known) for j, known in categories.items() if levels[j] is None}
    for j, labels in labelled_columns(levels).items():
        seen = positions(labels, _as_labels(categories[j])) if j in categories else _as_numbers(j, labels)
        columns[j] = level_cells(seen)
    trees.recode(columns)
    return trees.to_ensemble(len(levels), factor * model._baseline_prediction.item(), link)


def _read_trees(estimators: Sequence[Any], scale: float, levels: Levels) -> Trees:
    # The pickling state holds views of the node records, so this is one call a tree and no copy.
    states = [estimator.tree_.__getstate__() for estimator in estimators]
    start = starts(np.array([state["node_count"] for state in states]))
    feature, left, right = np.empty((3, start[-1]), dtype=np.int32)
    missing_left, (value, cut) = np.empty(start[-1], dtype=np.bool_), np.empty((2, start[-1]))
    fields = {
        "feature": feature,
        "left_child": left,
        "right_child": right,
        "missing_go_to_left": missing_left,
        "threshold": cut,
    }
    # A tree's records stay in the cache while its fields are copied.
    for state, first, end in zip(states, start.tolist(), start[1:].tolist(), strict=False):
        for name, column in fields.items():
            column[first:end] = state["nodes"][name]
        # (nodes, 1, 1) for a regressor, (nodes, 1, 2) class fractions for a classifier
        value[first:end] = state["values"][:, 0, -1]
    value *= scale
    splits = np.flatnonzero(np.maximum(feature, -1, out=feature) >= 0)
    cut[splits] = last_at_most(cut[splits])
    trees = Trees(
        sizes=np.diff(start),
        feature=feature,
        left=left,
        right=right,
        missing_right=~missing_left,
        value=value,
        cut=cut,
    )
    trees.recode({j: level_cells(_as_numbers(j, labels)) for j, labels in labelled_columns(levels).items()})
    return trees


def _join_records(records: list[NDArray[np.void]]) -> NDArray[np.void]:
    # Joined as bytes: NumPy would compare the record types and copy field by field.
    return np.concatenate([block.view(np.uint8) for block in records]).view(records[0].dtype)


def _link(model: Any) -> tuple[Link, float]:
    loss = model._loss
    name = type(loss.link).__name__
    if name not in _LINKS or model.n_trees_per_iteration_ != 1:
        raise Unsupported(f"the loss {type(loss).__name__}")
    return _LINKS[name]


def _initial_score(model: Any) -> float:
    from sklearn.dummy import DummyClassifier, DummyRegressor

    init = model.init_
    if isinstance(init, str):  # "zero"
        return 0.0
    if type(init) is DummyRegressor:
        response = np.asarray(init.constant_, dtype=np.float64).ravel()
    elif type(init) is DummyClassifier and init.strategy == "prior":
        eps = np.finfo(np.float64).eps
        response = np.clip(init.class_prior_[1:], eps, 1 - eps)
    else:
        raise Unsupported(f"init={type(init).__name__}")
    return float(model._loss.link.link(response).item())


def _as_labels(categories: np.ndarray) -> list[Any]:
    """NumPy lists times in nanoseconds as integers, which equal no label."""
    kind = categories.dtype.kind
    return list((categories.astype(f"{kind}8[us]") if kind in "mM" else categories).tolist())


def _as_numbers(column: int, labels: Sequence[Any]) -> Floats:
    """Where scikit-learn wants numbers it takes a Categorical's labels, not its codes."""
    try:
        return np.asarray(labels, dtype=np.float64)
    except (TypeError, ValueError):
        raise Unsupported(f"column {column} is numeric to the model, but its labels are not") from None


def _category_cells(column: int, known: NDArray[Any]) -> Cells:
    """A number is a category only if it equals one exactly; all others count as missing."""
    if any(isinstance(label, str) for label in known):
        raise Unsupported(f"column {column} holds numbers, but the model's categories are text")
    values = _as_numbers(column, known.tolist())  # ascending, NaN last
    values = values[~np.isnan(values)]
    seen = np.full(2 * values.size + 1, np.nan)
    seen[1::2] = np.arange(values.size)
    edges = np.column_stack([np.nextafter(values, -np.inf), values]).ravel()
    # Categories one float64 apart leave an empty cell between them.
    keep = np.diff(edges, prepend=-np.inf) > 0
    return Cells(edges[keep], seen[np.append(keep, True)])
