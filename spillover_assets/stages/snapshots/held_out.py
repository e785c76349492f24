"""How well clusters hold the events that came after them."""

from collections.abc import Callable
from datetime import date
from typing import NamedTuple

from spillover_assets.config.project import DAY, WEEK, ProjectFile, days_between
from spillover_assets.stages.snapshots.clusters import clusters_of, previous_snapshot
from spillover_assets.stages.snapshots.graphs import cluster_users
from spillover_assets.stages.snapshots.weighing import edges_of_days
from spillover_assets.store.counting import counts_of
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
    return counts_of(engine, first, last).reach(f"({clusters})", behaviors)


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
    edges = edges_of_days(engine, project.graph, *seen)
    clusters = cluster_users(engine, project.clustering, edges, previous=None, prefix="c", measured=False).table
    found = reach_by_behavior(engine, f"SELECT * FROM {among(clusters)} AS c", seen[1] + DAY, last, None)
    engine.drop(clusters)
    return found
