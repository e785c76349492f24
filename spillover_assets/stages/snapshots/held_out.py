"""How well clusters hold the events that came after them."""

from collections.abc import Callable
from datetime import date
from typing import NamedTuple

import pyarrow as pa

from spillover_assets.config.project import DAY, WEEK, ProjectFile, days_between
from spillover_assets.stages.snapshots.clusters import clusters_of, previous_snapshot
from spillover_assets.stages.snapshots.graphs import cluster_users, graph_of_days, numbered_ids, users_seen
from spillover_assets.stages.snapshots.weighing import between_users, edges_sql
from spillover_assets.warehouse.engine import Engine, Row


class Reach(NamedTuple):
    """Where the events that clustered users sent went."""

    inside: int = 0
    across: int = 0
    to_strangers: int = 0

    @property
    def containment(self) -> float | None:
        """Among the events between clustered users."""
        return self.inside / (self.inside + self.across) if self.inside + self.across else None

    @classmethod
    def total(cls, rows: list[Row]) -> "Reach":
        return cls(*(sum(row[field] for row in rows) for field in cls._fields))


def reach_by_behavior(
    engine: Engine, clusters: str, first: date, last: date, behaviors: tuple[str, ...] | None
) -> list[Row]:
    if engine.arrays:
        from spillover_assets.store.counting.flows import reach_of_groups

        rows = engine.query(f"SELECT user_id, cluster_id FROM ({clusters}) AS c")
        found = reach_of_groups(engine, rows["user_id"], rows["cluster_id"], first, last, behaviors)
        return [{"behavior": behavior} | Reach(*counts)._asdict() for behavior, counts in found.items()]
    return engine.query(f"""
        SELECT behavior, count(CASE WHEN sender.cluster_id = receiver.cluster_id THEN 1 END) AS inside,
            count(CASE WHEN sender.cluster_id <> receiver.cluster_id THEN 1 END) AS across,
            count(CASE WHEN receiver.cluster_id IS NULL THEN 1 END) AS to_strangers
        FROM interactions JOIN ({clusters}) AS sender ON source = sender.user_id
            LEFT JOIN ({clusters}) AS receiver ON target = receiver.user_id
        WHERE {between_users(engine, first, last, behaviors)} GROUP BY behavior
    """).to_pylist()


def reach(engine: Engine, clusters: str, first: date, last: date, behaviors: tuple[str, ...] | None) -> Reach:
    """For the SQL `clusters` (`user_id`, `cluster_id`) and the events of these days."""
    return Reach.total(reach_by_behavior(engine, clusters, first, last, behaviors))


def reach_of_previous(engine: Engine, project: ProjectFile, snapshot: date, behaviors: tuple[str, ...] | None) -> Reach:
    """The previous snapshot's clusters, on the week that followed it."""
    previous = previous_snapshot(engine, project, snapshot)
    return reach(engine, clusters_of(engine, previous), previous, snapshot - DAY, behaviors) if previous else Reach()


def days_for_expected_reach(project: ProjectFile, snapshot: date) -> list[date]:
    return days_between(
        snapshot - WEEK if project.makes_snapshot(snapshot - WEEK) else project.window(snapshot)[0], snapshot - DAY
    )


def expected_reach(engine: Engine, project: ProjectFile, snapshot: date, among: Callable[[str], str]) -> list[Row]:
    """What share of each behavior a snapshot's clusters can be expected to contain, measured on held-out days.

    Those are the days that followed the previous snapshot. The first snapshot is clustered again without its last days.
    `among` narrows a relation of users to those who may be assigned. Anyone else counts as a stranger.
    """
    if previous := previous_snapshot(engine, project, snapshot):
        clusters = among(f"({clusters_of(engine, previous)})")
        return reach_by_behavior(engine, f"SELECT * FROM {clusters} AS c", previous, snapshot - DAY, None)
    held_out = min(7, project.graph.window_days // 2)
    if not held_out:
        return []
    first, last = project.window(snapshot)
    seen = first, last - held_out * DAY
    engine.progress(f"Clustering without the last {held_out} days, to measure the expected WGSR on them")
    if engine.arrays:
        from spillover_assets.clustering.methods import partition

        user_ids, graph = graph_of_days(engine, project.graph, *seen)
        labels = partition(graph, project.clustering.options(len(user_ids)), progress=engine.progress)
        del graph
        clusters = engine.upload(pa.table({"user_id": user_ids, "cluster_id": numbered_ids("c", labels)}))
    else:
        users, edges = users_seen(engine, *seen), edges_sql(engine, project.graph, *seen)
        clusters = cluster_users(engine, project.clustering, users, edges, previous=None, prefix="c").table
    found = reach_by_behavior(engine, f"SELECT * FROM {among(clusters)} AS c", seen[1] + DAY, last, None)
    engine.drop(clusters)
    return found
