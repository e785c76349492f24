"""How well a clustering contains the graph, and how much power it leaves."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spillover_assets.clustering.contraction import ranks
from spillover_assets.clustering.graph import Adjacency, Array, Graph
from spillover_assets.clustering.tally import look_ahead
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.compiled import in_parts, kernel, prefetch


@dataclass(frozen=True)
class Quality:
    """Measures of a clustering. A measure is None where the graph has no edge, or no user, to define it."""

    modularity: float | None
    containment: float | None
    """The share of edge weight inside clusters."""
    user_containment: float | None
    """The same share for each user who has an edge, averaged over them."""
    size_variance: float | None
    largest: int
    effective_clusters: float | None
    """The number of equal clusters that would give the same power: (Σ size)² / Σ size²."""
    clusters: int


def measure(graph: Graph, labels: ArrayLike) -> Quality:
    """Returns the quality of a clustering, given as a label of any type for each user."""
    if np.shape(labels) != (graph.nodes,):
        raise SpilloverError(f"The graph has {graph.nodes} users, but there are {np.size(labels)} labels.")
    if not graph.nodes:
        return Quality(None, None, None, None, 0, None, 0)
    clusters = ranks(np.asarray(labels))
    sizes = np.bincount(clusters, graph.sizes)
    cut = np.zeros(graph.nodes)
    _add_cut(graph.adjacency, np.empty(0) if graph.exact_weights is None else graph.exact_weights, clusters, cut)
    return Quality(
        **edge_measures(graph.degrees, np.maximum(graph.degrees - cut, 0), clusters),
        size_variance=float(sizes.var()),
        largest=int(sizes.max()),
        effective_clusters=float(sizes.sum() ** 2 / np.square(sizes).sum()),
        clusters=len(sizes),
    )


def edge_measures(degrees: Array, inside: Array, labels: Array) -> dict[str, float | None]:
    """Returns modularity and both containments, from each node's edge weight in all and `inside` its cluster."""
    if not (total := degrees.sum()):
        return dict.fromkeys(("modularity", "containment", "user_containment"))
    containment, connected = float(inside.sum() / total), degrees > 0
    return {
        "modularity": containment - float(np.square(np.bincount(labels, degrees) / total).sum()),
        "containment": containment,
        "user_containment": float(np.mean(inside[connected] / degrees[connected])),
    }


def weight_inside(graph: Graph, labels: Array, nodes: Array | None = None) -> Array:
    """Returns the edge weight from each of `nodes` (uint32; by default all) to the rest of its cluster."""
    nodes = np.arange(graph.nodes, dtype=np.uint32) if nodes is None else nodes
    inside = np.empty(len(nodes))
    in_parts(lambda part: _weigh_inside(graph.adjacency, labels, nodes[part], inside[part]), len(nodes), least=50_000)
    return inside


def weight_outside(graph: Graph) -> Array:
    """Returns each node's edge weight to other nodes, which leaves out that among a group's own users."""
    outside = np.empty(graph.nodes)
    _sum_rows(graph.adjacency, outside)
    return outside


@kernel
def _sum_rows(adjacency: Adjacency, sums: Array) -> None:
    for node in range(len(sums)):
        total = 0.0
        for arc in range(np.uint64(adjacency.offsets[node]), np.uint64(adjacency.offsets[node + 1])):
            total += adjacency.weights[arc]
        sums[node] = total


@kernel
def _weigh_inside(adjacency: Adjacency, labels: Array, nodes: Array, inside: Array) -> None:
    for position in range(len(nodes)):
        look_ahead(adjacency, labels, nodes, position)
        node, total = nodes[position], 0.0
        for arc in range(np.uint64(adjacency.offsets[node]), np.uint64(adjacency.offsets[node + 1])):
            total += adjacency.weights[arc] * (labels[adjacency.neighbours[arc]] == labels[node])
        inside[position] = total


@kernel
def _add_cut(adjacency: Adjacency, exact_weights: Array, labels: Array, cut: Array) -> None:
    edge = 0
    for node in range(len(labels)):
        for arc in range(adjacency.offsets[node], adjacency.offsets[node + 1]):
            other = adjacency.neighbours[arc]
            if arc + 32 < len(adjacency.neighbours):
                prefetch(labels, adjacency.neighbours[arc + 32])
                prefetch(cut, max(node, adjacency.neighbours[arc + 32]))
            if other > node:
                weight = exact_weights[edge] if len(exact_weights) else adjacency.weights[arc]
                weight *= labels[other] != labels[node]
                cut[node] += weight
                cut[other] += weight
                edge += 1
