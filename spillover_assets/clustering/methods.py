"""One entry point for every clustering method."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from spillover_assets.clustering.contraction import compact
from spillover_assets.clustering.graph import Array, Graph
from spillover_assets.clustering.options import ClusteringOptions
from spillover_assets.clustering.propagation import label_propagation
from spillover_assets.clustering.published import louvain, published_rules, split_by_connectivity


def partition(
    graph: Graph,
    options: ClusteringOptions,
    previous: ArrayLike | None = None,
    progress: Callable[[str], None] | None = None,
) -> Array:
    """Each node's cluster, numbered from 0 in order of first appearance.

    `previous` is each node's label in the last snapshot, or -1. Only the refined method starts from it.
    """
    if not graph.edges:
        return np.arange(graph.nodes)
    report = progress or (lambda _text: None)
    random = np.random.default_rng(options.seed)
    cap = options.max_cluster_size
    if options.method == "lpa":
        report("Propagating labels")
        labels = label_propagation(graph, cap or graph.users, random)
    else:
        alpha = options.alpha if options.method == "balanced_louvain" else 0.0
        rules = published_rules(float(graph.degrees.sum()), graph.users, options.resolution, alpha, cap)
        if options.refine and cap and options.split and options.method == "balanced_louvain":
            rules = rules._replace(limit=cap)
        labels = louvain(graph, rules, random, report)
    if cap and options.split and options.method != "louvain":
        report("Splitting clusters above the cap")
        labels = split_by_connectivity(graph, labels, cap)
    return _by_first_appearance(compact(labels))


def _by_first_appearance(labels: Array) -> Array:
    first = np.full(labels.max() + 1, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    return compact(first)[labels].astype(np.int64)
