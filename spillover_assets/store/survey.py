"""What each file holds, day by day. Only new and changed files are read.

Days are compared by content, so a file that is touched, moved or appended to makes only the days that differ stale.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import accumulate

from spillover_assets.config.project import ProjectFile
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.store.calendar import note_timezone
from spillover_assets.store.changes import Changes, FileKey
from spillover_assets.store.deliveries import Deliveries
from spillover_assets.store.erasure import clean_survey
from spillover_assets.store.identities import follow_identities, has_identities
from spillover_assets.store.pieces import COUNTED
from spillover_assets.store.readings import settle_readings
from spillover_assets.store.record import record
from spillover_assets.store.sign_ins import empty_sign_ins, store_sign_ins
from spillover_assets.store.source_files import (
    SourceFile,
    as_surveyed,
    fetched,
    properties_key,
    read_together,
    source_files,
    source_key,
)
from spillover_assets.warehouse.engine import Engine

_SKIPPED = "bookkeeping.skipped"


def is_surveyed(engine: Engine, project: ProjectFile, source: Source) -> bool:
    """Whether the last survey read this source with the settings and properties that it has now."""
    sql = "SELECT DISTINCT properties FROM bookkeeping.files WHERE source_key = $key"
    return engine.read(sql, key=source_key(project, source)) == [{"properties": properties_key(source)}]


def unsurveyed(engine: Engine, files: list[SourceFile]) -> list[SourceFile]:
    """The files that are new, or have changed since they were read."""
    same = as_surveyed(engine, files)
    return [file for file in files if file not in same]


def survey(engine: Engine, project: ProjectFile, files: list[SourceFile]) -> list[str]:
    """Brings the record of the parts up to date, and names those that are new, changed or gone.

    Raises:
        Undecided: Stored events have left a source, and the rules cannot tell why.
    """
    known, same = _stamps(engine), as_surveyed(engine, files)
    kept = {(file.source_key, file.label) for parts in same.values() for file in parts}
    fresh, gone, present = [file for file in files if file not in same], known.keys() - kept, kept
    if gone or fresh:
        ready, sources = fetched(fresh), {file.source_key: file.source for file in files}
        changes, deliveries = Changes(engine, known, gone), Deliveries(engine, gone)
        for key in {key for key, _ in gone}:
            labels = [label for its, label in gone if its == key]
            engine.delete("bookkeeping.files", source_key=[key], file=labels)
            of_files = f"source_key = {engine.bind(key)} AND {engine.among('file', labels)}"
            engine.execute(f"UPDATE {_SKIPPED} SET is_old = true WHERE {of_files}")
        _delete_rejected(engine, {(file.source_key, file.label) for file in fresh})
        sign_ins = empty_sign_ins(engine) if has_identities(engine, project) else ""
        read_together(engine, project, "Reading", ready, partial(record, sign_ins))
        present = set(_stamps(engine))
        changes.settle(present, sources)
        settle_readings(engine, sources)
        _refuse_unknown_columns(engine, project, ready)
        _settle_rejected(engine, gone - present, {label for _, label in present})
        expired = f"FROM {COUNTED} AS days WHERE expired AND days.file = skipped.file AND days.day = skipped.day"
        engine.execute(f"DELETE FROM {_SKIPPED} WHERE is_old AND NOT EXISTS ({expired})")
        if sign_ins:
            store_sign_ins(engine, sign_ins, present - kept)
        deliveries.settle([label for key, label in present - kept if sources[key].columns.event_id])
        engine.delete("bookkeeping.source_names", source_key=sources)
        names = [{"source_key": key, "source": source.name} for key, source in sources.items()]
        engine.write("bookkeeping.source_names", names)
        clean_survey(engine)
    note_timezone(engine, project)
    follow_identities(engine, project)
    return sorted({label for _, label in gone | (present - kept)})


def _stamps(engine: Engine) -> dict[FileKey, str]:
    return {(row["source_key"], row["file"]): row["stamp"] for row in engine.read("FROM bookkeeping.files")}


def _settle_rejected(engine: Engine, vanished: set[FileKey], present: set[str]) -> None:
    """The events of an expired file stay, so the record of the rows that it rejected stays too."""
    labels = engine.among("file", {label for _, label in vanished} - present)
    expired = {row["file"] for row in engine.read(f"SELECT DISTINCT file FROM {COUNTED} WHERE expired AND {labels}")}
    _delete_rejected(engine, {key for key in vanished if key[1] not in expired})
    engine.execute(f"UPDATE {COUNTED} SET expired = true WHERE day IS NULL AND {engine.among('file', expired)}")


def _delete_rejected(engine: Engine, files: set[FileKey]) -> None:
    """Deletes the record of the rows that these files rejected, or their members."""
    for key, label in engine.execute(f"SELECT DISTINCT source_key, file FROM {COUNTED} WHERE day IS NULL").fetchall():
        if any((key, name) in files for name in accumulate(label.split("/"), "{}/{}".format)):
            engine.delete_where(COUNTED, "day IS NULL AND source_key = $key AND file = $label", key=key, label=label)
            engine.delete("rejected_rows", source_key=[key], file=[label])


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
        sums = ", ".join(f'sum(with_{role}) AS "{role}"' for role in ("target", "group", "value"))
        [had] = engine.read(f"SELECT {sums} FROM {COUNTED} WHERE source_key = $key AND expired", key=key)
        for role, column in file.source.roles.items():
            if lacks and all(role in each for each in lacks) and not had.get(role.partition(" ")[0]):
                number = project.sources.index(file.source) + 1
                raise SpilloverError(f"spillover.yaml: sources[{number}]: {no_such_column(file, column)}")


def words_for_nobody(engine: Engine) -> list[str]:
    """The targets that were taken for nobody in the files that the sources have now."""
    sql = "SELECT DISTINCT unnest(nobody) AS word FROM bookkeeping.file_days ORDER BY word"
    return [row["word"] for row in engine.read(sql)]
