"""CSV and its relatives: which of a file's lines are rows of data, and which of those rows are faulty."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.formats.delimiters import is_marked
from spillover_assets.sources.formats.fields import MAX_ROW_LINES, Row, irregular_lines, read_columns, read_rows
from spillover_assets.sources.formats.layout import find_layout
from spillover_assets.sources.formats.records import Batch, Indices, Records, add_undecodable, no_faults
from spillover_assets.sources.formats.text import UNDECODABLE, numbered_lines


class Delimited(Records):
    def __init__(
        self,
        blocks: Callable[[], Iterator[bytes]],
        start: bytes,
        settings: FileFormat,
        wanted: Sequence[str],
        label: str,
    ) -> None:
        self.layout = find_layout(start, settings, wanted, label)
        self.label, self.names, self.has_header = label, self.layout.names, self.layout.has_header
        self.decimal = "," if self.layout.dialect.delimiter == ";" else None
        self._blocks, self._settings = blocks, settings

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        blocks = numbered_lines(map(self.layout.dialect.simplified, self._blocks()), self.label)
        unread = self.layout.lines_above_data + 1
        for (first, lines), (_, following) in pairwise(chain(blocks, [(0, pa.array([], pa.string()))])):
            at, columns, others = self._split(lines, max(unread - first, 0), following, positions)
            unread = max([unread, *(first + row.line + row.span for row in others)])
            rows = [row for row in others if self._is_data(row, first + row.line)]
            faults = no_faults(len(at))
            if rows:  # they go back between the plain rows
                at = np.append(at, [row.line for row in rows])
                last = at.max() if len(at) > 1 and not len(following) else None
                reasons = [self._fault(row, row.line == last) for row in rows]
                cells = (["".join(row.cells[n : n + 1]) for row in rows] for n in positions)
                order = np.argsort(at, kind="stable")
                at = at[order]
                faults, *columns = [
                    pa.concat_arrays([plain, pa.array(more, pa.string())]).take(order)
                    for plain, more in zip([faults, *columns], [reasons, *cells], strict=True)
                ]
            if len(at):
                is_decoded = UNDECODABLE.encode() not in lines.buffers()[2].to_pybytes()
                yield Batch(columns, at + first, faults if is_decoded else add_undecodable(faults, columns))

    def _split(
        self, lines: pa.Array, start: int, following: pa.Array, positions: Sequence[int]
    ) -> tuple[Indices, list[pa.Array], list[Row]]:
        """Splits a block from line `start` on. Its last row may go on in the `following` block.

        Returns the lines that are plainly sound rows of data, their columns, and the other rows, to be judged singly.
        """
        dialect, width = self.layout.dialect, len(self.names)
        is_left = np.asarray(pc.binary_length(lines)) > 1
        is_left[:start] = False
        irregular = [line for line in irregular_lines(lines, dialect).tolist() if line >= start]
        ahead = pa.concat_arrays([lines, following[:MAX_ROW_LINES]]) if irregular else lines
        others = list(read_rows(ahead, irregular, dialect, width))
        for row in others:
            is_left[row.line : row.line + row.span] = False

        unnamed = range(width, self.layout.width)  # as a delimiter at the end of every row leaves
        read = [0, *positions, *unnamed]
        regular, (leading, *columns) = read_columns(lines, np.flatnonzero(is_left), dialect, self.layout.width, read)
        columns, beyond = columns[: len(positions)], columns[len(positions) :]
        named = next((column for at, column in zip(positions, columns, strict=True) if self.names[at]), leading)
        doubts = [  # a row may be blank, a repeated header, a comment, or too long
            pc.equal(reduce(pc.add, map(pc.binary_length, [leading, *columns])), 0),
            pc.is_in(named, pa.array([*filter(None, self.names), "```"])),
            *(pc.starts_with(leading, mark) for mark in "#%"),
            *(pc.not_equal(column, "") for column in beyond),
        ]
        is_plain = ~np.asarray(reduce(pc.or_, doubts))
        is_plain[np.flatnonzero(is_plain)[-1:]] = len(following) > 0  # the last row may be a total
        plain = regular[is_plain]
        is_left[plain] = False
        others += read_rows(lines, np.flatnonzero(is_left).tolist(), dialect, width)
        return plain, columns if is_plain.all() else [column.filter(is_plain) for column in columns], others

    def _is_data(self, row: Row, line: int) -> bool:
        """Whether a row is not blank, a comment, or the repeated header that joining files leaves."""
        cells, width, mark = row.cells[: len(self.names)], len(self.names), self.layout.dialect.mark
        if self.has_header and cells != self.names and sorted(cells) == sorted(self.names):
            raise SpilloverError(
                f"{self.place(line)}: a second header has the columns in another order. Split the file there."
            )
        is_suspect = row.span > 1 and not self._settings.quote and mark not in ",;"
        if is_suspect and all(text.count(mark) == width - 1 for text in row.text.split("\n") if text):
            raise SpilloverError(
                f"{self.place(line)}: a quote spans {row.span} lines that each look like a row. "
                """Set quote to none if they are rows, or to '"' if they are one."""
            )
        return "".join(row.cells) not in ("", "```") and cells != self.names and not self._is_comment(row)

    def _is_comment(self, row: Row) -> bool:
        """An id may start with # or %, so a row with all its fields can be data unless a space follows the mark."""
        text, setting = row.text.lstrip(), self._settings.comments
        if setting is not None or not is_marked(text):
            return bool(setting) and text.startswith(("#", "%"))
        return text[1] in " #%\n" or len(row.cells) != self.layout.width or self.layout.starts_with_figures

    def _fault(self, row: Row, is_last: bool) -> str | None:
        count, width = len(row.cells), len(self.names)
        if row.is_unclosed:
            return "a quote is opened and never closed"
        if not row.fits(width):
            others = "the header has" if self.has_header else "the others have"
            return f"the row has {count} field{'s' * (count != 1)} where {others} {width}"
        is_total = is_last and re.fullmatch(r"(?i)(grand )?(totals?|sum):?", next(filter(None, row.cells)))
        if is_total and (self.layout.starts_with_figures or not all(row.cells[:width])):
            return "the row is a total of the others"
        return None
