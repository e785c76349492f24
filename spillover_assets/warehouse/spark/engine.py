"""The stages' SQL, run by Spark over Parquet. Spark starts only when a statement needs it."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import duckdb
import pyarrow as pa

from spillover_assets.config.spark import SparkSettings
from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.engine import EVENTS, LARGE_TABLES, Engine, Progress, Row
from spillover_assets.warehouse.spark import parquet
from spillover_assets.warehouse.spark.session import collect, failures_explained, open_session, require_installed
from spillover_assets.warehouse.spark.tasks import run_task

if TYPE_CHECKING:
    from pyspark import RDD
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructType

_ROWS_PER_GROUP = 1_000_000


@dataclass
class _Scratch:
    schema: "StructType"
    folders: list[Path]


class SparkEngine(Engine):
    """Scratch tables are Parquet files too, so that losing an executor never loses or recomputes one."""

    dialect = "spark"
    stored_events = EVENTS
    micros = "unix_micros(time)"

    def __init__(
        self, connection: duckdb.DuckDBPyConnection, progress: Progress, settings: SparkSettings, root: Path
    ) -> None:
        super().__init__(connection, progress)
        self.settings, self.root = settings, root
        self.rounds: list[Any] = []
        """What each round of the latest clustering on the executors did, for tests and benchmarks."""
        self._scratch: dict[str, _Scratch] = {}
        self._viewed: dict[str, list[Path]] = {}
        self._places: dict[int, RDD[int]] = {}

    @cached_property
    def session(self) -> "SparkSession":
        return open_session(self.settings)

    def json_text(self, column: str, key: str) -> str:
        return f"get_json_object({column}, {self.bind(f'$.{key}')})"

    def query(self, sql: str, /, **values: Any) -> pa.Table:
        frame = self._frame(sql, values)
        with failures_explained():
            rows = frame.toArrow()
        return rows.cast(pa.schema([field.with_nullable(True) for field in rows.schema]))

    def scratch(self, sql: str, /, **values: Any) -> str:
        return self._keep(self._frame(sql, values))

    def upload(self, rows: pa.Table) -> str:
        import pyarrow.parquet as pq

        folder = parquet.new_folder(self.root, parquet.SCRATCH)
        folder.mkdir()
        pq.write_table(rows, folder / "rows.parquet", row_group_size=_ROWS_PER_GROUP)
        return self._name(self._spark_schema(rows.schema), folder)

    def view(self, rows: pa.Table, columns: str = "*") -> str:
        return self.upload(rows) if columns == "*" else self.scratch(f"SELECT {columns} FROM {self.upload(rows)}")

    def map_batches(self, sql: str, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> str:
        frame = self._frame(sql, {})
        return self._keep(frame.mapInArrow(partial(_mapped, function, schema), self._spark_schema(schema)))

    def read_files(self, verb: str, tasks: Sequence[tuple[str, Callable[[Engine], None]]]) -> None:
        if not tasks:
            return
        self.progress(f"{verb} {tasks[0][0]} and any further files on Spark")
        results = self.spread(partial(run_task, self.root), [task for _, task in tasks])
        for additions in results:
            for table, rows, constants in additions.rows:
                self.write(table, rows, **constants)
        files = [file for additions in results for file in additions.files]
        for table in {file["table_name"] for file in files}:
            self._add_files(table, [file for file in files if file["table_name"] == table])

    def spread(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Runs `function` on each item as a task. Calls with equally many items send each position to one executor."""
        if not items:
            return []
        if len(items) not in self._places:
            self._places[len(items)] = self.session.sparkContext.parallelize(range(len(items)), len(items)).cache()
        return collect(self._places[len(items)], lambda position: function(items[position]))

    def require_within_budget(self, edges: str) -> None:
        """Refuses to bring the graph of the SQL `edges` to the driver if it is above `spark.driver_edges`."""
        count = self.query(f"SELECT count(*) AS edges FROM ({edges}) AS edges")["edges"][0].as_py()
        if count > self.settings.driver_edges:
            raise SpilloverError(
                f"This needs the whole graph on the driver, but its {count:,} edges are above spark.driver_edges in "
                "spillover.yaml. Raise that if the driver has the memory, or use a project with one region's logs."
            )

    def drop(self, *names: str) -> None:
        for name in names:
            parquet.remove(self._scratch.pop(name).folders)

    def insert(self, table: str, sql: str, /, **values: Any) -> int:
        from pyspark.sql.functions import lit

        frame, folder = self._frame(sql, values), parquet.new_folder(self.root, table)
        fields = self._spark_schema(parquet.schema_of(self, table))
        given = {name: frame[name] for name in frame.columns}
        typed = frame.select([given.get(each.name, lit(None)).cast(each.dataType).alias(each.name) for each in fields])
        with failures_explained():
            typed.selectExpr("*", f"{parquet.part_sql(table)} AS part").write.parquet(str(folder), partitionBy="part")
        files = parquet.describe(self.root, table, folder)
        self._add_files(table, files)
        return sum(file["rows"] for file in files)

    def delete(self, table: str, **key: Iterable[Any] | None) -> None:
        if table not in LARGE_TABLES:
            super().delete(table, **key)
            return
        assert set(key) <= set(LARGE_TABLES[table]), "only whole partitions can be deleted"
        super().delete(parquet.FILES, table_name=[table], **key)
        parquet.refresh_view(self, self.root, table)

    def delete_where(self, table: str, condition: str, /, **values: Any) -> int:
        """Writes again, without those rows, the partitions that have any."""
        columns = LARGE_TABLES[table]
        keys = ", ".join([*columns, "count(*) AS matches"])
        found = self.query(f"SELECT {keys} FROM {table} WHERE {condition} GROUP BY ALL", **values).to_pydict()
        if deleted := sum(found["matches"]):
            key = {column: set(found[column]) for column in columns}
            chosen = "".join(f" AND {self.among(column, held)}" for column, held in key.items())
            kept = self.scratch(f"SELECT * FROM {table} WHERE NOT coalesce({condition}, false){chosen}", **values)
            self.delete(table, **key)
            self.insert(table, f"SELECT * FROM {kept}")
            self.drop(kept)
        return int(deleted)

    def files(self, table: str) -> list[Path]:
        """The Parquet files of a large or scratch table."""
        if table in self._scratch:
            return [path for folder in self._scratch[table].folders for path in parquet.files_in(folder)]
        return parquet.listed(self, self.root, table)

    def _add_files(self, table: str, files: list[Row]) -> None:
        if table in self._scratch:
            self._scratch[table].folders += {(self.root / file["path"]).parent for file in files}
        else:
            self.write(parquet.FILES, files)
            parquet.refresh_view(self, self.root, table)

    def _keep(self, frame: "DataFrame") -> str:
        folder = parquet.new_folder(self.root, parquet.SCRATCH)
        with failures_explained():
            frame.write.parquet(str(folder))
        return self._name(frame.schema, folder)

    def _name(self, schema: "StructType", folder: Path) -> str:
        name = f"scratch{next(self._numbers)}"
        self._scratch[name] = _Scratch(schema, [folder])
        return name

    def _frame(self, sql: str, values: dict[str, Any]) -> "DataFrame":
        session = self.session
        with failures_explained():
            for table in set(re.findall(r"\b(?:FROM|JOIN)\s+([\w.]+)", sql)):
                if table in self._scratch or table in LARGE_TABLES or table == "interactions":
                    self._view(table)
            arguments = {name: _argument(value) for name, value in self.parameters(sql, values).items()}
            return session.sql(_in_spark_dialect(sql), arguments)

    def _view(self, table: str) -> None:
        stored = EVENTS if table == "interactions" else table
        paths = self.files(stored)
        if self._viewed.get(table) != paths:
            rows = self._read(stored, paths)
            rows = rows if stored == table else rows.select(*parquet.columns_of(self, table))
            rows.createOrReplaceTempView(_in_spark_dialect(table))
            self._viewed[table] = paths

    def _read(self, table: str, paths: list[Path]) -> "DataFrame":
        scratch = self._scratch.get(table)
        schema = scratch.schema if scratch else self._spark_schema(parquet.schema_of(self, table))
        reader, names = self.session.read.schema(schema), list(map(str, paths))
        day = None if scratch or not paths else parquet.date_column(table)
        if not day:
            return reader.option("recursiveFileLookup", True).parquet(*names)
        rows = reader.option("basePath", str(parquet.folder_of(self.root, table))).parquet(*names)
        return rows.selectExpr(*(f"part AS {name}" if name == day else name for name in schema.names))

    def _spark_schema(self, schema: pa.Schema) -> "StructType":
        require_installed()
        from pyspark.sql.pandas.types import from_arrow_schema

        return from_arrow_schema(schema)


def _in_spark_dialect(sql: str) -> str:
    """DuckDB's SQL as Spark's. Users' text is only ever in parameters, so the replacements cannot touch it."""
    return re.sub(r"\$(?=\w)", ":", sql).replace("AS VARCHAR)", "AS STRING)").replace("bookkeeping.", "bookkeeping_")


def _argument(value: Any) -> Any:
    """Returns a parameter's value for Spark. A date becomes a literal, since pyspark fails before the year 1000."""
    from pyspark.sql.functions import expr

    return expr(f"DATE '{value.isoformat()}'") if type(value) is date else value


def _mapped(
    function: Callable[[pa.Table], pa.Table], schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        yield from function(pa.Table.from_batches([batch])).cast(schema).to_batches()
