"""What a stage may ask of the database.

Tables with a row per event, edge or user (`LARGE_TABLES`) and scratch tables are reached through `query`, `scratch`
and `insert`, in SQL that Spark can run too. The small tables are always in DuckDB: `read` and `write` them.
"""

import ctypes
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

import duckdb
import pyarrow as pa

from spillover_assets.config.project import ProjectFile
from spillover_assets.warehouse.numbered import (
    NUMBERED,
    ROW_GROUP,
    delete_unused_numbers,
    insert_numbered,
    with_texts,
)

EVENTS, SET_ASIDE = "bookkeeping.events", "bookkeeping.set_aside"
UNCOUNTED, SIGN_INS = "bookkeeping.uncounted", "bookkeeping.sign_ins"
LARGE_TABLES = {
    EVENTS: ("day",),
    SET_ASIDE: ("day",),
    UNCOUNTED: ("day",),
    SIGN_INS: ("day",),
    "users": (),
    "user_attributes": (),
    "graph_edges": ("snapshot",),
    "clusters": ("snapshot",),
    "populations": ("experiment",),
    "assignments": ("experiment",),
    "bookkeeping.outside_population": ("experiment",),
    "bookkeeping.enrolments": ("experiment",),
    **{f"bookkeeping.{name}": ("experiment", "day") for name in ("arrivals", "recruits", "credits", "meetings")},
    "bookkeeping.frozen_users": ("experiment",),
    "bookkeeping.event_ids": ("source_key", "file"),
}
"""Each with the columns that name a partition of it."""

Row = dict[str, Any]
Progress = Callable[[str], None]

_BATCH_ROWS = 1_000_000
_CACHE_BYTES = 250_000_000


def silent(text: str) -> None:
    """Progress that goes nowhere."""


def as_stored(table: str) -> str:
    """Returns the relation in DuckDB that has a table's rows and is quickest to count. It may have numbers for ids."""
    numbered = NUMBERED.get(EVENTS if table == "interactions" else table)
    return numbered.stored if numbered else table


