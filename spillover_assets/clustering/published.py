"""Balanced Louvain as published: Louvain with a soft size penalty, then a split by connectivity."""

from collections.abc import Callable

import numpy as np

from spillover_assets.clustering.contraction import compact, contract
from spillover_assets.clustering.graph import Array, Graph
from spillover_assets.clustering.moves import Nodes, Rules
from spillover_assets.clustering.quality import weight_inside
from spillover_assets.clustering.sweeps import Mover

# The penalised score is not the gain of any objective, so moves can go round in circles.
_MOST_SWEEPS = 32
_SETTLED = 0.001


def published_rules(total_degree: float, users: int, resolution: float, alpha: float, cap: int | None) -> Rules:
    """The score ΔQ − α P(|C|), where P is zero up to τ = cap / 2 and then one mean degree per further τ users."""
    rules = Rules(crowding=resolution / total_degree, published=True)
    if cap is None:
        return rules
    threshold, mean_degree = cap / 2, total_degree / users
    return rules._replace(threshold=threshold, penalty=alpha * mean_degree / threshold)


def louvain(graph: Graph, rules: Rules, random: np.random.Generator, progress: Callable[[str], None]) -> Array:
    """Moves nodes and contracts clusters until no cluster merges."""
    labels = np.arange(graph.nodes, dtype=np.int32)
    while True:
        progress(f"Moving {graph.nodes:,} nodes")
        mover = Mover(graph, Nodes(graph.sizes, graph.degrees), random)
        mover.settle(rules, _MOST_SWEEPS, _SETTLED)
        merged = compact(mover.labels)
        if merged.max() + 1 == graph.nodes:
            return labels
        del mover
        labels, graph = merged[labels], contract(graph, merged)


def split_by_connectivity(graph: Graph, labels: Array, cap: int) -> Array:
    """Moves the least connected members of each cluster above the cap to a new one, which may be split in turn."""
    labels = labels.astype(np.int32)
    members, next_label = np.arange(graph.nodes, dtype=np.uint32), int(labels.max()) + 1
    while True:
        own = labels[members]
        members = members[(np.bincount(own, graph.sizes[members]) > cap)[own] & (np.bincount(own) > 1)[own]]
        if not len(members):
            return labels
        ranked = members[np.lexsort((-weight_inside(graph, labels, members), labels[members]))]
        starts = np.r_[True, np.diff(labels[ranked]) != 0]
        cluster = np.cumsum(starts) - 1
        users = np.cumsum(graph.sizes[ranked])
        users -= (users - graph.sizes[ranked])[starts][cluster]
        overflow = (users > cap) & ~starts
        labels[ranked[overflow]] = next_label + cluster[overflow]
        next_label += int(cluster[-1]) + 1
