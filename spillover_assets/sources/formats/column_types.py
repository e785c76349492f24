"""Converts the columns of typed files to the few types that the readers of cells know.

Those are numbers, truth values, text, bytes, dates, times and lists. A length of time becomes its seconds.
"""

import base64
import json
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from spillover_assets.sources.formats.records import scratch_connection

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
JSON_AS_TEXT = "CASE WHEN json_valid({0}) THEN ({0} ->> '$') ELSE {0}::VARCHAR END"
"""SQL for a JSON cell as text. A string loses its quotes, or the user "ann" would not be the user ann."""
_VIEWS = {pa.string_view(): pa.string(), pa.binary_view(): pa.binary()}
_KNOWN_EXTENSIONS = (None, "arrow.json", "arrow.uuid", "arrow.bool8")
_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"


def flat_fields(fields: Iterable[pa.Field], prefix: str = "") -> Iterator[pa.Field]:
    """Yields the fields, with those of each struct in its place under names such as "user.id"."""
    for field in fields:
        if pa.types.is_struct(field.type) and not unreadable_type(field):
            yield from flat_fields(field.type, f"{prefix}{field.name}.")
        else:
            yield field.with_name(prefix + field.name)


def unreadable_type(field: pa.Field) -> str | None:
    """Returns the name of the field's type if what it stores is not its meaning, as a pandas period's number is not."""
    declared = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode() or None
    extension = getattr(field.type, "extension_name", declared)
    inner = {(each.name, str(each.type)) for each in field.type} if pa.types.is_struct(field.type) else set()
    if inner >= {("metadata", "binary"), ("value", "binary")}:
        return "VARIANT"
    return None if extension in _KNOWN_EXTENSIONS else extension


def hidden_types(file: pq.ParquetFile) -> dict[str, pa.DataType]:
    """Returns the real type of each column that pyarrow reads as another, by the column's name."""
    notes = file.metadata.metadata or {}
    types = {
        field["name"]: pa.duration("us")
        for field in json.loads(notes.get(_SPARK_SCHEMA, "{}")).get("fields", ())
        if re.match(r"interval (day|hour|minute|second)", str(field["type"]))
    }
    if b"ARROW:schema" in notes:  # a duration in a dictionary comes back as its ticks
        written = flat_fields(pa.ipc.read_schema(pa.py_buffer(base64.b64decode(notes[b"ARROW:schema"]))))
        types |= {field.name: _simple_inside(field.type) for field in written if "values=duration" in str(field.type)}
    for column in file.schema:
        if column.converted_type == "INTERVAL":
            types[column.path] = pa.month_day_nano_interval()
        elif column.physical_type == "INT96" and b"ARROW:schema" not in notes:  # Spark and Hive mean UTC by it
            types[column.path] = pa.timestamp("us", "UTC")
    return types


def exact_in_arrow(duckdb_type: str) -> str:
    """Returns a DuckDB type with text in place of each type whose values Arrow or Parquet would change.

    >>> exact_in_arrow("STRUCT(id UHUGEINT, friends HUGEINT[], age INTEGER)")
    'STRUCT(id VARCHAR, friends VARCHAR[], age INTEGER)'
    """
    exact = re.sub(
        r"\b(U?HUGEINT|BIGNUM|BIT|TIME WITH TIME ZONE|GEOMETRY|INTERVAL(?=\[))(?=[,)\[]|$)", "VARCHAR", duckdb_type
    )
    return "VARCHAR" if exact.startswith("UNION(") else re.sub(r"\bVARIANT(?=[,)\[]|$)", "JSON", exact)


def plain(column: pa.Array, real_type: pa.DataType | None = None) -> pa.Array:
    """Returns the column in a type that all of Arrow's functions take. `real_type` is from `hidden_types`."""
    if pa.types.is_dictionary(column.type):
        column = plain(column.dictionary).take(column.indices)
    if real_type is not None:
        column = _parquet_intervals(column) if pa.types.is_interval(real_type) else column.cast(real_type)
    if isinstance(column.type, pa.JsonType):
        return _computed(JSON_AS_TEXT.format("cell"), column.storage)
    if isinstance(column.type, pa.Bool8Type):
        return column.storage.cast(pa.bool_())
    if pa.types.is_duration(column.type):
        return pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), TICKS_PER_SECOND[column.type.unit])
    if pa.types.is_interval(column.type):
        return seconds(column)
    if pa.types.is_nested(column.type) or column.type in (*_VIEWS,):
        return column.cast(_simple_inside(column.type))
    return column


def _simple_inside(kind: pa.DataType) -> pa.DataType:
    """Returns the type without dictionaries, and with text for views and for times, which Python may not hold."""
    if pa.types.is_map(kind):
        return pa.map_(_simple_inside(kind.key_type), _simple_inside(kind.item_type))
    if pa.types.is_dictionary(kind):
        return _simple_inside(kind.value_type)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.large_list(_simple_inside(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct(field.with_type(_simple_inside(field.type)) for field in kind)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return pa.string()
    return _VIEWS[kind] if kind in (*_VIEWS,) else kind


def seconds(intervals: pa.Array) -> pa.Array:
    """Returns the seconds in each interval, which may be text such as "1 day 02:00:00". A month has 30 days."""
    return _computed("epoch(try_cast(cell AS INTERVAL))", intervals)


def _computed(expression: str, cells: pa.Array) -> pa.Array:
    """Returns the value that DuckDB gives a SQL expression for each `cell`."""
    with scratch_connection() as connection:
        connection.register("cells", pa.table({"cell": cells}))
        return connection.sql(f"SELECT {expression} FROM cells").to_arrow_table()[0].combine_chunks()


def _parquet_intervals(column: pa.Array) -> pa.Array:
    """Parquet stores an interval as twelve bytes, which hold its months, days and milliseconds."""
    parts = np.frombuffer(column.buffers()[1], "<u4", 3 * len(column), 12 * column.offset).reshape(-1, 3)
    months, days, milliseconds = (pa.array(part).cast(pa.string()) for part in parts.T)
    text = pc.binary_join_element_wise(months, "months", days, "days", milliseconds, "milliseconds", " ")
    return seconds(pc.if_else(column.is_valid(), text, None))
