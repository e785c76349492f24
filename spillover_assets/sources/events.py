"""Presents one file of a source as a SQL relation of events. An unreadable record is a row with a `reason`."""

import glob
import re
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.sql import literal
from spillover_assets.sources.cells.ids import ROUNDED, VISITOR, as_text, is_text, uuid_spelling
from spillover_assets.sources.cells.lists import MARKS
from spillover_assets.sources.cells.readings import Reading, Readings
from spillover_assets.sources.cells.zones import Clocks, Zone
from spillover_assets.sources.formats.columnar import Parquet, damaged_parquet
from spillover_assets.sources.formats.packing import members
from spillover_assets.sources.formats.records import identifier, scratch_connection
from spillover_assets.sources.log import ID_ROLES, SKIPPED, Log

_SCHEMA = (
    "time TIMESTAMPTZ, day DATE, source VARCHAR, target VARCHAR, behavior VARCHAR, value DOUBLE, event_id VARCHAR, "
    "reason VARCHAR, line BIGINT, properties VARCHAR, nobody VARCHAR, is_first BOOLEAN, group_id VARCHAR, "
    "visitor BIGINT, anonymous_id BIGINT"
)
_SAMPLE_ROWS = 1000
_EXACT_BELOW = 2**53
_table_numbers = count()


@dataclass(frozen=True)
class Events:
    connection: duckdb.DuckDBPyConnection
    rows: str  # SQL to put after FROM, with the columns of `_SCHEMA`
    skips: bool  # whether the source has skip_anonymous
    absent: set[str] | None  # the roles for which the file has no column, or None if the file is empty
    readings: dict[str, Reading]  # how its numbers and dates were read, where there are several ways
    with_integer_ids: str | None = None  # the relation with BIGINT users, if the file has them so. It is quicker

    @property
    def relation(self) -> str:
        """The rows but for those that `skip_anonymous` leaves out."""
        return f"(FROM {self.rows} WHERE reason IS DISTINCT FROM '{SKIPPED}')" if self.skips else self.rows

    def skipped(self) -> pa.Table:
        """Returns how many `rows` `skip_anonymous` leaves out, by `day` and `behavior`."""
        query = f"SELECT day, behavior, count(*) AS rows FROM {self.rows} WHERE reason = '{SKIPPED}' GROUP BY ALL"
        return self.connection.sql(query).to_arrow_table()

    def rejected(self) -> pa.Table:
        """Returns each row that cannot be read, with its line, the reason, and the cells that can be read.

        Parquet and DuckDB files count rows from 1.
        """
        columns = (
            f"line, reason, day, nullif(source, {literal(VISITOR)}) AS source, target, behavior, value, properties"
        )
        query = f"SELECT {columns} FROM {self.relation} WHERE reason IS NOT NULL ORDER BY line"
        return self.connection.sql(query).to_arrow_table()


class Evidence:
    """What the files of one source prove about its ambiguous numbers and dates.

    Args:
        files: The path, settings and label of each file that is about to be read. They are searched only when a cell
            is in doubt, and only until one has proof.
        earlier: The readings of the files that were read before. They count if none of `files` has proof.
    """

    def __init__(self, files: list[tuple[Path, Source, str]], earlier: Readings | None = None) -> None:
        self.files, self._earlier = files, (earlier or Readings()).choices
        self._answers: dict[str, str | None] = {}

    def __call__(self, question: str) -> str | None:
        if question not in self._answers:
            logs = (log for file, source, label in self.files for log, _ in _logs(file, source, "UTC", label, None))
            proofs = filter(None, (log.proof(question) for log in logs))
            self._answers[question] = next(proofs, self._earlier.get(question))
        return self._answers[question]


def open_events(
    connection: duckdb.DuckDBPyConnection,
    file: Path,
    source: Source,
    timezone: str | Zone | Clocks,
    label: str,
    evidence: Evidence | None = None,
) -> AbstractContextManager[Events]:
    """Gives the events of a file or an archive as a relation that lasts until the block ends.

    A transaction may be open. Without `evidence` from the whole source, ambiguous cells follow this file alone.
    """
    logs = _logs(file, source, timezone, label, evidence or Evidence([(file, source, label)]))
    return _opened(connection, logs, file, label)


