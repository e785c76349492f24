"""What every format is read into: named columns, in batches that know the line of each row."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.errors import SpilloverError, no_column
from spillover_assets.sources.formats.text import UNDECODABLE

if TYPE_CHECKING:
    import duckdb

Indices = NDArray[np.int64]

BATCH_ROWS = 500_000
SPREADSHEET_ERRORS = ("#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!")


@dataclass(frozen=True)
class Batch:
    columns: list[pa.Array]
    lines: NDArray[np.int64]
    faults: pa.Array  # why a row cannot be read; null for a sound one

    def __len__(self) -> int:
        return len(self.lines)


class Records(ABC):
    """An opened file of any format, which is read as batches of named columns."""

    label: str
    names: list[str]  # empty text for a column with no name; no entries at all for an empty file
    has_header = True
    unit = "line"
    omits_empty_columns = False  # whether a column that the file lacks may simply be empty in every row
    decimal: str | None = None  # what the format implies for a number such as 1,234

    @abstractmethod
    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """Yields the columns at these positions for every record. Each call starts from the beginning of the file."""

    def place(self, line: int) -> str:
        return f"{self.label}, {self.unit} {line}"

    def find(self, column: str | int) -> int | None:
        """The index of a column that is given by name, or by position from 1."""
        if isinstance(column, int):
            return column - 1 if 0 < column <= len(self.names) else None
        found = match_names(column, self.names)
        if len(found) > 1:
            raise SpilloverError(
                f'{self.label}: columns {found[0] + 1} and {found[1] + 1} are both named "{column}". Rename one.'
            )
        if not found and column.isascii() and column.isdigit():
            return self.find(int(column))
        return found[0] if found else None

    def position(self, column: str | int) -> int:
        found = self.find(column)
        if found is not None:
            return found
        if isinstance(column, int):
            cause = f"there is no column {column}: rows have {len(self.names)}. Check the position, or set delimiter."
        elif self.has_header:
            cause = no_column(column, self.names)
        else:
            cause = f'there is no column "{column}", as no header was found. Add one, or give positions from 1.'
        if any(UNDECODABLE in name for name in self.names):
            cause = cause.replace(UNDECODABLE, "?") + " The header is not UTF-8 or cp1252 text: set encoding."
        raise SpilloverError(f"{self.label}: {cause}")

    def refuse_faults(self, batch: Batch) -> None:
        """Raises an error at the first unreadable row, for tables in which no row may be skipped."""
        row = first_true(batch.faults.is_valid())
        if row is not None:
            raise SpilloverError(f"{self.place(batch.lines[row])}: {batch.faults[row]}. Correct or remove the row.")


@lru_cache(10_000)
def fold(name: str) -> str:
    """A column's name without its case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def holds(name: str, column: str) -> bool:
    """Whether the column of this `name` is the wanted `column`, or has it as a field."""
    return f"{fold(column)}.".startswith(f"{fold(name)}.")


def match_names(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns spelled exactly so, or else those that differ only in case and spacing."""
    exact = [index for index, name in enumerate(names) if name == wanted]
    folded = fold(wanted)
    return exact or [index for index, name in enumerate(names) if name and fold(name) == folded]


def first_true(mask: pa.Array) -> int | None:
    index = pc.index(mask, True).as_py()
    return None if index < 0 else index


def matching(texts: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Marks the texts in which the regular expression is found."""
    return np.asarray(pc.match_substring_regex(texts, pattern))


def no_faults(count: int) -> pa.Array:
    return pa.nulls(count, pa.string())


def add_fault(faults: pa.Array, where: pa.Array, *reason: str | pa.Array) -> pa.Array:
    """Gives the rows in `where` a reason for rejection, joined from text and columns, unless they already have one."""
    if not where.true_count:
        return faults
    parts = [part if isinstance(part, str) else pc.utf8_slice_codeunits(part, 0, 60) for part in reason]
    return pc.coalesce(faults, pc.if_else(where, pc.binary_join_element_wise(*parts, ""), None))


def add_undecodable(faults: pa.Array, columns: Sequence[pa.Array]) -> pa.Array:
    for column in columns:
        reason = "the text is in an unknown encoding: set encoding, such as cp1251, gbk or shift_jis"
        faults = add_fault(faults, pc.match_substring(column, UNDECODABLE), reason)
    return faults


@cache
def _scratch_database() -> "duckdb.DuckDBPyConnection":
    import duckdb

    return duckdb.connect()


def scratch_connection() -> "duckdb.DuckDBPyConnection":
    """A connection on which an error cannot abort the caller's transaction."""
    connection = _scratch_database().cursor()
    connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
    return connection


def identifier(name: str) -> str:
    """A name as DuckDB's SQL."""
    return '"' + name.replace('"', '""') + '"'
