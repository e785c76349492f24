"""The rows of a table or a query in an open session: a summary of each day, and the rows of some days."""

import glob
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from spillover_assets.helpers.sql import literal
from spillover_assets.sources.formats.column_types import seconds
from spillover_assets.sources.formats.records import scratch_connection
from spillover_assets.sources.places.databases.session import Session
from spillover_assets.sources.places.databases.slices import Day, Slicer, Span, number_of
from spillover_assets.warehouse.engine import Progress

if TYPE_CHECKING:
    from duckdb import DuckDBPyRelation

_DAY = "spillover_day"


@dataclass(frozen=True)
class Rows:
    session: Session
    relation: str
    """SQL to put after FROM."""
    fields: list[pa.Field]
    """The columns that the source reads."""
    slicer: Slicer
    progress: Progress

    @property
    def cells(self) -> str:
        """SQL that selects the columns."""
        return ", ".join(f"{self.session.cell(each)} AS {self.session.quoted(each.name)}" for each in self.fields)

    def summary(self, condition: str, checksum: str = "''") -> dict[Day, tuple[int, str]]:
        """Returns the count of each day's rows that meet the condition, and the value of the SQL `checksum`."""
        key, days = self.session.typed(self.slicer.key), dict[Day, tuple[int, str]]()
        found = self.session.read(
            f"SELECT {key} AS k, count(*) AS n, {checksum} AS c FROM {self.relation} WHERE {condition} "
            "GROUP BY 1 ORDER BY 1"
        )
        for value, count, hashed in zip(*(column.to_pylist() for column in found.columns), strict=True):
            before = days.get(day := self.slicer.day_of(value), (0, ""))  # many keys may stand for no day
            days[day] = before[0] + int(count), before[1] + hashed
        return days

    def first_day(self, span: Span) -> Day:
        """Returns the earliest day of the span that has rows."""
        key = self.session.typed(f"min({self.slicer.key})")
        found = self.session.read(f"SELECT {key} FROM {self.relation} WHERE {self.slicer.within(span)}")
        return self.slicer.day_of(found.column(0)[0].as_py())

    def of_days(
        self, days: Collection[Day], others: Collection[Day], span: Span, folder: Path
    ) -> Iterator[tuple[Day, "DuckDBPyRelation"]]:
        """Yields the rows of each of these days that has any, once the last row has come.

        The database is told not to send the `others` of its days in the `span`. The rows pass through `folder`.
        """
        if None in days:
            condition = self.slicer.or_undated(span)
        else:  # with a day's margin, for a server whose dates are not those of UTC
            dated = sorted(filter(None, days))
            condition = self.slicer.within((max(dated[0] - 1, span[0]), min(dated[-1] + 2, span[1])))
        sql = (
            f"SELECT {self.cells}, {self.session.typed(self.slicer.key)} AS {self.session.quoted(_DAY)} "
            f"FROM {self.relation} WHERE ({condition}) AND ({self.slicer.other_than(filter(None, others))})"
        )
        with TemporaryDirectory(dir=folder) as scratch, scratch_connection() as connection:
            received, split = Path(scratch, "received.parquet"), Path(scratch, "split")
            self.receive(sql, received)
            connection.execute(
                f"COPY (FROM read_parquet($1, hive_partitioning = false)) TO {literal(str(split))} "
                f"(FORMAT parquet, PARTITION_BY {_DAY})",
                [glob.escape(str(received))],
            )
            for each in split.glob("*"):
                if (day := int(each.name.partition("=")[2]) or None) in days:
                    files = [glob.escape(str(file)) for file in each.iterdir()]
                    yield day, connection.read_parquet(files, hive_partitioning=False)

    def receive(self, sql: str, to: Path) -> None:
        """Streams a query's rows into a Parquet file."""
        reader, count = self.session.stream(sql), 0
        with pq.ParquetWriter(to, self._storable(pa.RecordBatch.from_pylist([], reader.schema)).schema) as writer:
            for batch in reader:
                writer.write(self._storable(batch))
                self.progress(f"Received {(count := count + len(batch)):,} rows")

    def _storable(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Returns the batch in types that Parquet keeps, with the number of each row's day, or 0, for its key."""
        columns = list(map(_kept_by_parquet, batch.columns))
        if batch.schema.names[-1] == _DAY:
            keys = columns[-1].dictionary_encode(null_encoding="encode")
            days = [self.slicer.day_of(key) or 0 for key in keys.dictionary.to_pylist()]
            columns[-1] = pa.array(days, pa.int32()).take(keys.indices)
        return pa.record_batch(columns, batch.schema.names)


def _kept_by_parquet(column: pa.Array) -> pa.Array:
    """Returns the column in a type that loses nothing on its way through Parquet and DuckDB. A duration is seconds."""
    if isinstance(column.type, pa.OpaqueType):
        return column.storage
    if pa.types.is_duration(column.type) or pa.types.is_interval(column.type):
        return seconds(column)
    if getattr(column.type, "unit", "") == "us" or pa.types.is_date32(column.type):
        # A time outside the years 1 to 9999 becomes DuckDB's infinity, which is the largest number.
        kind, per_day = (pa.int32(), 1) if pa.types.is_date32(column.type) else (pa.int64(), 86_400 * 10**6)
        ticks, infinity = column.view(kind), pa.scalar(2 ** (kind.bit_width - 1) - 1, kind)
        ticks = pc.if_else(pc.less(ticks, number_of(date.min) * per_day), pc.negate(infinity), ticks)
        return pc.if_else(pc.less(ticks, (number_of(date.max) + 1) * per_day), ticks, infinity).view(column.type)
    return column.cast(pa.string()) if pa.types.is_decimal256(column.type) else column
