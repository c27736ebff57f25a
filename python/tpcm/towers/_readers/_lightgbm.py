"""LightGBM, read from its text dump, which is exact and much faster than `dump_model`."""

import re
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tpcm._core import Link
from tpcm.data._table import Levels
from tpcm.towers._nodes import Ensemble
from tpcm.towers._readers._shared import (
    CategorySets,
    Cells,
    Floats,
    Integers,
    Mask,
    Trees,
    Unsupported,
    check_width,
    codes_by_column,
    labelled_columns,
    level_cells,
    positions,
    ranges,
    set_bits,
    starts,
)

_LINKS: dict[str, Link] = {
    **dict.fromkeys(["regression", "regression_l1", "huber", "fair", "quantile", "mape"], Link.identity),
    "custom": Link.identity,  # predict gives the raw score
    **dict.fromkeys(["binary", "cross_entropy"], Link.logistic),
    **dict.fromkeys(["poisson", "gamma", "tweedie"], Link.exp),
}

# A node's decision_type has two flags, and above them the kind of value that counts as missing.
_CATEGORICAL, _DEFAULT_LEFT = 1, 2
_MISSING_NONE, _MISSING_ZERO = 0, 1

# Before any tree sees it, x in (_BELOW_ZERO, _ZERO] becomes 0.
_ZERO = float(np.float32(1e-35))
_BELOW_ZERO = float(np.nextafter(-_ZERO, -np.inf))


def read_estimator(model: Any, levels: Levels) -> Ensemble:
    if hasattr(model, "classes_") and callable(model.objective_):
        raise Unsupported("a classifier with a custom objective gives no probabilities")
    if getattr(model, "pred_early_stop", False):
        raise Unsupported("pred_early_stop")
    return read_booster(model.booster_, levels)


def read_booster(booster: Any, levels: Levels) -> Ensemble:
    check_width(levels, booster.num_feature())
    # Like predict, the dump stops at best_iteration.
    text = booster.model_to_string().partition("\nend of trees\n")[0]
    head, _, body = text.partition("\nTree=0\n")
    header = {key: value for key, _, value in (line.partition("=") for line in head.split("\n"))}
    link, scale = _link(header)
    # The dump rounds sigmoid to six digits. A booster reloads itself from it unless it is kept for training.
    in_training = hasattr(booster, "train_set") and header.get("objective", "").startswith("binary")
    if in_training and float(booster.params.get("sigmoid", 1)) != scale:
        raise Unsupported("a sigmoid of more than six digits with keep_training_booster")
    if "\nis_linear=1" in body:
        raise Unsupported("linear_tree")
    if not body:
        raise Unsupported("a booster with no trees")

    trees, zero_is_missing = _read_trees("\n" + body)
    trees.value *= scale / trees.sizes.size if "average_output" in header else scale
    columns = {j: _code_cells(codes) for j, codes in codes_by_column(trees).items()}
    trees.recode(columns | _level_columns(booster.pandas_categorical, levels), zero_is_missing)
    trees.treat_as_missing(zero_is_missing, _BELOW_ZERO, _ZERO)
    return trees.to_ensemble(len(levels), link=link)


def _link(header: dict[str, str]) -> tuple[Link, float]:
    """Our link, and the factor that the raw score takes on its way in."""
    if header["num_tree_per_iteration"] != "1":
        raise Unsupported(f"a multi-class objective ({header.get('objective', 'custom')})")
    name, *options = header.get("objective", "custom").split()
    if name not in _LINKS:
        raise Unsupported(f"objective={name}")
    if "sqrt" in options:
        raise Unsupported("reg_sqrt")
    if name != "binary":
        return _LINKS[name], 1.0
    return Link.logistic, float(dict(option.split(":") for option in options)["sigmoid"])


