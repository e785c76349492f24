"""Louvain's second phase: each cluster becomes one node."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from spillover_assets.clustering.graph import Adjacency, Array, Graph
from spillover_assets.clustering.tally import Tally, add_edges, look_ahead, new_tally, slot_mask, take
from spillover_assets.helpers.compiled import kernel, thread_count
from spillover_assets.helpers.sorting import grouped

_ARCS_PER_PIECE = 1 << 19


def compact(labels: Array) -> Array:
    """Renumbers labels from 0 without gaps, in the same order: [7, 2, 7] becomes [1, 0, 1]."""
    used = np.zeros(labels.max(initial=-1) + 1, bool)
    used[labels] = True
    return (np.cumsum(used, dtype=np.int32) - np.int32(1))[labels]


def ranks(values: Array) -> Array:
    """Returns each value's rank among the distinct ones. Unlike `compact`, it takes values of any size or type."""
    return np.asarray(pd.factorize(values, sort=True, use_na_sentinel=False)[0], np.int32)


def shrinks_by(graph: Graph, labels: Array, share: float) -> bool:
    """Returns whether contracting by these labels removes more than this share of the nodes that have an edge."""
    return bool(graph.nodes - labels.max() - 1 > share * np.count_nonzero(np.diff(graph.adjacency.offsets)))


def contract(graph: Graph, labels: Array) -> Graph:
    """Returns the graph whose node c is cluster c. The labels must be int32, and numbered without gaps."""
    members, starts = grouped(labels, clusters := int(labels.max(initial=-1)) + 1)
    to_read = np.bincount(labels, np.diff(graph.adjacency.offsets)).astype(np.int64)
    room = np.minimum(to_read, clusters)
    cuts = np.r_[np.flatnonzero(np.diff(np.cumsum(to_read) // _ARCS_PER_PIECE, prepend=-1)), clusters]
    offsets = np.zeros(clusters + 1, np.int64)

    def merge(first: int, last: int) -> Adjacency:
        most = room[first:last]
        rows = Adjacency(offsets[first + 1 : last + 1], *_arcs(most.sum()))
        _merge_rows(graph.adjacency, labels, members, starts, room, first, new_tally(most.max()), rows)
        return rows

    # Pages that are never written cost no memory, so the upper bound is free.
    (neighbours, weights), arcs = _arcs(room.sum()), 0
    with ThreadPoolExecutor(thread_count()) as pool:
        for rows in (pool.map if thread_count() > 1 and len(cuts) > 2 else map)(merge, cuts[:-1], cuts[1:]):
            written = int(rows.offsets[-1])
            neighbours[arcs : arcs + written] = rows.neighbours[:written]
            weights[arcs : arcs + written] = rows.weights[:written]
            rows.offsets[:] += arcs
            arcs += written
    sizes, degrees = np.bincount(labels, graph.sizes).astype(np.int32), np.bincount(labels, graph.degrees)
    return Graph(Adjacency(offsets, neighbours[:arcs], weights[:arcs]), sizes, degrees, graph.unit)


def _arcs(count: int) -> tuple[Array, Array]:
    return np.empty(count, np.uint32), np.empty(count, np.float32)


@kernel
def _merge_rows(
    adjacency: Adjacency,
    labels: Array,
    members: Array,
    starts: Array,
    room: Array,
    first: int,
    tally: Tally,
    rows: Adjacency,
) -> None:
    """Writes the edges of the clusters from `first` on into `rows`, and the end of each one's into `rows.offsets`."""
    written = 0
    for row in range(len(rows.offsets)):
        cluster = first + row
        # Members share many neighbours, so a table of half the usual size is still nearly empty.
        mask, used = slot_mask(room[cluster] // 2 + 1), np.int64(0)
        for position in range(starts[cluster], starts[cluster + 1]):
            look_ahead(adjacency, labels, members, position)
            used = add_edges(tally, mask, used, adjacency, labels, members[position])
        for position in range(used):
            label, weight = take(tally, position)
            rows.neighbours[np.uint64(written)], rows.weights[np.uint64(written)] = label, weight
            written += label != cluster
        rows.offsets[row] = written
