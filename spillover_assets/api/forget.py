"""`forget`: deletes old events, or erases people, for good. `loop/forgetting.py` does the work."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from uuid import UUID

import pyarrow as pa

from spillover_assets.config.project import DAY, WEEK, ProjectFile
from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.loop.forgetting import ask, doomed, finish
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.retention import last_day_of
from spillover_assets.pipeline.scope import Partition, Per
from spillover_assets.pipeline.work import RUN_LOCK
from spillover_assets.stages.assignments.served import keeping_arms, refuse_lost_arms
from spillover_assets.stages.chain import STAGES
from spillover_assets.store.erased import belongs_to
from spillover_assets.store.erasure import known_ids
from spillover_assets.warehouse.connection import faults_explained, open_warehouse, queued, warehouse_path
from spillover_assets.warehouse.engine import Engine, Progress
from spillover_assets.warehouse.published import RESULTS, lost_assignments


@dataclass(frozen=True)
class Forgetting:
    """What `forget` deletes, or would."""

    before: date | None
    events: int
    days: list[date]
    """The days that are deleted, or on which the users have events."""
    snapshots: list[date] = field(default_factory=list)
    final: list[str] = field(default_factory=list)
    """The experiments whose results become final."""
    out_of_date: list[str] = field(default_factory=list)
    """Those of them that a run would still change. They stay as they are now."""
    users: int = 0
    """How many people were named."""
    unknown: list[str] = field(default_factory=list)
    """Those of their ids that the warehouse has no row of. They are kept out from now on all the same."""
    deleted: bool = False
    bytes_freed: int = 0
    """Of warehouse.duckdb."""
    warnings: list[str] = field(default_factory=list)
    """A sentence for each file in the project's folder that may still hold what was deleted."""


def forget(
    project: ProjectFile,
    before: date | None,
    users: Collection[str | int] | None,
    confirm: Callable[[Forgetting], bool],
    progress: Progress,
) -> Forgetting:
    """Deletes the events before a day, or erases some users, if `confirm` agrees to the plan. Returns the plan."""
    if (before is None) == (users is None):
        raise SpilloverError("Say what to forget: either --before DATE, or people with --user ID or --users FILE.")
    path = warehouse_path(project)
    if not path.exists():
        with open_warehouse(project, progress, create=False) as empty:
            refuse_lost_arms(empty, project)
        raise SpilloverError(f"There is no {path.name} in {project.folder}, so there is nothing to forget.")
    with faults_explained(project.folder), queued(project.folder / RUN_LOCK, progress):
        size = path.stat().st_size
        with keeping_arms(project, open_warehouse(project, progress)) as engine:
            if lost_assignments(engine, project.folder):
                raise SpilloverError(f"{RESULTS} has arms that the warehouse has yet to get back. Use spillover run.")
            if before:
                plan, ids = _plan_for_days(Freshness(engine, project, STAGES), before), list[str]()
            else:
                plan, ids = _plan_for_users(engine, () if users is None else users)
            if not confirm(plan):
                return plan
            ask(engine, project, before, ids)
        left = finish(project, progress)
        return replace(plan, deleted=True, bytes_freed=max(size - path.stat().st_size, 0), warnings=left)


def ids_in_file(project: ProjectFile, path: Path) -> list[str]:
    """Returns the ids in a file: its column `user_id` or that of the users file, or else its only column."""
    from spillover_assets.sources.tables import read_table

    for column in "user_id", *([project.users.user_column] if project.users else []):
        try:
            table = read_table(path, [column], optional=[])
        except SpilloverError:  # if the column is there and the file is at fault, the reading below says how
            continue
        return list(table.ids(column).drop_null().to_pylist())
    table = read_table(path, file_format=FileFormat(header=False, delimiter=",", comments=False))
    if len(table.names) != 1:
        raise SpilloverError(f"{path}: there is no column user_id. Name one so, or write one id on each line.")
    return list(table.ids(1).drop_null().to_pylist())


def _spellings(given: str | int) -> list[str]:
    """Returns an id as it was typed, and then as a source would be read to have it: 7.0 as 7, a UUID in four forms."""
    from spillover_assets.sources.cells.ids import IdColumn, as_text
    from spillover_assets.sources.formats.records import no_faults

    cell = pa.array([str(given)])
    [typed] = as_text(cell).to_pylist()
    [read], [fault] = (each.to_pylist() for each in IdColumn("id").read(cell, no_faults(1)))
    if fault or not read:
        raise SpilloverError(f"--user: {fault or 'an id is empty'}. Nothing was deleted.")
    if re.fullmatch(r"(?i)[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", read):
        return [case(form) for form in (str(UUID(read)), UUID(read).hex) for case in (str.lower, str.upper)] + [read]
    return [typed, read]


def _plan_for_users(engine: Engine, users: Collection[str | int]) -> tuple[Forgetting, list[str]]:
    """Returns the plan, and the ids to erase. 1.0 is taken for the user 1 unless there is a user 1.0."""
    people = {str(each): _spellings(each) for each in users}
    spelt = Engine.view(engine, pa.table({"id": pa.array({each for ids in people.values() for each in ids}, "string")}))
    known = {row["id"] for row in engine.read(f"FROM {spelt} SEMI JOIN ({known_ids(engine)}) USING (id)")}
    ids = sorted({each for ids in people.values() for each in (ids[:1] if ids[0] in known and len(ids) < 3 else ids)})
    theirs = belongs_to(Engine.view(engine, pa.table({"id": pa.array(ids, "string")})), ["source", "target"])
    days = engine.read(f"SELECT day, count(*) AS events FROM interactions WHERE {theirs} GROUP BY day ORDER BY day")
    unknown = [given for given, ids in people.items() if known.isdisjoint(ids)]
    events = sum(row["events"] for row in days)
    return Forgetting(None, events, [row["day"] for row in days], users=len(people), unknown=unknown), ids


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


def _plan_for_days(freshness: Freshness, before: date) -> Forgetting:
    _refuse_if_needed(freshness, before)
    engine, retention = freshness.engine, freshness.retention
    events = engine.read("SELECT count(*) AS n FROM interactions WHERE day < $before", before=before)[0]["n"]
    days, snapshots = (
        sorted({each.day for each in doomed(freshness, before) if each.day and freshness.stages[each.stage].per is per})
        for per in (Per.PROJECT_DAY, Per.SNAPSHOT)
    )
    final = sorted(
        name for name, each in retention.readings.items() if each.first < before and name not in retention.final
    )
    due = {each.experiment for each in freshness.due()}
    return Forgetting(before, events, days, snapshots, final, [name for name in final if name in due])
