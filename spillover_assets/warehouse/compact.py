"""Gives back the disk space of deleted rows. DuckDB reuses that space, but does not shrink the file."""

from pathlib import Path

import duckdb

from spillover_assets.helpers.files import replacing
from spillover_assets.helpers.sql import literal
from spillover_assets.warehouse.connection import connect
from spillover_assets.warehouse.engine import Progress


def compact(path: Path, progress: Progress) -> None:
    """Copies the warehouse into a new file, which takes its place. It needs room for the copy."""
    with connect(path, progress) as connection, replacing(path) as draft:
        progress(f"Compacting {path.name}")
        connection.execute("CHECKPOINT")
        rewrite(connection, draft)
        connection.close()
        draft.chmod(path.stat().st_mode)


def rewrite(connection: duckdb.DuckDBPyConnection, to: Path) -> None:
    """Writes all that the database holds into a new file. Every block is read, so any damage raises an error."""
    [(name,)] = connection.execute("SELECT current_database()").fetchall()
    connection.execute("SET preserve_insertion_order = true")  # queries skip blocks by their range of days
    connection.execute(f"ATTACH {literal(to)} AS rewritten (TYPE duckdb)")
    connection.execute(f'COPY FROM DATABASE "{name}" TO rewritten')
    connection.execute("CHECKPOINT rewritten")
    connection.execute("DETACH rewritten")
