"""The files of a project's sources, wherever those are kept, and the local copies of the ones that are not local."""

import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import islice
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from spillover_assets.config.experiments import TableFile
from spillover_assets.config.project import ProjectFile
from spillover_assets.config.sources import Source, Stored
from spillover_assets.errors import SpilloverError, changed_meanwhile
from spillover_assets.helpers.files import is_writable
from spillover_assets.sources.cells.zones import Clocks, clocks_of
from spillover_assets.sources.places.base import COPIES, Home, Part, Place, copies_folder, remove_others
from spillover_assets.sources.places.choose import place_of
from spillover_assets.sources.places.folder import file_stamp, list_files
from spillover_assets.store.calendar import forgotten_before
from spillover_assets.store.pieces import grouped
from spillover_assets.store.readings import stored_readings
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine, Progress, Row, silent

if TYPE_CHECKING:
    from spillover_assets.sources.events import Events, Evidence

_FILES_AT_ONCE, _BYTES_AT_ONCE = 16, 32_000_000


@dataclass(frozen=True)
class SourceFile:
    """A part of a source. An archive is listed as one, and turns into one for each member when it is read."""

    source: Source = field(hash=False)
    source_key: str
    part: Part
    place: Place | None = field(default=None, compare=False)
    member: str | None = None

    @property
    def label(self) -> str:
        return f"{self.part.label}/{self.member}" if self.member else self.part.label

    @property
    def record(self) -> Row:
        """Its row of `bookkeeping.files`."""
        names = {"source_key": self.source_key, "file": self.label, "listed": self.part.label}
        return names | {"stamp": self.part.stamp, "properties": properties_key(self.source)}

    def refuse_if_changed(self) -> None:
        part = self.part
        if part.kind == "file" and (not part.path.exists() or file_stamp(part.path) != part.stamp):
            raise changed_meanwhile(part.label)


def source_key(project: ProjectFile, source: Source) -> str:
    """Properties are no part of it, nor of a row's hash: with another, a source still has the same events."""
    return digest(source.model_dump(exclude={"sparse", "properties"}, exclude_defaults=True), project.timezone)


def properties_key(source: Source) -> str | None:
    """Returns a digest of what a survey records beside the events. A part is read again when it changes."""
    recorded = sorted(source.properties.items()) + [("skipped rows", 0)] * source.skip_anonymous
    return digest(recorded) if recorded else None


@cache
def _temporary_copies(folder: Path) -> TemporaryDirectory[str]:
    """Returns where a read-only project's copies go, until this process ends."""
    return TemporaryDirectory(prefix=COPIES)


def _home(project: ProjectFile, progress: Progress = silent) -> Home:
    """Spark's executors read the copies, so those are in its storage, which several projects may share."""
    copies = project.folder / COPIES
    if project.engine == "spark" and project.spark:
        copies = project.folder / Path(project.spark.storage).expanduser() / COPIES / digest(project.folder)
    if not is_writable(project.folder, copies):
        copies = Path(_temporary_copies(project.folder).name)
    return Home(project.folder, copies, project.start, project.end, progress)


def source_files(project: ProjectFile, ask: bool = True, progress: Progress = silent) -> list[SourceFile]:
    """Every source's files. Without `ask`, no server is contacted, and those of a server are as it last gave them."""
    home, files = _home(project, progress), []
    readers: dict[tuple[Path | str, str], int] = {}
    for number, source in enumerate(project.sources, start=1):
        place = place_of(source, home)
        if not (parts := place.parts(ask)):
            where = f" in {project.folder}. Paths are relative to that folder" * place.is_local
            raise SpilloverError(
                f'spillover.yaml: sources[{number}]: no file matches "{source.name}"{where}. '
                "An empty or unmounted source is not taken for expired, so nothing was changed."
            )
        key, reading = source_key(project, source), digest(source.model_dump(exclude={"path", "sparse", "properties"}))
        for part in parts:
            first = readers.setdefault((part.path.resolve() if part.kind == "file" else part.label, reading), number)
            if first != number:
                raise SpilloverError(
                    f"spillover.yaml: sources[{first}] and sources[{number}] both read {part.label} in the same way, "
                    "so its events would count twice. Narrow one of the paths."
                )
            files.append(SourceFile(source, key, part, place))
    for table in project.table_files if ask else ():
        if not (place := place_of(table, home)).is_local:
            place.parts()
    return files


def as_surveyed(engine: Engine, files: list[SourceFile]) -> dict[SourceFile, list[SourceFile]]:
    """Returns the listed files that have not changed since a survey read them, each with the parts that it found."""
    rows = engine.read("""
        SELECT source_key, listed, min(stamp) AS stamp, min(properties) AS properties, list(file) AS labels
        FROM bookkeeping.files GROUP BY ALL
    """)
    known = {(row["source_key"], row["listed"], row["stamp"], row["properties"]): row["labels"] for row in rows}
    return {
        file: [replace(file, member=label[len(file.label) + 1 :] or None) for label in labels]
        for file in files
        if (labels := known.get((file.source_key, file.label, file.part.stamp, properties_key(file.source))))
    }


