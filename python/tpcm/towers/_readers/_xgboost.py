"""XGBoost, read from its binary (UBJSON) dump, whose arrays need no parsing."""

import json
import math
from collections.abc import Sequence
from itertools import pairwise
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
    Integers,
    Trees,
    Unsupported,
    check_width,
    codes_by_column,
    labelled_columns,
    last_at_most,
    last_below,
    level_cells,
    positions,
    starts,
)

_LINKS: dict[str, Link] = {
    "reg:squarederror": Link.identity,
    "reg:squaredlogerror": Link.identity,
    "reg:pseudohubererror": Link.identity,
    "reg:absoluteerror": Link.identity,
    "reg:quantileerror": Link.identity,
    "reg:logistic": Link.logistic,
    "binary:logistic": Link.logistic,
    "count:poisson": Link.exp,
    "reg:gamma": Link.exp,
    "reg:tweedie": Link.exp,
    "survival:cox": Link.exp,
}

# UBJSON's markers for numbers.
_DTYPES = {
    ord(marker): np.dtype(">" + code)
    for marker, code in zip("iUIlLdD", ["i1", "u1", "i2", "i4", "i8", "f4", "f8"], strict=True)
}

# In the order of the dump, which sorts its keys.
_TREE_FIELDS = (
    "categories",
    "categories_nodes",
    "categories_sizes",
    "default_left",
    "left_children",
    "right_children",
    "split_conditions",
    "split_indices",
    "split_type",
)


def read_estimator(model: Any, levels: Levels) -> Ensemble:
    booster = model.get_booster()
    best = booster.attr("best_iteration")
    missing = np.nan if model.missing is None else float(np.float32(model.missing))
    return read_booster(booster, levels, None if best is None else int(best) + 1, missing)


def read_booster(
    booster: Any, levels: Levels, n_rounds: int | None = None, missing: float = np.nan
) -> Ensemble:
    """By default all rounds count: unlike the estimators, `Booster.predict` ignores `best_iteration`."""
    config = json.loads(booster.save_config())["learner"]
    parameters, kind = config["learner_model_param"], config["gradient_booster"]["name"]
    check_width(levels, int(parameters["num_feature"]))
    if kind not in ("gbtree", "dart"):
        raise Unsupported(f"booster={kind}")
    if int(parameters["num_class"]) > 1:
        raise Unsupported(f"a multi-class objective ({config['objective']['name']})")
    if int(parameters["num_target"]) > 1:
        raise Unsupported(f"a model with {parameters['num_target']} outputs")
    link, offset = _link(config["objective"]["name"], parameters["base_score"])

    dump = bytes(booster.save_raw("ubj"))
    first_tree = _lookup(dump, "iteration_indptr")
    n_trees = int(first_tree[-1 if n_rounds is None else min(n_rounds, len(first_tree) - 1)])
    if n_trees == 0:
        raise Unsupported("a booster with no trees")
    trees = _read_trees(dump, n_trees)
    if kind == "dart":
        trees.value *= np.repeat(_lookup(dump, "weight_drop")[:n_trees], trees.sizes)

    columns = {j: _code_cells(codes, missing) for j, codes in codes_by_column(trees).items()}
    trees.recode(columns | _level_columns(dump, levels, missing))
    if math.isfinite(missing):
        trees.treat_as_missing(trees.feature >= 0, last_below([missing])[0], last_at_most([missing])[0])
    return trees.to_ensemble(len(levels), offset, link)


def _link(objective: str, base_score: str) -> tuple[Link, float]:
    """Our link and offset. `base_score` is on the scale of the response, and in brackets since 3.1."""
    if objective not in _LINKS:
        raise Unsupported(f"objective={objective}")
    link, base = _LINKS[objective], float(np.float32(base_score.strip("[]")))
    if link == Link.identity:
        return link, base
    if link == Link.exp and base > 0:
        return link, math.log(base)
    # Versions differ on whether they clip a probability outside this range.
    if link == Link.logistic and 1e-6 <= base <= 1 - 1e-6:
        # In single precision, as XGBoost has it: near 1 the rounding of 1 / base is far from negligible.
        return link, -math.log(np.float32(1) / np.float32(base) - np.float32(1))
    raise Unsupported(f"base_score={base:g} with objective={objective}")


def _read_trees(dump: bytes, n_trees: int) -> Trees:
    fields, counts = _tree_fields(dump, n_trees)
    sizes = counts["left_children"]
    root = np.repeat(starts(sizes)[:-1], sizes)
    left, right = fields["left_children"], fields["right_children"]
    is_split = left >= 0
    splits = np.flatnonzero(is_split)
    if (root[splits] + np.minimum(left, right)[splits] <= splits).any():
        raise Unsupported("trees that were grown again after pruning")

    # Pruning leaves dead nodes behind.
    alive = np.zeros(root.size, dtype=np.bool_)
    alive[root] = alive[(root + left)[splits]] = alive[(root + right)[splits]] = True
    renumbered = np.cumsum(alive) - 1
    left, right = (np.where(is_split, renumbered[root + c] - renumbered[root], -1) for c in (left, right))

    condition = fields["split_conditions"][alive]  # a threshold, or a leaf's value
    trees = Trees(
        sizes=np.add.reduceat(alive, starts(sizes)[:-1], dtype=np.int64),
        feature=np.where(is_split, fields["split_indices"], -1)[alive],
        left=left[alive],
        right=right[alive],
        missing_right=fields["default_left"][alive] == 0,
        value=np.where(is_split[alive], 0.0, condition.astype(np.float64)),
        cut=last_below(condition),
    )
    is_categorical = is_split & (fields["split_type"] != 0)
    if is_categorical.any():
        owners = fields["categories_nodes"] + np.repeat(starts(sizes)[:-1], counts["categories_nodes"])
        owner = np.repeat(owners, fields["categories_sizes"])
        used = is_categorical[owner]
        trees.sets = CategorySets(
            is_categorical[alive], renumbered[owner[used]], fields["categories"][used], members_go_right=True
        )
    return trees


