"""A sheet of an Excel workbook, turned into text so that titles and headers are found as in any other table."""

import re
import warnings
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.sources.formats.delimited import Delimited
from spillover_assets.sources.formats.fields import UNIT_SEPARATOR
from spillover_assets.sources.formats.packing import data_files, refuse_expansion
from spillover_assets.sources.formats.records import match_names

_BYTES_OF_A_ROW, _BYTES_OF_A_CELL = 56, 8  # in a list
_EXACT_DIGITS = 15  # Excel rounds longer numbers


def open_sheet(path: Path, settings: FileFormat, wanted: Sequence[str], label: str) -> Delimited:
    """The sheet that is named; or else the only one with data, or the only one with the wanted columns."""
    data_files(path, label, None, is_log=False)  # refuses a workbook that expands past the limit
    texts = _sheet_texts(path, settings.sheet, label)
    sheets = {name: _as_table(text, settings, wanted, label) for name, text in texts.items()}
    filled = [name for name, sheet in sheets.items() if sheet.names] or list(sheets)[:1]
    fitting = [name for name in filled if all(match_names(column, sheets[name].names) for column in wanted)]
    if len(fitting or filled) != 1:
        raise SpilloverError(f"{label}: set sheet to one of {', '.join(fitting or filled)}.")
    return sheets[(fitting or filled)[0]]


def _as_table(text: bytes, settings: FileFormat, wanted: Sequence[str], label: str) -> Delimited:
    settings = settings.model_copy(update={"delimiter": UNIT_SEPARATOR, "quote": "none"})
    table = Delimited(lambda: iter([text]), text, settings, wanted, label)
    table.unit = "row"
    return table


def _sheet_texts(path: Path, wanted: str | None, label: str) -> dict[str, bytes]:
    from openpyxl import load_workbook

    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            names = [sheet.title for sheet in sheets]
            visible = [index for index, sheet in enumerate(sheets) if sheet.sheet_state == "visible"]
            chosen = visible if wanted is None else match_names(wanted, names)
            texts = {names[index]: _sheet_text(sheets[index], path.stat().st_size, label) for index in chosen}
    except SpilloverError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise SpilloverError(f"{label}: the workbook cannot be read ({error}). Save it again, or as CSV.") from error
    if not texts:
        hint = suggestion(wanted or "", names)
        raise SpilloverError(f'{label}: there is no sheet "{wanted}".{hint} The sheets are {", ".join(names)}.')
    return texts


def _sheet_text(sheet: Any, packed: int, label: str) -> bytes:
    """A workbook keeps repeated text once and leaves out empty cells, so the text too is held against the limit."""
    sheet.reset_dimensions()  # some writers record a wrong size
    rows, size, longest = [], 0, 1
    for row in sheet.iter_rows():
        rows.append(cells := [_cell_text(cell) for cell in row])
        size, longest = size + sum(map(len, cells)), max(longest, len(cells))
        refuse_expansion(label, size + len(rows) * (_BYTES_OF_A_CELL * longest + _BYTES_OF_A_ROW), packed)
    filled = {index for row in rows for index, cell in enumerate(row) if cell} or {0}
    first, width = min(filled), max(filled) + 1
    return "".join(UNIT_SEPARATOR.join((row + [""] * width)[first:width]) + "\n" for row in rows).encode()


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float) and abs(value) >= 10**_EXACT_DIGITS:
        return f"{value:.{_EXACT_DIGITS}E}"
    if isinstance(value, int | float) and value == int(value):
        digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format or "") else 1
        return f"{int(value):0{digits}}"
    return re.sub(r"[\r\n\x1f]+", " ", str(value))
