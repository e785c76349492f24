"""Works out from a text file's first lines what separates its fields, and where its header and data are."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from spillover_assets.config.sources import FileFormat
from spillover_assets.sources.fields import DATE_THEN_CLOCK, SPACES, Dialect, Rows
from spillover_assets.sources.records import SPREADSHEET_ERRORS, fold
from spillover_assets.sources.vocabulary import is_header_word

_DELIMITERS = ("\t", ";", ",", "|", "\x01", "::", SPACES)
_SAMPLE_ROWS = 100
_TITLE_ROWS = 50
_CLEARLY_MORE_EVEN = 0.3
_FIGURE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ TZeE]*|.*\d:\d\d.*|.*\d[ -][A-Za-z]{3,9}[ -]\d+|[A-Za-z]{3,9} \d+, \d+")
_DECIMAL_COMMA = re.compile(r"(\S*\d,\d+|[^,]*)(\s+(\S*\d,\d+|[^,\s]+))*\s*")


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    names: list[str]
    has_header: bool
    lines_above_data: int
    comments: list[str]
    starts_with_figures: bool = False  # whether the first column holds numbers or times


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def has_figure(self) -> bool:
        return any(len(cell) < 60 and _FIGURE.fullmatch(cell) for cell in self.cells)


def find_layout(block: bytes, settings: FileFormat, wanted: Sequence[str]) -> Layout:
    """`wanted` are the column names that the caller is after: a row that has them is the header."""
    lines = _first_lines(block, settings.skip or 0)
    declared = _take_declarations(lines)
    comments = {} if settings.comments is False else _take_comments(lines, every=bool(settings.comments))
    quote = {None: '"', "none": ""}.get(settings.quote, settings.quote or "")
    given = settings.delimiter or declared
    dialect, rows = _choose_dialect(lines, [given] if given else _DELIMITERS, quote, wanted)
    notes = list(comments.values())
    if not rows:
        return Layout(dialect, [], False, len(lines), notes)

    width = _usual_width(rows)
    while len(rows) > 1 and settings.comments is None and _is_unspaced_comment(rows, width):
        line = rows.pop(0).line
        comments[line] = lines[line]
    if any(re.match(r"%+\s*MatrixMarket", note, re.IGNORECASE) for note in notes) and len(rows) > 1:
        return Layout(dialect, [""] * _usual_width(rows[1:]), False, rows[1].line, notes)  # after the matrix's size

    header = None if settings.header is False else _find_header(rows, width, wanted, bool(settings.header))
    if header is not None:
        below = [row for row in rows if row.line > header.line]
        dialect, names = _fit_header(header, below, dialect, lines)
        first_line = below[0].line + 1 if below and _is_underline(below[0]) else _line_after(header)
        return Layout(dialect, names, True, first_line, notes, _start_with_figures(below))
    first = rows[0] if settings.header is False else next((row for row in rows if _is_data(row, width)), rows[0])
    names = _commented_header([text for line, text in comments.items() if line < first.line], dialect, width, wanted)
    return Layout(
        dialect, names or [""] * width, bool(names), first.line, notes, _start_with_figures(rows[rows.index(first) :])
    )


def _first_lines(block: bytes, skip: int) -> list[str]:
    """Enough lines to judge by, however many comments lead. Lines that are set aside become blank."""
    lines: list[str] = []
    kept = 0
    for match in re.finditer(rb".*\n", block):
        line = match[0][:-1].decode() if len(lines) >= skip else ""
        lines.append(line)
        kept += bool(line.strip()) and not line.startswith(("# ", "% "))
        if kept == _SAMPLE_ROWS:
            break
    return lines


def _take_declarations(lines: list[str]) -> str | None:
    """Excel's "sep=;" line."""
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


def _split(lines: Sequence[str], dialect: Dialect) -> list[_Row]:
    rows = Rows("\n".join([*lines, ""]).encode() or b"\n", dialect)
    return [_Row(int(line), cells) for line, cells in zip(rows.lines, rows.cells(len(rows)), strict=True) if any(cells)]


