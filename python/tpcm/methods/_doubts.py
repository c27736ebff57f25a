"""Warnings for HRT and knockoffs, whose findings rest on the model of X alone. They change no result."""

import numpy as np

from tpcm import _core
from tpcm._checks import Array, listing, warn
from tpcm._data import Table, mean_filled
from tpcm.inference._proxies import Columns, find_proxies
from tpcm.inference._result import Result
from tpcm.methods._fitting import HeldOut

# A finding of HRT is in doubt if the adjustment takes its statistic below _WEAK, and down by more than _GAP.
_WEAK, _GAP = 1.64, 1.25
# A knockoff is loose if its squared residuals exceed its column's by this factor and these standard errors.
_LOOSER, _ERRORS = 1.25, 4


def _warn(result: Result, selected: Array, doubtful: Array, reason: str) -> None:
    if doubtful.any():
        warn(
            f"{doubtful.sum()} of the {selected.sum()} findings ({listing(result.names[doubtful])}) may be false: "
            f"{reason}; use TowerPCM, or a better model of X"
        )


def doubt_hrt(held: HeldOut, xi: Array, result: Result, selected: Array) -> None:
    """Under the true law of X, HRT and the adjusted tower PCM test nearly agree."""
    if selected.any():
        tests = held.product_tests(held.tower.m[:, None] - xi, xi, True, "auto", np.random.default_rng(0))[0]
        lost = np.nan_to_num(tests.statistics) < np.minimum(_WEAK, result.statistics - _GAP)
        _warn(result, selected, selected & lost, "they vanish once errors in the model of X are adjusted for")


def doubt_knockoffs(x: Table, copies: Array, result: Result, selected: Array, run: _core.Run) -> None:
    """A column that the others predict better than they predict its copy can stand in for a cause.

    Half of the rows choose the predictors. On the other half, the squared residuals of an exchangeable pair
    differ symmetrically.
    """
    numeric = [j for j in np.flatnonzero(selected) if x.levels[j] is None]
    if not numeric:
        return
    columns, loose = Columns(x), np.zeros(len(selected), dtype=bool)
    own, rows = [columns.expand(np.array([j])) for j in numeric], columns.filled[1::2]
    for j, near in zip(numeric, find_proxies(columns.filled[::2], own, own, run)[0], strict=True):
        pair = mean_filled(np.column_stack([x.values[1::2, j], copies[1::2, j]]))
        given = rows[:, near.columns[: len(rows) // 10]]
        given, pair = given - given.mean(axis=0), pair - pair.mean(axis=0)
        real, copy = ((pair - given @ np.linalg.lstsq(given, pair)[0]) ** 2).T
        excess = copy - real
        loose[j] = copy.sum() > _LOOSER * real.sum() and excess.sum() > _ERRORS * np.linalg.norm(excess)
    _warn(result, selected, loose, "the other columns predict them better than they predict their knockoffs")
