"""Clustering on two executors, and what happens when one of them or Redis is lost."""

import re

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from spillover_assets import cluster
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import materialise
from spillover_assets.pipeline.scope import Partition
from spillover_assets.stages.chain import STAGES, load_project
from spillover_assets.stages.snapshots.clusters import clusters
from spillover_assets.stages.snapshots.graphs import cluster_users, read_graph
from spillover_assets.store.counting.in_sql import Edges
from spillover_assets.warehouse.connection import open_warehouse
from tests.spark.application import executors
from tests.spark.graphs import containment, public
from tests.spark.servers import redis_cluster
from tests.support.pipeline import day, frame, rows, run_stages, small_log, small_project, write_settings

pytestmark = pytest.mark.usefixtures("spark")

CLUSTERS = "SELECT user_id, cluster_id FROM clusters WHERE snapshot = ? ORDER BY user_id"


@pytest.mark.long
def test_two_levels_on_the_executors_keep_the_local_containment(datasets, section, tmp_path):
    name = "email-Enron.txt.gz"
    edges = public(datasets / name, sep="\t", comment="#", header=None).astype({"a": str, "b": str})
    budget = {"driver_edges": len(edges) * 2 // 5, "shard_edges": len(edges) // 2 + 1}
    write_settings(tmp_path, engine="spark", spark=section | budget, clustering={"max_cluster_size": "1%"})
    project, said = load_project(tmp_path), []

    with open_warehouse(project, said.append) as engine:
        table = engine.upload(pa.table(edges.set_axis(["user_a", "user_b", "weight"], axis=1)))
        users = f"SELECT user_a AS user_id FROM {table} UNION SELECT user_b FROM {table}"
        found = cluster_users(engine, project.clustering, Edges.of(engine, users, f"SELECT * FROM {table}"), None, "c")
        labels = engine.query(f"SELECT * FROM {found.table}").to_pandas().set_index("user_id")["cluster_id"]

    ours, local = (
        containment(edges, labels),
        containment(edges, cluster(edges, "1%").set_index("user_id")["cluster_id"]),
    )
    print(f"{name}: {ours:.3f} on Spark, {local:.3f} locally, ratio {ours / local:.3f}")
    assert any(text.startswith("Level 1: grouping") for text in said)
    assert any(text.startswith("Finishing") for text in said)
    assert sorted(labels.index) == sorted(np.unique(edges[["a", "b"]]))
    assert labels.value_counts().max() <= len(labels) // 100
    assert ours >= 0.95 * local
    assert found.measures["containment"] == pytest.approx(ours)


class Snapshots:
    """A small project whose graphs are stored, and are above the driver's budget."""

    def __init__(self, folder, section):
        self.folder, self._section = folder, section
        small_project(folder, small_log(days=14), end=day(15), experiments={})
        run_stages(folder, stages=("interactions", "graph_edges"))
        self.configure()

    def configure(self, clustering=None, **changes):
        clustering = {"max_cluster_size": 24, "effort": "low"} | (clustering or {})
        section = self._section | {"driver_edges": 400} | changes
        write_settings(self.folder, end=day(15), experiments={}, clustering=clustering, engine="spark", spark=section)

    def cluster(self, snapshot=8, at=None, then=None):
        """Calls `then` at the first progress that matches `at`."""
        pending = [then] if then else []

        def progress(text):
            if pending and re.match(at, text):
                pending.pop()()

        project = load_project(self.folder)
        with open_warehouse(project, progress) as engine:
            materialise(Freshness(engine, project, STAGES), clusters, [Partition("clusters", "", day(snapshot))])
        assert not pending
        return rows(self.folder, CLUSTERS, day(snapshot))

    def files(self):
        return sorted((self.folder / "storage").rglob("*.*"))


@pytest.fixture
def snapshots(tmp_path, section):
    return Snapshots(tmp_path / "project", section)


def test_a_snapshot_starts_from_the_last_and_measures_itself(snapshots, server):
    before, after = dict(snapshots.cluster(8)), dict(snapshots.cluster(15))

    edges = frame(snapshots.folder, "SELECT user_a a, user_b b, weight FROM graph_edges WHERE snapshot = ?", day(15))
    graph = nx.from_pandas_edgelist(edges, "a", "b", "weight")
    graph.add_nodes_from(after)
    communities = pd.Series(after).groupby(after).groups.values()
    stayed = np.mean([before[user] == after[user] for user in before.keys() & after.keys()])
    [(modularity, contained, stability)] = rows(
        snapshots.folder,
        "SELECT modularity, containment, stability FROM bookkeeping.cluster_measures WHERE snapshot = ?",
        day(15),
    )
    assert modularity == pytest.approx(nx.community.modularity(graph, list(map(set, communities))))
    assert contained == pytest.approx(containment(edges, after))
    assert stability == pytest.approx(stayed)
    assert stayed > 0.85
    assert max(map(len, communities)) <= 24
    assert server.client.dbsize() == 0


@pytest.mark.long
def test_no_fault_changes_the_result_or_leaves_part_of_one(snapshots, server, spark, tmp_path):
    """One test, so that the undisturbed result is computed once."""
    expected, files = snapshots.cluster(), snapshots.files()

    with pytest.raises(SpilloverError, match=rf"^Redis at 127.0.0.1:{server.port} did not answer.*run again\.$"):
        snapshots.cluster(at="Level 0: refining", then=server.kill)
    with pytest.raises(SpilloverError, match="did not answer the driver"):
        snapshots.cluster()
    assert rows(snapshots.folder, CLUSTERS, day(8)) == expected
    assert snapshots.files() == files

    server.start()
    victim = executors(spark)[0]
    assert snapshots.cluster(at="Level 0: refining", then=victim.kill) == expected
    assert victim not in executors(spark)
    assert server.client.dbsize() == 0

    with redis_cluster(tmp_path / "nodes", 3) as nodes:
        snapshots.configure(redis=nodes[1].address)
        assert snapshots.cluster() == expected
        assert all(node.client.info("commandstats")["cmdstat_getrange"]["calls"] for node in nodes)
        assert not any(node.client.dbsize() for node in nodes)


def test_what_cannot_run_above_the_budget_is_refused(snapshots):
    snapshots.configure(clustering={"method": "lpa"})
    with pytest.raises(SpilloverError, match=r"only the default method.*raise spark.driver_edges"):
        snapshots.cluster()
    with open_warehouse(load_project(snapshots.folder)) as engine, pytest.raises(SpilloverError, match="driver_edges"):
        read_graph(Edges.of(engine, "SELECT user_a AS user_id FROM graph_edges", "SELECT * FROM graph_edges"))
