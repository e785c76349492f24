"""A read-only connection to a database through ADBC, and what differs between the SQL of one and another."""

import importlib
import re
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from threading import Thread
from typing import Any

import pyarrow as pa
from tenacity import retry, retry_if_exception, stop_after_attempt, wait_exponential

from spillover_assets.config.addresses import expanded
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.sql import literal
from spillover_assets.sources.formats.records import fold
from spillover_assets.sources.places.faults import Caller, Result, imported

PAUSE = 2.0
"""The seconds before the second try. The pause before the third is twice as long."""

_TIMEOUT_SECONDS = 600
_CONNECTING_SECONDS = 30
_CLOSING_SECONDS = 2
_SQLITE_ROWS = 100_000


def is_database_address(address: str) -> bool:
    """Whether the text is the address of a database of which we know, or the path of a SQLite file."""
    if re.match(r"(postgres(ql)?|sqlite3?|snowflake|bigquery|mysql)(\+\w+)?:|(host|dbname|service)=", address):
        return True
    with suppress(OSError, ValueError), Path(address).expanduser().open("rb") as file:
        return file.read(15) == b"SQLite format 3"
    return False


def in_session(source: Source, folder: Path, action: Callable[["Session"], Result]) -> Result:
    """Runs the action on a connection of its own, and again on another if the connection is refused or lost."""
    address, options = expanded(source.database), expanded(source.options)
    scheme = re.match(r"(\w{2,})(\+\w+)?:(?=/|.*\.)", address) if "@" not in address.partition("/")[0] else None
    driver = source.driver or (scheme[1] if scheme else "postgresql" if re.match(r"\w+ ?=", address) else "")
    if not driver and "@" in address and not (folder / address).exists():
        raise SpilloverError(f"{source.name}: the address does not say which database this is. Set driver.")
    kinds = {"postgres": Postgres, "postgresql": Postgres} | dict.fromkeys(("sqlite", "sqlite3", "file", ""), Sqlite)

    @retry(retry=retry_if_exception(_may_pass), stop=stop_after_attempt(3), wait=wait_exponential(PAUSE), reraise=True)
    def attempt() -> Result:
        with closing(kinds.get(driver, Session)(source, driver)) as session:
            session.connect(address, {key: str(value) for key, value in options.items()}, folder)
            return action(session)

    return Caller(source.name, address, options, source.query)(attempt)


def _may_pass(error: BaseException) -> bool:
    """ADBC raises the DB-API's OperationalError for a fault of the connection, and a bare OSError in mid-answer."""
    return type(error).__name__ in ("OperationalError", "OSError")


