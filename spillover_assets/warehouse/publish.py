"""results.duckdb: a copy of the result tables, which analysts can read while the pipeline runs."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spillover_assets.config.project import ProjectFile
from spillover_assets.helpers.files import file_digest, replacing
from spillover_assets.helpers.sql import literal
from spillover_assets.warehouse.connection import CACHE
from spillover_assets.warehouse.damage import log_of
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import LARGE_TABLES, Engine, Row
from spillover_assets.warehouse.published import REPLACED, RESULTS, lost_assignments, publication_id

_AS_GIVEN = " USING COMPRESSION uncompressed"
_ROW_FILTERS = {
    "assignments": "true",
    "clusters": "snapshot IN (SELECT snapshot FROM experiments UNION SELECT max(snapshot) FROM cluster_quality)",
}


def is_published(table: str) -> bool:
    return "." not in table and (table not in {*LARGE_TABLES, "interactions"} or table in _ROW_FILTERS)


def _state(engine: Engine) -> str:
    """A digest of all that the copy is made from."""
    return digest(
        engine.read("FROM bookkeeping.partitions WHERE stage <> 'report' ORDER BY ALL"),
        engine.read("FROM bookkeeping.file_days WHERE day IS NULL ORDER BY ALL"),
        engine.read("FROM row_accounting"),
        engine.read("SELECT sum(hash(*COLUMNS(*))) FROM parts"),
        engine.read("SELECT count(*) AS rows, max(recorded_at) AS last FROM decisions"),
        engine.read("FROM final_results ORDER BY ALL"),
        engine.read("FROM bookkeeping.checked"),
    )


@contextmanager
def _attached(engine: Engine, path: Path) -> Iterator[None]:
    """A transaction in which the file is the database `published`."""
    engine.execute(f"ATTACH {literal(path)} AS published (TYPE duckdb, STORAGE_VERSION 'v1.0.0')")
    with engine.transaction():
        yield
    engine.execute("CHECKPOINT published")
    engine.execute("DETACH published")


def _large_tables(engine: Engine, folder: Path) -> Path:
    """A file with the tables that have a row for each user. They seldom change, and take long to write."""
    rows = {table: f"FROM {table} WHERE {chosen}" for table, chosen in _ROW_FILTERS.items()}
    columns = {table: engine.read(f"DESCRIBE {table}") for table in rows}
    content = [engine.read(f"SELECT count(*), sum(hash(*COLUMNS(*))) {sql}") for sql in rows.values()]
    name = f"published-{digest(columns, content)}"
    for path in folder.glob("published-*"):
        if path.name == f"{name}-{file_digest(path)}":
            return path
        path.unlink()
    with replacing(folder / name) as draft, _attached(engine, draft):
        for table, sql in rows.items():
            declared = ", ".join(
                f"{each['column_name']} {each['column_type']}" + _AS_GIVEN * (each["column_name"] == "user_id")
                for each in columns[table]
            )
            engine.execute(f"CREATE TABLE published.{table} ({declared}); INSERT INTO published.{table} {sql}")
    return (folder / name).rename(folder / f"{name}-{file_digest(folder / name)}")


def _record(state: str, path: Path, publication: str) -> list[Row]:
    """Returns the row of `bookkeeping.published` that says that this very file was made from this state."""
    found = path.stat()
    return [
        {"file": RESULTS, "fingerprint": digest(state, found.st_size, found.st_mtime_ns), "publication": publication}
    ]


def _is_current(engine: Engine, path: Path, state: str) -> bool:
    if not path.exists() or log_of(path).exists() or engine.read(f"FROM {REPLACED}"):
        return False
    recorded = engine.read("FROM bookkeeping.published WHERE file = $file", file=RESULTS)
    return recorded == _record(state, path, publication_id(path.parent))


def publish_results(engine: Engine, project: ProjectFile) -> None:
    """Copies the result tables to a file that DuckDB 1.0 can read. Those who hold the old copy keep reading it.

    A file with arms that the warehouse has yet to get back stays as it is, since it may be their last copy.
    """
    path, state = project.folder / RESULTS, _state(engine)
    if _is_current(engine, path, state) or lost_assignments(engine, project.folder):
        return
    engine.progress(f"Publishing {RESULTS}")
    stored = engine.read(
        "SELECT table_name FROM duckdb_tables() "
        "WHERE database_name = current_database() AND schema_name = 'main' AND NOT temporary"
    )
    small = [row["table_name"] for row in stored if is_published(row["table_name"])]
    large = _large_tables(engine, project.folder / CACHE)
    publication = digest(state, large.name.rpartition("-")[0])
    with replacing(path) as draft:
        shutil.copyfile(large, draft)
        with _attached(engine, draft):
            for table in sorted({*small, "row_accounting", "parts", "newcomers"}.difference(_ROW_FILTERS)):
                columns = "* EXCLUDE (properties)" if table == "rejected_rows" else "*"  # they may be personal
                engine.execute(f'CREATE TABLE published."{table}" AS SELECT {columns} FROM "{table}"')
            engine.execute("CREATE SCHEMA published.bookkeeping")
            engine.execute("CREATE TABLE published.bookkeeping.publication AS SELECT $id AS id", id=publication)
        log_of(path).unlink(missing_ok=True)  # DuckDB would replay a reader's own writes onto the new file
    with engine.transaction():
        engine.delete(REPLACED)
        engine.delete("bookkeeping.published")
        engine.write("bookkeeping.published", _record(state, path, publication))
