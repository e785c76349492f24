"""One file of a source, with its columns mapped and its cells turned into events."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells.ids import IdColumn, Nobody, as_text
from spillover_assets.sources.cells.numbers import NumberColumn, with_plain_numbers
from spillover_assets.sources.cells.spellings import pattern_of
from spillover_assets.sources.cells.targets import Targets
from spillover_assets.sources.cells.times import FIRST_YEAR, LAST_YEAR, TimeColumn
from spillover_assets.sources.cells.zones import Clocks, Zone, clocks_of
from spillover_assets.sources.formats.delimited import Delimited
from spillover_assets.sources.formats.detect import open_records
from spillover_assets.sources.formats.nested import Nested
from spillover_assets.sources.formats.records import Batch, Indices, add_fault, fold, no_faults, scratch_connection

ID_ROLES = ("source", "target", "event_id")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Log:
    def __init__(self, file: Path, source: Source, timezone: str | Zone | Clocks, label: str) -> None:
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
        self._decimal = source.decimal if isinstance(self.records.file, Delimited) else None
        self._ids = {role: IdColumn(role, label) for role in ("source", "event_id")}
        self.nobody = Nobody(source.nobody, source.somebody)
        self._targets = Targets(source.list_separator, self.nobody, label)
        self._values = NumberColumn(self.records, source.decimal)
        clocks = timezone if isinstance(timezone, Clocks) else clocks_of(timezone, source.timezone)
        self.times = TimeColumn(self.records, source, clocks, self._all_times)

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
        required = {"time": True, "source": not source.skip_anonymous, "behavior": "behavior 2" not in source.roles}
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
        label, faults = self.records.label, no_faults(len(cells["time"]))
        given = {role: as_text(cells[role], label) for role in ID_ROLES if role in cells}
        return any(not IdColumn(role, label).read(ids, faults)[0].equals(ids) for role, ids in given.items())

    def select(self, raw: str, times: pa.Array) -> str:
        """The query that turns `raw` into events. Its ids and values are already parsed, and its times are not."""
        texts = {name: with_plain_numbers(f"{role}::VARCHAR", self._decimal) for name, role in self.properties.items()}
        pairs = ", ".join(f"'{name}', {texts[name]}" for name in sorted(texts))
        return f"""
            SELECT time, day, source::VARCHAR AS source, target::VARCHAR AS target, behavior::VARCHAR AS behavior,
                   value::DOUBLE AS value, event_id::VARCHAR AS event_id,
                   CASE WHEN fault IS NOT NULL THEN fault
                        WHEN source IS NULL THEN 'the source is empty'
                        WHEN raw_time IS NULL THEN 'the time is empty'
                        WHEN has_no_time THEN 'the time "' || left(raw_time::VARCHAR, 60) || '" is not a date from '
                             || '{FIRST_YEAR} to {LAST_YEAR} in a known form: correct it, '
                             || 'or set time_format or timezone'
                        WHEN behavior IS NULL THEN 'the behavior is empty'
                        WHEN isinf(value::DOUBLE) THEN 'the value is infinite' END AS reason,
                   line, {f"json_object({pairs})" if pairs else "NULL"}::VARCHAR AS properties,
                   nobody::VARCHAR AS nobody, is_first
            FROM {self.times.select(raw, times)}
            WHERE (is_first OR reason IS NULL)
                {"AND (source IS NOT NULL OR fault IS NOT NULL)" if self.source.skip_anonymous else ""}"""

    def _batches(self) -> Iterator[tuple[dict[str, pa.Array], Batch]]:
        for batch in self.records.batches(list(self.positions.values())) if self.records.names else ():
            constants = {
                role: pa.repeat(pa.scalar(text, pa.string()), len(batch)) for role, text in self.constants.items()
            }
            cells = dict(zip(self.positions, batch.columns, strict=True)) | constants
            if "time 2" in cells:
                pieces = [as_text(column, self.records.label) for column in _of_role("time", cells)]
                cells["time"] = pc.binary_join_element_wise(*pieces, " ", null_handling="replace")
            yield cells, batch

    def _all_times(self) -> Iterator[tuple[pa.Array, Indices]]:
        for cells, batch in self._batches():
            yield pc.if_else(batch.faults.is_null(), as_text(cells["time"], self.records.label), None), batch.lines

    def _read(self, cells: dict[str, pa.Array], batch: Batch) -> pa.Table:
        label, faults = self.records.label, batch.faults
        raw = {role: pa.nulls(len(batch), pa.string()) for role in (*ID_ROLES, "value")}
        for role, reader in self._ids.items():
            if role in cells:
                raw[role], faults = reader.read(cells[role], faults)
        raw["source"], words = self.nobody.take_out(raw["source"])
        if not self.source.skip_anonymous:
            faults = add_fault(faults, words.is_valid(), 'the source "', words, '" stands for nobody')
        if "value" in cells:
            raw["value"], unreadable = self._values.read(cells["value"], batch.lines)
            if unreadable.true_count:
                faults = add_fault(
                    faults, unreadable, 'the value "', as_text(cells["value"], label), '" is not a number'
                )
        times = self.times.prepare(cells["time"], batch.lines)
        others = {
            "behavior": pc.coalesce(*(as_text(column, label) for column in _of_role("behavior", cells))),
            "raw_time": times,
            "fault": faults,
            "line": batch.lines,
        }
        rows = pa.table(raw | others | {role: as_text(cells[role], label) for role in self.properties.values()})
        return _with_targets(rows, self._targets.read(_of_role("target", cells) or [raw["target"]], raw["source"]))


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
