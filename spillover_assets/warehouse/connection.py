"""Opens the warehouse, one process at a time."""

import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
from filelock import FileLock, Timeout

from spillover_assets.config.load import WAREHOUSE_NAME
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.cores import threads_allowed
from spillover_assets.helpers.files import is_writable, replacing
from spillover_assets.helpers.interrupts import is_interrupt
from spillover_assets.warehouse.damage import failed_read, is_damage, log_of, refuse_foreign_files, why_not_opened
from spillover_assets.warehouse.engine import Engine, Progress, silent
from spillover_assets.warehouse.live_copy import copy_live
from spillover_assets.warehouse.migrations import latest_version, migrate, stored_version
from spillover_assets.warehouse.spark.storage import as_tables, chosen_engine, detach_from_storage

CACHE = ".spillover_cache"
WAITING = "Waiting for another run to finish"
PATIENCE_SECONDS = 10.0
"""How long to wait for another program, such as a notebook, to close the file. Runs wait their turn without end."""

_DEFAULT_MEMORY = 4e9
_MEMORY_PER_THREAD = 125e6

_left: dict[Path, list[tuple[int, ...]]] = {}
"""The stamps of each warehouse's files as this process last closed them."""


def warehouse_path(project: ProjectFile) -> Path:
    return project.folder / WAREHOUSE_NAME


def is_read_only(project: ProjectFile) -> bool:
    path = warehouse_path(project)
    return not is_writable(project.folder, path, log_of(path), path.with_suffix(".lock"))


@contextmanager
def queued(path: Path, progress: Progress) -> Iterator[None]:
    """Hold a lock that the system frees if this process dies."""
    if not is_writable(path.parent, path):
        raise SpilloverError(
            f"{path.parent} is read-only to this user, and the command has to write there. Nothing was changed. "
            "Use an account that may write to the folder and its files."
        )
    lock = FileLock(path)
    try:
        lock.acquire(timeout=0.2)
    except Timeout:
        while not lock.is_locked:
            progress(WAITING)
            with suppress(Timeout):
                lock.acquire(timeout=10)
    try:
        yield
    finally:
        lock.release()


@contextmanager
def connect(
    path: Path, progress: Progress = silent, create: bool = True, memory_limit: str | None = None
) -> Iterator[duckdb.DuckDBPyConnection]:
    """The warehouse at the latest format. Without `create`, one that does not exist is an empty stand-in in memory.

    Do not open it again inside the block: the second would wait for the first. `memory_limit` is for a migration.
    """
    with faults_explained(path.parent), queued(path.with_suffix(".lock"), progress):
        if not path.exists():
            refuse_foreign_files(path)
            if create:
                _create(path)
        with _connect_checked(path) if path.exists() else duckdb.connect() as connection:
            _upgrade(connection, path, progress, memory_limit)
            yield connection
        _left[path] = _stamps(path)


@contextmanager
def engine_on(
    connection: duckdb.DuckDBPyConnection, project: ProjectFile, progress: Progress, may_move: bool = True
) -> Iterator[Engine]:
    """The engine that the project file names, on a connection from `connect`."""
    local = Engine(connection, progress)
    local.memory_limit = _configure(connection, project.memory_limit)
    with chosen_engine(local, project, may_move) as engine:
        engine.project = project
        yield engine


@contextmanager
def open_warehouse(project: ProjectFile, progress: Progress = silent, create: bool = True) -> Iterator[Engine]:
    """Connects, and gives the project's engine.

    Without `create`, nothing is made or moved between engines, and a read-only folder is read through a copy.
    """
    if not create and is_read_only(project):
        with private_copy(project, progress) as engine:
            stored_version(engine.connection, str(warehouse_path(project)))  # a refusal names the original
            [(copy,)] = engine.execute("SELECT path FROM duckdb_databases() WHERE NOT internal").fetchall()
            _upgrade(engine.connection, Path(copy), progress, project.memory_limit)
            detach_from_storage(engine, project, ["bookkeeping.event_ids"])  # the large table that a survey writes to
            yield engine
        return
    with (
        connect(warehouse_path(project), progress, create, project.memory_limit) as connection,
        engine_on(connection, project, progress, create) as engine,
    ):
        yield engine


@contextmanager
def private_copy(project: ProjectFile, progress: Progress, within: Path | None = None) -> Iterator[Engine]:
    """Gives a copy of the warehouse, in its stored format, that is deleted afterwards. It waits for no run.

    The copy is made `within` that folder, or else among the system's temporary files.
    """
    path = warehouse_path(project)
    with TemporaryDirectory(prefix=".spillover-", dir=within) as folder, faults_explained(project.folder, Path(folder)):
        refuse_foreign_files(path)
        copy = Path(folder, WAREHOUSE_NAME)
        if path.exists():
            copy_live(path, copy, progress)
        with _connect(copy, read_only=False, original=path) as connection:
            connection.execute("PRAGMA disable_checkpoint_on_shutdown")
            engine = Engine(connection, progress)
            engine.project, engine.memory_limit = project, _configure(connection, project.memory_limit)
            yield engine


