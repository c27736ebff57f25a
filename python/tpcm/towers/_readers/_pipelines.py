"""Traces each output of a scikit-learn transformer to the one column that it is a function of."""

from typing import Any, NamedTuple

import numpy as np
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.impute import SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline

from tpcm.data._checks import Array
from tpcm.towers._estimators import library_of, unfreeze
from tpcm.towers._readers._shared import Unsupported

_ONE_FOR_ONE = (
    preprocessing.MaxAbsScaler,
    preprocessing.MinMaxScaler,
    preprocessing.OrdinalEncoder,
    preprocessing.PowerTransformer,
    preprocessing.QuantileTransformer,
    preprocessing.RobustScaler,
    preprocessing.StandardScaler,
)


class Source(NamedTuple):
    column: int
    is_unchanged: bool = True
    steps: Array | None = None  # where it jumps, if it is known to be constant in between


def _changed(source: Source, steps: Array | None = None) -> Source:
    return Source(source.column, False, steps if source.is_unchanged else source.steps)


def _widths(step: Any, n_inputs: int) -> list[int] | None:
    """How many outputs each input has, for a transformer that treats each column by itself."""
    kind = type(step)
    if kind in _ONE_FOR_ONE or (
        kind is preprocessing.FunctionTransformer and isinstance(step.func, np.ufunc)
    ):
        return [1] * n_inputs
    if kind in (preprocessing.SplineTransformer, preprocessing.TargetEncoder):
        return [len(step.get_feature_names_out()) // n_inputs] * n_inputs
    if kind is preprocessing.OneHotEncoder:
        return list(step._n_features_outs)
    if kind is preprocessing.PolynomialFeatures and n_inputs == 1:
        return [step.n_output_features_]
    return None


def trace(step: Any, sources: list[Source]) -> list[Source]:
    """The source of each output, given that of each input. Raises `Unsupported` if an output could have two."""
    step = unfreeze(step)
    kind = type(step)
    if (
        step is None
        or step == "passthrough"
        or (kind is preprocessing.FunctionTransformer and step.func is None)
    ):
        return sources
    if step == "drop":
        return []
    if kind is Pipeline:
        for _, part in step.steps:
            sources = trace(part, sources)
        return sources
    if kind is FeatureUnion:
        return [output for _, part in step.transformer_list for output in trace(part, sources)]
    if kind is ColumnTransformer:
        outputs = []
        for name, part, _ in step.transformers_:
            if chosen := [sources[j] for j in step._transformer_to_input_indices[name]]:
                outputs += trace(part, chosen)
        return outputs
    if isinstance(step, SelectorMixin) and library_of(step) == "sklearn":
        return [sources[j] for j in step.get_support(indices=True)]
    if kind is SimpleImputer:
        is_kept = [step.keep_empty_features or fill == fill for fill in step.statistics_]
        flagged = step.indicator_.features_ if step.add_indicator else []
        change = (lambda source: source) if step.missing_values != step.missing_values else _changed
        return [change(sources[j]) for j in np.flatnonzero(is_kept)] + [_changed(sources[j]) for j in flagged]
    if kind is preprocessing.Binarizer:
        return [_changed(source, np.array([step.threshold])) for source in sources]
    if kind is preprocessing.KBinsDiscretizer:
        bins = [_changed(source, edges[1:-1]) for source, edges in zip(sources, step.bin_edges_, strict=True)]
        counts = [1] * len(bins) if step.encode == "ordinal" else step.n_bins_
        return [source for source, count in zip(bins, counts, strict=True) for _ in range(count)]
    if (widths := _widths(step, len(sources))) is None:
        raise Unsupported(f"{kind.__name__} may mix columns")
    return [_changed(source) for source, width in zip(sources, widths, strict=True) for _ in range(width)]
