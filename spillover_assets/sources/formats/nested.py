"""Fields inside a cell, as columns: those of JSON text, of a map, of a list of keys and values, and of a list."""

import json
import re
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import lru_cache
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.sources.formats.printed import STARTS, parsed
from spillover_assets.sources.formats.records import Batch, Records, add_fault, fold

_DEEPEST = 8
_SAMPLED_CELLS = 2000
_SAMPLED_ROWS = 20_000
_MOST_FIELDS = 300
_PAIR_NAMES = ({"key", "value"}, {"name", "value"}, {"k", "v"})
# GA4 and OpenTelemetry keep a value under the name of its type, and MongoDB under $oid or $numberLong.
_TYPE_NAME = re.compile(r"(string|int|float|double|bool)_?[vV]alue|set_timestamp_micros|\$(oid|date|number\w+)")
_STARTS = re.compile(STARTS)
_ABSENT = object()
_as_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=lambda value: cell_text(value)).encode


class Nested(Records):
    """A file's columns, followed by the named fields that lie inside them, such as properties.recipient."""

    def __init__(self, records: Records, names: Sequence[str | int], most_rows: int | None = None) -> None:
        """With `most_rows`, each batch that has fields is cut short, as for a sample."""
        self._most_rows = most_rows
        self.file, self.names = records, list(records.names)
        self.label, self.unit, self.decimal = records.label, records.unit, records.decimal
        self.has_header, self.omits_empty_columns = records.has_header, records.omits_empty_columns
        self._fields: dict[int, tuple[int, str]] = {}
        for name in dict.fromkeys(names):
            if records.find(name) is None and isinstance(name, str) and (field := _holder(records, name)):
                self._fields[len(self.names)] = field
                self.names.append(name)
        self.unseen = set(self._fields)
        """The positions of the fields that no row has had so far."""

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        holders = [self._fields[at][0] if at in self._fields else at for at in positions]
        read = list(dict.fromkeys(holders))
        for batch in self.file.batches(read):
            rows = slice(self._most_rows if self._fields else None)
            columns, faults = {at: each[rows] for at, each in zip(read, batch.columns, strict=True)}, batch.faults[rows]
            for holder in dict.fromkeys(self._fields[at][0] for at in positions if at in self._fields):
                inside = [at for at in self._fields if at in positions and self._fields[at][0] == holder]
                fields, broken = self._extract(columns[holder], inside)
                columns |= fields
                if self._most_rows is None:  # in a sample, the column may be free text of which some looks like JSON
                    name = self.names[holder] or f"column {holder + 1}"
                    faults = add_fault(faults, broken, f"{name} is not valid JSON")
            yield Batch([columns[at] for at in positions], batch.lines[rows], faults)

    def _extract(self, column: pa.Array, positions: list[int]) -> tuple[dict[int, pa.Array], pa.Array]:
        """The fields as text, and a mask of the cells that cannot be parsed. Text is parsed once for each value."""
        coded = None if pa.types.is_nested(column.type) else column.dictionary_encode()
        fields: dict[int, list[str | None]] = {at: [] for at in positions}
        broken = []
        for cell in python_cells(column if coded is None else coded.dictionary):
            value = _opened(cell)
            broken.append(isinstance(value, str) and bool(_STARTS.match(value)))
            for at, texts in fields.items():
                found = _dig(value, self._fields[at][1])
                if found is not _ABSENT:
                    self.unseen.discard(at)
                texts.append(None if found is _ABSENT else cell_text(found))
        arrays = [*(pa.array(texts, pa.string()) for texts in fields.values()), pa.array(broken, pa.bool_())]
        *columns, mask = arrays if coded is None else [each.take(coded.indices) for each in arrays]
        return dict(zip(positions, columns, strict=True)), mask.fill_null(False)


