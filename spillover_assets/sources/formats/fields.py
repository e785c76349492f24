"""Splits lines of delimited text into fields.

Arrow's reader splits the regular lines, which are one whole row each. It has no line numbers, and would let one stray
quote swallow the rows below. So it never sees the other lines, which the csv module reads one row at a time.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from spillover_assets.sources.formats.records import Indices
from spillover_assets.sources.formats.text import MAX_LINE_BYTES

SPACES = " "
UNIT_SEPARATOR = "\x1f"
MAX_ROW_LINES = 2000
_PADDING = " \t\n\0\x1a\xa0\u3000"

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))


@dataclass(frozen=True)
class Dialect:
    delimiter: str  # SPACES stands for any run of spaces and tabs
    quote: str = '"'  # empty when quotes are ordinary text
    escapes: bool = False  # whether a backslash is first tried as an escape, as Spark and Snowflake write it

    @property
    def mark(self) -> str:
        """The one byte between fields in text that has been through `simplified`."""
        return self.delimiter if len(self.delimiter.encode()) == 1 else UNIT_SEPARATOR

    def simplified(self, block: bytes) -> bytes:
        """Rewrites delimiters of several bytes, which neither reader takes."""
        if self.delimiter != SPACES:
            return block if self.mark == self.delimiter else block.replace(self.delimiter.encode(), self.mark.encode())
        block = block.replace(b"\t", b" ")
        while not (self.quote and self.quote.encode() in block) and b"  " in block:
            block = block.replace(b"  ", b" ")
        return block.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")


@dataclass(frozen=True)
class Row:
    line: int  # the index of its first line
    cells: list[str]
    text: str
    span: int = 1  # the number of its lines
    is_escaped: bool = False  # whether it was read with backslashes as escapes
    is_unclosed: bool = False  # whether a field opens a quote and never closes it

    def fits(self, width: int) -> bool:
        return len(self.cells) >= width and not any(self.cells[width:])


def read_rows(lines: pa.Array, starts: Iterable[int], dialect: Dialect, width: int = 0) -> Iterator[Row]:
    """Yields the row that starts at each of these lines, unless the line is inside the row before."""
    end = 0
    for start in starts:
        if start >= end:
            row = _read_row(lines, start, dialect, width)
            end = start + row.span
            yield row


def _read_row(lines: pa.Array, start: int, dialect: Dialect, width: int) -> Row:
    """Reads one row, with or without escapes, whichever gives it `width` fields. A `width` of 0 is unknown."""
    mark, quote, first = dialect.mark, dialect.quote, lines[start].as_py()
    options: dict[str, Any] = {"quotechar": quote} if quote else {"quoting": csv.QUOTE_NONE}
    misfit = None
    for escape in ("\\", None) if dialect.escapes else (None, "\\"):
        taken: list[str] = []
        texts = _lines_from(lines, start, dialect, escape, taken)
        reader = csv.reader(texts, delimiter=mark, escapechar=escape, skipinitialspace=True, strict=True, **options)
        with suppress(csv.Error):
            cells, text = [cell.strip(_PADDING) for cell in next(reader)], "".join(taken)
            row = Row(start, cells, text, len(taken), bool(escape and escape in text))
            if not width or row.fits(width):
                return row
            misfit = misfit or (row if row.span == 1 else None)
    # The quotes do not pair up as in CSV, as in the title "Dune" is back. Only those around a whole field are dropped.
    cells = [cell.strip(_PADDING) for cell in first.split(None if mark == SPACES else mark)]
    is_unclosed = any(quote and cell.startswith(quote) and cell.count(quote) % 2 for cell in cells)
    cells = [cell[1:-1].replace(quote * 2, quote) if cell and cell[0] == cell[-1] == quote else cell for cell in cells]
    return misfit or Row(start, cells, first, is_unclosed=is_unclosed)


def _lines_from(lines: pa.Array, start: int, dialect: Dialect, escape: str | None, taken: list[str]) -> Iterator[str]:
    """Yields the lines that a row may have, and adds each to `taken`. A quote in a comment ends with its line."""
    for index in range(start, min(start + MAX_ROW_LINES, len(lines))):
        taken.append(line := lines[index].as_py())
        if escape and escape in line:  # any other backslash is text, as in \N
            escaped = re.escape(dialect.mark + dialect.quote + escape * (escape + dialect.quote in line))
            line = re.sub(rf"(\\[{escaped}])|(\\)", r"\1\2\2", line)
        yield line.rstrip(" \n") + "\n" if dialect.mark == SPACES else line
        if taken[0].startswith(("# ", "% ")):
            return


def irregular_lines(lines: pa.Array, dialect: Dialect) -> Indices:
    """Returns the lines that Arrow would misread: with a stray or padded quote, an open one, or an odd backslash."""
    if not dialect.escapes and (not dialect.quote or dialect.quote.encode() not in lines.buffers()[2].to_pybytes()):
        return np.zeros(0, np.int64)
    quote, mark = dialect.quote, rf"\x{ord(dialect.mark):02x}"
    letter = rf"(?:[^{mark}\\\n]|\\[{mark}{quote}])" if dialect.escapes else rf"[^{mark}\n]"
    bare = rf"[^{quote} {mark}\\\n]{letter}*" if dialect.escapes else rf"[^{quote} {mark}\n]{letter}*"
    bare = bare if dialect.mark == SPACES else f" *(?:{bare})?"
    inside = rf"[^{quote}\\]|\\[{quote}\\]" if dialect.escapes else rf"\\*(?:[^{quote}\\]|{quote}{quote})"
    field = rf"(?:{quote}(?:{inside})*{quote}|{bare})" if quote else bare
    return np.flatnonzero(~np.asarray(pc.match_substring_regex(lines, rf"^{field}(?:{mark}{field})*\n$")))


def read_columns(
    lines: pa.Array, chosen: Indices, dialect: Dialect, width: int, positions: Sequence[int]
) -> tuple[Indices, list[pa.Array]]:
    """Splits the `chosen` regular lines. Returns those that have `width` fields, and their columns at `positions`."""
    if not len(chosen):
        return chosen, [pa.array([], pa.string())] * len(positions)
    text = (lines if len(chosen) == len(lines) else lines.take(chosen)).buffers()[2]
    names, ragged = [str(position) for position in range(width)], []

    def skip(row: arrow_csv.InvalidRow) -> str:
        ragged.append(row.number - 1)
        return "skip"

    table = arrow_csv.read_csv(
        pa.BufferReader(text),
        arrow_csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
        arrow_csv.ParseOptions(
            delimiter=dialect.mark,
            quote_char=dialect.quote or False,
            escape_char=dialect.escapes and "\\",
            invalid_row_handler=skip,
        ),
        arrow_csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(names, pa.string()),
            include_columns=[names[position] for position in sorted(set(positions))],
        ),
    )
    trim = pc.ascii_trim if text.to_pybytes().isascii() else pc.utf8_trim
    columns = {int(name): trim(table[name].combine_chunks(), _PADDING) for name in table.column_names}
    return np.delete(chosen, ragged), [columns[position] for position in positions]
