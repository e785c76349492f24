"""CSV and its relatives: which of a file's lines are rows of data, and which of those rows are faulty."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.formats.fields import Rows, whole_rows
from spillover_assets.sources.formats.layout import FIGURE, find_layout, is_marked, is_no_row
from spillover_assets.sources.formats.records import Batch, Records, add_fault, add_undecodable, no_faults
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
        dialect, unread = self.layout.dialect, self.layout.lines_above_data + 1
        comments = self._settings.comments
        if comments is None and 0 not in positions:  # the first field may be prose, so only its row can tell
            comments = False
        blocks = numbered_lines(map(dialect.simplified, self._blocks()), self.label)
        for (first, lines), (_, following) in pairwise(chain(blocks, [(0, pa.array([], pa.string()))])):
            starts = np.flatnonzero(~is_no_row(lines, dialect, comments))
            if len(starts := starts[starts >= unread - first]):
                is_quoted = len(following) and dialect.quote.encode() in lines.buffers()[2].to_pybytes()
                ahead = pa.concat_arrays([lines, following]) if is_quoted else lines  # a row may go on in the next
                rows = whole_rows(ahead, starts, dialect, len(self.names))
                for line, span in rows.spans.items():
                    self._refuse_swallowed_rows(ahead[line : line + span].to_pylist(), first + line)
                    unread = first + line + span
                if len(batch := self._batch(rows, first, positions, is_last=not len(following))):
                    yield batch

    def _batch(self, rows: Rows, first: int, positions: Sequence[int], is_last: bool) -> Batch:
        width, lines = len(self.names), rows.lines + first
        named = next((at for at in positions if self.names[at]), 0)
        unnamed = range(width, self.layout.width)  # as a delimiter at the end of every row leaves
        counts, (names, *columns) = rows.split(self.layout.width, [named, *positions, *unnamed])
        columns, beyond = columns[: len(positions)], columns[len(positions) :]
        misfits = np.any([counts < width, *(np.asarray(pc.not_equal(column, "")) for column in beyond)], axis=0)
        for row in np.flatnonzero(counts > self.layout.width).tolist():
            misfits[row] |= not rows.texts[row].as_py().endswith(rows.dialect.mark * (counts[row] - width) + "\n")

        is_data = np.ones(len(lines), bool)
        if self._settings.comments is None:  # an id may start with # or %, but then its row has all the fields
            is_data &= ~(is_marked(rows.texts) & (misfits | self.layout.starts_with_figures))
        for row in np.flatnonzero(pc.is_in(names, pa.array(filter(None, self.names), pa.string()))).tolist():
            is_data[row] &= not self._is_header(rows.cells([row])[0][:width], lines[row])

        # Prose has no tabs, so between tabs an open quote is text if the row has all its fields.
        unclosed = pa.array(np.isin(rows.lines, rows.unclosed) & (misfits | (rows.dialect.delimiter != "\t")))
        faults = add_fault(no_faults(len(lines)), unclosed, "a quote is opened and never closed")
        if misfits.any():
            fields = pa.array(counts).cast(pa.string()), pc.if_else(counts == 1, " field", " fields")
            others = f" where {'the header has' if self.has_header else 'the others have'} {width}"
            faults = add_fault(faults, pa.array(misfits), "the row has ", *fields, others)
        if is_last and len(lines) > 1 and self._is_total(rows.cells([len(lines) - 1])[0]):
            faults = add_fault(faults, pa.array(lines == lines[-1]), "the row is a total of the others")
        if UNDECODABLE.encode() in rows.texts.buffers()[2].to_pybytes():
            faults = add_undecodable(faults, columns)
        if is_data.all():
            return Batch(columns, lines, faults)
        return Batch([column.filter(is_data) for column in columns], lines[is_data], faults.filter(is_data))

    def _is_header(self, cells: list[str], line: int) -> bool:
        """Whether a row is the repeated header that joining files leaves."""
        if cells != self.names and sorted(cells) == sorted(self.names):
            raise SpilloverError(
                f"{self.place(line)}: a second header has the columns in another order. Split the file there."
            )
        return cells == self.names

    def _is_total(self, cells: list[str]) -> bool:
        is_named = re.fullmatch(r"(?i)(grand )?(totals?|sum):?", next(filter(None, cells), ""))
        return bool(is_named) and (self.layout.starts_with_figures or not all(cells[: len(self.names)]))

    def _refuse_swallowed_rows(self, texts: list[str], line: int) -> None:
        """Raises an error if the lines of one row could be rows of their own, between two stray quotes.

        Prose has commas and semicolons too. So there the first and the last line must also have the longest figure of
        an ordinary row, which is most often its time, in the same field and form.
        """
        mark, example = self.layout.dialect.mark, self.layout.example
        ends = [text[:-1].split(mark) for text in (texts[0], texts[-1])]
        if self._settings.quote or any(len(cells) != len(self.names) for cells in ends):
            return
        figures = [at for at, cell in enumerate(example[: len(self.names)]) if FIGURE.fullmatch(cell)]
        longest = sorted(figures, key=lambda at: len(example[at]))[-1:]
        forms = {re.sub(r"\d", "0", cells[at][:8]) for cells in (example, *ends) for at in longest}
        if mark not in ",;" or len(forms) == 1:
            raise SpilloverError(
                f"{self.place(line)}: a quote spans {len(texts)} lines that each look like a row. "
                """Set quote to none if they are rows, or to '"' if they are one."""
            )