def _read_trees(body: str) -> tuple[Trees, Mask]:
    """The trees, each with its splits and then its leaves, and the nodes that take 0 for missing."""
    n_leaves = _numbers(body, "num_leaves", np.int64)
    sizes = 2 * n_leaves - 1
    tree_start = starts(sizes)
    splits = ranges(tree_start[:-1], n_leaves - 1)
    n_splits = np.repeat(n_leaves - 1, n_leaves - 1)

    def spread(at_splits: NDArray[Any], at_leaves: float) -> NDArray[Any]:
        out = np.full(tree_start[-1], at_leaves, dtype=at_splits.dtype)
        out[splits] = at_splits
        return out

    def children(key: str) -> Integers:
        child = _numbers(body, key, np.int64)  # leaf i is written as ~i
        return spread(np.where(child < 0, n_splits + ~child, child), -1)

    feature = spread(_numbers(body, "split_feature", np.int32), -1)
    decision = spread(_numbers(body, "decision_type", np.int32), 0)
    threshold = spread(_numbers(body, "threshold", np.float64), 0.0)
    value = np.zeros(feature.size)
    value[feature < 0] = _numbers(body, "leaf_value", np.float64)

    is_categorical = (decision & _CATEGORICAL) != 0
    missing_kind = (decision >> 2) & 3
    # A split that met no missing value in training takes NaN for 0. A set never holds NaN.
    missing_right = np.where(missing_kind == _MISSING_NONE, threshold < 0, (decision & _DEFAULT_LEFT) == 0)
    splits_zero = (threshold > _BELOW_ZERO) & (threshold < _ZERO)
    trees = Trees(
        sizes=sizes,
        feature=feature,
        left=children("left_child"),
        right=children("right_child"),
        missing_right=missing_right | is_categorical,
        value=value,
        cut=np.where(splits_zero, np.where(threshold < 0, _BELOW_ZERO, _ZERO), threshold),
    )
    if is_categorical.any():
        trees.sets = _read_sets(body, sizes, is_categorical, threshold)
    return trees, (missing_kind == _MISSING_ZERO) & ~is_categorical


def _read_sets(body: str, sizes: Integers, is_categorical: Mask, threshold: Floats) -> CategorySets:
    n_sets = _numbers(body, "num_cat", np.int64)
    # A tree with sets lists where each one's words start, from 0, and where the last ends. A set has at
    # least one word, so the steps down are those from one tree to the next.
    steps = np.diff(_numbers(body, "cat_boundaries", np.int64))
    n_words = steps[steps > 0]
    words = _numbers(body, "cat_threshold", np.uint32)

    # A categorical split's threshold is the number of its set within the tree.
    owners = np.flatnonzero(is_categorical)
    set_of_node = np.repeat(starts(n_sets)[:-1], sizes)[owners] + threshold[owners].astype(np.int64)
    bits = set_bits(words[ranges(starts(n_words)[set_of_node], n_words[set_of_node])])
    first_bit = 32 * starts(n_words[set_of_node])
    owner = np.searchsorted(first_bit, bits, side="right") - 1
    return CategorySets(is_categorical, owners[owner], bits - first_bit[owner], members_go_right=False)


def _numbers(body: str, key: str, dtype: DTypeLike) -> NDArray[Any]:
    """One field of all trees, end to end."""
    return np.fromstring(" ".join(re.findall(f"\n{key}=(.+)", body)), dtype=dtype, sep=" ")


def _code_cells(codes: Floats) -> Cells:
    """A number's category is its whole part, so all of (-1, 1) is category 0."""
    bounds = np.union1d(codes, codes + 1)
    edges = np.where(bounds == 0, -1.0, np.nextafter(bounds, -np.inf))
    return Cells(edges, np.append(-1.0, bounds))


def _level_columns(known: list[list[Any]] | None, levels: Levels) -> dict[int, Cells]:
    """The k-th Categorical is recoded to the k-th list from training; a new label becomes NaN."""
    labelled = labelled_columns(levels)
    if known is None or not labelled:  # fitted on an array, or given one: codes pass unchanged
        return {j: level_cells(np.arange(len(labels))) for j, labels in labelled.items()}
    if len(known) != len(labelled):
        raise Unsupported(f"the model was fitted on {len(known)} categorical columns, not {len(labelled)}")
    return {
        j: level_cells(positions(labels, fitted))
        for (j, labels), fitted in zip(labelled.items(), known, strict=True)
    }
