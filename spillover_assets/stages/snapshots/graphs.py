"""Between the warehouse's text ids and the clustering's integer arrays."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from spillover_assets.config.settings import ClusteringSettings
from spillover_assets.store.counting.in_sql import Edges
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.spark.engine import SparkEngine
from spillover_assets.warehouse.spark.session import require_installed

if TYPE_CHECKING:
    from spillover_assets.clustering.graph import Graph
    from spillover_assets.helpers.numbering import Numbering


@dataclass(frozen=True)
class Clustered:
    table: str
    """A scratch table with `user_id` and `cluster_id`."""
    measures: dict[str, float | None]
    """The columns of bookkeeping.cluster_measures."""


def read_graph(edges: Edges) -> tuple[pa.Array, "Graph"]:
    """Returns the users' ids in order, and the graph on their positions."""
    from spillover_assets.clustering.graph import Graph

    user_ids, (a, b, [weight]) = edges.read()
    return user_ids, Graph.from_edges(len(user_ids), a, b, weight)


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
    engine: Engine, settings: ClusteringSettings, edges: Edges, previous: str | None, prefix: str, measured: bool = True
) -> Clustered:
    """Clusters a graph, starting from the SQL `previous` (`user_id`, `cluster_id`).

    A cluster that continues a previous one keeps its id. A new one's is `prefix` and a number. Without `measured`, the
    clusters' quality may be left out.
    """
    if isinstance(engine, SparkEngine):
        require_installed()
        from spillover_assets.warehouse.spark.clustering.clusters import cluster_on_executors

        if found := cluster_on_executors(engine, settings, edges.users, edges.pairs, previous, prefix):
            return Clustered(*found)
    import pyarrow.compute as pc

    from spillover_assets.clustering.methods import partition
    from spillover_assets.clustering.quality import measure
    from spillover_assets.clustering.stability import compare
    from spillover_assets.helpers.numbering import Numbering

    user_ids, graph = read_graph(edges)
    engine.release_memory()
    before, old_ids = _previous_labels(engine, Numbering(user_ids), previous) if previous else (None, None)
    labels = partition(graph, settings.options(len(user_ids)), before, engine.progress)
    quality = measure(graph, labels) if measured else None
    measures = {name: getattr(quality, name, None) for name in ("modularity", "containment", "user_containment")}
    del graph
    ids = numbered_ids(prefix, np.arange(labels.max(initial=-1) + 1))
    if before is not None and old_ids is not None:
        agreement = compare(before, labels)
        measures |= {"stability": agreement.stability, "adjusted_rand": agreement.adjusted_rand}
        ids = pc.coalesce(old_ids.cast(pa.string()).take(pa.array(agreement.matches, mask=agreement.matches < 0)), ids)
    return Clustered(engine.upload(pa.table({"user_id": user_ids, "cluster_id": ids.take(labels)})), measures)
