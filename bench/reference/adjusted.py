"""The whole adjusted statistic of one group, straight from docs/mathematics.md, with one least squares a step."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass
class Rows:
    """The test rows. Columns of `x` with one id are one variable."""

    y: Array
    x: Array  # NaN for missing
    ids: Array
    expected: Array  # stands in for the missing entries
    strength: Array  # of each column's variable
    covariates: Array
    policy: Any
    pooled: bool = False
    row_groups: Array | None = None

    def __post_init__(self) -> None:
        self.n, self.p = self.x.shape
        self.raw = np.column_stack([self.x, self.covariates])
        self.filled = np.column_stack([np.where(np.isnan(self.x), self.expected, self.x), self.covariates])
        self.z = unit(self.filled)
        self.observed = unit(np.where(np.isnan(self.raw), np.nanmean(self.raw, axis=0), self.raw))
        self.given = list(range(self.p, self.raw.shape[1]))
        order = np.argsort(-self.strength, kind="stable")
        self.ranked = [self.columns([v]) for v in dict.fromkeys(self.ids[order[self.strength[order] > 0]])]

    def columns(self, variables: Any) -> list[int]:
        return np.flatnonzero(np.isin(self.ids, variables)).tolist()

    def is_gappy(self, c: int) -> bool:
        return bool(np.isnan(self.raw[:, c]).any())


def unit(x: Array) -> Array:
    """Centred columns of length one; constant ones are zero."""
    centred = x - x.mean(axis=0)
    length = np.linalg.norm(centred, axis=0)
    return np.asarray(centred / np.where(length > 1e-9 * np.linalg.norm(x, axis=0), length, np.inf))


def hat_matrix(regressors: list[Array], n: int) -> Array:
    design = np.column_stack([np.ones(n) / np.sqrt(n), *map(unit, regressors)])
    return np.asarray(design @ np.linalg.pinv(design, rcond=1e-6))


def shared_columns(rows: Rows) -> list[int]:
    policy, c = rows.policy, len(rows.given)
    room = min(int(policy.shared_share * rows.n) - c, policy.max_shared)
    factor_room = min(int(policy.factor_share * rows.n), policy.max_shared_with_factors) - c
    shared = []
    unused = (rows.columns([v]) for v in dict.fromkeys(rows.ids[rows.strength == 0]))
    for columns in [*rows.ranked, *(columns for columns in unused if len(columns) > 2)]:
        width = len(columns) + rows.pooled * sum(map(rows.is_gappy, columns))
        if width <= factor_room and (width <= room or width > 2):
            shared += columns
            room, factor_room = room - width * (width <= room), factor_room - width
    return shared + rows.given


def ranked_proxies(z: Array, group: list[int], used: list[int], count: int) -> dict[int, float]:
    closeness = np.abs(z.T @ z[:, used]).max(axis=1)
    order = [c for c in np.argsort(-closeness, kind="stable").tolist() if c not in group]
    return {c: closeness[c] for c in order[:count]}


def is_function(x: Array, of: Array) -> bool:
    both = ~np.isnan(x + of)
    agreement = np.sign(np.subtract.outer(x[both], x[both])), np.sign(np.subtract.outer(of[both], of[both]))
    is_monotone = any(((agreement[0] == 0) | (agreement[0] == sign * agreement[1])).all() for sign in (1, -1))
    return bool(is_monotone and both.sum() >= max(3, np.sum(~np.isnan(x)) / 2))


def is_determined(rows: Rows, group: list[int], used: list[int]) -> bool:
    strong = ranked_proxies(rows.z, group, used, rows.policy.copy_proxies)

    def determined(j: int) -> bool:
        sources = [*strong, *ranked_proxies(rows.z, group, [j], 1)] if strong else []
        x = rows.raw[:, j]
        return len(set(x[~np.isnan(x)])) <= 1 or any(is_function(x, rows.raw[:, c]) for c in sources)

    return all(map(determined, used))


def effect_on_y(rows: Rows, c: int, r: float, shared: list[int]) -> float:
    """A bound, in standard errors, on the effect of a proxy whose correlation with the group is r."""
    z, y, is_seen = rows.observed, rows.y - rows.y.mean(), ~np.isnan(rows.raw[:, c])
    leading = [k for columns in rows.ranked[: rows.policy.max_paired] for k in columns]
    square = unit(np.where(is_seen, z[:, c] ** 2, 1 / is_seen.sum()))
    functions = np.array([z[:, c], square, *(np.sqrt(rows.n) * z[:, c] * z[:, k] for k in leading)])
    left, without_proxy = (
        y - hat_matrix(shared_regressors(rows, shared, without), rows.n) @ y
        for without in ([], rows.columns([rows.ids[c]]))
    )
    noise, margin = np.linalg.norm(left) / np.sqrt(rows.n), rows.policy.effect_margin
    partial = max(np.abs(functions @ left).max(), np.linalg.norm(without_proxy - left)) / noise
    return float(
        min(np.abs(functions @ y).max() / noise + margin, (partial + margin) / max(1 - r**2, 1e-300))
    )


def shared_regressors(rows: Rows, shared: list[int], without: list[int]) -> list[Array]:
    regressors = [rows.filled[:, c] for c in shared if c not in without]
    gappy = filter(rows.is_gappy, shared) if rows.pooled else []
    return regressors + [
        np.isnan(rows.x[:, c]) * (rows.filled[:, c] - np.nanmean(rows.x[:, c])) for c in gappy
    ]


def allowance_for_gaps(rows: Rows, proxies: dict[int, float], shared: list[int]) -> tuple[Array, float]:
    """The rows to skip, and the bias to take from the statistic."""
    policy, gaps, biases = rows.policy, np.isnan(rows.raw), {}
    for c in filter(rows.is_gappy, proxies):
        share = gaps[:, c].mean()
        r = min(proxies[c] / np.sqrt(1 - share), 1)
        terms = rows.observed[:, c] * (rows.y - rows.y.mean())
        matters = abs(terms.sum()) > policy.close_proxy.standard_errors * np.linalg.norm(terms)
        if r > policy.close_proxy.at(rows.n if matters else int(np.sum(~gaps[:, c]))):
            biases[c] = effect_on_y(rows, c, r, shared) * r * share / np.sqrt(1 - share)
    close = [c for c in biases if sum(b for b in biases.values() if b <= biases[c]) > policy.tolerated_bias]
    guarded: list[int] = []
    for c in sorted(close, key=lambda c: c not in shared)[: policy.max_guarded]:
        share = gaps[:, [*guarded, c]].any(axis=1).mean()
        if len(guarded) >= policy.min_guarded and share > policy.max_skipped_share:
            break
        guarded.append(c)
    guarded.sort(key=lambda c: gaps[:, c].sum())
    choices = [
        (gaps[:, guarded[:k]].any(axis=1), sum(biases[c] for c in guarded[k:]))
        for k in range(len(guarded) + 1)
    ]
    return min(choices, key=lambda each: 4 * (1 - np.sqrt(1 - each[0].mean())) + each[1])


def strongest_pairs(
    rows: Rows, pairs: list[tuple[int, int]], count: int, least: float
) -> list[tuple[int, int]]:
    left = rows.y - hat_matrix(list(rows.z[:, np.unique(pairs)].T), rows.n) @ rows.y
    terms = {(i, j): left * rows.z[:, i] * rows.z[:, j] for i, j in pairs}
    scores = {pair: abs(term.sum()) / max(np.linalg.norm(term), 1e-150) for pair, term in terms.items()}
    return [pair for pair in sorted(pairs, key=lambda pair: -scores[pair])[:count] if scores[pair] >= least]


def waves(rows: Rows, x: Array, sample: slice, shared: list[int]) -> list[Array]:
    left = rows.y - hat_matrix(shared_regressors(rows, shared, []), rows.n) @ rows.y
    bins = np.searchsorted(np.quantile(x[sample], np.arange(1, 32) / 32), x)
    cosines = (np.cos(np.pi * k * (bins + 0.5) / 32) for k in range(3, 9))
    return [wave for wave in cosines if abs(wave @ left) > 3.5 * left.std() * np.linalg.norm(wave)]


def candidates(rows: Rows, group: list[int], used: list[int], shared: list[int]) -> list[Array]:
    policy, z, width = rows.policy, rows.z, rows.z.shape[1]
    sample = slice(None, None, max(1, rows.n // policy.sampled_rows))
    is_code = np.isin(rows.raw[sample], (0, 1, 2)) | np.isnan(rows.raw[sample])
    is_measured = is_code.mean(axis=0) < policy.code_share
    is_genotype = (np.arange(width) < rows.p) & (
        rows.p > policy.max_paired and not is_measured[: rows.p].any()
    )
    is_genotype &= policy.spare_genotypes

    def pairs_among(columns: list[int]) -> list[tuple[int, int]]:
        pairs = combinations(sorted(columns), 2)
        return [pair for pair in pairs if is_measured[list(pair)].any() or not is_genotype[list(pair)].any()]

    leading = [c for columns in rows.ranked[: policy.max_paired] for c in columns]
    common = list(range(width)) if width <= policy.max_paired else leading + rows.given
    room = min(len(leading), policy.max_paired) + min(len(rows.given), policy.max_paired)
    pairs = pairs_among(common)
    if width > policy.max_paired and len(pairs) > room * (room - 1) // 2:
        pairs = strongest_pairs(rows, pairs, room * (room - 1) // 2, 0)
    screened = []
    if policy.max_paired < width <= min(policy.max_screened, policy.factor_share * rows.n):
        every = pairs_among(list(range(width)))
        screened = strongest_pairs(rows, every, policy.max_paired, np.sqrt(2 * np.log(2 * len(every))))
        pairs, common = pairs + screened, common + [c for pair in screened for c in pair]
    by_scale = ranked_proxies(
        unit(np.abs(z)),
        group,
        used,
        policy.max_scale_proxies * bool(is_measured.any() or not policy.spare_genotypes),
    )
    scale_proxies = [c for c, r in by_scale.items() if r > policy.scale_proxy.at(rows.n)]

    offered = []
    proxies = ranked_proxies(z, group, used, policy.max_proxies)
    for c in sorted({*proxies, *scale_proxies, *common} - set(group)):
        if c not in shared:
            offered.append(z[:, c])
        if not is_genotype[c] and not np.isin(rows.filled[:, c], (0, 1)).all():
            hinges = np.quantile(z[sample, c], [policy.hinge_quantile, 1 - policy.hinge_quantile])
            offered += [*(np.abs(z[:, c] - hinge) for hinge in hinges), z[:, c] ** 2]
            offered += waves(rows, z[:, c], sample, shared) if is_measured[c] else []
    for i, j in sorted({*pairs, *pairs_among(scale_proxies)}):
        if i not in group and j not in group:
            offered.append(z[:, i] * z[:, j])
    far = unit(np.abs(z))
    for i, j in screened:
        if i not in group and j not in group:
            offered += [far[:, i] * z[:, j], z[:, i] * far[:, j], far[:, i] * far[:, j]]
    return offered


def statistic(rows: Rows, variables: Any, used_variables: Any, means: Array, xi: Array) -> float:
    """With the normal tail, for a y that no column determines; NaN if the group is determined."""
    policy, n = rows.policy, rows.n
    group, used, shared = rows.columns(variables), rows.columns(used_variables), shared_columns(rows)
    if is_determined(rows, group, used):
        return np.nan
    skipped, bias = allowance_for_gaps(
        rows, ranked_proxies(rows.observed, group, used, policy.max_proxies), shared
    )
    xi = np.where(skipped, 0, xi)

    regressors = shared_regressors(rows, shared, group) + ([] if rows.pooled else [means])
    left = means - hat_matrix(regressors, n) @ means
    if rows.pooled and left @ rows.y > 0:
        regressors.append(means)
    eps = rows.y if rows.pooled else rows.y - means

    def residuals() -> tuple[Array, Array]:
        maker = np.eye(n) - hat_matrix(regressors, n)
        return maker @ eps, maker @ xi

    (a, b), offered = residuals(), candidates(rows, group, used, shared)
    y_chooses, xi_chooses = not policy.y_waits, False
    labels = np.arange(n) if rows.row_groups is None else rows.row_groups
    xi_score = max(policy.xi_score, policy.xi_correlation * np.sqrt(n))
    is_scored, squares_then = np.ones(len(offered), dtype=bool), b @ b
    for _ in range(min(policy.max_candidates, n // policy.rows_per_candidate, len(offered))):
        for_y, for_xi = np.sqrt(n) * np.abs(unit(np.column_stack([a, b])).T @ unit(np.column_stack(offered)))
        if xi_score == policy.xi_score or y_chooses or b @ b < policy.contender_share * squares_then:
            is_scored, squares_then = np.ones(len(offered), dtype=bool), b @ b
        for_y, for_xi = (
            is_scored * s / np.sqrt(max(np.sum(np.bincount(labels, v) ** 2) / (v @ v), 1))
            for s, v in ((for_y, a), (for_xi, b))
        )
        chance = np.sqrt(2 * np.log(2 * len(offered))) + policy.chance_margin
        y_chooses, xi_chooses = y_chooses or for_y.max() > chance, xi_chooses or for_xi.max() > chance
        for_y *= (for_y > xi_score) | (for_y * for_xi > policy.y_score * xi_score)
        for_y, for_xi = y_chooses * for_y / policy.y_score, xi_chooses * for_xi / xi_score
        best = np.maximum(for_y, for_xi).argmax()
        if max(for_y[best], for_xi[best]) <= 1:
            break
        regressors.append(offered.pop(best))
        is_scored = np.delete(np.maximum(for_y, for_xi) > policy.contender_share, best)
        a, b = residuals()

    hat = hat_matrix(regressors, n)

    def squares(parts: list[Array]) -> float:
        """Of the sums over parts of the rows, each with the leverage of b's direction in it."""
        sums = np.array([a[part] @ b[part] for part in parts])
        free = np.array([1 - b[k] @ hat[np.ix_(k, k)] @ b[k] / max(b[k] @ b[k], 1e-300) for k in parts])
        inflation = 1 / free[free > 1e-8]
        inflation *= 1 + np.maximum(inflation - 1 / (1 - policy.gross_leverage), 0)
        return float(sums[free > 1e-8] ** 2 @ inflation)

    by_row = squares(list(np.arange(n)[:, None]))
    design_effect = max(squares([np.flatnonzero(labels == k) for k in np.unique(labels)]) / by_row, 1)
    z = a @ b / np.sqrt(design_effect * (by_row - (a @ b) ** 2 / n))
    return float(z - np.clip(z, -bias, bias))
