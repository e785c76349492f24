"""Finds a text file's delimiter, header and first row of data, from a sample of its first lines."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile, zip_longest

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spillover_assets.config.sources import FileFormat
from spillover_assets.sources.formats.fields import SPACES, Dialect, whole_rows
from spillover_assets.sources.formats.records import fold, matching
from spillover_assets.sources.formats.text import numbered_lines
from spillover_assets.sources.vocabulary import is_header_word

FIGURE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ TZeE]*|.*\d:\d\d.*|.*\d[ -][A-Za-z]{3,9}[ -]\d+|[A-Za-z]{3,9} \d+, \d+")

_DELIMITERS = ("\t", ";", ",", "|", "\x01", "::", SPACES)
_TITLE_ROWS, _SAMPLE_ROWS, _SAMPLE_LINES = 50, 100, 100_000
_CLEARLY_MORE_EVEN = 0.3
_IS_ALPHANUMERIC = np.array([bytes([byte]).isalnum() for byte in range(256)])

Cells = list[str]


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    names: list[str]
    has_header: bool
    lines_above_data: int
    comments: list[str]
    first_rows: list[Cells]  # of the data

    @property
    def width(self) -> int:
        """The number of fields in most rows. There may be empty ones after the named columns."""
        return min(max(len(self.names), _usual_width(self.first_rows)), len(self.names) + 100)

    @property
    def starts_with_figures(self) -> bool:
        """Whether the first column holds numbers or times."""
        cells = [row[0] for row in self.first_rows if row[0]]
        middle = cells[len(cells) // 4 : -1] or cells  # without a row of units or of totals
        return len(cells) * 2 > len(self.first_rows) and all(map(FIGURE.fullmatch, middle))

    @property
    def example(self) -> Cells:
        return self.first_rows[len(self.first_rows) // 2] if self.first_rows else []


def is_marked(lines: pa.Array) -> NDArray[np.bool_]:
    """Marks the lines that start as a comment does, or as an id such as #python. An error such as #REF! is neither."""
    text = lines.buffers()[2].to_pybytes()
    if b"#" not in text and b"%" not in text:
        return np.zeros(len(lines), bool)
    return _starting(lines, r"\x1a? *[#%]") & ~_starting(lines, r"\x1a?#(N/A|[A-Z/0]+[!?])")


def is_no_row(lines: pa.Array, dialect: Dialect, comments: bool | None) -> NDArray[np.bool_]:
    """Marks the lines that are blank, an underline, a code fence or surely a comment."""
    comment = {True: r"|\s*[#%]", False: "", None: r"|\s*[#%]([ #%\n\x1f]|MatrixMarket)"}[comments]
    return _starting(
        lines, rf"([-=+:\s\x00\x1a\xa0\x{ord(dialect.mark):02x}]|{dialect.quote * 2})*$|```\w*\s*${comment}"
    )


