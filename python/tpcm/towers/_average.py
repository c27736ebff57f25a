"""Averages m over each group of columns, exactly where the tower and the law allow it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from tpcm.data._checks import Array
from tpcm.models._laws import Conditionals, Law, NormalLaw, Query, TableLaw
from tpcm.runtime._progress import progress_bar
from tpcm.runtime._threads import next_seed
from tpcm.towers._additive import AdditiveTower
from tpcm.towers._generic import BATCH_ENTRIES, Tower

# About how many numbers a law holds for each row, which sizes the batches.
_NUMBERS_A_LAW = 4


@dataclass(frozen=True)
class Redraw:
    """A group that m uses: what to ask of the model of X, and the regressor's inputs that it answers for."""

    number: int
    query: Query
    inputs: Array


@dataclass(frozen=True)
class Averages:
    """(n, groups) each, and then m's outputs if it has several.

    Where they come from draws, `means` and `xi` come from separate ones: one mean in
    both factors of the residual product would add its own variance to that product's mean."""

    means: Array
    xi: Array
    sampled: bool


def plan_redraws(tower: Tower, members: Sequence[Array], inputs: Array | None = None) -> list[Redraw]:
    """`inputs` gives the regressor's input for each column of the model of X, or -1; None is the identity."""
    redraws = []
    for number, group in enumerate(members):
        mapped = group if inputs is None else inputs[group]
        used = (mapped >= 0) & tower.used[mapped]
        if used.any():
            redraws.append(Redraw(number, Query(group, group[used]), mapped[used]))
    return redraws


def batches(redraws: Sequence[Redraw], rows: int, width: int) -> Iterator[list[Redraw]]:
    """Runs of groups whose laws, `width` numbers a row and column, fit in bounded memory. No input repeats in one."""
    batch: list[Redraw] = []
    taken: set[int] = set()
    for redraw in redraws:
        inputs = redraw.inputs.tolist()
        if batch and (len(taken) * rows * width > 2 * BATCH_ENTRIES or not taken.isdisjoint(inputs)):
            yield batch
            batch, taken = [], set()
        batch.append(redraw)
        taken.update(inputs)
    if batch:
        yield batch


def drawn_changes(
    tower: Tower, conditionals: Conditionals, redraw: Redraw, count: int, rng: np.random.Generator
) -> Array:
    """(n, count): the change of m under joint draws of the group."""
    step = max(1, 2 * BATCH_ENTRIES // (len(tower.m) * len(redraw.inputs)))
    parts = []
    for first in range(0, count, step):
        draws = conditionals.draws(redraw.query, min(step, count - first), next_seed(rng))
        parts.append(tower.changes(redraw.inputs, draws.transpose(1, 0, 2)))
    return np.hstack(parts)


def _stratified(law: NormalLaw, count: int, rng: np.random.Generator) -> Array:
    """One draw from each of `count` slices of equal probability, rounded up to even and mirrored in pairs."""
    half = (count + 1) // 2
    z = ndtri(np.maximum((np.arange(half) + rng.random((len(law.mean), half))) / (2 * half), 1e-300))
    return law.at(np.hstack([z, -z]))


def _linear_residuals(
    tower: Tower, slopes: Array, conditionals: Conditionals, redraws: list[Redraw], xi: Array
) -> None:
    means = iter(conditionals.means([redraw.query for redraw in redraws]).T)
    for redraw in redraws:
        for j in redraw.inputs:
            xi[:, redraw.number] += np.where(
                tower.missing[:, j], 0, slopes[j] * (tower.values[:, j] - next(means))
            )


def average(
    tower: Tower,
    conditionals: Conditionals,
    members: Sequence[Array],
    n_resamples: int,
    rng: np.random.Generator,
    *,
    inputs: Array | None = None,
    verbose: bool = False,
) -> Averages:
    """The tower of each group in `members`, by the first route that applies:

    1. m is linear: its value at the conditional means.
    2. The tower integrates the column's law: a sum over its values (`Tower.residuals`), or an exact integral.
    3. The column is normal, or a function of a normal: a mean of stratified draws.
    4. Otherwise a mean of joint draws of the group.
    """
    n, redraws = len(tower.m), plan_redraws(tower, members, inputs)
    xi = np.zeros((n, len(members), *tower.m.shape[1:]), order="F")
    slopes = tower.slopes() if isinstance(tower, AdditiveTower) else None
    if slopes is not None and conditionals.has_means:
        if redraws:
            _linear_residuals(tower, slopes, conditionals, redraws, xi)
        return Averages(tower.m[:, None] - xi, xi, False)

    with_laws = [r for r in redraws if conditionals.has_laws and (tower.separable or len(r.inputs) == 1)]
    # xi again, from a second set of draws, for the groups that are drawn.
    redrawn: dict[int, Array] = {}

    def average_draws(number: int, changes: Array) -> None:
        xi[:, number], redrawn[number] = (-half.mean(axis=1) for half in np.hsplit(changes, 2))

    with progress_bar(verbose, "tower", total=len(redraws)) as bar:
        for batch in batches(with_laws, n, _NUMBERS_A_LAW):
            owners = [(redraw.number, int(j)) for redraw in batch for j in redraw.inputs]
            exact: list[tuple[int, int, Law]] = []
            for (number, j), law in zip(owners, conditionals.laws([r.query for r in batch]), strict=True):
                if isinstance(law, TableLaw) or tower.integrates_normal:
                    exact.append((number, j, law))
                    continue
                points = np.hstack([_stratified(law, n_resamples, rng) for _ in range(2)])
                average_draws(number, tower.column_changes([j], [points])[0])
                bar.update()
            if exact:
                numbers, columns, laws = zip(*exact, strict=True)
                for number, part in zip(numbers, tower.residuals(columns, laws).swapaxes(0, 1), strict=True):
                    xi[:, number] += part
                bar.update(len(set(numbers)))
        done = {redraw.number for redraw in with_laws}
        for redraw in redraws:
            if redraw.number not in done:
                average_draws(redraw.number, drawn_changes(tower, conditionals, redraw, 2 * n_resamples, rng))
                bar.update()
    means = tower.m[:, None] - xi
    for number, other in redrawn.items():
        means[:, number] = tower.m - other
    return Averages(means, xi, bool(redrawn))
