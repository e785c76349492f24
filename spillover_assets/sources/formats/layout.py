"""Finds where a text file's header and data are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile, zip_longest

from spillover_assets.config.sources import FileFormat
from spillover_assets.sources.formats.delimiters import (
    FIGURE,
    TITLE_ROWS,
    find_delimiter,
    first_lines,
    has_figure,
    hits,
    is_marked,
    split_rows,
    usual_width,
)
from spillover_assets.sources.formats.fields import Dialect, Row
from spillover_assets.sources.formats.text import numbered_lines
from spillover_assets.sources.vocabulary import is_header_word


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    names: list[str]
    has_header: bool
    lines_above_data: int
    comments: list[str]
    first_rows: list[Row]  # of the data

    @cached_property
    def width(self) -> int:
        """The number of fields in most rows. There may be empty ones after the named columns."""
        return min(max(len(self.names), usual_width(self.first_rows)), len(self.names) + 100)

    @cached_property
    def starts_with_figures(self) -> bool:
        """Whether the first column holds numbers or times."""
        cells = [row.cells[0] for row in self.first_rows if row.cells[0]]
        middle = cells[len(cells) // 4 : -1] or cells  # without a row of units or of totals
        return len(cells) * 2 > len(self.first_rows) and all(map(FIGURE.fullmatch, middle))

    @property
    def example(self) -> list[str]:
        return self.first_rows[len(self.first_rows) // 2].cells if self.first_rows else []


def find_layout(block: bytes, settings: FileFormat, wanted: Sequence[str], label: str) -> Layout:
    """Finds the delimiter, the header and the first row of data. A row with all the `wanted` names is the header."""
    lines = first_lines(next(numbered_lines([block], label))[1], settings.skip or 0)
    declared = re.fullmatch(r'(?i)"?sep=(.)"?\W*', "".join(lines[:1]))  # as Excel writes
    mark = {True: r"\s*[#%]", False: "(?!)", None: r"\s*[#%]([ #%]|$|MatrixMarket)|```"}[settings.comments]
    comments = [line for line in lines if re.match(mark, line)]
    kept = ["" if re.match(mark, line) or (declared and not at) else line for at, line in enumerate(lines)]
    # Lines such as "#python,ann" may be data or comments, so they decide nothing unless there are no others.
    sure = ["" if is_marked(line) and settings.comments is None else line for line in kept]
    sure = sure if any(map(str.strip, sure)) or not re.search(r"\d", "".join(kept)) else kept
    quote = {None: '"', "none": ""}.get(settings.quote, settings.quote or "")
    dialect = Dialect(settings.delimiter or (declared[1] if declared else find_delimiter(sure, quote, wanted)), quote)
    rows = split_rows(sure, dialect)
    dialect = replace(dialect, escapes=any(row.is_escaped for row in rows))
    if not rows:
        return Layout(dialect, [], False, len(lines), comments, [])
    if len(rows) > 1 and any(re.match(r"(?i)%+\s*MatrixMarket", text) for text in comments):
        data = rows[1:]  # the first row is the matrix's size
        return Layout(dialect, [""] * usual_width(data), False, data[0].line, comments, data)

    width, every = usual_width(rows), rows if sure == kept else split_rows(kept, dialect)
    if settings.header is None and _numbers_columns(rows):
        names = [""] * width if rows[0].cells[0] else ["Unnamed: 0", *[""] * (width - 1)]
        return Layout(dialect, names, False, rows[0].line + 1, comments, rows[1:])
    likely = (row for row in every if row in rows or not _commented_header([row.text[:-1]], dialect, width, wanted))
    first = next((row for row in likely if settings.header is False or _is_data(row, width, rows)), rows[0]).line
    names = _commented_header([line for line in lines[:first] if is_marked(line.lstrip())], dialect, width, wanted)
    header = max(every[:TITLE_ROWS], key=lambda row: hits(row, wanted)) if settings.header is not False else None
    if header and (not wanted or hits(header, wanted) < len(wanted)):
        header = None if names and wanted else _likely_header(rows, wanted, bool(settings.header))
    if header is None:
        data = [row for row in rows if row.line >= first]
        return Layout(dialect, names or [""] * width, bool(names), first, comments, data)
    data = [row for row in rows if row.line > header.line]
    above = data.pop(0) if data and re.fullmatch(r"[-=+: ]*", "".join(data[0].cells)) else header  # an underline
    return Layout(dialect, _names(header, data), True, above.line + above.span, comments, data)


def _numbers_columns(rows: list[Row]) -> bool:
    """Whether the first row is pandas' ",0,1" for columns with no names. With no index, "0,1" may be an edge."""
    cells, below = rows[0].cells, [cell for row in rows[1:] for cell in row.cells[:2]]
    numbers = [str(number) for number in range(len(cells))]
    is_above_words = len(cells) > 1 and len(below) > 2 and not any(map(FIGURE.fullmatch, below))
    return (len(cells) > 2 and cells == ["", *numbers[:-1]]) or (cells == numbers and is_above_words)


