"""What each file holds, day by day. Only new and changed files are read.

Days are compared by content, so a file that is touched, moved or appended to makes only the days that differ stale.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path

from spillover_assets.config.project import DAY, ProjectFile, days_between
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.folder import file_stamp, list_files
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine

REDELIVERY_DAYS = 30
"""How far back an `event_id` is looked for. A bound keeps a day's cost from growing with history."""

_FILE_TABLES = ("bookkeeping.files", "bookkeeping.file_days", "bookkeeping.event_ids", "rejected_rows")


@dataclass(frozen=True)
class SourceFile:
    source: Source
    source_key: str
    path: Path
    label: str
    """Relative to the project's folder where it can be, so that the folder can move."""
    stamp: str


def source_key(project: ProjectFile, source: Source) -> str:
    return digest(source.model_dump(exclude={"sparse"}, exclude_defaults=True), project.timezone)


def source_files(project: ProjectFile) -> list[SourceFile]:
    """Every source's files as they are now."""
    files = []
    readers: dict[tuple[Path, str], int] = {}
    for number, source in enumerate(project.sources, start=1):
        paths = list_files(project.folder, source)
        if not paths:
            raise SpilloverError(
                f'spillover.yaml: sources[{number}]: no file matches "{source.path}" in {project.folder}. '
                "Paths are relative to that folder."
            )
        key, reading = source_key(project, source), digest(source.model_dump(exclude={"path", "sparse"}))
        for path in paths:
            label = Path(os.path.relpath(path, project.folder) if path.is_relative_to(project.folder) else path)
            first = readers.setdefault((path.resolve(), reading), number)
            if first != number:
                raise SpilloverError(
                    f"spillover.yaml: sources[{first}] and sources[{number}] both read {label} in the same way, so "
                    "its events would count twice. Narrow one of the paths."
                )
            files.append(SourceFile(source, key, path, label.as_posix(), file_stamp(path)))
    return files


def unsurveyed(engine: Engine, files: list[SourceFile]) -> list[SourceFile]:
    """The files that are new, or have changed since they were read."""
    known = {(row["source_key"], row["file"], row["stamp"]) for row in engine.read("FROM bookkeeping.files")}
    return [file for file in files if (file.source_key, file.label, file.stamp) not in known]


def survey(engine: Engine, project: ProjectFile, files: list[SourceFile]) -> list[str]:
    """Bring the record of the files up to date, and name those that are new, changed or gone."""
    known = {(row["source_key"], row["file"]): row["stamp"] for row in engine.read("FROM bookkeeping.files")}
    present = {(file.source_key, file.label): file for file in files}
    gone = [key for key, stamp in known.items() if key not in present or present[key].stamp != stamp]
    fresh = unsurveyed(engine, list(present.values()))
    touched: dict[str, set[date]] = {}
    for key, label in gone:
        touched.setdefault(key, set()).update(_days_with_ids(engine, key, label))
        for table in _FILE_TABLES:
            engine.delete(table, source_key=[key], file=[label])
    engine.read_files("Reading", [(file.label, partial(_record, project.timezone, file)) for file in fresh])
    for file in fresh:
        if file.source.columns.event_id:
            touched.setdefault(file.source_key, set()).update(_days_with_ids(engine, file.source_key, file.label))
    for key, days in touched.items():
        if days:
            _find_redeliveries(engine, key, days)
    return sorted({label for _, label in gone} | {file.label for file in fresh})


@contextmanager
def surveyed(engine: Engine, project: ProjectFile) -> Iterator[tuple[list[str], list[str]]]:
    """Surveys the files in a transaction that is rolled back afterwards. Yields the changed files, and any error.

    If the files cannot be read, the block sees the survey of the last run.
    """
    with ExitStack() as outer:
        changed, problems = [], []
        try:
            with ExitStack() as attempt:
                attempt.enter_context(engine.transaction(keep=False))
                changed = survey(engine, project, source_files(project))
                outer.push(attempt.pop_all())
        except SpilloverError as error:
            problems = [str(error)]
        yield changed, problems


def refuse_if_changed(file: SourceFile) -> None:
    if not file.path.exists() or file_stamp(file.path) != file.stamp:
        raise SpilloverError(f"{file.label} changed while it was being read. Run again once it is complete.")


def _record(timezone: str, file: SourceFile, engine: Engine) -> None:
    from spillover_assets.sources.events import open_events

    key = f"{engine.bind(file.source_key)} AS source_key, {engine.bind(file.label)} AS file"
    with open_events(engine.connection, file.path, file.source, timezone, file.label) as events:
        days = engine.read_arrow(f"""
            SELECT {key}, CASE WHEN reason IS NULL THEN day END AS day,
                CASE WHEN reason IS NULL THEN behavior END AS behavior,
                count(*) AS rows, count(target) AS with_target, count(value) AS with_value,
                max(abs(value)) AS largest_value,
                bit_or(1 << ((epoch_us(time) // 3600000000 % 24 + 24) % 24)::INTEGER) AS hours,
                sum(hash(hash(time, source), hash(target, behavior), hash(value, event_id)))::VARCHAR AS digest
            FROM {events.relation} GROUP BY 3, 4
        """)
        engine.write("bookkeeping.file_days", days)
        if days["day"].null_count:
            rejected = events.rejected()
            engine.write("rejected_rows", rejected, source_key=file.source_key, file=file.label)
        if file.source.columns.event_id:
            engine.insert(
                "bookkeeping.event_ids",
                f"SELECT {key}, day, event_id FROM {events.relation} WHERE reason IS NULL AND event_id IS NOT NULL",
            )
    refuse_if_changed(file)
    engine.write("bookkeeping.files", [{"source_key": file.source_key, "file": file.label, "stamp": file.stamp}])


def _days_with_ids(engine: Engine, key: str, label: str) -> list[date]:
    sql = "SELECT DISTINCT day FROM bookkeeping.event_ids WHERE source_key = $key AND file = $label"
    return [row["day"] for row in engine.read(sql, key=key, label=label)]


def _find_redeliveries(engine: Engine, key: str, changed: set[date]) -> None:
    """Records the event ids that also came on an earlier day, for every day that the changed days can affect."""
    days = sorted({day for first in changed for day in days_between(first, first + REDELIVERY_DAYS * DAY)})
    engine.delete("bookkeeping.redelivered", source_key=[key], day=days)
    again = engine.query(
        f"""
        SELECT DISTINCT source_key, day, event_id FROM bookkeeping.event_ids AS later
        WHERE source_key = $key AND day BETWEEN $first AND $last AND {engine.among("day", days)} AND EXISTS (
            SELECT 1 FROM bookkeeping.event_ids AS earlier
            WHERE earlier.source_key = $key AND earlier.day BETWEEN $earliest AND $last
                AND earlier.event_id = later.event_id
                AND earlier.day BETWEEN later.day - {REDELIVERY_DAYS} AND later.day - 1
        )
        """,
        key=key,
        first=days[0],
        last=days[-1],
        earliest=days[0] - REDELIVERY_DAYS * DAY,
    )
    engine.write("bookkeeping.redelivered", again)
