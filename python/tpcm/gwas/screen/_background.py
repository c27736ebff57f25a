"""What the rest of the genome explains of y: clear causes by least squares, and a polygenic term by a ridge."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import ndtri

from tpcm import _core
from tpcm._checks import Array
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.data._local import read_mean_filled, row_parts
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.screen._relatives import evenly_spread
from tpcm.inference._policy import policy

# With less of its sum of squares left by the others, a variant is their copy.
_COPY = 1e-6
_SWEEPS_AT_ONCE = 256


class Gram(NamedTuple):
    """The sums of products of standardised variants and y, all less their fits on the covariates."""

    xx: Array
    xy: Array
    yy: float
    freedom: int

    def take(self, columns: Array) -> "Gram":
        return Gram(self.xx[np.ix_(columns, columns)], self.xy[columns], self.yy, self.freedom)


def gram_of(panel: Panel, cohort: Cohort, run: _core.Run, known: Array | None = None) -> Gram:
    """`known` is the corner of xx that belongs to the last variants."""
    y, n, count = cohort.residual(cohort.y.numbers), len(cohort.samples), len(panel)
    others, new = np.column_stack([y, cohort.basis]), count - (0 if known is None else len(known))
    xx, with_others = np.zeros((count, count)), np.zeros((count, others.shape[1]))
    panel = panel.in_memory()
    for rows in row_parts(panel, cohort.samples, run) if count else ():
        local = read_mean_filled(panel, cohort.samples[rows], run)
        xx[:new] += local.gram(np.arange(new), run)
        with_others += local.scores(np.arange(count), others[rows], run)
    with_others /= panel.sd[:, None]
    xx[:new] /= np.outer(panel.sd[:new], panel.sd)
    xx[:new] -= with_others[:new, 1:] @ with_others[:, 1:].T
    if known is not None:
        xx[new:, :new], xx[new:, new:] = xx[:new, new:].T, known
    return Gram(xx, with_others[:, 0], float(y @ y), n - cohort.basis.shape[1])


def _has_distant_linkage(screened: Screened, cohort: Cohort, run: _core.Run) -> bool:
    """Whether relatedness or ancestry makes variants that lie far apart correlate beyond chance."""
    rules = policy.background
    places = evenly_spread(len(screened.panel), rules.probes)
    contig, gram = screened.contig[places], gram_of(screened.panel.take(places), cohort, run)
    is_far = (contig[:, None] > contig) | (places[:, None] - places > policy.genome.reach)
    if not is_far.any():
        return False
    squares = np.maximum(np.diag(gram.xx), _COPY * gram.freedom)
    inflation = gram.freedom * np.mean((gram.xx**2 / np.outer(squares, squares))[is_far])
    return bool(inflation - 1 > rules.inflation.at(int(is_far.sum())))


class Markers(NamedTuple):
    """Those of the polygenic term, if one is called for. They do not depend on y."""

    places: Array
    xx: Array


def find_markers(screened: Screened, cohort: Cohort, run: _core.Run) -> Markers:
    count = policy.background.markers if _has_distant_linkage(screened, cohort, run) else 0
    places = evenly_spread(len(screened.panel), count)
    return Markers(places, gram_of(screened.panel.take(places), cohort, run).xx)


def _factor(gram: Gram, n_fixed: int, ridge: float) -> Array:
    # The transpose is the same matrix, in the order that LAPACK takes without a copy.
    penalised, markers = gram.xx.copy().T, np.arange(n_fixed, len(gram.xy))
    penalised[markers, markers] += ridge
    return np.asarray(linalg.cholesky(penalised, lower=True, overwrite_a=True, check_finite=False))


def choose_ridge(gram: Gram, n_fixed: int) -> float:
    """By restricted maximum likelihood, for all columns after the first `n_fixed`. Infinite if they add nothing."""
    n_markers = len(gram.xy) - n_fixed

    def deviance(own: Gram, ridge: float) -> float:
        factor = _factor(own, n_fixed, ridge)
        explained = np.sum(linalg.solve_triangular(factor, own.xy, lower=True, check_finite=False) ** 2)
        volume = 2 * np.log(np.diag(factor)).sum() - (len(own.xy) - n_fixed) * np.log(ridge)
        return float((gram.freedom - n_fixed) * np.log(max(gram.yy - explained, 1e-12 * gram.yy)) + volume)

    best, least = np.inf, deviance(gram.take(np.arange(n_fixed)), 1)
    for share in policy.background.heritabilities if n_markers else ():
        ridge = n_markers * (1 - share) / share
        if (own := deviance(gram, ridge)) >= least:
            break
        best, least = ridge, own
    return best


def _absorb_markers(gram: Gram, n_fixed: int, ridge: float) -> Gram:
    """The first columns' sums, in the metric of the mixed model."""
    fixed, markers = gram.take(np.arange(n_fixed)), gram.take(np.arange(n_fixed, len(gram.xy)))
    if np.isinf(ridge):
        return fixed
    sides = np.column_stack([gram.xx[n_fixed:, :n_fixed], markers.xy])
    solved = linalg.solve_triangular(_factor(markers, 0, ridge), sides, lower=True, check_finite=False)
    x, y = solved[:, :-1], solved[:, -1]
    return Gram(fixed.xx - x.T @ x, fixed.xy - x.T @ y, gram.yy - y @ y, gram.freedom)


