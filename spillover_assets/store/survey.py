"""What each file holds, day by day. Only new and changed files are read.

Days are compared by content, so a file that is touched, moved or appended to makes only the days that differ stale.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import pyarrow as pa

from spillover_assets.config.project import ProjectFile
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.sources.places.base import PART_OF, UNDATED
from spillover_assets.store.calendar import note_timezone
from spillover_assets.store.deliveries import Deliveries
from spillover_assets.store.erasure import clean_survey
from spillover_assets.store.record import record
from spillover_assets.store.removals import FileKey, Removals, Table
from spillover_assets.store.source_files import (
    SourceFile,
    fetched,
    properties_key,
    read_together,
    source_files,
    source_key,
)
from spillover_assets.store.unstored import unstored
from spillover_assets.warehouse.engine import Engine, Row


def is_surveyed(engine: Engine, project: ProjectFile, source: Source) -> bool:
    """Whether the last survey read this source with the settings and properties that it has now."""
    sql = "SELECT DISTINCT properties FROM bookkeeping.files WHERE source_key = $key"
    return engine.read(sql, key=source_key(project, source)) == [{"properties": properties_key(source)}]


def unsurveyed(engine: Engine, files: list[SourceFile]) -> list[SourceFile]:
    """The files that are new, or have changed since they were read."""
    rows = engine.read("SELECT source_key, file, stamp, properties FROM bookkeeping.files")
    known = {(row["source_key"], row["file"]): row for row in rows}
    return [file for file in files if known.get((file.source_key, file.label)) != file.record]


def survey(engine: Engine, project: ProjectFile, files: list[SourceFile]) -> list[str]:
    """Bring the record of the files up to date, and name those that are new, changed or gone."""
    known = {(row["source_key"], row["file"]): row["stamp"] for row in engine.read("FROM bookkeeping.files")}
    present = {(file.source_key, file.label): file.part.stamp for file in files}
    fresh = unsurveyed(engine, files)
    untouched = present.keys() - {(file.source_key, file.label) for file in fresh}
    gone = [key for key in known if key not in untouched]
    if gone or fresh:
        ready, names = fetched(fresh), {file.source_key: file.source.name for file in files}
        tables = _tables(engine, project, files, ready)
        removals = Removals(engine, _written(known), _written(present), gone, names, tables)
        deliveries = Deliveries(engine, gone)
        rejected = _take_records(engine, gone, [(file.source_key, file.label) for file in fresh])
        read_together(engine, project, "Reading", ready, record)
        expired = removals.settle()
        _refuse_unknown_columns(engine, project, ready)
        labels = {file.label for file in files}
        _keep_rejected(engine, rejected, {key for key in expired if key[1] not in labels})
        with_ids = [(file.source_key, file.label) for file in fresh if file.source.columns.event_id]
        deliveries.settle(with_ids, expired, removals.heirs)
        clean_survey(engine)
    note_timezone(engine, project)
    return sorted({label for _, label in gone} | {file.label for file in fresh})


def _tables(engine: Engine, project: ProjectFile, files: list[SourceFile], fresh: list[SourceFile]) -> dict[str, Table]:
    """The sources that are tables. A database whose rows cannot be asked for by day is read whole each time."""
    others = {file.source_key for file in files if file.part.kind != "table"}
    return {
        key: Table(
            file.label.partition(PART_OF)[0],
            file.source.reread_days if file.source.database and not file.label.endswith(UNDATED) else None,
            partial(unstored, engine, project, [each for each in fresh if each.source_key == key]),
        )
        for key, file in {file.source_key: file for file in files if file.source_key not in others}.items()
    }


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
def surveyed(engine: Engine, project: ProjectFile, ask: bool = True) -> Iterator[tuple[list[str], list[str]]]:
    """Surveys the files in a transaction that is rolled back afterwards. Yields the changed files, and any error.

    If the files cannot be read, the block sees the survey of the last run.
    """
    with ExitStack() as outer:
        changed, problems = [], []
        try:
            with ExitStack() as attempt:
                attempt.enter_context(engine.transaction(keep=False))
                changed = survey(engine, project, source_files(project, ask, engine.progress))
                outer.push(attempt.pop_all())
        except SpilloverError as error:
            problems = [str(error)]
        yield changed, problems


def no_such_column(file: SourceFile, column: str | int) -> str:
    """Says that no file of a source has a column, with a hint from this one."""
    from spillover_assets.sources.guessing.sample import column_names

    [file] = fetched([file])
    names = column_names(file.part.path, file.part.reading(file.source), file.label)
    hint = suggestion(str(column), names) or f" One of them has {', '.join(names[:30])}."
    return f'no file of "{file.source.name}" has a column "{column}".{hint}'


def _refuse_unknown_columns(engine: Engine, project: ProjectFile, fresh: list[SourceFile]) -> None:
    """One file may lack a key that is empty in all its rows. A key that the source has never had is a mistake."""
    for key, file in {file.source_key: file for file in sorted(fresh, key=lambda file: file.part.size)}.items():
        rows = engine.read("SELECT DISTINCT lacks FROM bookkeeping.files WHERE source_key = $key", key=key)
        lacks = [set(row["lacks"]) for row in rows if row["lacks"] is not None]
        sql = "SELECT sum(with_target) AS target, sum(with_value) AS value FROM bookkeeping.file_days"
        [had] = engine.read(f"{sql} WHERE source_key = $key AND expired", key=key)
        for role, column in file.source.roles.items():
            if lacks and all(role in each for each in lacks) and not had.get(role.partition(" ")[0]):
                number = project.sources.index(file.source) + 1
                raise SpilloverError(f"spillover.yaml: sources[{number}]: {no_such_column(file, column)}")


def words_for_nobody(engine: Engine) -> list[str]:
    """The targets that were taken for nobody in the files that the sources have now."""
    sql = "SELECT DISTINCT unnest(nobody) AS word FROM bookkeeping.file_days ORDER BY word"
    return [row["word"] for row in engine.read(sql)]
