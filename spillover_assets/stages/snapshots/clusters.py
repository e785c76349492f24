"""Each user's cluster in a snapshot."""

from datetime import date

from spillover_assets.clustering.options import resolve_cap
from spillover_assets.config.project import WEEK, ProjectFile
from spillover_assets.pipeline.scope import Finding, Scope
from spillover_assets.stages.snapshots.graphs import cluster_users, users_of_window
from spillover_assets.warehouse.engine import Engine, Row

TABLES = ("clusters", "bookkeeping.cluster_measures")
CHECKS = {"max_cluster_size": "No cluster has more users than the cap."}


def clusters_of(engine: Engine, snapshot: date) -> str:
    """SQL: a snapshot's `user_id` and `cluster_id`."""
    return f"SELECT user_id, cluster_id FROM clusters WHERE snapshot = {engine.bind(snapshot)}"


def previous_snapshot(project: ProjectFile, snapshot: date) -> date | None:
    return snapshot - WEEK if snapshot > project.first_snapshot else None


def write(engine: Engine, scope: Scope) -> None:
    project, snapshot = scope.project, scope.day
    engine.progress(f"Clusters of {snapshot}")
    previous = previous_snapshot(project, snapshot)
    edges = f"SELECT user_a, user_b, weight FROM graph_edges WHERE snapshot = {engine.bind(snapshot)}"
    clustered = cluster_users(
        engine,
        project.clustering,
        users=users_of_window(engine, project.graph, edges, *project.window(snapshot)),
        edges=edges,
        previous=clusters_of(engine, previous) if previous else None,
        prefix=f"c{snapshot:%Y%m%d}-",
    )
    engine.insert("clusters", f"SELECT $snapshot AS snapshot, * FROM {clustered.table}", snapshot=snapshot)
    engine.write("bookkeeping.cluster_measures", [{"snapshot": snapshot, **clustered.measures}])
    engine.drop(clustered.table)


def sizes(engine: Engine, project: ProjectFile, snapshot: date) -> Row:
    """The figures that follow from the stored clusters' sizes."""
    histogram = engine.query(f"""
        SELECT size, count(*) AS clusters
        FROM (SELECT count(*) AS size FROM ({clusters_of(engine, snapshot)}) AS c GROUP BY cluster_id) AS sizes
        GROUP BY size
    """).to_pylist()
    clusters, users, squares = (sum(row["clusters"] * row["size"] ** n for row in histogram) for n in range(3))
    return {
        "users": users,
        "clusters": clusters,
        "largest": max((row["size"] for row in histogram), default=0),
        "effective_clusters": users**2 / squares if users else None,
        "size_variance": (squares * clusters - users**2) / clusters**2 if users else None,
        "max_cluster_size": resolve_cap(project.clustering.max_cluster_size, users),
    }


def size_finding(snapshot: date, figures: Row) -> Finding:
    largest, cap = figures["largest"], figures["max_cluster_size"]
    passed = cap is None or largest <= cap
    verdict = "and there is no cap" if cap is None else f"{'within' if passed else 'above'} the cap of {cap:,}"
    description = f"The largest cluster of {snapshot} has {largest:,} users, {verdict}."
    return Finding("max_cluster_size", passed, description, {"largest": largest, "cap": cap})


def check(engine: Engine, scope: Scope) -> list[Finding]:
    return [size_finding(scope.day, sizes(engine, scope.project, scope.day))]
