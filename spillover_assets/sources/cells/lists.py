"""Splits the cells that name several recipients, however the list is spelled."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.sources.cells.ids import GROUPED, OBJECT, all_match, as_text, text_bytes
from spillover_assets.sources.formats.nested import cell_text
from spillover_assets.sources.formats.printed import QUOTED, parsed
from spillover_assets.sources.formats.records import Indices

MARKS = '[{(";,| \n\t\x02'
"""A cell with none of these is one id."""

_SURE_SEPARATORS = ";\n\t\x02"  # Hive parts the items of an array with the last
_SEPARATORS = ";,|\n\t\x02 "
_BRACKETED = re.compile(
    r'(?:c|list|(frozen)?set|array|\w*Array|List)\(.*\)|---\s.*|\[.*\]|\{.*\}|\(.*\)|".*"', re.DOTALL
)
_EMPTY_IN_R = ("character(0)", "integer(0)", "numeric(0)")
_THOUSANDS = re.compile(r"[1-9]\d?(,\d{3})*,0\d\d(,\d{3})*")


def split_lists(
    column: pa.Array, sources: pa.Array, separator: str | None, nobody: Collection[str]
) -> tuple[pa.Array, Indices] | None:
    """The items of all cells, each with the number of its row. None if no cell is a list.

    `sources` are single users, so they show what one id looks like. Words for `nobody`, such as [deleted], stay whole.
    """
    if _is_list(column.type):
        rows = np.arange(len(column))
        while _is_list(column.type):
            rows, column = rows.repeat(pc.list_value_length(column).fill_null(0).to_numpy()), column.flatten()
        return column, rows
    if separator == "none" or pa.types.is_primitive(column.type):
        return None
    text = as_text(column)
    content, marks = text_bytes(text), [*MARKS, *filter(None, [separator])]
    if not any(mark.encode() in content for mark in marks):
        return None
    coded = text.dictionary_encode()
    cells: list[str] = coded.dictionary.to_pylist()
    users: set[str] = set(sources.drop_null().unique().to_pylist())
    whole = {*nobody, *(() if separator else users)}
    marked = [cell for cell in cells if cell not in whole and any(mark in cell for mark in marks)]
    forms = {user[0] + user[-1] for user in users if _BRACKETED.fullmatch(user)}
    bracketed = [cell for cell in marked if _BRACKETED.fullmatch(cell) and cell[0] + cell[-1] not in forms]
    spaced = separator != " " and any(" " in user for user in users)
    lists = {cell: _items(cell, spaced) for cell in bracketed} | {cell: list[str]() for cell in _EMPTY_IN_R}
    rest = [cell for cell in marked if cell not in lists]
    separators = [separator] if separator else _separators(text, set(cells), users, set(rest))
    for cell in rest if separators else ():
        if separator or not _THOUSANDS.fullmatch(cell):
            lists[cell] = _pieces(cell, separators)
    if lists.keys().isdisjoint(marked):
        return None
    items = pa.array([lists.get(cell, [cell]) for cell in cells], pa.list_(pa.string())).take(coded.indices)
    return split_lists(items, sources, None, ())


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_nested(kind) and hasattr(kind, "value_type")


def _items(cell: str, ids_have_spaces: bool) -> list[str]:
    """The items between brackets. An object, or a list that was shortened with "...", stays whole to be refused."""
    if cell.startswith("---"):  # YAML, as Rails stores a list
        return [item.strip("'\"") for item in re.findall(r"^- +(.+)", cell, re.MULTILINE)]
    cell = re.sub(r"^\w+(?=\((?![\[{]))", "", cell)  # without its name, c(1, 2) is a tuple
    if (value := parsed(cell)) is cell:
        if re.search(OBJECT, cell):
            return [cell]
        # PostgreSQL, Spark and NumPy print no quotes: {a,"b c"}, [a, b] and [1 2].
        pieces = _pieces(cell[1:-1] if cell[0] == "(" else cell, [*"[]{},;\n", *" " * (not ids_have_spaces)])
        value = [parsed(piece) if piece[0] in "\"'" else piece for piece in pieces]
    items = list(_flattened(value))
    return [cell] if "..." in items else [re.sub(r"^(\d+)[L.]$", r"\1", item) for item in items]


def _flattened(value: Any) -> Iterator[str]:
    if isinstance(value, str) and value.startswith("["):  # JSON that was encoded twice
        value = parsed(value)
    if isinstance(value, list):
        for item in value:
            yield from _flattened(item)
    elif value != {} and (text := cell_text(value)):
        yield text


def _kind(user: str) -> tuple[bool, ...]:
    """What ids of one log tend to have in common."""
    return ("@" in user,) if "@" in user else (user.isdigit(), " " in user, bool(re.search(r"\d", user)))


def _pieces(text: str, separators: list[str]) -> list[str]:
    """Splits at any of the separators, but not inside quotes, as in "Lee, Ann" <ann@example.org>."""
    between = "|".join(map(re.escape, separators)) or "(?!)"
    pieces = re.findall(rf"((?:{QUOTED}|(?!{between}).)*)(?:{between}|$)", text, re.S)
    return [piece.strip() for piece in pieces if piece.strip()]


def _separators(text: pa.Array, cells: set[str], users: set[str], marked: set[str]) -> list[str]:
    """The marks that separate ids here, and are not part of them as in "auth0|52" or "Lee, Ann".

    A mark separates if it parts known ids more often than sources have it. If no source has it, it is enough that all
    pieces look like the sources.
    """
    known, found = users | (cells - marked), list[str]()
    kinds = set(map(_kind, users)) if marked else set()
    for mark in _SEPARATORS:
        split = [pieces for cell in marked if mark in cell and len(pieces := _pieces(cell, [*found, mark])) > 1]
        within = sum(len(_pieces(user, [mark])) > 1 for user in users if mark in user)
        parting = sum(not known.isdisjoint(pieces) for pieces in split)
        like_sources = (_kind(piece) in kinds for pieces in split for piece in pieces)
        if mark == " ":  # two plain words may be one name, but two addresses or two numbered ids are not
            are_ids = bool(split) and all(map(any, kinds)) and all(like_sources)
            is_separator = not found and not within and (are_ids or 2 * sum(map(known.issuperset, split)) > len(split))
        elif (
            mark == ","
            and all_match(text, GROUPED)
            and (any(len(user) > 3 for user in users) or ",0" in "".join(marked))
        ):
            is_separator = False  # a spreadsheet's 12,345
        else:
            like_ids = mark in _SURE_SEPARATORS or all(like_sources)
            is_separator = parting > within or (not within and like_ids and any(mark in cell for cell in marked))
        found += [mark] * is_separator
    return found
