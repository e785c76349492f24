"""Writes a backup: one file that holds the whole warehouse as it was between two transactions."""

import stat
from contextlib import nullcontext
from pathlib import Path

import duckdb

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.files import replacing
from spillover_assets.helpers.sql import literal
from spillover_assets.warehouse.compact import rewrite
from spillover_assets.warehouse.connection import is_read_only, private_copy, queued, warehouse_path
from spillover_assets.warehouse.engine import Progress
from spillover_assets.warehouse.migrations import stored_version
from spillover_assets.warehouse.spark.storage import detach_from_storage


def write_backup(project: ProjectFile, to: Path, progress: Progress) -> None:
    """Writes the backup in the warehouse's own format, so that one made before an upgrade suits the older release.

    It is a new database and not a copy of the bytes, so DuckDB never replays the original's log onto it.
    """
    path = warehouse_path(project)
    # A run on Spark deletes the Parquet files that it has replaced, so there the backup takes its turn.
    takes_turn = project.engine == "spark" and not is_read_only(project)
    with (
        queued(path.with_suffix(".lock"), progress) if takes_turn else nullcontext(),
        replacing(to) as draft,
        private_copy(project, progress, within=to.parent) as engine,
    ):
        if not stored_version(engine.connection, str(path)):
            raise SpilloverError(f"{path} has no tables, so there is nothing to back up.")
        detach_from_storage(engine, project)
        progress(f"Writing {to.name}")
        rewrite(engine.connection, draft)
        draft.chmod(path.stat().st_mode | stat.S_IWUSR)


def is_warehouse(path: Path) -> bool:
    """Returns whether a file is a warehouse, or a backup of one, that this release can read."""
    try:
        with duckdb.connect() as connection:
            connection.execute(f"ATTACH {literal(path)} AS other (TYPE duckdb, READ_ONLY); USE other")
            return stored_version(connection, str(path)) > 0
    except (duckdb.Error, SpilloverError):
        return False
