"""Splits delimited text into fields with Arrow's reader.

That reader has no line numbers, and would let one stray quote swallow the rows below it. So it is given whole rows,
in which every quote that opens a field also closes it.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from spillover_assets.sources.formats.records import Indices, matching
from spillover_assets.sources.formats.text import MAX_LINE_BYTES

SPACES = " "
UNIT_SEPARATOR = "\x1f"
_GUARD = "\x1a"  # goes before a field that is not quoted, so that Arrow takes a quote at its start for text
_PADDING = f" \t\n\0\xa0\u3000{_GUARD}"


@dataclass(frozen=True)
class Dialect:
    delimiter: str  # SPACES stands for any run of spaces and tabs
    quote: str = '"'  # empty when quotes are ordinary text

    @property
    def mark(self) -> str:
        """The one byte between fields in text that has been through `simplified`."""
        return self.delimiter if len(self.delimiter.encode()) == 1 and self.delimiter != SPACES else UNIT_SEPARATOR

    def simplified(self, block: bytes) -> bytes:
        """Rewrites a delimiter of several bytes, which Arrow does not take."""
        if self.delimiter == SPACES:
            block = block.replace(b"\t", b" ")
            while b"  " in block:
                block = block.replace(b"  ", b" ")
            block = block.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")
        return block.replace(self.delimiter.encode(), self.mark.encode())


@dataclass(frozen=True)
class Rows:
    """Rows whose text is ready for Arrow."""

    lines: Indices  # the index of each row's first line
    texts: pa.Array
    dialect: Dialect
    escapes: bool = False  # whether a backslash escapes a quote or a delimiter, as Snowflake writes it
    only_in_quotes: bool = False  # whether it does so in quoted fields alone, as Spark writes it
    unclosed: Sequence[int] = ()  # the lines in which a field opens a quote that is never closed
    spans: dict[int, int] = field(default_factory=dict)  # the lines of each row that has several, by its first

    def split(self, width: int, positions: Sequence[int]) -> tuple[Indices, list[pa.Array]]:
        """Returns each row's number of fields, which is `width` for most, and the cells at these positions."""
        counts = np.full(len(self.texts), width)
        parts = [self._read(self.texts, width, positions, counts)]
        ragged = np.unique(counts[counts != width]).tolist()
        if not ragged:
            return counts, parts[0]
        parts += [self._read(self.texts.filter(counts == count), count, positions, counts) for count in ragged]
        order = np.argsort(np.argsort(np.where(counts == width, 0, counts), kind="stable"))
        return counts, [pa.concat_arrays(pieces).take(order) for pieces in zip(*parts, strict=True)]

    def cells(self, rows: Sequence[int] | Indices) -> list[list[str]]:
        """Returns all the cells of a few rows."""
        few = replace(self, texts=self.texts.take(rows))
        width = min(few.texts[-1].as_py().count(self.dialect.mark) + 1, 1000)  # a guess, which only saves time
        counts, columns = few.split(width, range(few.split(width, [0])[0].max()))
        cells = zip(*(column.to_pylist() for column in columns), strict=True)
        return [list(row[:count]) for row, count in zip(cells, counts, strict=True)]

    def _read(self, texts: pa.Array, width: int, positions: Sequence[int], counts: Indices) -> list[pa.Array]:
        """Returns the cells of the rows that have `width` fields, and writes the others' numbers to `counts`."""

        def skip(row: csv.InvalidRow) -> str:
            counts[row.number - 1] = row.actual_columns
            return "skip"

        text, names, dialect = texts.buffers()[2].to_pybytes(), list(map(str, range(width))), self.dialect
        mark = re.escape(dialect.mark)
        if self.only_in_quotes:
            text = re.sub(rf"((?<![^{mark}\n]){_quoted(dialect.quote, True)})|(\\)".encode(), rb"\1\2\2", text)
        if self.escapes:  # any other backslash is text, as in \N
            text = re.sub(rf"(\\[{mark}{dialect.quote}\\])|(\\)".encode(), rb"\1\2\2", text)
        wanted = [*dict.fromkeys(map(str, positions))]
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
            csv.ParseOptions(
                delimiter=dialect.mark,
                quote_char=dialect.quote or False,
                escape_char=self.escapes and "\\",
                invalid_row_handler=skip,
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(wanted, pa.string()),
                include_columns=wanted,
                include_missing_columns=True,
            ),
        )
        columns = {name: table[name].combine_chunks().fill_null("") for name in wanted}
        if dialect.mark != dialect.delimiter and (self.escapes or dialect.quote.encode() in text):
            columns = {name: pc.replace_substring(columns[name], dialect.mark, dialect.delimiter) for name in wanted}
        trim = pc.ascii_trim if text.isascii() else pc.utf8_trim
        columns = {name: trim(column, _PADDING) for name, column in columns.items()}
        return [columns[str(position)] for position in positions]


