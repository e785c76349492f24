"""What a run is asked for, and what it finds to do."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.metrics.catalog import formulas_of, measures_of
from spillover_assets.pipeline.checks import Finding
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import clear
from spillover_assets.pipeline.scope import Partition, Per, Scope, span
from spillover_assets.pipeline.stage import Stage
from spillover_assets.sources.cells.ids import taken_for_nobody
from spillover_assets.sources.places.base import PART_OF
from spillover_assets.store.load import checksums, unsettled_days
from spillover_assets.store.pieces import REPLACED, described, removals
from spillover_assets.store.revisions import revise, revise_sums
from spillover_assets.store.source_files import source_files
from spillover_assets.store.survey import survey, words_for_nobody
from spillover_assets.warehouse.engine import Engine

RUN_LOCK = ".run.lock"
"""The file in the project's folder that a run locks, so that runs take turns."""


@dataclass(frozen=True)
class Order:
    through: date = date.max
    """The last day whose events may be used."""
    stages: Collection[str] = ()
    """The only stages to make, or nothing for all."""
    replacing: Collection[str] = ()
    """The experiments whose assignment is to be discarded and drawn afresh."""
    partitions: Collection[Partition] = ()
    """The only partitions to bring up to date, with all that they need, or nothing for all."""
    redoing: Collection[Partition] = ()
    """Those of `partitions` that are made again even if they are current."""


@dataclass(frozen=True)
class Work:
    due: list[Partition]
    notices: list[str]
    """What no stage will say, such as why an experiment is waiting."""
    changed_files: list[str]
    wanted: set[Partition] | None
    """The order's partitions and all that they need, or None if it is for all."""


@dataclass(frozen=True)
class Done:
    """What one step of a run made."""

    stage: str
    experiment: str
    """Empty for a stage that all experiments share."""
    days: tuple[date, ...]
    warnings: list[str]
    """From the checks that failed."""

    def __str__(self) -> str:
        owner = f" of {self.experiment}" if self.experiment else ""
        return self.stage + owner + (f" for {span(self.days[0], self.days[-1])}" if self.days else "")


def prepare(engine: Engine, project: ProjectFile, stages: Sequence[Stage], order: Order) -> Work:
    """Surveys the logs and clears the partitions that they no longer allow. On an error it does neither."""
    if order.through < project.start:
        raise SpilloverError(f"{order.through} is before the project's start, {project.start}.")
    for name in order.replacing:
        project.experiment(name)
    for unknown in set(order.stages).difference(names := [stage.name for stage in stages]):
        raise SpilloverError(f'"{unknown}" is not a stage. Give one of {", ".join(names)}.')
    with engine.transaction():
        known_words = words_for_nobody(engine)
        changed = survey(engine, project, source_files(project, progress=engine.progress))
        words = [word for word in words_for_nobody(engine) if word not in known_words]
        freshness = Freshness(engine, project, stages, order.replacing)
        refuse_to_start(freshness)
        if obsolete := freshness.obsolete():
            clear(freshness, obsolete)
        moved = _follow_moved_events(freshness)
        has_sums = any(each.counts_rows for each in measures_of(formulas_of(project).values()))
        if revise_sums(engine, has_sums) or moved or obsolete:
            freshness = Freshness(engine, project, stages, order.replacing)
        wanted = _with_needs(freshness, order.partitions) if order.partitions else None
        due = to_make(freshness, order, wanted)
        for each in (Partition(stage.name, name) for name in order.replacing for stage in stages if stage.frozen):
            if each not in due:
                reason = freshness.waiting.get(each, "its snapshot is later than --through")
                raise SpilloverError(f'"{each.experiment}" cannot be assigned afresh yet: {reason}.')
        unchecked = _unchecked_files(freshness, due) if changed else []
        touched = {*changed, *(label.partition(PART_OF)[0] for label in changed)}
        removed = [each for each in removals(engine) if each.file in touched and each.taken_for != REPLACED]
    notices = [
        *described(removed),
        *taken_for_nobody(words),
        *_upgrades(freshness, due),
        *_waiting(freshness, order.through),
    ]
    return Work(due, notices + [finding.description for finding in unchecked if not finding.passed], changed, wanted)


def _follow_moved_events(freshness: Freshness) -> bool:
    """Loads the days that have the same rows in other parts, as after compaction. Returns whether any is now stale.

    No stage is due for such a day, but its events must name their new parts before those can expire.
    """
    engine, unsettled = freshness.engine, unsettled_days(freshness.engine)
    for stage in (each for each in freshness.stages.values() if each.reads_logs):
        partitions = (Partition(stage.name, "", day) for day in sorted(unsettled))
        days = tuple(
            each.day for each in partitions if each.day and freshness.is_current(each) and each not in freshness.final
        )
        if days and not stage.blockers(engine, scope := Scope(freshness.project, "", days)):
            before = checksums(engine, days)
            stage.write(engine, scope)
            after = checksums(engine, days)
            revise(engine, changed := [day for day in days if before.get(day) != after.get(day)])
            return bool(changed)
    return False


def to_make(freshness: Freshness, order: Order, wanted: set[Partition] | None) -> list[Partition]:
    """Returns the partitions that the order has yet to make, each after its inputs."""
    due = {*freshness.due(order.through, order.stages), *order.redoing}
    return [each for each in freshness.recipes if each in due and (wanted is None or each in wanted)]


def _with_needs(freshness: Freshness, partitions: Collection[Partition]) -> set[Partition]:
    """Returns the partitions with all that they read, directly or not.

    A day of a cumulative stage also needs the later days that are stored, since making it clears those that are stale.
    """
    found, added = set[Partition](), set(partitions)
    while added:
        found |= added
        recipes = [freshness.recipes[each] for each in added if each in freshness.recipes]
        days = [each for each in added if freshness.stages[each.stage].per is Per.EXPERIMENT_DAY]
        first = {each[:2]: each for each in sorted(days, reverse=True)}
        later = {each for each in freshness.stored if each > first.get(each[:2], each)}
        added = later.union(*(recipe.inputs + recipe.optional_inputs for recipe in recipes)) - found
    return found


def refuse_to_start(freshness: Freshness) -> None:
    freshness.refuse_edits(freshness.project.experiments)
    freshness.arrival.refuse_if_out_of_range()


def _upgrades(freshness: Freshness, due: list[Partition]) -> list[str]:
    return [
        f"This release computes {stage} differently, so it is redone with all that follows. Stored assignments stay."
        for stage in dict.fromkeys(
            each.stage for each in due if freshness.is_outdated(each) and not freshness.stages[each.stage].file
        )
    ]


def _waiting(freshness: Freshness, through: date) -> list[str]:
    first: dict[str, str] = {}
    for (stage, name, day), reason in freshness.waiting.items():
        if name and (day or freshness.stages[stage].frozen) and (day or through) <= through:
            what = f"readouts from {day}" if day else "an assignment"
            first.setdefault(name, f"{name} is waiting for {what}: {reason}.")
    return list(first.values())


def _unchecked_files(freshness: Freshness, due: list[Partition]) -> list[Finding]:
    """Runs the logs' blocking checks if no day is due, as when every row of a changed file was rejected."""
    idle = [
        stage
        for stage in freshness.stages.values()
        if stage.reads_logs and all(each.stage != stage.name for each in due)
    ]
    return [
        check(freshness.engine, Scope(freshness.project)) for stage in idle for check in stage.checks if check.blocking
    ]
