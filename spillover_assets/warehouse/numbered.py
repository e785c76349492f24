"""The tables that DuckDB stores with numbers in the place of users' ids and behaviors. Views give the texts back.

A text gets its number when a row first names it. So numbers depend on the order of loading, and no result may depend
on them.
"""

import secrets
import threading
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

if TYPE_CHECKING:
    from spillover_assets.helpers.numbering import Numbering

USER_NUMBERS, BEHAVIOR_NUMBERS = "bookkeeping.user_numbers", "bookkeeping.behavior_numbers"

ROW_GROUP = 122_880
"""DuckDB gives each batch of an Arrow table to one thread, and stores this many rows together."""
_BYTES_IN_MEMORY = 500_000_000


class Numbered(NamedTuple):
    stored: str
    """The table under the view. On Spark it is a view too, with the texts."""
    columns: dict[str, str]
    """The columns that hold numbers, each with the table of its texts."""


NUMBERED = {
    "bookkeeping.events": Numbered(
        "bookkeeping.stored_events", {"source": USER_NUMBERS, "target": USER_NUMBERS, "behavior": BEHAVIOR_NUMBERS}
    ),
    "graph_edges": Numbered("bookkeeping.stored_edges", {"user_a": USER_NUMBERS, "user_b": USER_NUMBERS}),
}

_loaded = threading.local()
"""The hash table that was last made from each table of numbers, with the stamp that the table had."""


def _stamp(connection: DuckDBPyConnection, table: str) -> object:
    """Returns a value that changes with the table's rows, as after a rollback, an erasure or a restored backup."""
    return connection.execute(f"SELECT count(*), sum(number), sum(addition) FROM {table}").fetchall()


def numbering_of(connection: DuckDBPyConnection, table: str) -> "Numbering":
    """Returns a table of numbers as a hash table, which is kept between the steps of a run. Do not add to it."""
    from spillover_assets.helpers.numbering import Numbering

    stamp = _stamp(connection, table)
    if vars(_loaded).get(table, [None])[0] != stamp:
        rows = connection.sql(f"SELECT text, number FROM {table}").to_arrow_table()
        vars(_loaded)[table] = stamp, Numbering(rows["text"], rows["number"].to_numpy())
    return vars(_loaded)[table][1]


def release_numberings() -> None:
    """Frees the hash tables, which take about 50 bytes a user, until they are next asked for."""
    vars(_loaded).clear()


def streamed(
    connection: DuckDBPyConnection, sql: str, values: dict[str, object], rows: int
) -> Generator[pa.RecordBatch, None, None]:
    """Yields a query's result in batches. Until this is closed, the connection cannot even roll back."""
    try:
        with connection.sql(sql, params=values).to_arrow_reader(rows) as reader:
            yield from reader
    except OSError as error:  # which is how Arrow passes on any error of DuckDB's
        raise (duckdb.OutOfMemoryException if "Out of Memory" in str(error) else duckdb.Error)(str(error)) from None


def insert_numbered(connection: DuckDBPyConnection, table: Numbered, sql: str, values: dict[str, object]) -> int:
    """Adds the rows of a query that gives texts, numbering any new ones, and returns how many rows it had.

    An integer stands for its digits, and is quicker to number.
    """
    numberings = {name: numbering_of(connection, name) for name in set(table.columns.values())}
    known = {name: numbering.count for name, numbering in numberings.items()}
    release_numberings()  # after a failure, they would have texts that the tables lack

    def with_numbers(batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        for column in (column for column in table.columns if column in columns):
            numbers = numberings[table.columns[column]].add(columns[column])
            columns[column] = pa.array(numbers, mask=numbers < 0 if columns[column].null_count else None)
        return pa.record_batch(columns)

    [(file,)] = connection.execute("SELECT current_setting('temp_directory')").fetchall()
    batches = streamed(connection, sql, values, ROW_GROUP)
    with closing(batches), _read_to_the_end(map(with_numbers, batches), Path(file).parent) as rows:
        for name, numbering in numberings.items():
            if numbering.count > known[name]:
                new = {"number": np.arange(known[name], numbering.count), "text": numbering.texts[known[name] :]}
                _insert(connection, name, pa.table(new), f"*, {secrets.randbits(63)} AS addition")
            vars(_loaded)[name] = _stamp(connection, name), numbering
        return 0 if rows is None else _insert(connection, table.stored, rows)


@contextmanager
def _read_to_the_end(batches: Iterator[pa.RecordBatch], folder: Path) -> Iterator[pa.RecordBatchReader | None]:
    """Yields the batches again, or None if there are none. Many wait in a nameless file in the folder.

    A connection cannot insert while it is still giving a query's result.
    """
    held, size = [], 0
    for batch in batches:
        held.append(batch)
        size += batch.nbytes
        if size > _BYTES_IN_MEMORY:
            with TemporaryFile(dir=folder) as file:
                with pa.ipc.new_stream(file, batch.schema) as writer:
                    for each in chain(held, batches):
                        writer.write_batch(each)
                held.clear()
                file.seek(0)
                yield pa.ipc.open_stream(file)
            return
    yield pa.RecordBatchReader.from_batches(held[0].schema, held) if held else None


def _insert(connection: DuckDBPyConnection, table: str, rows: object, columns: str = "*") -> int:
    connection.register("numbered_rows", rows)
    [(count,)] = connection.execute(f"INSERT INTO {table} BY NAME SELECT {columns} FROM numbered_rows").fetchall()
    connection.unregister("numbered_rows")
    return int(count)


def with_texts(table: Numbered, rows: str) -> str:
    """SQL for a relation: these stored rows of the table, with texts in the place of their numbers."""
    texts = ", ".join(f"{column}s.text AS {column}" for column in table.columns)
    joins = " ".join(
        f"LEFT JOIN {numbers} AS {column}s ON stored.{column} = {column}s.number"
        for column, numbers in table.columns.items()
    )
    return f"(SELECT stored.* REPLACE ({texts}) FROM {rows} AS stored {joins})"


def delete_unused_numbers(connection: DuckDBPyConnection) -> None:
    """Deletes the ids and behaviors that no stored row names any longer."""
    for numbers in USER_NUMBERS, BEHAVIOR_NUMBERS:
        used = " UNION ".join(
            f"SELECT DISTINCT {column} AS used FROM {table.stored}"
            for table in NUMBERED.values()
            for column in table.columns
            if table.columns[column] == numbers
        )
        connection.execute(f"DELETE FROM {numbers} WHERE NOT EXISTS (FROM ({used}) WHERE used = number)")
