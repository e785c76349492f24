"""The large tables as Parquet files, which DuckDB lists and has views over.

A file never changes, and counts only while `bookkeeping.parquet_files` lists it. That list changes in the stage's
transaction, so a stage that fails leaves nothing but unlisted files, which are swept away.
"""

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from uuid import uuid4

import pyarrow as pa
import pyarrow.parquet as pq

from spillover_assets.helpers.sql import literal
from spillover_assets.warehouse.engine import EVENTS, LARGE_TABLES, Engine, Row

FILES = "bookkeeping.parquet_files"
SCRATCH = "scratch"


def date_column(table: str) -> str | None:
    return next((column for column in LARGE_TABLES[table] if column in ("day", "snapshot")), None)


def part_sql(table: str) -> str:
    """SQL: the name of a row's folder. A date stays readable, so that Spark can skip the folders of other days."""
    names = "".join(f", '/', {column}" for column in LARGE_TABLES[table])
    return date_column(table) or f"md5(concat('part'{names}))"


def folder_of(root: Path, table: str) -> Path:
    """Returns the folder of a large table's files. That of the events is named after their documented view."""
    return root / ("interactions" if table == EVENTS else table)


def new_folder(root: Path, table: str) -> Path:
    """Returns an unused folder for a table's files, so that no two attempts at a write share one."""
    parent = folder_of(root, table if table in LARGE_TABLES else SCRATCH)
    parent.mkdir(exist_ok=True)
    return parent / f"write=w{uuid4().hex}"


def files_in(folder: Path) -> list[Path]:
    return sorted(folder.rglob("[!._]*.parquet"))


def describe(root: Path, table: str, folder: Path) -> list[Row]:
    """Rows for the list of files, from their footers and first rows."""
    rows, columns = [], LARGE_TABLES.get(table, ())
    for path in files_in(folder):
        with pq.ParquetFile(path) as file:
            if count := file.metadata.num_rows:
                key = next(file.iter_batches(1, columns=columns)).to_pylist()[0] if columns else {}
                rows.append({"table_name": table, "path": path.relative_to(root).as_posix(), "rows": count} | key)
    return rows


def copy_out(engine: Engine, root: Path, table: str, sql: str, /, **values: object) -> list[Row]:
    """Have DuckDB write the result as files of a large or scratch table, and describe them."""
    folder = new_folder(root, table)
    part = part_sql(table) if table in LARGE_TABLES else "0"
    engine.execute(
        f"COPY (SELECT *, {part} AS part FROM ({sql})) TO {literal(folder)} (FORMAT parquet, PARTITION_BY (part))",
        **values,
    )
    return describe(root, table, folder)


def listed(engine: Engine, root: Path, table: str) -> list[Path]:
    rows = engine.read(f"SELECT path FROM {FILES} WHERE table_name = $table ORDER BY path", table=table)
    return [root / row["path"] for row in rows]


def schema_of(engine: Engine, table: str) -> pa.Schema:
    return engine.read_arrow(f"SELECT * FROM {table} LIMIT 0").schema


def columns_of(engine: Engine, table: str) -> dict[str, str]:
    """A table's columns and their types. They come from the catalog, which works while the files are out of reach."""
    rows = engine.read(
        "SELECT column_name, data_type FROM duckdb_columns() WHERE database_name = current_database() "
        "AND $table IN (concat(schema_name, '.', table_name), table_name) ORDER BY column_index",
        table=table,
    )
    return {row["column_name"]: row["data_type"] for row in rows}


def select_sql(columns: dict[str, str], paths: Sequence[Path]) -> str:
    """DuckDB's SQL for the rows of these files. One that is older than a column has NULL in it."""
    empty = f"SELECT {', '.join(f'CAST(NULL AS {kind}) AS {name}' for name, kind in columns.items())} WHERE false"
    if not paths:
        return empty
    files = f"read_parquet([{', '.join(map(literal, paths))}], hive_partitioning = false, union_by_name = true)"
    return f"SELECT {', '.join(columns)} FROM ({empty} UNION ALL BY NAME FROM {files})"


def refresh_view(engine: Engine, root: Path, table: str, columns: dict[str, str] | None = None) -> None:
    rows = select_sql(columns or columns_of(engine, table), listed(engine, root, table))
    engine.connection.execute(f"CREATE OR REPLACE VIEW {table} AS {rows}")


def sweep(engine: Engine, root: Path) -> None:
    """Remove scratch files, and the partitions that are not listed. Never call it inside a transaction."""
    kept = {(root / row["path"]).parent for row in engine.read(f"SELECT path FROM {FILES}")}
    kept |= {part.parent for part in kept}
    remove([root / SCRATCH])
    for table in LARGE_TABLES:
        for pattern in ("write=*", "write=*/part=*"):
            remove([folder for folder in folder_of(root, table).glob(pattern) if folder not in kept])


def remove(folders: Iterable[Path]) -> None:
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)  # what is left is tried again by the next sweep
