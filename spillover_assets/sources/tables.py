"""Tables that are read whole: users, imported assignments, and the input of `analyze`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.conditions.kinds import NO_VALUE
from spillover_assets.config.experiments import TableFile
from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells.ids import IdColumn, are_whole, as_text, without_points
from spillover_assets.sources.cells.numbers import NumberColumn
from spillover_assets.sources.cells.times import TimeColumn
from spillover_assets.sources.cells.zones import clocks_of
from spillover_assets.sources.formats.detect import open_records
from spillover_assets.sources.formats.records import Batch, Records, first_true, no_faults, scratch_connection

SMALLEST_UNIX_TIME = 1e8
"""In 1973. A smaller number is more likely an age, a year or a count of days than a time."""


class TextTable:
    """A table in memory. Its columns are looked up by name, ignoring case and spacing, or by position from 1."""

    def __init__(self, records: Records, positions: Sequence[int], decimal: str | None) -> None:
        self._records, self._decimal = records, decimal
        batches = list(records.batches(positions))
        for batch in batches:
            records.refuse_faults(batch)
        if not batches:
            raise SpilloverError(f"{records.label}: the file has a header but no rows. Export it again.")
        self.lines = np.concatenate([batch.lines for batch in batches])
        self._columns = {
            position: pa.concat_arrays([batch.columns[index] for batch in batches])
            for index, position in enumerate(positions)
        }
        self.names = [records.names[at] for at in self._columns]

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return self._records.find(name) in self._columns

    def can_read(self, name: str) -> bool:
        """Whether the column can be asked for. It cannot if its type is unknown, or another has the same name."""
        try:
            return name in self
        except SpilloverError:
            return False

    def place(self, row: int) -> str:
        """Where a row, counted from 0, is in the file."""
        return self._records.place(self.lines[row])

    def text(self, name: str | int) -> pa.Array:
        """The column as text, which is null where the cell is empty."""
        return as_text(self._column(name))

    def labels(self, name: str | int) -> pa.Array:
        """The column as text, with 17 for 17.0. Beside a value such as 1.10, 2.0 stays unless the column has 2 too."""
        text = self.text(name)
        plain = without_points(text)
        return plain if are_whole(text) else pc.if_else(pc.is_in(plain, text.unique()), plain, text)

    def ids(self, name: str | int, required: bool = False) -> pa.Array:
        """The column as ids, normalised in the same way as the ids in logs."""
        ids, faults = IdColumn(self._shown(name)).read(self._column(name), no_faults(len(self)))
        self._records.refuse_faults(Batch([], self.lines, faults))
        row = first_true(ids.is_null()) if required else None
        if row is not None:
            raise SpilloverError(f"{self.place(row)}: {self._shown(name)} is empty. Fill it in, or remove the row.")
        return ids

    def numbers(self, name: str | int) -> NDArray[np.float64]:
        """The column as numbers, which are NaN where the cell is empty or says NA."""
        numbers, unreadable = self.read_numbers(name)
        row = first_true(unreadable)
        if row is not None:
            cell = self.text(name)[row].as_py()[:60]
            raise SpilloverError(
                f'{self.place(row)}: {self._shown(name)} is "{cell}", which is not a number. Correct or empty it.'
            )
        return numbers.to_numpy(zero_copy_only=False, writable=True)

    def read_numbers(self, name: str | int) -> tuple[pa.Array, pa.Array]:
        """The column read as a log's values are, or else null, and a mask of the cells that cannot be read."""
        cells = self._column(name)
        if pa.types.is_float32(cells.type):  # a plain cast would make 19.99 a little less than 19.99
            cells = as_text(cells).cast(pa.float64())
        return NumberColumn(self._records, self._decimal).read(cells, self.lines)

    def filled(self, name: str | int) -> pa.Array:
        """The column as text, which is null where the cell is empty or has a word such as NA."""
        text = self.text(name)
        return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(NO_VALUE)), None, text)

    def times(self, name: str | int, file: TableFile, timezone: str) -> pa.Table:
        """The column read as a log's times are: each `time`, and its `day` in the project's zone, or else null."""
        text, cells = self.filled(name), self._column(name)
        cells = cells if pa.types.is_temporal(cells.type) else text
        # Dates with no time of day are the same days in any zone.
        has_clock = pc.match_substring_regex(text, r":|^\d{9}|\d[T ]\d{6}|^\d{5}[.,]\d+$").true_count
        clocks = clocks_of(timezone, file.timezone if has_clock else None)
        column = TimeColumn(self._records, file, clocks)
        raw = column.prepare(cells, self.lines)
        rows = pa.table({"raw_time": raw, "cell": text, "place": pa.arange(0, len(self))})
        is_small = f"try_cast(cell AS DOUBLE) IS NOT NULL AND abs(epoch(time)) < {SMALLEST_UNIX_TIME}"
        is_read = "true" if file.time_format else f"NOT ({is_small})"
        with scratch_connection() as connection:
            return (
                connection.register("raw", rows)
                .sql(f"""
                SELECT CASE WHEN {is_read} THEN time END AS time, CASE WHEN {is_read} THEN day END AS day
                FROM {column.select("raw", raw)} ORDER BY place
            """)
                .to_arrow_table()
            )

    def _shown(self, name: str | int) -> str:
        return name if isinstance(name, str) else self._records.names[name - 1] or f"column {name}"

    def _column(self, name: str | int) -> pa.Array:
        return self._columns[self._records.position(name)]


def read_table(
    path: Path,
    required: Sequence[str] = (),
    label: str | None = None,
    file_format: FileFormat | None = None,
    optional: Sequence[str] | None = None,
) -> TextTable:
    """Reads the `required` and `optional` columns, or all if `optional` is None. A malformed row is an error."""
    settings = file_format or FileFormat()
    records = open_records(path, settings, required, label or str(path))
    if not records.names:
        raise SpilloverError(f"{records.label}: the file is empty. Export it again.")
    positions = {records.position(name) for name in required}
    if optional is None:
        positions |= {index for index, name in enumerate(records.names) if name or not records.has_header}
    else:
        positions |= {index for index in map(records.find, optional) if index is not None}
    return TextTable(records, sorted(positions), settings.decimal)
