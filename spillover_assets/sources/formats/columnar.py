"""Formats whose columns have types: Parquet, and a table or query in a DuckDB file."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.sources.formats.records import BATCH_ROWS, Batch, Records, literal, no_faults

if TYPE_CHECKING:
    import duckdb


class Parquet(Records):
    unit = "row"

    def __init__(self, path: Path, label: str) -> None:
        self.path, self.label = path, label
        with self._open() as file:
            self.schema, self.row_count = file.schema_arrow, file.metadata.num_rows
            # Spark and Hive store instants as INT96, which cannot say that it is in UTC.
            is_from_arrow = b"ARROW:schema" in (file.metadata.metadata or {})
            self._in_utc = {
                column.path for column in file.schema if column.physical_type == "INT96" and not is_from_arrow
            }
        self.names = _flat_names(self.schema)

    def batches(self, positions: Sequence[int], size: int = BATCH_ROWS) -> Iterator[Batch]:
        wanted = [self.names[position] for position in positions]
        with self._open() as file:
            for batch in _numbered(file.iter_batches(size, columns=list(dict.fromkeys(wanted))), wanted):
                for index, name in enumerate(wanted):
                    if name in self._in_utc:
                        batch.columns[index] = batch.columns[index].cast(pa.timestamp("us", "UTC"))
                yield batch

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        try:
            with pq.ParquetFile(self.path, arrow_extensions_enabled=True, coerce_int96_timestamp_unit="us") as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise damaged_parquet(self.label, error) from error


def damaged_parquet(label: str, error: Exception) -> SpilloverError:
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    return SpilloverError(f"{label}: the Parquet file is damaged or cut short ({cause}). Copy or export it again.")


class Database(Records):
    """A DuckDB file. It is opened read-only on its own connection, so a query cannot change it or the warehouse."""

    unit = "row"

    def __init__(self, path: Path, settings: FileFormat, label: str) -> None:
        self.label, self._path, self._settings = label, path, settings
        with self._open() as relation:
            self.names = _flat_names(relation.limit(0).to_arrow_table().schema)

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        with self._open() as relation:
            yield from _numbered(relation.to_arrow_reader(BATCH_ROWS), [self.names[index] for index in positions])

    @contextmanager
    def _open(self) -> Iterator["duckdb.DuckDBPyRelation"]:
        import duckdb

        try:
            with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
                name = '"' + self._path.stem.replace('"', '""') + '"'
                alias = "log" if self._path.stem.lower() in ("main", "memory", "system", "temp") else name
                connection.execute(f"ATTACH {literal(str(self._path.absolute()))} AS {alias} (READ_ONLY); USE {alias}")
                connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
                yield self._relation(connection)
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            cure = "Close the program that is writing to it" if "lock" in cause.split() else "Check the file and query"
            raise SpilloverError(f"{self.label}: {cause}. {cure}.") from error

    def _relation(self, connection: "duckdb.DuckDBPyConnection") -> "duckdb.DuckDBPyRelation":
        if self._settings.query is not None:
            statements = connection.extract_statements(self._settings.query)
            if [statement.type.name for statement in statements] != ["SELECT"]:
                raise SpilloverError(f"{self.label}: query must be one SELECT statement.")
            return connection.sql(self._settings.query)
        tables = dict(
            connection.execute(
                """SELECT if(table_schema = 'main', '', table_schema || '.') || table_name,
                          format('"{}"."{}"', replace(table_schema, '"', '""'), replace(table_name, '"', '""'))
                   FROM information_schema.tables WHERE table_catalog = current_database() ORDER BY 1"""
            ).fetchall()
        )
        wanted = self._settings.table
        found = [name for name in tables if wanted is None or name.lower() == wanted.lower().removeprefix("main.")]
        if len(found) != 1:
            cause = f'there is no table "{wanted}".{suggestion(wanted, tables)}' if wanted else "set table or query."
            raise SpilloverError(f"{self.label}: {cause} Its tables are: {', '.join(tables) or 'none'}.")
        return connection.sql(f"FROM {tables[found[0]]}")


def _flatten(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def _flat_names(fields: Iterable[pa.Field], prefix: str = "") -> list[str]:
    names: list[str] = []
    for field in fields:
        name = prefix + field.name
        names += _flat_names(field.type, name + ".") if pa.types.is_struct(field.type) else [name]
    return names


def _numbered(batches: Iterable[pa.RecordBatch], names: Sequence[str]) -> Iterator[Batch]:
    row = 1
    for batch in filter(len, batches):
        table = _flatten(pa.Table.from_batches([batch]))
        columns = [table.column(table.column_names.index(name)).combine_chunks() for name in names]
        columns = [column.dictionary_decode() if pa.types.is_dictionary(column.type) else column for column in columns]
        yield Batch(columns, np.arange(row, row + len(batch)), no_faults(len(batch)))
        row += len(batch)
