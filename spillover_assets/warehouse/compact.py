"""Gives back the disk space of deleted rows. DuckDB reuses that space, but does not shrink the file."""

from pathlib import Path

from spillover_assets.files import replacing
from spillover_assets.warehouse.connection import connect
from spillover_assets.warehouse.engine import Progress
from spillover_assets.warehouse.publish import attach_sql


def compact(path: Path, progress: Progress) -> None:
    """Copies the warehouse into a new file, which takes its place. It needs room for the copy."""
    with connect(path, progress) as connection, replacing(path) as draft:
        progress(f"Compacting {path.name}")
        [(name,)] = connection.execute("SELECT current_database()").fetchall()
        connection.execute("CHECKPOINT")
        connection.execute(f"{attach_sql(draft)} AS compacted (TYPE duckdb)")
        connection.execute(f'COPY FROM DATABASE "{name}" TO compacted')
        connection.execute("DETACH compacted")
        connection.close()
        draft.chmod(path.stat().st_mode)
