"""Balanced Louvain as published: Louvain with a soft size penalty, then a split by connectivity."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from spillover_assets.clustering.contraction import compact, contract, shrinks_by
from spillover_assets.clustering.graph import Adjacency, Array, Graph
from spillover_assets.clustering.moves import Nodes, Rules
from spillover_assets.clustering.quality import weight_inside
from spillover_assets.clustering.sweeps import Mover
from spillover_assets.helpers.compiled import inlined, kernel, mapped
from spillover_assets.helpers.sorting import grouped

# The penalised score is not the gain of any objective, so moves can go round in circles.
_MOST_SWEEPS = 32
_SETTLED, _SETTLED_IF_LARGE = 0.001, 0.02
# Only the cluster that is joined is penalised, so a large one can swallow one leaf on each of thousands of levels.
_MOST_LEVELS, _NEGLIGIBLE = 48, 0.02
_ENTRY = np.dtype([("connectivity", np.float64), ("node", np.int64)])


def published_rules(total_degree: float, users: int, resolution: float, alpha: float, cap: int | None) -> Rules:
    """Returns rules for the score ΔQ − α P(|C|). P is 0 up to τ = cap / 2, then a mean degree per further τ users."""
    rules = Rules(crowding=resolution / total_degree, published=True)
    if cap is None:
        return rules
    threshold, mean_degree = cap / 2, total_degree / users
    return rules._replace(threshold=threshold, penalty=alpha * mean_degree / threshold)


def louvain(graph: Graph, rules: Rules, random: np.random.Generator, progress: Callable[[str], None]) -> Array:
    """Moves nodes and contracts clusters until no cluster merges, or on a large graph until hardly any does."""
    steps, settled = [np.arange(graph.nodes, dtype=np.int32)], _SETTLED_IF_LARGE if graph.is_large else _SETTLED
    negligible = graph.is_large * _NEGLIGIBLE
    for _ in range(_MOST_LEVELS):
        progress(f"Moving {graph.nodes:,} nodes")
        mover = Mover(graph, Nodes(graph.sizes, graph.degrees), random)
        mover.settle(rules, _MOST_SWEEPS, settled)
        merged = compact(mover.labels)
        if not shrinks_by(graph, merged, negligible):
            break
        del mover
        steps, graph = [*steps, merged], contract(graph, merged)
    return reduce(lambda coarser, finer: coarser[finer], reversed(steps))


def split_by_connectivity(graph: Graph, labels: Array, cap: int) -> Array:
    """Moves the least connected members of each cluster above the cap to a new one, which may be split in turn."""
    labels = compact(labels)
    users = np.bincount(labels, graph.sizes)
    members = np.flatnonzero((users > cap)[labels]).astype(np.uint32)
    connectivity = np.zeros(graph.nodes)
    connectivity[members] = weight_inside(graph, labels, members)
    order, bounds = grouped(labels[members], len(users))
    heaps = np.empty(len(members), _ENTRY)
    heaps["node"] = members = members[order]
    heaps["connectivity"] = connectivity[members]

    def peel(cluster: int) -> None:
        heap, unused = heaps[bounds[cluster] : bounds[cluster + 1]], len(users) + bounds[cluster]
        _peel_cores(graph.adjacency, graph.sizes, labels, connectivity, heap, cap, unused)

    largest_first = np.argsort(-users)[: np.count_nonzero(users > cap)]
    mapped(peel, largest_first.tolist(), len(members))
    return labels


@kernel
def _peel_cores(
    adjacency: Adjacency, sizes: Array, labels: Array, connectivity: Array, heap: Array, cap: int, unused: int
) -> None:
    """Splits one cluster, by giving its `cap` best connected users a new label until none is left.

    Ranking the rest anew each time would take quadratic time. Connectivity only falls, so the heap may hold stale
    entries as long as each is brought up to date when it reaches the top.
    """
    left = len(heap)
    for position in range(left // 2, -1, -1):
        _sink(heap, position, left, heap[position].node, heap[position].connectivity)
    while left:
        before, taken = left, 0
        while left:
            node = heap[0].node
            if heap[0].connectivity == connectivity[node]:
                if taken and taken + sizes[node] > cap:
                    break
                taken, left = taken + sizes[node], left - 1
                heap[left].node, node = node, heap[left].node
                _sink(heap, np.int64(0), left, node, heap[left].connectivity)
            else:
                _sink(heap, np.int64(0), left, node, connectivity[node])
        for position in range(left, before):
            node = heap[position].node
            for arc in range(adjacency.offsets[node], adjacency.offsets[node + 1] if left else 0):
                if labels[adjacency.neighbours[arc]] == labels[node]:
                    connectivity[adjacency.neighbours[arc]] -= adjacency.weights[arc]
            labels[node] = unused
        unused += 1


@inlined
def _sink(heap: Array, position: int, length: int, node: int, connectivity: float) -> None:
    """Replaces the heap's entry at `position` with a node, and sifts it down."""
    while 2 * position + 1 < length:
        child = 2 * position + 1
        if child + 1 < length and _precedes(heap[child + 1], heap[child].node, heap[child].connectivity):
            child += 1
        if not _precedes(heap[child], node, connectivity):
            break
        heap[position].node, heap[position].connectivity = heap[child].node, heap[child].connectivity
        position = child
    heap[position].node, heap[position].connectivity = node, connectivity


@inlined
def _precedes(entry: Any, node: int, connectivity: float) -> bool:
    return entry.connectivity > connectivity or (entry.connectivity == connectivity and entry.node < node)
