"""Each user's cluster in a snapshot."""

from datetime import date

from spillover_assets.config.project import WEEK, ProjectFile
from spillover_assets.pipeline.checks import Blocking, Outcome
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.snapshots.graph_edges import WINDOW, graph_edges
from spillover_assets.stages.snapshots.graphs import cluster_users
from spillover_assets.store.counting import counts_of
from spillover_assets.warehouse.engine import Engine, Row

SWAYED = "A few large clusters can sway the result, and make its intervals less reliable."


def clusters_of(engine: Engine, snapshot: date) -> str:
    """SQL: a snapshot's `user_id` and `cluster_id`."""
    return f"SELECT user_id, cluster_id FROM clusters WHERE snapshot = {engine.bind(snapshot)}"


def previous_snapshot(engine: Engine, project: ProjectFile, snapshot: date) -> date | None:
    """None for the first snapshot, and for the first after those that were forgotten or are not made."""
    is_stored = engine.read("FROM bookkeeping.cluster_measures WHERE snapshot = $day", day=snapshot - WEEK)
    return snapshot - WEEK if project.makes_snapshot(snapshot - WEEK) and is_stored else None


def week_before(scope: Scope) -> list[date]:
    return [scope.day - WEEK]


@stage(
    per=Per.SNAPSHOT,
    version=1,
    inputs=[graph_edges, WINDOW],
    previous=week_before,
    tables=["clusters", "bookkeeping.cluster_measures"],
    settings=lambda scope: scope.project.clustering.model_dump(),
)
def clusters(engine: Engine, scope: Scope) -> None:
    """Each user's cluster in a snapshot, starting from the clusters of the week before."""
    project, snapshot = scope.project, scope.day
    engine.progress(f"Clusters of {snapshot}")
    previous = previous_snapshot(engine, project, snapshot)
    start = clusters_of(engine, previous) if previous else None
    edges = counts_of(engine, *project.window(snapshot)).stored_graph(snapshot, project.graph.behaviors)
    clustered = cluster_users(engine, project.clustering, edges, start, prefix=f"c{snapshot:%Y%m%d}-")
    engine.insert("clusters", f"SELECT $snapshot AS snapshot, * FROM {clustered.table}", snapshot=snapshot)
    size = sizes(engine, project, snapshot)
    row = clustered.measures | {key: size[key] for key in ("largest", "max_cluster_size")}
    engine.write("bookkeeping.cluster_measures", [row], snapshot=snapshot)
    engine.drop(clustered.table)


def measures(engine: Engine, snapshot: date) -> Row:
    return engine.read("FROM bookkeeping.cluster_measures WHERE snapshot = $snapshot", snapshot=snapshot)[0]


def sizes(engine: Engine, project: ProjectFile, snapshot: date) -> Row:
    """The figures that follow from the stored clusters' sizes."""
    histogram = engine.query(f"""
        SELECT size, count(*) AS clusters
        FROM (SELECT count(*) AS size FROM ({clusters_of(engine, snapshot)}) AS c GROUP BY cluster_id) AS sizes
        GROUP BY size
    """).to_pylist()
    count, users, squares = (sum(row["clusters"] * row["size"] ** n for row in histogram) for n in range(3))
    return {
        "users": users,
        "clusters": count,
        "largest": max((row["size"] for row in histogram), default=0),
        "effective_clusters": users**2 / squares if users else None,
        "size_variance": (squares * count - users**2) / count**2 if users else None,
        "max_cluster_size": project.clustering.options(users).max_cluster_size,
    }


@clusters.check(
    subject="Size of the clusters",
    failure="A cluster is larger than the cap",
    risk=SWAYED,
    blocking=Blocking.UP_TO_THE_STAGE,
)
def max_cluster_size(engine: Engine, scope: Scope) -> Outcome:
    """No cluster of the weekly snapshot has more users than the cap. An experiment may cut clusters of its own."""
    figures = measures(engine, scope.day)
    largest, cap = figures["largest"], figures["max_cluster_size"]
    passed = cap is None or largest <= cap
    verdict = "and there is no cap" if cap is None else f"{'within' if passed else 'above'} the cap of {cap:,}"
    description = f"In the weekly snapshot of {scope.day}, the largest cluster has {largest:,} users, {verdict}."
    return Outcome(passed, description, {"largest": largest, "cap": cap})
