"""The paper's baseline: label propagation that freezes a cluster once it is above a threshold."""

import numpy as np

from spillover_assets.clustering.graph import Adjacency, Array, Graph
from spillover_assets.clustering.sweeps import visiting_order
from spillover_assets.clustering.tally import Tally, add_edges, look_ahead, new_tally, slot_mask, take
from spillover_assets.helpers.compiled import kernel

_MOST_SWEEPS = 50


def label_propagation(graph: Graph, threshold: int, random: np.random.Generator) -> Array:
    """Propagates, dissolves the clusters that grew too large, and propagates again among their members.

    Sizes are looked at only between sweeps, as published, so a cluster can end above the threshold.
    """
    labels = np.arange(graph.nodes, dtype=np.int32)
    order = visiting_order(graph.nodes, random)
    large = _propagate(graph, labels, order, np.zeros(graph.nodes, bool), threshold, random)
    dissolved = order[large[labels[order]]]
    labels[dissolved] = graph.nodes + dissolved
    _propagate(graph, labels, dissolved, np.arange(2 * graph.nodes) < graph.nodes, threshold, random)
    return labels


def _propagate(
    graph: Graph, labels: Array, order: Array, closed: Array, threshold: int, random: np.random.Generator
) -> Array:
    """Propagates `labels` in place, and returns a mask of the clusters that are closed to moves at the end."""
    tally = new_tally(np.diff(graph.adjacency.offsets).max())
    for _ in range(_MOST_SWEEPS):
        ranks = random.random(len(closed), np.float32)
        if not _adopt_heaviest(graph.adjacency, labels, order, closed, ranks, tally):
            break
        closed |= np.bincount(labels, graph.sizes, len(closed)) > threshold
    return closed


@kernel
def _adopt_heaviest(
    adjacency: Adjacency, labels: Array, order: Array, closed: Array, ranks: Array, tally: Tally
) -> int:
    """Gives each node the label to which it has the most edge weight, and returns how many nodes changed.

    A tie goes to the node's own label, or else to the label of the highest rank.
    """
    moved = 0
    for position in range(len(order)):
        look_ahead(adjacency, labels, order, position)
        node = order[position]
        own = best = labels[node]
        if closed[own]:
            continue
        mask, heaviest = slot_mask(adjacency.offsets[node + 1] - adjacency.offsets[node]), 0.0
        for slot in range(add_edges(tally, mask, np.int64(0), adjacency, labels, node)):
            label, weight = take(tally, slot)
            if weight < heaviest or closed[label]:
                continue
            if weight > heaviest or label == own or (best != own and ranks[label] > ranks[best]):
                best, heaviest = label, weight
        labels[node] = best
        moved += best != own
    return moved
