"""The functions of other columns that may join a group's regression, if its residuals correlate with them."""

from collections.abc import Sequence

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm.inference._proxies import Columns, Proxies, find_proxies

MAX_PAIRED = 12
_MAX_KIN = 4


def _standardised(rows: Array) -> Array:
    centred = rows - rows.mean(axis=1, keepdims=True)
    return np.asarray(centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-300))


def _kin(columns: Columns, hidden: Sequence[Array], focus: Sequence[Array], run: _core.Run) -> list[Array]:
    """The columns whose distance from their mean goes with a group's, as a product's goes with its factors'."""
    sizes = np.abs(columns.filled - columns.filled.mean(axis=0))
    least = 4 / np.sqrt(len(sizes))
    return [
        near.columns[near.correlations > least][:_MAX_KIN]
        for near in find_proxies(sizes, hidden, focus, run)[0]
    ]


def candidates(
    columns: Columns,
    hidden: Sequence[Array],
    focus: Sequence[Array],
    proxies: Sequence[Proxies],
    shared: Array,
    leading: Array,
    covariates: Array,
    run: _core.Run,
) -> tuple[Array, list[list[int]]]:
    """The pool, and each group's candidates in it. None depends on the group's own columns.

    They are a group's proxies and kin that are not `shared` already; two hinges and the square of each; and
    the products of pairs among its kin, and among the `leading` columns and the covariates. Columns of codes
    0, 1 and 2 are not bent, and two of them are multiplied only if both are covariates.
    """
    n, p = columns.filled.shape
    sample = columns.values[:: max(1, n // 256)]
    rich = ((sample == 0) | (sample == 1) | (sample == 2) | np.isnan(sample)).mean(axis=0) < 0.97
    common = np.concatenate([leading[:MAX_PAIRED], covariates[:MAX_PAIRED]])
    if p <= MAX_PAIRED and len(leading):
        common = np.arange(p)
    kin = _kin(columns, hidden, focus, run) if len(leading) and rich.any() else [common[:0]] * len(hidden)
    near = [np.concatenate([own.columns, more, common]) for own, more in zip(proxies, kin, strict=True)]
    pooled = np.unique(np.concatenate(near))
    straight, bent = pooled[~shared[pooled]], pooled[rich[pooled]]
    pairs = np.hstack(
        [
            np.sort(group)[np.array(np.triu_indices(len(group), 1))]
            for group in [common, *(k for k in kin if len(k) > 1)]
        ]
    )
    pairs = np.unique(pairs[:, rich[pairs].any(axis=0) | np.isin(pairs, covariates).all(axis=0)], axis=1)

    parts = [columns.filled.T[straight]]
    if len(bent):
        z = _standardised(columns.filled.T[bent])
        low, high = np.quantile(z[:, :: max(1, n // 256)], [0.3, 0.7], axis=1)[:, :, None]
        parts += [np.abs(z - low), np.abs(z - high), z * z]
    factors, place = np.unique(pairs, return_inverse=True)
    z, place = _standardised(columns.filled.T[factors]), place.reshape(pairs.shape)
    parts.append(z[place[0]] * z[place[1]])
    origins = np.hstack([np.tile(np.concatenate([straight, bent, bent, bent]), (2, 1)), pairs])
    chosen = []
    for inside, outside in zip(hidden, near, strict=True):
        allowed = np.zeros(p, dtype=bool)
        allowed[outside] = True
        allowed[inside] = False
        chosen.append(np.flatnonzero(allowed[origins[0]] & allowed[origins[1]]).tolist())
    return np.concatenate(parts).T, chosen