class Session:
    """Any database with an ADBC driver. It is sent only SELECT statements."""

    table_names = ""
    note_on_columns = ""
    """What a message about a missing column adds to the table's name."""

    def __init__(self, source: Source, driver: str) -> None:
        self._source, self._driver = source, driver
        self._seconds = source.timeout_seconds or _TIMEOUT_SECONDS
        self._connection: Any = None
        self._cursor: Any = None
        self._calling: Thread | None = None

    def connect(self, address: str, options: dict[str, str], folder: Path) -> None:
        package = f"adbc_driver_{self._driver}"
        uri = {} if re.fullmatch(r"\w+://", address) else {"uri": address}
        try:
            connect = importlib.import_module(f"{package}.dbapi").connect
        except ImportError:
            raise SpilloverError(
                f"{self._source.name} needs an ADBC driver. Install the package {package.replace('_', '-')}, "
                "or set driver if it has another name."
            ) from None
        self._start(lambda: connect(**uri, db_kwargs=options, autocommit=True))

    def _start(self, connect: Callable[[], Any]) -> None:
        self._connection = self._in_time(connect, min(self._seconds, _CONNECTING_SECONDS))
        self._cursor = self._connection.cursor()

    def close(self) -> None:
        """A call that timed out may still be inside the driver, which crashes if its connection is closed or freed."""

        def close() -> None:
            if self._calling:
                self._calling.join()
            for each in self._cursor, self._connection:
                with suppress(Exception):  # the first error is the one to report
                    each.close()

        if self._connection is not None:
            (closer := Thread(target=close, daemon=True)).start()
            closer.join(_CLOSING_SECONDS)

    def _in_time(self, action: Callable[[], Result], seconds: float | None = None) -> Result:
        """Drivers wait for ever on a server that has hung, so they are called in a thread that can be left behind."""
        results: list[Result] = []
        errors: list[Exception] = []

        def run() -> None:
            try:
                results.append(action())
            except Exception as error:
                errors.append(error)

        self._calling = Thread(target=run, daemon=True)
        self._calling.start()
        self._calling.join(seconds := seconds or self._seconds)
        if errors:
            raise errors[0]
        if not results:
            raise TimeoutError(f"the server timed out, with no answer for {seconds:g} s")
        return results[0]

    def stream(self, sql: str) -> pa.RecordBatchReader:
        reader = self._in_time(lambda: self._cursor.execute(sql).fetch_record_batch())

        def batches() -> Iterator[pa.RecordBatch]:
            rest = iter(reader)
            while (batch := self._in_time(lambda: next(rest, None))) is not None:
                yield batch

        return pa.RecordBatchReader.from_batches(reader.schema, batches())

    def read(self, sql: str) -> pa.Table:
        return self.stream(sql).read_all()

    def tables(self) -> list[str]:
        """The names of the tables and views, where we know how to ask for them."""
        return self.read(self.table_names).column(0).to_pylist() if self.table_names else []

    def quoted(self, name: str) -> str:
        mark = "`" if self._driver in ("bigquery", "mysql", "databricks") else '"'
        return mark + name.replace(mark, mark * 2) + mark

    def relation(self) -> str:
        """SQL to put after FROM. A query is only ever a subquery, so it is one SELECT."""
        if self._source.query is not None:
            return f"({self._source.query.strip().rstrip(';')}\n) AS events"
        parts = re.findall(r'"((?:[^"]|"")*)"|([^.]+)', self._source.table or "")
        return self._table([plain or quoted.replace('""', '"') for quoted, plain in parts])

    def _table(self, parts: list[str]) -> str:
        """A plain word stays bare, for the database to fold its case as it does in any query."""
        return ".".join(part if re.fullmatch(r"[A-Za-z_]\w*", part) else self.quoted(part) for part in parts)

    def cell(self, field: pa.Field) -> str:
        """SQL that selects a column in a type that the readers know."""
        return self.typed(self.quoted(field.name))

    def _takes_comma(self, field: pa.Field) -> bool:
        """Whether the column's text is read with a decimal comma, so that a number must not come as 1.234."""
        return self._source.decimal == "," and fold(field.name) == fold(str(self._source.roles.get("value")))

    def can_read(self, field: pa.Field) -> bool:
        """Whether `cell` gives the column in a type that the readers know. A driver calls its own types opaque."""
        is_raw = isinstance(field.type, pa.OpaqueType) and not pa.types.is_string(field.type.storage_type)
        return not is_raw and not pa.types.is_union(field.type)

    def typed(self, value: str) -> str:
        """Returns SQL that gives a value the same type in all rows."""
        return value

    def holds_numbers(self, field: pa.Field, relation: str) -> bool:
        return pa.types.is_integer(field.type) or pa.types.is_floating(field.type) or pa.types.is_decimal(field.type)

    def checksum(self, columns: list[str]) -> str | None:
        """Returns SQL for a text that changes when these columns of a group of rows do, if the database has any."""
        return None


class Postgres(Session):
    table_names = """
        SELECT concat(nullif(table_schema, 'public') || '.', table_name) FROM information_schema.tables
        WHERE table_schema NOT IN ('pg_catalog', 'information_schema') ORDER BY 1
    """

    def connect(self, address: str, options: dict[str, str], folder: Path) -> None:
        library = imported("adbc_driver_postgresql.dbapi", "postgres", self._source.name)
        uri = re.sub(r"^postgres(ql)?\+\w+:", "postgresql:", address)  # as SQLAlchemy spells it
        self._start(lambda: library.connect(uri, db_kwargs=options, autocommit=True))
        # The settings end with the transaction, so none is left on a pooled connection.
        begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL TimeZone = 'UTC'"
        self._in_time(lambda: self._cursor.executescript(begin))

    def _table(self, parts: list[str]) -> str:
        """Returns the table of this very name, or else of the lower case that PostgreSQL gives a bare name.

        If the role may read only some columns, it is a subquery of those, since `SELECT *` would be refused.
        """
        exact, folded = (".".join(map(self.quoted, each)) for each in (parts, map(str.lower, parts)))
        found = self.read(f"SELECT to_regclass({literal(exact)}) IS NOT NULL").column(0)[0].as_py()
        table = exact if found else folded
        columns = self.read(f"""
            SELECT attname::text, has_column_privilege(attrelid, attnum, 'SELECT') AS may FROM pg_attribute
            WHERE attrelid = to_regclass({literal(table)}) AND attnum > 0 AND NOT attisdropped ORDER BY attnum
        """)
        granted = columns.filter(columns["may"])["attname"].to_pylist()
        if len(granted) in (0, len(columns)):
            return table
        self.note_on_columns = ", of which this role may read only some columns"
        return f"(SELECT {', '.join(map(self.quoted, granted))} FROM {table}) AS events"

    def cell(self, field: pa.Field) -> str:
        """The driver gives money as cents, an oid as signed, and a uuid or an enum as bytes, so the server converts."""
        name = self.quoted(field.name)
        if pa.types.is_nested(field.type):
            return f"to_jsonb({name})::text"
        if _type_name(field) in ("json", "jsonb"):  # a string loses its quotes
            return f"CASE WHEN {name}::text LIKE '\"%' THEN {name} #>> '{{}}' ELSE nullif({name}::text, 'null') END"
        if pa.types.is_timestamp(field.type) or pa.types.is_date(field.type):
            # The driver overflows on an infinite time. `Rows` takes these two for infinite again.
            return (
                f"CASE {name} WHEN 'infinity' THEN '12000-01-01' WHEN '-infinity' THEN '4000-01-01 BC' ELSE {name} END"
            )
        if _type_name(field) == "inet":  # a cast to text would add the mask /32
            return f"abbrev({name})"
        if _type_name(field) == "interval":
            return f"extract(epoch FROM {name})::float8"
        is_raw = isinstance(field.type, pa.BaseExtensionType) or b"ADBC:postgresql:typname" in (field.metadata or {})
        if _type_name(field) in ("numeric", "money") and self._takes_comma(field):
            return f"{name}::numeric::float8"
        return name + {"money": "::numeric::text", "oid": "::bigint"}.get(_type_name(field), "::text" * is_raw)

    def can_read(self, field: pa.Field) -> bool:
        return True

    def holds_numbers(self, field: pa.Field, relation: str) -> bool:
        return _type_name(field) == "numeric" or super().holds_numbers(field, relation)

    def checksum(self, columns: list[str]) -> str:
        return f"sum(hashtextextended(ROW({', '.join(map(self.quoted, columns))})::text, 0))::text"


