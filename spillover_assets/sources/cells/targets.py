"""Reads the recipients of each row, from one column or several. A row gives one event for each of them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells.ids import NOT_AN_ID, IdColumn, Nobody, spelled_as_sources
from spillover_assets.sources.cells.lists import split_lists
from spillover_assets.sources.formats.records import no_faults, scratch_connection

_ONE_FOR_EACH = """
    SELECT row, target, fault, nobody, row_number() OVER (PARTITION BY row ORDER BY target) = 1 AS is_first,
        count(*) OVER (PARTITION BY row) > 1 AS has_others
    FROM range($rows) AS rows(row)
    LEFT JOIN (SELECT DISTINCT row, target FROM items WHERE target IS NOT NULL) USING (row)
    LEFT JOIN (SELECT row, min(fault) AS fault, min(nobody) AS nobody FROM items GROUP BY row) USING (row)
    ORDER BY row, target
"""


class Targets:
    def __init__(self, separator: str | None, nobody: Nobody, label: str) -> None:
        self._separator, self._nobody, self._label = separator, nobody, label
        self._ids: dict[int, IdColumn] = {}

    def read(self, columns: Sequence[pa.Array], sources: pa.Array) -> pa.Table:
        """A `target`, a `fault`, and any word for `nobody`, for each row.

        If a row may have several recipients, there is one for each, or one with no target. It then also has its `row`,
        whether it `is_first` of that row, and whether the row `has_others`.
        """
        tables = []
        for number, column in enumerate(columns):
            split = split_lists(column, sources, self._separator, self._nobody.words)
            items, rows = split or (column, np.arange(len(column)))
            reader = self._ids.setdefault(number, IdColumn("target"))
            ids, faults = reader.read(items, no_faults(len(items)))
            self._refuse_objects(ids, faults)
            ids, words = self._nobody.take_out(spelled_as_sources(ids, sources))
            tables.append(pa.table({"target": ids, "fault": faults, "nobody": words, "row": rows}))
            if split is None and len(columns) == 1:
                return tables[0].drop_columns("row")
        with scratch_connection() as connection:
            connection.register("items", pa.concat_tables(tables))
            return connection.sql(_ONE_FOR_EACH, params={"rows": len(sources)}).to_arrow_table()

    def _refuse_objects(self, ids: pa.Array, faults: pa.Array) -> None:
        """Raises an error if most targets are objects. That is a mistake in the settings, and not a few bad rows."""
        if faults.null_count == len(faults):
            return
        objects = ids.filter(pc.and_(pc.match_substring_regex(ids, NOT_AN_ID), pc.match_substring(ids, "{")))
        if 2 * len(objects) > len(ids) - ids.null_count:
            raise SpilloverError(
                f"{self._label}: the target column holds objects, not ids, such as {objects[0].as_py()[:80]}. "
                "Name the field that has the id, as in properties.recipient_id."
            )
