"""Finds the rows of JSON that wraps them in an object, as in {"exported": "...", "messages": [{...}, {...}]}."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.sources.formats.records import holds
from spillover_assets.sources.vocabulary import likeness

Location = tuple[str, ...]
"""The keys that lead to the rows. The key * stands for each key or item."""

_ROLES = ("time", "source", "target")
_DEEPEST = 5
_SAMPLED_ROWS = 200


def rows_at(value: Any, location: Location) -> list[Any]:
    """Returns the items of the list at these keys, or the values of an object that has its rows under their ids."""
    if not location:
        return list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    inner = rows_at(value, ()) if location[0] == "*" else [value.get(location[0])] if isinstance(value, dict) else []
    return [row for each in inner for row in rows_at(each, location[1:])]


def with_rows_as_objects(value: Any) -> Any:
    """Rewrites a table that is kept by columns, or as lists under one header, as pandas writes it.

    >>> with_rows_as_objects({"a": {"0": 1, "1": 2}, "b": {"0": 3, "1": 4}})
    {'rows': [{'a': 1, 'b': 3}, {'a': 2, 'b': 4}]}
    >>> with_rows_as_objects({"columns": ["a", "b"], "data": [[1, 3]]})
    {'data': [{'a': 1, 'b': 3}]}
    """
    match value:
        case {"columns": [str(), *_] as names, "data": [list(), *_] as rows}:
            return {"data": [dict(zip(map(str, names), rows_at(row, ()), strict=False)) for row in rows]}
        case dict() if len(value) > 1 and isinstance(first := next(iter(value.values())), dict) and first:
            are_alike = all(isinstance(column, dict) and column.keys() == first.keys() for column in value.values())
            if are_alike and all(key.isdigit() and not isinstance(cell, dict) for key, cell in first.items()):
                return {"rows": [{name: column[index] for name, column in value.items()} for index in first]}
    return value


def find_rows(
    objects: list[Any], wanted: Sequence[str], table: str | None, keys: Callable[[Any], list[str]], label: str
) -> Location | None:
    """Returns where the rows are inside the file's first objects, or None if those objects are the rows themselves.

    Rows have over half of the `wanted` columns, or with none wanted, of `_ROLES`. `keys` names a row's fields.
    """

    def hits(items: list[Any]) -> int:
        names = {name for item in items[:: len(items) // _SAMPLED_ROWS + 1] for name in keys(item)}
        return sum(any((holds if wanted else likeness)(name, each) for name in names) for each in wanted or _ROLES)

    half = len(wanted or _ROLES) / 2
    found = defaultdict[Location, list[Any]](list)
    for location, items in (each for value in objects for each in _collections(value, ())):
        found[location] += items
    names = [".".join(location) for location in found]
    if table is not None:
        if table not in names and "*" not in table:
            hint = suggestion(table, names) or f" Its lists are: {', '.join(names) or 'none'}."
            raise SpilloverError(f'{label}: there is no list "{table}".{hint}')
        return dict(zip(names, found, strict=True)).get(table, tuple(table.split(".")))
    if hits(objects) > half and (wanted or len(objects) > 1):  # a lone object is hardly a log
        return None
    fitting = [location for location, items in found.items() if hits(items) > half]
    fitting = [each for each in fitting if not any(other != each and each[: len(other)] == other for other in fitting)]
    if len(fitting) > 1:
        listed = " or ".join(".".join(each) for each in fitting[:5])
        raise SpilloverError(
            f"{label}: the rows could be those under {listed}. Set table to one of them, with * for any key."
        )
    is_empty_page = len(objects) == 1 and not any(found.values()) and hits(objects) < 2
    return next(iter(fitting or found), None) if fitting or is_empty_page else None


def _collections(value: Any, location: Location) -> Iterator[tuple[Location, list[Any]]]:
    """Yields each place that has objects in a list or under their ids, and those objects."""
    items = rows_at(value, ())[:_SAMPLED_ROWS]
    if isinstance(value, dict | list) and all(isinstance(item, dict) for item in items) and (items or value == []):
        yield location, items
    for key, inner in zip(value if isinstance(value, dict) else "*" * len(items), items, strict=False):
        if len(location) < _DEEPEST:
            yield from _collections(inner, (*location, "*" if re.search(r"\d{3}", key) else key))  # a date or an id
