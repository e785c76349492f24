"""A table or a query in a database. Each day's rows are copied once, and only the latest days are asked for again."""

import glob
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, replace
from datetime import UTC, date, datetime
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.parquet as pq

from spillover_assets.config.addresses import expanded, masked, without_login
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.helpers.files import replacing
from spillover_assets.sources.formats.columnar import count_and_hash
from spillover_assets.sources.formats.records import identifier, literal, match_names, scratch_connection
from spillover_assets.sources.places.base import (
    PART_OF,
    UNDATED,
    Maker,
    Part,
    Place,
    needed_columns,
    refuse_missing_columns,
)
from spillover_assets.sources.places.databases.held import Held, Slice, Slices, held_in
from spillover_assets.sources.places.databases.session import Session, open_session
from spillover_assets.sources.places.databases.slices import ALL, Slicer, Span, date_of, number_of, slicer_for
from spillover_assets.sources.places.faults import Caller, Result
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Progress, silent

_MARGIN_DAYS = 31
"""Beyond the project's calendar. An event is compared with those of 30 days before, to tell a repeated delivery."""
_SAMPLE_ROWS = 50_000
_EXPIRING_SHARE = 0.1


@dataclass(frozen=True)
class _Rows:
    """The source's rows in an open session."""

    session: Session
    relation: str
    fields: list[pa.Field]
    time: pa.Field | None
    slicer: Slicer

    def where(self, spans: list[Span], undated: bool) -> str:
        return f"FROM {self.relation} WHERE {self.slicer.condition(spans, undated)}"

    def receive(self, rows: str, to: Path, progress: Progress) -> None:
        """Streams the rows that this SQL chooses into a Parquet file."""
        cells = ", ".join(f"{self.session.cell(each)} AS {self.session.quoted(each.name)}" for each in self.fields)
        reader, count = self.session.stream(f"SELECT {cells} {rows}"), 0
        with pq.ParquetWriter(to, reader.schema) as writer:
            for batch in reader:
                writer.write(batch)
                progress(f"Received {(count := count + len(batch)):,} rows")