def _is_data(row: Row, width: int, rows: list[Row]) -> bool:
    """Whether a row is data and not a title. A damaged first row counts as data, so that it is reported."""
    if row not in rows:  # "#python,ann" is data, and "#Made by hand" is not
        is_like_others = len(row.cells) == width and has_figure(row) >= has_figure(rows[-1])
        return is_like_others and not FIGURE.fullmatch(rows[-1].cells[0])
    if _filled(row) == 1 and width > 1:
        return bool(FIGURE.fullmatch(row.cells[0]))
    return len(row.cells) == width or row.cells[0][:1].isdigit() or (len(row.cells) > 1 and has_figure(row))


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _likely_header(rows: list[Row], wanted: Sequence[str], is_promised: bool) -> Row | None:
    """Returns the row with some of the `wanted` names, or else the first full row if it reads like names."""
    if hits(named := max(rows[:TITLE_ROWS], key=lambda row: hits(row, wanted)), wanted):
        return named
    width, fill = usual_width(rows), sorted(map(_filled, rows))[len(rows) // 2]
    full = [row for row in rows if len(row.cells) >= width - 1 and _filled(row) >= max(fill - 1, min(width, 2))]
    full = [row for row in full if len(row.cells) == width or not has_figure(row)] or rows
    worded = list(takewhile(lambda row: not has_figure(row), full))
    is_stacked = 0 < len(worded) < min(len(full), 6)  # as when a row of units follows, or one of groups leads
    first = max(
        worded if is_stacked else full[: len(worded) or 1],
        key=lambda row: (len(row.cells) == width, is_stacked and sum(map(is_header_word, row.cells))),
    )
    below = [row for row in rows if row.line > first.line and row.cells != first.cells]
    return first if is_promised or (wanted and worded == full) or _reads_as_names(first, below) else None


def _reads_as_names(row: Row, below: list[Row]) -> bool:
    """Whether a row names the columns, as "from,to" does, and is not a row of ids that are words, as "ann,bob" is."""
    cells, values = [*filter(None, row.cells)], {cell for other in below for cell in other.cells if cell}
    if any(cell and cell in other.cells[:2] for other in below for cell in row.cells[:2]):
        return False
    shapes = {re.sub(r"\d+", "0", value) for value in values}
    usual = sum(is_header_word(cell) and re.sub(r"\d+", "0", cell) not in shapes for cell in cells)
    if has_figure(row):
        return usual > max(1, len(cells) // 2)
    columns = ([*filter(None, each)] for each in zip_longest(*(other.cells for other in below)))
    return (
        any(sum(bool(FIGURE.fullmatch(cell)) for cell in column) > 0.8 * len(column) for column in columns)
        or (not re.search(r"\d", "".join(cells)) and sum(bool(re.search(r"\d", v)) for v in values) > 0.9 * len(values))
        or ("".join(cells[:2]).lower() in ("uv", "ij") and any(len(value) > 1 for value in values))
        or (usual * 2 >= len(cells) and sum(map(is_header_word, values)) * 2 <= len(values))
    )


def _names(header: Row, below: list[Row]) -> list[str]:
    """Returns the header's names, without those that are empty at its end unless most rows have text there."""
    used = max(index for index, cell in enumerate(header.cells) if cell) + 1
    return header.cells if sum(any(row.cells[used:]) for row in below) * 2 > len(below) else header.cells[:used]


def _commented_header(comments: list[str], dialect: Dialect, width: int, wanted: Sequence[str]) -> list[str]:
    """Returns the column names in a leading comment, such as "# FromNodeId ToNodeId", if there is one."""
    bare = [text.lstrip("#% \t").removeprefix("Fields: ") for text in comments[-TITLE_ROWS:]]
    for row in reversed(split_rows(bare, dialect)):
        is_named = hits(row, wanted) == len(wanted) if wanted else all(map(is_header_word, filter(None, row.cells[:2])))
        is_named |= comments[-1].startswith("#Fields: ") and not wanted  # a W3C log
        if len(row.cells) == width and is_named and not has_figure(row):
            return row.cells
    return []
