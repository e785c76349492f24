"""One file of a source, with its columns mapped and its cells turned into events."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.sql import literal
from spillover_assets.sources.cells.ids import VISITOR, IdColumn, Nobody, as_text, is_device
from spillover_assets.sources.cells.numbers import NumberColumn, duration_seconds, with_plain_numbers
from spillover_assets.sources.cells.readings import Proof, Readings
from spillover_assets.sources.cells.spellings import pattern_of
from spillover_assets.sources.cells.targets import Targets
from spillover_assets.sources.cells.times import FIRST_YEAR, LAST_YEAR, TimeColumn
from spillover_assets.sources.cells.zones import Clocks, Zone, clocks_of
from spillover_assets.sources.formats.delimited import Delimited
from spillover_assets.sources.formats.detect import open_records
from spillover_assets.sources.formats.json_lines import JsonLines
from spillover_assets.sources.formats.nested import Nested
from spillover_assets.sources.formats.records import Batch, Indices, add_fault, fold, no_faults, scratch_connection

ID_ROLES = ("source", "anonymous", "target", "group", "event_id")
SKIPPED = "skipped"
"""The `reason` of a row that `skip_anonymous` leaves out."""
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Log:
    """Reads one file as events. An ambiguous cell follows the proof from `elsewhere`, or else from this file."""

    def __init__(
        self, file: Path, source: Source, timezone: str | Zone | Clocks, label: str, elsewhere: Proof | None = None
    ) -> None:
        self.source = source
        in_path = {fold(name): text for name, text in hive_partitions(file).items()}
        wanted = [column for column in source.roles.values() if fold(str(column)) not in in_path]
        optional = list(source.properties.values())
        self.records = Nested(open_records(file, source, wanted, label, optional), [*wanted, *optional])
        self.positions: dict[str, int] = {}
        self.constants: dict[str, str | None] = {"behavior": source.behavior} if source.behavior else {}
        self._omitted: list[str] = []
        self.properties: dict[str, str] = {}
        """The role of each property that this file can tell, by its name."""
        for role, column in source.roles.items() if self.records.names else ():
            if not self._find(role, column, in_path):
                self._refuse_if_required(role, column)
        if "columns" not in source.model_fields_set:
            found = {role: self.records.find(role) for role in ("target", "value")}
            self.positions |= {role: position for role, position in found.items() if position is not None}
        if (clock := self._clock_column(source)) is not None:
            self.positions["time 2"] = clock
        for name, column in source.properties.items():
            if self._find(role := f"property_{name}", column, in_path) or self._may_omit(column):
                self.properties[name] = role
        further_keys = {role: at for role, at in self.positions.items() if role.startswith("event_id ")}
        self._times_in_key = [role for role, at in further_keys.items() if at == self.positions.get("time")]
        """The time is a part of the event's key as an instant, however each delivery spells it."""
        self.nobody = Nobody(source.nobody, source.somebody)
        self._ids = {role: IdColumn(role.partition(" ")[0]) for role in [*self.positions, *self.constants]}
        self._targets = Targets(source.list_separator, self.nobody, label)
        self._clocks = timezone if isinstance(timezone, Clocks) else clocks_of(timezone, source.timezone)
        self.readings = Readings(elsewhere or cache(self.proof))
        self.times, self._values = self._parsers(self.readings)

    def _parsers(self, readings: Readings) -> tuple[TimeColumn, NumberColumn]:
        is_workbook = isinstance(self.records.file, Delimited) and self.records.unit == "row"
        from_numbers = is_workbook or isinstance(self.records.file, JsonLines)
        return (
            TimeColumn(self.records, self.source, self._clocks, readings),
            NumberColumn(self.records, self.source.decimal, readings, from_numbers),
        )

    def proof(self, question: str) -> str | None:
        """Reads the times and values until one answers a question of `cells.readings`, and returns that answer."""
        times, values = self._parsers(trial := Readings(is_trial=True))
        for cells, batch in self._batches():
            times.prepare(cells["time"], batch.lines)
            if "value" in cells:
                values.read(cells["value"], batch.lines)
            if trial.choices.get(question):
                break
        return trial.choices.get(question)

    @property
    def absent(self) -> set[str]:
        """The roles for which the file has no column or field. This is known once its events have been read."""
        return {*self._omitted, *(role for role, at in self.positions.items() if at in self.records.unseen)}

    def _find(self, role: str, column: str | int, in_path: dict[str, str | None]) -> bool:
        if (position := self.records.find(column)) is not None:
            self.positions[role] = position
        elif fold(str(column)) in in_path:
            self.constants[role] = in_path[fold(str(column))]
        else:
            self.constants[role] = None
            self._omitted.append(role)
        return role not in self._omitted

    def _may_omit(self, column: str | int) -> bool:
        """Whether the column may simply be empty in every row. JSON leaves out such keys, and structs made from it."""
        parent, dot, _ = fold(str(column)).partition(".")
        has_siblings = bool(dot) and any(fold(name).partition(".")[0] == parent for name in self.records.names)
        return self.records.omits_empty_columns or has_siblings

    def _refuse_if_required(self, role: str, column: str | int) -> None:
        source, kind = self.source, role.partition(" ")[0]
        if kind == "behavior" and source.columns.behavior is None:
            raise SpilloverError(
                f"{self.records.label}: nothing says what these events are. "
                "Set behavior for this source, or map a behavior column under columns."
            )
        has_one = f"{kind} 2" not in source.roles
        has_visitors = source.skip_anonymous or source.columns.anonymous
        required = {"time": True, "source": has_one and not has_visitors, "behavior": has_one}
        if required.get(kind) or not self._may_omit(column):
            self.records.position(column)

    def _clock_column(self, source: Source) -> int | None:
        """The position of the time of day, if the file has it in a separate field after the date."""
        file = self.records.file
        if not isinstance(file, Delimited) or "time" not in self.positions or "time 2" in source.roles:
            return None
        date, clock = self.positions["time"], self.positions["time"] + 1
        cells, names = file.layout.example, file.names
        if clock >= min(len(cells), len(names)) or clock in self.positions.values() or ":" in cells[date]:
            return None
        if "%" in (source.time_format or "") and "%M" not in (source.time_format or ""):
            return None
        is_clock = ":" in cells[clock] and pattern_of(f"{cells[date]} {cells[clock]}", "") is not None
        return clock if is_clock and fold(names[clock]) in ("", "time") else None

    def events(self) -> Iterator[pa.Table]:
        for cells, batch in self._batches():
            raw = self._read(cells, batch)
            query = self.select("raw", raw["raw_time"].combine_chunks())
            with scratch_connection() as connection:
                yield connection.register("raw", raw).sql(query).to_arrow_table()

    def repairs_ids(self, cells: dict[str, pa.Array]) -> bool:
        """Whether these ids need more than trimming, as "7.0" and "nan" do when they are text."""
        given = {role: as_text(cells[role]) for role in ID_ROLES if role in cells}
        return any(not IdColumn(role).read(ids, no_faults(len(ids)))[0].equals(ids) for role, ids in given.items())

    def select(self, raw: str, times: pa.Array, ids: str = "VARCHAR") -> str:
        """The query that turns `raw` into events. Its ids and values are already parsed, and its times are not."""
        decimal = self.source.decimal if isinstance(self.records.file, Delimited) else None
        texts = {name: with_plain_numbers(f"{role}::VARCHAR", decimal) for name, role in self.properties.items()}
        pairs = ", ".join(f"'{name}', {texts[name]}" for name in sorted(texts))
        key = "event_id || chr(31) || epoch_us(time)" if self._times_in_key else "event_id::VARCHAR"
        source, visitor, anonymous = f"source::{ids}", "NULL", "NULL"
        if self.source.columns.anonymous:
            anonymous = "('0x' || md5(anonymous::VARCHAR)[:15])::BIGINT"
            visitor = f"CASE WHEN source IS NULL THEN {anonymous} END"
            source = f"CASE WHEN source IS NULL AND anonymous IS NOT NULL THEN {literal(VISITOR)} ELSE {source} END"
        return f"""
            SELECT time, day, {source} AS source, target::{ids} AS target, behavior::VARCHAR AS behavior,
                   value::DOUBLE AS value, {key} AS event_id,
                   CASE WHEN fault IS NOT NULL THEN fault
                        WHEN source IS NULL AND anonymous IS NULL
                            THEN '{SKIPPED if self.source.skip_anonymous else "the source is empty"}'
                        WHEN raw_time IS NULL THEN 'the time is empty'
                        WHEN has_no_time THEN 'the time "' || left(raw_time::VARCHAR, 60) || '" is not a date from '
                             || '{FIRST_YEAR} to {LAST_YEAR} in a known form: correct it, '
                             || 'or set time_format or timezone'
                        WHEN behavior IS NULL THEN 'the behavior is empty'
                        WHEN isinf(value::DOUBLE) THEN 'the value is infinite' END AS reason,
                   line, {f"json_object({pairs})" if pairs else "NULL"}::VARCHAR AS properties,
                   nobody::VARCHAR AS nobody, is_first, group_id::VARCHAR AS group_id,
                   ({visitor})::BIGINT AS visitor, ({anonymous})::BIGINT AS anonymous_id
            FROM {self.times.select(raw, times)}
            WHERE is_first OR reason IS NULL"""

    def _batches(self) -> Iterator[tuple[dict[str, pa.Array], Batch]]:
        for batch in self.records.batches(list(self.positions.values())) if self.records.names else ():
            constants = {
                role: pa.repeat(pa.scalar(text, pa.string()), len(batch)) for role, text in self.constants.items()
            }
            cells = dict(zip(self.positions, batch.columns, strict=True)) | constants
            for role, position in self.positions.items():
                self._refuse_wrong_type(role.partition(" ")[0], self.records.names[position], cells[role].type)
            if "time 2" in cells:
                pieces = map(as_text, _of_role("time", cells))
                cells["time"] = pc.binary_join_element_wise(*pieces, " ", null_handling="replace")
            yield cells, batch

    def _refuse_wrong_type(self, role: str, name: str, kind: pa.DataType) -> None:
        is_moment = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
        takes_lists = role == "target" or role.startswith("property_")
        if (pa.types.is_nested(kind) and not takes_lists) or (is_moment and role == "value"):
            held = "times" if is_moment else "lists or maps"
            raise SpilloverError(
                f'{self.records.label}: the column "{name}" holds {held}, so it cannot be the {role}. '
                f"Name another column{'' if is_moment else f', or a field of this one, as in {name}.id'}."
            )

    def _read(self, cells: dict[str, pa.Array], batch: Batch) -> pa.Table:
        raw = {"raw_time": self.times.prepare(cells["time"], batch.lines), "line": batch.lines}
        raw["behavior"] = pc.coalesce(*map(as_text, _of_role("behavior", cells)))
        raw["source"], raw["anonymous"], faults = self._sources(cells, batch.faults)
        raw["group_id"], faults = self._optional_ids("group", cells, faults)
        raw["event_id"], faults = self._keys(cells, faults)
        raw["value"], raw["fault"] = self._numbers(cells.get("value"), batch.lines, faults)
        rows = pa.table(raw | {role: as_text(cells[role]) for role in self.properties.values()})
        targets = _of_role("target", cells) or [pa.nulls(len(batch), pa.string())]
        return _with_targets(rows, self._targets.read(targets, raw["source"]))

    def _read_ids(self, role: str, cells: dict[str, pa.Array], faults: pa.Array) -> tuple[list[pa.Array], pa.Array]:
        """Returns the ids in each column of a role, and `faults` extended by the rows that have a damaged one."""
        columns = []
        for name in sorted(cells.keys() - self._times_in_key):
            if name.partition(" ")[0] == role:
                ids, faults = self._ids[name].read(cells[name], faults)
                columns.append(ids)
        return columns, faults

    def _sources(self, cells: dict[str, pa.Array], faults: pa.Array) -> tuple[pa.Array, pa.Array, pa.Array]:
        """Returns each row's user, its anonymous id, and `faults` extended by the rows that cannot be anyone's.

        The user is the first id that is not a word for nobody or the id of the row's device. A damaged anonymous id
        is no id, and only rejects a row that has no user.
        """
        columns, faults = self._read_ids("source", cells, faults)
        if "device" in cells:
            columns = [pc.if_else(is_device(ids, as_text(cells["device"])), None, ids) for ids in columns]
        sources, words = (pc.coalesce(*each) for each in zip(*map(self.nobody.take_out, columns), strict=True))
        anonymous, damage = self._optional_ids("anonymous", cells, no_faults(len(sources)))
        if damage.null_count < len(damage):
            anonymous = pc.if_else(damage.is_valid(), None, anonymous)
            faults = pc.coalesce(faults, pc.if_else(sources.is_null(), damage, None))
        if not self.source.skip_anonymous:
            is_nobody = pc.and_(pc.and_(sources.is_null(), anonymous.is_null()), words.is_valid())
            faults = add_fault(faults, is_nobody, 'the source "', words, '" stands for nobody')
        return sources, anonymous, faults

    def _optional_ids(self, role: str, cells: dict[str, pa.Array], faults: pa.Array) -> tuple[pa.Array, pa.Array]:
        """Returns the ids of a role that has at most one column. A word for nobody is no id."""
        columns, faults = self._read_ids(role, cells, faults)
        return self.nobody.take_out(columns[0])[0] if columns else pa.nulls(len(faults), pa.string()), faults

    def _keys(self, cells: dict[str, pa.Array], faults: pa.Array) -> tuple[pa.Array, pa.Array]:
        """Returns each row's event_id, joined from its columns. A row in which the first is empty has none."""
        columns, faults = self._read_ids("event_id", cells, faults)
        first, *further = columns or [pa.nulls(len(faults), pa.string())]
        further = [each.fill_null("") for each in further]
        return pc.binary_join_element_wise(first, *further, "\x1f") if further else first, faults

    def _numbers(self, column: pa.Array | None, lines: Indices, faults: pa.Array) -> tuple[pa.Array, pa.Array]:
        if column is None:
            return pa.nulls(len(lines), pa.float64()), faults
        values, unreadable = self._values.read(column, lines)
        if unreadable.true_count:
            text = pc.if_else(unreadable, as_text(column), None)
            values = pc.coalesce(values, duration_seconds(text))
            faults = add_fault(faults, pc.and_(unreadable, values.is_null()), 'the value "', text, '" is not a number')
        return values, faults


