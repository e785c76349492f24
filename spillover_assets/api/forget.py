"""Deletes old events and snapshots from the warehouse. Results stay, and those that used the events become final."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date

from spillover_assets.config.project import DAY, WEEK, ProjectFile
from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import clear
from spillover_assets.pipeline.retention import last_day_of
from spillover_assets.pipeline.scope import Partition, Per
from spillover_assets.pipeline.work import RUN_LOCK
from spillover_assets.report.overview import report_file
from spillover_assets.report.publishing import publish
from spillover_assets.stages.assignments.served import keeping_arms, refuse_lost_arms
from spillover_assets.stages.chain import STAGES
from spillover_assets.stages.decision.record import record_decisions
from spillover_assets.stages.decision.standing import shown_facts
from spillover_assets.store.deliveries import forget_ids
from spillover_assets.store.source_files import discard_copies
from spillover_assets.warehouse.compact import compact
from spillover_assets.warehouse.connection import CACHE, faults_explained, open_warehouse, queued, warehouse_path
from spillover_assets.warehouse.engine import Engine, Progress


@dataclass(frozen=True)
class Forgetting:
    """What `forget` deletes, or would."""

    before: date
    events: int
    days: list[date]
    snapshots: list[date]
    final: list[str]
    """The experiments whose results become final."""
    out_of_date: list[str]
    """Those of them that a run would still change. They stay as they are now."""
    deleted: bool = False
    bytes_freed: int = 0
    """Of warehouse.duckdb."""


def forget(project: ProjectFile, before: date, confirm: Callable[[Forgetting], bool], progress: Progress) -> Forgetting:
    path = warehouse_path(project)
    if not path.exists():
        with open_warehouse(project, progress, create=False) as empty:
            refuse_lost_arms(empty, project)
        raise SpilloverError(f"There is no {path.name} in {project.folder}, so there is nothing to forget.")
    with faults_explained(project.folder), queued(project.folder / RUN_LOCK, progress):
        size = path.stat().st_size
        with keeping_arms(project, open_warehouse(project, progress)) as engine:
            freshness = Freshness(engine, project, STAGES)
            _refuse_if_needed(freshness, before)
            doomed = _doomed(freshness, before)
            plan = _described(freshness, before, doomed)
            if not confirm(plan):
                return plan
            record_decisions(engine, project)
            shutil.rmtree(project.folder / CACHE, ignore_errors=True)
            with engine.transaction():
                clear(freshness, doomed)
                _forget_records(engine, max(before, freshness.retention.forgotten_before))
                engine.delete_unused_ids()
            discard_copies(engine, project, before)
            publish(engine, project)
            _mark_reports(engine, project, plan.final)
        compact(path, progress)
        return replace(plan, deleted=True, bytes_freed=max(size - path.stat().st_size, 0))


def _mark_reports(engine: Engine, project: ProjectFile, final: list[str]) -> None:
    """Now, and not at the next run, since a project that is archived may have none."""
    from spillover_assets.report.page import write_report

    for name in project.experiments.keys() & final:
        write_report(shown_facts(engine, project, name), report_file(project, name))


def _refuse_if_needed(freshness: Freshness, before: date) -> None:
    project, retention = freshness.project, freshness.retention
    loaded = [each.day for each in freshness.stored if each.day and freshness.stages[each.stage].reads_logs]
    if before > (latest := max([retention.forgotten_before, project.start, *(day + DAY for day in loaded)])):
        raise SpilloverError(
            f"--before {before} would also keep out days that have not been loaded yet. Nothing was deleted. "
            f"Give {latest} or an earlier date."
        )
    needs = {name: _first_needed(freshness, name) for name in project.experiments}
    if live := sorted((day, name) for name, day in needs.items() if day < before):
        first, name = live[0]
        raise SpilloverError(
            f'"{name}" has not been read out to its end, and needs the events from {first}. Nothing was deleted. '
            f"Give --before {first} or an earlier date, or first give {first_few([name for _, name in live])} an end "
            "and use spillover run."
        )


def _first_needed(freshness: Freshness, name: str) -> date:
    """The first day whose events or snapshot an experiment will still read."""
    project, reading = freshness.project, freshness.retention.readings.get(name)
    if name in freshness.retention.final or (reading and reading.last >= last_day_of(project, name)):
        return date.max
    first = min(reading.first if reading else date.max, project.history_start(project.experiments[name].start))
    if snapshot := project.snapshot_for(name):
        drawn = Partition("assignments", name) in freshness.stored
        first = min(first, snapshot) if drawn else min(first, project.window(snapshot)[0], snapshot - WEEK)
    return max(first, project.start)


def _doomed(freshness: Freshness, before: date) -> list[Partition]:
    """A snapshot stays if the next one, which starts from its clusters, still has all its events."""
    first_snapshot = before + min(freshness.project.graph.window_days * DAY - WEEK, 0 * DAY)
    limits = {Per.PROJECT_DAY: before, Per.SNAPSHOT: first_snapshot}
    return [
        each
        for each in freshness.stored
        if each.day and each.day < limits.get(freshness.stages[each.stage].per, date.min)
    ]


def _described(freshness: Freshness, before: date, doomed: list[Partition]) -> Forgetting:
    engine, retention = freshness.engine, freshness.retention
    events = engine.read("SELECT count(*) AS n FROM interactions WHERE day < $before", before=before)[0]["n"]
    days, snapshots = (
        sorted({each.day for each in doomed if each.day and freshness.stages[each.stage].per is per})
        for per in (Per.PROJECT_DAY, Per.SNAPSHOT)
    )
    final = sorted(
        name for name, each in retention.readings.items() if each.first < before and name not in retention.final
    )
    due = {each.experiment for each in freshness.due()}
    return Forgetting(before, events, days, snapshots, final, [name for name in final if name in due])


def _forget_records(engine: Engine, before: date) -> None:
    """Each file's counts by day stay, since they tell a missing day from a quiet one. They name no user."""
    engine.execute("UPDATE bookkeeping.retention SET forgotten_before = $before", before=before)
    forget_ids(engine, before)
    old = "SELECT file FROM bookkeeping.file_days GROUP BY file HAVING bool_and(expired) AND max(day) < $before"
    engine.execute(f"DELETE FROM rejected_rows WHERE file IN ({old})", before=before)
    engine.execute(
        """
        UPDATE rejected_rows SET source = NULL, target = NULL, value = NULL, properties = NULL
        WHERE day < $before OR file IN (SELECT file FROM bookkeeping.file_days GROUP BY file HAVING max(day) < $before)
        """,
        before=before,
    )
    engine.execute(f"DELETE FROM bookkeeping.file_days WHERE day IS NULL AND file IN ({old})", before=before)
