"""Reads the published tables."""

from pathlib import Path
from typing import TYPE_CHECKING

from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.warehouse.published import RESULTS, open_results

if TYPE_CHECKING:
    import pandas as pd


def published_table(folder: Path, name: str) -> "pd.DataFrame":
    with open_results(folder) as connection:
        names = [table for (table,) in connection.execute("SHOW TABLES").fetchall()]
        if name not in names:
            hint = suggestion(name, names) or f" It has: {', '.join(names)}."
            raise SpilloverError(f'{RESULTS} has no table "{name}".{hint}')
        return connection.execute(f'FROM "{name}" ORDER BY ALL').df()