def _of_role(role: str, cells: dict[str, pa.Array]) -> list[pa.Array]:
    return [cells[name] for name in sorted(cells) if name.partition(" ")[0] == role]


def _with_targets(rows: pa.Table, targets: pa.Table) -> pa.Table:
    """A row for each recipient. The events of one row get ids of their own, or all but one would be repeats."""
    columns = {"is_first": pa.repeat(True, len(targets))}
    if "row" in targets.column_names:
        rows = rows.take(targets["row"])
        own = pc.binary_join_element_wise(rows["event_id"], targets["target"].cast(pa.string()), "\x1f")
        columns = {
            "is_first": targets["is_first"],
            "event_id": pc.if_else(targets["has_others"], own, rows["event_id"]),
        }
    columns |= {"target": targets["target"], "nobody": targets["nobody"]}
    columns["fault"] = pc.coalesce(rows["fault"], targets["fault"])
    return pa.table({name: rows[name] for name in rows.column_names} | columns)


def hive_partitions(file: Path) -> dict[str, str | None]:
    """The columns that a path such as logs/kind=share/part-0.parquet holds in its folders' names."""
    pairs = [folder.partition("=") for folder in file.parent.parts]
    return {unquote(name): None if text == _HIVE_NULL else unquote(text) for name, sign, text in pairs if name and sign}