def _code_cells(codes: Floats, missing: float) -> Cells:
    """A number's category is the whole part of its float32; a negative number has none."""
    bounds = np.union1d(codes, codes + 1).astype(np.float32)
    if math.isfinite(missing):
        bounds = np.union1d(bounds, [np.float32(missing), np.nextafter(np.float32(missing), np.inf)])
    seen = np.append(-1.0, np.where(bounds == missing, np.nan, np.floor(bounds)))
    return Cells(last_below(bounds), seen)


def _level_columns(dump: bytes, levels: Levels, missing: float) -> dict[int, Cells]:
    """Since 3.1 a model fitted on a frame keeps its labels and recodes by them. Others take the codes."""
    labelled = labelled_columns(levels)
    known = _lookup(dump, "enc") if labelled and _key("enc") + b"[" in dump else []
    recodes = any(len(entry["values"]) for entry in known)
    columns = {}
    for j, labels in labelled.items():
        codes = np.arange(len(labels), dtype=np.float64)
        seen = _recode(j, labels, known[j]) if recodes else codes
        columns[j] = level_cells(np.where(codes == missing, np.nan, seen))
    return columns


def _recode(column: int, labels: Sequence[Any], known: dict[str, Any]) -> Floats:
    if "offsets" in known:
        text = known["values"].tobytes()
        # XGBoost measures labels in characters but stores them as UTF-8, so it can confuse them.
        if not text.isascii():
            raise Unsupported(f"column {column} has category labels that are not ASCII")
        seen = positions(labels, (text[a:b].decode() for a, b in pairwise(known["offsets"])))
    else:
        seen = positions(labels, known["values"].tolist())
    if np.isnan(seen).any():
        raise Unsupported(f"column {column} has categories that the model was not fitted on")
    return seen


def _key(name: str) -> bytes:
    return b"L" + len(name).to_bytes(8, "big") + name.encode()


def _lookup(dump: bytes, name: str) -> Any:
    """The array stored under a key that occurs once."""
    at = dump.find(_key(name) + b"[")
    if at < 0:
        raise Unsupported(f"this version of XGBoost does not save {name}")
    return _decode(dump, at + len(_key(name)))[0]


def _tree_fields(dump: bytes, n_trees: int) -> tuple[dict[str, NDArray[Any]], dict[str, Integers]]:
    """Each field of the first trees, end to end, and its length in each tree.

    Jumping from key to key is several times faster than decoding the whole document.
    """
    # A typed array is "[$", the type's marker, "#L", an 8-byte count and the items.
    keys = [_key(name) + b"[$" for name in _TREE_FIELDS]
    at = dump.find(_key("trees") + b"[")
    found = [dump.find(key, at) for key in keys]
    if at < 0 or found != sorted(found) or found[0] < 0:
        raise Unsupported("this version of XGBoost saves its trees in an unknown layout")
    dtypes = [_DTYPES[dump[position + len(key)]] for position, key in zip(found, keys, strict=True)]
    blocks: list[list[bytes]] = [[] for _ in keys]
    steps = [(key, len(key) + 11, t.itemsize, out) for key, t, out in zip(keys, dtypes, blocks, strict=True)]
    for _ in range(n_trees):
        for key, skip, itemsize, out in steps:
            first = dump.index(key, at) + skip
            at = first + itemsize * int.from_bytes(dump[first - 8 : first], "big")
            out.append(dump[first:at])
    fields: dict[str, NDArray[Any]] = {}
    counts: dict[str, Integers] = {}
    for name, dtype, out in zip(_TREE_FIELDS, dtypes, blocks, strict=True):
        fields[name] = np.frombuffer(b"".join(out), dtype).astype(dtype.newbyteorder("="))
        counts[name] = np.fromiter(map(len, out), np.int64, n_trees) // dtype.itemsize
    return fields, counts


def _decode(dump: bytes, at: int) -> tuple[Any, int]:
    """The number, counted array or object that starts at `at`, and where it ends."""
    marker, at = dump[at], at + 1
    if marker in _DTYPES:
        end = at + _DTYPES[marker].itemsize
        if _DTYPES[marker].kind == "f":
            return np.frombuffer(dump, _DTYPES[marker], 1, at).item(), end
        return int.from_bytes(dump[at:end], "big", signed=marker != ord("U")), end
    if marker == ord("{"):
        members = {}
        while dump[at] != ord("}"):
            length, at = _decode(dump, at)
            name = dump[at : at + length].decode()
            members[name], at = _decode(dump, at + length)
        return members, at + 1
    if marker == ord("[") and dump[at] == ord("$") and dump[at + 1] in _DTYPES:
        dtype = _DTYPES[dump[at + 1]]
        count, at = _decode(dump, at + 3)
        return np.frombuffer(dump, dtype, count, at), at + count * dtype.itemsize
    if marker == ord("[") and dump[at] == ord("#"):
        count, at = _decode(dump, at + 1)
        items = []
        for _ in range(count):
            item, at = _decode(dump, at)
            items.append(item)
        return items, at
    raise Unsupported("this version of XGBoost saves its model in an unknown layout")
