"""The warehouse's format. Version N is what the folders schema/0001 to schema/N make, in order.

A released folder never changes. A change to the schema is a new folder, whose scripts keep what is stored.
"""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path

import duckdb

from spillover_assets.errors import SpilloverError

SCHEMA = Path(__file__).parent / "schema"


def _steps(schema: Path) -> list[Path]:
    return sorted(schema.glob("[0-9][0-9][0-9][0-9]"))


def latest_version(schema: Path = SCHEMA) -> int:
    return len(_steps(schema))


def stored_version(connection: duckdb.DuckDBPyConnection, label: str, schema: Path = SCHEMA) -> int:
    """0 for an empty database. Refuses one that this release cannot use."""
    tables = connection.execute("SELECT schema_name, table_name FROM duckdb_tables() WHERE NOT temporary").fetchall()
    if not tables:
        return 0
    if ("bookkeeping", "format") not in tables:
        raise SpilloverError(f"{label} is a database that spillover did not make. It was left as it is: move it away.")
    [(version,)] = connection.execute("SELECT max(version) FROM bookkeeping.format").fetchall()
    if version > latest_version(schema):
        raise SpilloverError(
            f"{label} has format version {version}, from a newer release. This one reads up to version "
            f"{latest_version(schema)}, and left it as it is. Upgrade spillover-assets."
        )
    return int(version)


def migrate(
    connection: duckdb.DuckDBPyConnection,
    version: int,
    schema: Path = SCHEMA,
    around: Callable[[duckdb.DuckDBPyConnection], AbstractContextManager[object]] = nullcontext,
    to: int | None = None,
) -> None:
    """Migrates from `version` to `to` or the latest, one transaction a step. The scripts run inside `around`."""
    for number, step in list(enumerate(_steps(schema), start=1))[version:to]:
        connection.begin()
        try:
            if number == 1:
                connection.execute("CREATE SCHEMA IF NOT EXISTS bookkeeping")
                connection.execute("CREATE TABLE bookkeeping.format (version INTEGER NOT NULL)")
            with around(connection) if version else nullcontext():
                for script in sorted(step.glob("*.sql")):
                    connection.execute(script.read_text(encoding="utf-8"))
            connection.execute("INSERT INTO bookkeeping.format VALUES (?)", [number])
        except BaseException:
            connection.rollback()
            raise
        connection.commit()


@cache
def documented_columns() -> dict[str, list[tuple[str, str, str | None]]]:
    """Each public table's columns: name, type, and the comment beside it in the schema."""
    comments: dict[tuple[str, str], str] = {}
    for script in sorted(SCHEMA.glob("*/*.sql")):
        sql = script.read_text(encoding="utf-8")
        for table, body in re.findall(r"CREATE TABLE (\w+) \((.*?)\n\);", sql, re.S):
            comments |= {(table, column): text for column, text in re.findall(r"^ +(\w+) .*?-- (.*)$", body, re.M)}
        for table, column, text in re.findall(r"^ALTER TABLE (\w+) ADD COLUMN (\w+) .*?-- (.*)$", sql, re.M):
            comments[table, column] = text
    tables: dict[str, list[tuple[str, str, str | None]]] = {}
    with duckdb.connect() as connection:
        migrate(connection, 0)
        for table, column, kind in connection.execute(
            "SELECT table_name, column_name, data_type FROM duckdb_columns() "
            "WHERE schema_name = 'main' AND NOT internal ORDER BY table_name, column_index"
        ).fetchall():
            tables.setdefault(table, []).append((column, kind, comments.get((table, column))))
    return tables
