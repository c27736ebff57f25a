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


def _all_pairs(group: Array) -> Array:
    return np.asarray(np.sort(group)[np.array(np.triu_indices(len(group), 1))])


def _telling_pairs(columns: Columns, pairs: Array, y: Array, most: int) -> Array:
    """Those whose products go most with what the factors leave of y. No other can bias a test much."""
    if pairs.shape[1] <= most:
        return pairs
    factors, place = np.unique(pairs, return_inverse=True)
    z, (first, second) = _standardised(columns.filled.T[factors]), place.reshape(pairs.shape)
    left = y - y.mean() - np.linalg.solve(z @ z.T + 1e-9 * len(y) * np.eye(len(z)), z @ (y - y.mean())) @ z
    weighted = z * left
    # One standard error includes the residuals, so that neither large ones nor a rare level rank high by chance.
    scores = (weighted @ z.T) ** 2 / np.maximum(weighted**2 @ (z * z).T, 1e-300)
    return pairs[:, np.argsort(-scores[first, second], kind="stable")[:most]]


def candidates(
    y: Array,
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
    the products of pairs among its kin, and among the `leading` columns and the covariates. Where those two sets
    have more than MAX_PAIRED columns each, y chooses as many products as that number would give.

    A wide X of codes 0, 1 and 2 alone is taken for genotypes, where each candidate costs much power. Its columns
    are not bent, and are multiplied only with covariates that are not codes.
    """
    n, p = columns.filled.shape
    sample = columns.values[:: max(1, n // 256)]
    rich = ((sample == 0) | (sample == 1) | (sample == 2) | np.isnan(sample)).mean(axis=0) < 0.97
    common = np.concatenate([leading, covariates])
    room = min(len(leading), MAX_PAIRED) + min(len(covariates), MAX_PAIRED)
    if p <= MAX_PAIRED and len(leading):
        common, room = np.arange(p), p
    kin = _kin(columns, hidden, focus, run) if len(leading) and rich.any() else [common[:0]] * len(hidden)
    near = [np.concatenate([own.columns, more, common]) for own, more in zip(proxies, kin, strict=True)]
    pooled = np.unique(np.concatenate(near))
    in_x = ~np.isin(np.arange(p), covariates)
    genotypes = in_x & (not len(leading) or (in_x.sum() > MAX_PAIRED and not rich[in_x].any()))
    straight, bent = pooled[~shared[pooled]], pooled[(rich | ~genotypes)[pooled]]
    # A function of an indicator is linear in it.
    bent = bent[rich[bent] | ((columns.filled.T[bent] != 0) & (columns.filled.T[bent] != 1)).any(axis=1)]

    def products(group: Array) -> Array:
        pairs = _all_pairs(group)
        return pairs[:, rich[pairs].any(axis=0) | ~genotypes[pairs].any(axis=0)]

    pairs = _telling_pairs(columns, products(common), y, room * (room - 1) // 2)
    pairs = np.unique(np.hstack([pairs, *(products(k) for k in kin if len(k) > 1)]), axis=1)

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
