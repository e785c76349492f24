"""Reading a user's file on an executor, with the local engine's reader in a DuckDB of the task's own."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import Any

import duckdb
import pyarrow as pa

from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.engine import Engine, Row, silent
from spillover_assets.warehouse.spark import parquet

_MEMORY = "1GB"


@dataclass
class Additions:
    """What a task would add to the warehouse. Only the attempt that Spark accepts is heard."""

    files: list[Row] = field(default_factory=list)
    rows: list[tuple[str, Sequence[Row] | pa.Table, dict[str, Any]]] = field(default_factory=list)


class _TaskEngine(Engine):
    def __init__(self, connection: duckdb.DuckDBPyConnection, root: Path) -> None:
        super().__init__(connection, silent)
        self._root, self.additions = root, Additions()

    def write(self, table: str, rows: Sequence[Row] | pa.Table, /, **constants: Any) -> None:
        self.additions.rows.append((table, rows, constants))

    def insert(self, table: str, sql: str, /, **values: Any) -> int:
        files = parquet.copy_out(self, self._root, table, sql, **values)
        self.additions.files += files
        return sum(file["rows"] for file in files)


def local_folder() -> Path:
    """On this executor's own disk. Spark removes it when the executor ends."""
    return Path(os.environ.get("SPARK_LOCAL_DIRS", gettempdir()).split(",")[0])


def run_task(root: Path, task: Callable[[Engine], None]) -> Additions:
    if not root.is_dir():
        raise SpilloverError(f"An executor cannot see {root}. Mount spark.storage at that path on every machine.")
    with TemporaryDirectory(dir=local_folder()) as spill:
        settings = {"threads": "1", "memory_limit": _MEMORY, "temp_directory": spill}
        with duckdb.connect(config={**settings, "preserve_insertion_order": False}) as connection:
            connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
            engine = _TaskEngine(connection, root)
            task(engine)
    return engine.additions