def open_members(
    connection: duckdb.DuckDBPyConnection, file: Path, source: Source, clocks: Clocks, label: str, evidence: Evidence
) -> Iterator[tuple[str | None, AbstractContextManager[Events]]]:
    """Yields the name of each member of an archive, with what opens its events until the next is asked for.

    Any other file, and an archive of one file, is one member with no name.
    """
    for log, member in _logs(file, source, clocks, label, evidence):
        yield member, _opened(connection, [(log, None)], file, label)


@contextmanager
def _opened(
    connection: duckdb.DuckDBPyConnection, logs: Iterable[tuple[Log, str | None]], file: Path, label: str
) -> Iterator[Events]:
    table, absent, readings, skips = f"staged_events_{next(_table_numbers)}", [], Readings(), False
    try:
        for number, (log, member) in enumerate(logs):
            skips = log.source.skip_anonymous
            if in_place := _parquet_in_place(log, file):
                try:
                    yield Events(connection, in_place[0], skips, log.absent, log.readings.used, in_place[1])
                except duckdb.Error:
                    _ask(f"SELECT max(hash(COLUMNS(*))) FROM {in_place[0]}", label)  # names the file if it is damaged
                    raise
                return
            if not number:
                connection.execute(f"CREATE TEMP TABLE {table} ({_SCHEMA})")
            for events in log.events():
                connection.from_arrow(_naming(member, events)).insert_into(table)
            absent += [log.absent] * bool(log.records.names)
            readings.add(log.readings.used)
        yield Events(connection, table, skips, set.intersection(*absent) if absent else None, readings.used)
    finally:
        with suppress(duckdb.Error):  # an aborted transaction takes the table with it
            connection.execute(f"DROP TABLE IF EXISTS {table}")


def _logs(
    file: Path, source: Source, timezone: str | Zone | Clocks, label: str, evidence: Evidence | None
) -> Iterator[tuple[Log, str | None]]:
    """Yields the file, or each member of an archive with its name. A log can be read until the next is asked for."""
    for path, member in members(file, label, source.members):
        try:
            log = Log(path, source, timezone, f"{label}, {member}" if member else label, evidence)
        except SpilloverError as error:
            if member is None:
                raise
            cure = 'To read only some files of the archive, set members, as to "*/*.json".'
            raise SpilloverError(f"{error} {cure}") from None
        yield log, member


def _naming(member: str | None, events: pa.Table) -> pa.Table:
    """The events, with the archive's member in each reason for rejection."""
    if member is None:
        return events
    reasons = pc.binary_join_element_wise(f"in {member}, ", events["reason"], "")
    reasons = pc.if_else(pc.equal(events["reason"], SKIPPED), SKIPPED, reasons)
    return events.set_column(events.schema.get_field_index("reason"), "reason", reasons)


def _parquet_in_place(log: Log, file: Path) -> tuple[str, str | None] | None:
    """Returns SQL that scans a Parquet file where it is, and any that leaves its ids as integers.

    Returns None if the file is of another format or needs parsing.
    """
    records = log.records.file
    if not isinstance(records, Parquet) or records.path != file or not records.row_count or "time" not in log.positions:
        return None
    if any(" " in role or role == "device" for role in log.source.roles):  # a role that takes several columns
        return None
    names = {role: log.records.names[position] for role, position in log.positions.items()}
    folded = [name.lower() for name in [*records.schema.names, "file_row_number"]]
    if len(set(folded)) < len(folded) or not set(names.values()) <= set(records.schema.names):
        return None
    if any(isinstance(records.hidden_types.get(name), pa.DurationType) for name in names.values()):
        return None
    cells = {role: _plain_cell(role, records.schema.field(name)) for role, name in names.items()}
    path = str(records.path.absolute())
    if None in cells.values() or "value" in log.constants or "\\" in records.path.as_posix():
        return None
    sample = next(records.batches(list(log.positions.values()), _SAMPLE_ROWS))
    shown = dict(zip(log.positions, sample.columns, strict=True))
    # A file's statistics leave out NaN, so DuckDB would conclude from them that no cell is one.
    scan = f"read_parquet({literal(glob.escape(path))}, hive_partitioning = false, can_have_nan = true)"
    unusual = " OR ".join(_unusual_ids(log, shown, {role: identifier(name) for role, name in names.items()}))
    if log.repairs_ids(shown) or _has_row(f"{scan} WHERE {unusual or 'false'}", log.records.label, records.version):
        return None
    floats = {role: identifier(names[role]) for role in ID_ROLES if role in shown and shown[role].type == pa.float64()}
    if "anonymous" in floats:  # one that was rounded is no id, but rejects only some rows
        return None
    lost = " ".join(
        f"""WHEN abs({name}) >= {_EXACT_BELOW} AND NOT isnan({name}) THEN 'the {role} "' || {name} || '{ROUNDED}'"""
        for role, name in floats.items()
    )
    cells |= {role: literal(text) if text else "NULL" for role, text in log.constants.items()}
    roles = "source", "anonymous", "target", "event_id", "behavior", "value", *log.properties.values()
    raw = f"""(SELECT {", ".join(f"{cells.get(role, 'NULL')} AS {role}" for role in roles)},
                      {cells["time"]} AS raw_time, {f"CASE {lost} END" if lost else "NULL::VARCHAR"} AS fault,
                      file_row_number + 1 AS line, true AS is_first, NULL AS nobody,
                      {cells.get("group", "NULL")} AS group_id
               FROM {scan})"""
    log.times.prepare(shown["time"], sample.lines)
    users = {"source", "target"} & {*shown, *log.constants}
    has_integers = all(role in shown and pa.types.is_signed_integer(shown[role].type) for role in users)
    has_integers &= not log.source.columns.anonymous
    as_integers = f"({log.select(raw, shown['time'], 'BIGINT')})" if has_integers else None
    return f"({log.select(raw, shown['time'])})", as_integers