class Engine:
    """SQL takes values as `$name` parameters: by keyword, or from `bind` where SQL is put together from parts."""

    dialect = "duckdb"
    """sqlglot's name for the SQL of `query`."""
    stored_events = NUMBERED[EVENTS].stored
    """The rows and columns of `EVENTS`, quicker to read. Its users and behaviors can only be compared for equality."""
    micros = "epoch_us(time)"
    """SQL for an event's time, in microseconds since 1970."""

    def __init__(self, connection: duckdb.DuckDBPyConnection, progress: Progress) -> None:
        self.connection = connection
        self.progress = progress
        self.memory_limit: str | None = None
        self.project: ProjectFile | None = None
        """The project whose warehouse this is. An engine on a scratch database has none."""
        self._views: dict[str, str] = {}
        self._bound: dict[str, Any] = {}
        self._placeholders: dict[tuple[type, Any], str] = {}
        self._numbers = count()

    @property
    def is_numbered(self) -> bool:
        """Whether events and edges are stored here as numbers, which they are unless Spark's storage has them."""
        sql = "FROM duckdb_tables() WHERE database_name = current_database() AND table_name = 'stored_events'"
        return bool(self.read(f"SELECT table_name {sql}"))

    def bind(self, value: Any) -> str:
        """A placeholder that stands for the value in any later SQL."""
        name = self._placeholders.setdefault((type(value), value), f"bound{len(self._placeholders)}")
        self._bound[name] = value
        return f"${name}"

    def among(self, column: str, values: Iterable[Any] | None) -> str:
        """A condition that the column holds one of the values. None allows any."""
        if values is None:
            return "true"
        placeholders = ", ".join(map(self.bind, values))
        return f"{column} IN ({placeholders})" if placeholders else "false"

    def json_text(self, column: str, key: str) -> str:
        """SQL: the text under a key of a JSON object. The key is a plain word."""
        return f"json_extract_string({column}, {self.bind(f'$.{key}')})"

    def parameters(self, sql: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """The values that this SQL names."""
        known = self._bound | dict(given)
        return {name: known[name] for name in re.findall(r"\$(\w+)", sql) if name in known}

    def execute(self, sql: str, /, **values: Any) -> duckdb.DuckDBPyConnection:
        """Run SQL in DuckDB itself."""
        return self.connection.execute(sql, self.parameters(sql, values))

    @contextmanager
    def transaction(self, keep: bool = True) -> Iterator[None]:
        """Stores all of the block's writes, or none. Without `keep`, they are always rolled back."""
        self.connection.begin()
        try:
            yield
        except BaseException:
            with suppress(duckdb.Error):  # the first error is the one to report
                self.connection.interrupt()  # after Ctrl-C, the query's threads are still at work
                self.connection.rollback()
            raise
        if keep:
            self.connection.commit()
        else:
            self.connection.rollback()

    def read(self, sql: str, /, **values: Any) -> list[Row]:
        """Rows from the small tables."""
        cursor = self.execute(sql, **values)
        names = [column[0] for column in cursor.description]
        return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]

    def read_arrow(self, sql: str, /, **values: Any) -> pa.Table:
        """Rows from the small tables, as an Arrow table."""
        return self.connection.sql(sql, params=self.parameters(sql, values)).to_arrow_table()

    def write(self, table: str, rows: Sequence[Row] | pa.Table, /, **constants: Any) -> None:
        """Add rows to a small table, by column name, with `constants` as further columns. Rows have the same keys."""
        if len(rows):
            columns = "".join(f", {self.bind(value)} AS {name}" for name, value in constants.items())
            with self._registered(rows if isinstance(rows, pa.Table) else pa.Table.from_pylist(rows)) as view:
                self.execute(f"INSERT INTO {table} BY NAME SELECT *{columns} FROM {view}")

    def query(self, sql: str, /, **values: Any) -> pa.Table:
        """The result of SQL over large and scratch tables, brought into this process."""
        return self.read_arrow(sql, **values)

    def scratch(self, sql: str, /, **values: Any) -> str:
        """The name of a new table with this result. It lasts until it is dropped or the warehouse is closed."""
        name = f"scratch{next(self._numbers)}"
        self.execute(f"CREATE TEMPORARY TABLE {name} AS {sql}", **values)
        return name

    def upload(self, rows: pa.Table) -> str:
        """The name of a new scratch table with these rows."""
        with self._registered(rows) as view:
            return self.scratch(f"SELECT * FROM {view}")

    def view(self, rows: pa.Table, columns: str = "*") -> str:
        """Returns a scratch table of these SQL `columns` of rows that are read once or twice. DuckDB makes no copy."""
        name, given = (f"scratch{next(self._numbers)}" for _ in range(2))
        self.connection.register(given, pa.Table.from_batches(rows.to_batches(ROW_GROUP), rows.schema))
        self.execute(f"CREATE TEMPORARY VIEW {name} AS SELECT {columns} FROM {given}")
        self._views[name] = given
        return name

    @contextmanager
    def in_order(self) -> Iterator[None]:
        """In the block, a statement that neither joins nor groups keeps its rows' order. It is for DuckDB alone."""
        self.execute("SET preserve_insertion_order = true")
        try:
            yield
        finally:
            with suppress(duckdb.Error):  # the first error is the one to report
                self.execute("SET preserve_insertion_order = false")

    def release_memory(self) -> None:
        """Gives the system the memory that is free, and DuckDB's cache, which it drops only to fit a lower limit."""
        pa.default_memory_pool().release_unused()
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(0)
        sql = "SELECT tag = 'BASE_TABLE', sum(memory_usage_bytes) FROM duckdb_memory() GROUP BY 1"
        held = dict(self.execute(sql).fetchall())
        if self.memory_limit and held[True] > _CACHE_BYTES:
            with suppress(duckdb.OutOfMemoryException):
                self.execute("SET memory_limit = $limit", limit=f"{held[False] + _CACHE_BYTES // 2}B")
            self.execute("SET memory_limit = $limit", limit=self.memory_limit)

    def map_batches(self, sql: str, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> str:
        """The name of a new scratch table with `function` of each batch of the result. It must pickle."""
        rows = self.query(sql)
        batches = [function(rows.slice(start, _BATCH_ROWS)) for start in range(0, len(rows), _BATCH_ROWS)]
        return self.upload(pa.concat_tables([schema.empty_table(), *(batch.cast(schema) for batch in batches)]))

    def read_files(self, verb: str, tasks: Sequence[tuple[str, Callable[["Engine"], None]]]) -> None:
        """Run tasks, each named for a file. A task must pickle, and may `write` and `insert` but sees no table."""
        for number, (label, task) in enumerate(tasks, start=1):
            self.progress(f"{verb} {label} ({(number - 1) / len(tasks):.0%} done)")
            task(self)

    def drop(self, *names: str) -> None:
        """Free scratch tables."""
        for name in names:
            self.execute(f"DROP {'VIEW' if name in self._views else 'TABLE'} {name}")
            if name in self._views:
                self.connection.unregister(self._views.pop(name))

    def insert(self, table: str, sql: str, /, **values: Any) -> int:
        """Add the result to a large table, by column name, and say how many rows it had."""
        if table in NUMBERED:
            return insert_numbered(self.connection, NUMBERED[table], sql, self.parameters(sql, values))
        return int(self.execute(f"INSERT INTO {table} BY NAME {sql}", **values).fetchall()[0][0])

    def delete(self, table: str, **key: Iterable[Any] | None) -> None:
        """Remove whole partitions from any table: the rows whose columns each hold one of the values given."""
        conditions = [self.among(column, values) for column, values in key.items()]
        self.execute(f"DELETE FROM {as_stored(table)} WHERE {' AND '.join(conditions) or 'true'}")

    def delete_where(self, table: str, condition: str, /, **values: Any) -> int:
        """Removes the rows of a large table that meet a condition in the SQL of `query`, and returns their number."""
        if table in NUMBERED:
            rows = with_texts(NUMBERED[table], f"(SELECT rowid AS stored_row, * FROM {as_stored(table)})")
            condition = f"rowid IN (SELECT stored_row FROM {rows} WHERE {condition})"
        return int(self.execute(f"DELETE FROM {as_stored(table)} WHERE {condition}", **values).fetchall()[0][0])

    def delete_unused_ids(self) -> None:
        """Removes from the tables of numbers each user and behavior that no event or edge names any longer."""
        if self.is_numbered:
            delete_unused_numbers(self.connection)

    @contextmanager
    def _registered(self, rows: pa.Table) -> Iterator[str]:
        view = f"incoming{next(self._numbers)}"
        self.connection.register(view, rows)
        yield view
        self.connection.unregister(view)
