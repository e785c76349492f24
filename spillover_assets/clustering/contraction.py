"""Louvain's second phase: each cluster becomes one node."""

from itertools import pairwise

import numpy as np
import pandas as pd

from spillover_assets.clustering.graph import Adjacency, Array, Graph
from spillover_assets.clustering.tally import Tally, add_edges, look_ahead, new_tally, slot_mask, take
from spillover_assets.helpers.compiled import kernel, thread_count, threads
from spillover_assets.helpers.sorting import grouped

_ARCS_PER_PIECE = 1 << 20


def compact(labels: Array) -> Array:
    """The same clusters, in the same order, numbered from 0 without gaps."""
    used = np.zeros(labels.max(initial=-1) + 1, bool)
    used[labels] = True
    return (np.cumsum(used, dtype=np.int32) - np.int32(1))[labels]


def ranks(values: Array) -> Array:
    """As `compact`, for values of any size or type."""
    return np.asarray(pd.factorize(values, sort=True, use_na_sentinel=False)[0], np.int32)


def shrinks_by(graph: Graph, labels: Array, share: float) -> bool:
    """Whether contracting by these labels would remove more than this share of the nodes that have an edge."""
    return bool(graph.nodes - labels.max() - 1 > share * np.count_nonzero(np.diff(graph.adjacency.offsets)))


def contract(graph: Graph, labels: Array) -> Graph:
    """The graph whose node c is cluster c. Labels are int32 without gaps."""
    members, starts = grouped(labels, clusters := int(labels.max(initial=-1)) + 1)
    room = np.minimum(np.bincount(labels, np.diff(graph.adjacency.offsets)).astype(np.int64), clusters)
    bounds = np.r_[0, np.cumsum(room)]
    cuts = np.unique(np.r_[0, np.searchsorted(bounds, np.arange(0, bounds[-1], _ARCS_PER_PIECE)), clusters])
    pieces = list(pairwise(cuts.tolist()))
    offsets = np.zeros(clusters + 1, np.int64)

    def merge(piece: tuple[int, int]) -> Adjacency:
        first, last = piece
        most = bounds[last] - bounds[first]
        rows = Adjacency(offsets[first + 1 : last + 1], np.empty(most, np.uint32), np.empty(most, np.float32))
        tally = new_tally(room[first:last].max())
        _merge_rows(graph.adjacency, labels, members, starts, room, first, tally, rows)
        return rows

    # Pages that are never written cost no memory, so the upper bound is free.
    neighbours, weights, arcs = np.empty(bounds[-1], np.uint32), np.empty(bounds[-1], np.float32), 0
    with threads() as run:
        for wave in range(0, len(pieces), thread_count()):
            for rows in run(merge, pieces[wave : wave + thread_count()]):
                written = int(rows.offsets[-1])
                neighbours[arcs : arcs + written] = rows.neighbours[:written]
                weights[arcs : arcs + written] = rows.weights[:written]
                rows.offsets[:] += arcs
                arcs += written
    sizes = np.bincount(labels, graph.sizes).astype(np.int32)
    return Graph(
        Adjacency(offsets, neighbours[:arcs], weights[:arcs]), sizes, np.bincount(labels, graph.degrees), graph.unit
    )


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
    """Writes the rows of the clusters from `first` on, with the end of each in rows.offsets."""
    written = 0
    for row in range(len(rows.offsets)):
        cluster = first + row
        mask, used = slot_mask(room[cluster]), np.int64(0)
        for position in range(starts[cluster], starts[cluster + 1]):
            look_ahead(adjacency, labels, members, position)
            used = add_edges(tally, mask, used, adjacency, labels, members[position])
        for position in range(used):
            label, weight = take(tally, position)
            if label != cluster:
                rows.neighbours[written], rows.weights[written] = label, weight
                written += 1
        rows.offsets[row] = written
