"""Tables that are read whole: users, imported assignments, and the input of `analyze`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells.ids import IdColumn, as_text
from spillover_assets.sources.cells.numbers import NumberColumn
from spillover_assets.sources.formats.detect import open_records
from spillover_assets.sources.formats.records import Batch, Records, first_true, no_faults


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
        self.names = [records.names[at] for at, cells in self._columns.items() if not pa.types.is_nested(cells.type)]

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return self._records.find(name) in self._columns

    def place(self, row: int) -> str:
        """Where a row, counted from 0, is in the file."""
        return self._records.place(self.lines[row])

    def text(self, name: str | int) -> pa.Array:
        """The column as text, which is null where the cell is empty."""
        return as_text(self._column(name), self._records.label)

    def ids(self, name: str | int, required: bool = False) -> pa.Array:
        """The column as ids, normalised in the same way as the ids in logs."""
        ids, faults = IdColumn(self._shown(name), self._records.label).read(self._column(name), no_faults(len(self)))
        self._records.refuse_faults(Batch([], self.lines, faults))
        row = first_true(ids.is_null()) if required else None
        if row is not None:
            raise SpilloverError(f"{self.place(row)}: {self._shown(name)} is empty. Fill it in, or remove the row.")
        return ids

    def numbers(self, name: str | int) -> NDArray[np.float64]:
        """The column as numbers, which are NaN where the cell is empty or says NA."""
        numbers, unreadable = NumberColumn(self._records, self._decimal).read(self._column(name), self.lines)
        row = first_true(unreadable)
        if row is not None:
            cell = self.text(name)[row].as_py()[:60]
            raise SpilloverError(
                f'{self.place(row)}: {self._shown(name)} is "{cell}", which is not a number. Correct or empty it.'
            )
        return numbers.to_numpy(zero_copy_only=False, writable=True)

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