def stepwise(gram: Gram, least_z: float) -> Array:
    """The columns whose t statistics, each given the others, exceed `least_z`; by the sweep operator."""
    table = np.block([[gram.xx, gram.xy[:, None]], [gram.xy, gram.yy]])
    is_in, diagonal, with_y = np.zeros(len(gram.xy), dtype=bool), np.diag(table).copy(), table[-1].copy()
    # A sweep takes v v' / pivot from the table. Only its diagonal and its last row are kept up to date.
    sweeps, inverse_pivots, done = np.empty((_SWEEPS_AT_ONCE, len(table))), np.empty(_SWEEPS_AT_ONCE), 0
    # Each step lowers the penalised sum of squares, so the bound only stops a cycle of rounding errors.
    for _ in range(4 * len(is_in)):
        pivots = np.abs(diagonal[:-1])
        noise = max(diagonal[-1], policy.genome.least_noise**2 * gram.yy) / (gram.freedom - is_in.sum())
        is_free = is_in | (pivots > _COPY * gram.freedom)
        squares = np.where(is_free, with_y[:-1] ** 2 / np.maximum(pivots, 1e-300) / noise, 0)
        weakest, strongest = np.argmin(np.where(is_in, squares, np.inf)), np.argmax(squares * ~is_in)
        if is_in[weakest] and squares[weakest] < least_z**2:
            j = weakest
        elif not is_in[strongest] and squares[strongest] > least_z**2:
            j = strongest
        else:
            break
        if done == _SWEEPS_AT_ONCE:
            table, done = table - sweeps.T * inverse_pivots @ sweeps, 0
        pivot, v = diagonal[j], table[j] - sweeps[:done, j] * inverse_pivots[:done] @ sweeps[:done]
        v[j] = pivot - np.sign(pivot)
        sweeps[done], inverse_pivots[done], done = v, 1 / pivot, done + 1
        diagonal -= v**2 / pivot
        with_y -= v[-1] / pivot * v
        diagonal[j], is_in[j] = -1 / pivot, not is_in[j]
    return np.flatnonzero(is_in)


@dataclass(frozen=True)
class Background:
    """A joint fit of y to the variants at `places`: first the clear causes, and then any markers."""

    places: Array
    panel: Panel
    n_clear: int
    beta: Array
    inverse: Array  # of the penalised Gram matrix
    heritability: float  # the markers' share of what the clear causes leave

    @property
    def clear(self) -> Array:
        return self.places[: self.n_clear]

    def in_memory(self) -> "Background":
        return replace(self, panel=self.panel.in_memory())

    def predict_without(self, places: Array, cohort: Cohort, run: _core.Run) -> Array:
        """(rows,), from exactly the fit that never saw those variants."""
        out, beta = np.flatnonzero(np.isin(self.places, places)), self.beta
        if len(out):
            beta = beta - self.inverse[:, out] @ np.linalg.solve(self.inverse[np.ix_(out, out)], beta[out])
            beta[out] = 0
        return self.panel.predict(beta, run)[cohort.samples]


def fit_background(
    screened: Screened, cohort: Cohort, candidates: Array, markers: Markers, run: _core.Run
) -> Background:
    panel, rules = screened.panel, policy.background
    kept = np.flatnonzero(~np.isin(markers.places, candidates))
    places, marker_columns = (
        np.append(candidates, markers.places[kept]),
        len(candidates) + np.arange(len(kept)),
    )
    gram = gram_of(panel.take(places), cohort, run, markers.xx[np.ix_(kept, kept)])
    ridge = choose_ridge(gram.take(marker_columns), 0)
    clear = stepwise(_absorb_markers(gram, len(candidates), ridge), -ndtri(rules.level / len(panel) / 2))
    columns = np.append(clear, marker_columns)
    # A large effect passes for a polygenic one until it is in the model.
    ridge = choose_ridge(gram.take(columns), len(clear)) if len(clear) else ridge
    if np.isinf(ridge):
        columns = clear
    gram = gram.take(columns)
    inverse = linalg.cho_solve((_factor(gram, len(clear), ridge), True), np.eye(len(columns)))
    return Background(
        places=places[columns],
        panel=panel.take(places[columns]),
        n_clear=len(clear),
        beta=inverse @ gram.xy,
        inverse=inverse,
        heritability=len(kept) / (len(kept) + ridge),
    )