def _upgrade(connection: duckdb.DuckDBPyConnection, path: Path, progress: Progress, memory_limit: str | None) -> None:
    """Migrates a warehouse to the latest format, if the disk has room to write its tables anew beside the old ones."""
    version = stored_version(connection, str(path))
    if version == latest_version():
        return
    if version:
        shutil.rmtree(path.parent / CACHE, ignore_errors=True)  # what an earlier release kept there is of no more use
        needed, free = path.stat().st_size, shutil.disk_usage(path.parent).free
        if free < needed:
            raise SpilloverError(
                f"Upgrading {path} from format {version} to {latest_version()} needs {needed / 1e6:,.0f} MB of free "
                f"disk, and there are {free / 1e6:,.0f} MB. It was not changed: free some space and run again."
            )
        progress(f"Upgrading {path.name} from format {version}")
    [(usual,)] = connection.execute("SELECT current_setting('memory_limit')").fetchall()
    _configure(connection, memory_limit)
    migrate(connection, version, around=as_tables)
    connection.execute("SET memory_limit = ?", [usual])


def _create(path: Path) -> None:
    """Makes an empty warehouse, under another name first, so that a killed process leaves no half-made one."""
    with replacing(path) as draft, duckdb.connect(draft) as connection:
        migrate(connection, 0)
        connection.execute("CHECKPOINT")


def _stamps(path: Path) -> list[tuple[int, ...]]:
    found = [each.stat() for each in (path, log_of(path)) if each.exists()]
    return [(each.st_ino, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in found]


def _connect_checked(path: Path) -> duckdb.DuckDBPyConnection:
    # Opening for writing can change the file, so one that is not ours to change is found out first. That takes as long
    # as opening it, which each step of a run does, so a file that is as this process left it is trusted.
    if _left.get(path) != _stamps(path):
        refuse_foreign_files(path)
        with _connect(path, read_only=True) as probe:
            stored_version(probe, str(path))
    return _connect(path, read_only=False)


def _connect(path: Path, read_only: bool, original: Path | None = None) -> duckdb.DuckDBPyConnection:
    give_up = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return duckdb.connect(path, read_only=read_only)
        except duckdb.Error as error:
            text = str(error)
            if not re.search("Conflicting lock|Could not set lock|different configuration|another process", text):
                if _out_of_space(text):
                    raise
                raise why_not_opened(original or path, text) from None
            if time.monotonic() > give_up:
                holder = re.search(r"held in (.+? \(PID \d+\))", text)
                raise SpilloverError(
                    f"{path} is held open by {holder[1] if holder else 'another program'}. Close it there and run "
                    "again. To keep a notebook open while the pipeline runs, read results.duckdb instead."
                ) from None
            time.sleep(0.1)


def _bytes(amount: str) -> float:
    number, prefix, binary = re.findall(r"([0-9.]+) ?([KMGTP]?)(I?)B", amount.upper())[0]
    return float(number) * (1024 if binary else 1000) ** " KMGTP".index(prefix or " ")


def _configure(connection: duckdb.DuckDBPyConnection, memory_limit: str | None) -> str:
    """Sets DuckDB's threads, memory and options for a run. Returns the limit on memory that it set."""
    [(threads, most)] = connection.execute(
        "SELECT current_setting('threads'), current_setting('memory_limit')"
    ).fetchall()
    threads = threads_allowed(threads)
    default = min(_bytes(most), max(_DEFAULT_MEMORY, 4 * threads * _MEMORY_PER_THREAD))
    memory = _bytes(memory_limit) if memory_limit else default
    settings = {
        "threads": max(1, min(threads, int(memory // _MEMORY_PER_THREAD))),
        "memory_limit": f"{memory:.0f}B",
        "preserve_insertion_order": False,
        "enable_progress_bar": False,
        "autoinstall_known_extensions": False,
        "python_enable_replacements": False,
        "TimeZone": "UTC",
    }
    for name, value in settings.items():
        connection.execute(f"SET {name} = ?", [value])
    return str(settings["memory_limit"])


def _out_of_space(text: str) -> bool:
    return bool(
        re.search("No space left|disk is full|Disk quota|File too large|not enough space|max_temp_directory_size", text)
    )


@contextmanager
def faults_explained(folder: Path, written: Path | None = None) -> Iterator[None]:
    """Turns a full disk, too little memory or a damaged warehouse into a message, and Ctrl-C into itself.

    `folder` is the project's, and `written` the one whose disk can fill, if that is another.
    """
    try:
        yield
    except SpilloverError:
        raise
    except Exception as error:
        if is_interrupt(error):
            raise KeyboardInterrupt from None
        if is_damage(str(error), folder / WAREHOUSE_NAME):
            raise failed_read(folder / WAREHOUSE_NAME, str(error)) from None
        safe = "Nothing was half-written"
        if _out_of_space(str(error)):
            raise SpilloverError(
                f"The disk of {written or folder} is full. {safe}: free some space and run again."
            ) from None
        if "disk I/O error" in str(error):  # all that SQLite, under Dagster, may say of a full disk
            raise SpilloverError(
                f"The disk of {folder} is full or failing. {safe}: free some space and run again."
            ) from None
        if isinstance(error, duckdb.OutOfMemoryException | MemoryError) or "failed to pin block" in str(error):
            raise SpilloverError(
                f"The work does not fit in memory. {safe}: raise memory_limit in spillover.yaml and run again."
            ) from None
        raise
