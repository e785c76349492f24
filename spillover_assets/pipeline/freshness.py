"""What is done, what is stale, and what must wait.

A partition's fingerprint is a digest of its stage's version, its settings and its inputs' fingerprints, down to the
content of each day. It is current when the fingerprint stored with it is the one that it would have now.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cache
from pathlib import Path

from spillover_assets.config.consistency import calendar_conflicts, late_start
from spillover_assets.config.load import refusal_at
from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.files import file_digest
from spillover_assets.metrics.events import settled_condition
from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.pipeline.scope import Partition, Per, Scope
from spillover_assets.pipeline.stage import Stage, stages_of
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine

FROZEN_INPUTS = "bookkeeping.frozen_inputs"


@dataclass(frozen=True)
class Recipe:
    """What a partition was made from, or would be."""

    settings: str
    fingerprint: str
    version: int
    inputs: tuple[Partition, ...] = ()
    optional_inputs: tuple[Partition, ...] = ()
    file_digest: str | None = None
    """Of the file that the stage wrote. After a backup is restored, the file on disk may be a later one."""


def _is_as_written(path: Path, stored: Recipe | None) -> bool:
    return stored is not None and path.is_file() and stored.file_digest in (None, file_digest(path))


class Freshness:
    """Compares the warehouse with the project file and with the last survey of the logs.

    `stored` has the partitions in the warehouse. `recipes` has those that the data allows now, each after its inputs,
    and `waiting` has the rest, with the reason. The experiments in `replacing` count as never assigned.

    `final` has the partitions whose inputs are gone, with the reason. They are never made again: one that is stored
    counts as current for good.
    """

    def __init__(
        self, engine: Engine, project: ProjectFile, stages: Sequence[Stage], replacing: Collection[str] = ()
    ) -> None:
        self.engine, self.project, self.replacing = engine, project, replacing
        self.stages = {stage.name: stage for stage in stages}
        self.arrival = Arrival(engine, project)
        self.retention = self.arrival.retention
        self.stored = {
            Partition(row["stage"], row["experiment"] or "", row["day"]): Recipe(
                row["settings"], row["fingerprint"], row["version"], file_digest=row["file_digest"]
            )
            for row in engine.read("FROM bookkeeping.partitions ORDER BY day")
            if row["experiment"] not in replacing and row["stage"] in self.stages
        }
        self.frozen_inputs = {
            (row["experiment"], row["stage"]): row["fingerprint"]
            for row in engine.read(f"FROM {FROZEN_INPUTS}")
            if row["experiment"] not in replacing
        }
        self._readings = cache(lambda behaviors, where: sorted(settled_condition(engine, behaviors, where).readings))
        self.recipes: dict[Partition, Recipe] = {}
        self.waiting: dict[Partition, str] = {}
        self.final: dict[Partition, str] = {}
        self._partitions: dict[tuple[str, str], set[Partition]] = defaultdict(set)
        for partition in self.stored:
            if not self.stages[partition.stage].file and (reason := self.retention.final.get(partition.experiment)):
                self._keep(partition, reason)
        for stage, name in stages_of(stages, project):
            for days in [(day,) for day in stage.per.days(project, name)] if stage.per.date_column else [()]:
                self._add(stage, Scope(project, name, days))
        for partition in *self.stored, *self.recipes, *self.waiting:
            self._partitions[partition[:2]].add(partition)

    def partitions(self, stage: str, name: str) -> list[Partition]:
        """All of a stage's partitions that are stored or in the calendar, in order."""
        return sorted(self._partitions[stage, name])

    def is_current(self, partition: Partition) -> bool:
        stored, recipe = self.stored.get(partition), self.recipes.get(partition)
        return stored is not None and recipe is not None and stored.fingerprint == recipe.fingerprint

    def due(self, through: date = date.max, stages: Collection[str] = ()) -> list[Partition]:
        """What a run would make, in order, using no events after `through`. `stages` limits it to those named."""
        chosen: dict[Partition, None] = {}
        stages = set(stages)
        for stage in (each for each in reversed(self.stages.values()) if each.name in stages):
            stages.update(item.stage.name for item in stage.inputs if item.only_precedes or item.stage.implied)
        for partition, recipe in self.recipes.items():
            if self.is_current(partition) and chosen.keys().isdisjoint(recipe.optional_inputs):
                continue
            looks_back = self.stages[partition.stage].per is Per.SNAPSHOT
            in_reach = partition.day is None or partition.day - looks_back * DAY <= through
            has_inputs = all(item in chosen or self.is_current(item) for item in recipe.inputs)
            if in_reach and has_inputs and (not stages or partition.stage in stages):
                chosen[partition] = None
        return list(chosen)

    def obsolete(self) -> list[Partition]:
        """Stored, but outside today's calendar or data. An experiment that left the project file keeps its rows."""
        names = {"", *self.project.experiments}
        outside = (each for each in self.stored if each not in self.recipes and each.experiment in names)
        return [each for each in outside if not self.must_stay(each)]

    def must_stay(self, partition: Partition) -> bool:
        """Whether a partition may be neither made nor cleared, because it could not be made again."""
        is_kept = self.stages[partition.stage].reads_logs and partition.day and self.retention.keeps(partition.day)
        return partition in self.final or bool(is_kept and partition not in self.recipes)

    def is_outdated(self, partition: Partition) -> bool:
        """Whether another version of the stage's code made it."""
        return partition in self.stored and self.stored[partition].version != self.recipes[partition].version

    def why_due(self, partition: Partition) -> str:
        stored, recipe = self.stored.get(partition), self.recipes[partition]
        if stored is None:
            file = self.stages[partition.stage].file
            is_other = file and file(Scope(self.project, partition.experiment)).exists()
            return "its file is not as a run of this warehouse left it" if is_other else "not made yet"
        if self.is_outdated(partition):
            return "this release computes it differently"
        if stored.settings != recipe.settings:
            return "its settings changed" if self.stages[partition.stage].inputs else "its files changed"
        behind = (item for item in recipe.inputs + recipe.optional_inputs if item in self.recipes)
        return f"{next((item for item in behind if not self.is_current(item)), 'an input')} changed"

    def why_waiting(self, partition: Partition) -> str:
        late = partition.day and self.arrival.why_missing(partition.day)
        return (
            self.waiting.get(partition)
            or self.final.get(partition)
            or late
            or f"{partition} is outside the project's calendar"
        )

    def refuse_edits(self, names: Iterable[str]) -> None:
        """Raises an error if the project file contradicts what these experiments have stored, or the files."""
        self._guard(Scope(self.project))
        for name in filter(None, names):
            if name in self.replacing and name in self.retention.final:
                raise SpilloverError(
                    f'"{name}" cannot be assigned afresh: its results are final, since {self.retention.final[name]}. '
                    "Add an experiment with another name."
                )
            if name in self.replacing or all(Partition(each, name) not in self.stored for each in self._frozen):
                for key, reason in (*calendar_conflicts(self.project, name), *late_start(self.project, name)):
                    raise refusal_at(self.project, ("experiments", name, key), reason)
            if name not in self.replacing:
                self.retention.refuse_to_cut(name)
                self._guard(Scope(self.project, name))

    def _guard(self, scope: Scope) -> None:
        for stage in self.stages.values():
            if stage.per.of_experiment == bool(scope.name) and stage.exists(scope):
                stage.guard(self.engine, scope)

    @property
    def _frozen(self) -> list[str]:
        return [stage.name for stage in self.stages.values() if stage.frozen]

    def _keep(self, partition: Partition, reason: str) -> None:
        self.final[partition] = reason
        if partition in self.stored:
            self.recipes[partition] = self.stored[partition]

    def _is_gone(self, partition: Partition) -> bool:
        return partition in self.final and partition not in self.stored

    def _add(self, stage: Stage, scope: Scope) -> None:
        partition = Partition(stage.name, scope.name, *scope.days)
        if stage.file and not _is_as_written(stage.file(scope), self.stored.get(partition)):
            self.stored.pop(partition, None)
        if not stage.file and scope.name in self.retention.final:
            self._keep(partition, self.retention.final[scope.name])
            return
        if stage.reads_logs and scope.day < self.retention.forgotten_before:
            self._keep(partition, self.retention.why_forgotten)
            return
        if stage.frozen and (stored := self.stored.get(partition)):
            own = stored.settings if (settings := stage.frozen(self.engine, scope)) is None else digest(settings)
            amended = Recipe(own, digest(stored.fingerprint, own), stored.version)
            self.recipes[partition] = stored if own == stored.settings else amended
            return
        inputs: list[Partition] = []
        optional: list[Partition] = []
        preceding: list[Partition] = []
        wait = stage.waits(scope, self.arrival)
        for item in stage.inputs:
            read = item.partitions(scope)
            if read and item.stage.per is Per.SNAPSHOT:  # without the week before, the chain of weeks begins anew
                week = scope.day if stage.per is Per.SNAPSHOT else read[-1].day
                read = [each for each in read if each.day == week or not self._is_gone(each)]
            (optional if item.optional else preceding if item.only_precedes else inputs).extend(read)
            if item.stage.per is Per.PROJECT_DAY and not item.optional:
                wait = wait or self.arrival.why_wait([each.day for each in read if each.day], item.gaps_allowed)
        if stage.per is Per.SNAPSHOT and any(map(self._is_gone, inputs)):
            self._keep(partition, self.retention.why_forgotten)
            return
        needed = (*inputs, *preceding)
        if wait := wait or next((self.why_waiting(item) for item in needed if item not in self.recipes), None):
            self.waiting[partition] = wait
            return
        names = (item.stage.name for item in stage.inputs if item.frozen)
        frozen = {name: self.frozen_inputs.get((scope.name, name)) for name in names}
        made_from = [frozen.get(item.stage) or self.recipes[item].fingerprint for item in inputs]
        readings = [self._readings(each.behavior, each.where) for each in stage.chooses(scope) if each.where]
        settings = stage.content(scope, self.arrival) if stage.content else stage.settings(scope)
        own = digest(settings, *filter(None, readings))
        made_from += [self.stored[item].fingerprint for item in optional if item in self.stored]
        # Format 1 of the warehouse stored fingerprints with no version, and they are still right for version 1.
        fingerprint = digest(own, made_from) if stage.version == 1 else digest(own, made_from, stage.version)
        is_current = partition in self.stored and self.stored[partition].fingerprint == fingerprint
        if not is_current and (wait := stage.held_back(scope, self.arrival)):
            self.waiting[partition] = wait
            return
        self.recipes[partition] = Recipe(own, fingerprint, stage.version, needed, tuple(optional))
