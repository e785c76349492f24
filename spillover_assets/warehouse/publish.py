"""results.duckdb: a copy of the result tables, which analysts can read while the pipeline runs."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spillover_assets.config.project import ProjectFile
from spillover_assets.files import replacing
from spillover_assets.warehouse.connection import CACHE
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import LARGE_TABLES, Engine

RESULTS = "results.duckdb"

_AS_GIVEN = " USING COMPRESSION uncompressed"
_ROW_FILTERS = {
    "assignments": "true",
    "clusters": "snapshot IN (SELECT snapshot FROM experiments UNION SELECT max(snapshot) FROM cluster_quality)",
}


def is_published(table: str) -> bool:
    return "." not in table and (table not in LARGE_TABLES or table in _ROW_FILTERS)


def stray_log(folder: Path) -> Path:
    """Where a reader's own writes wait. DuckDB replays that log onto whichever file then has the copy's name."""
    return folder / f"{RESULTS}.wal"


def attach_sql(path: Path) -> str:
    """ATTACH takes no parameters, so the path is quoted."""
    return "ATTACH '" + str(path).replace("'", "''") + "'"


def _state(engine: Engine) -> str:
    """A digest of all that the copy is made from."""
    return digest(
        engine.read("FROM bookkeeping.partitions WHERE stage <> 'report' ORDER BY ALL"),
        engine.read("FROM bookkeeping.file_days WHERE day IS NULL ORDER BY ALL"),
        engine.read("SELECT sum(rows) AS rows FROM bookkeeping.file_days"),
        engine.read("SELECT count(*) AS rows FROM decisions"),
        engine.read("FROM final_results ORDER BY ALL"),
    )


@contextmanager
def _attached(engine: Engine, path: Path) -> Iterator[None]:
    """A transaction in which the file is the database `published`."""
    engine.execute(f"{attach_sql(path)} AS published (TYPE duckdb, STORAGE_VERSION 'v1.0.0')")
    with engine.transaction():
        yield
    engine.execute("CHECKPOINT published")
    engine.execute("DETACH published")


def _large_tables(engine: Engine, folder: Path) -> Path:
    """A file with the tables that have a row for each user. They seldom change, and take long to write."""
    rows = {table: f"FROM {table} WHERE {chosen}" for table, chosen in _ROW_FILTERS.items()}
    columns = {table: engine.read(f"DESCRIBE {table}") for table in rows}
    content = [engine.read(f"SELECT count(*), sum(hash(*COLUMNS(*))) {sql}") for sql in rows.values()]
    path = folder / f"published-{digest(columns, content)}"
    for other in set(folder.glob("published-*")) - {path}:
        other.unlink()
    if not path.exists():
        with replacing(path) as draft, _attached(engine, draft):
            for table, sql in rows.items():
                declared = ", ".join(
                    f"{each['column_name']} {each['column_type']}" + _AS_GIVEN * (each["column_name"] == "user_id")
                    for each in columns[table]
                )
                engine.execute(f"CREATE TABLE published.{table} ({declared}); INSERT INTO published.{table} {sql}")
    return path


def publish_results(engine: Engine, project: ProjectFile) -> None:
    """Copy the result tables to a file that DuckDB 1.0 can read. Those who hold the old copy keep reading it."""
    record = [{"file": RESULTS, "fingerprint": _state(engine)}]
    is_intact = (project.folder / RESULTS).exists() and not stray_log(project.folder).exists()
    if is_intact and engine.read("FROM bookkeeping.published") == record:
        return
    engine.progress(f"Publishing {RESULTS}")
    stored = engine.read(
        "SELECT table_name FROM duckdb_tables() "
        "WHERE database_name = current_database() AND schema_name = 'main' AND NOT temporary"
    )
    small = [row["table_name"] for row in stored if is_published(row["table_name"])]
    with replacing(project.folder / RESULTS) as draft:
        shutil.copyfile(_large_tables(engine, project.folder / CACHE), draft)
        with _attached(engine, draft):
            for table in sorted({*small, "row_accounting"}.difference(_ROW_FILTERS)):
                engine.execute(f'CREATE TABLE published."{table}" AS FROM "{table}"')
        stray_log(project.folder).unlink(missing_ok=True)
    with engine.transaction():
        engine.delete("bookkeeping.published")
        engine.write("bookkeeping.published", record)
