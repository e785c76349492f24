"""Which engine holds the large tables, and moving them when the project file names the other."""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

import duckdb

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.files import replacing
from spillover_assets.warehouse.engine import LARGE_TABLES, Engine, silent
from spillover_assets.warehouse.migrations import migrate, stored_version
from spillover_assets.warehouse.spark import parquet
from spillover_assets.warehouse.spark.engine import SparkEngine

_ROOT = "bookkeeping.parquet_root"
_OWNER = "owner.json"


@contextmanager
def chosen_engine(local: Engine, project: ProjectFile, may_move: bool) -> Iterator[Engine]:
    """The engine that the project file names. Without `may_move`, the tables stay where they are."""
    root = _find_root(local, project)
    settings = project.spark if project.engine == "spark" else None
    if may_move and settings and not root:
        root = _move_to_parquet(local, project, settings.storage)
    elif may_move and root and not settings:
        _copy_to_duckdb(local, root, LARGE_TABLES)
        parquet.remove([root])
    if not (root and settings):
        yield local
        return
    try:
        yield SparkEngine(local.connection, local.progress, settings, root)
    finally:
        with suppress(duckdb.Error):  # the first error is the one to report
            parquet.sweep(local, root)


@contextmanager
def as_tables(connection: duckdb.DuckDBPyConnection) -> Iterator[None]:
    """Puts empty tables in the place of the views over Parquet, so that a migration can add columns and large tables.

    If the files are out of reach, the views come back once they are found.
    """
    engine = Engine(connection, silent)
    stored = engine.read(f"FROM {_ROOT}")
    for table in _large(engine, "VIEW"):
        columns = ", ".join(map(" ".join, parquet.columns_of(engine, table).items()))
        engine.execute(f"DROP VIEW {table}; CREATE TABLE {table} ({columns})")
    yield
    for root in (Path(row["folder"]) for row in stored):
        if not _first_missing(engine, root):
            _point_views(engine, root)


def _large(engine: Engine, kind: str) -> list[str]:
    """The large tables that the catalog has as a VIEW, or as a BASE TABLE."""
    rows = engine.read("FROM information_schema.tables WHERE table_type = $kind", kind=kind)
    names = (f"{row['table_schema']}.{row['table_name']}".removeprefix("main.") for row in rows)
    return [name for name in names if name in LARGE_TABLES]


def _point_views(engine: Engine, root: Path) -> None:
    tables = _large(engine, "BASE TABLE")
    for table in tables + _large(engine, "VIEW"):
        columns = parquet.columns_of(engine, table)
        if table in tables:
            engine.execute(f"DROP TABLE {table}")
        parquet.refresh_view(engine, root, table, columns)


def _folder(project: ProjectFile, storage: str, name: str) -> Path:
    """The underscore keeps a source such as **/*.parquet from reading these files as events."""
    root = (project.folder / Path(storage).expanduser()).resolve() / f"_warehouse-{name}"
    if re.search(r"[*?\[\]{}\\]", root.as_posix()):
        raise SpilloverError(
            f"spillover.yaml: spark.storage: Spark would take {root.parent} for a pattern. "
            "Choose a folder with none of * ? [ ] { } \\ in its path."
        )
    return root


def _find_root(engine: Engine, project: ProjectFile) -> Path | None:
    """The folder of this warehouse's files, if it has any. The views follow it when it has moved."""
    for stored in engine.read(f"SELECT * FROM {_ROOT}"):
        storage = project.spark.storage if project.spark else stored["storage"]
        root = _folder(project, storage, stored["id"])
        _require_files(engine, root, stored["folder"])
        _claim(root, project)
        if (storage, str(root)) != (stored["storage"], stored["folder"]) or _large(engine, "BASE TABLE"):
            with engine.transaction():
                engine.execute(f"UPDATE {_ROOT} SET storage = $storage, folder = $at", storage=storage, at=str(root))
                _point_views(engine, root)
        return root
    return None


def _first_missing(engine: Engine, root: Path) -> Path | None:
    paths = [root / _OWNER, *(root / row["path"] for row in engine.read(f"SELECT path FROM {parquet.FILES}"))]
    return next((path for path in paths if not path.exists()), None)


def _require_files(engine: Engine, root: Path, last_seen: str) -> None:
    if missing := _first_missing(engine, root):
        raise SpilloverError(
            f"The warehouse's large tables were stored in {last_seen}, but there is no {missing}. Nothing was changed. "
            "Mount or restore that folder, or move it into the folder that spark.storage names."
        )


def _claim(root: Path, project: ProjectFile) -> None:
    """A copy of a project must not share the original's files, since each would sweep away those of the other."""
    note, claim = root / _OWNER, {"folder": str(root), "project": str(project.folder)}
    held = json.loads(note.read_bytes()) if note.exists() else {}
    if held == claim:
        return
    if held.get("folder") == str(root) and Path(held["project"], "warehouse.duckdb").exists():
        raise SpilloverError(
            f"{root} belongs to the project in {held['project']}, of which this one is a copy. "
            "Copy that folder into another, and name the other in spark.storage."
        )
    with replacing(note) as draft:
        draft.write_text(json.dumps(claim), encoding="utf-8")


def _move_to_parquet(engine: Engine, project: ProjectFile, storage: str) -> Path:
    name = uuid4().hex[:12]
    root = _folder(project, storage, name)
    try:
        root.mkdir(parents=True)
    except OSError as error:
        raise SpilloverError(
            f"spillover.yaml: spark.storage: {root.parent} cannot be written to ({error.strerror}). Choose another."
        ) from None
    _claim(root, project)
    with engine.transaction():
        engine.write(_ROOT, [{"id": name, "storage": storage, "folder": str(root)}])
        for table in LARGE_TABLES:
            engine.progress(f"Moving {table} to {root}")
            engine.write(parquet.FILES, parquet.copy_out(engine, root, table, f"FROM {table}"))
        _point_views(engine, root)
    return root


def detach_from_storage(engine: Engine, project: ProjectFile, tables: Collection[str]) -> None:
    """Gives a private copy of the warehouse its own rows of these large tables. The storage is only read."""
    for stored in engine.read(f"SELECT * FROM {_ROOT}"):
        root = _folder(project, project.spark.storage if project.spark else stored["storage"], stored["id"])
        _require_files(engine, root, stored["folder"])
        _point_views(engine, root)
        _copy_to_duckdb(engine, root, tables)


def _copy_to_duckdb(engine: Engine, root: Path, tables: Collection[str]) -> None:
    """Puts tables in the place of these views. Once no view is left, the warehouse forgets the storage."""
    with duckdb.connect() as blank:
        migrate(blank, 0, to=stored_version(engine.connection, "The warehouse"))
        definitions = dict(blank.execute("SELECT table_name, sql FROM duckdb_tables()").fetchall())
    with engine.transaction():
        for table in (each for each in _large(engine, "VIEW") if each in tables):
            engine.progress(f"Copying {table} from {root}")
            rows = parquet.select_sql(parquet.columns_of(engine, table), parquet.listed(engine, root, table))
            engine.execute(f"DROP VIEW {table}")
            engine.execute(definitions[table.split(".")[-1]])
            engine.connection.execute(f"INSERT INTO {table} BY NAME {rows}")
        if not _large(engine, "VIEW"):
            engine.delete(parquet.FILES)
            engine.delete(_ROOT)
