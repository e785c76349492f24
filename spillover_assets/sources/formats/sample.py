"""A text file's first lines: which are comments, and what separates the fields of the rest."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from spillover_assets.config.sources import FileFormat
from spillover_assets.sources.formats.fields import SPACES, Dialect, Rows
from spillover_assets.sources.formats.records import SPREADSHEET_ERRORS, fold
from spillover_assets.sources.vocabulary import is_header_word

TITLE_ROWS = 50
FIGURE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ TZeE]*|.*\d:\d\d.*|.*\d[ -][A-Za-z]{3,9}[ -]\d+|[A-Za-z]{3,9} \d+, \d+")

_DELIMITERS = ("\t", ";", ",", "|", "\x01", "::", SPACES)
_SAMPLE_ROWS = 100
_CLEARLY_MORE_EVEN = 0.3
_DECIMAL_COMMA = re.compile(r"(\S*\d,\d+|[^,]*)(\s+(\S*\d,\d+|[^,\s]+))*\s*")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def has_figure(self) -> bool:
        return any(len(cell) < 60 and FIGURE.fullmatch(cell) for cell in self.cells)


@dataclass(frozen=True)
class Sample:
    lines: list[str]
    dialect: Dialect
    rows: list[Row]  # neither blank nor comments
    comments: dict[int, str]  # by line


def take_sample(block: bytes, settings: FileFormat, wanted: Sequence[str]) -> Sample:
    lines = _first_lines(block, settings.skip or 0)
    declared = _take_declared_delimiter(lines)
    comments = {} if settings.comments is False else _take_comments(lines, every=bool(settings.comments))
    quote = {None: '"', "none": ""}.get(settings.quote, settings.quote or "")
    given = settings.delimiter or declared
    judged = _without_marked(lines) if settings.comments is None else lines
    dialect, rows = _choose_dialect(judged, [given] if given else _DELIMITERS, quote, wanted)
    if rows and settings.comments is None:
        width = usual_width(rows)
        if judged != lines:
            rows = [row for row in split_rows(lines, dialect) if len(row.cells) == width or not _is_marked(row)]
        while len(rows) > 1 and _is_unspaced_comment(rows):
            line = rows.pop(0).line
            comments[line] = lines[line]
    return Sample(lines, dialect, rows, comments)


def _without_marked(lines: list[str]) -> list[str]:
    """Blanks lines such as "#python,ann", which may be comments, unless they are the only data in the sample."""
    unmarked = ["" if line.startswith(("#", "%")) else line for line in lines]
    return unmarked if any(map(str.strip, unmarked)) or not re.search(r"\d", "".join(lines)) else lines


def _first_lines(block: bytes, skip: int) -> list[str]:
    """Enough lines to detect the layout from, however many comments come first. Skipped lines become blank."""
    lines: list[str] = []
    plain = marked = 0
    for match in re.finditer(rb".*\n", block):
        line = match[0][:-1].decode() if len(lines) >= skip else ""
        lines.append(line)
        if not line.startswith(("#", "%")):
            plain += bool(line.strip(' \t,;|"\x1f'))
        elif line[1:2] not in " #%":
            marked += 1
        if plain == _SAMPLE_ROWS or marked == _SAMPLE_ROWS * 10:
            break
    return lines


def _take_declared_delimiter(lines: list[str]) -> str | None:
    """Returns the delimiter that Excel's "sep=;" line declares, if there is one, and blanks that line."""
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE) if lines else None
    if declared is None:
        return None
    lines[0] = ""
    return declared[1]


def _take_comments(lines: list[str], every: bool) -> dict[int, str]:
    mark = re.compile(r"\s*[#%]" if every else r"\s*[#%]([ #%]|$|MatrixMarket)|```")
    comments = {number: line for number, line in enumerate(lines) if mark.match(line)}
    for number in comments:
        lines[number] = ""
    return comments


def split_rows(lines: Sequence[str], dialect: Dialect) -> list[Row]:
    rows = Rows("\n".join([*lines, ""]).encode() or b"\n", dialect)
    return [Row(int(line), cells) for line, cells in zip(rows.lines, rows.cells(len(rows)), strict=True) if any(cells)]


def usual_width(rows: Sequence[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _choose_dialect(
    lines: list[str], delimiters: Sequence[str], quote: str, wanted: Sequence[str]
) -> tuple[Dialect, list[Row]]:
    """The delimiter that finds the wanted names, or else the first that splits most rows alike."""
    text = "\n".join(lines)
    present = [mark for mark in delimiters if mark in text or (mark == SPACES and "\t" in text)]
    if (
        len(delimiters) > 1
        and len(wanted) == 1
        and fold(wanted[0]) in (fold(line.strip('"')) for line in lines[:TITLE_ROWS])
    ):
        present = []  # a single column
    best: tuple[float, Dialect, list[Row]] | None = None
    for delimiter in present:
        dialect = Dialect(delimiter, quote)
        rows = split_rows(lines, dialect)
        if not rows:
            continue
        if wanted and any(hits(row, wanted) == len(wanted) and len(row.cells) > 1 for row in rows[:TITLE_ROWS]):
            return dialect, rows
        score = _evenness(rows, delimiter, lines)
        is_wider = best is not None and delimiter != SPACES and usual_width(rows) > usual_width(best[2])
        if len(delimiters) == 1 or score > (best[0] if best else 0) + (0 if is_wider else _CLEARLY_MORE_EVEN):
            best = score, dialect, rows
    if best:
        return best[1:]
    dialect = Dialect(delimiters[0] if len(delimiters) == 1 else ",", quote)
    return dialect, split_rows(lines, dialect)


def _evenness(rows: list[Row], delimiter: str, lines: list[str]) -> float:
    width = usual_width(rows)
    alike = [row for row in rows if len(row.cells) == width]
    if width == 1:
        return 0
    # "1 2<tab>3" and "1 2 0,5" are separated by spaces, though a tab or a comma splits them evenly too.
    is_headed = (
        len(alike) > 1 and not alike[0].has_figure and not any(re.search(r"\s", cell) for cell in alike[0].cells)
    )
    if (
        delimiter != SPACES
        and not is_headed
        and all(re.fullmatch(r"\d+\s+\d+(\s.*)?", row.cells[0]) for row in alike[-5:])
    ):
        return _CLEARLY_MORE_EVEN + 0.01 if delimiter == "\t" or _DECIMAL_COMMA.fullmatch(lines[alike[-1].line]) else 1
    return len(alike) / len(rows)


def hits(row: Row, wanted: Sequence[str]) -> int:
    cells = {fold(cell) for cell in row.cells} if wanted else set()
    return sum(fold(name) in cells for name in wanted)


def _is_marked(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%")) and row.cells[0] not in SPREADSHEET_ERRORS


def start_with_figures(rows: list[Row]) -> bool:
    cells = [row.cells[0] for row in rows if row.cells[0] and not _is_marked(row)]
    return len(cells) * 2 > len(rows) and all(map(FIGURE.fullmatch, cells[len(cells) // 4 : -1] or cells))


def _is_unspaced_comment(rows: list[Row]) -> bool:
    """Tells "#Made by hand" from a first row whose id is "#python", and from a header whose first column is "#"."""
    first = rows[0]
    if not _is_marked(first) or first.cells[0] in "#%":
        return False
    if start_with_figures(rows[1:]):
        return True
    return (rows[-1].has_figure and not first.has_figure) or all(map(is_header_word, first.cells))
