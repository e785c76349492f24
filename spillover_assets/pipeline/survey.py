"""What each file holds, day by day. Only new and changed files are read.

Days are compared by content, so a file that is touched, moved or appended to makes only the days that differ stale.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pyarrow as pa

from spillover_assets.conditions.kinds import profile_sql
from spillover_assets.config.project import ProjectFile
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.deliveries import Deliveries
from spillover_assets.pipeline.removals import FileKey, Removals
from spillover_assets.pipeline.retention import note_timezone
from spillover_assets.sources.cells.zones import Zone, zone_named
from spillover_assets.sources.places.folder import file_stamp, list_files
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine, Row


@dataclass(frozen=True)
class SourceFile:
    source: Source = field(hash=False)
    source_key: str
    path: Path
    label: str
    """Relative to the project's folder where it can be, so that the folder can move."""
    stamp: str

    @property
    def record(self) -> Row:
        """Its row of `bookkeeping.files`. The file is read again when this changes."""
        properties = _properties_key(self.source)
        return {"source_key": self.source_key, "file": self.label, "stamp": self.stamp, "properties": properties}


def source_key(project: ProjectFile, source: Source) -> str:
    """Properties are no part of it, nor of a row's hash: with another, a source still has the same events."""
    return digest(source.model_dump(exclude={"sparse", "properties"}, exclude_defaults=True), project.timezone)


def _properties_key(source: Source) -> str | None:
    return digest(sorted(source.properties.items())) if source.properties else None


def is_surveyed(engine: Engine, project: ProjectFile, source: Source) -> bool:
    """Whether the last survey read this source with the settings and properties that it has now."""
    sql = "SELECT DISTINCT properties FROM bookkeeping.files WHERE source_key = $key"
    return engine.read(sql, key=source_key(project, source)) == [{"properties": _properties_key(source)}]


def source_files(project: ProjectFile) -> list[SourceFile]:
    """Every source's files as they are now."""
    files = []
    readers: dict[tuple[Path, str], int] = {}
    for number, source in enumerate(project.sources, start=1):
        paths = list_files(project.folder, source)
        if not paths:
            raise SpilloverError(
                f'spillover.yaml: sources[{number}]: no file matches "{source.path}" in {project.folder}. '
                "Paths are relative to that folder. An empty or unmounted source is not taken for expired, so nothing "
                "was changed."
            )
        key, reading = source_key(project, source), digest(source.model_dump(exclude={"path", "sparse", "properties"}))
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
    known = {(row["source_key"], row["file"]): row for row in engine.read("FROM bookkeeping.files")}
    return [file for file in files if known.get((file.source_key, file.label)) != file.record]


def survey(engine: Engine, project: ProjectFile, files: list[SourceFile]) -> list[str]:
    """Bring the record of the files up to date, and name those that are new, changed or gone."""
    known = {(row["source_key"], row["file"]): row["stamp"] for row in engine.read("FROM bookkeeping.files")}
    present = {(file.source_key, file.label): file.stamp for file in files}
    fresh = unsurveyed(engine, files)
    untouched = present.keys() - {(file.source_key, file.label) for file in fresh}
    gone = [key for key in known if key not in untouched]
    if gone or fresh:
        paths = {file.source_key: file.source.path for file in files}
        removals = Removals(engine, _written(known), _written(present), gone, paths)
        deliveries = Deliveries(engine, gone)
        rejected = _take_records(engine, gone, [(file.source_key, file.label) for file in fresh])
        zone = zone_named(project.timezone)
        engine.read_files("Reading", [(file.label, partial(_record, zone, file)) for file in fresh])
        expired = removals.settle()
        labels = {file.label for file in files}
        _keep_rejected(engine, rejected, {key for key in expired if key[1] not in labels})
        with_ids = [(file.source_key, file.label) for file in fresh if file.source.columns.event_id]
        deliveries.settle(with_ids, expired, removals.heirs)
    note_timezone(engine, project)
    return sorted({label for _, label in gone} | {file.label for file in fresh})