def _type_name(field: pa.Field) -> str:
    """Returns PostgreSQL's name for a column's type. That of a domain is the name of the type beneath it."""
    return str((field.metadata or {}).get(b"POSTGRESQL:type", b""), "utf-8")


class Sqlite(Session):
    table_names = (
        "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*' ORDER BY 1"
    )

    def connect(self, address: str, options: dict[str, str], folder: Path) -> None:
        library = imported("adbc_driver_sqlite.dbapi", "sqlite", self._source.name)
        # As in SQLAlchemy, sqlite:///app.db is relative, and sqlite:////data/app.db is absolute.
        name = re.sub(r"^(sqlite3?(\+\w+)?|file):(///?)?(.*?)(\?.*)?$", r"\4", address)
        paths = [folder / Path(name).expanduser(), *[Path("/", name)] * (":///" in address)]
        path = next((each for each in paths if each.is_file()), None)
        if path is None:
            raise FileNotFoundError(f"the file {name} does not exist in {folder}")
        files = (each.stat() for each in (path, Path(f"{path.resolve()}-wal")) if each.exists())
        self._version = "-".join(
            f"{each.st_size}-{each.st_mtime_ns}-{each.st_ctime_ns}" for each in files if each.st_size
        )
        self._start(lambda: library.connect(f"{path.resolve().as_uri()}?mode=ro", autocommit=True))
        self.read(f"PRAGMA busy_timeout = {_CONNECTING_SECONDS * 1000}")  # SQLite then waits for a writer by itself
        self._cursor.adbc_statement.set_options(**{"adbc.sqlite.query.batch_rows": str(_SQLITE_ROWS)})

    def _table(self, parts: list[str]) -> str:
        return ".".join(map(self.quoted, parts))

    def cell(self, field: pa.Field) -> str:
        text, is_real = super().cell(field), f"typeof({self.quoted(field.name)}) = 'real'"
        return f"iif({is_real}, replace({text}, '.', ','), {text})" if self._takes_comma(field) else text

    def typed(self, value: str) -> str:
        """Each cell has a type of its own, and the driver takes that of the first rows for all. So all come as text."""
        whole = f"CAST({value} AS INTEGER)"
        real = f"iif({value} = {whole} AND abs({value}) < {2**53}, {whole}, quote({value}))"
        cases = f"WHEN 'null' THEN '' WHEN 'blob' THEN lower(hex({value})) WHEN 'real' THEN {real} ELSE {value}"
        return f"CAST(CASE typeof({value}) {cases} END AS TEXT)"

    def checksum(self, columns: list[str]) -> str:
        """SQLite has no hash function, so any day may have changed once the file has been written."""
        return literal(self._version)

    def holds_numbers(self, field: pa.Field, relation: str) -> bool:
        name = self.quoted(field.name)
        kinds = self.read(f"SELECT typeof({name}) FROM {relation} WHERE {name} IS NOT NULL LIMIT 1").column(0)
        return bool({"integer", "real"} & set(kinds.to_pylist()))
