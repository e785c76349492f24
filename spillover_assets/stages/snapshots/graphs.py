"""Between the warehouse's text ids and the clustering's integer arrays."""

from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from spillover_assets.config.settings import ClusteringSettings, GraphSettings
from spillover_assets.stages.snapshots.weighing import Weighing
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.spark.engine import SparkEngine
from spillover_assets.warehouse.spark.session import require_installed

if TYPE_CHECKING:
    from spillover_assets.clustering.graph import Graph
    from spillover_assets.helpers.numbering import Numbering
    from spillover_assets.store.counting.folder import Arrays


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
    from spillover_assets.helpers.numbering import Numbering

    if isinstance(engine, SparkEngine):
        engine.require_within_budget(edges)
    user_ids = engine.query(f"SELECT user_id FROM ({users}) AS seen ORDER BY user_id")["user_id"].combine_chunks()
    rows, numbering = engine.query(f"SELECT user_a, user_b, weight FROM ({edges}) AS edges"), Numbering(user_ids)
    a, b, weight = numbering.find(rows["user_a"]), numbering.find(rows["user_b"]), rows["weight"].to_numpy()
    del rows, numbering
    known = slice(None) if min(a.min(initial=0), b.min(initial=0)) >= 0 else (a >= 0) & (b >= 0)
    return as_graph(user_ids, {"a": a[known], "b": b[known], "weight": weight[known]})


def as_graph(user_ids: pa.Array, edges: "Arrays") -> tuple[pa.Array, "Graph"]:
    from spillover_assets.clustering.graph import Graph

    return user_ids, Graph.from_edges(len(user_ids), edges["a"], edges["b"], edges["weight"])


def graph_of_days(engine: Engine, settings: GraphSettings, first: date, last: date) -> tuple[pa.Array, "Graph"]:
    """As `read_graph`, for everyone seen on these days and their edges."""
    weighing = Weighing(engine, settings, first, last)
    if engine.arrays:
        return as_graph(*weighing.numbered())
    return read_graph(engine, users_seen(engine, first, last), weighing.sql())


def _previous_labels(engine: Engine, users: "Numbering", previous: str) -> tuple[np.ndarray, pa.Array]:
    """Each user's previous cluster, or -1, as a position in the ids returned. Those are in order of first user."""
    from spillover_assets.helpers.numbering import NOBODY, Numbering

    rows, clusters = engine.query(f"SELECT user_id, cluster_id FROM ({previous}) AS p"), Numbering()
    labels = np.full(users.count + 1, -1, np.int32)
    labels[users.find(rows["user_id"])] = clusters.add(rows["cluster_id"])
    labels = labels[:NOBODY]
    encoded = pa.array(labels, mask=labels < 0).dictionary_encode()
    return encoded.indices.fill_null(-1).to_numpy(), clusters.texts.take(encoded.dictionary).combine_chunks()


def numbered_ids(prefix: str, numbers: np.ndarray) -> pa.Array:
    import pyarrow.compute as pc

    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def cluster_users(
    engine: Engine, settings: ClusteringSettings, users: str, edges: str, previous: str | None, prefix: str
) -> Clustered:
    """Cluster the SQL `users` on the SQL `edges`, starting from the SQL `previous` (`user_id`, `cluster_id`).

    A cluster that continues a previous one keeps its id. A new one's is `prefix` and a number.
    """
    if isinstance(engine, SparkEngine):
        require_installed()
        from spillover_assets.warehouse.spark.clustering.clusters import cluster_on_executors

        if found := cluster_on_executors(engine, settings, users, edges, previous, prefix):
            return Clustered(*found)
    return cluster_graph(engine, settings, *read_graph(engine, users, edges), previous, prefix)


def cluster_graph(
    engine: Engine, settings: ClusteringSettings, user_ids: pa.Array, graph: "Graph", previous: str | None, prefix: str
) -> Clustered:
    """As `cluster_users`, for a graph that has been read."""
    import pyarrow.compute as pc

    from spillover_assets.clustering.methods import partition
    from spillover_assets.clustering.quality import measure
    from spillover_assets.clustering.stability import compare
    from spillover_assets.helpers.numbering import Numbering

    before, old_ids = _previous_labels(engine, Numbering(user_ids), previous) if previous else (None, None)
    labels = partition(graph, settings.options(len(user_ids)), before, engine.progress)
    quality = measure(graph, labels)
    measures = {name: getattr(quality, name) for name in ("modularity", "containment", "user_containment")}
    ids = numbered_ids(prefix, np.arange(quality.clusters))
    if before is not None and old_ids is not None:
        agreement = compare(before, labels)
        measures |= {"stability": agreement.stability, "adjusted_rand": agreement.adjusted_rand}
        ids = pc.coalesce(old_ids.cast(pa.string()).take(pa.array(agreement.matches, mask=agreement.matches < 0)), ids)
    return Clustered(engine.upload(pa.table({"user_id": user_ids, "cluster_id": ids.take(labels)})), measures)
