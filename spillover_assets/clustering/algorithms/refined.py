"""The default method: multilevel clustering that respects the cap while it optimises."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spillover_assets.clustering.algorithms.annealing import Objective, anneal, enforce_cap
from spillover_assets.clustering.algorithms.levels import Level, coarsen
from spillover_assets.clustering.contraction import ranks
from spillover_assets.clustering.graph import LARGE, Adjacency, Array, Graph
from spillover_assets.clustering.moves import Nodes
from spillover_assets.clustering.options import ClusteringOptions
from spillover_assets.clustering.sweeps import Mover
from spillover_assets.helpers.compiled import inlined, kernel, prefetch


class Cycle(NamedTuple):
    """One pass down to the coarsest level and back."""

    sweeps: int
    temperature: float


_CYCLES = {
    "low": [Cycle(6, 0.25)],
    "normal": [Cycle(20, 0.65)],
    "high": [Cycle(60, temperature) for temperature in (0.9, 0.8, 0.6, 0.4, 0.2)],
}


def refined(
    graph: Graph,
    options: ClusteringOptions,
    previous: Array | None,
    random: np.random.Generator,
    progress: Callable[[str], None],
) -> Array:
    """Returns each node's cluster, within the cap. It starts from the `previous` labels if there are any."""
    objective = Objective.of(graph, options)
    finest, start = _start(graph, previous, options.inertia)

    def improve(labels: Array | None, cycle: Cycle) -> Array:
        progress(f"Grouping {graph.users:,} users")
        return _uncoarsen(*coarsen(finest, labels, objective, random), objective, cycle, random, progress)

    first, *later = _CYCLES[options.effort]
    best = improve(start, first)
    for cycle in later:
        best = max(best, improve(best, cycle), key=lambda labels: _value(finest, objective, labels))
    return _separate_strangers(finest, best)


def _start(graph: Graph, previous: Array | None, inertia: float) -> tuple[Level, Array | None]:
    if previous is None or not inertia or not (known := (previous >= 0) & (graph.degrees > 0)).any():
        return Level(graph, np.empty(0, np.int32), np.empty(0, np.float32)), None
    homes = np.full(graph.nodes, -1, np.int32)
    homes[known] = ranks(previous[known])
    labels = np.where(known, homes, homes.max() + np.cumsum(~known, dtype=np.int32))
    return Level(graph, homes, (inertia * graph.degrees).astype(np.float32)), labels


def _uncoarsen(
    levels: list[Level],
    labels: Array,
    objective: Objective,
    cycle: Cycle,
    random: np.random.Generator,
    progress: Callable[[str], None],
) -> Array:
    """Improves the labels on each level from coarse to fine, and returns the users'. It empties `levels`."""
    prices = np.empty(0, np.float32)
    while True:
        level = levels.pop()
        graph = level.graph
        progress(f"Refining {graph.nodes:,} {'groups' if levels else 'users'}")
        nodes = Nodes(graph.sizes, graph.degrees, objective.heats(graph, labels), level.homes, level.loyalties)
        mover = Mover(graph, nodes, random, labels)
        mover.totals["price"][: len(prices)] = prices[: len(mover.totals)]
        anneal(mover, objective, *_afford(cycle, graph), random)
        if not levels:
            enforce_cap(mover, objective, wake=not graph.is_large)
            return mover.labels
        labels, prices = mover.labels[level.groups], mover.totals["price"]


def _afford(cycle: Cycle, graph: Graph) -> Cycle:
    """Scales a cycle down for a large level, to as little as a third of its sweeps and of its temperature."""
    share = min(1.0, max(1 / 3, (LARGE / max(1, graph.edges)) ** 0.5))
    return Cycle(max(3, round(cycle.sweeps * share)), cycle.temperature * share)


def _value(level: Level, objective: Objective, labels: Array) -> float:
    loyalty = level.loyalties[labels == level.homes].sum(dtype=np.float64) if len(level.homes) else 0.0
    return objective.value(level.graph, labels) + float(loyalty)


def _separate_strangers(level: Level, labels: Array) -> Array:
    """Splits clusters into connected parts, which adds power. Users still in their previous cluster stay together."""
    nodes = np.arange(level.graph.nodes, dtype=np.uint32)
    parents = nodes.astype(np.int32)
    if len(level.homes):
        at_home = np.flatnonzero(labels == level.homes)
        first = np.full(labels.max() + 1, len(nodes))
        np.minimum.at(first, labels[at_home], at_home)
        parents[at_home] = first[labels[at_home]]
    # A few edges of each node find most of a cluster's main part. Then only the other nodes need all of theirs.
    _connect(level.graph.adjacency, labels, nodes[labels != level.homes] if len(level.homes) else nodes, 2, parents)
    members = np.bincount(parents, minlength=len(nodes))
    roots = np.flatnonzero(members)
    roots = roots[np.lexsort((-members[roots], labels[roots]))]
    is_main = np.zeros(len(nodes), bool)
    is_main[roots[np.diff(labels[roots], prepend=-1) != 0]] = True
    _connect(level.graph.adjacency, labels, nodes[~is_main[parents]], len(nodes), parents)
    return parents


@inlined
def _root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def _connect(adjacency: Adjacency, labels: Array, nodes: Array, most_edges: int, parents: Array) -> None:
    """Unites each of `nodes` with up to `most_edges` neighbours in its cluster. Writes roots to `parents`."""
    for position, node in enumerate(nodes):
        if position + 8 < len(nodes):
            first = adjacency.offsets[nodes[position + 8]]
            for arc in range(first, min(first + 3, adjacency.offsets[nodes[position + 8] + 1])):
                prefetch(labels, adjacency.neighbours[arc])
                prefetch(parents, adjacency.neighbours[arc])
        root, edges = _root(parents, np.int64(node)), 0
        for arc in range(adjacency.offsets[node], adjacency.offsets[node + 1]):
            if labels[adjacency.neighbours[arc]] == labels[node]:
                other = _root(parents, np.int64(adjacency.neighbours[arc]))
                if other < root:
                    root, other = other, root
                parents[other] = root
                edges += 1
                if edges == most_edges:
                    break
    for each in range(len(parents)):
        parents[each] = parents[parents[each]]
