"""Reads the published tables."""

from pathlib import Path
from typing import TYPE_CHECKING

import duckdb

from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.warehouse.publish import RESULTS, attach_sql

if TYPE_CHECKING:
    import pandas as pd


def published_table(folder: Path, name: str) -> "pd.DataFrame":
    if not (folder / RESULTS).exists():
        raise SpilloverError(f"There is no {RESULTS} in {folder} yet. Run the project first.")
    # Connecting to the path would give the old copy if anything in this process still has that open.
    with duckdb.connect() as connection:
        connection.execute(f"{attach_sql(folder / RESULTS)} AS results (TYPE duckdb, READ_ONLY); USE results")
        names = [table for (table,) in connection.execute("SHOW TABLES").fetchall()]
        if name not in names:
            hint = suggestion(name, names) or f" It has: {', '.join(names)}."
            raise SpilloverError(f'{RESULTS} has no table "{name}".{hint}')
        return connection.execute(f'FROM "{name}" ORDER BY ALL').df()