def with_all_fields(records: Records, wanted: Sequence[str | int] = ()) -> Nested:
    """The file with the `wanted` fields, and all that a sample of its cells has."""
    batch = next(records.batches(range(len(records.names))), None) if records.names else None
    names = list(wanted)
    for position, column in enumerate(batch.columns if batch else ()):
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            column = column.filter(pc.match_substring_regex(column, f"^({STARTS})"))
        elif not pa.types.is_nested(column.type):
            continue
        column = column.drop_null()
        sample = column.take(pa.arange(0, len(column), len(column) // _SAMPLED_CELLS + 1))
        name = records.names[position] or str(position + 1)
        found = dict.fromkeys(field for cell in python_cells(sample) for field in _field_names(cell, name, 0))
        names += [*found][:_MOST_FIELDS]
    return Nested(records, names, _SAMPLED_ROWS)


def cell_text(value: Any) -> str | None:
    """A parsed value as the text of a cell. A list or an object becomes JSON, spelled as DuckDB spells it."""
    if isinstance(value, dict) and value and all(_TYPE_NAME.fullmatch(str(key)) for key in value):
        return cell_text(next((each for each in value.values() if each is not None), None))
    if isinstance(value, dict | list | tuple | bool):
        return _as_json(value).encode(errors="replace").decode()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, timedelta):
        return f"{value.total_seconds():.15g}"
    return None if value is None else str(value).strip().encode(errors="replace").decode()


def python_cells(column: pa.Array) -> Iterator[Any]:
    """Yields the cells as Python's values, a few at a time, since those take much more memory."""
    for start in range(0, len(column), 10_000):
        yield from column[start : start + 10_000].to_pylist(maps_as_pydicts="lossy")


def _holder(records: Records, name: str) -> tuple[int, str] | None:
    """The position of the column whose name is the longest start of this one, and the rest of the name."""
    found = ((records.find(start), rest) for start, rest in _splits(name) if rest and start)
    return next(((position, rest) for position, rest in found if position is not None), None)


@lru_cache(1000)
def _splits(path: str) -> list[tuple[str, str]]:
    """A key may have a dot in it, so a.b.c is also the key "a.b", and then c."""
    parts = path.split(".")
    return [(".".join(parts[:cut]), ".".join(parts[cut:])) for cut in range(len(parts), 0, -1)]


def _opened(value: Any) -> Any:
    """Parses text that holds an object or a list, and turns a list of keys and values into an object."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str) and _STARTS.match(value):
        return value if (inner := parsed(value)) is value else _opened(inner)
    if not isinstance(value, list) or not value:
        return value
    if all(isinstance(each, list | tuple) and len(each) == 2 for each in value):
        return {str(key): inner for key, inner in value}
    if isinstance(first := value[0], dict) and {str(key).lower() for key in first} in _PAIR_NAMES:
        name, content = sorted(first, key=str.lower)
        return {str(each.get(name)): each.get(content) for each in value if isinstance(each, dict)}
    return value


def _dig(value: Any, path: str) -> Any:
    """The field of an opened value. In a list it is that field of each item, or of the one item that has it."""
    if isinstance(value, list):
        found = [each for item in value if (each := _dig(_opened(item), path)) is not _ABSENT]
        return (found if len(found) > 1 else found[0]) if found else _ABSENT
    if not isinstance(value, dict):
        return _ABSENT
    for start, rest in _splits(path):
        key = start if start in value else next((key for key in value if fold(str(key)) == fold(start)), None)
        if key is not None:
            return _dig(_opened(value[key]), rest) if rest else value[key]
    return _ABSENT


def _field_names(value: Any, name: str, depth: int) -> Iterator[str]:
    value = _opened(value) if depth < _DEEPEST else None
    if isinstance(value, dict) and not all(_TYPE_NAME.fullmatch(str(key)) for key in value):
        for key, inner in value.items():
            if str(key).isprintable() and key:
                yield from _field_names(inner, f"{name}.{key}", depth + 1)
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for item in value[:20]:
            yield from _field_names(item, name, depth + 1)
    elif depth:
        yield name