def whole_rows(lines: pa.Array, starts: Indices, dialect: Dialect, width: int) -> Rows:
    """Returns the rows that start at these lines. One that spans lines must have `width` fields, unless that is 0.

    Backslashes are escapes if more lines then belong to a row with all its fields and no stray quote.
    """
    text, texts = lines.buffers()[2].to_pybytes(), lines if len(starts) == len(lines) else lines.take(starts)
    readings = [Rows(starts, texts, dialect)]
    escaped = [each for each in dialect.mark + dialect.quote if b"\\" in text and f"\\{each}".encode() in text]
    if escaped:
        readings.append(Rows(starts, texts, dialect, escapes=True))
    if len(escaped) > 1:
        readings.append(Rows(starts, texts, dialect, escapes=True, only_in_quotes=True))
    if dialect.quote and dialect.quote.encode() in text:
        readings = [_with_closed_quotes(rows, lines, width) for rows in readings]

    def sound_lines(rows: Rows) -> int:
        counts = rows.split(width or 1, [0])[0]
        is_sound = (counts == (width or np.bincount(counts).argmax())) & ~matching(rows.texts, f"{_GUARD} *[\"']")
        return int(is_sound.sum()) + sum(span - 1 for span in rows.spans.values())

    return max(readings, key=sound_lines) if len(readings) > 1 else readings[0]


def _quoted(quote: str, escapes: bool) -> str:
    """Returns the pattern of a quoted field."""
    inside = rf"(?:[^{quote}\\]|\\(?s:.))" if escapes else f"[^{quote}]"
    return f"(?:{quote}{inside}*{quote})+"


def _with_closed_quotes(rows: Rows, lines: pa.Array, width: int) -> Rows:
    """Joins the lines of each row that has several, and guards the stray quotes, as in the title "Dune" is back."""
    quote, mark = rows.dialect.quote, rf"\x{ord(rows.dialect.mark):02x}"
    escape = r"\\.|" * (rows.escapes and not rows.only_in_quotes)
    letter = f"(?:{escape}[^{mark}\n])"
    quoted, bare = _quoted(quote, rows.escapes), f" *(?:(?:{escape}[^{quote} {mark}\n]){letter}*)?"
    is_odd = ~matching(rows.texts, f"^(?:{quoted}|{bare})(?:{mark}(?:{quoted}|{bare}))*\n")
    if escape:  # the pattern above may also take an escaped delimiter for a real one
        is_odd |= matching(rows.texts, rf"\\{mark} *{quote}")
    if not is_odd.any():
        return rows

    cell, further = f"(?>(?: *{quoted} *|{bare})(?=[{mark}\n]))", f"{{{width - 1}}}" if width else "*"
    whole = re.compile(f"{cell}(?:{mark}{cell}){further}{mark}*\n".encode())
    offsets, text = np.frombuffer(lines.buffers()[1], np.int32, len(lines) + 1), lines.buffers()[2].to_pybytes()
    is_start, spans, odd = np.ones(len(lines), bool), {}, []
    for line in rows.lines[is_odd].tolist():
        found = whole.match(text, offsets[line], offsets[line] + MAX_LINE_BYTES) if is_start[line] else None
        odd.append(found[0] if found else text[offsets[line] : offsets[line + 1]])
        if (span := odd[-1].count(b"\n")) > 1:
            spans[line], is_start[line + 1 : line + span] = span, False

    each, part = f"(?: *({quoted}) *|({letter}*))([{mark}\n])", f"[^{quote}{mark}]*"
    tidy = pc.replace_substring_regex(pa.array(odd, pa.string()), each, rf"\1{_GUARD}\2\3")
    is_unclosed = matching(tidy, f"{_GUARD} *{quote}{part}({quote}{part}{quote}{part})*({mark}|$)")
    kept = is_start[rows.lines]
    texts, unclosed = pc.replace_with_mask(rows.texts, is_odd, tidy).filter(kept), rows.lines[is_odd][is_unclosed]
    return replace(rows, lines=rows.lines[kept], texts=texts, unclosed=unclosed.tolist(), spans=spans)
