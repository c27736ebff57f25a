"""Other methods that find sets of columns in the correlated tables, at the level that is our default."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import stats
from sklearn.cluster import FeatureAgglomeration

from bench.cohorts import standardised
from bench.common import Array
from bench.correlated_tables import read_table
from bench.findings import (
    Findings,
    timed,
)
from bench.reference.forward_selection import forward_sets
from bench.reference.tree_of_sets import Tree, build_tree, select_sets

ALPHA = 0.1


@cache
def _timed_tree(table: str) -> tuple[Tree, float]:
    return timed(partial(build_tree, read_table(table).to_numpy()))


def tree_of_sets(table: str, y: Array, seed: int) -> Findings:
    """The tree is built once for a table, but its time counts in every fit."""
    tree, building = _timed_tree(table)
    sets, testing = timed(partial(select_sets, tree, y, ALPHA))
    return Findings([sets], building + testing)


def forward_selection(table: str, y: Array, seed: int) -> Findings:
    sets, cpu_seconds = timed(partial(forward_sets, read_table(table).to_numpy(), y, ALPHA))
    return Findings([sets], cpu_seconds)


def clustered_lasso(table: str, y: Array, seed: int) -> Findings:
    """Ward's clusters of the standardised columns, and BH over the clusters."""
    from hidimstat import CluDL, DesparsifiedLasso

    X = standardised(read_table(table).to_numpy())
    ward = FeatureAgglomeration(min(X.shape[1] // 3, len(X) // 6), linkage="ward")
    # Only None makes hidimstat 0.4.0 scale the nodewise penalties as it documents. Its default leaves them at 1,
    # which on standardised columns adjusts no cluster for any other.
    peer = CluDL(ward, DesparsifiedLasso(preconfigure_model_x_path=None), random_state=seed)
    _, cpu_seconds = timed(partial(peer.fit_importance, X, y))
    selected = np.flatnonzero(stats.false_discovery_control(peer.desparsified_lasso_.pvalues_) <= ALPHA)
    return Findings([[np.flatnonzero(peer.clustering_.labels_ == k).tolist() for k in selected]], cpu_seconds)


PEERS: dict[str, Callable[[str, Array, int], Findings]] = {
    "tree of sets": tree_of_sets,
    "forward selection": forward_selection,
    "CluDL": clustered_lasso,
}
