"""What is done, what is stale, and what must wait.

A partition's fingerprint is a digest of its settings and its inputs' fingerprints, down to the content of each day.
It is current when the fingerprint stored with it is the one that it would have now.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

from spillover_assets.config.project import DAY, WEEK, ProjectFile, days_between
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.sources.places.folder import file_stamp
from spillover_assets.stages.assignments.frozen import (
    Frozen,
    read_all,
    refuse_backdated_ramp,
    refuse_changes,
    settings_of,
)
from spillover_assets.stages.events.users import table_path
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine

_ANALYSIS_KEYS = {"primary", "guardrails", "alpha", "correction", "headline", "cupac_model", "end"}


class Partition(NamedTuple):
    stage: str
    experiment: str = ""
    day: date | None = None

    def __str__(self) -> str:
        return (
            self.stage + (f" of {self.experiment}" if self.experiment else "") + (f" on {self.day}" if self.day else "")
        )


@dataclass(frozen=True)
class Recipe:
    settings: str
    fingerprint: str
    inputs: tuple[Partition, ...] = ()


class Freshness:
    """`recipes` are the partitions that the data allows now, each after its inputs. `waiting` are the rest, with why.

    The experiments in `replacing` count as never assigned.
    """

    def __init__(self, engine: Engine, project: ProjectFile, replacing: Collection[str] = ()) -> None:
        self.project = project
        self.arrival = Arrival(engine, project)
        self.frozen = {name: frozen for name, frozen in read_all(engine).items() if name not in replacing}
        self.stored = {
            Partition(row["stage"], row["experiment"] or "", row["day"]): Recipe(row["settings"], row["fingerprint"])
            for row in engine.read("FROM bookkeeping.partitions")
            if row["experiment"] not in replacing
        }
        self.recipes: dict[Partition, Recipe] = {}
        self.waiting: dict[Partition, str] = {}
        self._add_inputs()
        for snapshot in project.snapshots():
            self._add_snapshot(snapshot)
        for name in project.experiments:
            self._add_assignment(name)
            self._add_results(name)

    def is_current(self, partition: Partition) -> bool:
        stored, recipe = self.stored.get(partition), self.recipes.get(partition)
        return stored is not None and recipe is not None and stored.fingerprint == recipe.fingerprint

    def due(self) -> list[Partition]:
        return [partition for partition in self.recipes if not self.is_current(partition)]

    def obsolete(self) -> list[Partition]:
        """Stored, but outside today's calendar or data. An experiment that left the project file keeps its rows."""
        return [
            partition
            for partition in self.stored
            if partition not in self.recipes and partition.experiment in ("", *self.project.experiments)
        ]

    def why_due(self, partition: Partition) -> str:
        stored, recipe = self.stored.get(partition), self.recipes[partition]
        if stored is None:
            return "not made yet"
        if partition.stage in ("interactions", "users"):
            return "its files changed"
        if stored.settings != recipe.settings:
            return "its settings changed"
        return f"{next((str(item) for item in recipe.inputs if not self.is_current(item)), 'an input')} changed"

    def why_waiting(self, partition: Partition) -> str:
        late = partition.day and self.arrival.why_missing(partition.day)
        return self.waiting.get(partition) or late or f"{partition} is outside the project's calendar"

    def refuse_edits(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self.frozen:
                refuse_changes(self.project, self.frozen[name])
                days = [day for stage, owner, day in self.stored if (stage, owner) == ("bucket_metrics", name) and day]
                refuse_backdated_ramp(self.project, self.frozen[name], max(days, default=date.min))

    def _add(
        self, partition: Partition, settings: Any, inputs: Iterable[Partition] = (), wait: str | None = None
    ) -> None:
        inputs = tuple(inputs)
        wait = wait or next((self.why_waiting(item) for item in inputs if item not in self.recipes), None)
        if wait:
            self.waiting[partition] = wait
            return
        own = digest(settings)
        self.recipes[partition] = Recipe(own, digest(own, [self.recipes[item].fingerprint for item in inputs]), inputs)

    def _events(self, first: date, last: date) -> list[Partition]:
        return [Partition("interactions", "", day) for day in days_between(max(first, self.project.start), last)]

    def _add_inputs(self) -> None:
        project, arrived = self.project, set(self.arrival.days)
        for day in days_between(project.start, project.last_day()):
            wait = None if day in arrived else self.arrival.why_missing(day)
            self._add(Partition("interactions", "", day), [day, self.arrival.content(day)], wait=wait)
        if project.users:
            stamp = file_stamp(table_path(project, project.users, "users"))
            self._add(Partition("users"), [project.users.model_dump(), stamp])

    def _users(self) -> list[Partition]:
        return [Partition("users")] if self.project.users else []

    def _add_snapshot(self, snapshot: date) -> None:
        project = self.project
        edges, clusters = Partition("graph_edges", "", snapshot), Partition("clusters", "", snapshot)
        previous = [Partition("clusters", "", snapshot - WEEK)] if snapshot > project.first_snapshot else []
        window = self._events(*project.window(snapshot))
        # An earlier hole only warns, or one lost file would stop every later snapshot for good.
        wait = self.arrival.why_missing(snapshot - DAY) if self.arrival.frontier < snapshot - DAY else None
        self._add(edges, project.graph.model_dump(), window, wait)
        self._add(clusters, project.clustering.model_dump(), [edges, *previous, *window])
        self._add(
            Partition("cluster_quality", "", snapshot),
            project.checks.model_dump(include={"min_stability", "block_on"}),
            [clusters, *previous, *self._events(snapshot - WEEK, snapshot - DAY)],
        )

    def _add_assignment(self, name: str) -> None:
        project, partition = self.project, Partition("assignments", name)
        settings, snapshot = settings_of(project, name), project.snapshot_for(name)
        if name in self.frozen:
            self._add_frozen(partition, self.frozen[name], settings)
        elif file := project.experiments[name].assignments:
            self._add(partition, [settings, file_stamp(table_path(project, file, f"experiments.{name}.assignments"))])
        else:
            assert snapshot is not None
            quality = Partition("cluster_quality", "", snapshot)
            early = None
            # The snapshot can be redone when its last day comes, but an assignment cannot.
            if quality not in self.recipes or self.arrival.why_missing(snapshot - DAY):
                early = f"it needs the snapshot of {snapshot}, and {self.arrival.why_missing(snapshot - DAY)}"
            inputs = [quality, *self.recipes[quality].inputs, *self._users()] if not early else []
            self._add(partition, [settings, project.spillover_behaviors(name)], inputs, early)

    def _add_frozen(self, partition: Partition, frozen: Frozen, settings: dict[str, Any]) -> None:
        """It no longer has inputs. A further step of its ramp makes it due, or other events to expect a WGSR of."""
        stored = self.stored[partition]
        own = digest([settings, self.project.spillover_behaviors(frozen.name)])
        due = own != stored.settings if frozen.layout else len(settings["ramp"]) > len(frozen.settings["ramp"])
        self.recipes[partition] = Recipe(own, digest(stored.fingerprint, own)) if due else stored

    def _add_results(self, name: str) -> None:
        project, experiment = self.project, self.project.experiments[name]
        assigned, covariates = Partition("assignments", name), Partition("covariates", name)
        users = self._users() if experiment.segments != () else []
        metrics = [project.formulas, experiment.segments]
        analysis = [
            experiment.model_dump(include=_ANALYSIS_KEYS),
            {metric: settings.direction for metric, settings in project.metrics.items()},
            project.checks.model_dump(include={"min_wgsr", "block_on"}),
        ]
        eve = experiment.start - DAY
        early = self.arrival.why_missing(eve) if self.arrival.frontier < eve >= project.start else None
        before = self._events(project.history_start(experiment.start), eve)
        self._add(covariates, [metrics, project.graph.model_dump()], [assigned, *users, *before], early)
        hole = None
        for day in project.experiment_days(name):
            hole = hole or self.arrival.why_missing(day)
            so_far = [assigned, *self._events(experiment.start, day)] if not hole else []
            sums, contained, readouts, interference = (
                Partition(stage, name, day) for stage in ("bucket_metrics", "containment", "readouts", "interference")
            )
            self._add(sums, metrics, [*so_far, *users], hole)
            self._add(contained, project.spillover_behaviors(name), so_far, hole)
            self._add(readouts, analysis, [sums, contained, covariates, *so_far])
            self._add(interference, analysis, [readouts, contained])


def current_assignment(engine: Engine, project: ProjectFile, name: str) -> Frozen:
    """The stored assignment, if it is the one that the project file describes."""
    freshness, partition = Freshness(engine, project), Partition("assignments", name)
    freshness.refuse_edits([name])
    if freshness.is_current(partition):
        return freshness.frozen[name]
    if name in freshness.frozen:
        raise SpilloverError(f'"{name}" has changed in spillover.yaml since the last run. Use spillover run first.')
    if partition in freshness.waiting and freshness.stored:
        earlier = " To assign now, set its snapshot to the date of one that exists."
        raise SpilloverError(f'"{name}" has no assignment yet: {freshness.waiting[partition]}.{earlier}')
    raise SpilloverError(f'"{name}" has no assignment yet. Use spillover run first.')
