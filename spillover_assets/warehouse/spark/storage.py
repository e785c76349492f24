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
from spillover_assets.warehouse.engine import LARGE_TABLES, Engine, as_stored, silent
from spillover_assets.warehouse.migrations import latest_version, migrate, stored_version
from spillover_assets.warehouse.numbered import BEHAVIOR_NUMBERS, NUMBERED, USER_NUMBERS, insert_numbered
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
        _copy_to_duckdb(local, root)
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

    The views come back after the last step, or, if the files are out of reach, once they are found.
    """
    engine = Engine(connection, silent)
    stored, version = engine.read(f"FROM {_ROOT}"), stored_version(connection, "The warehouse")
    for definitions in _in_parquet(engine).values() if stored else ():
        _redefine(engine, definitions)
    yield
    for root in (Path(row["folder"]) for row in stored):
        if version + 1 == latest_version() and not _first_missing(engine, root):
            _point_views(engine, root)


def _definitions(connection: duckdb.DuckDBPyConnection, kind: str) -> dict[str, str]:
    """Returns the statement that makes each "table" or each "view" of a database."""
    rows = connection.execute(
        f"SELECT schema_name, {kind}_name, sql FROM duckdb_{kind}s() WHERE database_name = current_database() "
        "AND NOT internal"
    )
    return {f"{schema}.{name}".removeprefix("main."): sql for schema, name, sql in rows.fetchall()}


def _in_parquet(engine: Engine) -> dict[str, dict[str, str]]:
    """Returns the tables that are views over Parquet, each with the definitions that make it an empty one in DuckDB.

    They follow from the warehouse's own format, which may be older than this release's.
    """
    with duckdb.connect() as blank:
        migrate(blank, 0, to=stored_version(engine.connection, "The warehouse"))
        tables, views = _definitions(blank, "table"), _definitions(blank, "view")
    found = {name: {name: tables[name]} for name in _definitions(engine.connection, "view") if name in tables}
    for name, numbered in NUMBERED.items():
        if numbered.stored in found:
            found[name] = found.pop(numbered.stored) | {name: views[name]}
    return found


def _redefine(engine: Engine, definitions: dict[str, str]) -> None:
    for view, definition in definitions.items():
        engine.connection.execute(f"DROP VIEW {view}; {definition}")


def _in_duckdb(engine: Engine) -> list[str]:
    """Returns the large tables that are not views over Parquet."""
    tables = _definitions(engine.connection, "table")
    return [table for table in LARGE_TABLES if as_stored(table) in tables]


def _point_views(engine: Engine, root: Path) -> None:
    """Puts views over the files in the place of the large tables, or of views that point to another folder."""
    tables = _definitions(engine.connection, "table")
    for table in LARGE_TABLES:
        columns, stored = parquet.columns_of(engine, table), as_stored(table)
        if stored in tables:
            engine.execute(f"DROP TABLE {stored}")
        parquet.refresh_view(engine, root, table, columns)
        if stored != table:
            engine.execute(f"CREATE OR REPLACE VIEW {stored} AS FROM {table}")
    for numbers in USER_NUMBERS, BEHAVIOR_NUMBERS:
        engine.delete(numbers)


def _folder(project: ProjectFile, storage: str, name: str) -> Path:
    """Returns the folder of a warehouse's files. Its underscore keeps a source such as **/*.parquet out of it."""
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
        if (storage, str(root)) != (stored["storage"], stored["folder"]) or _in_duckdb(engine):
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
    """Marks the folder as this project's. It refuses a copy of the project, which would delete the other's files."""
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


def detach_from_storage(engine: Engine, project: ProjectFile, tables: Collection[str] | None = None) -> None:
    """Gives a private copy of the warehouse its own rows of these large tables, or of all. The storage is only read."""
    for stored in engine.read(f"SELECT * FROM {_ROOT}"):
        root = _folder(project, project.spark.storage if project.spark else stored["storage"], stored["id"])
        _require_files(engine, root, stored["folder"])
        if tables is not None:
            _point_views(engine, root)
        _copy_to_duckdb(engine, root, tables)


def _copy_to_duckdb(engine: Engine, root: Path, tables: Collection[str] | None = None) -> None:
    """Copies these tables from their files into DuckDB, or else all, after which the warehouse forgets the storage."""
    with engine.transaction():
        for table, definitions in _in_parquet(engine).items():
            if tables is None or table in tables:
                _redefine(engine, definitions)
        for [table] in engine.execute(f"SELECT DISTINCT table_name FROM {parquet.FILES}").fetchall():
            if tables is None or table in tables:
                engine.progress(f"Copying {table} from {root}")
                rows = parquet.select_sql(parquet.columns_of(engine, table), parquet.listed(engine, root, table))
                if table in NUMBERED and engine.is_numbered:
                    insert_numbered(engine.connection, NUMBERED[table], rows, {})
                else:
                    engine.connection.execute(f"INSERT INTO {table} BY NAME {rows}")
        engine.delete(parquet.FILES, table_name=tables)
        if tables is None:
            engine.delete(_ROOT)