def _written(stamps: dict[FileKey, str]) -> dict[FileKey, float]:
    """The time of modification in each file's stamp, in seconds."""
    return {key: int(stamp.split("-")[1] or 0) / 1e9 for key, stamp in stamps.items()}


def _take_records(engine: Engine, gone: list[FileKey], fresh: list[FileKey]) -> dict[FileKey, tuple[pa.Table, Row]]:
    """Deletes the record of files that are gone or about to be read. Returns the rejected rows that they had."""
    counts = {
        (row["source_key"], row["file"]): row for row in engine.read("FROM bookkeeping.file_days WHERE day IS NULL")
    }
    rejected = {}
    for key, label in counts.keys() & {*gone, *fresh}:
        of_file = f"source_key = {engine.bind(key)} AND file = {engine.bind(label)}"
        rejected[key, label] = engine.read_arrow(f"FROM rejected_rows WHERE {of_file}"), counts[key, label]
        engine.execute(f"DELETE FROM bookkeeping.file_days WHERE day IS NULL AND {of_file}")
        engine.delete("rejected_rows", source_key=[key], file=[label])
    for key in {key for key, _ in gone}:
        labels = [label for source, label in gone if source == key]
        engine.delete("bookkeeping.files", source_key=[key], file=labels)
        engine.delete("bookkeeping.file_days", source_key=[key], file=labels, expired=[False])
    return rejected


def _keep_rejected(engine: Engine, rejected: dict[FileKey, tuple[pa.Table, Row]], expired: set[FileKey]) -> None:
    """The events of an expired file stay, so the record of what it lacked stays too."""
    kept = {row["file"] for row in engine.read("SELECT DISTINCT file FROM bookkeeping.file_days WHERE expired")}
    for key in rejected.keys() & expired:
        if key[1] in kept:
            rows, count = rejected[key]
            engine.write("rejected_rows", rows)
            engine.write("bookkeeping.file_days", [count | {"digest": str(count["digest"]), "expired": True}])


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


def _record(timezone: Zone, file: SourceFile, engine: Engine) -> None:
    from spillover_assets.sources.events import open_events

    key = f"{engine.bind(file.source_key)} AS source_key, {engine.bind(file.label)} AS file"
    with open_events(engine.connection, file.path, file.source, timezone, file.label) as events:
        hashed = "hash(hash(time, source), hash(target, behavior), hash(value, event_id))"
        of_properties = f"sum(hash({hashed}, properties) >> 32)::BIGINT" if file.source.properties else "0"
        days = engine.read_arrow(f"""
            SELECT {key}, CASE WHEN reason IS NULL THEN day END AS day,
                CASE WHEN reason IS NULL THEN behavior END AS behavior,
                count(*) AS rows, count(target) AS with_target, count(value) AS with_value,
                max(abs(value)) AS largest_value,
                bit_or(1 << ((epoch_us(time) // 3600000000 % 24 + 24) % 24)::INTEGER) AS hours,
                sum({hashed})::VARCHAR AS digest, {of_properties} AS property_digest
            FROM {events.relation} GROUP BY 3, 4
        """)
        if told := [name for name in file.source.properties if name not in events.absent]:
            days = days.join(_profiles(engine, events.relation, told), ["day", "behavior"])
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
    engine.write("bookkeeping.files", [file.record])


def _profiles(engine: Engine, events: str, properties: list[str]) -> pa.Table:
    """For each day and behavior, the kinds of value that each of these properties has, as JSON."""
    profiles = ", ".join(f"'{name}', {profile_sql(f'cells[{place}]')}" for place, name in enumerate(properties, 1))
    return engine.read_arrow(f"""
        SELECT day, behavior, json_object({profiles})::VARCHAR AS profiles FROM (
            SELECT day, behavior, json_extract_string(properties, {[f"/{name}" for name in properties]}) AS cells
            FROM (SELECT DISTINCT day, behavior, properties FROM {events} WHERE reason IS NULL)
        ) GROUP BY day, behavior
    """)
