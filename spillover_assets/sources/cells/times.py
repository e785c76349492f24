"""SQL that turns a column of any type and spelling into an instant and its day in the project's time zone."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache

import duckdb
import pyarrow as pa

from spillover_assets.config.experiments import TableFile
from spillover_assets.config.sources import UNIX_UNIT_BELOW, UNIX_UNITS, Source
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.sql import literal
from spillover_assets.sources.cells import spellings
from spillover_assets.sources.cells.ids import as_text, is_text
from spillover_assets.sources.cells.offsets import with_known_abbreviations, with_plain_offsets
from spillover_assets.sources.cells.readings import COUNT, Readings
from spillover_assets.sources.cells.zones import SECOND, Clocks
from spillover_assets.sources.formats.records import Indices, Records, scratch_connection

FIRST_YEAR, LAST_YEAR = 1901, 2199
_EARLIEST, _LATEST = (
    int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) * SECOND for year in (FIRST_YEAR, LAST_YEAR + 1)
)
_SERIAL_OF_1970, _JULIAN_OF_1970 = 25_569, 2_440_587.5
_SAMPLE_ROWS = 200
_MOST_PATTERNS = 40
_NO_TIME = "NULL::BIGINT"


class TimeColumn:
    """Parses the times of one file. Its first batch decides what numbers mean."""

    def __init__(
        self, records: Records, source: Source | TableFile, clocks: Clocks, readings: Readings | None = None
    ) -> None:
        time_format, self._zone_name = source.time_format, source.timezone
        self._records, self._format, self._clocks = records, time_format, clocks
        self._readings = readings or Readings()
        self._given_order = self._order = time_format if time_format in ("day_first", "month_first") else None
        self._is_sampled = False
        if time_format and "%" in time_format and (fault := _pattern_fault(time_format)):
            raise SpilloverError(f'{records.label}: time_format "{time_format}" is not a strptime pattern ({fault}).')

    def prepare(self, column: pa.Array, lines: Indices) -> pa.Array:
        """Prepares a column for `select`. Text that is all ISO or all integers is parsed here, which is faster."""
        if not self._is_sampled:
            sample = as_text(column[:: len(column) // _SAMPLE_ROWS + 1]).drop_null().to_pylist()
            self._settle_numbers(sample, lines)
            self._is_sampled = True
        if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type) or pa.types.is_integer(column.type):
            return column
        text = as_text(column)
        if "%" not in (self._format or ""):
            for kind in pa.int64(), pa.timestamp("us", "UTC"), pa.timestamp("us"):
                with suppress(pa.ArrowInvalid):
                    text[:10].cast(kind)  # a cast that fails is slow, so try it on a few first
                    return text.cast(kind)
            text = with_plain_offsets(text, self._zone_name)
            self._order = self._given_order or spellings.order_of(
                text, lambda row: self._records.place(lines[row]), self._readings
            )
            return text
        return with_known_abbreviations(text, self._zone_name) if "%Z" in (self._format or "") else text

    def select(self, relation: str, column: pa.Array) -> str:
        """SQL that adds `time` and `day` from `raw_time`, or NULL if it is unreadable. `column` is a sample of it."""
        instant, wall = self._as_micros(column)
        times, days, zone = [], [], self._clocks.project
        if self._clocks.source != zone and wall != _NO_TIME:
            relation = f"(SELECT *, {wall} AS their_wall FROM {relation})"
            theirs = _in_range("their_wall", self._clocks.source.to_instant("their_wall"))
            instant, wall = f"coalesce({instant}, {theirs})", _NO_TIME
        if instant != _NO_TIME:
            times.append(_in_range("instant", "instant"))
            days.append(_in_range("instant", zone.to_wall("instant")))
        if wall != _NO_TIME:
            times.append(_in_range("wall", zone.to_instant("wall")))
            days.append(_in_range("wall", "wall"))
        return f"""(SELECT *, make_timestamptz(coalesce({", ".join(times)})) AS time,
                           make_timestamp(coalesce({", ".join(days)}))::DATE AS day,
                           {_in_range("coalesce(instant, wall)", "true")} IS NULL AS has_no_time
                    FROM (SELECT *, {instant} AS instant, {wall} AS wall FROM {relation}))"""

    def _settle_numbers(self, sample: list[str], lines: Indices) -> None:
        if self._format is not None:
            return
        self._format = spellings.compact_pattern(sample)
        count, place = spellings.counted_in(sample), self._records.place(lines[0])
        if self._format is None and count == "unix_seconds":
            self._readings.prove(COUNT, count, place, sample[0])
        elif self._format is None and count:
            cure = "Set time_format to spreadsheet or unix_seconds for this source in spillover.yaml."
            usual, either = count if count == "julian" else None, f"a spreadsheet's count of days, or seconds. {cure}"
            self._format = self._readings.doubt(COUNT, place, sample[0], usual, either)

    def _as_micros(self, column: pa.Array) -> tuple[str, str]:
        """Two SQL expressions in microseconds since 1970: UTC for times with an offset, and local time for the rest."""
        kind = column.type
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            if getattr(kind, "tz", None):
                return "epoch_us(raw_time::TIMESTAMPTZ)" if kind.unit == "ns" else "epoch_us(raw_time)", _NO_TIME
            return _NO_TIME, "epoch_us(raw_time)"
        if self._format and "%" in self._format:
            text = "raw_time" if is_text(kind) else "try_cast(raw_time AS BIGINT)::VARCHAR"
            return _by_patterns(text, list(dict.fromkeys([self._format.replace("%Z", "%z"), self._format])))
        days = "try_cast(replace(raw_time::VARCHAR, ',', '.') AS DOUBLE)"
        if self._format == "spreadsheet":
            return _NO_TIME, f"try_cast(round(({days} - {_SERIAL_OF_1970}) * 86400) * {SECOND} AS BIGINT)"
        if self._format == "julian":  # a float holds these only to a twentieth of a millisecond
            return f"try_cast(round(({days} - {_JULIAN_OF_1970}) * 86400000) * 1000 AS BIGINT)", _NO_TIME
        if not is_text(kind):
            return _unix("raw_time" if pa.types.is_integer(kind) else "raw_time::DOUBLE", kind, self._format), _NO_TIME
        return self._text_as_micros(column)

    def _text_as_micros(self, column: pa.Array) -> tuple[str, str]:
        examples = spellings.unusual_times(column)
        patterns = dict.fromkeys(spellings.pattern_of(example, self._order or "") for example in examples)
        instant, wall = _by_patterns("raw_time", [pattern for pattern in patterns if pattern][:_MOST_PATTERNS])
        number = _unix("try_cast(replace(raw_time, ',', '.') AS DOUBLE)", pa.float64(), self._format)
        whole = _unix("try_cast(raw_time AS BIGINT)", pa.int64(), self._format)
        instant = f"""CASE WHEN regexp_full_match(raw_time, '{spellings.ISO_INSTANT}')
                           THEN epoch_us(try_cast(raw_time AS TIMESTAMPTZ))
                           WHEN regexp_full_match(raw_time, '-?\\d+') THEN {whole}
                           WHEN regexp_full_match(raw_time, '{spellings.NUMBER}|\\d+,\\d+') THEN {number}
                           ELSE {instant} END"""
        wall = f"""CASE WHEN regexp_full_match(raw_time, '{spellings.ISO_WALL}')
                        THEN epoch_us(try_cast(raw_time AS TIMESTAMP)) ELSE {wall} END"""
        return instant, wall


def _in_range(micros: str, then: str) -> str:
    return f"CASE WHEN {micros} >= {_EARLIEST} AND {micros} < {_LATEST} THEN {then} END"


def _unix(number: str, kind: pa.DataType, time_format: str | None) -> str:
    """SQL for a Unix time in microseconds. Unless the unit is set, it is the one that gives a year of 1973 to 5138."""
    if pa.types.is_integer(kind):
        number = f"try_cast({number} AS BIGINT)"
        scaled = [f"{number} * {SECOND}", f"{number} * 1000", number, f"{number} // 1000"]
    else:
        scaled = [f"try_cast({number} * {factor} AS BIGINT)" for factor in ("1e6", "1e3", "1", "1e-3")]
    cases = [f"WHEN {number} < {below} THEN {micros}" for below, micros in zip(UNIX_UNIT_BELOW, scaled, strict=False)]
    cases.append(f"WHEN true THEN {scaled[-1]}")
    if time_format in UNIX_UNITS:
        cases = [cases[UNIX_UNITS.index(time_format)]]
    return f"CASE WHEN {number} < -{UNIX_UNIT_BELOW[0] * 10} THEN NULL {' '.join(cases)} END"


def _by_patterns(text: str, patterns: list[str]) -> tuple[str, str]:
    instants, walls = [], []
    for pattern in patterns:
        has_offset = "%z" in pattern.lower()  # with %n it gives a type in nanoseconds, which epoch_us lacks
        micros = f"epoch_us(try_strptime({text}, {literal(pattern)}){'::TIMESTAMPTZ' * has_offset})"
        zone = re.search(rf"(?:\b|%[a-z])({'|'.join(spellings.ZONE_OFFSETS)})\b", pattern, re.IGNORECASE)
        if has_offset:
            instants.append(micros)
        elif zone:
            instants.append(f"{micros} - ({spellings.ZONE_OFFSETS[zone[1].upper()] * 3600 * SECOND})")
        else:
            walls.append(micros)
    return f"coalesce({', '.join([*instants, _NO_TIME])})", f"coalesce({', '.join([*walls, _NO_TIME])})"


@cache
def _pattern_fault(pattern: str) -> str | None:
    try:
        with scratch_connection() as connection:
            connection.execute(f"SELECT try_strptime('', {literal(pattern)})")
    except duckdb.Error as error:
        return str(error).partition("\n")[0].rpartition(": ")[2]
    return None