class DatabaseTable(Place):
    source: Source

    def sample(self) -> list[Part]:
        part = self.copy(self.source.name, "0-0-sample", "table")
        part.path.parent.mkdir(parents=True, exist_ok=True)
        self._with_rows(lambda rows: rows.receive(f"FROM {rows.relation} LIMIT {_SAMPLE_ROWS}", part.path, silent))
        return [part]

    def discard(self, labels: Collection[str]) -> None:
        with self._lock():
            if held := held_in(self.folder):
                kept = {day: each for day, each in held.slices.items() if self._part(day, each).label not in labels}
                replace(held, slices=kept).save(self.folder)
            super().discard(labels)

    def _list(self) -> dict[Part, Maker]:
        self.home.progress(f"Asking for the new rows of {self.source.name}")
        held = self._with_rows(self._update)
        held.save(self.folder)
        return {self._part(day, held.slices[day]): _is_copied for day in sorted(held.slices, key=lambda day: day or 0)}

    def _with_rows(self, action: Callable[[_Rows], Result]) -> Result:
        def attempt(session: Session) -> Result:
            relation = session.relation()
            schema = session.read(f"SELECT * FROM {relation} LIMIT 0").schema
            refuse_missing_columns(self.source, schema.names, self.source.name)
            names = needed_columns(self.source, schema.names)
            for twice in (name for name in names if names.count(name) > 1):
                raise SpilloverError(f'{self.source.name}: two columns are named "{twice}". Rename one.')
            time, column = None, self.source.roles["time"]
            for index in [column - 1] if isinstance(column, int) else match_names(column, schema.names):
                time = schema.field(index) if index < len(schema) else None
            fields = [schema.field(name) for name in names]
            return action(_Rows(session, relation, fields, time, slicer_for(session, relation, time)))

        return _in_session(self.source, self.home.folder, attempt)

    def _update(self, rows: _Rows) -> Held:
        identity = digest(
            without_login(expanded(self.source.database)), list(map(str, rows.fields)), asdict(rows.slicer)
        )
        held = held_in(self.folder)
        held = held if held and held.identity == identity else Held(identity)
        first, end = _clipped(self.home.first_day, -_MARGIN_DAYS), _clipped(self.home.last_day, _MARGIN_DAYS)
        whole = {day: each for day, each in held.slices.items() if self._part(day, each).path.exists()}
        asked, busy = held.to_ask((first, end), self.source.reread_days, whole.keys()), held.busy_days()
        found = self._ask(rows, asked, whole)
        if any(day and (day not in found or found[day].rows < whole[day].rows) for day in asked & {*whole}):
            # Expiry may have reached the days that are read again. With older copies left, it would look like a hole.
            earlier = (day for day in reversed(busy) if day not in asked)
            if shrunk := list(takewhile(lambda day: _has_shrunk(rows, day, held), earlier)):
                found, asked = found | self._copy(rows, {*shrunk}), asked.union(shrunk)
        slices = {day: each for day, each in held.slices.items() if day not in asked} | found
        # The table may have moved on beyond the project's end. One row of it shows that it is not empty.
        if not slices.keys() - {None} and end < ALL[1]:
            slices |= self._copy(rows, set(range(end, ALL[1])), only_first=True)
        if not slices:
            dates = f" from {date_of(first)} on" if self.home.first_day and rows.time else ""
            raise SpilloverError(
                f"{self.source.name} has no rows{dates}. An empty source is not taken for expired, so nothing was "
                "changed. Check the table, and the project's start."
            )
        return Held(identity, min(first, held.first), number_of(datetime.now(UTC).date()), slices)

    def _ask(self, rows: _Rows, asked: set[int | None], whole: Slices) -> Slices:
        """The slices that the database has among those `asked`. The ones that differ from `whole` are copied."""
        if not rows.session.has_checksums or rows.slicer.kind == "text":
            return self._copy(rows, asked)
        names = [each.name for each in rows.fields]
        sums = rows.session.checksums(rows.slicer.in_postgres(), names, rows.where(_spans(asked), undated=True))
        same = {
            day: whole[day] for day, (_, checksum) in sums.items() if day in whole and whole[day].checksum == checksum
        }
        copied = self._copy(rows, asked - same.keys()) if sums.keys() - same.keys() else {}
        counts = {day: each.rows for day, each in (same | copied).items()}
        if counts != {day: count for day, (count, _) in sums.items()}:
            raise OSError("the answer was incomplete, or the query gave other rows the second time")
        return same | {day: replace(each, checksum=sums[day][1]) for day, each in copied.items()}

    def _copy(self, rows: _Rows, asked: set[int | None], only_first: bool = False) -> Slices:
        """Nothing is kept until the last row has come."""
        found: Slices = {}
        with TemporaryDirectory(dir=self.folder / "parts") as scratch, scratch_connection() as connection:
            received, split = Path(scratch, "received.parquet"), Path(scratch, "split")
            limit = f" ORDER BY {rows.slicer.column or 1} LIMIT 1" * only_first
            rows.receive(rows.where(_spans(asked), None in asked) + limit, received, self.home.progress)
            time = identifier(rows.time.name) if rows.time else ""
            connection.execute(
                f"COPY (SELECT *, coalesce({rows.slicer.in_duckdb(time)}, 0) AS spillover_slice FROM read_parquet($1, "
                f"hive_partitioning = false)) TO {literal(str(split))} (FORMAT parquet, PARTITION_BY spillover_slice)",
                [glob.escape(str(received))],
            )
            for folder in split.iterdir() if split.exists() else ():
                if (day := int(folder.name.partition("=")[2]) or None) in asked:
                    files = [glob.escape(str(each)) for each in folder.iterdir()]
                    relation = connection.read_parquet(files, hive_partitioning=False)
                    count, hashed = count_and_hash(relation)
                    found[day] = Slice(count, f"{count}-0-{digest(hashed, relation.columns)}")
                    if not (copy := self._part(day, found[day]).path).exists():
                        with replacing(copy) as draft:
                            relation.to_parquet(str(draft))
        return found

    def _part(self, day: int | None, held: Slice) -> Part:
        return self.copy(self.source.name + (f"{PART_OF}{date_of(day)}" if day else UNDATED), held.stamp, "table")


def _in_session(source: Source, folder: Path, action: Callable[[Session], Result]) -> Result:
    """Each try has a connection of its own."""
    address, options = expanded(source.database), expanded(source.options)

    def attempt() -> Result:
        with open_session(source, address, options, folder) as session:
            return action(session)

    return Caller(source.name, address, options, source.query)(attempt)


def only_table(source: Source, folder: Path) -> str:
    """The name of a database's one table. If it has several, the error lists them."""
    if len(tables := _in_session(source, folder, lambda session: session.tables())) != 1:
        listed = f" Its tables are {first_few(tables, 30)}." * bool(tables)
        raise SpilloverError(f"{masked(str(source.database))}: give --table or --query.{listed}")
    return tables[0]


def _is_copied(_: Path) -> None:
    raise SpilloverError("A copy of a database's rows was deleted during the run. Run again.")


def _clipped(day: date | None, margin: int) -> int:
    return ALL[margin > 0] if day is None else min(max(number_of(day) + margin, ALL[0]), ALL[1])


def _spans(days: Collection[int | None]) -> list[Span]:
    firsts = sorted(day for day in days if day and day - 1 not in days)
    return list(zip(firsts, sorted(day + 1 for day in days if day and day + 1 not in days), strict=True))


def _has_shrunk(rows: _Rows, day: int, held: Held) -> bool:
    left = rows.session.read(f"SELECT count(*) {rows.where([(day, day + 1)], undated=False)}").column(0)[0].as_py()
    return bool(left < (1 - _EXPIRING_SHARE) * held.slices[day].rows)
