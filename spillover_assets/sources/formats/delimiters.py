"""Takes a sample of a text file's first lines, and finds the delimiter that splits them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from spillover_assets.sources.formats.fields import SPACES, Dialect, Row, read_rows
from spillover_assets.sources.formats.records import SPREADSHEET_ERRORS, fold

TITLE_ROWS = 50
FIGURE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ TZeE]*|.*\d:\d\d.*|.*\d[ -][A-Za-z]{3,9}[ -]\d+|[A-Za-z]{3,9} \d+, \d+")

_DELIMITERS = ("\t", ";", ",", "|", "\x01", "::", SPACES)
_SAMPLE_ROWS, _SAMPLE_LINES = 100, 100_000
_CLEARLY_MORE_EVEN = 0.3
_DECIMAL_COMMA = re.compile(r"(\S*\d,\d+|[^,]*)(\s+(\S*\d,\d+|[^,\s]+))*\s*")


def first_lines(lines: pa.Array, skip: int) -> list[str]:
    """Returns enough lines to find the layout from, however many comments come first. Skipped lines become blank."""
    sample, rows = [""] * min(skip, len(lines)), 0.0
    for line in lines[skip : skip + _SAMPLE_LINES]:
        sample.append(text := line.as_py()[:-1])
        rows += 0.1 * (text[1:2] not in " #%") if is_marked(text) else bool(text.strip(' \t,;|"\x1f'))
        if rows >= _SAMPLE_ROWS:
            break
    return sample


def is_marked(text: str) -> bool:
    """Whether a line starts as a comment does. It may also start with an id, such as #python."""
    return text.startswith(("#", "%")) and not text.startswith(SPREADSHEET_ERRORS)


def split_rows(lines: Sequence[str], dialect: Dialect) -> list[Row]:
    """Returns the rows that are not blank. Backslashes are escapes if more rows then have the same width."""
    texts = pa.array([dialect.simplified(f"{line}\n".encode()) for line in lines], pa.string())
    starts = [at for at, line in enumerate(lines) if line]
    dialects = [replace(dialect, escapes=each) for each in sorted({False, "\\" in "".join(lines)})]
    readings = ([row for row in read_rows(texts, starts, each) if any(row.cells)] for each in dialects)
    return max(readings, key=lambda rows: [len(row.cells) for row in rows].count(usual_width(rows)))


def usual_width(rows: Sequence[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def has_figure(row: Row) -> bool:
    """Whether a row has a number or a time, as a header does not."""
    return any(len(cell) < 60 and FIGURE.fullmatch(cell) for cell in row.cells)


def hits(row: Row, wanted: Sequence[str]) -> int:
    """Returns how many of the `wanted` names a row has."""
    cells = {fold(cell) for cell in row.cells} if wanted else set()
    return sum(fold(name) in cells for name in wanted)


def find_delimiter(lines: list[str], quote: str, wanted: Sequence[str]) -> str:
    """Returns the delimiter under which a row has the `wanted` names, or else the first that splits most rows alike."""
    if len(wanted) == 1 and fold(wanted[0]) in (fold(line.strip('"')) for line in lines[:TITLE_ROWS]):
        return ","  # a single column
    text, best, best_score, best_width = "\n".join(lines), ",", 0.0, 0
    for delimiter in (mark for mark in _DELIMITERS if mark in text or (mark == SPACES and "\t" in text)):
        rows = split_rows(lines, Dialect(delimiter, quote))
        if wanted and any(hits(row, wanted) == len(wanted) and len(row.cells) > 1 for row in rows[:TITLE_ROWS]):
            return delimiter
        score, width = _evenness(rows, delimiter), usual_width(rows)
        is_wider = delimiter != SPACES and width > best_width > 0
        if score > best_score + (0 if is_wider else _CLEARLY_MORE_EVEN):
            best, best_score, best_width = delimiter, score, width
    return best


def _evenness(rows: list[Row], delimiter: str) -> float:
    """Returns the share of the rows that have the usual number of fields."""
    width = usual_width(rows)
    alike = [row for row in rows if len(row.cells) == width]
    if width < 2:
        return 0
    # "1 2<tab>3" and "1 2 0,5" are separated by spaces, though a tab or a comma splits them evenly too.
    is_headed = len(alike) > 1 and not has_figure(alike[0]) and not re.search(r"\s", "".join(alike[0].cells))
    has_spaced_ids = all(re.fullmatch(r"\d+\s+\d+(\s.*)?", row.cells[0]) for row in alike[-5:])
    if delimiter != SPACES and not is_headed and has_spaced_ids:
        return _CLEARLY_MORE_EVEN + 0.01 if delimiter == "\t" or _DECIMAL_COMMA.fullmatch(alike[-1].text) else 1
    return len(alike) / len(rows)
