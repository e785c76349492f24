"""A stage's calendar as Dagster partitions, and its inputs as Dagster dependencies."""

from dataclasses import dataclass
from datetime import date

import dagster as dg

from spillover_assets.assets.site import Site
from spillover_assets.config.project import DAY, WEEK, ProjectFile, days_between
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import Input, Stage

SOURCES = "sources"
"""The asset that stands between a team's own assets and the stages that read their files."""

_HORIZON = 60 * DAY
"""How long after the definitions are loaded the lineage of an experiment with no end stays complete."""


def _first_snapshot(project: ProjectFile) -> date:
    """Returns the date of the first snapshot that the project makes, even if that is still to come."""
    until = min(project.snapshots_from or project.first_snapshot, project.end or project.today())
    weeks = days_between(project.first_snapshot, until + WEEK)[::7]
    return next(filter(project.makes_snapshot, weeks), max(weeks, default=project.first_snapshot))


def _last_partition(per: Per, scope: Scope) -> date | None:
    project = scope.project
    if per is Per.SNAPSHOT:
        return project.end and max(project.snapshots(until=project.end), default=_first_snapshot(project))
    if per is Per.EXPERIMENT_DAY:
        return min(
            (end for end in (scope.experiment.end, project.end) if end and end >= scope.experiment.start), default=None
        )
    return project.end


def partitions_of(per: Per, scope: Scope) -> dg.PartitionsDefinition | None:
    if not per.date_column:
        return None
    project, last = scope.project, _last_partition(per, scope)
    if per is not Per.SNAPSHOT:
        first = scope.experiment.start if per.of_experiment else project.start
        return dg.DailyPartitionsDefinition(
            str(first), end_date=str(last + DAY) if last else None, timezone=project.timezone
        )
    return dg.WeeklyPartitionsDefinition(
        str(_first_snapshot(project)),
        end_date=str(last + WEEK) if last else None,
        day_offset=project.first_snapshot.isoweekday() % 7,
        timezone=project.timezone,
        end_offset=1,  # a snapshot looks back, so it exists from the first day of its week
    )


@dataclass(frozen=True)
class Edge:
    """What Dagster is told of an input. With neither `pinned` nor `offsets`, all of the parent is read."""

    key: dg.AssetKey
    partitioned: bool = True
    pinned: list[date] | None = None
    offsets: tuple[int, int] | None = None
    """The first and last period that is read, counted from the reader's own."""
    period: int = 1
    """The days between the reader's partitions."""

    @property
    def dep(self) -> dg.AssetDep:
        mapping: dg.PartitionMapping | None = None
        if self.pinned is not None:
            mapping = dg.SpecificPartitionsPartitionMapping(list(map(str, self.pinned)))
        elif self.offsets:
            mapping = dg.TimeWindowPartitionMapping(*self.offsets, allow_nonexistent_upstream_partitions=True)
        return dg.AssetDep(self.key, partition_mapping=mapping)

    def days(self, day: date | None) -> list[date]:
        """Returns the dates of the parent that, as Dagster sees it, the partition of `day` reads."""
        if not (day and self.offsets):
            return self.pinned or []
        first, last = (day + offset * self.period * DAY for offset in self.offsets)
        return days_between(first, last + (self.period - 1) * DAY)


def edges(site: Site, stage: Stage, scope: Scope) -> list[Edge]:
    by_parent: dict[Stage, list[Input]] = {}
    for item in stage.inputs:
        if item.stage.exists(scope) and item.when(scope):
            by_parent.setdefault(item.stage, []).append(item)
    found = [edge for parent, items in by_parent.items() if (edge := _edge(site, stage, scope, parent, items))]
    reads_files = not found and site.upstream
    return [Edge(site.key(scope.project, SOURCES), partitioned=False)] if reads_files else found


def _edge(site: Site, stage: Stage, scope: Scope, parent: Stage, items: list[Input]) -> Edge | None:
    project = scope.project
    key = site.key(project, parent.name, scope.name if parent.per.of_experiment else "")
    if not parent.per.date_column or any(item.optional for item in items):
        return Edge(key, bool(parent.per.date_column))
    if not stage.per.date_column:
        read = {day for item in items for day in item.days(scope)}
        return Edge(key, pinned=sorted(read.intersection(parent.per.days(project, scope.name)))) if read else None
    # Dagster maps time by fixed offsets, so every partition gets those of the last, which reads the furthest back.
    last = _last_partition(stage.per, scope) or _HORIZON + max(
        project.today(), scope.experiment.start if scope.name else project.start
    )
    period = 7 if stage.per is Per.SNAPSHOT else 1
    steps = [(day - last).days // period for item in items for day in item.days(Scope(project, scope.name, (last,)))]
    return Edge(key, offsets=(min(steps), max(steps)), period=period) if steps else None
