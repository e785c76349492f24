"""Does the work of `spillover forget`, which first only records what was asked. A run finishes what that left undone.

Every step can be repeated, and the record is removed last, so a process may be killed at any point.
"""

import json
import secrets
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from pathlib import Path

from spillover_assets.config.project import DAY, WEEK, ProjectFile
from spillover_assets.helpers.files import replacing
from spillover_assets.loop.traces import delete_leftovers, scrub_files
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import clear
from spillover_assets.pipeline.retention import Retention
from spillover_assets.pipeline.scope import Partition, Per
from spillover_assets.report.overview import report_file
from spillover_assets.report.publishing import publish
from spillover_assets.stages.chain import STAGES
from spillover_assets.stages.decision.record import record_decisions
from spillover_assets.stages.decision.standing import shown_facts
from spillover_assets.store.deliveries import forget_ids
from spillover_assets.store.erased import FADING, Erased, Hash
from spillover_assets.store.erasure import PENDING, erase_days, erase_users
from spillover_assets.store.pieces import ASIDE, STORED
from spillover_assets.warehouse.compact import compact
from spillover_assets.warehouse.connection import open_warehouse, warehouse_path
from spillover_assets.warehouse.engine import Engine, Progress

ERASED_FILE = ".erased"
"""A second copy of the erased people's hashes, by which they stay erased when the warehouse is restored or lost."""


def ask(engine: Engine, project: ProjectFile, before: date | None, users: Iterable[str]) -> None:
    """Records that the events before a day are to be deleted, or some users erased."""
    known = Erased.read(engine).hashes | _on_file(project)
    salt = min((each.salt for each in known), default=secrets.token_hex(16))
    with engine.transaction():
        Erased(known.union(Hash.of(salt, user) for user in users)).store(engine)
        engine.execute(f"INSERT INTO {PENDING} VALUES ('delete', $before)", before=before)


def is_unfinished(engine: Engine, project: ProjectFile) -> bool:
    """Returns whether `finish` has work. It does if the warehouse is a backup from before somebody was erased."""
    stored, on_file = Erased.read(engine).hashes, _on_file(project)
    if on_file - stored:
        ask(engine, project, None, [])
    if stored - on_file:
        with replacing(project.folder / ERASED_FILE) as draft:
            draft.write_text(json.dumps(sorted(stored | on_file)), encoding="utf-8")
    return bool(engine.read(f"FROM {PENDING}"))


def _on_file(project: ProjectFile) -> set[Hash]:
    """A file that is missing or damaged is written again from the warehouse."""
    with suppress(FileNotFoundError, ValueError, TypeError):
        rows = json.loads((project.folder / ERASED_FILE).read_bytes())
        return {Hash(str(salt), str(digest), int(length)) for salt, digest, length in rows}
    return set()


def finish(project: ProjectFile, progress: Progress) -> list[str]:
    """Does all that was asked, and returns a sentence for each file that it could not clean.

    The caller holds the run's lock, and has the warehouse closed.
    """
    left: list[str] = []
    with open_warehouse(project, progress) as engine:
        is_unfinished(engine, project)
        if asked := engine.read(f"SELECT before FROM {PENDING} WHERE step = 'delete'"):
            left = _delete(engine, project, max(row["before"] or date.min for row in asked))
    if asked:
        delete_leftovers(project)
    compact(warehouse_path(project), progress)
    with open_warehouse(project, progress) as engine:
        engine.delete(PENDING)
    return left


def _delete(engine: Engine, project: ProjectFile, before: date) -> list[str]:
    record_decisions(engine, project)
    engine.progress("Deleting from the warehouse")
    with engine.transaction():
        if before > date.min:
            _delete_days(engine, project, before)
        erase_users(engine)
        engine.execute("UPDATE bookkeeping.published SET fingerprint = ''")
    engine.progress("Cleaning the project's other files")
    imported = [row["file_digest"] for row in engine.read("FROM experiments")]
    left = scrub_files(project, Erased.read(engine), Erased.read(engine, FADING), imported, engine.progress)
    for root in (Path(row["folder"]) for row in engine.read("FROM bookkeeping.parquet_root")):
        others = sorted(set(root.parent.glob("_warehouse-*")) - {root}) if root.is_relative_to(project.folder) else []
        left += [f"{other} has an earlier warehouse's tables, and was not cleaned. Delete it." for other in others]
    publish(engine, project)
    if before > date.min:
        _mark_reports(engine, project)
    engine.delete(FADING)
    return left


def doomed(freshness: Freshness, before: date) -> list[Partition]:
    """Returns the days and snapshots to delete. A snapshot stays if the next, which starts from it, has its events."""
    first_snapshot = before + min(freshness.project.graph.window_days * DAY - WEEK, 0 * DAY)
    limits = {Per.PROJECT_DAY: before, Per.SNAPSHOT: first_snapshot}
    return [
        each
        for each in freshness.stored
        if each.day and each.day < limits.get(freshness.stages[each.stage].per, date.min)
    ]


def _delete_days(engine: Engine, project: ProjectFile, before: date) -> None:
    freshness = Freshness(engine, project, STAGES)
    before = max(before, freshness.retention.forgotten_before)
    forget_ids(engine, before)
    erase_days(engine, before)
    clear(freshness, doomed(freshness, before))
    for table in STORED, ASIDE:
        engine.execute(f"DELETE FROM {table} WHERE day < $before", before=before)
    engine.execute("UPDATE bookkeeping.retention SET forgotten_before = $before", before=before)
    old = "SELECT file FROM bookkeeping.file_days GROUP BY file HAVING bool_and(expired) AND max(day) < $before"
    engine.execute(f"DELETE FROM rejected_rows WHERE file IN ({old})", before=before)
    engine.execute(f"DELETE FROM bookkeeping.file_days WHERE day IS NULL AND file IN ({old})", before=before)


def _mark_reports(engine: Engine, project: ProjectFile) -> None:
    """Makes the reports of final results say so now, since a project that is archived may have no further run."""
    from spillover_assets.report.page import write_report

    for name in project.experiments.keys() & Retention(engine, project).final:
        write_report(shown_facts(engine, project, name), report_file(project, name))
