"""Clusters that are cut for one experiment, and not taken from the weekly snapshot."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING, Self

import pyarrow as pa

from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.config.settings import ClusteringSettings
from spillover_assets.stages.assignments.imported import OWN_CLUSTER
from spillover_assets.stages.snapshots.graphs import cluster_users, numbered_ids, read_graph
from spillover_assets.stages.snapshots.weighing import edges_sql
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.in_sql import Edges
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.spark.engine import SparkEngine

if TYPE_CHECKING:
    from spillover_assets.clustering.graph import Graph

Span = tuple[date, date]


def count_rows(engine: Engine, table: str) -> int:
    return int(engine.query(f"SELECT count(*) AS n FROM {table}")["n"][0].as_py())


@dataclass(frozen=True)
class StoredGraph:
    """A graph in two scratch tables, to be cut under any cap."""

    engine: Engine
    users: str
    edges: str

    @classmethod
    def of_days(cls, engine: Engine, project: ProjectFile, span: Span, edges: str | None = None) -> Self:
        """Builds the graph of these days. `edges` is the SQL of its edges, if they are stored already."""
        table = engine.scratch(edges or edges_sql(engine, project.graph, *span))
        users = counts_of(engine, *span).users_of_edges(f"SELECT * FROM {table}", project.graph.behaviors)
        return cls(engine, engine.scratch(users), table)

    def among(self, users: str) -> "StoredGraph":
        """The part of the graph between the users of this relation."""
        kept = self.engine.scratch(f"SELECT user_id FROM {self.users} AS u SEMI JOIN {users} AS kept USING (user_id)")
        edges = self.engine.scratch(f"""
            SELECT user_a, user_b, weight FROM {self.edges} AS edges
                SEMI JOIN {kept} AS a ON user_a = a.user_id SEMI JOIN {kept} AS b ON user_b = b.user_id
        """)
        return StoredGraph(self.engine, kept, edges)

    def cut(self, settings: ClusteringSettings, cap: int | None, balance: float, prefix: str = "c") -> str:
        """Clusters the graph under this cap and balance. Returns a scratch table of `user_id` and `cluster_id`."""
        engine, settings = self.engine, settings.model_copy(update={"max_cluster_size": cap, "balance": balance})
        if cap == 1 or not self.size["edges"]:
            return engine.scratch(f"SELECT user_id, {OWN_CLUSTER} AS cluster_id FROM {self.users}")
        engine.progress(f"Clustering with a cap of {cap:,}" if cap else "Clustering with no cap")
        if isinstance(engine, SparkEngine) and max(self.size.values()) > engine.settings.driver_edges:
            return cluster_users(engine, settings, self._edges, previous=None, prefix=prefix).table
        from spillover_assets.clustering.methods import partition

        user_ids, graph = self._in_memory
        labels = partition(graph, settings.options(len(user_ids)))
        return engine.upload(pa.table({"user_id": user_ids, "cluster_id": numbered_ids(prefix, labels)}))

    @cached_property
    def size(self) -> dict[str, int]:
        return {"users": count_rows(self.engine, self.users), "edges": count_rows(self.engine, self.edges)}

    @property
    def _edges(self) -> Edges:
        pairs = f"SELECT user_a, user_b, weight FROM {self.edges}"
        return Edges.of(self.engine, f"SELECT user_id FROM {self.users}", pairs)

    @cached_property
    def _in_memory(self) -> tuple[pa.Array, "Graph"]:
        return read_graph(self._edges)

    def close(self) -> None:
        self.engine.drop(self.users, self.edges)


def effective_clusters(engine: Engine, clusters: str) -> float:
    """Returns (Σ size)² / Σ size² for the clusters of a relation with `cluster_id`."""
    [row] = engine.query(f"""
        SELECT CAST(sum(size) AS DOUBLE) AS users, CAST(sum(size * size) AS DOUBLE) AS squares
        FROM (SELECT count(*) AS size FROM {clusters} GROUP BY cluster_id) AS sizes
    """).to_pylist()
    return float(row["users"] ** 2 / row["squares"]) if row["users"] else 0.0


def split_days(engine: Engine, window: Span) -> tuple[Span, Span] | None:
    """The window's days with events, as earlier ones to cluster and later ones to hold out. None if there are not two.

    A week is held out, or a third of the days in whole weeks if that is more, but never over half of them.
    """
    [days] = engine.read(
        "SELECT min(day) AS first, max(day) AS last FROM bookkeeping.file_days "
        "WHERE day BETWEEN $first AND $last AND with_target + with_group > 0",
        first=window[0],
        last=window[1],
    )
    first, last = days["first"], days["last"]
    if first == last:
        return None
    known = (last - first).days + 1
    split = last - min(known // 2, max(7, known // 21 * 7)) * DAY
    return (first, split), (split + DAY, last)
