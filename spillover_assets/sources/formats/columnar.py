"""Formats whose columns have types: Parquet, and a table or query in a DuckDB file."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from spillover_assets.config.addresses import scrubbed
from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.helpers.sql import literal
from spillover_assets.sources.formats.column_types import (
    JSON_AS_TEXT,
    exact_in_arrow,
    flat_fields,
    hidden_types,
    plain,
    unreadable_type,
)
from spillover_assets.sources.formats.packing import MAX_RATIO, refuse_expansion
from spillover_assets.sources.formats.records import BATCH_ROWS, Batch, Records, identifier, no_faults

if TYPE_CHECKING:
    import duckdb

_TEXT_TYPE = r"(dictionary<values=)?(large_)?(string|binary)\b"
_BYTES_OF_A_ROW = 8  # the least that a row takes once it is read, though Parquet stores a run of equal rows once


class _Typed(Records):
    """A table with a schema. A column whose type cannot be read is empty, and looking it up is an error."""

    unit = "row"

    def _describe(self, schema: pa.Schema, hidden: dict[str, pa.DataType]) -> None:
        self.schema, self.hidden_types, self._fields = schema, hidden, list(flat_fields(schema))
        self.names = [field.name for field in self._fields]

    def find(self, column: str | int) -> int | None:
        position = super().find(column)
        if position is not None and (kind := unreadable_type(self._fields[position])):
            raise SpilloverError(
                f'{self.label}: the column "{self.names[position]}" has the type {kind}, which cannot be read. '
                "Export it as text, JSON, a number or a timestamp."
            )
        return position

    def _numbered(self, batches: Iterable[pa.RecordBatch], positions: Sequence[int]) -> Iterator[Batch]:
        row = 1
        for batch in filter(len, batches):
            table = pa.Table.from_batches([batch])
            while any(pa.types.is_struct(field.type) for field in table.schema):
                table = table.flatten()
            columns = [self._column(table, self._fields[position]) for position in positions]
            yield Batch(columns, np.arange(row, row + len(batch)), no_faults(len(batch)))
            row += len(batch)

    def _column(self, table: pa.Table, field: pa.Field) -> pa.Array:
        if unreadable_type(field):
            return pa.nulls(len(table), pa.string())
        return plain(table[table.column_names.index(field.name)].combine_chunks(), self.hidden_types.get(field.name))


class Parquet(_Typed):
    def __init__(self, path: Path, label: str) -> None:
        self.path, self.label = path, label
        with self._open() as file:
            self._describe(file.schema_arrow, hidden_types(file))
            self.row_count = file.metadata.num_rows
            pages = sum(file.metadata.row_group(at).total_byte_size for at in range(file.num_row_groups))
        status = path.stat()
        refuse_expansion(label, max(pages, _BYTES_OF_A_ROW * self.row_count), status.st_size)
        self.version = status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def batches(self, positions: Sequence[int], size: int = BATCH_ROWS) -> Iterator[Batch]:
        wanted = list(dict.fromkeys(self.names[position] for position in positions))
        if next(self._text_sizes(wanted, 1000), 0) > 1000 * MAX_RATIO:  # long text, which may be stored only once
            refuse_expansion(self.label, max(self._text_sizes(wanted, BATCH_ROWS), default=0), self.version[0])
        with self._open() as file:
            yield from self._numbered(file.iter_batches(size, columns=wanted), positions)

    def _text_sizes(self, names: list[str], rows: int) -> Iterator[int]:
        """Yields the bytes of text that these columns have in each batch of rows, without unpacking its repeats."""
        texts = [each.name for each in self.schema if each.name in names and re.match(_TEXT_TYPE, str(each.type))]
        if not texts:
            return
        with self._open(as_dictionaries=texts) as file, suppress(OSError):  # Arrow cannot do so for delta encodings
            for batch in file.iter_batches(rows, columns=texts):
                lengths = (pc.binary_length(column.dictionary).take(column.indices) for column in batch.columns)
                yield sum(pc.sum(each, min_count=0).as_py() for each in lengths)

    @contextmanager
    def _open(self, as_dictionaries: Sequence[str] = ()) -> Iterator[pq.ParquetFile]:
        try:
            options = {"arrow_extensions_enabled": True, "coerce_int96_timestamp_unit": "us"}
            # With pre_buffer, a sample would read the whole file.
            with pq.ParquetFile(self.path, read_dictionary=as_dictionaries, pre_buffer=False, **options) as file:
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


class Database(_Typed):
    """A DuckDB file. It is opened read-only on its own connection, so a query cannot change it or the warehouse."""

    def __init__(self, path: Path, settings: FileFormat, label: str) -> None:
        self.label, self._path, self._settings = label, path, settings
        with self._open() as relation:
            self._describe(relation.limit(0).to_arrow_table().schema, {})

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        with self._open() as relation:
            yield from self._numbered(relation.to_arrow_reader(BATCH_ROWS), positions)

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
                yield _exact(self._relation(connection))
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


def _exact(rows: "duckdb.DuckDBPyRelation") -> "duckdb.DuckDBPyRelation":
    """Casts the columns that would lose digits on their way to Arrow or Parquet, such as integers of 128 bits."""
    casts = [
        f"CAST({identifier(name)} AS {exact_in_arrow(kind)}) AS {identifier(name)}"
        for name, kind in zip(rows.columns, map(str, rows.types), strict=True)
        if exact_in_arrow(kind) != kind
    ]
    rows = rows.project(f"* REPLACE ({', '.join(casts)})") if casts else rows
    names = [identifier(name) for name, kind in zip(rows.columns, rows.types, strict=True) if str(kind) == "JSON"]
    texts = ", ".join(f"{JSON_AS_TEXT.format(name)} AS {name}" for name in names)
    return rows.project(f"* REPLACE ({texts})") if texts else rows
