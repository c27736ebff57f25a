"""CatBoost with numeric features, read from its JSON dump."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from tpcm._core import Link
from tpcm.data._table import Levels
from tpcm.towers._nodes import Ensemble
from tpcm.towers._readers._shared import (
    Floats,
    Integers,
    Trees,
    Unsupported,
    check_width,
    labelled_columns,
    last_at_most,
)


class _Tree(NamedTuple):
    """One entry a node. A child comes after its parent."""

    feature: Integers
    left: Integers
    right: Integers
    border: Floats
    value: Floats


def is_numeric(model: Any) -> bool:
    """Categories, text and embeddings enter its trees through hashed statistics, which are not read."""
    kinds = ("cat", "text", "embedding")
    if model.is_fitted():
        return not any(getattr(model, f"get_{kind}_feature_indices")() for kind in kinds)
    return all(model.get_params().get(f"{kind}_features") is None for kind in kinds)


def read_model(model: Any, levels: Levels) -> Ensemble:
    with TemporaryDirectory() as folder:
        path = Path(folder) / "model.json"
        model.save_model(str(path), format="json")
        dump = json.loads(path.read_text(encoding="utf-8"))
    features = dump["features_info"]["float_features"]
    check_width(levels, len(features))
    scale, bias = dump["scale_and_bias"]
    if len(bias) > 1:
        raise Unsupported(f"a model with {len(bias)} outputs")
    if labelled_columns(levels):
        raise Unsupported("categories that the model takes for numbers")
    parts = [
        *map(_symmetric_tree, dump.get("oblivious_trees", ())),
        *map(_nested_tree, dump.get("trees", ())),
    ]
    nodes = _Tree(*map(np.concatenate, zip(*parts, strict=True)))
    nan_is_high = np.array([feature["nan_value_treatment"] == "AsTrue" for feature in features])
    trees = Trees(
        sizes=np.array([len(part.feature) for part in parts]),
        feature=nodes.feature,
        left=nodes.left,
        right=nodes.right,
        missing_right=nan_is_high[nodes.feature],
        value=scale * nodes.value,
        cut=last_at_most(nodes.border.astype(np.float32)),
    )
    return trees.to_ensemble(len(levels), sum(bias), _link(model))


def _link(model: Any) -> Link:
    if hasattr(model, "predict_proba"):
        return Link.logistic
    # The plain `CatBoost` class predicts the raw score, whatever its loss.
    is_regressor = any(cls.__name__ == "CatBoostRegressor" for cls in type(model).__mro__)
    counts = str(model.get_all_params().get("loss_function")).startswith(("Poisson", "Tweedie"))
    return Link.exp if is_regressor and counts else Link.identity


def _symmetric_tree(tree: dict[str, Any]) -> _Tree:
    """All nodes of a level share a split. Split k sets bit k of the leaf's number, so the last is the root's."""
    splits, leaves = (tree["splits"] or [])[::-1], np.array(tree["leaf_values"], dtype=np.float64)
    widths = 2 ** np.arange(len(splits) + 1)
    feature = np.repeat([*(split["float_feature_index"] for split in splits), -1], widths)
    border = np.repeat([*(split["border"] for split in splits), 0.0], widths)
    left = np.where(feature < 0, -1, 2 * np.arange(len(feature)) + 1)
    value = np.append(np.zeros(len(leaves) - 1), leaves)
    return _Tree(feature, left, np.where(feature < 0, -1, left + 1), border, value)


def _nested_tree(root: dict[str, Any]) -> _Tree:
    nodes, rows = [root], []
    for node in nodes:
        if split := node.get("split"):
            rows.append((split["float_feature_index"], len(nodes), len(nodes) + 1, split["border"], 0.0))
            nodes += [node["left"], node["right"]]
        else:
            rows.append((-1, -1, -1, 0.0, node["value"]))
    return _Tree(*map(np.array, zip(*rows, strict=True)))