def _unusual_ids(log: Log, shown: dict[str, pa.Array], names: dict[str, str]) -> Iterator[str]:
    """SQL conditions for the rows that a scan would misread: with nobody, a list, or a UUID in another form."""
    for role in {"source", "anonymous", "target", "group"} & shown.keys():
        words = log.nobody.words
        if not is_text(shown[role].type):
            words = [word for word in words if re.fullmatch(r"-?\d{1,18}", word)]
        if words:
            yield f"{names[role]} IN ({', '.join(map(literal, words) if is_text(shown[role].type) else words)})"
    if "target" not in shown or not is_text(shown["target"].type):
        return
    ids = as_text(shown.get("source", shown["target"])).drop_null()
    if spelling := uuid_spelling(ids):
        yield f"{names['target']} <> '' AND NOT regexp_matches({names['target']}, {literal(spelling)})"
    elif (separator := log.source.list_separator) != "none":
        sources = ids.to_pylist()  # a mark that every source has is a part of the ids
        marks = [mark for mark in MARKS if mark in "[{" or not sources or not all(mark in each for each in sources)]
        pattern = "|".join(map(re.escape, [*marks, *filter(None, [separator])]))
        yield f"regexp_matches({names['target']}, {literal(pattern)})"


@lru_cache(10_000)
def _has_row(rows: str, label: str, _version: tuple[int, ...]) -> bool:
    """Whether the SQL `rows` has any. The answer is kept for as long as the file's `_version` stays the same."""
    return bool(_ask(f"SELECT 1 FROM {rows} LIMIT 1", label))


def _ask(query: str, label: str) -> list[tuple]:
    """Queries a Parquet file outside the warehouse, so that an error can only be the file's."""
    try:
        with scratch_connection() as connection:
            return connection.execute(query).fetchall()
    except duckdb.Error as error:
        raise damaged_parquet(label, error) from error


def _plain_cell(role: str, field: pa.Field) -> str | None:
    """SQL for a column that needs no more than a cast, or None."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    name = identifier(field.name)
    if pa.types.is_integer(kind) or (pa.types.is_boolean(kind) and role.startswith("property_")):
        return name
    if role == "time":
        return name if pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_float64(kind) else None
    if role == "value" and (pa.types.is_decimal(kind) or pa.types.is_boolean(kind)):
        return name
    if role == "value":
        return f"CASE WHEN NOT isnan({name}) THEN {name} END" if pa.types.is_floating(kind) else None
    if pa.types.is_float64(kind):  # as pandas stores whole numbers once one is missing
        whole = f"try_cast({name} AS BIGINT)"
        return f"CASE WHEN {whole} = {name} THEN {whole}::VARCHAR WHEN NOT isnan({name}) THEN {name}::VARCHAR END"
    if not is_text(kind):
        return None
    trimmed = f"CASE WHEN {name} LIKE ' %' OR {name} LIKE '% ' THEN nullif(trim({name}, ' '), '') ELSE {name} END"
    return f"CASE WHEN {name} <> '' AND {name} <> '\\N' THEN nfc_normalize({trimmed}) END"