def _usual_width(rows: Sequence[_Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _choose_dialect(
    lines: list[str], delimiters: Sequence[str], quote: str, wanted: Sequence[str]
) -> tuple[Dialect, list[_Row]]:
    """The delimiter that finds the wanted names, or else the first that splits most rows alike."""
    text = "\n".join(lines)
    present = [mark for mark in delimiters if mark in text or (mark == SPACES and "\t" in text)]
    if (
        len(delimiters) > 1
        and len(wanted) == 1
        and fold(wanted[0]) in (fold(line.strip('"')) for line in lines[:_TITLE_ROWS])
    ):
        present = []  # a single column
    best: tuple[float, Dialect, list[_Row]] | None = None
    for delimiter in present:
        dialect = Dialect(delimiter, quote)
        rows = _split(lines, dialect)
        if not rows:
            continue
        if wanted and any(_hits(row, wanted) == len(wanted) and len(row.cells) > 1 for row in rows[:_TITLE_ROWS]):
            return dialect, rows
        score = _evenness(rows, delimiter, lines)
        is_wider = best is not None and delimiter != SPACES and _usual_width(rows) > _usual_width(best[2])
        if len(delimiters) == 1 or score > (best[0] if best else 0) + (0 if is_wider else _CLEARLY_MORE_EVEN):
            best = score, dialect, rows
    if best:
        return best[1:]
    dialect = Dialect(delimiters[0] if len(delimiters) == 1 else ",", quote)
    return dialect, _split(lines, dialect)


def _evenness(rows: list[_Row], delimiter: str, lines: list[str]) -> float:
    width = _usual_width(rows)
    alike = [row for row in rows if len(row.cells) == width]
    if width == 1:
        return 0
    # "1 2<tab>3" and "1 2 0,5" are separated by spaces, though a tab or a comma splits them evenly too.
    if delimiter != SPACES and all(re.fullmatch(r"\d+\s+\d+(\s.*)?", row.cells[0]) for row in alike[-5:]):
        return _CLEARLY_MORE_EVEN + 0.01 if delimiter == "\t" or _DECIMAL_COMMA.fullmatch(lines[alike[-1].line]) else 1
    return len(alike) / len(rows)


def _hits(row: _Row, wanted: Sequence[str]) -> int:
    cells = {fold(cell) for cell in row.cells} if wanted else set()
    return sum(fold(name) in cells for name in wanted)


def _is_marked(row: _Row) -> bool:
    return row.cells[0].startswith(("#", "%")) and row.cells[0] not in SPREADSHEET_ERRORS


def _start_with_figures(rows: list[_Row]) -> bool:
    cells = [row.cells[0] for row in rows if row.cells[0] and not _is_marked(row)]
    return len(cells) * 2 > len(rows) and all(map(_FIGURE.fullmatch, cells[len(cells) // 4 : -1] or cells))


def _is_unspaced_comment(rows: list[_Row], width: int) -> bool:
    """Tells "#Nodes: 5" from a first row whose id is "#python", and from a header whose first column is "#"."""
    first = rows[0]
    if not _is_marked(first) or (first.cells[0] in "#%" and len(first.cells) == width):
        return False
    if len(first.cells) != width or _start_with_figures(rows[1:]):
        return True
    return (rows[-1].has_figure and not first.has_figure) or all(map(is_header_word, first.cells))


def _is_data(row: _Row, width: int) -> bool:
    """As against a title. A damaged first row is data, so that it is counted and rejected."""
    if row.filled == 1 and width > 1:
        return bool(_FIGURE.fullmatch(row.cells[0]))
    return len(row.cells) == width or row.cells[0][:1].isdigit() or (len(row.cells) > 1 and row.has_figure)


def _is_underline(row: _Row) -> bool:
    return all(re.fullmatch(r"[-=+: ]*", cell) for cell in row.cells)


def _find_header(rows: list[_Row], width: int, wanted: Sequence[str], is_promised: bool) -> _Row | None:
    top = rows[:_TITLE_ROWS]
    named = max(top, key=lambda row: _hits(row, wanted))
    if wanted and _hits(named, wanted) == len(wanted):
        return named
    usual_fill = sorted(row.filled for row in rows)[len(rows) // 2]
    full = [row for row in top if len(row.cells) >= width - 1 and row.filled >= max(usual_fill - 1, min(width, 2))]
    full = [row for row in full if len(row.cells) == width or not row.has_figure] or top
    first_data = next((index for index, row in enumerate(full) if row.has_figure), None)
    if first_data is None:
        first = next((row for row in full if len(row.cells) == width), full[0])
        below = [row for row in rows if row.line > first.line]
        return first if is_promised or wanted or _stands_out(first, below) else None
    candidates = [row for row in full[:first_data] if len(row.cells) == width or any(map(is_header_word, row.cells))]
    if candidates and (is_promised or _heads_figures(candidates[0], full, first_data)):
        return max(candidates, key=lambda row: (len(row.cells) == width, sum(map(is_header_word, row.cells))))
    is_named = _hits(named, wanted) or sum(map(is_header_word, full[0].cells)) > max(1, width // 2)
    return (named if _hits(named, wanted) else full[0]) if is_promised or is_named else None


def _heads_figures(row: _Row, rows: list[_Row], first_data: int) -> bool:
    """Words above figures are a header. Among ids that are now words and now numbers, they are one more row."""
    below = rows[first_data:]
    columns = zip(*(other.cells for other in below if len(other.cells) == len(below[0].cells)), strict=True)
    shares = [sum(bool(_FIGURE.fullmatch(cell)) for cell in cells) / max(1, sum(map(bool, cells))) for cells in columns]
    return (max(shares) > 0.8 and first_data <= 5 and not _recurs(row, rows)) or _stands_out(row, below)


def _recurs(row: _Row, below: list[_Row]) -> bool:
    """Whether a row's first ids come again, as a column's name would not."""
    return any(
        cell and cell in other.cells[:2] for other in below if other.cells != row.cells for cell in row.cells[:2]
    )


def _stands_out(row: _Row, below: list[_Row]) -> bool:
    """Whether a row of words above other words names the columns."""
    cells = [cell for cell in row.cells if cell]
    values = {cell for other in below if other.cells != row.cells for cell in other.cells if cell}
    if _recurs(row, below):
        return False
    if [cell.lower() for cell in cells[:2]] in (["u", "v"], ["i", "j"]) and any(len(value) > 1 for value in values):
        return True
    if values and not re.search(r"\d", "".join(cells)):
        numbered = sum(bool(re.search(r"\d", value)) for value in values)
        if numbered > 0.9 * len(values):
            return True
    shapes = {re.sub(r"\d+", "0", value) for value in values}
    usual = [cell for cell in cells if is_header_word(cell) and re.sub(r"\d+", "0", cell) not in shapes]
    return len(usual) * 2 >= len(cells) and sum(map(is_header_word, values)) * 2 <= len(values)


def _fit_header(header: _Row, below: list[_Row], dialect: Dialect, lines: list[str]) -> tuple[Dialect, list[str]]:
    """The names of the columns that the rows have, where a header is longer or shorter for a known reason."""
    names = header.cells
    extra = _usual_width(below) - len(names) if below else 0
    alike = [row for row in below if len(row.cells) == len(names) + extra]
    if extra == 1 and dialect.delimiter == SPACES and DATE_THEN_CLOCK.search(lines[alike[0].line].encode()):
        return replace(dialect, joins_clocks=True), names
    if extra == 1 and all(row.cells[0] == str(number) and row.cells[-1] for number, row in enumerate(below, 1)):
        return (dialect, ["", *names]) if len(below) > 1 else (dialect, names)  # R's row names
    if extra > 2 and len(alike) == len(below) > 2:  # one name for a list of features
        return dialect, names + [""] * extra
    used = max(index for index, cell in enumerate(names) if cell) + 1
    return dialect, names if sum(any(row.cells[used:]) for row in below) * 2 > len(below) else names[:used]


def _line_after(header: _Row) -> int:
    return header.line + 1 + sum(cell.count("\n") for cell in header.cells)


def _commented_header(comments: list[str], dialect: Dialect, width: int, wanted: Sequence[str]) -> list[str]:
    """Names in a comment, such as "# FromNodeId ToNodeId"."""
    for row in reversed(_split([text.lstrip("#% \t") for text in comments[-_TITLE_ROWS:]], dialect)):
        is_named = _hits(row, wanted) == len(wanted) if wanted else all(map(is_header_word, row.cells[:2]))
        if len(row.cells) == width and is_named and not row.has_figure:
            return row.cells
    return []
