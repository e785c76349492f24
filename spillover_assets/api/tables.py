"""Reads the published tables."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import duckdb

from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.warehouse.publish import RESULTS, attach_sql, stray_log

if TYPE_CHECKING:
    import pandas as pd


@contextmanager
def _as_published(folder: Path) -> Iterator[Path]:
    """The path of the copy. If a reader has left a log beside it, that of a duplicate which is out of its reach."""
    if not stray_log(folder).exists():
        yield folder / RESULTS
        return
    with TemporaryDirectory() as elsewhere:
        yield shutil.copyfile(folder / RESULTS, Path(elsewhere, RESULTS))


def published_table(folder: Path, name: str) -> "pd.DataFrame":
    if not (folder / RESULTS).exists():
        raise SpilloverError(f"There is no {RESULTS} in {folder} yet. Run the project first.")
    # Connecting to the path would give the old copy if anything in this process still has that open.
    with _as_published(folder) as path, duckdb.connect() as connection:
        connection.execute(f"{attach_sql(path)} AS results (TYPE duckdb, READ_ONLY); USE results")
        names = [table for (table,) in connection.execute("SHOW TABLES").fetchall()]
        if name not in names:
            hint = suggestion(name, names) or f" It has: {', '.join(names)}."
            raise SpilloverError(f'{RESULTS} has no table "{name}".{hint}')
        return connection.execute(f'FROM "{name}" ORDER BY ALL').df()