def fetched(files: Iterable[SourceFile]) -> list[SourceFile]:
    """The files, once each has its local copy. They no longer know their place, so that they can go to an executor."""
    ready = []
    for place, alike in grouped(files, attrgetter("place")).items():
        if place:
            place.fetch(dict.fromkeys(file.part for file in alike))
        ready += [replace(file, place=None) for file in alike]
    return ready


def read_together(
    engine: Engine,
    project: ProjectFile,
    verb: str,
    files: Iterable[SourceFile],
    task: Callable[[dict[SourceFile, "Events"], Engine], None],
) -> None:
    """Runs `task` on the events of the fetched files, a few of one source at a time. It must pickle.

    A statement over one small file would keep only one thread busy.
    """
    from spillover_assets.sources.events import Evidence

    groups: list[list[SourceFile]] = []
    evidence: dict[str, Evidence] = {}
    for file, *others in grouped(files, attrgetter("source_key", "part")).values():
        if file.source_key not in evidence:
            evidence[file.source_key] = Evidence([], stored_readings(engine, file.source_key))
        evidence[file.source_key].files.append((file.part.path, file.part.reading(file.source), file.part.label))
        last = groups[-1] if groups else []
        has_room = len(last) < _FILES_AT_ONCE and sum(each.part.size for each in [*last, file]) < _BYTES_AT_ONCE
        if last and last[0].source == file.source and has_room:
            last += file, *others
        else:
            groups.append([file, *others])
    tasks = []
    for group in groups:
        clocks = clocks_of(project.timezone, group[0].source.timezone)
        tasks.append((group[0].label, partial(_read, task, group, clocks, evidence[group[0].source_key])))
    engine.read_files(verb, tasks)


def _read(
    task: Callable[[dict[SourceFile, "Events"], Engine], None],
    files: list[SourceFile],
    clocks: Clocks,
    evidence: "Evidence",
    engine: Engine,
) -> None:
    from spillover_assets.sources.events import open_members

    def openers() -> Iterator[tuple[SourceFile, AbstractContextManager["Events"]]]:
        for part, of_part in grouped(files, attrgetter("part")).items():
            wanted, reading = {file.member for file in of_part}, part.reading(of_part[0].source)
            for member, opener in open_members(engine.connection, part.path, reading, clocks, part.label, evidence):
                if member in wanted or None in wanted:
                    yield replace(of_part[0], member=member), opener

    left = openers()
    while True:
        with ExitStack() as stack:
            if not (opened := {file: stack.enter_context(opener) for file, opener in islice(left, _FILES_AT_ONCE)}):
                break
            task(opened, engine)
    for file in files:
        file.refuse_if_changed()


def find_table(project: ProjectFile, file: TableFile) -> Path | None:
    """The users file or an imported assignment, if it exists. One in a store is as the last survey listed it."""
    return place_of(file, _home(project)).only_file()


def table_stamp(project: ProjectFile, file: TableFile) -> str | None:
    """Returns a text that changes when the file does, or None if it is absent. A file in a store is not fetched."""
    return place_of(file, _home(project)).only_stamp()


def table_path(project: ProjectFile, file: TableFile, key: str) -> Path:
    if (path := find_table(project, file)) is None:
        where = f" in {project.folder}" * place_of(file, _home(project)).is_local
        raise SpilloverError(f'spillover.yaml: {key}: there is no file "{file.name}"{where}.')
    return path


def local_files(project: ProjectFile, sources: Iterable[Stored]) -> Iterator[Path]:
    """The files on this machine that these name. One whose path needs a variable that is not set is left out."""
    for source in sources:
        with suppress(SpilloverError):
            if place_of(source, _home(project)).is_local:
                yield from list_files(project.folder, source)


def discard_copies(engine: Engine, project: ProjectFile) -> None:
    """Deletes the copies of sources that have left the project file, and those of files whose days are all loaded."""
    if not (home := _home(project)).copies.exists():
        return
    remove_others(home.copies, {copies_folder(each, home).name for each in (*project.sources, *project.table_files)})
    for source in project.sources:
        old = engine.read(
            """
            SELECT listed FROM bookkeeping.file_days JOIN bookkeeping.files USING (source_key, file)
                LEFT JOIN bookkeeping.loaded_days AS loaded USING (day)
            WHERE source_key = $key AND NOT expired GROUP BY listed
            HAVING bool_and(day IS NULL OR day < $first OR loaded.day IS NOT NULL)
            """,
            key=source_key(project, source),
            first=max(project.start, forgotten_before(engine)),
        )
        if old:
            with suppress(SpilloverError):
                place_of(source, home).discard({row["listed"] for row in old})


def delete_copies(project: ProjectFile) -> None:
    """Deletes all copied rows. Each source's listing stays, so that only what is needed again is fetched again."""
    for copies in {_home(project).copies, project.folder / COPIES}:
        for folder in copies.glob("*/*/"):
            shutil.rmtree(folder)
