"""Clustering for notebooks: a table, a networkx graph or a matrix in, a table out."""

from collections.abc import Callable
from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd

from spillover_assets.clustering.graph import Graph
from spillover_assets.clustering.inputs import as_graph, as_number, previous_labels
from spillover_assets.clustering.methods import partition
from spillover_assets.clustering.options import ClusteringOptions, Effort, Method, resolve_cap
from spillover_assets.clustering.stability import Agreement, compare


def cluster(
    edges: Any,
    max_cluster_size: int | str | None = None,
    *,
    method: Method = ClusteringOptions.method,
    alpha: float = ClusteringOptions.alpha,
    resolution: float = ClusteringOptions.resolution,
    refine: bool = ClusteringOptions.refine,
    split: bool = ClusteringOptions.split,
    balance: float = ClusteringOptions.balance,
    effort: Effort = ClusteringOptions.effort,
    inertia: float = ClusteringOptions.inertia,
    seed: int = ClusteringOptions.seed,
    previous: pd.DataFrame | None = None,
    progress: Callable[[str], None] | None = None,
) -> pd.DataFrame:
    """Cuts a graph into clusters of limited size, keeping as much edge weight inside them as it can.

    Args:
        edges: A DataFrame whose first two columns are the ends of each edge, with an optional `weight`; a networkx
            graph; or a square SciPy sparse matrix, whose users are its row numbers.
        max_cluster_size: The cap: a number of users, a share such as "1%", or None for no cap.
        method: "balanced_louvain", or one of the baselines "louvain" (which has no cap) and "lpa".
        alpha: The strength of the published algorithm's soft penalty on size.
        resolution: Modularity's γ. Higher values give smaller clusters.
        refine: False gives exactly the published algorithm.
        split: False gives the published algorithm with only its soft penalty, so clusters may exceed the cap.
        balance: The containment worth giving up to shrink the average user's cluster by one cap. Try 0.1.
        effort: "low", "normal" or "high".
        inertia: What staying in their previous cluster is worth to a user, as a share of their edge weight.
        seed: The same seed and graph give the same clusters.
        previous: An earlier result to start from, whose cluster ids are kept.
        progress: Called with a description of each step.

    Returns:
        A row for each user, with the columns `user_id` and `cluster_id`.

    Example:
        >>> import pandas as pd
        >>> two_triangles = pd.DataFrame({"source": list("abcxyzc"), "target": list("bcayzxx")})
        >>> cluster(two_triangles, max_cluster_size=3).groupby("cluster_id")["user_id"].agg(list).tolist()
        [['a', 'b', 'c'], ['x', 'y', 'z']]
    """
    users, graph = as_graph(edges)
    cap = resolve_cap(max_cluster_size, len(users))
    options = ClusteringOptions(method, cap, alpha, resolution, refine, split, balance, effort, inertia, seed)
    return cluster_table(users, graph, options, previous, progress)[0]


def cluster_table(
    users: pd.Index,
    graph: Graph,
    options: ClusteringOptions,
    previous: pd.DataFrame | None,
    progress: Callable[[str], None] | None,
) -> tuple[pd.DataFrame, Agreement | None]:
    """Clusters a graph. Returns the table that `cluster` does, and how far it agrees with the `previous` one."""
    if previous is None:
        return pd.DataFrame({"user_id": users, "cluster_id": partition(graph, options, None, progress)}), None
    before, names = previous_labels(previous, users)
    labels = partition(graph, options, before, progress)
    agreement = compare(before, labels)
    return pd.DataFrame({"user_id": users, "cluster_id": _continued_ids(agreement.matches, names)[labels]}), agreement


def _continued_ids(matches: np.ndarray, names: pd.Index) -> np.ndarray:
    """Returns each cluster's id: that of the previous cluster which it continues, or else an unused number."""
    taken = {as_number(str(name)) for name in names}  # "7.0" and "7" are one id to whoever reads them back from a CSV
    start = max((int(name) for name in map(str, names) if name.isdecimal()), default=-1) + 1
    fresh = list(islice((number for number in count(start) if number not in taken), int((matches < 0).sum())))
    numbered = names.dtype == np.int64
    ids = np.empty(len(matches), np.int64 if numbered else object)
    ids[matches < 0] = fresh if numbered else list(map(str, fresh))
    ids[matches >= 0] = names[matches[matches >= 0]]
    return ids
