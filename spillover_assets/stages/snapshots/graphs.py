"""Between the warehouse's text ids and the clustering's integer arrays."""

from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from spillover_assets.config.settings import ClusteringSettings, GraphSettings
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.spark.engine import SparkEngine
from spillover_assets.warehouse.spark.session import require_installed

if TYPE_CHECKING:
    from spillover_assets.clustering.graph import Graph


@dataclass(frozen=True)
class Clustered:
    table: str
    """A scratch table with `user_id` and `cluster_id`."""
    measures: dict[str, float | None]
    """The columns of bookkeeping.cluster_measures."""


def users_seen(engine: Engine, first: date, last: date, condition: str = "true") -> str:
    """SQL: the `user_id` of everyone at either end of an event on these days that meets the condition."""
    events = f"day BETWEEN {engine.bind(first)} AND {engine.bind(last)} AND {condition}"
    return f"""
        SELECT source AS user_id FROM interactions WHERE {events}
        UNION SELECT target FROM interactions WHERE {events} AND target IS NOT NULL
    """


def users_of_window(engine: Engine, graph: GraphSettings, edges: str, first: date, last: date) -> str:
    """As `users_seen`, but quicker where these days' SQL `edges` are stored, since edges are fewer than events."""
    makes_no_edge = f"(target IS NULL OR source = target OR NOT {engine.among('behavior', graph.behaviors)})"
    return f"""
        {users_seen(engine, first, last, makes_no_edge)}
        UNION SELECT user_a FROM ({edges}) AS edges UNION SELECT user_b FROM ({edges}) AS edges
    """


def read_graph(engine: Engine, users: str, edges: str) -> tuple[pa.Array, "Graph"]:
    """The ids of the SQL `users` in order, and the graph of the SQL `edges` on their positions."""
    if isinstance(engine, SparkEngine):
        engine.require_within_budget(edges)
    user_ids, nodes = _number(engine, users)
    graph = _graph(engine, nodes, len(user_ids), edges)
    engine.drop(nodes)
    return user_ids, graph


def _number(engine: Engine, users: str) -> tuple[pa.Array, str]:
    user_ids = engine.query(f"SELECT user_id FROM ({users}) AS seen ORDER BY user_id")["user_id"].combine_chunks()
    return user_ids, engine.upload(pa.table({"user_id": user_ids, "node": np.arange(len(user_ids), dtype=np.int32)}))


def _graph(engine: Engine, nodes: str, users: int, edges: str) -> "Graph":
    from spillover_assets.clustering.graph import Graph

    rows = engine.query(f"""
        SELECT a.node AS a, b.node AS b, weight
        FROM ({edges}) AS edges JOIN {nodes} AS a ON user_a = a.user_id JOIN {nodes} AS b ON user_b = b.user_id
    """)
    a, b, weight = (column.to_numpy() for column in rows.columns)
    del rows
    return Graph.from_edges(users, a, b, weight)


def _previous_labels(engine: Engine, nodes: str, users: int, previous: str) -> tuple[np.ndarray, pa.Array]:
    """Each user's previous cluster, or -1, as a position in the ids returned."""
    rows = engine.query(f"SELECT node, cluster_id FROM ({previous}) AS p JOIN {nodes} USING (user_id) ORDER BY node")
    encoded = rows["cluster_id"].combine_chunks().dictionary_encode()
    labels = np.full(users, -1, dtype=np.int32)
    labels[rows["node"].to_numpy()] = encoded.indices.to_numpy()
    return labels, encoded.dictionary


def numbered_ids(prefix: str, numbers: np.ndarray) -> pa.Array:
    import pyarrow.compute as pc

    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def cluster_users(
    engine: Engine, settings: ClusteringSettings, users: str, edges: str, previous: str | None, prefix: str
) -> Clustered:
    """Cluster the SQL `users` on the SQL `edges`, starting from the SQL `previous` (`user_id`, `cluster_id`).

    A cluster that continues a previous one keeps its id. A new one's is `prefix` and a number.
    """
    import pyarrow.compute as pc

    from spillover_assets.clustering.methods import partition
    from spillover_assets.clustering.quality import measure
    from spillover_assets.clustering.stability import compare

    if isinstance(engine, SparkEngine):
        require_installed()
        from spillover_assets.warehouse.spark.clustering.clusters import cluster_on_executors

        if found := cluster_on_executors(engine, settings, users, edges, previous, prefix):
            return Clustered(*found)
    user_ids, nodes = _number(engine, users)
    before, old_ids = _previous_labels(engine, nodes, len(user_ids), previous) if previous else (None, None)
    graph = _graph(engine, nodes, len(user_ids), edges)
    engine.drop(nodes)
    labels = partition(graph, settings.options(len(user_ids)), before, engine.progress)
    quality = measure(graph, labels)
    del graph
    measures = {name: getattr(quality, name) for name in ("modularity", "containment", "user_containment")}
    ids = numbered_ids(prefix, np.arange(quality.clusters))
    if before is not None and old_ids is not None:
        agreement = compare(before, labels)
        measures |= {"stability": agreement.stability, "adjusted_rand": agreement.adjusted_rand}
        ids = pc.coalesce(old_ids.cast(pa.string()).take(pa.array(agreement.matches, mask=agreement.matches < 0)), ids)
    return Clustered(engine.upload(pa.table({"user_id": user_ids, "cluster_id": ids.take(labels)})), measures)
