"""Files made from the warehouse, results.duckdb and the reports, and whether each is current."""

from datetime import date
from importlib import metadata
from pathlib import Path

from spillover_assets.config.project import ProjectFile
from spillover_assets.files import replacing
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import LARGE_TABLES, Engine

RESULTS = "results.duckdb"

_ROW_FILTERS = {
    "assignments": "true",
    "clusters": "snapshot IN (SELECT snapshot FROM experiments UNION SELECT max(snapshot) FROM cluster_quality)",
}


def report_path(project: ProjectFile, name: str) -> Path:
    return project.folder / "reports" / f"{project.slug(name)}.html"


def _state(engine: Engine, project: ProjectFile, name: str | None) -> str:
    """A digest of all that results.duckdb, or an experiment's report, is made from."""
    rejected = engine.read("FROM bookkeeping.file_days WHERE day IS NULL ORDER BY ALL")
    if name is None:
        read = engine.read("SELECT sum(rows) AS rows FROM bookkeeping.file_days")
        return digest(engine.read("FROM bookkeeping.partitions ORDER BY ALL"), rejected, read)
    experiment = project.experiments[name]
    partitions = engine.read(
        "FROM bookkeeping.partitions WHERE experiment = $name OR (stage = 'cluster_quality' AND day <= $end) "
        "ORDER BY ALL",
        name=name,
        end=experiment.end or date.max,
    )
    settings = project.model_dump(include={"metrics", "checks"}), experiment.model_dump()
    return digest(partitions, rejected, settings, metadata.version("spillover-assets"))


def _path(project: ProjectFile, name: str | None) -> Path:
    return project.folder / RESULTS if name is None else report_path(project, name)


def is_published(engine: Engine, project: ProjectFile, name: str | None = None) -> bool:
    """An experiment's report, or without a name results.duckdb."""
    path = _path(project, name)
    rows = engine.read("SELECT fingerprint FROM bookkeeping.published WHERE file = $file", file=path.name)
    return path.exists() and rows == [{"fingerprint": _state(engine, project, name)}]


def mark_published(engine: Engine, project: ProjectFile, name: str | None = None) -> None:
    file = _path(project, name).name
    with engine.transaction():
        engine.delete("bookkeeping.published", file=[file])
        engine.write("bookkeeping.published", [{"file": file, "fingerprint": _state(engine, project, name)}])


def publish_results(engine: Engine, project: ProjectFile) -> None:
    """Copy the result tables to a file that DuckDB 1.0 can read. Those who hold the old copy keep reading it."""
    if is_published(engine, project):
        return
    engine.progress(f"Publishing {RESULTS}")
    stored = engine.read(
        "SELECT table_name FROM duckdb_tables() "
        "WHERE database_name = current_database() AND schema_name = 'main' AND NOT temporary"
    )
    small = {row["table_name"]: "true" for row in stored if row["table_name"] not in LARGE_TABLES}
    with replacing(project.folder / RESULTS) as draft:
        quoted = str(draft).replace("'", "''")  # ATTACH takes no parameters
        engine.execute(f"ATTACH '{quoted}' AS published (TYPE duckdb, STORAGE_VERSION 'v1.0.0')")
        with engine.transaction():
            for table, rows in sorted((small | _ROW_FILTERS | {"row_accounting": "true"}).items()):
                engine.execute(f'CREATE TABLE published."{table}" AS FROM "{table}" WHERE {rows}')
        engine.execute("CHECKPOINT published")
        engine.execute("DETACH published")
    mark_published(engine, project)
