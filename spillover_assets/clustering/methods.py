"""One entry point for every clustering method."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from spillover_assets.clustering.algorithms.propagation import label_propagation
from spillover_assets.clustering.algorithms.published import louvain, published_rules, split_by_connectivity
from spillover_assets.clustering.algorithms.refined import refined
from spillover_assets.clustering.contraction import compact
from spillover_assets.clustering.graph import Array, Graph
from spillover_assets.clustering.options import ClusteringOptions
from spillover_assets.errors import SpilloverError


def partition(
    graph: Graph,
    options: ClusteringOptions,
    previous: ArrayLike | None = None,
    progress: Callable[[str], None] | None = None,
) -> Array:
    """Returns each node's cluster, numbered from 0 in order of first appearance.

    `previous` is each node's label in the last snapshot, or -1. Only the refined method starts from it.
    """
    before = None if previous is None else np.asarray(previous, np.int64)
    if before is not None and before.shape != (graph.nodes,):
        raise SpilloverError(f"The graph has {graph.nodes} users, but there are {before.size} previous labels.")
    cap = options.max_cluster_size if options.holds_cap else None
    if not graph.edges or cap == 1:
        return np.arange(graph.nodes)
    report = progress or (lambda _text: None)
    labels = _optimise(graph, options, before, report)
    if cap and np.bincount(labels, graph.sizes).max() > cap:
        report("Splitting clusters above the cap")
        labels = split_by_connectivity(graph, labels, cap)
    return _by_first_appearance(compact(labels))


def _optimise(
    graph: Graph, options: ClusteringOptions, previous: Array | None, progress: Callable[[str], None]
) -> Array:
    random = np.random.default_rng(options.seed)
    if options.method == "lpa":
        progress("Propagating labels")
        return label_propagation(graph, options.max_cluster_size or graph.users, random)
    if options.method == "balanced_louvain" and options.refine and options.split:
        return refined(graph, options, previous, random, progress)
    alpha = options.alpha if options.method == "balanced_louvain" else 0.0
    rules = published_rules(
        float(graph.degrees.sum()), graph.users, options.resolution, alpha, options.max_cluster_size
    )
    return louvain(graph, rules, random, progress)


def _by_first_appearance(labels: Array) -> Array:
    first = np.full(labels.max() + 1, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    return compact(first)[labels].astype(np.int64)
