"""Clusters a graph that is above the driver's budget. Ids stay on Spark: the driver sees only numbers for each user."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from spillover_assets.clustering.graph import Array
from spillover_assets.clustering.options import ClusteringOptions
from spillover_assets.clustering.quality import edge_measures
from spillover_assets.clustering.stability import compare
from spillover_assets.config.settings import ClusteringSettings
from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.spark.clustering.multilevel import partition_sharded
from spillover_assets.warehouse.spark.clustering.rounds import open_rounds
from spillover_assets.warehouse.spark.engine import SparkEngine

Measures = dict[str, float | None]

_SLICES = 1024
_MOST_USERS = 2**30


def cluster_on_executors(
    engine: SparkEngine, settings: ClusteringSettings, users: str, edges: str, previous: str | None, prefix: str
) -> tuple[str, Measures] | None:
    """Clusters as `stages.snapshots.graphs.cluster_users` does, or returns None if the graph fits the driver.

    Redis must answer either way, so that a wrong address does not stay hidden until the day that the graph outgrows it.
    """
    with open_rounds(engine) as rounds:
        edges = f"(SELECT * FROM ({edges}) AS edges WHERE weight > 0)"
        [size] = engine.query(f"""
            SELECT count(*) AS edges, coalesce(max(weight), 1) AS heaviest,
                (SELECT count(*) FROM ({users}) AS seen) AS users
            FROM {edges} AS edges
        """).to_pylist()
        if max(size["edges"], size["users"]) <= engine.settings.driver_edges:
            return None
        options = _supported(settings.options(size["users"]), size["users"], size["edges"])
        engine.progress(f"Spreading {size['edges']:,} edges over the executors")
        nodes = _number(engine, users, previous)
        numbered = engine.scratch(f"""
            SELECT a.node AS a, b.node AS b, weight
            FROM {edges} AS edges JOIN {nodes} AS a ON user_a = a.user_id JOIN {nodes} AS b ON user_b = b.user_id
        """)
        graph = rounds.load(engine.files(numbered), **size)
        engine.drop(numbered)
        before = _previous_labels(engine, nodes, graph.nodes) if previous else None
        labels = partition_sharded(rounds, graph, options, before)
        measures = edge_measures(graph.degrees, rounds.weight_inside(graph, labels), labels)
    matches = np.full(labels.max() + 1, -1)
    if before is not None:
        agreement = compare(before, labels)
        measures |= {"stability": agreement.stability, "adjusted_rand": agreement.adjusted_rand}
        matches = agreement.matches
    table = _named(engine, nodes, labels, matches, prefix)
    engine.drop(nodes)
    return table, measures


def _supported(options: ClusteringOptions, users: int, edges: int) -> ClusteringOptions:
    if users > _MOST_USERS:
        raise SpilloverError(f"The graph has {users:,} users, above the limit of {_MOST_USERS:,}.")
    if options.method != "balanced_louvain" or not options.refine or not options.split:
        raise SpilloverError(
            f"spillover.yaml: clustering: the graph has {users:,} users and {edges:,} edges, which is above "
            "spark.driver_edges, and only the default method runs on the executors. Leave out method, refine and "
            "split, or raise spark.driver_edges."
        )
    return options


def _number(engine: SparkEngine, users: str, previous: str | None) -> str:
    """A scratch table of `user_id`, previous `cluster_id` and `node`, which counts from 0 in the order of a hash.

    Each slice of the hash is counted by itself, since one sequence would pass all users through one task.
    """
    sliced = engine.scratch(f"SELECT user_id, pmod(xxhash64(user_id), {_SLICES}) AS slice FROM ({users}) AS seen")
    slices = engine.query(f"SELECT slice, count(*) AS users FROM {sliced} GROUP BY slice").sort_by("slice")
    counts = slices["users"].to_numpy()
    starts = engine.upload(pa.table({"slice": slices["slice"], "start": np.cumsum(counts) - counts}))
    previous = previous or "SELECT '' AS user_id, '' AS cluster_id WHERE false"
    nodes = engine.scratch(f"""
        SELECT user_id, cluster_id,
            CAST(start + row_number() OVER (PARTITION BY slice ORDER BY user_id) - 1 AS INTEGER) AS node
        FROM {sliced} JOIN {starts} USING (slice) LEFT JOIN ({previous}) AS earlier USING (user_id)
    """)
    engine.drop(sliced, starts)
    return nodes


def _previous_labels(engine: SparkEngine, nodes: str, users: int) -> Array:
    """Each user's previous cluster, labelled by the lowest node number in it, or -1."""
    homes = engine.scratch(
        f"SELECT node, min(node) OVER (PARTITION BY cluster_id) AS home FROM {nodes} WHERE cluster_id IS NOT NULL"
    )
    labels = np.full(users, -1, np.int32)
    for file in engine.files(homes):
        rows = pq.ParquetFile(file).read()
        labels[rows["node"].to_numpy()] = rows["home"].to_numpy()
    engine.drop(homes)
    return labels


def _named(engine: SparkEngine, nodes: str, labels: Array, matches: Array, prefix: str) -> str:
    """A scratch table of `user_id` and `cluster_id`, in which a matched cluster keeps its previous id."""
    numbers = np.arange(len(labels), dtype=np.int32)
    found = engine.upload(pa.table({"node": numbers, "label": labels, "home": matches.astype(np.int32)[labels]}))
    table = engine.scratch(
        f"""
        SELECT member.user_id, coalesce(earlier.cluster_id, concat($prefix, CAST(label AS VARCHAR))) AS cluster_id
        FROM {found} AS found JOIN {nodes} AS member ON found.node = member.node
            LEFT JOIN {nodes} AS earlier ON home = earlier.node
        """,
        prefix=prefix,
    )
    engine.drop(found)
    return table
