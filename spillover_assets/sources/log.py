"""One file of a source, with its columns mapped and its cells turned into events."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells.ids import IdColumn, as_text, without_null_words
from spillover_assets.sources.cells.numbers import NumberColumn, with_plain_numbers
from spillover_assets.sources.cells.spellings import pattern_of
from spillover_assets.sources.cells.times import FIRST_YEAR, LAST_YEAR, TimeColumn
from spillover_assets.sources.cells.zones import Zone, zone_named
from spillover_assets.sources.formats.delimited import Delimited
from spillover_assets.sources.formats.detect import open_records
from spillover_assets.sources.formats.fields import Indices
from spillover_assets.sources.formats.records import Batch, add_fault, fold, no_faults, scratch_connection

ID_ROLES = ("source", "target", "event_id")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Log:
    def __init__(self, file: Path, source: Source, timezone: str | Zone, label: str) -> None:
        partitions = hive_partitions(file)
        by_name = {fold(name): text for name, text in partitions.items()}
        in_path = {role: name for role, name in source.mapping.items() if fold(str(name)) in by_name}
        wanted = [column for role, column in source.mapping.items() if role not in in_path]
        self.records = open_records(file, source, wanted, label, list(source.properties.values()))
        self.positions: dict[str, int] = {}
        self.constants: dict[str, str | None] = {"behavior": source.behavior} if source.behavior else {}
        for role, column in source.mapping.items() if self.records.names else ():
            if role in in_path and self.records.find(column) is None:
                self.constants[role] = by_name[fold(str(column))]
            else:
                self.positions[role] = self._position(role, column, source)
        if "columns" not in source.model_fields_set:
            found = {role: self.records.find(role) for role in ("target", "value")}
            self.positions |= {role: position for role, position in found.items() if position is not None}
        if (clock := self._clock_column(source)) is not None:
            self.positions["clock"] = clock
        self.properties: dict[str, str] = {}
        """The role of each property that this file can tell, by its name."""
        self.absent: list[str] = []
        """The properties for which it has no column."""
        for name, column in source.properties.items():
            self._find_property(name, column, by_name)
        self._decimal = source.decimal if isinstance(self.records, Delimited) else None
        self._ids = {role: IdColumn(role, label) for role in ID_ROLES}
        self._values = NumberColumn(self.records, source.decimal)
        zone = zone_named(timezone) if isinstance(timezone, str) else timezone
        self.times = TimeColumn(self.records, source.time_format, zone, self._all_times)

    def _position(self, role: str, column: str | int, source: Source) -> int:
        if role == "behavior" and source.columns.behavior is None and self.records.find(column) is None:
            raise SpilloverError(
                f"{self.records.label}: nothing says what these events are. "
                "Set behavior for this source, or map a behavior column under columns."
            )
        return self.records.position(column)

    def _find_property(self, name: str, column: str | int, in_path: dict[str, str | None]) -> None:
        role, position = f"property_{name}", self.records.find(column)
        if position is not None:
            self.positions[role] = position
        elif fold(str(column)) in in_path:
            self.constants[role] = in_path[fold(str(column))]
        else:
            self.absent.append(name)
            if not self.records.omits_empty_columns:
                return
            self.constants[role] = None
        self.properties[name] = role

    def _clock_column(self, source: Source) -> int | None:
        """The position of the time of day, if the file has it in a separate field after the date."""
        if not isinstance(self.records, Delimited) or "time" not in self.positions:
            return None
        date, clock = self.positions["time"], self.positions["time"] + 1
        cells, names = self.records.layout.example, self.records.names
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
        ids = {role: IdColumn(role, label).read(column, faults)[0] for role, column in given.items()}
        if "source" in ids and "target" in ids:
            ids["target"] = without_null_words(ids["target"], ids["source"])
        return any(not ids[role].equals(given[role]) for role in given)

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
                             || '{FIRST_YEAR} to {LAST_YEAR} in a known form: correct it, or set time_format'
                        WHEN behavior IS NULL THEN 'the behavior is empty'
                        WHEN isinf(value::DOUBLE) THEN 'the value is infinite' END AS reason,
                   line, {f"json_object({pairs})" if pairs else "NULL"}::VARCHAR AS properties
            FROM {self.times.select(raw, times)}"""

    def _batches(self) -> Iterator[tuple[dict[str, pa.Array], Batch]]:
        for batch in self.records.batches(list(self.positions.values())) if self.records.names else ():
            constants = {
                role: pa.repeat(pa.scalar(text, pa.string()), len(batch)) for role, text in self.constants.items()
            }
            cells = dict(zip(self.positions, batch.columns, strict=True)) | constants
            if "clock" in cells:
                cells["time"] = pc.binary_join_element_wise(cells["time"], cells["clock"], " ")
            yield cells, batch

    def _all_times(self) -> Iterator[tuple[pa.Array, Indices]]:
        for cells, batch in self._batches():
            yield pc.if_else(batch.faults.is_null(), as_text(cells["time"], self.records.label), None), batch.lines

    def _read(self, cells: dict[str, pa.Array], batch: Batch) -> pa.Table:
        label, faults = self.records.label, batch.faults
        raw = {role: pa.nulls(len(batch), pa.string()) for role in (*ID_ROLES, "value")}
        for role in ID_ROLES:
            if role in cells:
                raw[role], faults = self._ids[role].read(cells[role], faults)
        raw["target"] = without_null_words(raw["target"], raw["source"])
        if "value" in cells:
            raw["value"], unreadable = self._values.read(cells["value"], batch.lines)
            if unreadable.true_count:
                faults = add_fault(
                    faults, unreadable, 'the value "', as_text(cells["value"], label), '" is not a number'
                )
        times = self.times.prepare(cells["time"], batch.lines)
        others = {
            "behavior": as_text(cells["behavior"], label),
            "raw_time": times,
            "fault": faults,
            "line": batch.lines,
        }
        return pa.table(raw | others | {role: as_text(cells[role], label) for role in self.properties.values()})


def hive_partitions(file: Path) -> dict[str, str | None]:
    """The columns that a path such as logs/kind=share/part-0.parquet holds in its folders' names."""
    pairs = [folder.partition("=") for folder in file.parent.parts]
    return {unquote(name): None if text == _HIVE_NULL else unquote(text) for name, sign, text in pairs if name and sign}
