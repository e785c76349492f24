"""Formats whose columns have types: Parquet, and a table or query in a DuckDB file."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from spillover_assets.config.addresses import scrubbed
from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.sources.formats.records import BATCH_ROWS, Batch, Records, identifier, literal, no_faults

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
        status = path.stat()
        self.version = status.st_size, status.st_mtime_ns, status.st_ctime_ns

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
            options = {"arrow_extensions_enabled": True, "coerce_int96_timestamp_unit": "us"}
            with pq.ParquetFile(self.path, pre_buffer=False, **options) as file:  # or a sample would read it all
                yield file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise damaged_parquet(self.label, error) from error


def damaged_parquet(label: str, error: Exception) -> SpilloverError:
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    return SpilloverError(f"{label}: the Parquet file is damaged or cut short ({cause}). Copy or export it again.")


def is_duckdb(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(256)
    return start[8:12] == b"DUCK" and b"\0" in start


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

    def reads_other_files(self) -> bool:
        """Whether the rows can change while this file does not, as those of a view over a folder of logs do."""
        try:
            with self._open(sealed=True) as relation:
                relation.limit(0).fetchall()
        except SpilloverError as error:
            if "disabled" not in str(error):
                raise
            return True
        return False

    def export(self, to: Path) -> None:
        with self._open() as relation:
            relation.to_parquet(str(to))

    def digest(self) -> str:
        """Of all the rows, in any order."""
        with self._open() as relation:
            return str(count_and_hash(relation))

    @contextmanager
    def _open(self, sealed: bool = False) -> Iterator["duckdb.DuckDBPyRelation"]:
        import duckdb

        try:
            with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
                name = identifier(self._path.stem)
                alias = "log" if self._path.stem.lower() in ("main", "memory", "system", "temp") else name
                connection.execute(f"ATTACH {literal(str(self._path.absolute()))} AS {alias} (READ_ONLY); USE {alias}")
                connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
                connection.execute(f"SET file_search_path = {literal(str(self._path.absolute().parent))}")
                if sealed:
                    connection.execute("SET enable_external_access = false")
                yield self._relation(connection)
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            cause = scrubbed(str(error), "", {}, self._settings.query).partition("\n")[0].rstrip(".")
            error.args = (cause,)  # Dagster stores the errors that led to ours, and DuckDB's quote the query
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


def count_and_hash(rows: "duckdb.DuckDBPyRelation") -> tuple[int, int | None]:
    """The number of rows, and a sum of their hashes that does not depend on their order."""
    [(count, hashed)] = rows.aggregate("count(*), sum(hash(*COLUMNS(*)))").fetchall()
    return count, hashed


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


def _plain(column: pa.Array) -> pa.Array:
    """The column in the type that all of Arrow's functions take. delta-rs and Polars write views, for example."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(pa.dictionary(column.type.index_type, _plain(column.dictionary).type)).dictionary_decode()
    if isinstance(column.type, pa.JsonType):
        column = column.storage
    views = {pa.string_view(): pa.string(), pa.binary_view(): pa.binary()}
    return column.cast(views[column.type]) if column.type in (*views,) else column


def _numbered(batches: Iterable[pa.RecordBatch], names: Sequence[str]) -> Iterator[Batch]:
    row = 1
    for batch in filter(len, batches):
        table = _flatten(pa.Table.from_batches([batch]))
        columns = [_plain(table.column(table.column_names.index(name)).combine_chunks()) for name in names]
        yield Batch(columns, np.arange(row, row + len(batch)), no_faults(len(batch)))
        row += len(batch)