def _starting(lines: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Marks the lines that start with the pattern. To save time, it is not tried where a word or a number starts."""
    _, offsets, text = lines.buffers()
    starts, data = np.frombuffer(offsets, np.int32, len(lines), 4 * lines.offset), np.frombuffer(text, np.uint8)
    found = ~_IS_ALPHANUMERIC.take(data.take(starts + (data.take(starts) == ord('"'))))
    found[found] = matching(lines.filter(found), f"^({pattern})")
    return found


def find_layout(block: bytes, settings: FileFormat, wanted: Sequence[str], label: str) -> Layout:
    """Returns the layout of the text that starts with this block. A row with all the `wanted` names is the header."""
    lines = next(numbered_lines([block], label))[1][:_SAMPLE_LINES]
    declared = re.fullmatch(r'(?i)"?sep=(.)"?\W*', "".join(lines[:1].to_pylist()))  # as Excel writes
    skip, quote = settings.skip or int(bool(declared)), (settings.quote or '"').removeprefix("none")
    filled = np.flatnonzero(~is_no_row(lines, Dialect(",", quote), settings.comments))
    filled = filled[filled >= skip][: _SAMPLE_ROWS + is_marked(lines[: 10 * _SAMPLE_ROWS]).sum()].tolist()
    texts = lines[: filled[-1] + 1 if filled else len(lines)].to_pylist()
    marked = [at for at in np.flatnonzero(is_marked(lines[: len(texts)])).tolist() if at >= skip]
    # Lines such as "#python,ann" may be data or comments, so they decide nothing unless there are no others.
    sure = filled if settings.comments is False else sorted({*filled} - {*marked})
    sure = sure or [at for at in filled if re.search(r"\d", texts[at])]
    given = settings.delimiter or (declared and declared[1])
    dialect = Dialect(given or _delimiter("".join(texts[at] for at in sure), quote, wanted), quote)

    every, comments = _split(texts, filled, dialect), [texts[at] for at in marked]
    rows = {at: every[at] for at in sure if at in every}
    if not rows:
        return Layout(dialect, [], False, len(texts), comments, [])
    if any(re.match(r"(?i)%+\s*MatrixMarket", text) for text in comments):
        size, *data = rows.values()
        return Layout(dialect, [""] * _usual_width(data or [size]), False, min(rows) + 1, comments, data)
    width = _usual_width(rows.values())
    # What comes before the first row that could be data is a title. A damaged first row counts, to be reported.
    could_be_data = [at for at, row in every.items() if _has_figure(row) or (len(row) == width and _filled(row) > 1)]
    leading = [at for at in marked if at < next((line for line in could_be_data if line in rows), min(rows))]
    bare = [re.sub(r"^[#% \t]+(Fields: )?", "", text) for text in texts[: max(leading, default=0) + 1]]
    commented = {
        at: cells
        for at, cells in _split(bare, leading[-_TITLE_ROWS:], dialect).items()
        if len(cells) == width and not _has_figure(cells)
        if wanted or texts[at].startswith("#Fields: ") or all(map(is_header_word, filter(None, cells[:2])))
    }
    header = None if settings.header is False else _header(every, rows, commented, wanted, bool(settings.header))
    if header is None:
        first = could_be_data[0] if could_be_data and settings.header is None else skip
        return Layout(dialect, [""] * width, False, first, comments, [rows[at] for at in rows if at >= first])
    at, names = header
    data = [cells for line, cells in rows.items() if line > at]
    if settings.header is None and _are_numbered(names):
        return Layout(dialect, ["Unnamed: 0" * (not names[0]), *[""] * (width - 1)], False, at + 1, comments, data)
    used = max(index for index, name in enumerate(names) if name) + 1
    names = names if sum(any(cells[used:]) for cells in data) * 2 > len(data) else names[:used]
    return Layout(dialect, names, True, at + 1 + "".join(names).count("\n"), comments, data)


def _delimiter(text: str, quote: str, wanted: Sequence[str]) -> str:
    """Returns the delimiter under which a line has the `wanted` names, or else the first that splits most lines alike.

    Neither DuckDB's sniffer nor the csv module's finds one below a title, and DuckDB's does not know spaces.
    """
    if quote:
        text = re.sub(rf"{quote}([^{quote}]*){quote}", lambda cell: re.sub(r"[\s;,|:]", "_", cell[1]), text)
    lines, best, best_score, best_width = text.split("\n")[:-1], ",", 0.0, 0
    if len(wanted) == 1 and _hits(lines[:_TITLE_ROWS], wanted):
        return ","  # a single column
    for mark in _DELIMITERS:
        rows = [line.split(None if mark == SPACES else mark) for line in lines]
        if wanted and any(_hits(cells, wanted) == len(wanted) for cells in rows[:_TITLE_ROWS]):
            return mark
        width = _usual_width(rows)
        alike = [cells for cells in rows if len(cells) == width > 1]
        # "1 2<tab>3" and "1 2 0,5" are separated by spaces, though a tab or a comma splits them evenly too.
        if not alike or all(re.fullmatch(r"\d+\s+\d+(\s.*)?", cells[0]) for cells in alike):
            continue
        has_the_header = len(alike) == len(rows) and best not in lines[0]  # as above rows such as "Lee, Ann|Ray, Bob"
        is_likelier = mark != SPACES and best_width > 0 and (width > best_width or has_the_header)
        if (score := len(alike) / len(rows)) > best_score + (0 if is_likelier else _CLEARLY_MORE_EVEN):
            best, best_score, best_width = mark, score, width
    return best


def _split(texts: list[str], starts: list[int], dialect: Dialect) -> dict[int, Cells]:
    """Returns the cells of the rows that start at these lines and are not blank, by line."""
    [(_, lines)] = numbered_lines([dialect.simplified("".join(texts).encode())], "")
    if not len(kept := np.array(starts, int)[~is_no_row(lines, dialect, False)[starts]]):
        return {}
    rows = whole_rows(lines, kept, dialect, 0)
    found = zip(rows.lines.tolist(), rows.cells(np.arange(len(rows.lines))), strict=True)
    return {at: cells for at, cells in found if any(cells)}


def _header(
    every: dict[int, Cells], rows: dict[int, Cells], commented: dict[int, Cells], wanted: Sequence[str], is_sure: bool
) -> tuple[int, Cells] | None:
    """Returns the line with the most `wanted` names, or else the first full row if it reads like names, and its cells.

    `rows` are those of `every` that cannot be comments. `commented` are comments such as "# FromNodeId ToNodeId".
    """
    named = [*every.items()][:_TITLE_ROWS] + [each for each in commented.items() if _hits(each[1], wanted)]
    if _hits((best := max(named, key=lambda each: _hits(each[1], wanted)))[1], wanted):
        return best
    width, fill = _usual_width(rows.values()), sorted(map(_filled, rows.values()))[len(rows) // 2]
    full = [at for at in rows if len(rows[at]) == width and _filled(rows[at]) >= max(fill - 1, min(width, 2))]
    worded = list(takewhile(lambda at: not _has_figure(rows[at]), full or rows))
    at = (full or [*rows])[0]
    if 0 < len(worded) < min(len(full), 6):  # as when a row of units follows, or one of groups leads
        at = max(worded, key=lambda line: sum(map(is_header_word, rows[line])))
    below = [cells for line, cells in rows.items() if line > at and cells != rows[at]]
    if is_sure or (wanted and worded == full) or _reads_as_names(rows[at], below):
        return at, rows[at]
    return None if wanted else max(commented.items(), default=None)


def _reads_as_names(row: Cells, below: list[Cells]) -> bool:
    """Whether a row names the columns, as "from,to" does, and is not a row of ids that are words, as "ann,bob" is."""
    cells, values = [*filter(None, row)], {cell for other in below for cell in other if cell}
    if _are_numbered(row):  # with no index before it, "0,1" may be an edge
        return not row[0] or (len(below) > 1 and not any(_has_figure(other[:2]) for other in below))
    if any(cell and cell in other[:2] for other in below for cell in row[:2]):
        return False
    shapes = {re.sub(r"\d+", "0", value) for value in values}
    usual = sum(is_header_word(cell) and re.sub(r"\d+", "0", cell) not in shapes for cell in cells)
    if _has_figure(row):
        return usual > max(1, len(cells) // 2)
    columns = ([*filter(None, each)] for each in zip_longest(*below))
    return (
        any(sum(bool(FIGURE.fullmatch(cell)) for cell in column) > 0.8 * len(column) for column in columns)
        or (not re.search(r"\d", "".join(cells)) and sum(bool(re.search(r"\d", v)) for v in values) > 0.9 * len(values))
        or ("".join(cells[:2]).lower() in ("uv", "ij") and any(len(value) > 1 for value in values))
        or (usual * 2 >= len(cells) and sum(map(is_header_word, values)) * 2 <= len(values))
    )


def _are_numbered(row: Cells) -> bool:
    """Whether a row is "0,1" or ",0,1", as pandas writes for columns that have no names."""
    cells = row if row[0] else row[1:]
    return len(cells) > 1 and cells == [str(number) for number in range(len(cells))]


def _usual_width(rows: Iterable[Cells]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _filled(cells: Cells) -> int:
    return sum(map(bool, cells))


def _has_figure(cells: Cells) -> bool:
    """Whether a row has a number or a time, as a header does not."""
    return any(len(cell) < 60 and FIGURE.fullmatch(cell) for cell in cells)


def _hits(cells: Cells, wanted: Sequence[str]) -> int:
    """Returns how many of the `wanted` names a row has."""
    folded = set(map(fold, cells)) if wanted else set()
    return sum(fold(name) in folded for name in wanted)
