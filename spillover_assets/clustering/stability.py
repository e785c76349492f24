"""How far two clusterings of the same users agree."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching

_CLUSTERS_PER_MATCHING = 2000


@dataclass(frozen=True, eq=False)
class Agreement:
    """How two clusterings agree on the users who are in both. The figures are None if there are no such users."""

    stability: float | None
    """The share who stay with their cluster, under the best one-to-one matching of clusters."""
    adjusted_rand: float | None
    matches: NDArray[np.int64]
    """For each new cluster, the previous label that it continues, or -1."""


def compare(previous: ArrayLike, labels: ArrayLike) -> Agreement:
    """Matches the clusters in `labels` (numbered from 0) to those in `previous` (-1 for a new user)."""
    before, now = np.asarray(previous, np.int64), np.asarray(labels, np.int64)
    matches = np.full(now.max(initial=-1) + 1, -1)
    known = before >= 0
    if not known.any():
        return Agreement(None, None, matches)
    before, names = pd.factorize(before[known], sort=True)
    cell, cells = pd.factorize(now[known] * len(names) + before, sort=True)
    shared = np.bincount(cell)
    new, old = np.divmod(cells, len(names))
    chosen = _best_matching(new, old, shared)
    matches[new[chosen]] = names[old[chosen]]
    return Agreement(float(shared[chosen].sum() / shared.sum()), _adjusted_rand(new, old, shared), matches)


def _adjusted_rand(new: NDArray[Any], old: NDArray[Any], shared: NDArray[Any]) -> float:
    def pairs(counts: NDArray[Any]) -> int:
        whole = counts.astype(np.int64)
        return int((whole * (whole - 1) // 2).sum())

    both, now, before = pairs(shared), pairs(np.bincount(new, shared)), pairs(np.bincount(old, shared))
    every = pairs(shared.sum(keepdims=True))
    room = (now + before) * every - 2 * now * before
    return 2 * (both * every - now * before) / room if room else 1.0


def _best_matching(new: NDArray[Any], old: NDArray[Any], shared: NDArray[Any]) -> NDArray[Any]:
    """Returns the cells that match new clusters one to one with old ones, so that the most users stay.

    Cell i of the contingency table says that `shared[i]` users are in cluster `new[i]`, and were in `old[i]`.
    """
    chosen, cells = [], np.arange(len(shared))
    while len(cells):
        certain = cells[_certain(new[cells], old[cells], shared[cells])]
        chosen.append(certain)
        cells = cells[~(np.isin(new[cells], new[certain]) | np.isin(old[cells], old[certain]))]
        if len(certain) < _CLUSTERS_PER_MATCHING // 20:
            break
    if len(cells):
        chosen += [
            cells[part][_solve(new[cells[part]], old[cells[part]], shared[cells[part]])]
            for part in _independent_parts(new[cells], old[cells])
        ]
    return np.concatenate(chosen)


def _certain(new: NDArray[Any], old: NDArray[Any], shared: NDArray[Any]) -> NDArray[Any]:
    """Returns the cells that outweigh their row's and column's best rivals together. A best matching has them all."""
    rivals = np.zeros_like(shared)
    for side in (new, old):
        largest, second = np.zeros((2, side.max() + 1), shared.dtype)
        np.maximum.at(largest, side, shared)
        leads = shared == largest[side]
        leads &= np.bincount(side, leads)[side] == 1
        np.maximum.at(second, side[~leads], shared[~leads])
        rivals += np.where(leads, second[side], largest[side])
    cells = np.flatnonzero(shared >= rivals)
    for side in (new, old):
        cells = cells[np.unique(side[cells], return_index=True)[1]]
    return cells


def _independent_parts(new: NDArray[Any], old: NDArray[Any]) -> list[NDArray[Any]]:
    """Splits the cells into groups with no cluster in common, since the solver takes quadratic time."""
    rows = new.max() + 1
    size = rows + old.max() + 1
    overlap = sparse.coo_array((np.ones(len(new), bool), (new, rows + old)), shape=(size, size))
    component = connected_components(overlap, directed=False)[1][new]
    part = (np.cumsum(np.bincount(component)) // _CLUSTERS_PER_MATCHING)[component]
    order = np.argsort(part, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(part[order])) + 1)


def _solve(new: NDArray[Any], old: NDArray[Any], shared: NDArray[Any]) -> NDArray[Any]:
    row, column = np.unique(new, return_inverse=True)[1], np.unique(old, return_inverse=True)[1]
    rows, columns = row.max() + 1, column.max() + 1
    # The solver matches every row, so each gets a column of its own that stands for no match.
    spare = np.arange(rows)
    ends = np.r_[row, spare].astype(np.int32), np.r_[column, columns + spare].astype(np.int32)
    table = sparse.csr_array((np.r_[shared + 1.0, np.ones(rows)], ends))
    return np.flatnonzero(min_weight_full_bipartite_matching(table, maximize=True)[1][row] == column)
